"""The array layouts that kernels read."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import DTypeLike

from blendz_gmm.arrays import FloatArray
from blendz_gmm.simd.lanes import LANES

#: The noise variance that stands for an unobserved value of order 1. It marginalises the value
#: to rounding error, and lowers each ln density by a constant.
UNOBSERVED = 1e24
MOST_VARIANCE = 1e30
_triangle = functools.cache(np.tril_indices)


def aligned_zeros(*shape: int, dtype: DTypeLike = float) -> FloatArray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    padded = np.zeros(size + LANES, dtype)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + size].reshape(shape)


def aligned(array: FloatArray, dtype: DTypeLike = float) -> FloatArray:
    """A copy of `array` that starts on a cache line."""
    copy = aligned_zeros(*array.shape, dtype=dtype)
    copy[...] = array
    return copy


def as_rows(scalars: FloatArray, vectors: FloatArray, matrices: FloatArray) -> FloatArray:
    """One row for each item: its scalar, its vector, and its matrix's lower triangle by rows."""
    i, j = _triangle(vectors.shape[1])
    return np.ascontiguousarray(np.column_stack([scalars, vectors, matrices[:, i, j]]))


def measurement_rows(values: FloatArray, noise: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Rows of (0, minus the values, noise), and the constant that completes each one's ln densities.

    Adding a component's row to one gives the residual and its covariance. NaN is unobserved.
    """
    missing = ~np.isfinite(values)
    noise = np.where(missing[:, :, None] | missing[:, None, :], 0.0, np.minimum(noise, MOST_VARIANCE))
    np.einsum("nii->ni", noise)[missing] = UNOBSERVED
    constant = 0.5 * np.where(missing, np.log(UNOBSERVED), -np.log(2 * np.pi)).sum(axis=1)
    return as_rows(np.zeros(len(values)), np.where(missing, 0.0, -values), noise), constant


def from_rows(rows: FloatArray, size: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The inverse of `as_rows`, for symmetric matrices."""
    i, j = _triangle(size)
    matrices = np.empty((len(rows), size, size))
    matrices[:, i, j] = matrices[:, j, i] = rows[:, 1 + size : 1 + size + len(i)]
    return rows[:, 0], rows[:, 1 : 1 + size], matrices


def padded(rows: FloatArray, scalar: float) -> FloatArray:
    """`rows` filled to a multiple of 16 by copies of the last, with `scalar` to mark them as absent."""
    filler = np.repeat(rows[-1:], -len(rows) % LANES, axis=0)
    filler[:, 0] = scalar
    return np.concatenate([rows, filler])


def pad_columns(rows: FloatArray, multiple: int = LANES) -> FloatArray:
    """`rows` with zeros added, up to a whole `multiple` of columns."""
    return np.concatenate([rows, np.zeros((len(rows), -rows.shape[1] % multiple))], axis=1)


def as_tiles(rows: FloatArray) -> FloatArray:
    """Each 16 rows transposed, shape (tiles, columns, LANES), so that a column is one vector."""
    return aligned(rows.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1))
