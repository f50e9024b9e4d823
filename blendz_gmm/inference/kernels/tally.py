"""From weighted draws to redshift distributions and flux moments, with constituents in redshift order.

A drawn redshift is itself a draw from a Gaussian, and adding up those Gaussians is smoother than a histogram.
The one that it has given the drawn fluxes is narrow, and adds no bias. The one that it has given only its
components is wide, and is exact if the draws' weights are equal. Each draw adds a Gaussian between the two,
as wide as the weights and the cost allow, about a centre that is drawn so that their sum is unchanged.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.inference.kernels.bundles import Draws, Grid
from blendz_gmm.inference.kernels.grid import grid_width, local_step, position
from blendz_gmm.inference.kernels.streams import normal_table, normals, uniform
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.elementary import log, maximum, minimum, normal_cdf, sqrt
from blendz_gmm.simd.lanes import LANES, Lanes, first_lane, get, if_less, lanes_less, load, put, store, total

#: A Gaussian is followed for at least this many sigma on either side, which loses 3e-4 of it.
_REACH = 3.6
#: Its sigma is at most this many grid steps, which bounds the cost.
WIDEST = 7.0
#: Widening may shift a mean by at most this many times the wide sigma over the square root of the draws.
_MOST_BIAS = 4.0
#: Which constituent is the brightest acts as a weight too. This much scatter is added to stand for it.
_LEAST_SCATTER = 0.1
#: With more draws than this, every other wide Gaussian is enough for p(z).
_FEW = 500
#: (1 - x^2 / 67)^32 has unit variance and this area. It is within about 1% of a Gaussian, at half the cost.
_AREA = math.sqrt(67 * math.pi) * math.exp(math.lgamma(33) - math.lgamma(33.5))
#: The columns of `Tally.sums`: of the weights, of their squares, of those above the grid, of the weights
#: times the share of the reference flux that is not the brightest constituent's, and of those of the draws
#: that have a bright companion.
MASS, SQUARES, BEYOND, COMPANIONS, BRIGHT = SUMS = range(5)
#: A bright companion is within two magnitudes of the brightest galaxy.
BRIGHT_RATIO = 10**-0.8
#: The rows of `work`.
_WEIGHT, _HEIGHT, _CENTRE, _PER_WIDTH, _FIRST, _LAST, _FAINTER, _LOWER, _UPPER, _RANK = range(10)


class Tally(NamedTuple):
    """Sums over each source's draws, not normalised."""

    #: (sources, roles, redshifts, padded grid), by place in redshift. Role 0 is the brightest constituent's.
    pdfs: FloatArray
    #: (sources, SUMS).
    sums: FloatArray
    #: (sources, 2, constituents, bands): of flux and of its square.
    moments: FloatArray


def widening_allowed(weights: FloatArray) -> FloatArray:
    """For each row of weights: how far its Gaussians go from the narrow variance, 0, to the wide one, 1."""
    # By Cauchy and Schwarz, weights move a mean by at most its sigma times their own relative scatter.
    scatter = np.hypot(weights.std(axis=1) / np.maximum(weights.mean(axis=1), 1e-30), _LEAST_SCATTER)
    return np.minimum(_MOST_BIAS / np.sqrt(weights.shape[1]) / scatter, 1.0, dtype=float)


def tally(
    draws: Draws, widening: FloatArray, reference: int, grid: Grid, states: Array, *, by_place: bool = True
) -> Tally:
    """Add up the draws. If not `by_place`, there is one p(z): that of the brightest constituent."""
    (sources, constituents, bands, _), n = draws.flux.shape, draws.redshift.shape[1]
    places = n if by_place else 1
    pdfs = aligned_zeros(sources, min(places, 2), places, len(grid.coordinate), dtype=np.float32)
    out = Tally(
        pdfs, aligned_zeros(sources, len(SUMS), LANES), aligned_zeros(sources, 2, constituents, bands, LANES)
    )
    work = aligned_zeros(_RANK + n, LANES, dtype=np.float32)
    _add_draws(draws, widening, reference, grid, states, normal_table(), work, out)
    return Tally(pdfs, out.sums.sum(axis=-1), out.moments.sum(axis=-1))


