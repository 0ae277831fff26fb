"""An error's variance as an affine function of the one unknown noise ``W``."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from estlib.core.checks import require_fits
from estlib.core.linalg import Array, outer, symmetric
from estlib.core.sampled import SampledModel
from estlib.engine.propagation import LinearError


def noise_slopes(
    error: LinearError, model: SampledModel, root0: Array, steps: NDArray[np.intp]
) -> tuple[Array, Array]:
    """``g`` and ``c`` such that a scalar error has the variance ``tr(g W) + c`` at these steps.

    ``root0`` is a square root of the start's covariance. It takes a pass for each step, or one for
    each entry of ``W``, whichever are fewer.
    """
    r, n = model.system.noises, len(root0)
    require_fits(3 * len(steps) * r * r, f"the variances at {len(steps):,} steps")
    g, identity = np.empty((len(steps), r, r)), np.eye(r)
    if len(steps) < r * (r + 1) // 2:
        for i, k in enumerate(steps):
            g[i] = model.gradient(outer(error.weights(k)[1]))
    else:
        for i, j in combinations_with_replacement(range(r), 2):
            noise = model.step_noise(symmetric(np.outer(identity[i], identity[j])))
            g[:, i, j] = g[:, j, i] = error.variances(noise, np.zeros((n, n)))[steps, 0]
    return g, (error.from_start(root0)[steps] ** 2).sum(axis=(1, 2))
