"""Recursive regression by Givens rotations, compiled by numba. Import it only when it is needed.

All that the rows so far say of ``h`` is kept as ``T = [U z]``: a triangular system ``U h = z``
whose equations have independent noise. As in Gentleman's form of the rotations, each equation is
scaled to a unit diagonal and has its own variance ``r``, so no square root is taken. An equation
that is still empty has an infinite variance: no first estimate is needed.
"""

from typing import Any

import numpy as np

from estlib.core.linalg import EPS, Array
from estlib.engine.compiling import compiled, kernel

# T, r, and the squared length of each whitened column followed by the number of rows.
State = tuple[Array, Array, Array]
Data = tuple[Array, Array, Array]  # X, y with NaN for a missing row, and the variances


@kernel
def _square(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag


@kernel
def _absorb(T: Array, r: Array, energy: Array, row: Array, variance: float) -> None:
    """Rotate ``row`` into ``T``."""
    p, weight = len(T), 1 / variance
    for k in range(p):
        energy[k] += weight * _square(row[k])
    energy[p] += 1
    for j in range(p):
        if variance > 1e30:  # a nearly empty equation has inflated the row
            for k in range(j, p + 1):
                row[k] /= np.sqrt(variance)
            variance = 1.0
        x = row[j]
        if r[j] == np.inf:
            if variance >= 1e200 * _square(x):
                continue
            for k in range(j + 1, p + 1):
                T[j, k] = row[k] / x
            r[j] = variance / _square(x)
            return
        total = variance + r[j] * _square(x)
        inverse = 1 / total
        c, s = variance * inverse, r[j] * np.conj(x) * inverse
        for k in range(j + 1, p + 1):
            T[j, k], row[k] = c * T[j, k] + s * row[k], row[k] - x * T[j, k]
        r[j], variance = r[j] * c, total


@kernel
def _solve(T: Array, r: Array, energy: Array, V: Array, h: Array, P: Array, n: int) -> float:
    """Write the estimate ``h[n]`` and its covariance ``P[n]``; ``V`` is room for ``U``'s inverse.

    Returns the sum of the variance inflation factors, which is p for orthogonal columns.
    """
    p, inflation = len(T), 0.0
    for i in range(p - 1, -1, -1):
        value, own = T[i, p], r[i]
        for j in range(p - 1, i, -1):
            entry = 0 - T[i, j]
            for k in range(i + 1, j):
                entry -= T[i, k] * V[k, j]
            V[i, j], shared = entry, entry * r[j]
            own += (shared * np.conj(entry)).real  # a squared ratio of units could overflow
            for k in range(j + 1, p):
                shared += V[i, k] * r[k] * np.conj(V[j, k])
            P[n, i, j], P[n, j, i] = shared, np.conj(shared)
            value -= T[i, j] * h[n, j]
        h[n, i], P[n, i, i], inflation = value, own, inflation + own * energy[i]
    return inflation


def _operations(state: State, data: Data, h: Array, P: Array) -> int:
    rows, p = data[0].shape
    return (rows * (p + 4) ** 2 + len(h) * (p + 1) ** 3) // 2


@compiled(operations=_operations, patience=1.0)
def rotate(state: State, data: Data, h: Array, P: Array) -> None:
    """Absorb the rows of ``data``, writing ``h`` and ``P`` after each of the last ``len(h)``."""
    (T, r, energy), (X, y, noise) = state, data
    p, unwritten = len(T), len(y) - len(h)
    row, V = np.empty(p + 1, h.dtype), np.empty((p, p), h.dtype)
    for n in range(len(y)):
        if not np.isnan(y[n]):
            for k in range(p):
                row[k] = X[n, k]
            row[p] = y[n]
            _absorb(T, r, energy, row, noise[n])
        if n < unwritten:
            continue
        out = n - unwritten
        inflation = _solve(T, r, energy, V, h, P, out)
        # The share of the information that rounding could explain: 1 or more fixes nothing.
        doubt = inflation * energy[p] * (32 * EPS) ** 2
        if not doubt < 1:
            for i in range(p):
                h[out, i] = np.nan
                for j in range(p):
                    P[out, i, j] = np.inf if i == j else np.nan
