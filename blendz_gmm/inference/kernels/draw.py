"""Posterior draws for tuples of components, 16 different tuples at once.

The constituents and the noise are drawn from their priors, and then moved by
Cov(theta, F) S^-1 (F_observed - F_drawn). This is done on the standard normals behind each
constituent, so its Cholesky factor is all that has to be fetched.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.inference.kernels.bundles import Draws
from blendz_gmm.inference.kernels.streams import normals
from blendz_gmm.mixture.kernels import back_substitute, factorise, inner, packed, work_array
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.elementary import maximum, minimum, sqrt
from blendz_gmm.simd.lanes import LANES, Lanes, Reals, gather_eight, get, put, store
from blendz_gmm.simd.routines import run


class Scratch(NamedTuple):
    """The arguments of `move_draws`; the last axis is the lane."""

    factors: FloatArray
    normals: FloatArray
    values: FloatArray
    work: FloatArray
    #: (constituents, LANES): where each lane's row of `factors` starts, or -1 before it is fetched.
    offsets: IntArray

    @classmethod
    def sized(cls, bands: int, parts: int, dimensions: int, dtype: DTypeLike) -> Scratch:
        coordinates, redshifts = parts * dimensions, parts * (dimensions - bands)
        return cls(
            factors=aligned_zeros(parts * row_length(dimensions), LANES, dtype=dtype),
            normals=aligned_zeros(coordinates + bands, LANES, dtype=dtype),
            values=aligned_zeros(coordinates + 4 * redshifts, LANES, dtype=dtype),
            work=work_array(bands, 2 + redshifts * (redshifts + 2), dtype),
            offsets=np.full((parts, LANES), -1, np.int32),
        )


@block
def row_length(dimensions: int) -> int:
    """The length of a mean and a Cholesky factor, padded to a multiple of 8 for `gather_eight`."""
    return (packed(dimensions, dimensions) + 7) & -8


@block
def coordinate_of(factors: Reals, normal: Reals, dimensions: int, part: int, row: int, terms: int) -> Lanes:
    """Row `row` of one constituent's mean + L normal, from its first `terms` terms."""
    first = part * row_length(dimensions)
    value = get(factors, first + row)
    for k in range(terms):
        value += get(factors, first + dimensions + packed(row, k)) * get(normal, part * dimensions + k)
    return value


@block
def covariance_of(factors: Reals, dimensions: int, part: int, i: int, j: int) -> Lanes:
    """Element (i, j) of one constituent's covariance, with j <= i."""
    first = part * row_length(dimensions) + dimensions
    value = get(factors, first + packed(i, 0)) * get(factors, first + packed(j, 0))
    for k in range(1, j + 1):
        value += get(factors, first + packed(i, k)) * get(factors, first + packed(j, k))
    return value


