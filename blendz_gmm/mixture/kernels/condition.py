"""The posterior of a single galaxy without drawing samples."""

from __future__ import annotations

import math

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.mixture.compilation import block, lean_kernel
from blendz_gmm.mixture.kernels.elementary import LN_ZERO, exp, maximum, minimum, normal_cdf, normal_density
from blendz_gmm.mixture.kernels.factor import factorise, get, inner, packed, put
from blendz_gmm.mixture.kernels.grid import Grid, bell, footprint, share_beyond
from blendz_gmm.mixture.kernels.lanes import LANES, Lanes, if_less, largest, load, spread, sqrt, store, total
from blendz_gmm.mixture.kernels.scoring import RETRY_CHI2, Observations, assemble, score
from blendz_gmm.mixture.kernels.search import Beam, Tree

#: Components with less than this part of the posterior are left off the grid.
NEGLIGIBLE = 1e-6
#: The columns of `condition`'s `totals`.
LN_SUM, CHI2, INSIDE, DOUBT, SKEW, BEYOND = range(6)


@block
def _score_window(
    tree: Tree, sources: Observations, source: int, low: float, high: float, beam: Beam
) -> tuple[int, float, float]:
    """List and score the tiles in reach. Set `share`; return their number, ln sum and mean chi^2."""
    count, best = 0, spread(LN_ZERO)
    for tile in range(len(tree.tile_reach)):
        if tree.tile_reach[tile, 0] <= high and tree.tile_reach[tile, 1] >= low:
            ln_weight, chi2 = score(
                tree.tiles[tile],
                sources.rows[source],
                sources.observed[source],
                sources.n_observed[source],
                beam.work,
            )
            put(beam.ln_weight, count, ln_weight)
            put(beam.chi2, count, minimum(chi2, 1e300))
            beam.nodes[count, 0] = tile
            best = maximum(ln_weight, best)
            count += 1
    ln_best, shares, chi2 = largest(best), spread(0.0), spread(0.0)
    for entry in range(count):
        share = exp(get(beam.ln_weight, entry) - ln_best)
        shares += share
        chi2 += share * get(beam.chi2, entry)
    ln_sum = ln_best + math.log(total(shares)) if ln_best > 0.5 * LN_ZERO else math.nan
    return count, ln_sum, total(chi2) / total(shares)


@block
def _solve(
    tile: FloatArray, redshifts: FloatArray, base: FloatArray, observed: IntArray, size: int, work: FloatArray
) -> None:
    """Factorise S with these rows below it: minus the residual, Cov(z, F), then Cov(F_b, F) for each b."""
    bands = len(observed)
    assemble(tile, base, observed, size, work)
    for j in range(size):
        put(work, (size + 1) * size + j, get(redshifts, 2 + observed[j]))
        for band in range(bands):
            column = 1 + bands + packed(max(band, observed[j]), min(band, observed[j]))
            put(work, (size + 2 + band) * size + j, get(tile, column))
    factorise(work, size, size + 2 + bands)


