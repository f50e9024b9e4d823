"""The posterior of a single galaxy without drawing samples."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.inference.kernels.bundles import RETRY_CHI2, Grid, Observations, Tree
from blendz_gmm.inference.kernels.grid import bell, grid_width, position
from blendz_gmm.inference.kernels.streams import pick_evenly, uniform
from blendz_gmm.mixture.kernels import assemble, factorise, inner, packed, work_array
from blendz_gmm.mixture.packing import aligned, aligned_zeros
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.elementary import LN_ZERO, exp, log, maximum, minimum, normal_cdf, normal_density, sqrt
from blendz_gmm.simd.lanes import (
    LANES,
    Lanes,
    Reals,
    first_lane,
    gather_eight,
    get,
    lanes_less,
    largest,
    load,
    put,
    store,
    total,
)
from blendz_gmm.simd.routines import run

#: A faint source has hundreds of components, most of them slight. Those with less than some part of the
#: posterior are taken in proportion to their share, and then count for that part. It is this much for each
#: component that has this much, up to the second number, so a posterior of few components stays exact.
_PER_COMPONENT, _MOST_SLIGHT = 1e-6, 5e-4
#: Each Gaussian is followed until its share of the posterior times its relative height is this,
#: which is the rounding error of the float32 that p(z) is stored in.
_FAINTEST = 1e-7
#: The columns of `condition`'s `totals`.
LN_SUM, CHI2, INSIDE, INSIDE_ERROR, VARIANCE_CUT, BEYOND, CHOSEN = COLUMNS = range(7)
#: A bound this many sigma below a Gaussian's mean, or a grid's end this far above, cuts off only 3e-5 of it.
_FAR = 4.0


class Scratch(NamedTuple):
    """The tiles in a source's reach, the components of them that matter, and the work on 16 of those."""

    tiles: IntArray
    #: The outputs of `score`.
    scored: FloatArray
    #: For each node, a fixed number from 0 to 1 that decides whether it is taken when slight.
    levels: FloatArray
    #: Where each component's row starts, and its part of the posterior.
    starts: IntArray
    share: FloatArray
    #: The arguments of `posterior_moments`, and the rows of `_add_gaussians`.
    tile: FloatArray
    moments: FloatArray
    work: FloatArray
    gaussians: FloatArray

    @classmethod
    def sized(cls, tree: Tree, bands: int, columns: int) -> Scratch:
        count, zeros = len(tree.tiles), functools.partial(aligned_zeros, dtype=tree.rows.dtype)
        return cls(
            tiles=np.zeros(count, np.intp),
            scored=zeros(count, 2, LANES),
            levels=aligned(np.arange(1, count * LANES + 1) * 0.5 * (5**0.5 - 1) % 1, tree.rows.dtype),
            starts=np.zeros((count + 1) * LANES, np.int32),
            share=zeros((count + 1) * LANES),
            tile=zeros(columns, LANES),
            moments=zeros(2 + 3 * bands, LANES),
            work=work_array(bands, 2 + bands, tree.rows.dtype),
            gaussians=aligned_zeros(5, LANES, dtype=np.float32),
        )


def posterior_moments(sizes: tuple[int], tile: Reals, base: Reals, out: Reals, work: Reals) -> None:
    """A routine: the mean and variance of z, then each flux's mean, variance and covariance with z."""
    size = sizes[0]
    z = 1 + packed(size, size)  # the first of the redshift's columns
    assemble(tile, base, size, work)
    for j in range(size):  # the right-hand sides: Cov(z, F), then Cov(F_b, F) for each band b
        put(work, (size + 1) * size + j, get(tile, z + 2 + j))
        for band in range(size):
            put(work, (size + 2 + band) * size + j, get(tile, 1 + size + packed(max(band, j), min(band, j))))
    factorise(work, size, 2 * size + 2)
    put(out, 0, get(tile, z) - inner(work, size, size + 1, size))
    put(out, 1, maximum(get(tile, z + 1) - inner(work, size, size + 1, size + 1), 1e-20))
    for band in range(size):
        row, variance = size + 2 + band, get(tile, 1 + size + packed(band, band))
        put(out, 2 + 3 * band, get(tile, 1 + band) - inner(work, size, row, size))
        put(out, 3 + 3 * band, maximum(variance - inner(work, size, row, row), 1e-14 * variance))
        put(out, 4 + 3 * band, get(tile, z + 2 + band) - inner(work, size, row, size + 1))