@block
def _kernel(grid: Grid, draws: Draws, here: int, widening: float, normal: Lanes) -> tuple[Lanes, Lanes]:
    """The centre and sigma of the Gaussians that 16 drawn redshifts add."""
    mean, narrow = load(draws.mean, here), load(draws.sigma, here) ** 2
    wide = maximum(load(draws.wide_sigma, here) ** 2, narrow)
    widest = WIDEST * local_step(grid, mean)
    if grid.logarithmic:  # the upper tail is the longer in z
        widest = log(1 + _REACH * widest) * (1 / _REACH)
    variance = minimum(narrow + widening * (wide - narrow), widest * widest)
    # The wide mean, the narrow one and the redshift are points of a random walk. The centre is one more.
    start = if_less(variance, narrow, mean, load(draws.wide_mean, here))
    end = if_less(variance, narrow, load(draws.redshift, here), mean)
    to_start = if_less(variance, narrow, narrow, wide) - variance
    to_end = variance - if_less(variance, narrow, 0.0, narrow)
    back = minimum(to_end / (to_start + to_end + 1e-30), 1.0)
    return end + back * (start - end) + sqrt(maximum(back * to_start, 0.0)) * normal, sqrt(variance)


@block
def _bell(grid: Grid, point: int, centre: float, per_width: float) -> Lanes:
    """As `grid.bell`, but rougher."""
    x = (load(grid.coordinate, point) - centre) * per_width
    density = maximum(1 - x * x, 0.1) ** 32  # the floor keeps the power from being subnormal
    return density * load(grid.jacobian, point) if grid.logarithmic else density


@block
def _deposit(
    grid: Grid, n: int, weight: Lanes, centre: Lanes, sigma: Lanes, work: FloatArray, pdfs: FloatArray
) -> None:
    """A Gaussian adds to p(z1) below the other's redshift and to p(z2) above it, so sorting is exact."""
    width, stride = grid_width(grid, centre, sigma), pdfs.shape[2]
    centre = centre if grid.logarithmic else maximum(centre, -_REACH * width)
    height = weight / width * (grid.step / _AREA)
    if not grid.logarithmic and lanes_less(centre, _REACH * width):
        height /= normal_cdf(centre / width)  # it is cut at z = 0, and the draw lies in what is left
    put(work, _WEIGHT, weight)
    put(work, _HEIGHT, height)
    put(work, _CENTRE, centre)
    put(work, _PER_WIDTH, 67**-0.5 / width)
    put(work, _FIRST, position(grid, centre - _REACH * width, 0.5))
    put(work, _LAST, position(grid, centre + _REACH * width, 1.0))
    lanes = lanes_less(0.0, weight)
    while lanes:
        lane, lanes = first_lane(lanes), lanes & (lanes - 1)
        first, last = int(work[_FIRST, lane]), int(work[_LAST, lane])
        peak, middle, per_width = work[_HEIGHT, lane], work[_CENTRE, lane], work[_PER_WIDTH, lane]
        if first == 0 and last < grid.size:  # near z = 0 the points can be too few for that area
            area = _bell(grid, 0, middle, per_width) * if_less(
                load(grid.coordinate, 0), grid.coordinate[1], 0.5, 1.0
            )
            for point in range(LANES, last, LANES):
                area += _bell(grid, point, middle, per_width)
            peak = work[_WEIGHT, lane] / max(total(area), 1e-20)
        for point in range(first & -LANES, last, LANES):  # by cache lines
            density, coordinate = peak * _bell(grid, point, middle, per_width), load(grid.coordinate, point)
            where = int(work[_FAINTER, lane]) * n * stride + point
            for place in range(n - 1):
                below = if_less(coordinate, work[_LOWER + place, lane], density, 0.0)
                store(pdfs, where, load(pdfs, where) + below)
                density -= below
                where += stride
            store(pdfs, where, load(pdfs, where) + density)


