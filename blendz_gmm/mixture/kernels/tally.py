"""From weighted draws to redshift distributions and flux moments, with constituents in redshift order."""

from __future__ import annotations

import math

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.compilation import block, lean_kernel
from blendz_gmm.mixture.kernels.draw import Draws
from blendz_gmm.mixture.kernels.grid import Grid, bell, footprint, normal_tail, share_beyond
from blendz_gmm.mixture.kernels.lanes import LANES, if_less, load, spread, store, total


@block
def _add_flux_moments(draws: Draws, source: int, ranks: FloatArray, moments: FloatArray) -> None:
    n, count = draws.redshift.shape[1], draws.weight.shape[1]
    for part in range(n):
        for start in range(0, count, LANES):
            rank, redshift = spread(0.0), load(draws.redshift[source, part], start)
            for other in range(n):
                rank += if_less(load(draws.redshift[source, other], start), redshift, 1.0, 0.0)
            store(ranks, start, rank)
        for wanted in range(n):
            for band in range(draws.flux.shape[2]):
                first, second = spread(0.0), spread(0.0)
                for start in range(0, count, LANES):
                    distance = load(ranks, start) - wanted
                    flux = load(draws.flux[source, part, band], start)
                    weighted = if_less(
                        distance * distance, 0.5, load(draws.weight[source], start) * flux, 0.0
                    )
                    first += weighted
                    second += weighted * flux
                moments[0, wanted, band] += total(first)
                moments[1, wanted, band] += total(second)


@lean_kernel
def tally(
    draws: Draws,
    reference: int,
    grid: Grid,
    ranks: FloatArray,
    pdfs: FloatArray,
    beyond: FloatArray,
    moments: FloatArray,
) -> None:
    """Add up the draws. All outputs are added to and not normalised.

    A constituent's Gaussian counts towards p(z1) below the other's drawn redshift and towards
    p(z2) above it, which makes the sorting exact.

    Args:
        ranks: (draws,), scratch.
        pdfs: (sources, 2, redshifts, padded grid), by [is it the brightest, place in redshift].
        beyond: (sources,): the weight above the grid.
        moments: (sources, 2, constituents, bands): the sums of flux and of its square.
    """
    n, parts = draws.redshift.shape[1], draws.flux.shape[1]
    for source in range(len(draws.weight)):
        redshifts, fluxes = draws.redshift[source], draws.flux[source]
        if parts == n > 1:
            _add_flux_moments(draws, source, ranks, moments[source])
        for index in range(draws.weight.shape[1]):
            if not draws.weight[source, index] > 0:
                continue
            for part in range(n):
                lower, upper, brightest = math.inf, math.inf, 1
                for other in range(n):
                    if other != part:
                        upper = min(upper, max(lower, redshifts[other, index]))
                        lower = min(lower, redshifts[other, index])
                        if parts == n:
                            brightest &= fluxes[part, reference, index] >= fluxes[other, reference, index]
                centre = draws.centre[source, part, index]
                width, first, stop = footprint(grid, centre, draws.width[source, part, index], 3.85)
                weight, per_width = draws.weight[source, index], 1 / width
                if first == 0 and not grid.logarithmic:  # the draw is known to be positive
                    weight /= max(normal_tail(-centre * per_width), 1e-6)
                if stop == grid.size:
                    beyond[source] += weight * share_beyond(grid, centre, width)
                pdf, height = pdfs[source, brightest], weight * per_width
                stride = pdf.shape[1]
                for point in range(first, stop, LANES):
                    density = height * bell(grid, point, centre, per_width)
                    coordinate = load(grid.coordinate, point)
                    for place in range(n):
                        below = if_less(
                            coordinate,
                            lower if place == 0 else upper if place == 1 else math.inf,
                            density,
                            0.0,
                        )
                        store(pdf, place * stride + point, load(pdf, place * stride + point) + below)
                        density -= below
