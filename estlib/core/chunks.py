"""Long stacks of matrices are made chunk by chunk, so that the work space stays small."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from estlib.core.checks import require_fits
from estlib.core.linalg import Array

T = TypeVar("T")
Chunks = Iterator[tuple[slice, T]]  # consecutive steps, a few at a time

ENTRIES = 2**16  # in one working array of one chunk


def chunk_length(entries: int) -> int:
    """How many steps make a chunk, if each has this many entries in a working array."""
    return max(ENTRIES // entries, 4)


def slices(count: int, length: int, start: int = 0) -> list[slice]:
    """Consecutive slices of at most ``length`` that cover the steps from ``start`` to ``count``."""
    return [slice(k, min(k + length, count)) for k in range(start, count, length)]


def join_chunks(chunks: Iterable[tuple[slice, Sequence[Array]]], count: int) -> list[Array]:
    """Join the stacks of consecutive chunks. One that stays constant keeps the length 1."""
    whole: list[Array] = []
    for at, stacks in chunks:
        if at == slice(0, count):
            return list(stacks)
        if not whole:
            require_fits(count * sum(M[0].size for M in stacks), f"the matrices of {count:,} steps")
            whole = [M[:1].copy() for M in stacks]
        for i, M in enumerate(stacks):
            if len(whole[i]) == 1 and not np.array_equal(whole[i], M):
                whole[i] = np.repeat(whole[i], count, axis=0)
            if len(whole[i]) > 1:
                whole[i][at] = M
    return whole
