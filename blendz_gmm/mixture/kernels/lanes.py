"""`Lanes`: a numba type that holds 16 doubles and computes on all of them at once.

Arithmetic on it is emitted as LLVM vector instructions, so kernels vectorise on every processor
without relying on the loop vectoriser. Scalars mix freely with lanes. Arrays passed to these
functions are C-contiguous and indexed as if flat; nothing is bounds-checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

#: In annotations: a value of the numba type, which does not exist outside compiled code.
Lanes = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_INT32 = ir.IntType(32)
_FUSE = ("contract",)  # allow fused multiply-add, and nothing else that changes a result


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, LANES)([0] * LANES))


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """`values` as vectors, with scalars repeated."""
    return [
        value if kind == _lanes else _repeat(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, arguments: list[Any], fastmath: Any = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, fastmath=fastmath)


def _define_operator(functions: tuple[Callable[..., Any], ...], instruction: str) -> None:
    def typer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            numeric = all(isinstance(kind, LanesType | types.Number) for kind in (left, right))
            return _lanes if numeric and _lanes in (left, right) else None

        return result

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, signature.args, values), flags=_FUSE)

    for function in functions:
        type_callable(function)(typer)
        for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(function, *kinds)(emit)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _operation(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """What an intrinsic returns, for `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature.args, values))

    return result(*kinds), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _operation(_lanes, (value,), lambda builder, vector: vector)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ..., 15."""
    return _operation(_lanes, (), lambda builder: _DOUBLES([float(lane) for lane in range(LANES)]))


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left < right`, and `otherwise` in the rest (NaN included)."""
    return _operation(
        _lanes,
        (left, right, then, otherwise),
        lambda builder, x, y, yes, no: builder.select(builder.fcmp_ordered("<", x, y), yes, no),
    )


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f64"
    return _operation(_lanes, (value,), lambda builder, x: _call(builder, name, _DOUBLES, [x]))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""
    name, zero = f"llvm.vector.reduce.fadd.v{LANES}f64", ir.DoubleType()(-0.0)
    return _operation(
        types.float64, (value,), lambda builder, x: _call(builder, name, zero.type, [zero, x], ("reassoc",))
    )


@intrinsic
def largest(_: Any, value: Any) -> Any:
    """The largest of the lanes, none of which is NaN."""
    name = f"llvm.vector.reduce.fmax.v{LANES}f64"
    return _operation(
        types.float64, (value,), lambda builder, x: _call(builder, name, ir.DoubleType(), [x], ("nnan",))
    )


@intrinsic
def shift_bits(_: Any, value: Any, places: Any) -> Any:
    """Each double's bit pattern moved left, or right for negative `places`, a constant."""
    if not isinstance(places, types.IntegerLiteral):
        return None

    def emit(builder: Any, vector: Any, _places: Any) -> Any:
        shift = builder.shl if places.literal_value > 0 else builder.lshr
        bits = shift(builder.bitcast(vector, _INTEGERS), _INTEGERS([abs(places.literal_value)] * LANES))
        return builder.bitcast(bits, _DOUBLES)

    return _operation(_lanes, (value, places), emit)


@intrinsic
def merge_bits(_: Any, left: Any, right: Any) -> Any:
    """The bitwise or of two doubles."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.or_(builder.bitcast(x, _INTEGERS), builder.bitcast(y, _INTEGERS))
        return builder.bitcast(bits, _DOUBLES)

    return _operation(_lanes, (left, right), emit)


def _holds(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == dtype


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """The 16 elements from `start` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values, _DOUBLES), align=8)

    return (_lanes(array, types.intp), generate) if _holds(array, types.float64) else None


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Set the 16 elements from `start` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (vector,) = _vectors(context, builder, [value], values[2:])
        builder.store(vector, _address(context, builder, array, *values[:2], _DOUBLES), align=8)

    return (types.void(array, types.intp, value), generate) if _holds(array, types.float64) else None


@intrinsic
def gather(_: Any, array: Any, shift: Any, indices: Any, start: Any) -> Any:
    """`array[shift + indices[start : start + 16]]`, for 32-bit indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offsets = ir.VectorType(_INT32, LANES)
        index = builder.load(_address(context, builder, indices, *values[2:], offsets), align=4)
        base = builder.ptrtoint(_address(context, builder, array, *values[:2], _DOUBLES), ir.IntType(64))
        byte_offset = builder.mul(builder.sext(index, _INTEGERS), _INTEGERS([8] * LANES))
        pointers = ir.VectorType(ir.DoubleType().as_pointer(), LANES)
        addresses = builder.inttoptr(builder.add(_repeat(builder, base), byte_offset), pointers)
        everywhere = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
        arguments = [addresses, _INT32(8), everywhere, _DOUBLES(ir.Undefined)]
        return _call(builder, f"llvm.masked.gather.v{LANES}f64.v{LANES}p0", _DOUBLES, arguments)

    if _holds(array, types.float64) and _holds(indices, types.int32):
        return _lanes(array, types.intp, indices, types.intp), generate
    return None
