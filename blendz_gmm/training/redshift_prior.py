"""p(z | m): the redshifts that are assumed for galaxies of a magnitude that the training set lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from blendz_gmm.arrays import FloatArray, IntArray

#: The redshifts of every table in an extension: even steps in ln(1 + z), up to 6.
LN_STEP = np.log(7) / 400
REDSHIFTS: FloatArray = np.expm1((np.arange(400) + 0.5) * LN_STEP)
#: BPZ's magnitudes are in F814W, at this many Angstrom.
BPZ_WAVELENGTH = 8000.0
#: Benitez (2000), table 1. For early types, spirals and irregulars: alpha, z0 and k of
#: p(z) ~ z^alpha exp(-(z / (z0 + k (m - 20)))^alpha).
_BPZ_TYPES = ((2.465, 0.431, 0.0913), (1.806, 0.390, 0.0636), (0.906, 0.0626, 0.123))
#: BPZ's prior starts at m = 20. Brighter than that, redshifts fall by this many dex per magnitude, a little
#: under the 0.2 of a static universe.
_BRIGHT_SLOPE = 0.17
#: A user's rows are smoothed over this many magnitudes, and this much ln(1 + z).
_MAGNITUDE_WIDTH, _REDSHIFT_WIDTH = 0.25, 0.04


def redshift_cell(redshift: FloatArray) -> IntArray:
    """The index of the nearest of the `REDSHIFTS`."""
    return np.minimum((np.log1p(redshift) / LN_STEP).astype(int), len(REDSHIFTS) - 1)


def bpz_type_shares(magnitude: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The shares of early types, spirals and irregulars, at magnitudes of 20 or more."""
    early, spiral = 0.35 * np.exp(-0.45 * (magnitude - 20)), 0.5 * np.exp(-0.147 * (magnitude - 20))
    return early, spiral, 1 - early - spiral


def bpz_prior(magnitudes: FloatArray) -> FloatArray:
    """The probability of each of the `REDSHIFTS`, shape (magnitudes, redshifts)."""
    faint = np.maximum(magnitudes, 20.0)[:, None]
    nearer = 10 ** (_BRIGHT_SLOPE * (np.clip(magnitudes, 10.0, 20.0)[:, None] - 20))
    prior = np.zeros((len(magnitudes), len(REDSHIFTS)))
    for share, (alpha, z0, k) in zip(bpz_type_shares(faint), _BPZ_TYPES, strict=True):
        power = (REDSHIFTS / (nearer * (z0 + k * (faint - 20)))) ** alpha
        mass = power * np.exp(-power) * (1 + REDSHIFTS)
        prior += share * mass / mass.sum(axis=1, keepdims=True)
    return prior


@dataclass(frozen=True)
class OwnPrior:
    """A user's p(z | m), as weighted points: the galaxies of a deep field, say, or the nodes of a grid."""

    magnitude: FloatArray
    redshift: FloatArray
    weight: FloatArray

    def __call__(self, magnitudes: FloatArray) -> FloatArray:
        """As `bpz_prior`. A magnitude beyond the points' takes the redshifts of the nearest."""
        levels, level = np.unique(self.magnitude.round(2), return_inverse=True)
        cell = redshift_cell(self.redshift)
        counts = np.zeros((len(levels), len(REDSHIFTS)))
        np.add.at(counts, (level, cell), self.weight)
        # The last few of a sample's galaxies are too few to speak for all fainter ones.
        inside = np.clip(magnitudes, *np.quantile(self.magnitude, [0.005, 0.995]))
        distance = ((inside[:, None] - levels) / _MAGNITUDE_WIDTH) ** 2
        near = np.exp(-0.5 * (distance - distance.min(axis=1, keepdims=True)))
        prior = gaussian_filter1d(near @ counts, _REDSHIFT_WIDTH / LN_STEP, axis=1)
        return prior / prior.sum(axis=1, keepdims=True)
