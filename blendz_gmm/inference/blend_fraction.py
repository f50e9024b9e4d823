"""The share of a catalogue's sources that are blends, fitted to their evidences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import Array, FloatArray

_STEP = 0.05
_LEVELS = 501  # a hypothesis e^25 less likely than the best is as good as excluded


@dataclass(frozen=True)
class BlendFraction:
    """`shares` has the fraction of sources with 1, 2, ... constituents; `error` is that of `value`."""

    shares: tuple[float, ...]
    error: float

    @property
    def value(self) -> float:
        """The fraction with more than one constituent."""
        return 1 - self.shares[0]


class EvidenceHistogram:
    """Counts of sources by their ln evidence ratios, which is all that the fit needs.

    Its size is bounded whatever the number of sources, and it does not depend on their order.
    """

    def __init__(self, hypotheses: int) -> None:
        self._shape = (_LEVELS,) * hypotheses
        self._cells = np.empty(0, np.int64)
        self._counts: Array = np.empty(0)

    def add(self, ln_evidence: FloatArray) -> None:
        """Count sources, shape (sources, hypotheses). Each needs a finite largest evidence."""
        deficit = ln_evidence.max(axis=1, keepdims=True) - ln_evidence
        levels = np.minimum(np.rint(deficit / _STEP), _LEVELS - 1).astype(np.int64)
        cells = np.concatenate([self._cells, np.ravel_multi_index(tuple(levels.T), self._shape)])
        self._cells, position = np.unique(cells, return_inverse=True)
        self._counts = np.bincount(position, np.concatenate([self._counts, np.ones(len(levels))]))

    def fit(self) -> BlendFraction:
        """Maximise sum_i ln sum_k share_k E_ik; the error comes from the curvature at the maximum.

        One certain source of each kind is added (Laplace's rule), so that no share is ever 0 or 1.
        """
        kinds = len(self._shape)
        levels = np.transpose(np.unravel_index(self._cells, self._shape))
        likelihood = np.vstack([np.exp(-_STEP * levels), np.eye(kinds)])
        shares, covariance = _maximise(likelihood, np.concatenate([self._counts, np.ones(kinds)]))
        return BlendFraction(tuple(shares.tolist()), float(np.sqrt(covariance.sum())))


def _maximise(likelihood: FloatArray, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The best shares and the covariance of all but the first, by Newton's method (it is concave)."""
    kinds = likelihood.shape[1]
    shares: FloatArray = np.full(kinds, 1 / kinds)
    contrast = likelihood[:, 1:] - likelihood[:, :1]
    for _ in range(200):
        density = likelihood @ shares
        score = contrast / density[:, None]
        gradient = counts @ score
        covariance = np.linalg.inv(score.T * counts @ score)
        move = covariance @ gradient
        if gradient @ move < 1e-8:  # within 1e-4 standard errors
            break
        step = np.concatenate([[-move.sum()], move])
        while (shares + step <= 0).any() or counts @ np.log1p(likelihood @ step / density) < 0:
            step /= 2
        shares = shares + step
    return shares, covariance
