"""The L D L^T factorisation of 16 matrices at once.

A work array holds row-major matrices with the lane as the innermost axis, so that every step is
one vector instruction. Right-hand sides are extra rows below the matrix.
"""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.compilation import block
from blendz_gmm.mixture.kernels.elementary import log, maximum
from blendz_gmm.mixture.kernels.lanes import LANES, Lanes, load, spread, store


def aligned_zeros(*shape: int) -> FloatArray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    padded = np.zeros(size + 8)
    start = -padded.ctypes.data % 64 // 8
    return padded[start : start + size].reshape(shape)


def aligned(array: FloatArray) -> FloatArray:
    """A copy of `array` that starts on a cache line."""
    copy = aligned_zeros(*array.shape)
    copy[...] = array
    return copy


@block
def get(work: FloatArray, slot: int) -> Lanes:
    return load(work, slot * LANES)


@block
def put(work: FloatArray, slot: int, value: Lanes) -> None:
    store(work, slot * LANES, value)


@block
def packed(i: int, j: int) -> int:
    """Where element (i, j) is in a lower triangle stored by rows; j <= i."""
    return (i * (i + 1) >> 1) + j


@block
def factorise(work: FloatArray, size: int, rows: int) -> Lanes:
    """Factorise the lower triangle in place, and return ln det.

    Afterwards L is below the diagonal and 1/D on it, and each further row r, up to `rows` in
    all, has become L^-1 r.
    """
    ln_det, product = spread(0.0), spread(1.0)
    for j in range(size):
        diagonal = get(work, j * size + j)
        pivot = diagonal
        for k in range(j):
            unscaled = get(work, j * size + k)
            scaled = unscaled * get(work, k * size + k)
            put(work, j * size + k, scaled)
            pivot -= unscaled * scaled
        pivot = maximum(pivot, diagonal * 1e-15)
        put(work, j * size + j, 1.0 / pivot)
        for i in range(j + 1, rows):
            value = get(work, i * size + j)
            for k in range(j):
                value -= get(work, i * size + k) * get(work, j * size + k)
            put(work, i * size + j, value)
        product *= pivot
        if j & 7 == 7 or j == size - 1:  # often enough that the product cannot overflow
            ln_det += log(product)
            product = spread(1.0)
    return ln_det


@block
def inner(work: FloatArray, size: int, left: int, right: int) -> Lanes:
    """a^T S^-1 b for the right-hand sides in rows `left` and `right` of a factorised array."""
    value = spread(0.0)
    for k in range(size):
        value += get(work, left * size + k) * get(work, right * size + k) * get(work, k * size + k)
    return value


@block
def back_substitute(work: FloatArray, size: int, row: int) -> None:
    """Turn a right-hand side of a factorised array into S^-1 r."""
    for i in range(size - 1, -1, -1):
        value = get(work, row * size + i) * get(work, i * size + i)
        for k in range(i + 1, size):
            value -= get(work, k * size + i) * get(work, row * size + k)
        put(work, row * size + i, value)