@block
def _score_window(
    score: int, tree: Tree, source: FloatArray, low: float, high: float, scratch: Scratch
) -> int:
    """List and score the tiles in reach, and return their number."""
    count, reach, margin = 0, tree.tile_reach, (high - low) / 2
    for first in range(0, reach.shape[1], LANES):
        # Sigmas add in quadrature, so the window need not reach past a tile by all of its margin.
        spare = maximum(margin - margin * margin * load(reach[2], first), 0.0)
        lanes = lanes_less(load(reach[0], first), high - spare) & lanes_less(
            low + spare, load(reach[1], first)
        )
        while lanes:
            scratch.tiles[count] = first + first_lane(lanes)
            count, lanes = count + 1, lanes & (lanes - 1)
    for entry in range(count):
        run(score, (tree.tiles[scratch.tiles[entry]], source, scratch.scored[entry], scratch.work))
    return count


@block
def _list_components(count: int, scratch: Scratch) -> tuple[int, float, float]:
    """List and pad those that stand for the posterior. Return their number, the ln sum and mean chi^2."""
    best, scored = LN_ZERO, scratch.scored
    for entry in range(count):
        best = maximum(get(scored, 2 * entry), best)
    ln_best, listed = largest(best), 0
    if not ln_best > 0.5 * LN_ZERO:
        return 0, math.nan, math.nan
    shares, chi2, many, taken = 0.0, 0.0, 0.0, 0.0
    for entry in range(count):
        share = exp(get(scored, 2 * entry) - ln_best)
        put(scored, 2 * entry, share)
        shares, chi2 = shares + share, chi2 + share * get(scored, 2 * entry + 1)
    whole = total(shares)
    for entry in range(count):
        many += get(scored, 2 * entry) > _PER_COMPONENT * whole
    slight = whole * min(_PER_COMPONENT * total(many), _MOST_SLIGHT)
    for entry in range(count):
        tile = scratch.tiles[entry]
        lanes = lanes_less(slight * get(scratch.levels, tile), get(scored, 2 * entry))
        while lanes:
            lane = first_lane(lanes)
            scratch.starts[listed] = (tile * LANES + lane) * len(scratch.tile)
            scratch.share[listed] = max(scored[entry, 0, lane], slight)
            listed, lanes = listed + 1, lanes & (lanes - 1)
    for spare in range(listed, listed + LANES):
        scratch.starts[spare], scratch.share[spare] = scratch.starts[0], 0.0
    for first in range(0, listed, LANES):
        taken += load(scratch.share, first)
    for first in range(0, listed, LANES):
        store(scratch.share, first, load(scratch.share, first) * (1 / total(taken)))
    return listed, ln_best + math.log(whole), total(chi2) / whole


