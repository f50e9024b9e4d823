"""`Lanes`: a numba type that holds 16 numbers and computes on all of them at once.

Arithmetic on it is emitted as LLVM vector instructions, so kernels vectorise on every processor
without relying on the loop vectoriser. A comparison gives 1 or 0 in each lane. Arrays are C-contiguous
and indexed as if flat; only with NUMBA_DISABLE_JIT=1 are bounds checked.

Lanes have the precision of the array that they came from, single or double, so one kernel serves both.
Mixing the two gives double. A scalar stands for itself in every lane, and takes the lanes' precision.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from blendz_gmm.simd import interpreted, vectors
from blendz_gmm.simd.compilation import INTERPRETED
from blendz_gmm.simd.vectors import INT32, INT64, REALS, Memory, Vector, alike, builder, llvm_call, shuffle

LANES = vectors.LANES

#: For annotations: what compiled code holds as 16 numbers, as an array of them, and as an array of int32.
Lanes: TypeAlias = Any
Reals: TypeAlias = Any
Indices: TypeAlias = Any


class _LanesType(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(name=f"Lanes{bits}")

    def unify(self, _: Any, other: Any) -> Any:
        """The type of a variable that is given both."""
        return _result_type("Lanes", (self, other)) if _accepts("Lanes", other) else None


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, vectors.reals(kind.bits))


def _accepts(annotation: str, kind: Any) -> bool:
    if annotation in ("Reals", "Indices"):
        flat = isinstance(kind, types.CPointer) or (isinstance(kind, types.Array) and kind.layout == "C")
        return flat and (
            kind.dtype in types.real_domain if annotation == "Reals" else kind.dtype == types.int32
        )
    return isinstance(
        kind, types.Integer if annotation == "int" else _LanesType | types.Number | types.Boolean
    )


def _result_type(annotation: str, kinds: tuple[Any, ...]) -> Any:
    if annotation != "Lanes":
        return {"float": types.float64, "int": types.int64, "None": types.void}[annotation]
    bits = [kind.bits for kind in kinds if isinstance(kind, _LanesType)]
    bits += [kind.dtype.bitwidth for kind in kinds if _accepts("Reals", kind)]
    return _LanesType(max(bits)) if bits else types.float64


def as_memory(context: Any, kind: Any, value: Any) -> Memory:
    """A numba array or pointer, for emitting."""
    if isinstance(kind, types.Array):
        value = context.make_array(kind)(context, builder(), value).data
    return Memory(value, kind.dtype.bitwidth)


def _convert(context: Any, annotation: str, kind: Any, value: Any) -> Any:
    if annotation in ("Reals", "Indices"):
        return as_memory(context, kind, value)
    if annotation == "int":
        return context.cast(builder(), value, kind, types.int64)
    real = isinstance(kind, _LanesType | types.Float)
    return Vector(value if real else context.cast(builder(), value, kind, types.float64))


def _as_type(outcome: Any, kind: Any) -> Any:
    """The IR of what a primitive returned."""
    if isinstance(kind, _LanesType):
        return vectors.raw(outcome, kind.bits)
    if kind == types.float64:
        return builder().extract_element(vectors.raw(outcome, 64), INT32(0))
    return INT64(outcome) if isinstance(outcome, int) else outcome


@lower_cast(types.Boolean, _LanesType)
@lower_cast(types.Number, _LanesType)
@lower_cast(_LanesType, _LanesType)
def _cast(context: Any, target: Any, given: Any, wanted: Any, value: Any) -> Any:
    with vectors.emitting(target):
        return _as_type(_convert(context, "Lanes", given, value), wanted)


def _teach_numba(function: Any, parameters: list[str], result: str, *patterns: tuple[Any, ...]) -> None:
    """Have compiled calls to `function` run it, at compile time, on objects that emit instructions."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            fits = len(kinds) == len(parameters) and all(map(_accepts, parameters, kinds))
            ours = not patterns or any(isinstance(kind, _LanesType) for kind in kinds)
            return _result_type(result, kinds)(*map(types.unliteral, kinds)) if fits and ours else None

    def lower(context: Any, target: Any, signature: Any, values: Any) -> Any:
        with vectors.emitting(target):
            given = zip(parameters, signature.args, values, strict=True)
            outcome = function(*(_convert(context, *each) for each in given))
            return context.get_dummy_value() if result == "None" else _as_type(outcome, signature.return_type)

    infer_global(function, types.Function(Template))
    for pattern in patterns or [(types.VarArg(types.Any),)]:
        lower_builtin(function, *pattern)(lower)


def primitive(function: Callable[..., Any]) -> Any:
    """Make a branch-free function of lanes available to kernels. Its annotations give its types."""
    *parameters, result = function.__annotations__.values()
    _teach_numba(function, parameters, result)
    return function


