"""Arrays that are laid out for the compiled loops."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

HUGE_PAGE = 2**21  # bytes


def read_only(array: NDArray[Any], kind: DTypeLike | None = None) -> NDArray[Any]:
    """One layout for every call, so that numba compiles once."""
    view = np.ascontiguousarray(array, kind).view()
    view.flags.writeable = False
    return view


def empty(shape: tuple[int, ...], kind: DTypeLike = float) -> NDArray[Any]:
    """``np.empty``, with a large array placed on whole huge pages.

    Touching fresh memory can cost more than computing what goes in it. On Linux numpy asks for
    huge pages, but gets them only for the aligned part of an array: the ends fault 4 KiB at a time.
    The price is up to 2 MiB of memory, and 2 MiB more of addresses that are never touched.
    """
    size = prod(shape) * np.dtype(kind).itemsize
    if size < 2 * HUGE_PAGE:  # numpy does not ask for them, and the padding would outweigh it
        return np.empty(shape, kind)
    block = np.empty(size + -size % HUGE_PAGE + HUGE_PAGE, np.uint8)
    return np.ndarray(shape, kind, block, offset=-block.ctypes.data % HUGE_PAGE)
