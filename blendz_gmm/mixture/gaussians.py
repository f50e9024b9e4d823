"""The Gaussian mixture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray


@dataclass(frozen=True)
class Mixture:
    """Weights (components,), means (components, D) and covariances (components, D, D)."""

    weights: FloatArray
    means: FloatArray
    covariances: FloatArray

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, components: slice | Array) -> Mixture:
        return Mixture(self.weights[components], self.means[components], self.covariances[components])

    @property
    def dimensions(self) -> int:
        return self.means.shape[1]

    def normalised(self) -> Mixture:
        """The same components with weights that sum to 1."""
        return Mixture(self.weights / self.weights.sum(), self.means, self.covariances)

    def marginal(self, axes: Sequence[int] | IntArray) -> Mixture:
        """The distribution of the coordinates `axes`, in that order."""
        index = np.asarray(axes)
        return Mixture(self.weights, self.means[:, index], self.covariances[:, index[:, None], index])

    def rescaled(self, scale: FloatArray, shift: FloatArray | float = 0.0) -> Mixture:
        """The distribution of `scale * x + shift`."""
        return Mixture(self.weights, self.means * scale + shift, self.covariances * np.outer(scale, scale))

    def merged(self, groups: IntArray) -> Mixture:
        """One Gaussian for each of the labels 0, 1, ..., with the weight and moments of its members."""
        weights = np.bincount(groups, self.weights).astype(float)
        share = self.weights / weights[groups]

        def averaged(values: FloatArray) -> FloatArray:
            sums = [np.bincount(groups, share * column) for column in values.reshape(len(self), -1).T]
            return np.stack(sums, axis=1, dtype=float).reshape(-1, *values.shape[1:])

        means = averaged(self.means)
        offset = self.means - means[groups]
        return Mixture(weights, means, averaged(self.covariances + offset[:, :, None] * offset[:, None, :]))

    def sample(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Independent draws, shape (size, D)."""
        counts = rng.multinomial(size, self.weights / self.weights.sum())
        draws = rng.standard_normal((size, self.dimensions))
        factors = np.linalg.cholesky(self.covariances)
        stops = np.cumsum(counts)
        for component in np.flatnonzero(counts):
            block = draws[stops[component] - counts[component] : stops[component]]
            block[:] = block @ factors[component].T + self.means[component]
        return draws[rng.permutation(size)]


def concatenate(mixtures: Sequence[Mixture]) -> Mixture:
    """All the components of several mixtures, with their weights as they are."""
    return Mixture(
        np.concatenate([mixture.weights for mixture in mixtures]),
        np.concatenate([mixture.means for mixture in mixtures]),
        np.concatenate([mixture.covariances for mixture in mixtures]),
    )
