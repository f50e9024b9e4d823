"""The array layouts that kernels read."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.kernels.factor import aligned
from blendz_gmm.mixture.kernels.lanes import LANES


def as_rows(scalars: FloatArray, vectors: FloatArray, matrices: FloatArray) -> FloatArray:
    """One row for each item: its scalar, its vector, and its matrix's lower triangle by rows."""
    i, j = np.tril_indices(vectors.shape[1])
    return np.ascontiguousarray(np.column_stack([scalars, vectors, matrices[:, i, j]]))


def from_rows(rows: FloatArray, size: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The inverse of `as_rows`, for symmetric matrices."""
    i, j = np.tril_indices(size)
    matrices = np.empty((len(rows), size, size))
    matrices[:, i, j] = matrices[:, j, i] = rows[:, 1 + size :]
    return rows[:, 0], rows[:, 1 : 1 + size], matrices


def padded(rows: FloatArray, scalar: float) -> FloatArray:
    """`rows` filled to a multiple of 16 by copies of the last, with `scalar` to mark them as absent."""
    filler = np.repeat(rows[-1:], -len(rows) % LANES, axis=0)
    filler[:, 0] = scalar
    return np.concatenate([rows, filler])


def as_tiles(rows: FloatArray) -> FloatArray:
    """Each 16 rows transposed, shape (tiles, columns, LANES), so that a column is one vector."""
    return aligned(rows.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1))
