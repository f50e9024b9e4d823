"""Draws that are kept inside the bounds, for 16 different tuples at once.

Each unknown is drawn in turn from its allowed range, given the source and the unknowns before it, and the
draw is weighted by the probability of those ranges (the Geweke-Hajivassiliou-Keane estimator). One
factorisation of the joint covariance of the source and the unknowns gives all those conditionals.
"""

from __future__ import annotations

from typing import NamedTuple

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.inference.kernels import draw
from blendz_gmm.inference.kernels.bundles import Draws
from blendz_gmm.inference.kernels.draw import coordinate_of, covariance_of, fetch, row_length
from blendz_gmm.inference.kernels.streams import normals, uniform
from blendz_gmm.mixture.kernels import factorise, packed, work_array
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.elementary import LN_2PI, exp, log, maximum, minimum, sqrt
from blendz_gmm.simd.lanes import LANES, Lanes, get, if_less, put, store

#: Exact bands get this part of their prior variance as noise, which keeps the joint covariance regular.
_JITTER = 1e-10
#: Fluxes cannot add up to more than this many sigma above the measurement. That limits a constituent's, and
#: is used if its own sigma is over the second many times the error: the prior then hardly moves the sum.
_CEILING, _LOOSE = 5.0, 10.0
#: The scale of the logistic distribution that stands in for the standard normal.
_LOGISTIC = 0.57
_UNBOUNDED = 1e30


class Scratch(NamedTuple):
    """The last axis is the lane. `drawn` has the tuples' factors and their values."""

    drawn: draw.Scratch
    #: The joint covariance, then a row of how far each coordinate is above its conditional mean.
    joint: FloatArray
    #: For each band: the noise's sigma, and the most flux that is left for the constituents still to come.
    error: FloatArray
    ceiling: FloatArray
    uniforms: FloatArray

    @classmethod
    def sized(cls, bands: int, parts: int, dimensions: int) -> Scratch:
        drawn = draw.Scratch.sized(bands, parts, dimensions, float)
        error, ceiling = aligned_zeros(2, bands, LANES)
        return cls(drawn, work_array(bands + parts * dimensions), error, ceiling, aligned_zeros(LANES))


@block
def normal_between(low: Lanes, high: Lanes, level: Lanes, normal: Lanes) -> tuple[Lanes, Lanes]:
    """A draw from a range, and the ln of the standard normal density over the density that it came from.

    That is the normal if the range holds all of its table, a uniform if the range is short, an exponential
    in a tail (Robert 1995), and a logistic otherwise. `level` is uniform, and `normal` is from the table.
    """
    sign = if_less(low + high, 0.0, -1.0, 1.0)
    low, high = minimum(sign * low, sign * high), maximum(sign * low, sign * high)

    first, last = 1 / (1 + exp(-maximum(low, -20.0) / _LOGISTIC)), 1 / (1 + exp(-high / _LOGISTIC))
    below = first + level * (last - first)
    value, density = _LOGISTIC * log(below / (1 - below)), below * (1 - below) / (_LOGISTIC * (last - first))

    rate = 0.5 * (low + sqrt(low * low + 4))
    mass = 1 - exp(-rate * (high - low))
    value = if_less(0.3, low, low - log(1 - level * mass) / rate, value)
    density = if_less(0.3, low, rate * (1 - level * mass) / mass, density)

    length = (high - low) * maximum(low, 1.0)
    value = if_less(length, 0.1, low + level * (high - low), value)
    ln_ratio = -0.5 * (value * value + LN_2PI) - log(if_less(length, 0.1, 1 / (high - low), density))
    return if_less(low, -3.9, normal, sign * value), if_less(low, -3.9, 0.0, ln_ratio)


