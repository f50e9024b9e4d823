"""Weighting draws, or the points of a grid, by the likelihood of each source's shape.

`ShapeModel.likelihood` is the same in NumPy. It is done in double precision, since a star or an artefact can
lie many sigma from every galaxy.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from blendz_gmm.arrays import FloatArray
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.elementary import exp, log, maximum, minimum, scaled_bessel, sqrt
from blendz_gmm.simd.lanes import LANES, Lanes, if_less, lane_numbers, lanes_less, load, store, total

#: The columns of `sources`. The last two are the skew squared and 1, each over its scale squared.
RESIDUAL, ELLIPTICITY, PER_SCATTER, SLOPE, SKEW, PER_SKEW = range(6)


class Terms(NamedTuple):
    """A `ShapeModel`, and the prior's coordinates."""

    #: (components, 4): the weight, the mean and 1 / sigma of the residual, and 1 / variance of ellipticity.
    components: FloatArray
    #: u is (ln(z + `offset`) - `centre`) / `spread`, up to `farthest`. ln size has `curvature` u^2 in it.
    offset: float
    centre: float
    spread: float
    farthest: float
    curvature: float
    deblender: float
    pair_skew: float
    degrees: float
    reference: int
    logarithmic: bool


@block
def _ln_size(terms: Terms, slope: float, redshift: Lanes) -> Lanes:
    """The part of it that depends on redshift."""
    z = exp(minimum(redshift, 100.0)) if terms.logarithmic else maximum(redshift, 0.0)
    u = (log(z + terms.offset) - terms.centre) * (1 / terms.spread)
    u = minimum(maximum(u, -terms.farthest), terms.farthest)
    return u * (slope + terms.curvature * u)


@block
def _as_blend(
    terms: Terms, source: FloatArray, redshift: FloatArray, flux: FloatArray, distance: FloatArray, start: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Of 16 draws: the change in ln size, the growth of the area, the pull, and the odds from the skew."""
    zero = 0 * lane_numbers(source)  # adding it gives double precision
    light, brightest, found, area, grown, pull, skew = zero, zero, zero, zero, zero + 1, zero, zero
    for part in range(len(flux)):
        own = maximum(zero + load(flux[part, terms.reference], start), 1e-30)
        light, brightest = light + own, maximum(own, brightest)
    first = brightest / light
    for part in range(len(flux)):
        own = maximum(zero + load(flux[part, terms.reference], start), 1e-30)
        share, is_companion = own / light, if_less(own, brightest, 1.0, found)
        found = if_less(own, brightest, found, 1.0)
        area += share * exp(2 * _ln_size(terms, source[SLOPE], zero + load(redshift[part], start)))
        both = first * share
        stretch = is_companion * 0.5 * terms.deblender * both * (4 + 3 * log(brightest / own))
        stretch *= load(distance[part], start)
        grown, pull = grown + stretch, pull + stretch * stretch
        skew += (terms.pair_skew * both * (first - share)) ** 2
    odds = zero + 1
    if not math.isnan(source[SKEW]):
        wider, squared = 1 + skew * source[PER_SKEW], source[SKEW] / terms.degrees
        odds = exp(0.5 * (terms.degrees + 1) * log((1 + squared) / (1 + squared / wider))) / sqrt(wider)
    return 0.5 * log(area * grown), grown, sqrt(pull), odds


@block
def _density(
    components: FloatArray, source: FloatArray, ln_size: Lanes, grown: Lanes, pull: Lanes, is_blend: bool
) -> Lanes:
    residual, own = (source[RESIDUAL] - ln_size) * source[PER_SCATTER], source[ELLIPTICITY] * grown
    density = 0.0
    for k in range(len(components)):
        height, chi2 = components[k, 0] + 0 * grown, 0 * grown
        if not math.isnan(source[RESIDUAL]):
            chi2 = ((residual - components[k, 1]) * components[k, 2]) ** 2
            height *= components[k, 2] * source[PER_SCATTER] * (2 * math.pi) ** -0.5
        if not math.isnan(source[ELLIPTICITY]):
            chi2 += (own - pull) ** 2 * components[k, 3]
            height *= grown * grown * (components[k, 3] * (0.5 / math.pi))
            if is_blend:
                height *= scaled_bessel(own * pull * components[k, 3])
        density += height * exp(-0.5 * chi2) + 1e-300
    return density


@lean_kernel
def weigh(
    terms: Terms,
    sources: FloatArray,
    redshifts: FloatArray,
    fluxes: FloatArray,
    distance: FloatArray,
    measure: FloatArray,
    likelihood: FloatArray,
    weights: FloatArray,
    ln_mean: FloatArray,
) -> None:
    """Find each source's mean likelihood under `weights`, and multiply them by the likelihood over that mean.

    A source with no weight gets the plain mean.

    Args:
        redshifts: As in `Draws`; or one row that all the sources share.
        fluxes: As in `Draws`; only blends need them.
        distance: As `ShapeModel.likelihood` takes it.
        measure: (draws,): what each weight counts for in the mean.
        likelihood: (draws,): scratch.
    """
    is_blend = redshifts.shape[1] > 1
    for row in range(len(sources)):
        source, redshift, own = sources[row], redshifts[min(row, len(redshifts) - 1)], weights[row]
        zero, mass, weighted = 0 * lane_numbers(source), 0.0, 0.0
        for start in range(0, len(own), LANES):
            mass += load(measure, start) * load(own, start)
        unweighted = 0.0 if total(mass) > 0 else 1.0
        for start in range(0, len(own), LANES):
            weight = load(measure, start) * (load(own, start) + unweighted)
            store(likelihood, start, 0.0)
            if not lanes_less(0.0, weight):
                continue
            if is_blend:
                ln_size, grown, pull, odds = _as_blend(terms, source, redshift, fluxes[row], distance, start)
            else:
                ln_size = _ln_size(terms, source[SLOPE], zero + load(redshift, start))
                grown, pull, odds = zero + 1, zero, zero + 1
            density = odds * _density(terms.components, source, ln_size, grown, pull, is_blend)
            store(likelihood, start, density)
            mass, weighted = mass + unweighted * weight, weighted + weight * density
        mean = total(weighted) / total(mass)
        ln_mean[row] = math.log(mean)
        for start in range(0, len(own), LANES):
            store(own, start, load(own, start) * load(likelihood, start) * (1 / mean))
