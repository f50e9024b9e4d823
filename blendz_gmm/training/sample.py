"""The galaxies that a prior is fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.photometry import Photometry

#: A band is as good a reference at this signal-to-noise as at any higher one.
_DETECTED = 10.0
#: A band has been cut in if its faintest galaxies span less than this part of what any other's do.
_ABRUPT = 0.7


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

    def __len__(self) -> int:
        return len(self.redshift)

    def __getitem__(self, rows: Array) -> TrainingSet:
        columns = ("photometry", "redshift", "redshift_error", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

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


def signal_to_noise(photometry: Photometry) -> FloatArray:
    """Flux over error, and 0 where unobserved."""
    return np.where(photometry.observed, photometry.flux / np.maximum(photometry.error, 1e-150), 0.0)


def choose_reference(photometry: Photometry) -> int:
    """The band that the galaxies were plainly selected in, or failing that the best measured.

    Either way it is one of those in which the most galaxies are detected.
    """
    ratios = np.clip(signal_to_noise(photometry), 0, 1e6)
    detection = np.minimum(ratios, _DETECTED).mean(axis=0)
    candidates = np.flatnonzero(detection >= 0.97 * detection.max())
    flux = np.where(photometry.observed, photometry.flux, np.nan)[:, candidates]
    edge, inside = np.nanquantile(flux, [0.005, 0.1], axis=0)
    softness = 1 - edge / np.maximum(inside, 1e-300)
    order = np.argsort(softness)
    if len(order) > 1 and softness[order[0]] < _ABRUPT * softness[order[1]]:
        return int(candidates[order[0]])
    return int(candidates[np.argmax(np.log1p(ratios[:, candidates]).mean(axis=0))])


def column_quantiles(values: FloatArray, levels: float | Sequence[float]) -> FloatArray:
    """Of each column's observed values; 0 if it has none."""
    return np.nanquantile(np.where(np.isfinite(values).any(axis=0), values, 0.0), levels, axis=0)


def robust_spread(values: FloatArray) -> FloatArray:
    """Each column's half-range between the 16th and 84th percentiles, or failing that something positive."""
    low, high = column_quantiles(values, [0.16, 0.84])
    fallback = column_quantiles(abs(values), 1.0)
    return np.where(high > low, 0.5 * (high - low), np.where(fallback > 0, fallback, 1.0))
