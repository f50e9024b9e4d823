"""The galaxies that a prior is fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.photometry import Photometry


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
        columns = (self.photometry, self.redshift, self.redshift_error, self.weights)
        return TrainingSet(*(column[rows] for column in columns), self.reference, self.logarithmic)  # type: ignore[call-arg]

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
    """The band in which the faintest tenth of the galaxies are best detected."""
    detection = np.minimum(signal_to_noise(photometry), 1e4)
    return int(
        np.argmax(np.quantile(detection, 0.02, axis=0).clip(0) + 0.01 * np.quantile(detection, 0.5, axis=0))
    )


def robust_spread(values: FloatArray) -> FloatArray:
    """Each column's half-range between the 16th and 84th percentiles, or failing that something positive."""
    low, high = np.nanquantile(values, [0.16, 0.84], axis=0)
    fallback = np.nanmax(abs(values), axis=0)
    return np.where(high > low, 0.5 * (high - low), np.where(fallback > 0, fallback, 1.0))
