"""Kalman's update of a fixed parameter by one reading, as machine code for ``givens``."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from estlib.core.linalg import Array
from estlib.core.unroll import Rows, Unrolled, unroll


def _total(terms: Any) -> Any:
    """A sum in pairs, whose additions need not wait for one another."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else terms[0]


def _downdate(cov: Array, loading: Any, variance: Any, out: Array) -> tuple[Any, Any, Any]:
    """Write the new covariance. Returns the gain times ``s``, ``1 / s`` and ``s²``.

    ``s`` is the standard deviation of the innovation.
    """
    cross = _total(cov * loading)
    total = variance + _total(np.multiply(loading, cross.tolist()))
    scale = total.sqrt() * (1 / total)  # the root and the quotient are found side by side
    gain = cross * scale
    out[:] = cov - np.multiply(gain.tolist(), gain)
    return gain, scale, total


def _step(direct: bool, *arrays: Array) -> Any:
    """Update ``h`` and ``P``, and return the factor by which ``det P`` falls.

    Unless ``direct``, the gain comes from ``Q``, where ``P = V Q V'``, and ``Q`` is updated too.
    """
    V, V_T, x, (y,), (variance,), Q, (h,), P, next_Q, next_h, next_P = arrays
    if direct:
        gain, scale, total = _downdate(P, x, variance, next_P)
    else:
        own, scale, total = _downdate(Q, _total(V * x).tolist(), variance, next_Q)
        gain = _total(V_T * own.tolist())
        next_P[:] = P - np.multiply(gain.tolist(), gain)
    next_h[0] = h + gain * ((y - x @ h.tolist()) * scale)
    return total / variance


@lru_cache
def shortcuts(p: int) -> tuple[Unrolled, ...]:
    """The step for ``p`` real parameters: through ``Q``, and then direct."""
    matrix, x, one = Rows(p, p), np.ones(p, bool), np.ones(1, bool)
    estimate = matrix, Rows(1, p), matrix
    masks = matrix, matrix, x, one, one, *estimate, *estimate
    return tuple(unroll(partial(_step, direct), *masks) for direct in (False, True))
