"""Notice a step that is so long that an unstable mode drowns the others in rounding."""

import numpy as np
from numpy.typing import NDArray

from estlib.core.errors import warn
from estlib.core.linalg import Array

# A step's noise covariance holds its slower modes to about EPS times the square of this ratio.
MAX_RATIO = 3e4


def warn_of_growth(transitions: Array, times: Array) -> bool:
    """Warn of the first such step from one of ``times`` to the next, and say if there is one."""
    long = np.flatnonzero(abs(transitions).sum(axis=-1).max(axis=-1) > MAX_RATIO)
    if not long.size or not ((ratios := _ratios(transitions[long])) > MAX_RATIO).any():
        return False
    k = long[first := (ratios > MAX_RATIO).argmax()]
    warn(
        f"the step from t = {times[k]:.12g} to {times[k + 1]:.12g} is too long for this unstable "
        f"system: one mode outgrows another that shares its states by a factor of at least "
        f"{ratios[first]:.1e}, so the slower one is partly or wholly lost to rounding, and the "
        "results may be wrong. Start a new run after the gap"
    )
    return True


def _ratios(transitions: Array) -> Array:
    """How far a mode outgrows the slowest one among the states that it moves.

    Eigenvalues do not depend on units, and they do not count polynomial growth.
    """
    moves = transitions.any(axis=0) | np.eye(transitions.shape[-1], dtype=bool)
    for _ in range(len(moves).bit_length()):
        moves = moves @ moves  # column j: the states that state j moves, directly or not

    def growth(states: NDArray[np.bool_]) -> Array:
        return abs(np.linalg.eigvals(transitions[:, states][:, :, states]))

    ratios = np.ones(len(transitions))
    for group in np.unique(moves & moves.T, axis=0):
        if (fastest := growth(group).max(axis=-1)).max() > MAX_RATIO:
            slowest = growth(moves[:, group.argmax()]).min(axis=-1)
            ratios = np.maximum(ratios, fastest / np.maximum(slowest, 1))
    return ratios
