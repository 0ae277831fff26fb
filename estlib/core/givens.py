"""Recursive regression by Givens rotations, compiled by numba. Import it only when it is needed.

All that the rows so far say of ``h`` is kept as ``T = [U z]``: a triangular system ``U h = z``
whose equations have independent noise. As in Gentleman's form of the rotations, each equation is
scaled to a unit diagonal and has its own variance ``r``, so no square root is taken. An equation
that is still empty has an infinite variance: no first estimate is needed.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numba import float64, njit
from numba.extending import overload, register_jitable

from estlib.core.linalg import EPS, Array
from estlib.core.unroll import Unrolled, call, unroll

# T, r, and the squared length of each whitened column followed by the number of rows.
State = tuple[Array, Array, Array]

compiled = njit(cache=True, error_model="numpy")
kernel = register_jitable(error_model="numpy", fastmath={"contract"}, _nrt=False)


# Plain Python calls these two only on the symbols of `shortcut`, which are real.
def _conj(x: Any) -> Any:
    return x


def _square(x: Any) -> Any:
    return x * x


def _call(code: int, arrays: Any) -> float:
    return call(code, arrays)


def _skip(code: int, arrays: Any) -> float:  # complex rows have no shortcut
    return np.nan


overload(_call, strict=False)(lambda code, arrays: _call if arrays[0].dtype == float64 else _skip)
overload(_conj)(lambda x: lambda x: x.conjugate())
overload(_square)(lambda x: lambda x: x.real * x.real + x.imag * x.imag)


@kernel
def _absorb(T: Array, r: Array, energy: Array, row: Array, variance: float, starting: bool) -> None:
    """Rotate ``row`` into ``T``, whose equations may be empty only when ``starting``."""
    p, weight = len(T), 1 / variance
    for k in range(p):
        energy[k] += weight * _square(row[k])
    energy[p] += 1
    for j in range(p):
        if starting and variance > 1e30:  # a nearly empty equation has inflated the row
            for k in range(j, p + 1):
                row[k] /= np.sqrt(variance)
            variance = 1.0
        x = row[j]
        if starting and r[j] == np.inf:
            if variance >= 1e200 * _square(x):
                continue
            for k in range(j + 1, p + 1):
                T[j, k] = row[k] / x
            r[j] = variance / _square(x)
            return
        total = variance + r[j] * _square(x)
        inverse = 1 / total
        c, s = variance * inverse, r[j] * _conj(x) * inverse
        for k in range(j + 1, p + 1):
            T[j, k], row[k] = c * T[j, k] + s * row[k], row[k] - x * T[j, k]
        r[j], variance = r[j] * c, total


@kernel
def _solve(T: Array, r: Array, energy: Array, V: Array, h: Array, P: Array) -> float:
    """Write the estimate ``h`` and its covariance ``P``; ``V`` is room for the inverse of ``U``.

    Returns the share of the information that rounding could explain: 1 or more fixes nothing.
    """
    p, inflation = len(T), 0.0
    for i in range(p - 1, -1, -1):
        value, own = T[i, p], r[i]
        for j in range(p - 1, i, -1):
            entry = 0 - T[i, j]
            for k in range(i + 1, j):
                entry -= T[i, k] * V[k, j]
            V[i, j], shared = entry, entry * r[j]
            for k in range(j + 1, p):
                shared += V[i, k] * r[k] * _conj(V[j, k])
            P[i, j], P[j, i] = shared, _conj(shared)
            value, own = value - T[i, j] * h[j], own + r[j] * _square(entry)
        h[i], P[i, i], inflation = value, own, inflation + own * energy[i]
    return inflation * energy[p] * (32 * EPS) ** 2


@lru_cache
def shortcut(p: int) -> Unrolled:
    """One whole step for ``p`` real parameters, as machine code without loops."""

    def step(T: Array, r: Array, energy: Array, row: Array, v: Array, h: Array, P: Array) -> float:
        _absorb(T, r, energy, row.copy(), v[0], False)
        return _solve(T, r, energy, np.empty_like(T), h, P)

    T, unread = np.ones((p, p + 1), bool), np.zeros((p, p), bool)
    return unroll(step, T, T[:, 0], T[0], T[0], T[0, :1], unread[0], unread)


@compiled
def rotate(state: State, rows: Array, noise: Array, h: Array, P: Array, code: int) -> None:
    """Absorb ``rows = [X y]``, writing ``h`` and ``P`` after each of the last ``len(h)``.

    ``code`` is the address of a ``shortcut``, or 0.
    """
    _rotate(state, np.empty_like(state[0]), rows, noise, h, P, code)


@kernel
def _rotate(
    state: State, V: Array, rows: Array, noise: Array, h: Array, P: Array, code: int
) -> None:
    T, r, energy = state
    p, fixed = len(T), False
    for n in range(len(rows)):
        out, present = n - len(rows) + len(h), not np.isnan(rows[n, p])
        if code and fixed and present:
            fixed = _call(code, (T, r, energy, rows[n], noise[n:], h[out], P[out])) < 1
        else:
            if present and p:
                for k in range(p + 1):
                    V[0, k] = rows[n, k]
                _absorb(T, r, energy, V[0], noise[n], True)
            if out < 0:
                continue
            fixed = _solve(T, r, energy, V, h[out], P[out]) < 1
        for i in range(0 if fixed else p):
            h[out, i] = np.nan
            for j in range(p):
                P[out, i, j] = np.inf if i == j else np.nan