@block
def _odd_lanes(work: FloatArray, source: int, states: Array) -> Lanes:
    """1 in every other lane, starting at random, and 0 in the rest."""
    first = int(2 * uniform(states, source))
    for lane in range(LANES):
        work[_WEIGHT, lane] = (first + lane) % 2
    return get(work, _WEIGHT)


@block
def _add_fluxes(fluxes: FloatArray, start: int, weight: Lanes, work: FloatArray, moments: FloatArray) -> None:
    """Add 16 draws' fluxes and their squares, in the order of redshift that the rows from `_RANK` on give."""
    n, bands, count = fluxes.shape
    for place in range(n):
        second, third = get(work, _RANK + 1) == place, get(work, _RANK + n - 1) == place
        for band in range(bands):
            here, slot = band * count + start, place * bands + band
            flux = if_less(0.0, second, load(fluxes, bands * count + here), load(fluxes, here))
            flux = if_less(0.0, third, load(fluxes, (n - 1) * bands * count + here), flux)
            put(moments, slot, get(moments, slot) + weight * flux)
            put(moments, n * bands + slot, get(moments, n * bands + slot) + weight * flux * flux)


@lean_kernel
def _add_draws(
    draws: Draws,
    widening: FloatArray,
    reference: int,
    grid: Grid,
    states: Array,
    table: FloatArray,
    work: FloatArray,
    out: Tally,
) -> None:
    n, count = draws.redshift.shape[1], draws.weight.shape[1]
    has_fluxes, bands, places = draws.flux.shape[1] == n > 1, draws.flux.shape[2], out.pdfs.shape[2]
    for source in range(len(draws.weight)):
        redshifts, fluxes = draws.redshift[source], draws.flux[source]
        # Neighbours mostly share their components, so when widened their Gaussians are nearly the same.
        thinned = 2 * _odd_lanes(work, source, states) if widening[source] > 0.5 and count > _FEW else 1.0
        for start in range(0, count, LANES):
            weight, light = load(draws.weight[source], start), 1e-30
            above, companions, second = 0.0, 0.0, 0.0
            if not lanes_less(0.0, weight):
                continue
            for part in range(n):
                redshift = load(redshifts, part * count + start)
                flux = load(fluxes, (part * bands + reference) * count + start) if has_fluxes else 0.0
                lower, upper, rank, fainter = math.inf, math.inf, 0.0, 0.0
                for other in range(n):
                    if other == part:
                        continue
                    theirs = load(redshifts, other * count + start)
                    lower, upper = minimum(theirs, lower), minimum(maximum(theirs, lower), upper)
                    rank += theirs < redshift if other > part else theirs <= redshift
                    if has_fluxes:
                        fainter = if_less(
                            flux, load(fluxes, (other * bands + reference) * count + start), 1.0, fainter
                        )
                above += if_less(grid.coordinate[grid.size - 1], redshift, weight, 0.0)
                companions, light = companions + fainter * flux, light + maximum(flux, 0.0)
                second = maximum(fainter * flux, second)
                put(work, _FAINTER, fainter)
                put(work, _LOWER, lower)
                put(work, _UPPER, upper)
                put(work, _RANK + part, rank)
                wanted = weight if places == n else weight * (1 - fainter)
                if places < n and not lanes_less(0.0, wanted):
                    continue
                here, normal = (source * n + part) * count + start, normals(states, source, table)
                centre, sigma = _kernel(grid, draws, here, widening[source], normal)
                counted = if_less(load(draws.sigma, here), load(draws.wide_sigma, here), thinned, 1.0)
                _deposit(grid, places, wanted * counted, centre, sigma, work, out.pdfs[source])
            if has_fluxes:
                _add_fluxes(fluxes, start, weight, work, out.moments[source])
            sums = out.sums[source]
            put(sums, MASS, get(sums, MASS) + weight)
            put(sums, SQUARES, get(sums, SQUARES) + weight * weight)
            put(sums, BEYOND, get(sums, BEYOND) + above)
            put(sums, COMPANIONS, get(sums, COMPANIONS) + weight * maximum(companions, 0.0) / light)
            put(
                sums,
                BRIGHT,
                get(sums, BRIGHT) + if_less(BRIGHT_RATIO * (light - companions), second, weight, 0.0),
            )
