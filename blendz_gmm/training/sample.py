"""The galaxies that a prior is fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.photometry import Photometry

#: A reference is as good at this signal-to-noise as at any higher one: ratios are then nearly Gaussian.
_DETECTED = 10.0
#: Colours blur a cut, so the band that was cut in ends within this part of any other's span.
_ABRUPT = 0.7
#: A galaxy with less than this part of its weight is left out, so that no component starts on it.
_LEAST_CHANCE = 0.03


@dataclass(frozen=True)
class TrainingSet:
    """Galaxies that all have a redshift, a positive weight and at least one observed band."""

    photometry: Photometry
    #: (galaxies, redshifts); there are two, in order, for blends.
    redshift: FloatArray
    redshift_error: FloatArray
    weights: FloatArray
    #: The index of the reference band.
    reference: int
    logarithmic: bool
    #: A sample of the catalogue that the model is meant for, with positive reference fluxes, and its density
    #: over the training set's at each galaxy. Unlike `weights`, that does not enter the fit.
    target: Photometry | None = None
    target_ratio: FloatArray | None = None
    ids: Array | None = None
    #: The rows that were set aside for being at redshift 0, if they are many.
    at_rest: Photometry | None = None
    #: The chance that each redshift is wrong, until that has been made part of `weights`.
    p_wrong: FloatArray | None = None

    @classmethod
    def plain(
        cls, photometry: Photometry, redshift: FloatArray | float, reference: int, logarithmic: bool
    ) -> TrainingSet:
        """Sources of equal weight with exact redshifts. One number stands in for unknown ones."""
        ones = np.ones((len(photometry), 1))
        return cls(photometry, redshift * ones, 0 * ones, ones[:, 0], reference, logarithmic)

    def __len__(self) -> int:
        return len(self.redshift)

    def __getitem__(self, rows: Array) -> TrainingSet:
        names = ("photometry", "redshift", "redshift_error", "weights", "target_ratio", "ids", "p_wrong")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{name: values[rows] for name, values in columns.items() if values is not None})

    @property
    def importance(self) -> FloatArray:
        """How much each galaxy counts in a score."""
        return self.weights if self.target_ratio is None else self.weights * self.target_ratio

    def weighted_by(self, chance: FloatArray) -> TrainingSet:
        """Each galaxy with its weight multiplied by its chance of belonging in the set."""
        return replace(self, weights=self.weights * chance)[chance > _LEAST_CHANCE]

    def kept_by_weight(self, rng: np.random.Generator) -> BoolArray:
        """A random choice by the weights, so that the galaxies that it keeps count about equally."""
        return rng.random(len(self)) * np.quantile(self.weights, 0.9) < self.weights

    def at_most(self, count: int, rng: np.random.Generator) -> TrainingSet:
        """All the galaxies, or a random `count` of them."""
        return self if len(self) <= count else self[np.sort(rng.choice(len(self), count, replace=False))]

    def with_redshifts(self, values: FloatArray, noise: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`values` and their `noise` with the mixture's redshift coordinates put in front."""
        count = self.redshift.shape[1]
        redshift, error = self.redshift, self.redshift_error
        if self.logarithmic:
            redshift, error = np.log(redshift), error / redshift
        noise = np.pad(noise, ((0, 0), (count, 0), (count, 0)))
        noise[:, range(count), range(count)] = error**2
        return np.column_stack([redshift, values]), noise


def choose_reference(photometry: Photometry) -> int:
    """The band that the galaxies were plainly selected in, or failing that the best measured."""
    band = cut_band(photometry)
    if band is not None:
        return band
    ratios, candidates = _best_detected(photometry)
    return int(candidates[np.argmax(np.log1p(ratios[:, candidates]).mean(axis=0))])


def cut_band(photometry: Photometry, *, shallow: bool = False) -> int | None:
    """Among the best-detected bands, one whose counts end far more abruptly than any other's.

    With `shallow`, any band counts in which nearly all sources are detected, however weakly.
    """
    ratios, candidates = _best_detected(photometry)
    if shallow:
        candidates = np.union1d(candidates, np.flatnonzero((ratios > 2).mean(axis=0) > 0.98))
    if len(candidates) < 2 or not photometry.observed.any():
        return None
    flux = np.where(photometry.observed, photometry.flux, np.nan)[:, candidates]
    edge, inside = column_quantiles(flux, [0.005, 0.1])
    softness = 1 - edge / np.maximum(inside, 1e-300)
    first, second = np.argsort(softness)[:2]
    return int(candidates[first]) if softness[first] < _ABRUPT * softness[second] else None


def _best_detected(photometry: Photometry) -> tuple[FloatArray, IntArray]:
    """Each signal-to-noise, and the bands within 3% of the best rate of detection."""
    ratios = np.clip(photometry.signal_to_noise, 0, 1e6)
    detection = np.minimum(ratios, _DETECTED).mean(axis=0)
    return ratios, np.flatnonzero(detection >= 0.97 * detection.max())


def column_quantiles(values: FloatArray, levels: float | Sequence[float]) -> FloatArray:
    """Of each column's observed values; 0 if it has none."""
    return np.nanquantile(np.where(np.isfinite(values).any(axis=0), values, 0.0), levels, axis=0)


def robust_spread(values: FloatArray) -> FloatArray:
    """Each column's half-range between the 16th and 84th percentiles, or failing that something positive."""
    low, high = column_quantiles(values, [0.16, 0.84])
    fallback = column_quantiles(abs(values), 1.0)
    return np.where(high > low, 0.5 * (high - low), np.where(fallback > 0, fallback, 1.0))