@block
def _bound_fluxes(moments: FloatArray, bands: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Apply each band's bound F > 0 as if it were the only one.

    Return the probability inside all bounds, the sum and the largest of the probabilities outside
    each, and the changes to the redshift's mean and variance.
    """
    inside, outside, worst = 1.0, 0.0, 0.0
    shift, shrink = 0.0, 0.0
    for band in range(bands):
        mean, variance = get(moments, 2 + 3 * band), get(moments, 3 + 3 * band)
        if not lanes_less(mean * maximum(mean, 0.0), _FAR**2 * variance):
            continue
        per_sigma = 1.0 / sqrt(variance)
        margin = maximum(mean * per_sigma, -_FAR)  # further out, normal_cdf is too rough to divide by
        positive = normal_cdf(margin)
        hazard = normal_density(margin) / positive
        slope = get(moments, 4 + 3 * band) * per_sigma
        shift += slope * hazard
        shrink += slope * slope * hazard * (hazard + margin)
        inside *= positive
        outside += 1 - positive
        worst = maximum(1 - positive, worst)
    return inside, outside, worst, shift, shrink


@block
def _add_gaussians(
    grid: Grid, weight: Lanes, mean: Lanes, sigma: Lanes, work: FloatArray, pdf: FloatArray
) -> None:
    width = grid_width(grid, mean, sigma)
    reach = width * sqrt(2 * log(maximum(weight * (1 / _FAINTEST), 1.0)))
    put(work, 0, weight / width)
    put(work, 1, mean)
    put(work, 2, 1.0 / width)
    put(work, 3, position(grid, mean - reach, 0.0))
    put(work, 4, position(grid, mean + reach, 1.0))
    lanes = lanes_less(_FAINTEST, weight)
    while lanes:
        lane, lanes = first_lane(lanes), lanes & (lanes - 1)
        height, centre, per_width = work[0, lane], work[1, lane], work[2, lane]
        for point in range(int(work[3, lane]) & -LANES, int(work[4, lane]), LANES):  # by cache lines
            store(pdf, point, load(pdf, point) + height * bell(grid, point, centre, per_width))


@lean_kernel
def condition(
    routines: tuple[int, int],
    tree: Tree,
    components: FloatArray,
    sources: Observations,
    states: Array,
    wanted: int,
    grid: Grid,
    scratch: Scratch,
    pdfs: FloatArray,
    totals: FloatArray,
    chosen: IntArray,
) -> None:
    """Condition every component on each source, and add up their redshift distributions.

    The evidence is exact when at most one bound matters to each component.

    Args:
        routines: The addresses of `score` and `posterior_moments`.
        tree: One whose groups are the components themselves.
        components: Each node's row of `tree`, then the mean of z, its variance, and Cov(z, F); padded to 8s.
        wanted: How many draws should fall inside the bounds; a multiple of 16.
        pdfs: (sources, padded grid), added to; not normalised.
        totals: (sources, COLUMNS). INSIDE is the part of the posterior within the bounds, and INSIDE_ERROR
            a limit on its error. VARIANCE_CUT is the part of the redshift variance that the flux bounds
            remove, which measures how far from Gaussian they leave it.
        chosen: (sources, room): nodes to draw from, in proportion to their weight. There are CHOSEN of them.
    """
    bands, columns, top = len(scratch.moments) // 3, components.shape[1], grid.coordinate[grid.size - 1]
    for source in range(len(sources.rows)):
        row, low, high = sources.rows[source], sources.window[source, 0], sources.window[source, 1]
        while True:
            count = _score_window(routines[0], tree, row, low, high, scratch)
            listed, ln_sum, chi2 = _list_components(count, scratch)
            if high == math.inf or chi2 < sources.n_observed[source] + RETRY_CHI2:
                break
            low, high = -math.inf, math.inf

        within, inside_error, cuts, beyond = 0.0, 0.0, 0.0, 0.0
        for first in range(0, listed, LANES):
            for column in range(0, columns, 8):
                gather_eight(components, scratch.starts[first:], column, scratch.tile, column)
            run(routines[1], (scratch.tile, row, scratch.moments, scratch.work))
            inside, outside, worst, shift, shrink = _bound_fluxes(scratch.moments, bands)
            mean, variance = get(scratch.moments, 0) + shift, get(scratch.moments, 1)
            cut = minimum(shrink / variance, 0.9)  # the cuts of several bounds can add up to over 1
            share = load(scratch.share, first)
            sigma, weight = sqrt(variance * (1 - cut)), share * inside
            negative = 0.0
            if not grid.logarithmic and lanes_less(mean, _FAR * sigma):
                negative = normal_cdf(-mean / sigma)
            within += weight * (1 - negative)
            inside_error += share * (minimum(outside + negative, 1.0) - maximum(negative, worst))
            cuts += weight * cut
            if lanes_less(top, mean + _FAR * sigma):
                beyond += weight * normal_cdf((mean - top) / sigma)
            _add_gaussians(grid, weight, mean, sigma, scratch.gaussians, pdfs[source])

        picks = 0
        if wanted and total(within) > 0:
            multiple = 1.0 if total(within) > 0.97 else np.ceil(1.15 / total(within))
            picks = int(min(multiple * wanted, chosen.shape[1]))
            pick_evenly(scratch.share[:listed], 1.0, uniform(states, source), chosen[source, :picks])
            for pick in range(picks):
                chosen[source, pick] = scratch.starts[chosen[source, pick]] // columns
        ln_sum += sources.ln_constant[source]
        sums = ln_sum, chi2, total(within), total(inside_error), total(cuts), total(beyond), float(picks)
        for column in range(len(sums)):
            totals[source, column] = sums[column]
