"""What the primitives do when nothing is compiled: NumPy in double precision, with every index checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from blendz_gmm.simd.vectors import LANES


class Vector(np.ndarray):
    """16 doubles that are a value, as in compiled code: `a += b` leaves other names for `a` alone."""

    def __array_ufunc__(
        self, ufunc: Any, method: str, *operands: Any, out: Any = None, **options: Any
    ) -> Any:
        result = getattr(ufunc, method)(*map(np.asarray, operands), **options)
        return spread(result) if np.ndim(result) else result


def spread(value: Any) -> Any:
    return np.full(LANES, value, float).view(Vector)


def flat(array: Any) -> Any:
    if not array.flags.c_contiguous:
        raise TypeError("kernels take C-contiguous arrays")
    return array.reshape(-1)


def _run_of(array: Any, start: int, length: int = LANES) -> Any:
    if not 0 <= start <= array.size - length:
        raise IndexError(f"elements {start} to {start + length - 1} are outside an array of {array.size}")
    return flat(array)[start : start + length]


def load(array: Any, start: int) -> Any:
    return spread(_run_of(array, start))


def store(array: Any, start: int, value: Any) -> None:
    _run_of(array, start)[:] = value


def gather_eight(array: Any, starts: Any, shift: int, out: Any, slot: int) -> None:
    runs = np.array([_run_of(array, start + shift, 8) for start in starts[:LANES]])
    _run_of(out, slot * LANES, 8 * LANES)[:] = runs.T.ravel()


def if_less(left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    chosen = np.where(left < right, then, otherwise)
    return spread(chosen) if chosen.ndim else float(chosen)


def lanes_less(left: Any, right: Any) -> int:
    return sum(1 << int(lane) for lane in np.flatnonzero(spread(left < right)))


def bitwise(name: str, value: Any, operand: int) -> Any:
    function = {"shl": np.left_shift, "lshr": np.right_shift, "or_": np.bitwise_or, "and_": np.bitwise_and}[
        name
    ]
    return spread(function(np.asarray(spread(value)).view(np.uint64), np.uint64(operand)).view(float))
