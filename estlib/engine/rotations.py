"""Recursive regression by Givens rotations, compiled by numba. Import it only when it is needed.

All that the rows so far say of ``h`` is kept as ``T = [U z]``: a triangular system ``U h = z``
whose equations have independent noise. As in Gentleman's form of the rotations, each equation is
scaled to a unit diagonal and has its own variance ``r``, so no square root is taken. An equation
that is still empty has an infinite variance: no first estimate is needed.

Reading the covariance off ``T`` takes p³ operations, and Kalman's update only p². That update loses
digits when the parameters are strongly correlated, but the entries of ``U h`` start uncorrelated.
So a long run takes *stretches* of rows by Kalman's update of their covariance ``Q``. A stretch ends
before ``det Q`` falls by more than ``MAX_GROWTH``, which bounds the condition number of ``Q``,
scaled by its starting variances. Then ``T`` is brought up to date, and the next row is rotated in.
If the parameters themselves are only weakly correlated, a stretch is *direct*: it takes ``U = I``.
"""

from typing import Any

import numpy as np
from numba import float64, njit
from numba.extending import overload, register_jitable

from estlib.core.linalg import EPS, Array
from estlib.engine.unroll import call

# T, r, and the squared length of each whitened column followed by the number of rows.
State = tuple[Array, Array, Array]
Data = tuple[Array, Array, Array]  # X, y with NaN for a missing row, and the variances

MAX_GROWTH = 16
MAX_STRETCH = 1024  # rows, over which the rounding of Kalman's update can add up
MAX_INFLATION = 100  # of a direct stretch: the sum of the variance inflation factors

compiled = njit(cache=True, error_model="numpy")
kernel = register_jitable(error_model="numpy", fastmath={"contract"}, _nrt=False)


@kernel
def _square(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag


def _call(code: int, arrays: Any) -> float:
    return call(code, arrays)


def _skip(code: int, arrays: Any) -> float:  # complex rows have no shortcut
    return np.nan


overload(_call, strict=False)(lambda code, arrays: _call if arrays[0].dtype == float64 else _skip)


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
def _solve(T: Array, r: Array, energy: Array, V: Array, h: Array, P: Array) -> float:
    """Write the estimate ``h`` and its covariance ``P``; ``V`` is room for the inverse of ``U``.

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
            P[i, j], P[j, i] = shared, np.conj(shared)
            value -= T[i, j] * h[j]
        h[i], P[i, i], inflation = value, own, inflation + own * energy[i]
    return inflation


@kernel
def _stretch(
    state: State, room: Array, data: Data, h: Array, P: Array, n: int, code: int, direct: bool
) -> int:
    """Take the rows from ``n`` on by ``code`` while that is safe, and return the first one left.

    It follows a ``_solve``, whose ``V`` is ``room[0]``.
    """
    (T, r, energy), (X, y, noise), p = state, data, h.shape[1]
    V, V_T, Q, next_Q = room[0], room[1], room[2], room[3]
    for i in range(p):
        for j in range(p):
            V[i, j] = V_T[j, i] = V[i, j] if i < j else i == j
            Q[i, j] = r[i] if i == j else 0
    end, growth, count = min(n + MAX_STRETCH, len(y)), 1.0, 0
    while n < end:
        if np.isnan(y[n]):
            for i in range(p):
                h[n, i] = h[n - 1, i]
                for j in range(p):
                    P[n, i, j] = P[n - 1, i, j]
        else:
            given = V, V_T, X[n], y[n:], noise[n:], Q, h[n - 1], P[n - 1]
            growth *= _call(code, (*given, next_Q, h[n], P[n]))
            if not growth <= MAX_GROWTH:
                break
            Q, next_Q, count = next_Q, Q, count + 1
        n += 1
    if count:
        for i in range(p if direct else 0):
            for j in range(p):
                T[i, j], Q[i, j] = i == j, P[n - 1, i, j]
        _decorrelate(T, r, energy, Q, h[n - 1])
        energy[p] += count
    return n


@kernel
def _decorrelate(T: Array, r: Array, energy: Array, Q: Array, h: Array) -> None:
    """Rewrite the state for the estimate ``h``, where ``U h`` has the covariance ``Q``."""
    p = len(T)
    for j in range(p - 1, -1, -1):
        r[j], energy[j], T[j, p] = Q[j, j].real, 0, 0
        for k in range(j, p):
            T[j, p] += T[j, k] * h[k]
            energy[k] += (T[j, k] / r[j] * np.conj(T[j, k])).real
        for i in range(j):
            share = Q[i, j] / r[j]
            for k in range(i, j):
                Q[i, k] -= share * Q[k, j]
            for k in range(j, p):
                T[i, k] -= share * T[j, k]


@compiled
def rotate(state: State, data: Data, h: Array, P: Array, codes: tuple[int, ...]) -> None:
    """Absorb the rows of ``data``, writing ``h`` and ``P`` after each of the last ``len(h)``.

    If every row is written, ``codes`` may hold the addresses of ``rank_one.shortcuts``.
    """
    p = len(state[0])
    _rotate(state, np.empty((4, p, p), h.dtype), np.empty(p + 1, h.dtype), data, h, P, codes)


@kernel
def _rotate(
    state: State, room: Array, row: Array, data: Data, h: Array, P: Array, codes: tuple[int, ...]
) -> None:
    (T, r, energy), (X, y, noise) = state, data
    p, n = len(T), 0
    while n < len(y):
        if not np.isnan(y[n]):
            for k in range(p + 1):
                row[k] = X[n, k] if k < p else y[n]
            _absorb(T, r, energy, row, noise[n])
        out, n = n - len(y) + len(h), n + 1
        if out < 0:
            continue
        inflation = _solve(T, r, energy, room[0], h[out], P[out])
        # The share of the information that rounding could explain: 1 or more fixes nothing.
        doubt, direct = inflation * energy[p] * (32 * EPS) ** 2, inflation <= MAX_INFLATION
        if codes[0] and doubt * MAX_GROWTH * (1 + MAX_STRETCH) < 1:  # so it stays below 1
            n = _stretch(state, room, data, h, P, n, codes[int(direct)], direct)
        for i in range(0 if doubt < 1 else p):
            h[out, i] = np.nan
            for j in range(p):
                P[out, i, j] = np.inf if i == j else np.nan
