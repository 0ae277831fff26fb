"""How the engine's loops are compiled. Import them only when needed: numba is slow to load."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba import njit
from numba.extending import register_jitable

from estlib.core import linalg

# A helper of a compiled loop, and one whose sums may be taken in any order. Neither assumes that
# numbers are finite, which would remove the tests for NaN.
kernel = register_jitable(error_model="numpy", fastmath={"contract"})
summing = register_jitable(error_model="numpy", fastmath={"contract", "reassoc"})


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
        return njit(cache=True, error_model="numpy")(function)
    except RuntimeError:
        return njit(error_model="numpy")(function)
