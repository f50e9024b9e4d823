"""Random numbers. Each source has its own stream, so its result cannot depend on its neighbours."""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import ndtri

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.simd.compilation import block
from blendz_gmm.simd.lanes import LANES, Lanes, load

#: The table of normals takes 32 kB, so that it stays in the cache, and reaches 3.8 sigma.
_TABLE_BITS = 13
#: SplitMix64's increment: 2^64 over the golden ratio.
_STEP = np.uint64(0x9E3779B97F4A7C15)


@block
def scramble(state: Array) -> Array:
    """The SplitMix64 output function, for a uint64 or an array of them."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@block
def _next_bits(states: Array, source: int) -> Array:
    states[source] += _STEP
    return scramble(states[source])


@block
def uniform(states: Array, source: int) -> float:
    """A number in [0, 1)."""
    return np.int64(_next_bits(states, source) >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@block
def normals(states: Array, source: int, table: FloatArray) -> Lanes:
    """16 standard normals for the price of one random number: a random window on `normal_table`."""
    return load(table, np.int64(_next_bits(states, source) >> np.uint64(64 - _TABLE_BITS)))


@functools.cache
def normal_table() -> FloatArray:
    """Evenly spaced quantiles of the normal distribution, shuffled, with the start repeated at the end."""
    size = 1 << _TABLE_BITS
    quantiles = ndtri((np.arange(size) + 0.5) / size)
    table = (quantiles / quantiles.std())[np.argsort(scramble(np.arange(size, dtype=np.uint64) * _STEP))]
    return np.concatenate([table, table[:LANES]], dtype=np.float32)


def start_streams(ids: Array, seed: int) -> Array:
    """A state for each source. A whole-number id gives the same one as integer, float or text."""
    if ids.dtype.kind in "iuf":
        keys = np.nan_to_num(ids).astype(np.int64).view(np.uint64)
    else:
        keys = np.zeros(len(ids), np.uint64)
        text = np.ascontiguousarray(ids if ids.dtype.kind == "S" else np.char.encode(ids.astype(str)))
        for letters in text.view(np.uint8).reshape(len(ids), text.itemsize).T.astype(np.uint64):
            digits = letters - np.uint64(ord("0"))
            following = np.where(digits < 10, keys * np.uint64(10) + digits, scramble(keys + letters))
            keys = np.where(letters == 0, keys, following)
    return scramble(scramble(keys + _STEP) + scramble(np.array([seed], np.uint64) * _STEP))


@block
def pick_evenly(weights: FloatArray, whole: float, offset: float, picks: IntArray) -> None:
    """`systematic_picks` for one row, whose sum is `whole`. A weight of 0 is never picked if any is not."""
    index, last, step = 0, len(weights) - 1, whole / len(picks)
    while last > 0 and not weights[last] > 0:
        last -= 1
    remaining = step * offset
    for pick in range(len(picks)):
        while index < last and weights[index] <= remaining:
            remaining -= weights[index]
            index += 1
        remaining += step
        picks[pick] = index


def systematic_picks(weights: FloatArray, offsets: FloatArray, count: int) -> IntArray:
    """For each row of `weights`, `count` columns in proportion to them, evenly spaced and in order.

    `offsets` has one uniform random number for each row.
    """
    cumulative = np.cumsum(weights, axis=1, dtype=float)
    levels = (np.arange(count) + offsets[:, None]) / count * cumulative[:, -1:]
    picks = [sums[:-1].searchsorted(own, "right") for sums, own in zip(cumulative, levels, strict=True)]
    return np.array(picks, np.intp).reshape(levels.shape)
