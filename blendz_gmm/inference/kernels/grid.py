"""Adding Gaussians to a redshift grid."""

from __future__ import annotations

from blendz_gmm.inference.kernels.bundles import Grid
from blendz_gmm.simd.compilation import block
from blendz_gmm.simd.elementary import exp, maximum, minimum, rough_exp, sqrt
from blendz_gmm.simd.lanes import Lanes, load

#: Narrower Gaussians than this many grid steps are widened, or they could fall between points. At
#: half a step, the sum over the points is within 1.5% of the integral wherever the mean lies.
NARROWEST = 0.5


@block
def local_step(grid: Grid, coordinate: Lanes) -> Lanes:
    """The grid's step in the mixture's coordinate."""
    return minimum(grid.step * exp(-coordinate), 1.0) if grid.logarithmic else grid.step


@block
def grid_width(grid: Grid, mean: Lanes, sigma: Lanes) -> Lanes:
    """A Gaussian's sigma on the grid, where joining the points by lines adds step^2 / 6 to its variance."""
    step = local_step(grid, mean)
    return sqrt(maximum(sigma * sigma - step * step * (1 / 6), step * step * NARROWEST**2))


@block
def position(grid: Grid, coordinate: Lanes, shift: float) -> Lanes:
    """Where `coordinate` is on the grid, in steps, plus `shift`; from 0 to the grid's size."""
    redshift = exp(minimum(coordinate, 100.0)) if grid.logarithmic else coordinate
    return minimum(maximum(redshift * (1 / grid.step) + shift, 0.0), grid.size)


@block
def bell(grid: Grid, point: int, mean: float, per_width: float) -> Lanes:
    """exp(-x^2 / 2), as a density in z, at the 16 points from `point` on."""
    x = (load(grid.coordinate, point) - mean) * per_width
    density = rough_exp(-0.5 * x * x)
    return density * load(grid.jacobian, point) if grid.logarithmic else density
