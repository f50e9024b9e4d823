"""Python objects that emit LLVM vector instructions as they are used."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

LANES = 16
#: The types of a floating-point number, by its bits.
REALS = {32: ir.FloatType(), 64: ir.DoubleType()}
INT32, INT64 = ir.IntType(32), ir.IntType(64)

_builders: list[Any] = []  # numba compiles under one lock, so threads do not meet here


@contextlib.contextmanager
def emitting(target: Any) -> Iterator[None]:
    """Send instructions to the IR builder `target`."""
    _builders.append(target)
    try:
        yield
    finally:
        _builders.pop()


def builder() -> Any:
    return _builders[-1]


def reals(bits: int) -> Any:
    """The IR type of a vector."""
    return ir.VectorType(REALS[bits], LANES)


def shuffle(first: Any, second: Any, order: list[int]) -> Any:
    """The elements `order` of two IR vectors laid end to end."""
    return builder().shuffle_vector(first, second, ir.VectorType(INT32, len(order))(order))


def llvm_call(name: str, result: Any, *arguments: Any, fastmath: tuple[str, ...] = ()) -> Any:
    """Call one of LLVM's intrinsic functions."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder().module, signature, f"llvm.{name}")
    return builder().call(function, arguments, fastmath=fastmath)


def _bits(kind: Any) -> int:
    return 32 if getattr(kind, "element", kind) == REALS[32] else 64


def common_bits(*values: Vector | float) -> int:
    """The precision of the most precise vector. Scalars follow it, and on their own are doubles."""
    return max((value.bits for value in values if isinstance(value, Vector) and not value.scalar), default=64)


def raw(value: Vector | float, bits: int) -> Any:
    """The IR vector of a `Vector` or a Python number, in the given precision."""
    if not isinstance(value, Vector):
        return reals(bits)([float(value)] * LANES)
    code = value.ir
    if value.bits != bits:
        convert = builder().fpext if bits > value.bits else builder().fptrunc
        code = convert(code, REALS[bits] if value.scalar else reals(bits))
    if not value.scalar:
        return code
    empty = reals(bits)(ir.Undefined)
    return shuffle(builder().insert_element(empty, code, INT32(0)), empty, [0] * LANES)


def alike(*values: Vector | float) -> list[Any]:
    """The IR vectors of `values`, in their common precision."""
    return [raw(value, common_bits(*values)) for value in values]


def result_of(code: Any, *operands: Vector | float) -> Vector:
    """Wrap an IR vector. What comes of scalars alone stays a scalar, so that it sets no precision."""
    if any(isinstance(operand, Vector) and not operand.scalar for operand in operands):
        return Vector(code)
    return Vector(builder().extract_element(code, INT32(0)))


def elementwise(name: str, *operands: Vector | float, fastmath: tuple[str, ...] = ()) -> Vector:
    """Apply one of LLVM's functions of floating-point numbers."""
    bits = common_bits(*operands)
    code = llvm_call(f"{name}.v{LANES}f{bits}", reals(bits), *alike(*operands), fastmath=fastmath)
    return result_of(code, *operands)


def _arithmetic(instruction: str, *, reflected: bool = False) -> Any:
    def emit(self: Vector, other: Vector | float) -> Vector:
        operands = alike(other, self) if reflected else alike(self, other)
        # "contract" allows fused multiply-add, and nothing else that changes a result.
        return result_of(getattr(builder(), instruction)(*operands, flags=("contract",)), self, other)

    return emit


def _comparison(symbol: str) -> Any:
    def emit(self: Vector, other: Vector | float) -> Vector:
        compare = builder().fcmp_unordered if symbol == "!=" else builder().fcmp_ordered  # NaN is unequal
        left, right = alike(self, other)
        return result_of(builder().uitofp(compare(symbol, left, right), left.type), self, other)

    return emit


class Vector:
    """16 numbers of single or double precision, or a scalar that stands for itself in every lane."""

    def __init__(self, value: Any) -> None:
        self.ir = value
        self.bits, self.scalar = _bits(value.type), not isinstance(value.type, ir.VectorType)

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(_comparison, ("<", "<=", ">", ">=", "==", "!="))

    def __neg__(self) -> Vector:
        return Vector(builder().fneg(self.ir, flags=("contract",)))

    def __abs__(self) -> Vector:
        return elementwise("fabs", self)

    def __pow__(self, exponent: Vector | float) -> Vector:
        """A constant whole power becomes multiplications; most others are done lane by lane."""
        return elementwise("pow", self, exponent, fastmath=("afn", "reassoc"))

    def __rpow__(self, base: float) -> Vector:
        return elementwise("pow", base, self, fastmath=("afn", "reassoc"))


class Memory:
    """A flat array of numbers with so many bits. An index is a Python integer or an IR one."""

    def __init__(self, pointer: Any, bits: int) -> None:
        self.pointer, self.bits = pointer, bits

    def address(self, start: Any, kind: Any) -> Any:
        index = INT64(start) if isinstance(start, int) else start
        return builder().bitcast(builder().gep(self.pointer, [index]), kind.as_pointer())

    def read(self, start: Any, kind: Any) -> Any:
        """The IR value of type `kind` that begins at an element."""
        return builder().load(self.address(start, kind), align=self.bits // 8)

    def __getitem__(self, index: int) -> Vector:
        """One element, in every lane."""
        return Vector(raw(Vector(self.read(index, REALS[self.bits])), self.bits))

    def load(self, start: Any) -> Vector:
        return Vector(self.read(start, reals(self.bits)))

    def store(self, start: Any, value: Vector | float) -> None:
        builder().store(raw(value, self.bits), self.address(start, reals(self.bits)), align=self.bits // 8)


class Registers:
    """Stands in for scratch memory when every index is known, so that values stay in registers."""

    def __init__(self, bits: int) -> None:
        self._values: dict[int, Vector] = {}
        self._bits = bits

    def load(self, start: int) -> Vector:
        return self._values[start]

    def store(self, start: int, value: Vector | float) -> None:
        self._values[start] = Vector(raw(value, self._bits))
