"""Operations on random variables that are held as rows of loadings: see ``step``.

They are written as loops, since on small arrays numba's array expressions cost far more than the
arithmetic. Where a function takes ``first`` and ``stop``, only those sources (columns) take part.
"""

import numpy as np

from estlib.core.linalg import CANCELLED, Array
from estlib.engine.compiling import borrowed, inlined, kernel, summing, unsigned

TINY = 1e-300  # a smaller variance is zero


@summing
def dot(a: Array, b: Array) -> float:
    """``a @ b``."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@summing
def size_of_terms(a: Array, b: Array) -> float:
    """``abs(a) @ abs(b)``, to which the rounding in ``a @ b`` is proportional."""
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] * b[i])
    return total


@kernel
def subtract(a: Array, share: float, b: Array, noiseless: bool) -> None:
    """``a -= share * b``; if ``noiseless``, what cancels is zero."""
    if share != 0 and noiseless:
        for i in range(len(a)):
            rest = a[i] - share * b[i]
            a[i] = 0.0 if abs(rest) < CANCELLED * abs(a[i]) else rest
    elif share != 0:
        for i in range(len(a)):
            a[i] -= share * b[i]


@kernel
def copy(block: Array, to: Array) -> None:
    """Copy a block into the top left corner of another. Each row must be contiguous."""
    for i in range(len(block)):
        source, target = borrowed(block[i]), borrowed(to[i])
        for j in range(len(source)):
            target[j] = source[j]


@kernel
def multiply(left: Array, right: Array, out: Array, noiseless: bool) -> None:
    """Write ``left @ right`` in ``out``'s first columns; if ``noiseless``, what cancels is zero."""
    (rows, inner), columns, nonzero = left.shape, right.shape[1], 0
    for i in range(rows):
        for j in range(inner):
            nonzero += left[i, j] != 0
    if nonzero > 32 + left.size // 8:
        copy(np.dot(left, right), to=out)
    else:  # a small or sparse matrix
        for i in range(rows):
            for s in range(columns):
                out[i, s] = 0.0
            for j in range(inner):
                entry = left[i, j]
                if entry != 0:
                    for s in range(columns):
                        out[i, s] += entry * right[j, s]
    if noiseless:
        for i in range(rows):
            for s in range(columns):
                if abs(out[i, s]) < CANCELLED * size_of_terms(left[i], right[:, s]):
                    out[i, s] = 0.0


@summing
def _inner_products(rows: Array, top: int, bottom: int, first: int, stop: int, out: Array) -> None:
    """``out[i] = rows[i] @ rows[top]`` for ``top <= i < bottom``, four rows to each pass."""
    pivot, last = unsigned(top), bottom - 1
    for i in range(top, bottom, 4):
        a, b = unsigned(i), unsigned(min(i + 1, last))
        c, d = unsigned(min(i + 2, last)), unsigned(min(i + 3, last))
        one = two = three = four = 0.0
        for s in range(unsigned(first), unsigned(stop)):
            x = rows[pivot, s]
            one, two = one + x * rows[a, s], two + x * rows[b, s]
            three, four = three + x * rows[c, s], four + x * rows[d, s]
        out[a], out[b], out[c], out[d] = one, two, three, four


@inlined
def _without_last_zeros(row: Array, first: int, stop: int) -> int:
    while stop > first and row[unsigned(stop - 1)] == 0:
        stop -= 1
    return stop


@kernel
def reflect(rows: Array, first: int, stop: int, gain: Array, noiseless: bool) -> float:
    """Choose new sources so that the top row loads on source ``first`` alone.

    This is a Householder reflection of the columns. It returns the top row's standard deviation,
    and leaves in ``gain[i]`` the covariance of row ``i`` with the top row, over the latter's
    variance. If that variance is zero, nothing changes.

    Let the top row be ``t``, with the length ``std`` and the first entry ``head``. The new first
    source is ``t / std``, so a row ``r`` loads on it by ``along = r @ t / std``. On the other
    sources it becomes ``r - share t``, where ``share = (along ± r[first]) / (std + |head|)`` and ±
    is the sign of ``head``. Until the last loop, ``gain[i]`` holds ``r @ t``.
    """
    stop = _without_last_zeros(rows[0], first, stop)
    _inner_products(rows, 0, len(rows), first, stop, gain)
    variance, column, end = gain[0], unsigned(first), unsigned(stop)
    if variance < TINY:
        gain[: len(rows)] = 0.0
        return 0.0
    if rows[0, column] ** 2 < 1e-4 * variance:
        # The strongest source goes first, so that a huge one leaves no rounding in the others.
        strongest = column
        for s in range(column, end):
            if abs(rows[0, s]) > abs(rows[0, strongest]):
                strongest = s
        for i in range(len(rows)):
            rows[i, column], rows[i, strongest] = rows[i, strongest], rows[i, column]

    std, head = np.sqrt(variance), rows[0, column]
    sign, inverse, weight = 1.0 if head > 0 else -1.0, 1 / std, 1 / (std + abs(head))
    for i in range(unsigned(1), unsigned(len(rows))):
        along = gain[i] * inverse
        gain[i], share = along * inverse, (along + sign * rows[i, column]) * weight
        if noiseless:
            subtract(rows[i, first:stop], share, rows[0, first:stop], noiseless)
        elif share != 0:
            for s in range(column, end):
                rows[i, s] -= share * rows[0, s]
        rows[i, column] = along
    for s in range(column, end):
        rows[0, s] = 0.0
    rows[0, column] = std
    return std


@kernel
def triangularise(
    rows: Array, count: int, first: int, stop: int, spare: Array, noiseless: bool
) -> int:
    """Choose new sources so that the top ``count`` rows are lower triangular; return their rank."""
    rank = 0
    for i in range(count):
        if reflect(rows[i:], first + rank, stop, spare, noiseless) != 0:
            rank += 1
    return rank


@kernel
def covariance(rows: Array, first: int, stop: int, out: Array) -> None:
    """``out = rows @ rows.T``, for as many of the top rows as ``out`` has."""
    n = len(out)
    for i in range(n):
        _inner_products(rows, i, n, first, _without_last_zeros(rows[i], first, stop), out[i])
        for j in range(unsigned(i + 1), unsigned(n)):
            out[j, unsigned(i)] = out[unsigned(i), j]
