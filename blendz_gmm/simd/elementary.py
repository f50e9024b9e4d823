"""Elementary functions on lanes. They are written out because LLVM has no vector maths library.

The errors quoted are those in double precision. In single precision none is under a few parts in a million.
"""

from __future__ import annotations

import math

import numpy as np
from llvmlite import ir

from blendz_gmm.simd import interpreted
from blendz_gmm.simd.compilation import INTERPRETED
from blendz_gmm.simd.lanes import LANES, Lanes, bits_of, if_less, instruction, primitive
from blendz_gmm.simd.vectors import alike, builder, elementwise, result_of

#: Stands for ln 0. It is finite so that sums and differences of it are never NaN.
LN_ZERO = -1e30
LN_2PI = math.log(2 * math.pi)
LN_2 = math.log(2)

#: By the bits of a number: those of its fraction, and the bias of its exponent.
_FORMATS = {32: (23, 127), 64: (52, 1023)}
#: Below e to this power, `exp` gives 0, so that a product of two is never subnormal.
_LEAST_POWER = {32: -40.0, 64: -300.0}


def _bitwise(name: str, value: Lanes, operand: int) -> Lanes:
    if INTERPRETED:
        return interpreted.bitwise(name, value, operand)
    (code,), integers = alike(value), ir.VectorType(ir.IntType(bits_of(value)), LANES)
    changed = getattr(builder(), name)(builder().bitcast(code, integers), integers([operand] * LANES))
    return result_of(builder().bitcast(changed, code.type), value)


def _polynomial(x: Lanes, coefficients: list[float]) -> Lanes:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _exp(x: Lanes, terms: int) -> Lanes:
    (fraction, bias), least = _FORMATS[bits_of(x)], _LEAST_POWER[bits_of(x)]
    whole = 2.0**fraction + bias  # from here up, numbers are whole, and held in the low bits
    x = maximum(x, 2 * least)
    rounded = x * (1 / LN_2) + whole
    remainder = x - (rounded - whole) * LN_2
    series = _polynomial(remainder, [1 / math.factorial(power) for power in range(terms)])
    return series * _bitwise("shl", if_less(least, x, rounded, 0.0), fraction)


@primitive
def maximum(value: Lanes, floor: Lanes) -> Lanes:
    """The larger of the two; `floor` where `value` is NaN."""
    return if_less(floor, value, value, floor)


@primitive
def minimum(value: Lanes, ceiling: Lanes) -> Lanes:
    """The smaller of the two; `ceiling` where `value` is NaN."""
    return if_less(value, ceiling, value, ceiling)


@instruction(np.sqrt)
def sqrt(value: Lanes) -> Lanes:
    return elementwise("sqrt", value)


@primitive
def exp(x: Lanes) -> Lanes:
    """e^x to a relative 1e-8, for x < 700. In single precision it is for x < 88, and is 0 below -40."""
    return _exp(x, 8 if bits_of(x) == 64 else 6)


@primitive
def rough_exp(x: Lanes) -> Lanes:
    """As `exp`, to a relative 1e-4."""
    return _exp(x, 5)


@primitive
def exponent(x: Lanes) -> Lanes:
    """The whole part of log2 x, for positive normal x."""
    fraction, bias = _FORMATS[bits_of(x)]
    as_whole = _bitwise("or_", _bitwise("lshr", x, fraction), (bias + fraction) << fraction)
    return as_whole - (2.0**fraction + bias)


@primitive
def mantissa(x: Lanes) -> Lanes:
    """x / 2^`exponent(x)`, which is from 1 to 2."""
    fraction, bias = _FORMATS[bits_of(x)]
    return _bitwise("or_", _bitwise("and_", x, (1 << fraction) - 1), bias << fraction)


@primitive
def log(x: Lanes) -> Lanes:
    """ln x to an absolute 1e-10, for positive normal x."""
    fraction, raised = _FORMATS[bits_of(x)][0], x * math.sqrt(2)
    power = _bitwise("shl", _bitwise("lshr", raised, fraction), fraction)  # the power of two nearest to x
    ratio = (x - power) / (x + power)
    series = [2 / odd for odd in range(1, 12 if bits_of(x) == 64 else 6, 2)]
    return exponent(raised) * LN_2 + ratio * _polynomial(ratio * ratio, series)


@primitive
def normal_density(x: Lanes) -> Lanes:
    return exp(-0.5 * x * x - 0.5 * LN_2PI)


@primitive
def normal_cdf(x: Lanes) -> Lanes:
    """To an absolute 1e-7 (Abramowitz and Stegun, formula 26.2.17)."""
    t = 1 / (1 + 0.2316419 * abs(x))
    series = t * _polynomial(t, [0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429])
    tail = normal_density(x) * series
    return if_less(x, 0.0, tail, 1 - tail)


@primitive
def scaled_bessel(x: Lanes) -> Lanes:
    """e^-x I0(x) for x >= 0, to a relative 5e-7 (Abramowitz and Stegun, formulas 9.8.1 and 9.8.2)."""
    low, t = minimum(x, 3.75), 3.75 / maximum(x, 3.75)
    series = [1.0, 3.5156229, 3.0899424, 1.2067492, 0.2659732, 0.0360768, 0.0045813]
    near = _polynomial(low * low * 3.75**-2, series) * exp(-low)
    series = [0.39894228, 0.01328592, 0.00225319, -0.00157565, 0.00916281, -0.02057706, 0.02635537]
    far = _polynomial(t, [*series, -0.01647633, 0.00392377]) * sqrt(t * (1 / 3.75))
    return if_less(x, 3.75, near, far)
