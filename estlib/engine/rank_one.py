"""Kalman's update of a fixed parameter by one reading, as machine code for ``givens``."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from estlib.core.linalg import Array
from estlib.engine.unroll import Rows, Unrolled, unroll


def _total(terms: Any) -> Any:
    """A sum in pairs, whose additions need not wait for one another."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else terms[0]


def _step(direct: bool, *arrays: Array) -> Any:
    """Update ``h`` and ``P``, and return the factor by which ``det P`` falls.

    Unless ``direct``, the gain comes from ``Q``, where ``P = V Q V'``, and ``Q`` is updated too.
    Each row waits for the last one's covariance, so the only root is of the noise's variance.
    """
    V, V_T, x, (y,), (variance,), Q, (h,), P, next_Q, next_h, next_P = arrays
    precision = 1 / variance
    unit = variance.sqrt() * precision  # whitens the reading, lest squares overflow
    cov, loading = (P, x) if direct else (Q, _total(V * x).tolist())
    cross = _total(cov * loading)
    total = variance + _total(np.multiply(loading, cross.tolist()))
    cross, share = cross * unit, variance / total
    if not direct:
        next_Q[:] = Q - np.multiply(cross.tolist(), cross) * share
        cross = _total(V_T * cross.tolist())
    next_P[:] = P - np.multiply(cross.tolist(), cross) * share
    next_h[0] = h + cross * ((y - _total(x * h.tolist())) * unit * share)
    return total * precision


@lru_cache
def shortcuts(p: int) -> tuple[Unrolled, ...]:
    """The step for ``p`` real parameters: through ``Q``, and then direct."""
    matrix, x, one = Rows(p, p), np.ones(p, bool), np.ones(1, bool)
    estimate = matrix, Rows(1, p), matrix
    masks = matrix, matrix, x, one, one, *estimate, *estimate
    return tuple(unroll(partial(_step, direct), *masks) for direct in (False, True))
