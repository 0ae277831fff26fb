"""What the filter leaves for the smoother: one record a step, in a flat array.

A record has two parts. The first writes ``x[k]`` in terms of its own sources. The second, the
*link*, writes those sources in terms of the sources of ``x[k+1]``, and of others that no later
reading sees. Its sizes come last, so that the tape can be read backwards.
"""

from estlib.core.linalg import Array
from estlib.engine.compiling import kernel
from estlib.engine.loadings import copy
from estlib.engine.work import Work

SIZES = 4


@kernel
def length(series: int, n: int, diffuse: int, sources: int) -> int:
    """The entries in a record that has these numbers of diffuse and of unused finite sources."""
    return n * (n + series + diffuse) + (n + diffuse) * (sources + series + diffuse) + SIZES


@kernel
def longest(work: Work) -> int:
    """The most that the coming step can write."""
    return length(len(work.loglik), len(work.root), work.tally[0].diffuse, work.finite.shape[1])


@kernel
def _write(tape: Array, at: int, M: Array, top: int, rows: int, left: int, width: int) -> int:
    block, after = read(tape, at, rows, width)
    copy(block, 0, 0, M, top, left, rows, width)
    return after


@kernel
def read(tape: Array, at: int, rows: int, width: int) -> tuple[Array, int]:
    """The matrix that starts at a place, and the place after it."""
    return tape[at : at + rows * width].reshape(rows, width), at + rows * width


@kernel
def write_state(tape: Array, at: int, work: Work) -> int:
    """Write the root of ``x[k]``, then its means and diffuse loadings. Returns the next place."""
    m, n, columns = len(work.largest), len(work.root), len(work.loglik) + work.tally[0].diffuse
    return _write(tape, _write(tape, at, work.root, 0, n, 0, n), work.mean, 0, columns, m, n)


@kernel
def write_link(tape: Array, at: int, work: Work, diffuse: int, rank: int) -> int:
    """Write the same for the sources. ``x[k]`` had ``diffuse`` ones; ``x[k+1]`` has this rank."""
    n, tally = len(work.root), work.tally[0]
    top, sources = len(work.largest) + 2 * n, tally.sources - tally.used
    at = _write(tape, at, work.finite, top, n + diffuse, tally.used, sources)
    at = _write(tape, at, work.mean, 0, len(work.loglik) + diffuse, top, n + diffuse)
    tape[at], tape[at + 1], tape[at + 2], tape[at + 3] = diffuse, tally.diffuse, sources, rank
    return at + SIZES
