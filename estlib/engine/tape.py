"""What the filter leaves for the smoother: one record a step, in a flat array.

A record has two parts. The first writes ``x[k]`` in terms of its own sources. The second, the
*link*, writes those sources in terms of the sources of ``x[k+1]``, and of others that no later
reading sees. Its sizes come last, so that the tape can be read backwards.
"""

from estlib.core.linalg import Array
from estlib.engine.compiling import kernel
from estlib.engine.loadings import copy
from estlib.engine.work import Work

SIZES = 5


@kernel
def length(series: int, n: int, width: int, diffuse: int, left: int) -> int:
    """The entries in a record, if ``x[k]`` has so many sources and the readings leave so many."""
    own = width + diffuse
    return n * (own + series) + own * (left + series + diffuse) + SIZES


@kernel
def longest(work: Work) -> int:
    """The most that the coming step can write."""
    n, width = work.root.shape
    return length(len(work.loglik), n, width, work.tally[0].diffuse, work.finite.shape[1])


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
def write_state(tape: Array, work: Work) -> None:
    """Write the root of ``x[k]``, then its means and diffuse loadings."""
    m, n, columns = len(work.largest), len(work.root), len(work.loglik) + work.tally[0].diffuse
    at = _write(tape, work.tally[0].written, work.root, 0, n, 0, work.tally[0].width)
    work.tally[0].written = _write(tape, at, work.mean, 0, columns, m, n)


@kernel
def write_link(tape: Array, work: Work, width: int) -> None:
    """Write the same for the sources of ``x[k]``, of which ``width`` were finite."""
    tally, top = work.tally[0], len(work.largest) + 2 * len(work.root)
    at, left, diffuse = tally.written, tally.sources - tally.used, tally.rows - top - width
    at = _write(tape, at, work.finite, top, width + diffuse, tally.used, left)
    at = _write(tape, at, work.mean, 0, len(work.loglik) + diffuse, top, width + diffuse)
    for i, size in enumerate((width, diffuse, left, tally.width, tally.diffuse)):
        tape[at + i] = size
    tally.written = at + SIZES
