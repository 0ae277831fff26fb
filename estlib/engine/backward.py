"""The smoother's loop, compiled by numba.

It smooths the *sources* of the state, not the state. Each step of the filter left a link,

    sources of x[k] = offset + link (sources of x[k+1]) + rest (sources that no later reading sees),

so going back is a prediction with no readings. A link is part of an orthogonal matrix, and nothing
is inverted or subtracted: singular transitions and noises do no harm.
"""

from typing import Any, NamedTuple

import numpy as np

from estlib.core.linalg import Array
from estlib.engine import tape
from estlib.engine.compiling import compiled, kernel
from estlib.engine.diffuse import hide, loaded
from estlib.engine.loadings import copy, dot, gram, multiply, subtract, triangle
from estlib.engine.work import Moments


class Sources(NamedTuple):
    """A state's finite sources and then its diffuse ones, given all the readings."""

    mean: Array  # (series, sources)
    root: Array  # (sources, any)
    unseen: Array  # (any, sources): the combinations of which nothing is ever known


def _operations(record: Array, k: int, later: Sources, out: Moments, *_: Any) -> int:
    return len(record) * (6 + out.value.shape[2] // 3)


@compiled(operations=_operations)
def backward(
    record: Array, k: int, later: Sources, out: Moments, size: Array, least: float, exact: bool
) -> tuple[Sources, bool]:
    """Smooth the steps on a tape, the last of which is ``k``.

    ``later`` is for ``x[k+1]``. Returns the same for the tape's first state, and whether a variance
    overflowed. ``size`` and ``least`` say which loadings on a diffuse source count.
    """
    (mean, root, unseen), (value, cov) = later, out
    series, _, n = value.shape
    end, overflow = len(record), False
    while end:
        width, before, left = int(record[end - 5]), int(record[end - 4]), int(record[end - 3])
        rank, after, count = int(record[end - 2]), int(record[end - 1]), width + before
        end -= tape.length(series, n, width, before, left)
        L, at = tape.read(record, end, n, width)
        state, at = tape.read(record, at, series + before, n)
        finite, at = tape.read(record, at, count, left)
        offset, at = tape.read(record, at, series + before, count)

        # The sources of x[k]. They are gathered once they have half as many again of their own.
        link, carried = _beside(finite, rank, offset, series, after), root.shape[1]
        mean, kept = _apply(link, mean, offset), carried + left - rank
        product, wide = np.empty((count, carried)), np.empty((count, kept))
        multiply(product, link, root, exact)
        copy(wide, 0, 0, product, 0, 0, count, carried)
        copy(wide, 0, carried, finite, 0, rank, count, left - rank)
        root = wide
        if 2 * kept > 3 * count:
            kept = triangle(wide, 0, count, count, 0, kept, np.empty(count), exact)
            root = np.empty((count, kept))
            copy(root, 0, 0, wide, 0, 0, count, kept)
        if before:
            unseen = _unseen(unseen, link, offset[series + after :], width, rank, least)
            _absorb(unseen, mean, root)

        # x[k] itself.
        loadings, product = _beside(L, width, state, series, before), np.empty((n, kept))
        multiply(product, loadings, root, exact)
        gram(cov[k], product, 0, 0, kept)
        for s in range(series):
            for i in range(n):
                value[s, k, i] = state[s, i] + dot(loadings, i, mean, s, 0, count)
        if before:
            reach = np.empty((len(unseen), n))
            multiply(reach, unseen, loadings.T.copy(), True)
            unknown = loaded(reach, size, 0, n, least, True)
            for i in range(n):
                if not (unknown[i] or np.isfinite(cov[k, i, i])):
                    unknown[i], overflow = 1.0, True
            hide(value, series, cov, k, unknown)
        k -= 1
    return Sources(mean, root, unseen), overflow


@kernel
def _beside(finite: Array, n: int, mean: Array, series: int, diffuse: int) -> Array:
    """The loadings on the first ``n`` finite sources, and then those on the diffuse ones."""
    if n == finite.shape[1] and not diffuse:
        return finite
    both = np.empty((len(finite), n + diffuse))
    copy(both, 0, 0, finite, 0, 0, len(finite), n)
    for j in range(diffuse):
        for i in range(len(finite)):
            both[i, n + j] = mean[series + j, i]
    return both


@kernel
def _apply(M: Array, rows: Array, offset: Array) -> Array:
    """``offset + rows @ M.T``."""
    result = np.empty((len(rows), len(M)))
    for s in range(len(rows)):
        for i in range(len(M)):
            result[s, i] = offset[s, i] + dot(M, i, rows, s, 0, M.shape[1])
    return result


@kernel
def _unseen(later: Array, link: Array, dropped: Array, n: int, rank: int, least: float) -> Array:
    """An orthonormal basis for what is unseen later, and for what this step dropped unseen."""
    count, found = len(link), 0
    basis = np.zeros((len(later) + len(dropped), count))
    for j in range(len(basis)):
        for i in range(n, count):
            if j < len(later):
                basis[found, i] = dot(link, i, later, j, rank, link.shape[1])
            else:
                basis[found, i] = dropped[j - len(later), i]
        for other in range(found):
            share = dot(basis, found, basis, other, n, count)
            for i in range(n, count):
                basis[found, i] -= share * basis[other, i]
        length = np.sqrt(dot(basis, found, basis, found, n, count))
        if length > 0:
            for i in range(n, count):
                entry = basis[found, i] / length
                basis[found, i] = entry if abs(entry) > least / 100 else 0.0
            found += 1
    return basis[:found]


@kernel
def _absorb(unseen: Array, mean: Array, root: Array) -> None:
    """Take out what lies along the unseen combinations. It says nothing, and it could overflow."""
    for j in range(len(unseen)):
        along = np.zeros((1, root.shape[1]))
        for i in range(len(root)):
            subtract(along, 0, 0, root.shape[1], -unseen[j, i], root[i], False)
        for i in range(len(root)):
            subtract(root, i, 0, root.shape[1], unseen[j, i], along[0], False)
        for s in range(len(mean)):
            subtract(mean, s, 0, len(root), dot(mean, s, unseen, j, 0, len(root)), unseen[j], False)
