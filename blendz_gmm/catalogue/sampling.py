"""Samples that do not depend on the order of the rows, or on how they are split among files."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from blendz_gmm.arrays import Array, IntArray


def hashed(values: Array) -> Array:
    """A 64-bit key for each id, or for each row of numbers."""
    is_text, keys = values.dtype.kind == "S", np.zeros(len(values), np.uint64)
    if is_text:
        words = np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize)
    else:
        words = np.c_[
            np.nan_to_num(values.astype(float)).view(np.uint64) if values.dtype.kind == "f" else values
        ]
    for bits in (column.astype(np.uint64) for column in words.T):
        mixed = (keys ^ bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash
        keys = np.where(is_text & (bits == 0), keys, mixed ^ (mixed >> 29))  # padding does not count
    return keys


def least_hashed(chunks: Iterable[tuple[IntArray, Array]], count: int) -> tuple[IntArray, Array]:
    """From chunks of row numbers and their values: the `count` rows of least hash, in its order, and that."""
    rows, keys = np.zeros(0, np.intp), np.zeros(0, np.uint64)
    for numbers, values in chunks:
        new = hashed(values)
        hopeful = new < keys[-1] if len(keys) == count else slice(None)
        rows, keys = np.r_[rows, numbers[hopeful]], np.r_[keys, new[hopeful]]
        order = np.argsort(keys, kind="stable")[:count]
        rows, keys = rows[order], keys[order]
    return rows, keys


def by_run(rows: IntArray, runs: Iterable[tuple[int, int]]) -> Iterable[tuple[int, int, IntArray]]:
    """For each of the `runs` that has some of the sorted `rows`: the span to read, and their places in it."""
    for run in runs:
        if len(own := rows[slice(*np.searchsorted(rows, run))]):
            yield int(own[0]), int(own[-1]) + 1, own - own[0]
