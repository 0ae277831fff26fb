"""The covariance of a state that has been running for ever."""

from typing import Any

import numpy as np

from estlib.core import panels
from estlib.core.coefficients import Coefficient
from estlib.core.errors import EstlibError
from estlib.core.flow import Riccati, RiccatiTerms
from estlib.core.linalg import Array, symmetric
from estlib.core.noise import PerReading
from estlib.core.systems import System

MARGIN = 1e-10  # a mode that decays more slowly than this cannot be told from one that does not


def stationary_cov(system: System, noise: Coefficient) -> Array:
    """The solution of ``P = A P A' + Q``, or of ``A P + P A' + Q = 0``, with ``Q = G noise G'``."""
    W = noise.between() if isinstance(noise, PerReading) else noise
    A, G = _constant(system.A, "A"), _constant(system.G, "G")
    moves = np.flatnonzero(G.any(axis=0))  # the measurement noise may vary
    W = _constant(W if callable(W) else W[..., moves[:, None], moves], "the process noise")
    Q, modes = symmetric(G[:, moves] @ W @ G[:, moves].T), np.linalg.eigvals(A)
    if system.continuous:
        rate = panels.rate(A)
        _require_decay(modes, modes.real >= -MARGIN * rate, "whose real part is not negative")
        terms = RiccatiTerms(A[None], Q[None], 0 * A[None])
        ((_, step),) = Riccati(lambda _: terms, False, np.zeros(0)).flows(np.array([0, 1 / rate]))
        A, Q = step.transition[0], step.noise[0]
    else:
        _require_decay(modes, abs(modes) >= 1 - MARGIN, "which is not inside the unit circle")
    # Each round doubles the time that has passed. It adds a covariance, whatever the units.
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(64):
            if not A.any():
                return Q
            A, Q = A @ A, Q + symmetric(A @ Q @ A.T)
    raise EstlibError('cov0="stationary" cannot be computed: A is too nearly unstable')


def _constant(coefficient: Coefficient, name: str) -> Array:
    if callable(coefficient) or (coefficient.ndim == 3 and (coefficient != coefficient[0]).any()):
        raise EstlibError(f'cov0="stationary" needs {name} to be constant, but it varies in time')
    return coefficient[0] if coefficient.ndim == 3 else coefficient


def _require_decay(modes: Any, lasting: Any, fault: str) -> None:
    if lasting.any():
        mode = np.round(max(modes[lasting], key=lambda z: (round(abs(z), 4), z.real)), 12) + 0
        name = f"{mode.real:.4g}" + (f" ± {abs(mode.imag):.4g}j" if mode.imag else "")
        raise EstlibError(
            f'cov0="stationary" needs every mode to decay, but A has the eigenvalue {name}, '
            f'{fault}. Use cov0="diffuse", or give only those states an infinite variance'
        )
