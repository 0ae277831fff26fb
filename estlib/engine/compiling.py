"""How the engine's loops are compiled. Import them only when needed: numba is slow to load."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba import carray, njit, types
from numba.extending import intrinsic, overload, register_jitable

from estlib.core import linalg
from estlib.core.progress import show_compiling

show_compiling()

# Full fastmath would assume that numbers are finite, and so remove the tests for NaN.
OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

kernel = register_jitable(**OPTIONS)  # a helper of a compiled loop
inlined = njit(inline="always")  # one that is compiled as part of its caller, which is quicker
summing = register_jitable(**OPTIONS | {"fastmath": {"contract", "reassoc"}})  # sums in any order


def borrowed(array: Any) -> Any:
    """The same array, for as long as a caller keeps the original.

    numba counts the references to an array at every call, with atomic instructions that cost more
    than a small model's arithmetic. It does not count those to an array made from an address.
    """
    return array


@intrinsic
def _address(_: Any, data: Any) -> Any:
    pointer = types.CPointer(data.dtype)
    return pointer(pointer), lambda context, builder, signature, arguments: arguments[0]


@overload(borrowed, jit_options=OPTIONS, strict=False)
def _borrowed(array: Any) -> Any:
    address: Any = _address
    return lambda array: carray(address(array.ctypes), array.shape)


def _fingerprint() -> str:
    sources = sorted([*Path(__file__).parent.glob("*.py"), Path(linalg.__file__)])
    return sha256(b"".join(path.read_bytes() for path in sources if path.is_file())).hexdigest()[:8]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on its first call, and keep it on disk if there is a folder to write to.

    numba renews what it keeps only when the function's own file changes. It files the code under
    the function's name, so the name gets a fingerprint of all the sources that the loop may use.
    """
    function.__qualname__ += "_" + _fingerprint()
    try:
        return njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return njit(**OPTIONS)(function)