@block
def _factorise_jointly(
    source: FloatArray, bands: int, dimensions: int, order: IntArray, scratch: Scratch
) -> None:
    factors, joint, size = scratch.drawn.factors, scratch.joint, bands + len(order)
    for i in range(bands):
        residual = -source[1 + i]
        for part in range(len(order) // dimensions):
            residual -= get(factors, part * row_length(dimensions) + i)
        put(joint, size * size + i, residual)
        for j in range(i + 1):
            prior = 0.0
            for part in range(len(order) // dimensions):
                prior += covariance_of(factors, dimensions, part, i, j)
            noise = source[1 + bands + packed(i, j)] + (_JITTER if i == j else 0.0) * prior
            put(joint, i * size + j, prior + noise)
            put(scratch.error, i, sqrt(noise))  # the last is the diagonal's
        flux = -source[1 + i]
        put(scratch.ceiling, i, flux + sqrt(min(flux, 0.0) ** 2 + (_CEILING * get(scratch.error, i)) ** 2))
    for i in range(len(order)):
        part, axis = divmod(order[i], dimensions)
        for j in range(bands + i + 1):
            other, theirs = (part, j) if j < bands else divmod(order[j - bands], dimensions)
            element = (
                covariance_of(factors, dimensions, part, max(axis, theirs), min(axis, theirs))
                if other == part
                else 0.0
            )
            put(joint, (bands + i) * size + j, element)
    factorise(joint, size, size + 1)


@block
def _redshift_given_fluxes(bands: int, part: int, drawn: draw.Scratch) -> tuple[Lanes, Lanes]:
    """The mean and sigma of the last coordinate of a constituent that has one redshift."""
    dimensions, mean, sigma = bands + 1, 0.0, 0.0
    for row in range(dimensions):
        mean = coordinate_of(drawn.factors, drawn.normals, dimensions, part, row, row)
        sigma = get(drawn.factors, part * row_length(dimensions) + dimensions + packed(row, row))
        slot = part * dimensions + row
        put(drawn.normals, slot, (get(drawn.values, slot) - mean) / sigma)
    return mean, sigma


@block
def _store(source: int, start: int, logarithmic: bool, drawn: draw.Scratch, out: Draws) -> None:
    (_, parts, bands, count), redshifts = out.flux.shape, out.redshift.shape[1]
    own = redshifts // parts
    for part in range(parts):
        for band in range(bands):
            where = ((source * parts + part) * bands + band) * count + start
            store(out.flux, where, get(drawn.values, part * (bands + own) + band))
    for index in range(redshifts):
        redshift = get(drawn.values, index // own * (bands + own) + bands + index % own)
        mean, sigma = _redshift_given_fluxes(bands, index, drawn) if own == 1 else (redshift, 0 * redshift)
        if not logarithmic:  # where only a far tail of the Gaussian is positive, the draw stands for itself
            mean, sigma = if_less(mean, -2 * sigma, redshift, mean), if_less(mean, -2 * sigma, 1e-30, sigma)
        where = (source * redshifts + index) * count + start
        for array, value in ((out.redshift, redshift), (out.mean, mean), (out.sigma, sigma)):
            store(array, where, value)


@lean_kernel
def draw_inside(
    factors: FloatArray,
    chosen: IntArray,
    sources: FloatArray,
    orders: IntArray,
    states: Array,
    table: FloatArray,
    logarithmic: bool,
    scratch: Scratch,
    out: Draws,
    ln_weight: FloatArray,
    tightness: FloatArray,
) -> None:
    """One draw for each chosen tuple, as in `draw.draw`. The weights and wide Gaussians of `out` are not set.

    Args:
        orders: (sources, unknowns): the order of drawing. Constituent c's coordinate i is c * dimensions + i.
        ln_weight: (sources, draws). The mean weight is the probability inside the bounds.
        tightness: (sources, unknowns, draws): about -ln P of each range, given the source alone.
    """
    (_, count, parts), bands, unknowns = chosen.shape, out.flux.shape[2], orders.shape[1]
    dimensions, size, joint = unknowns // parts, bands + unknowns, scratch.joint
    for source in range(len(chosen)):
        for start in range(0, count, LANES):
            fetch(factors, chosen[source], start, scratch.drawn)
            _factorise_jointly(sources[source], bands, dimensions, orders[source], scratch)
            ln_sum = 0.0
            for k in range(bands, size):
                unknown = orders[source, k - bands]
                part, axis = divmod(unknown, dimensions)
                alone = get(scratch.drawn.factors, part * row_length(dimensions) + axis)
                for j in range(bands):
                    alone += get(joint, k * size + j) * get(joint, size * size + j)
                variance = 1 / get(joint, k * size + k)
                mean, sigma = alone, sqrt(variance)
                for j in range(bands, k):
                    mean += get(joint, k * size + j) * get(joint, size * size + j)
                    variance += get(joint, k * size + j) ** 2 / get(joint, j * size + j)

                floor, ceiling = -_UNBOUNDED if logarithmic and axis >= bands else 0.0, _UNBOUNDED
                if axis < bands:
                    error = get(scratch.error, axis)
                    ceiling = if_less(
                        _LOOSE * error, sigma, maximum(get(scratch.ceiling, axis), error), _UNBOUNDED
                    )
                for lane in range(LANES):
                    scratch.uniforms[lane] = 1e-12 + (1 - 2e-12) * uniform(states, source)
                level, normal = get(scratch.uniforms, 0), normals(states, source, table)
                deviate, ln_ratio = normal_between(
                    (floor - mean) / sigma, (ceiling - mean) / sigma, level, normal
                )
                value = maximum(mean + sigma * deviate, floor)
                ln_sum += ln_ratio
                put(joint, size * size + k, sigma * deviate)
                put(scratch.drawn.values, unknown, value)
                if axis < bands:
                    put(scratch.ceiling, axis, get(scratch.ceiling, axis) - value)

                outside = maximum(maximum(floor - alone, alone - ceiling) / sqrt(variance) + 1, 0.0)
                narrow = log(maximum(variance / (ceiling - floor) ** 2, 1.0))
                store(
                    tightness,
                    (source * unknowns + unknown) * count + start,
                    0.5 * (outside * outside + narrow),
                )
            store(ln_weight, source * count + start, ln_sum)
            _store(source, start, logarithmic, scratch.drawn, out)
