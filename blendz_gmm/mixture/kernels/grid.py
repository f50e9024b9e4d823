"""Adding Gaussians to a redshift grid."""

from __future__ import annotations

import math
from typing import NamedTuple

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.compilation import block
from blendz_gmm.mixture.kernels.elementary import exp
from blendz_gmm.mixture.kernels.lanes import Lanes, load

#: Narrower Gaussians than this many grid steps are widened, or they could fall between points.
NARROWEST = 0.5
_ROOT_HALF = math.sqrt(0.5)


class Grid(NamedTuple):
    """The redshifts 0, step, 2 step, ..., in the mixture's coordinate (z or ln z)."""

    step: float
    size: int
    logarithmic: bool
    #: Padded, like every density on the grid, so that a vector may start at any point.
    coordinate: FloatArray


@block
def normal_tail(x: float) -> float:
    """The standard normal probability above x."""
    return 0.0 if x > 6 else 0.5 * math.erfc(x * _ROOT_HALF)


@block
def footprint(grid: Grid, mean: float, width: float, reach: float) -> tuple[float, int, int]:
    """The width to give a Gaussian on the grid, and the range of points within `reach` widths of it.

    Joining the points by lines adds step^2 / 6 to the variance, so that is taken off first.
    """
    step = min(grid.step * math.exp(-mean), 1.0) if grid.logarithmic else grid.step
    width = math.sqrt(max(width * width - step * step * (1 / 6), (NARROWEST * step) ** 2))
    low, high = mean - reach * width, mean + reach * width
    if grid.logarithmic:
        low, high = math.exp(low), math.exp(high)
    per_step, size = 1 / grid.step, float(grid.size)
    return width, int(min(size, max(0.0, low * per_step))), int(min(size, max(0.0, high * per_step + 1)))


@block
def share_beyond(grid: Grid, mean: float, width: float) -> float:
    """The part of a Gaussian that lies above the grid."""
    return normal_tail((grid.coordinate[grid.size - 1] - mean) / width)


@block
def bell(grid: Grid, point: int, mean: float, per_width: float) -> Lanes:
    """exp(-x^2 / 2) at the 16 points from `point` on."""
    x = (load(grid.coordinate, point) - mean) * per_width
    return exp(-0.5 * x * x)
