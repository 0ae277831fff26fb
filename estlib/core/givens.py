"""Recursive regression by Givens rotations, compiled by numba. Import it only when it is needed.

All that the rows so far say of ``h`` is kept as a triangular system ``U h = z``, whose equations
have independent noise of variance 1, or none. It starts empty, so it needs no first estimate.
"""

import numpy as np
from numba import njit
from numba.extending import register_jitable

from estlib.core.linalg import EPS, Array

CANCELLED = 1e-11  # a sum this small beside its own terms is zero
AGREEMENT = 1e-8  # a reading that the past fixes may differ from it by this fraction

compiled = njit(cache=True, error_model="numpy")
kernel = register_jitable(error_model="numpy", fastmath={"contract"}, _nrt=False)


@kernel
def _absorb(T: Array, noisy: Array, energy: Array, row: Array, terms: Array, has: bool) -> bool:
    """Fold ``row`` into ``T = [U z]``; it ``has`` unit noise or none. False if it contradicts T."""
    p = len(T)
    for k in range(p + 1):
        terms[k] = abs(row[k])
        energy[k] += has * terms[k] ** 2
    for j in range(p):
        if row[j] == 0:
            continue
        if has and noisy[j]:
            length = np.sqrt(abs(T[j, j]) ** 2 + abs(row[j]) ** 2)
            c, s = T[j, j] * (1 / length), row[j] * (1 / length)
            T[j, j] = length
            for k in range(j + 1, p + 1):
                T[j, k], row[k] = (
                    c.conjugate() * T[j, k] + s.conjugate() * row[k],
                    c * row[k] - s * T[j, k],
                )
            continue
        if noisy[j]:  # an exact row takes the place of a noisy one, which carries on down
            noisy[j], has = 0, True
            for k in range(j, p + 1):
                T[j, k], row[k], terms[k] = row[k], T[j, k], 0
        ratio = row[j] / T[j, j]
        for k in range(j + 1, p + 1):
            part = ratio * T[j, k]
            row[k] -= part
            terms[k] += abs(part)
            energy[k] += has * abs(part) ** 2
            if k < p and abs(row[k]) <= CANCELLED * terms[k]:
                row[k] = 0
    return has or abs(row[p]) <= AGREEMENT * terms[p]


@kernel
def _solve(T: Array, noisy: Array, V: Array, P: Array) -> None:
    """Back-substitute in many systems at once: they lie along the last axis, which vectorises.

    ``V`` becomes the inverse of ``U`` (zero where an equation has no noise) beside the estimate,
    and the upper triangle of ``P`` the covariance. ``T`` holds reciprocals on its diagonal.
    """
    p, _, lanes = T.shape
    for i in range(p - 1, -1, -1):
        for j in range(i, p + 1):
            for n in range(lanes):
                V[i, j, n] = noisy[i, n] if j == i else T[i, p, n] if j == p else 0
            for k in range(i + 1, min(j + 1, p)):
                for n in range(lanes):
                    V[i, j, n] -= T[i, k, n] * V[k, j, n]
            for n in range(lanes):
                V[i, j, n] *= T[i, i, n]
        for j in range(i, p):
            for n in range(lanes):
                P[i, j, n] = 0
            for k in range(j, p):
                for n in range(lanes):
                    P[i, j, n] += V[i, k, n] * V[j, k, n].conjugate()


@compiled
def rotate(
    T: Array, noisy: Array, energy: Array, count: int, rows: Array, std: Array, h: Array, P: Array
) -> int:
    """Absorb ``rows = [X y]`` after ``count`` others. Returns the first that disagrees, or -1.

    ``energy`` holds the squared length of each whitened column. ``h`` and ``P`` receive the results
    after each of the last ``len(h)`` rows.
    """
    p, lanes = len(T), min(len(h), 48)
    row, terms = np.empty(p + 1, T.dtype), np.empty(p + 1)
    past, flags = np.zeros((p, p + 1, lanes), T.dtype), np.zeros((p, lanes))
    V, cov, floor = past.copy(), past.copy(), flags.copy()
    for n in range(len(rows)):
        if not np.isnan(rows[n, p]):
            weight = 1 / std[n] if std[n] > 0 else 1.0
            for k in range(p + 1):
                row[k] = rows[n, k] * weight
            if not _absorb(T, noisy, energy, row, terms, std[n] > 0):
                return n
            count += 1
        out = n - len(rows) + len(h)
        if out < 0:
            continue
        last = out % lanes
        for i in range(p):
            flags[i, last], floor[i, last] = noisy[i], (32 * EPS) ** 2 * count * energy[i]
            for j in range(i + 1, p + 1):
                past[i, j, last] = T[i, j]
            past[i, i, last] = 1 / T[i, i] if T[i, i] != 0 else np.nan
        if last == lanes - 1 or out == len(h) - 1:
            _solve(past, flags, V, cov)
            for lane in range(last + 1):
                _report(V, cov, floor, lane, h, P, out - last + lane)
    return -1


@kernel
def _report(V: Array, cov: Array, floor: Array, lane: int, h: Array, P: Array, out: int) -> None:
    """Copy one result out. It is NaN if the information on an entry is no more than rounding."""
    p, fixed = len(V), True
    for i in range(p):
        fixed &= cov[i, i, lane].real * floor[i, lane] < 1
    for i in range(p):
        h[out, i] = V[i, p, lane] if fixed else np.nan
        for j in range(i):
            entry = cov[j, i, lane] if fixed else np.nan
            P[out, j, i], P[out, i, j] = entry, entry.conjugate()
        P[out, i, i] = cov[i, i, lane].real if fixed else np.inf