def instruction(in_python: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """A primitive that emits LLVM code itself, and so needs a twin for when nothing is compiled."""
    return lambda function: in_python if INTERPRETED else primitive(function)


_MIXED = ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType))
for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _teach_numba(_function, ["Lanes", "Lanes"], "Lanes", *_MIXED)
for _function in (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne):
    _teach_numba(_function, ["Lanes", "Lanes"], "Lanes", *_MIXED)
for _function in (operator.neg, abs):
    _teach_numba(_function, ["Lanes"], "Lanes", (_LanesType,))


@instruction(lambda value: 64)
def bits_of(value: Lanes) -> int:
    """32 or 64, which is known when compiling. Without compiling, all arithmetic is in double precision."""
    return vectors.common_bits(value)


@instruction(lambda like: interpreted.spread(range(LANES)))
def lane_numbers(like: Reals) -> Lanes:
    """0, 1, ..., 15, in the precision of an array."""
    return Vector(vectors.reals(like.bits)([float(lane) for lane in range(LANES)]))


@instruction(interpreted.if_less)
def if_less(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where `left < right`, and `otherwise` in the rest (NaN included)."""
    operands = (left, right, then, otherwise)
    left, right, then, otherwise = alike(*operands)
    chosen = builder().select(builder().fcmp_ordered("<", left, right), then, otherwise)
    return vectors.result_of(chosen, *operands)


@instruction(interpreted.lanes_less)
def lanes_less(left: Lanes, right: Lanes) -> int:
    """A set of lanes: bit k is 1 if `left < right` in lane k. `lanes & (lanes - 1)` drops the first."""
    less = builder().fcmp_ordered("<", *alike(left, right))
    return builder().zext(builder().bitcast(less, ir.IntType(LANES)), INT64)


@instruction(lambda lanes: (lanes & -lanes).bit_length() - 1)
def first_lane(lanes: int) -> int:
    """The first of a set of lanes that is not empty."""
    return builder().cttz(lanes, ir.IntType(1)(1))


@instruction(lambda value: np.sum(interpreted.spread(value)))
def total(value: Lanes) -> float:
    """The sum of the lanes."""
    bits = vectors.common_bits(value)
    name, real = f"vector.reduce.fadd.v{LANES}f{bits}", REALS[bits]
    return Vector(llvm_call(name, real, real(-0.0), *alike(value), fastmath=("reassoc",)))  # type: ignore[return-value]


@instruction(np.max)
def largest(value: Lanes) -> float:
    """The largest of the lanes, none of which is NaN."""
    bits = vectors.common_bits(value)
    name = f"vector.reduce.fmax.v{LANES}f{bits}"
    return Vector(llvm_call(name, REALS[bits], *alike(value), fastmath=("nnan",)))  # type: ignore[return-value]


@instruction(lambda value: interpreted.spread(np.cumsum(np.asarray(value))))
def running_total(value: Lanes) -> Lanes:
    """In each lane, the sum of it and those before it."""
    for distance in (1, 2, 4, 8):
        zeros, own = alike(0.0, value)
        value += Vector(shuffle(zeros, own, [LANES - distance + lane for lane in range(LANES)]))
    return value


@instruction(interpreted.load)
def load(array: Reals, start: int) -> Lanes:
    """The 16 elements from `start` on."""
    return array.load(start)


@instruction(interpreted.store)
def store(array: Reals, start: int, value: Lanes) -> None:
    """Set the 16 elements from `start` on."""
    array.store(start, value)


def _slot_start(slot: Any) -> Any:
    return builder().mul(slot, INT64(LANES)) if isinstance(slot, ir.Value) else slot * LANES


@primitive
def get(array: Reals, slot: int) -> Lanes:
    """Row `slot` of an array whose last axis is the lane."""
    return load(array, _slot_start(slot))


@primitive
def put(array: Reals, slot: int, value: Lanes) -> None:
    store(array, _slot_start(slot), value)


@instruction(interpreted.gather_eight)
def gather_eight(array: Reals, starts: Indices, shift: int, out: Reals, slot: int) -> None:
    """Set 8 rows of `out`, from `slot` on, so that each lane gets the 8 elements from `starts[lane] + shift`.

    It loads runs and transposes them, which is several times faster than gather instructions.
    """
    emit, eight = builder(), ir.VectorType(REALS[array.bits], 8)
    indices = (emit.add(emit.sext(starts.read(lane, INT32), INT64), shift) for lane in range(LANES))
    runs = [array.read(index, eight) for index in indices]
    rows = [shuffle(runs[lane], runs[lane + 8], list(range(LANES))) for lane in range(8)]
    for _ in range(3):  # three perfect shuffles transpose an 8 x 8 block, and each half of the lanes is one
        orders = [
            [i // 8 * 8 + start + i % 8 // 2 + LANES * (i % 2) for i in range(LANES)] for start in (0, 4)
        ]
        rows = [shuffle(rows[k], rows[k + 4], order) for k in range(4) for order in orders]
    for row, values in enumerate(rows):
        out.store(emit.add(_slot_start(slot), INT64(row * LANES)), Vector(values))
