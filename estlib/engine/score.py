"""The likelihood of a noise that is a sum of parts, and its exact gradient, compiled by numba.

A search needs thousands of likelihoods, so this is de Jong's augmented filter in plain covariance
form, over the nonzero entries of the model. Callers check it against the square-root recursion.

Going forward, each step conditions the joint covariance of ``(y[k], x[k+1])`` on the readings.
The columns of the mean are the series itself and then its loadings on the diffuse start. Going
back, ``r`` and ``N`` are the gradient and the information of the later readings' log-density in
that joint vector. A part ``W`` of its covariance then has the score ``(r' W r - tr N W) / 2``.
"""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from estlib.core.linalg import Array
from estlib.engine.compiling import compiled

Pattern = NDArray[np.uint64]  # the row and the column of each nonzero entry
EXACT = 1e-13  # a reading is fixed once the others leave only this share of its variance


@compiled
def likelihoods(
    state: Array,
    parts: Array,
    patterns: tuple[Pattern, Pattern],
    starts: Array,
    first: Array,
    drive: Array,
    y: Array,
    variances: Array,
    kept: tuple[Array, Array, Array],
    score: bool,
) -> Array:
    """For each row of ``variances``: the log-determinant, the residual sum of squares, how many
    readings had no variance, and with ``score`` each part's ``r' W r`` and then its ``tr N W``.

    The start has the covariance ``starts[-1]`` plus the parts' shares, and the means ``first``.
    ``kept`` is left with the last row's gains, innovations and their precisions.
    """
    (moves, noises), (gains, rows, precision) = patterns, kept
    steps, m = y.shape
    (n, columns), size, count = first.shape, state.shape[1], len(parts)
    out = np.zeros((len(variances), 3 + 2 * count))
    P, J, X = np.empty((n, n)), np.empty((size, size)), np.empty((size, columns))
    a, half, turned = np.empty((n, columns)), np.empty((size, size)), np.empty((size, size))
    S, before = np.empty((columns, columns)), np.empty(m)
    for b in range(len(variances)):
        for i in range(n):
            for j in range(n):
                P[i, j] = starts[count, i, j]
                for p in range(count):
                    P[i, j] += variances[b, p] * starts[p, i, j]
            for c in range(columns):
                a[i, c] = first[i, c]
        S.fill(0.0)
        for k in range(steps):
            at, noise_at = min(k, len(state) - 1), min(k, parts.shape[1] - 1)
            half.fill(0.0)
            J.fill(0.0)
            X.fill(0.0)
            for e in range(len(moves)):
                row, column = moves[e, 0], moves[e, 1]
                entry = state[at, row, column]
                for j in range(n):
                    half[j, row] += entry * P[column, j]
                for c in range(columns):
                    X[row, c] += entry * a[column, c]
            for e in range(len(moves)):
                row, column = moves[e, 0], moves[e, 1]
                entry = state[at, row, column]
                for j in range(row, uint64(size)):
                    J[row, j] += entry * half[column, j]
            for e in range(len(noises)):
                row, column = noises[e, 0], noises[e, 1]
                for p in range(count):
                    J[row, column] += variances[b, p] * parts[p, noise_at, row, column]
            for i in range(size):
                X[i, 0] += drive[min(k, len(drive) - 1), i]
            for p in range(m):
                before[p] = J[p, p]
            for p in range(m):
                precision[k, p] = 0.0
                if np.isnan(y[k, p]):
                    continue
                if not J[p, p] > EXACT * before[p]:
                    out[b, 2] += 1
                    continue
                precision[k, p] = weight = 1 / J[p, p]
                out[b, 0] += np.log(J[p, p])
                for c in range(columns):
                    rows[k, p, c] = (y[k, p] if c == 0 else 0.0) - X[p, c]
                for i in range(uint64(p + 1), uint64(size)):
                    gains[k, p, i] = gain = J[p, i] * weight
                    for j in range(i, uint64(size)):
                        J[i, j] -= gain * J[p, j]
                    for c in range(columns):
                        X[i, c] += gain * rows[k, p, c]
                for i in range(1, columns):
                    for c in range(i + 1):
                        S[i, c] += weight * rows[k, p, i] * rows[k, p, c]
            for i in range(n):
                for j in range(i, n):
                    P[i, j] = P[j, i] = J[m + i, m + j]
                for c in range(columns):
                    a[i, c] = X[m + i, c]

        # Regress the series on the diffuse start. Cholesky's factor makes those columns
        # orthonormal, S[:, 0] becomes the coefficients, and the first column the residual.
        for i in range(1, columns):
            for c in range(1, i + 1):
                for j in range(1, c):
                    S[i, c] -= S[i, j] * S[c, j]
                S[i, c] = np.sqrt(S[i, i]) if c == i else S[i, c] / S[c, c]
            for j in range(1, i):
                S[i, 0] -= S[i, j] * S[j, 0]
            S[i, 0] /= S[i, i]
            out[b, 0] += 2 * np.log(S[i, i])
        for k in range(steps):
            for p in range(m):
                if precision[k, p] > 0:
                    for i in range(1, columns):
                        value = rows[k, p, i]
                        for j in range(1, i):
                            value -= S[i, j] * rows[k, p, j]
                        rows[k, p, i] = value / S[i, i]
                        rows[k, p, 0] -= S[i, 0] * rows[k, p, i]
                    out[b, 1] += precision[k, p] * rows[k, p, 0] ** 2
        if not score:
            continue

        # Now a and X hold r, and P and J hold N. The diffuse columns of r lower N.
        a.fill(0.0)
        P.fill(0.0)
        for k in range(steps - 1, -1, -1):
            at, noise_at = min(k, len(state) - 1), min(k, parts.shape[1] - 1)
            J.fill(0.0)
            X.fill(0.0)
            for i in range(n):
                for j in range(n):
                    J[m + i, m + j] = (P[i, j] + P[j, i]) / 2
                for c in range(columns):
                    X[m + i, c] = a[i, c]
            for p in range(m - 1, -1, -1):
                if precision[k, p] > 0:
                    for c in range(columns):
                        X[p, c] = precision[k, p] * rows[k, p, c]
                    for i in range(uint64(p + 1), uint64(size)):
                        for c in range(columns):
                            X[p, c] -= gains[k, p, i] * X[i, c]
                        for j in range(uint64(p + 1), uint64(size)):
                            J[p, j] -= gains[k, p, i] * J[i, j]
                    J[p, p] = precision[k, p]
                    for i in range(p + 1, size):
                        J[i, p] = J[p, i]
                        J[p, p] -= gains[k, p, i] * J[p, i]
            for e in range(len(noises)):
                row, column = noises[e, 0], noises[e, 1]
                twice, information = 1.0 if row == column else 2.0, J[row, column]
                for c in range(1, columns):
                    information -= X[row, c] * X[column, c]
                for p in range(count):
                    entry = twice * parts[p, noise_at, row, column]
                    out[b, 3 + p] += entry * X[row, 0] * X[column, 0]
                    out[b, 3 + count + p] += entry * information
            a.fill(0.0)
            P.fill(0.0)
            turned.fill(0.0)
            for e in range(len(moves)):
                row, column = moves[e, 0], moves[e, 1]
                entry = state[at, row, column]
                for j in range(size):
                    turned[j, column] += entry * J[row, j]
                for c in range(columns):
                    a[column, c] += entry * X[row, c]
            for e in range(len(moves)):
                row, column = moves[e, 0], moves[e, 1]
                for j in range(n):
                    P[column, j] += state[at, row, column] * turned[row, j]
        for i in range(n):
            for j in range(n):
                information = P[i, j]
                for c in range(1, columns):
                    information -= a[i, c] * a[j, c]
                for p in range(count):
                    out[b, 3 + p] += starts[p, i, j] * a[i, 0] * a[j, 0]
                    out[b, 3 + count + p] += starts[p, i, j] * information
    return out
