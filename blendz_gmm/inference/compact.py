"""A gridded p(z) as the fewest Gaussians found whose CDF stays within a tolerance of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from blendz_gmm.arrays import FloatArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.kernels.compact_fit import Scratch, compress_rows

#: A gridded p(z) is itself no better than the first, and no larger than a few times the second would be.
MIN_TOLERANCE, MAX_COMPACT_COMPONENTS = 0.001, 32


@dataclass(frozen=True)
class CompactPdfs:
    """Mixtures of shape (sources, components), heaviest first and padded with weight 0 and std 1.

    `error` is the largest difference between the two CDFs. A source with no p(z) is NaN throughout.
    """

    weights: FloatArray
    means: FloatArray
    stds: FloatArray
    error: FloatArray


def check_compression(tolerance: float, max_components: int) -> None:
    """Refuse settings that `compress_pdfs` cannot honour."""
    if not MIN_TOLERANCE <= tolerance < 1:
        raise GmmzError(f"The tolerance is {tolerance}.\nGive one from {MIN_TOLERANCE} to below 1.")
    if not 1 <= max_components <= MAX_COMPACT_COMPONENTS:
        raise GmmzError(f"Cannot keep {max_components} components.\nGive 1 to {MAX_COMPACT_COMPONENTS}.")


def compress_pdfs(
    grid: FloatArray, pdfs: FloatArray, *, tolerance: float = 0.01, max_components: int = 8
) -> CompactPdfs:
    """Compress piecewise-linear p(z), shape (sources, points), on a uniform grid."""
    check_compression(tolerance, max_components)
    total = pdfs.sum(axis=1, dtype=float) - 0.5 * pdfs[:, [0, -1]].sum(axis=1, dtype=float)
    usable = np.isfinite(total) & (total > 0) & (pdfs >= 0).all(axis=1)
    found = np.zeros((usable.sum(), max_components, 3))
    found[:, :, 0] = -np.inf
    mixtures, error = np.full((len(pdfs), max_components, 3), np.nan), np.full(len(pdfs), np.nan)
    scratch, errors = Scratch.sized(len(grid), tolerance, max_components), np.empty(len(found))
    compress_rows(pdfs[usable] / total[usable, None], float(tolerance), scratch, found, errors)
    error[usable] = errors
    mixtures[usable] = np.take_along_axis(found, np.argsort(-found[:, :, :1], axis=1), axis=1)
    weights, means, stds = softmax(mixtures[:, :, 0], axis=1), mixtures[:, :, 1], np.exp(mixtures[:, :, 2])
    step, padding = (grid[-1] - grid[0]) / (len(grid) - 1), weights == 0
    means, stds = np.where(padding, 0.0, grid[0] + step * means), np.where(padding, 1.0, step * stds)
    return CompactPdfs(*(values.astype(np.float32) for values in (weights, means, stds, error)))
