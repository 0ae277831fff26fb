"""Compile a numerical function for arrays of one shape, as straight-line machine code.

With a few states, loops spend more time on counting than on arithmetic. Running the function once
on symbols records its arithmetic alone, less every product with an entry that is always zero.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, cast

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic
from numpy.typing import NDArray

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


def _signature(arrays: int) -> ir.FunctionType:
    return ir.FunctionType(_DOUBLE, [_DOUBLE.as_pointer()] * arrays)


class _Symbol:
    """A float, or a row of floats, that is not known yet. Arithmetic on it writes instructions."""

    def __init__(self, builder: ir.IRBuilder, source: ir.Value) -> None:
        self.builder, self.source = builder, source

    @cached_property
    def value(self) -> ir.Value:
        """An entry of an array is loaded when it is first needed, which spares registers."""
        source = self.source
        return self.builder.load(source, align=8) if source.type.is_pointer else source

    def _emit(self, operation: str, a: Any, b: Any) -> "_Symbol":
        a, b = _value(a), _value(b)
        a, b = self._repeat(a, b.type), self._repeat(b, a.type)
        return _Symbol(self.builder, getattr(self.builder, operation)(a, b, flags=["contract"]))

    def _repeat(self, x: ir.Value, kind: ir.Type) -> ir.Value:
        """A float that meets a row stands for a row of copies."""
        if kind in (x.type, _DOUBLE):
            return x
        first = self.builder.insert_element(kind(None), x, _INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INDEX, kind.count)(None))

    def __add__(self, other: Any) -> "_Symbol":
        return self if other == 0 else self._emit("fadd", self, other)

    def __sub__(self, other: Any) -> "_Symbol":
        return self if other == 0 else self._emit("fsub", self, other)

    def __rsub__(self, other: Any) -> "_Symbol":
        return self._emit("fsub", other, self)

    def __mul__(self, other: Any) -> "_Symbol | float":
        return 0.0 if other == 0 else self._emit("fmul", self, other)

    def __truediv__(self, other: Any) -> "_Symbol":
        return self._emit("fdiv", self, other)

    def __rtruediv__(self, other: Any) -> "_Symbol":
        return self._emit("fdiv", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def sqrt(self) -> "_Symbol":
        root = self.builder.module.declare_intrinsic("llvm.sqrt", [_DOUBLE])
        return _Symbol(self.builder, self.builder.call(root, [self.value]))

    def tolist(self) -> list["_Symbol"]:
        """The entries of a row."""
        places = map(_INDEX, range(self.value.type.count))
        return [_Symbol(self.builder, self.builder.extract_element(self.value, i)) for i in places]

    def __bool__(self) -> bool:
        raise TypeError("an unrolled function cannot branch on its data")


def _value(x: Any) -> ir.Value:
    return x.value if isinstance(x, _Symbol) else _DOUBLE(float(x))


class Unrolled(NamedTuple):
    """Machine code at ``address``, which lives as long as ``engine`` does."""

    address: int
    engine: Any


class Rows(NamedTuple):
    """In place of a mask: a matrix whose rows are handled whole, by vector instructions."""

    length: int
    width: int


def unroll(function: Callable[..., Any], *masks: NDArray[np.bool_] | Rows) -> Unrolled:
    """Compile ``function(*arrays)``, which may write to its arrays and may return a float.

    The arrays must not overlap. Each mask has its array's shape, and is false where the array
    is zero or is not read.
    """
    module = ir.Module()
    target = ir.Function(module, _signature(len(masks)), "unrolled")
    builder = ir.IRBuilder(target.append_basic_block())
    arrays, entries = [], []
    for pointer, mask in zip(target.args, masks, strict=True):
        kind, width = _DOUBLE, 1
        if isinstance(mask, Rows):
            kind, width = ir.VectorType(_DOUBLE, mask.width), mask.width
            mask = np.ones(mask.length, bool)
        arrays.append(array := np.empty(mask.shape, object))
        for i, read in enumerate(mask.flat):
            place = builder.bitcast(builder.gep(pointer, [_INDEX(i * width)]), kind.as_pointer())
            array.flat[i] = given = _Symbol(builder, place) if read else np.float64(0)
            entries.append((array, i, place, given))
    result = function(*arrays)
    returned = _value(0 if result is None else result)
    changed = [
        (_value(M.flat[i]), at, given) for M, i, at, given in entries if M.flat[i] is not given
    ]
    builder.ret(returned)
    order = {id(step): k for k, step in enumerate(builder.block.instructions)}
    for value, place, given in changed:
        # Store as soon as the value is known and the one that it replaces has been read.
        needed = place, value, getattr(given, "__dict__", {}).get("value")
        builder.position_after(max(needed, key=lambda step: order.get(id(step), -1)))
        builder.store(value, place, align=8)

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), get_host_cpu_features(), jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return Unrolled(engine.get_function_address("unrolled"), engine)


def _call(_: Any, address: Any, arrays: Any) -> Any:
    """From compiled code, run an unrolled function on a tuple of contiguous arrays."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = [
            context.make_array(kind)(context, builder, builder.extract_value(args[1], i)).data
            for i, kind in enumerate(arrays)
        ]
        return builder.call(builder.inttoptr(args[0], _signature(len(data)).as_pointer()), data)

    return (types.float64(address, arrays), code) if all(a.layout == "C" for a in arrays) else None


call: Callable[[int, tuple[NDArray[Any], ...]], float] = cast(Any, intrinsic(_call))
