"""Elementary functions on lanes. They are written out because LLVM has no vector maths library."""

from __future__ import annotations

import math

from blendz_gmm.mixture.compilation import block
from blendz_gmm.mixture.kernels.lanes import Lanes, if_less, merge_bits, shift_bits, spread

#: Stands for ln 0. It is finite so that sums and differences of it are never NaN.
LN_ZERO = -1e300
LN_2PI = math.log(2 * math.pi)

_LN_2 = math.log(2)
_TWO_52 = 2.0**52  # from here up, doubles are whole numbers, held in the low bits
_BIAS = 1023.0


@block
def maximum(value: Lanes, floor: Lanes) -> Lanes:
    """The larger of the two; `floor` where `value` is NaN."""
    return if_less(floor, value, value, floor)


@block
def minimum(value: Lanes, ceiling: Lanes) -> Lanes:
    """The smaller of the two; `ceiling` where `value` is NaN."""
    return if_less(value, ceiling, value, ceiling)


@block
def exp(x: Lanes) -> Lanes:
    """e^x to a relative 1e-8, for x < 700. Below -300 it is 0, so products are never subnormal."""
    rounded = x * (1 / _LN_2) + (_TWO_52 + _BIAS)
    r = x - (rounded - (_TWO_52 + _BIAS)) * _LN_2
    series = 1 + r * (
        1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040))))))
    )
    return if_less(-300.0, x, series * shift_bits(rounded, 52), 0.0)


@block
def log(x: Lanes) -> Lanes:
    """ln x to an absolute 1e-10, for positive normal x."""
    biased = merge_bits(shift_bits(x * math.sqrt(2), -52), _TWO_52)
    power = shift_bits(biased, 52)  # the power of two nearest to x
    ratio = (x - power) / (x + power)
    square = ratio * ratio
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9 + square * (2 / 11)))))
    return (biased - (_TWO_52 + _BIAS)) * _LN_2 + ratio * series


@block
def normal_density(x: Lanes) -> Lanes:
    return exp(-0.5 * x * x - 0.5 * LN_2PI)


@block
def normal_cdf(x: Lanes) -> Lanes:
    """To an absolute 1e-7 (Abramowitz and Stegun, formula 26.2.17)."""
    t = spread(1.0) / (1 + 0.2316419 * maximum(x, 0.0 - x))
    series = t * (0.319381530 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))))
    tail = normal_density(x) * series
    return if_less(x, 0.0, tail, 1 - tail)
