"""How the engine's loops run: as Python for small jobs, and compiled by numba for the rest.

Compiling a loop takes many seconds, so a loop that is not yet in numba's cache is interpreted until
the process has spent a few seconds on that loop. The last bits of the results differ between the
two. ``ESTLIB_COMPILE=1`` always compiles, and ``NUMBA_DISABLE_JIT=1`` never does.

Import this module and the loops only when they are needed: numba is slow to load.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from typing import Any, cast

import numpy as np
from numba import carray, config, njit, typeof, types
from numba.core import event
from numba.extending import intrinsic, overload, register_jitable

from estlib.core.progress import shows_progress
from estlib.engine.cache import CacheFiles, fingerprint

# Full fastmath would assume that numbers are finite, and so remove the tests for NaN.
OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
OPERATION_SECONDS = 4e-7  # what Python takes to multiply two entries of arrays and add the result
CALL_SECONDS = 1e-3  # what numba takes to find that it has no code for a call

# The helpers of a loop. Each stays a Python function, and is compiled with a loop that calls it.
kernel = register_jitable(**OPTIONS, forceinline=False)  # or it would take its caller's setting
inlined = register_jitable(**OPTIONS, forceinline=True)  # quicker to call, slower to compile
summing = register_jitable(  # inlined, and free to sum in any order
    **OPTIONS | {"fastmath": {"contract", "reassoc"}, "forceinline": True}
)


def compiled(operations: Callable[..., float], patience: float = 5.0) -> Callable[[Any], Any]:
    """Decorate a loop that is interpreted for ``patience`` seconds in all, and then compiled.

    The longer a loop takes to compile, the more patience it deserves. ``operations`` takes the
    loop's arguments, and returns about how many multiplications and additions of array entries the
    call will make, counting each pair once. A factor of two does no harm.

    The loop must be valid Python too. Arguments go by position. Take unsigned indices from
    ``unsigned``, and divide only by numpy's floats: Python's own raise an error at zero.
    Return only numbers: numba can crash if a Ctrl-C is pending when it hands back an array.
    """
    patience = 0.0 if os.environ.get("ESTLIB_COMPILE") == "1" else patience
    return lambda function: update_wrapper(_CompiledLoop(function, operations, patience), function)


class _CompiledLoop:
    """A loop that runs its machine code if there is any, and otherwise interprets or compiles."""

    def __init__(self, function: Callable[..., Any], operations: Any, patience: float) -> None:
        # numba renews its cache only when the function's own file changes. It files the code under
        # the function's name, so the name gets a fingerprint of all the sources that it may use.
        function.__qualname__ += "_" + fingerprint()
        self.function, self.operations, self.patience = function, operations, patience
        self.files: CacheFiles | None = None
        _loops.add(function)
        if vars(config)["DISABLE_JIT"]:
            self.dispatcher: Any = self._interpret
            return
        try:
            self.dispatcher = njit(cache=True, **OPTIONS)(function)
            self.files = CacheFiles(self.dispatcher.stats.cache_path, function.__qualname__)
            self.files.remove_if_damaged()
        except (RuntimeError, OSError):  # there is no folder to write to
            self._do_without_cache()

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.dispatcher(*arguments)  # the code is in memory, or numba loads it
        except _NoMachineCode:
            pass
        except Exception:
            if self.files is None or _signature(arguments) in self.dispatcher.signatures:
                raise  # the loop itself has failed, not the loading
            self._do_without_cache()
        seconds = CALL_SECONDS + OPERATION_SECONDS * self.operations(*arguments)
        if seconds <= self.patience:
            self.patience -= seconds  # threads that race here overdraw it a little
            return self._interpret(*arguments)
        self._compile(_signature(arguments))
        return self.dispatcher(*arguments)

    def _interpret(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # compiled code gives inf and NaN in silence too
            return self.function(*arguments)

    @shows_progress("compiling a loop for its first large job")
    def _compile(self, signature: tuple[Any, ...]) -> None:
        dispatcher, files = self.dispatcher, self.files
        _thread.may_compile = True
        try:
            dispatcher.compile(signature)
            if files:
                files.write_checksum()
        except Exception:
            if files is None or signature not in dispatcher.signatures:
                raise
            with suppress(OSError):  # the code is in memory, but the disk did not take all of it
                files.remove()
        finally:
            _thread.may_compile = False

    def _do_without_cache(self) -> None:
        self.dispatcher, self.files = njit(**OPTIONS)(self.function), None


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(typeof, arguments))


class _NoMachineCode(Exception):
    """A loop has no code for these arguments, in memory or in the cache."""


class _AskBeforeCompiling(event.Listener):
    """numba announces a compilation only once its cache has missed. Stop it there."""

    def on_start(self, compilation: Any) -> None:
        ours = compilation.data["dispatcher"].py_func in _loops
        if ours and not getattr(_thread, "may_compile", False):
            raise _NoMachineCode

    def on_end(self, compilation: Any) -> None:
        pass


_loops: set[Callable[..., Any]] = set()
_thread = threading.local()
event.register("numba:compile", _AskBeforeCompiling())


def unsigned(index: Any) -> int:
    """An index that is not negative. numba then omits its test, and can use vector instructions."""
    return int(index)


@overload(unsigned, jit_options=OPTIONS, strict=False)
def _unsigned(index: Any) -> Any:
    return lambda index: np.uint64(index)


def borrowed(value: Any) -> Any:
    """The same contiguous array, or tuple of them, for as long as a caller keeps the original.

    numba counts the references to an array at every call, with atomic instructions that cost more
    than a small model's arithmetic. It does not count those to an array made from an address.
    """
    return value


@intrinsic
def _address(_: Any, data: Any) -> Any:
    pointer = types.CPointer(data.dtype)
    return pointer(pointer), lambda context, builder, signature, arguments: arguments[0]


@overload(borrowed, jit_options=OPTIONS, strict=False)
def _borrowed(value: Any) -> Any:
    address: Any = _address
    if isinstance(value, types.Array):
        return lambda value: carray(address(value.ctypes), value.shape)
    if isinstance(value, types.BaseNamedTuple):
        named = cast(Any, value).instance_class
        return lambda value: named(borrowed(value[0]), *borrowed(value[1:]))
    if isinstance(value, types.BaseTuple) and len(value):
        return lambda value: (borrowed(value[0]), *borrowed(value[1:]))
    return lambda value: value
