"""Raising p(z) to a power, which makes it narrower above 1 and wider below."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import FloatArray

#: Densities below this part of the peak are rounding. They become zero, and a sample there counts as at it.
_FAINT = 1e-12


def sharpened(pdfs: FloatArray, power: float) -> FloatArray:
    """Each row to the `power`, and no longer normalised."""
    if power == 1:
        return pdfs
    peak = pdfs.max(axis=1, keepdims=True)
    relative = pdfs / np.where(peak > 0, peak, 1)
    return np.where(relative > _FAINT, peak * np.maximum(relative, _FAINT) ** pdfs.dtype.type(power), 0)


def sample_weights(grid: FloatArray, pdfs: FloatArray, samples: FloatArray, power: float) -> FloatArray:
    """What makes draws from `pdfs`, shape (sources, draws), into draws from the `sharpened` ones."""
    nearest = np.clip(np.nan_to_num(samples / grid[1]).round(), 0, len(grid) - 1).astype(int)
    density = np.take_along_axis(pdfs, nearest, axis=1) + _FAINT * pdfs.max(axis=1, keepdims=True) + 1e-30
    weights = density.astype(float) ** (power - 1)
    return weights / weights.sum(axis=1, keepdims=True)
