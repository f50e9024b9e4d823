"""Posterior draws for tuples of components, 16 different tuples at once.

The constituents and the noise are drawn from their priors, and then moved by
Cov(theta, F) S^-1 (F_observed - F_drawn). This is done on the standard normals behind each
constituent, so its Cholesky factor is all that has to be fetched.
"""

from __future__ import annotations

from typing import NamedTuple

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.mixture.compilation import block, lean_kernel
from blendz_gmm.mixture.kernels.elementary import exp, minimum
from blendz_gmm.mixture.kernels.factor import back_substitute, factorise, get, packed, put
from blendz_gmm.mixture.kernels.lanes import LANES, Lanes, gather, if_less, spread, sqrt, store
from blendz_gmm.mixture.kernels.scoring import Observations
from blendz_gmm.mixture.kernels.streams import normals


class Draws(NamedTuple):
    """Draws with their constituents in no particular order. The last axis is the draw.

    Each redshift is itself a draw from a Gaussian (`centre`, `width`) given all else. Adding up
    those Gaussians estimates p(z) without bias and with less noise than a histogram.
    """

    #: (sources, draws); 0 outside the bounds.
    weight: FloatArray
    #: (sources, redshifts, draws) each, in the mixture's coordinate.
    redshift: FloatArray
    centre: FloatArray
    width: FloatArray
    #: (sources, constituents, bands, draws).
    flux: FloatArray


class Scratch(NamedTuple):
    """The last axis of each is the lane."""

    #: (constituents, columns of `factors`) and (constituents, dimensions).
    factors: FloatArray
    normals: FloatArray
    #: ((bands + 1) * bands,) and (bands,).
    work: FloatArray
    noise: FloatArray
    offsets: IntArray


@block
def _coordinate(factor: FloatArray, normal: FloatArray, dimensions: int, row: int, terms: int) -> Lanes:
    """Row `row` of mean + L normal, from its first `terms` terms."""
    value, start = get(factor, 1 + row), 1 + dimensions + packed(row, 0)
    for k in range(terms):
        value += get(factor, start + k) * get(normal, k)
    return value


@block
def _condition_normals(
    sources: Observations, source: int, noise_factor: FloatArray, dimensions: int, scratch: Scratch
) -> None:
    """Turn `scratch.normals` from prior draws into posterior draws."""
    observed, size, row = sources.observed[source], sources.n_observed[source], sources.rows[source]
    bands, work, first = len(observed), scratch.work, 1 + dimensions
    for i in range(size):
        band = observed[i]
        excess = spread(row[1 + band])
        for k in range(band + 1):
            excess += noise_factor[band, k] * get(scratch.noise, k)
        for part in range(len(scratch.factors)):
            excess += _coordinate(scratch.factors[part], scratch.normals[part], dimensions, band, band + 1)
        put(work, size * size + i, excess)
        for j in range(i + 1):
            covariance = spread(row[1 + bands + packed(band, observed[j])])
            left, right = first + packed(band, 0), first + packed(observed[j], 0)
            for part in range(len(scratch.factors)):
                factor = scratch.factors[part]
                for k in range(observed[j] + 1):
                    covariance += get(factor, left + k) * get(factor, right + k)
            put(work, i * size + j, covariance)
    factorise(work, size, size + 1)
    back_substitute(work, size, size)
    for part in range(len(scratch.factors)):
        factor, normal = scratch.factors[part], scratch.normals[part]
        for i in range(size):
            solution, start = get(work, size * size + i), first + packed(observed[i], 0)
            for k in range(observed[i] + 1):
                put(normal, k, get(normal, k) - get(factor, start + k) * solution)


@lean_kernel
def draw(
    factors: FloatArray,
    chosen: IntArray,
    sources: Observations,
    noise_factors: FloatArray,
    states: Array,
    table: FloatArray,
    logarithmic: bool,
    widest: float,
    scratch: Scratch,
    out: Draws,
) -> None:
    """One posterior draw for each chosen tuple.

    Args:
        factors: (nodes, columns): `as_rows` of the means and Cholesky factors, fluxes first.
        chosen: (sources, draws, constituents): nodes.
        noise_factors: (sources, bands, bands): lower Cholesky factors.
        widest: The largest `width` to give, in z. The rest of the scatter goes into `centre`.
    """
    parts, bands, per_part = (
        chosen.shape[2],
        sources.observed.shape[1],
        out.redshift.shape[1] // chosen.shape[2],
    )
    dimensions, columns = bands + per_part, factors.shape[1]
    for source in range(len(chosen)):
        for start in range(0, chosen.shape[1], LANES):
            for part in range(parts):
                for lane in range(LANES):
                    scratch.offsets[lane] = chosen[source, start + lane, part] * columns
                for column in range(1, columns):
                    put(scratch.factors[part], column, gather(factors, column, scratch.offsets, 0))
                for k in range(dimensions):
                    put(scratch.normals[part], k, normals(states, source, table))
            for k in range(bands):
                put(scratch.noise, k, normals(states, source, table))
            _condition_normals(sources, source, noise_factors[source], dimensions, scratch)

            inside = spread(1.0)
            for part in range(parts):
                factor, normal = scratch.factors[part], scratch.normals[part]
                for band in range(bands):
                    flux = _coordinate(factor, normal, dimensions, band, band + 1)
                    store(out.flux[source, part, band], start, flux)
                    inside = if_less(0.0, flux, inside, 0.0)
                for row in range(bands, dimensions):
                    mean = _coordinate(factor, normal, dimensions, row, row)
                    sigma = get(factor, 1 + dimensions + packed(row, row))
                    redshift = mean + sigma * get(normal, row)
                    if row < dimensions - 1:  # of two correlated redshifts, condition the first on the second
                        along = get(factor, 1 + dimensions + packed(row + 1, row))
                        across = get(factor, 1 + dimensions + packed(row + 1, row + 1))
                        precision = 1.0 / (along * along + across * across)
                        second = along * get(normal, row) + across * get(normal, row + 1)
                        mean += sigma * along * second * precision
                        sigma *= across * sqrt(precision)
                    width = minimum(sigma, widest * exp(0.0 - mean) if logarithmic else spread(widest))
                    moved = if_less(width, sigma, 1 - width * width / (sigma * sigma), 0.0)
                    centre = (
                        mean
                        + moved * (redshift - mean)
                        + width * sqrt(moved) * normals(states, source, table)
                    )
                    index = part + row - bands
                    store(out.redshift[source, index], start, redshift)
                    store(out.centre[source, index], start, centre)
                    store(out.width[source, index], start, width)
                    if not logarithmic:
                        inside = if_less(0.0, redshift, inside, 0.0)
            store(out.weight[source], start, inside)
