"""Routines: the linear algebra of one tile, compiled for one size of matrix.

Loops over a 6 x 6 matrix spend most of their time on counting. So a routine is run once in Python,
with its sizes known, on objects that emit instructions; that leaves straight-line code with the
matrix in registers. Kernels take the routine's address, and so are compiled only once for all sizes.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from blendz_gmm.simd.compilation import INTERPRETED, block, c_address
from blendz_gmm.simd.interpreted import flat
from blendz_gmm.simd.lanes import as_memory
from blendz_gmm.simd.vectors import Memory, Registers, emitting

#: Larger matrices keep their loops: the code would be long, and the counting matters less.
LARGEST_UNROLLED = 12
_POINTERS = 5

_body: Any = None  # each routine's copy of `_entry` has its own


def _entry(a: Any, b: Any, c: Any, d: Any, e: Any) -> None:
    _body(a, b, c, d, e)


@functools.cache
def routine_address(function: Callable[..., None], *sizes: int, bits: int = 64) -> Any:
    """Compile `function(sizes, *arrays, work)`, whose last array is scratch. `sizes[0]` is the matrix's.

    It may use only primitives, blocks, and control flow that depends on `sizes` alone. Its arrays must all
    hold numbers of so many `bits`.
    """
    if INTERPRETED:
        return functools.partial(function, sizes)
    count = len(inspect.signature(function).parameters) - 1

    @intrinsic
    def unrolled(_: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
        def emit(context: Any, target: Any, signature: Any, pointers: Any) -> None:
            with emitting(target):
                function(sizes, *(Memory(each, bits) for each in pointers[: count - 1]), Registers(bits))

        return types.void(a, b, c, d, e), emit

    compiled = block(function)

    @block
    def looped(a: Any, b: Any, c: Any, d: Any, e: Any) -> None:
        compiled(sizes, *(a, b, c, d, e)[:count])

    body = unrolled if sizes[0] <= LARGEST_UNROLLED else looped
    entry = FunctionType(_entry.__code__, {"__name__": __name__, "_body": body})
    entry.__qualname__ = "_".join([function.__name__, *map(str, sizes), f"f{bits}"])
    return c_address(entry, types.void(*[types.CPointer(getattr(types, f"float{bits}"))] * _POINTERS))


def _run(_: Any, address: Any, arrays: Any) -> Any:
    """Call a routine on a tuple of C-contiguous arrays of its own precision."""

    def emit(context: Any, target: Any, signature: Any, values: Any) -> None:
        with emitting(target):
            given = zip(arrays, cgutils.unpack_tuple(target, values[1]), strict=True)
            pointers = [as_memory(context, kind, value).pointer for kind, value in given]
        pointers += pointers[-1:] * (_POINTERS - len(pointers))
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        target.call(target.inttoptr(values[0], prototype.as_pointer()), pointers)

    fits = all(array.layout == "C" and array.dtype == arrays[0].dtype for array in arrays)
    return (types.void(types.intp, arrays), emit) if fits else None


run: Any = (lambda routine, arrays: routine(*map(flat, arrays))) if INTERPRETED else intrinsic(_run)