@block
def _factorise_sum(
    bands: int, parts: int, dimensions: int, factors: Reals, normal: Reals, source: Reals, work: Reals
) -> None:
    """Factorise S. The right-hand sides are F_drawn - F_observed, F_mean - F_observed, and each Cov(z, F)."""
    noise_factor, own = 1 + packed(bands, bands), dimensions - bands
    for i in range(bands):
        excess, residual = source[1 + i], source[1 + i]
        for part in range(parts):
            excess += coordinate_of(factors, normal, dimensions, part, i, i + 1)
            residual += get(factors, part * row_length(dimensions) + i)
        for j in range(i + 1):
            excess += source[noise_factor + packed(i, j)] * get(normal, parts * dimensions + j)
            covariance = source[1 + bands + packed(i, j)]
            for part in range(parts):
                covariance += covariance_of(factors, dimensions, part, i, j)
            put(work, i * bands + j, covariance)
        put(work, bands * bands + i, excess)
        put(work, (bands + 1) * bands + i, residual)
        for z in range(parts * own):
            put(
                work,
                (bands + 2 + z) * bands + i,
                covariance_of(factors, dimensions, z // own, bands + z % own, i),
            )
    factorise(work, bands, bands + 2 + parts * own)


@block
def _wide_gaussians(
    bands: int, parts: int, dimensions: int, factors: Reals, values: Reals, work: Reals
) -> None:
    """The mean and sigma of each drawn redshift given the source and the other redshifts."""
    own = dimensions - bands
    n, row = parts * own, bands + 2
    matrix = (row + n) * bands  # the redshifts' covariance given the source, and below it their offsets
    for a in range(n):
        part, axis = a // own, bands + a % own
        mean = get(factors, part * row_length(dimensions) + axis) - inner(work, bands, row + a, bands + 1)
        put(work, matrix + n * n + a, get(values, part * dimensions + axis) - mean)
        for b in range(a + 1):
            value = -inner(work, bands, row + a, row + b)
            if b // own == part:
                value += covariance_of(factors, dimensions, part, axis, bands + b % own)
            put(work, matrix + a * n + b, value)
            put(work, matrix + b * n + a, value)
    for k in range(n):  # sweeping every row leaves minus the inverse
        least = get(values, parts * dimensions + 4 * k + 1)  # no redshift is known better than given all else
        per_pivot = 1.0 / maximum(get(work, matrix + k * n + k), least * least)
        for a in range(n):
            for b in range(n):
                if k not in (a, b):
                    change = get(work, matrix + a * n + k) * get(work, matrix + k * n + b) * per_pivot
                    put(work, matrix + a * n + b, get(work, matrix + a * n + b) - change)
        for a in range(n):
            value = -per_pivot if a == k else get(work, matrix + a * n + k) * per_pivot
            put(work, matrix + a * n + k, value)
            put(work, matrix + k * n + a, value)
    for a in range(n):
        variance = -1.0 / get(work, matrix + a * n + a)
        mean = get(values, a // own * dimensions + bands + a % own)
        for b in range(n):
            mean += variance * get(work, matrix + a * n + b) * get(work, matrix + n * n + b)
        put(values, parts * dimensions + 4 * a + 2, mean)
        put(values, parts * dimensions + 4 * a + 3, sqrt(variance))


def move_draws(
    sizes: tuple[int, int, int],
    factors: Reals,
    normal: Reals,
    source: Reals,
    values: Reals,
    work: Reals,
) -> None:
    """A routine: from standard normals to posterior draws. `sizes` is (bands, constituents, dimensions).

    Args:
        factors: Each constituent's mean and packed Cholesky factor, fluxes first, padded.
        normal: Those of each constituent, then those of the noise.
        source: Its measurement row, then the packed Cholesky factor of its noise.
        values: Each constituent's coordinates, then each redshift's two Gaussians, as in `Draws`.
    """
    bands, parts, dimensions = sizes
    _factorise_sum(bands, parts, dimensions, factors, normal, source, work)
    back_substitute(work, bands, bands)
    for part in range(parts):
        first = part * row_length(dimensions) + dimensions
        for k in range(bands):
            value = get(normal, part * dimensions + k)
            for i in range(k, bands):
                value -= get(factors, first + packed(i, k)) * get(work, bands * bands + i)
            put(normal, part * dimensions + k, value)
        for row in range(dimensions):
            mean = coordinate_of(factors, normal, dimensions, part, row, row)
            sigma = get(factors, first + packed(row, row))
            put(values, part * dimensions + row, mean + sigma * get(normal, part * dimensions + row))
            if bands <= row < dimensions - 1:  # of two redshifts, condition the first on the second
                along = get(factors, first + packed(row + 1, row))
                across = get(factors, first + packed(row + 1, row + 1))
                precision = 1.0 / (along * along + across * across)
                mean += sigma * along * precision * (along * get(normal, row) + across * get(normal, row + 1))
                sigma *= across * sqrt(precision)
            if row >= bands:
                slot = parts * dimensions + 4 * (part + row - bands)
                put(values, slot, mean)
                put(values, slot + 1, sigma)
    _wide_gaussians(bands, parts, dimensions, factors, values, work)


@block
def fetch(factors: FloatArray, chosen: IntArray, start: int, scratch: Scratch) -> None:
    """Gather the factors of 16 tuples, except for a constituent whose nodes are the same as last time."""
    columns = factors.shape[1]
    for part in range(chosen.shape[1]):
        offsets, changed = scratch.offsets[part], False
        for lane in range(LANES):
            offset = chosen[start + lane, part] * columns
            changed |= offset != offsets[lane]
            offsets[lane] = offset
        for column in range(0, columns if changed else 0, 8):
            gather_eight(factors, offsets, column, scratch.factors, part * columns + column)


@lean_kernel
def draw(
    move: int,
    factors: FloatArray,
    chosen: IntArray,
    sources: FloatArray,
    states: Array,
    table: FloatArray,
    logarithmic: bool,
    scratch: Scratch,
    out: Draws,
) -> None:
    """One posterior draw for each chosen tuple.

    Args:
        move: The address of `move_draws`, which describes the rows of `factors` and `sources`.
        chosen: (sources, draws, constituents): rows of `factors`.
    """
    parts, bands, redshifts = chosen.shape[2], out.flux.shape[2], out.redshift.shape[1]
    dimensions, count, values = bands + redshifts // parts, chosen.shape[1], scratch.values
    for source in range(len(chosen)):
        for start in range(0, count, LANES):
            fetch(factors, chosen[source], start, scratch)
            for k in range(len(scratch.normals)):
                put(scratch.normals, k, normals(states, source, table))
            run(move, (scratch.factors, scratch.normals, sources[source], values, scratch.work))

            least = 1.0
            for part in range(parts):
                for band in range(bands):
                    flux = get(values, part * dimensions + band)
                    store(out.flux, ((source * parts + part) * bands + band) * count + start, flux)
                    least = minimum(least, flux)
            for index in range(redshifts):
                redshift = get(values, index * dimensions + bands if parts > 1 else bands + index)
                where = (source * redshifts + index) * count + start
                store(out.redshift, where, redshift)
                for slot, moment in enumerate((out.mean, out.sigma, out.wide_mean, out.wide_sigma)):
                    store(moment, where, get(values, parts * dimensions + 4 * index + slot))
                if not logarithmic:
                    least = minimum(least, redshift)
            store(out.weight, source * count + start, least > 0)