@block
def _bound_fluxes(
    tile: FloatArray, redshifts: FloatArray, bands: int, size: int, share: Lanes, work: FloatArray
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Apply each band's bound F > 0 as if it were the only one.

    Return the probability inside all bounds, the sum and the largest of the probabilities outside
    each, and the changes to the redshift's mean and variance.
    """
    inside, outside, worst = spread(1.0), spread(0.0), spread(0.0)
    shift, shrink = spread(0.0), spread(0.0)
    for band in range(bands):
        row = size + 2 + band
        mean = get(tile, 1 + band) - inner(work, size, row, size)
        prior_variance = get(tile, 1 + bands + packed(band, band))
        variance = maximum(prior_variance - inner(work, size, row, row), 1e-14 * prior_variance)
        near_bound = if_less(mean * maximum(mean, 0.0), 16 * variance, share, 0.0)
        if largest(near_bound) < NEGLIGIBLE:
            continue
        per_sigma = 1.0 / sqrt(variance)
        margin = maximum(mean * per_sigma, -4.0)
        positive = normal_cdf(margin)
        hazard = normal_density(margin) / positive
        slope = (get(redshifts, 2 + band) - inner(work, size, row, size + 1)) * per_sigma
        shift += slope * hazard
        shrink += slope * slope * hazard * (hazard + margin)
        inside *= positive
        outside += 1 - positive
        worst = maximum(1 - positive, worst)
    return inside, outside, worst, shift, shrink


@block
def _add_gaussians(grid: Grid, work: FloatArray, pdf: FloatArray) -> float:
    """Add the Gaussians whose weights, means and widths are in `work`; return the mass above the grid."""
    beyond = 0.0
    for lane in range(LANES):
        weight, mean = work[0, lane], work[1, lane]
        if weight > NEGLIGIBLE:
            width, first, stop = footprint(grid, mean, work[2, lane], 5.0 if weight > 1e-3 else 4.0)
            per_width = 1 / width
            for point in range(first & -8, stop, LANES):
                store(pdf, point, load(pdf, point) + weight * per_width * bell(grid, point, mean, per_width))
            if stop == grid.size:
                beyond += weight * share_beyond(grid, mean, width)
    return beyond


@lean_kernel
def condition(
    tree: Tree,
    redshift_tiles: FloatArray,
    sources: Observations,
    grid: Grid,
    beam: Beam,
    pdfs: FloatArray,
    totals: FloatArray,
) -> None:
    """Condition every component on each source, and add up their redshift distributions.

    The result is exact for the evidence when at most one bound matters to each component.

    Args:
        tree: One whose groups are the components themselves.
        redshift_tiles: (tiles, 2 + bands, LANES): mean of z, its variance, and Cov(z, F).
        pdfs: (sources, padded grid), added to; not normalised.
        totals: (sources, 6), from zero. INSIDE is the part of the posterior within the bounds, and
            DOUBT a rigorous limit on its error. SKEW is the part of the redshift variance that the flux
            bounds remove, which measures how far from Gaussian they leave it.
    """
    bands = sources.observed.shape[1]
    for source in range(len(sources.rows)):
        size, work = sources.n_observed[source], beam.work
        low, high = sources.window[source, 0], sources.window[source, 1]
        while True:
            count, ln_sum, chi2 = _score_window(tree, sources, source, low, high, beam)
            if high == math.inf or chi2 < size + RETRY_CHI2:
                break
            low, high = -math.inf, math.inf
        totals[source, LN_SUM], totals[source, CHI2] = ln_sum, chi2

        for entry in range(count):
            share = exp(get(beam.ln_weight, entry) - ln_sum)
            if largest(share) < NEGLIGIBLE:
                continue
            tile, redshifts = tree.tiles[beam.nodes[entry, 0]], redshift_tiles[beam.nodes[entry, 0]]
            _solve(tile, redshifts, sources.rows[source], sources.observed[source], size, work)
            inside, outside, worst, shift, shrink = _bound_fluxes(tile, redshifts, bands, size, share, work)
            mean = get(redshifts, 0) - inner(work, size, size + 1, size) + shift
            variance = maximum(get(redshifts, 1) - inner(work, size, size + 1, size + 1), 1e-20)
            skew = minimum(shrink / variance, 0.9)
            width = sqrt(variance * (1 - skew))
            negative = spread(0.0) if grid.logarithmic else normal_cdf(0.0 - mean / width)
            worst = maximum(negative, worst)

            totals[source, INSIDE] += total(share * inside * (1 - negative))
            totals[source, DOUBT] += total(share * (minimum(outside + negative, 1.0) - worst))
            totals[source, SKEW] += total(share * inside * skew)
            put(work, 0, share * inside)
            put(work, 1, mean)
            put(work, 2, width)
            totals[source, BEYOND] += _add_gaussians(grid, work, pdfs[source])
