"""Random variables as rows of loadings on independent sources of unit variance.

A covariance is then a matrix of inner products, so it cannot become indefinite. Turning the
sources by an orthogonal map changes no covariance, and that is the only tool the recursion needs.

Indices are unsigned in the inner loops, or numba would test each for a negative value and could
not use vector instructions.
"""

import numpy as np

from estlib.core.linalg import CANCELLED, Array
from estlib.engine.compiling import inlined, kernel, summing, unsigned

TINY = 1e-300  # a smaller variance is zero


@summing
def dot(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> float:
    """``a[i, start:stop] @ b[j, start:stop]``."""
    total = 0.0
    for s in range(unsigned(start), unsigned(stop)):
        total += a[unsigned(i), s] * b[unsigned(j), s]
    return total


@kernel
def subtract(a: Array, i: int, start: int, stop: int, share: float, b: Array, exact: bool) -> None:
    """``a[i, start:stop] -= share * b[start:stop]``; if ``exact``, what cancels is zero."""
    row, first, last = unsigned(i), unsigned(start), unsigned(stop)
    if share != 0 and exact:
        for s in range(first, last):
            rest = a[row, s] - share * b[s]
            a[row, s] = 0.0 if abs(rest) < CANCELLED * abs(a[row, s]) else rest
    elif share != 0:
        for s in range(first, last):
            a[row, s] -= share * b[s]


@kernel
def copy(
    to: Array, top: int, left: int, source: Array, i: int, j: int, rows: int, width: int
) -> None:
    """Copy the block whose corner is ``source[i, j]`` to the corner ``to[top, left]``."""
    for row in range(rows):
        here, there = unsigned(top + row), unsigned(i + row)
        for s in range(unsigned(width)):
            to[here, unsigned(left) + s] = source[there, unsigned(j) + s]


@kernel
def clear(W: Array, top: int, bottom: int, start: int, stop: int) -> None:
    """``W[top:bottom, start:stop] = 0``."""
    for i in range(unsigned(top), unsigned(bottom)):
        for s in range(unsigned(start), unsigned(stop)):
            W[i, s] = 0.0


@kernel
def multiply(out: Array, left: Array, right: Array, exact: bool) -> None:
    """``out = left @ right``; if ``exact``, with zeros where the terms cancel."""
    nonzero = 0
    for i in range(len(left)):
        for j in range(len(right)):
            nonzero += left[i, j] != 0
    if nonzero > 32 + left.size // 8:
        np.dot(left, right, out)
    else:
        clear(out, 0, len(out), 0, out.shape[1])
        for i in range(len(left)):
            for j in range(len(right)):
                entry = left[i, j]
                for s in range(out.shape[1] if entry != 0 else 0):
                    out[i, s] += entry * right[j, s]
    for i in range(len(left) if exact else 0):
        for j in range(right.shape[1]):
            terms = 0.0
            for s in range(len(right)):
                terms += abs(left[i, s] * right[s, j])
            if abs(out[i, j]) < CANCELLED * terms:
                out[i, j] = 0.0


@summing
def _inner_products(
    out: Array, at: int, W: Array, p: int, top: int, bottom: int, first: int, stop: int
) -> None:
    """``out[at:] = W[top:bottom, first:stop] @ W[p, first:stop]``, four rows to each pass."""
    pivot, last, shift = unsigned(p), bottom - 1, unsigned(top - at)
    for i in range(top, bottom, 4):
        a, b = unsigned(i), unsigned(min(i + 1, last))
        c, d = unsigned(min(i + 2, last)), unsigned(min(i + 3, last))
        one = two = three = four = 0.0
        for s in range(unsigned(first), unsigned(stop)):
            x = W[pivot, s]
            one, two = one + x * W[a, s], two + x * W[b, s]
            three, four = three + x * W[c, s], four + x * W[d, s]
        out[a - shift], out[b - shift], out[c - shift], out[d - shift] = one, two, three, four


@inlined
def _reflect(W: Array, p: int, rows: int, first: int, stop: int, gain: Array, exact: bool) -> float:
    """Turn the sources from ``first`` to ``stop`` so that row ``p`` loads on the first alone.

    This is a Householder reflection, applied to row ``p`` and those below. Returns the row's
    standard deviation, and leaves in ``gain`` each lower row's regression on it.
    """
    while stop > first and W[p, stop - 1] == 0:
        stop -= 1
    variance = dot(W, p, W, p, first, stop)
    if variance < TINY:
        return 0.0
    # The strongest source goes first, so that a huge one leaves no rounding in the others.
    strongest = first
    for s in range(first + 1, stop if W[p, first] ** 2 < 1e-4 * variance else 0):
        if abs(W[p, s]) > abs(W[p, strongest]):
            strongest = s
    for i in range(p, rows if strongest != first else 0):
        W[i, first], W[i, strongest] = W[i, strongest], W[i, first]

    std, head, column = np.sqrt(variance), W[p, first], unsigned(first)
    sign, inverse, weight = 1.0 if head > 0 else -1.0, 1 / std, 1 / (std + abs(head))
    pivot, below, end = unsigned(p), unsigned(p + 1), unsigned(stop)
    _inner_products(gain, p + 1, W, p, p + 1, rows, first, stop)
    for i in range(below, unsigned(rows)):
        along = gain[i] * inverse
        gain[i], share = along * inverse, (along + sign * W[i, column]) * weight
        if exact:
            subtract(W, i, first, stop, share, W[p], exact)
        elif share != 0:
            for s in range(column, end):
                W[i, s] -= share * W[pivot, s]
        W[i, column] = along
    clear(W, p, p + 1, first, stop)
    W[p, first] = std
    return std


@kernel
def triangle(
    W: Array, top: int, count: int, rows: int, first: int, stop: int, gain: Array, exact: bool
) -> int:
    """Turn the sources so that ``count`` rows from ``top`` load on as few as possible: how many?"""
    rank = 0
    for p in range(top, top + count):
        rank += _reflect(W, p, rows, first + rank, stop, gain, exact) != 0
    return rank


@kernel
def gram(cov: Array, W: Array, top: int, first: int, stop: int) -> None:
    """The covariance of the rows from ``top`` on, over the sources from ``first`` to ``stop``."""
    n = len(cov)
    for i in range(n):
        end = stop
        while end > first and W[top + i, end - 1] == 0:
            end -= 1
        _inner_products(cov[i], i, W, top + i, top + i, top + n, first, end)
        for j in range(unsigned(i + 1), unsigned(n)):
            cov[j, unsigned(i)] = cov[unsigned(i), j]
