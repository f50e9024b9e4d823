"""Sorting sources into tomographic bins and adding up their posteriors, a chunk at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.flags import Flag

#: The columns by which held-out galaxies are matched to a bin's sources, where the posteriors have them.
FEATURES = ("ln_brightness_evidence", "zmean", "zstd")


@dataclass(frozen=True)
class Stack:
    """What is kept of a bin's sources.

    Attributes:
        pdf: Their weighted mean posterior.
        variance: That of the weighted mean of their true redshifts, if their posteriors are right.
        effective_count: (sum of weights)^2 / sum of weights^2.
        features, weights: A fair sample of the sources, a row each.
    """

    pdf: FloatArray
    variance: float
    effective_count: float
    features: FloatArray
    weights: FloatArray


def bin_index(estimates: FloatArray, edges: FloatArray) -> IntArray:
    """The bin of each estimate, from 0; -1 for NaN or outside. A bin includes its lower edge."""
    estimates = np.asarray(estimates, np.float32)  # as stored, so that a mode of 0.42 is on the edge 0.42
    index = np.searchsorted(np.asarray(edges, np.float32), estimates, side="right") - 1
    return np.where(index < len(edges) - 1, index, -1).astype(np.int32)


class StackTally:
    """Sums over each bin's sources, and the `features` of every `stride`-th source.

    Attributes:
        counts, weights, outside: Each bin's sources, their weight, and that outside the training set.
    """

    def __init__(self, bins: int, grid_points: int, features: Sequence[str], stride: int) -> None:
        self.features, self._stride, self._seen = tuple(features), stride, 0
        self.counts = np.zeros(bins, np.int64)
        self.weights, self.outside, self._squares, self._variances = np.zeros((4, bins))
        self._pdfs = np.zeros((bins, grid_points))
        self._samples: list[list[FloatArray]] = [[] for _ in range(bins)]

    def add(
        self, bins: IntArray, weights: FloatArray, pdfs: FloatArray, columns: Mapping[str, Array]
    ) -> None:
        """Add the next sources. `columns` has `flags`, `zstd` and the features."""
        sampled = ((self._seen + np.arange(len(bins))) % self._stride == 0) & (weights > 0)
        self._seen += len(bins)
        for index in np.unique(bins[bins >= 0]):
            rows = bins == index
            own = weights[rows]
            self.counts[index] += len(own)
            self.weights[index] += own.sum()
            self.outside[index] += own @ (columns["flags"][rows] & Flag.OUTSIDE_TRAINING.value > 0)
            self._squares[index] += own @ own
            self._variances[index] += own**2 @ columns["zstd"][rows] ** 2
            self._pdfs[index] += own @ pdfs[rows]
            kept = rows & sampled
            self._samples[index].append(
                np.column_stack([weights[kept], *(columns[name][kept] for name in self.features)])
            )

    def stack(self, index: int) -> Stack:
        """Of a bin that has some weight."""
        total, sample = self.weights[index], np.concatenate(self._samples[index])
        return Stack(
            self._pdfs[index] / total,
            self._variances[index] / total**2,
            total**2 / self._squares[index],
            sample[:, 1:],
            sample[:, 0],
        )
