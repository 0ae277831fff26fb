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
def _solve(T: Array, noisy: Array, energy: Array, tol: float, V: Array, h: Array, P: Array) -> bool:
    """Write the estimate ``h`` and its covariance ``P``; False if ``U`` is singular to ``tol``."""
    p = len(T)
    for i in range(p - 1, -1, -1):  # V is the inverse of U, less the columns that have no noise
        if T[i, i] == 0:
            return False
        inverse, total = 1 / T[i, i], T[i, p]
        V[i, i] = noisy[i] * inverse
        for j in range(i + 1, p):
            total -= T[i, j] * h[j]
            entry = T[i, j] * V[j, j]
            for k in range(i + 1, j):
                entry += T[i, k] * V[k, j]
            V[i, j] = -entry * inverse
        h[i] = total * inverse
        for j in range(i, p):
            entry = V[i, j] * V[j, j].conjugate()
            for k in range(j + 1, p):
                entry += V[i, k] * V[j, k].conjugate()
            P[i, j], P[j, i] = entry, entry.conjugate()
        if not P[i, i].real * energy[i] * tol**2 < 1:
            return False
    return True


@compiled
def rotate(
    T: Array, noisy: Array, energy: Array, count: int, rows: Array, std: Array, h: Array, P: Array
) -> int:
    """Absorb ``rows = [X y]`` after ``count`` others. Returns the first that disagrees, or -1.

    ``energy`` holds the squared length of each whitened column. ``h`` and ``P`` receive the results
    after each of the last ``len(h)`` rows.
    """
    p = len(T)
    row, terms, V = np.empty_like(T[0]), np.empty(p + 1), np.empty_like(T)
    for n in range(len(rows)):
        if not np.isnan(rows[n, p]):
            weight = 1 / std[n] if std[n] > 0 else 1.0
            for k in range(p + 1):
                row[k] = rows[n, k] * weight
            if not _absorb(T, noisy, energy, row, terms, std[n] > 0):
                return n
            count += 1
        out = n - len(rows) + len(h)
        if out >= 0 and not _solve(T, noisy, energy, 32 * EPS * count**0.5, V, h[out], P[out]):
            for i in range(p):
                h[out, i] = np.nan
                for j in range(p):
                    P[out, i, j] = np.inf if i == j else np.nan
    return -1
