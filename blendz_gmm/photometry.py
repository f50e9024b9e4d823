"""Observed fluxes with their noise, and AB magnitudes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray

#: The AB magnitude of 1 nJy.
NANOJANSKY_ZERO_POINT = 31.4
#: One magnitude, in ln flux.
POGSON = 0.4 * math.log(10)
#: The signal-to-noise at which a scale of the errors has half its effect. Below it, the sky sets an error.
_HALF_SCALED = 15.0
#: Places in `Photometry.shapes`.
ANGLE, THIRD_MOMENTS = 3, slice(4, 8)


def flux_of_magnitude(magnitude: Any) -> Any:
    """The flux in nJy of AB magnitudes; of a zero point, therefore, the size of the unit."""
    return np.exp(POGSON * (NANOJANSKY_ZERO_POINT - np.asarray(magnitude)))


def magnitude_of_flux(flux: Any) -> Any:
    """The AB magnitude of positive fluxes in nJy."""
    return NANOJANSKY_ZERO_POINT - np.log(flux) / POGSON


@dataclass(frozen=True)
class Photometry:
    """Fluxes and 1-sigma errors, float64 of shape (sources, bands).

    An unobserved band has NaN for its flux. An undetected band is an ordinary measurement.
    `covariance`, of shape (sources, bands, bands), is given only when the noise is correlated;
    its diagonal is then `error` squared. A row of `shapes` has a source's size, its ellipticity
    (a^2 - b^2) / (a^2 + b^2) and the size of its PSF. The angle of its major axis, in radians from x towards
    y, and its third moments xxx, xxy, xyy and yyy may follow. NaN is unknown.
    """

    bands: tuple[str, ...]
    flux: FloatArray
    error: FloatArray
    covariance: FloatArray | None = None
    shapes: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.flux)

    def __getitem__(self, rows: slice | Array) -> Photometry:
        covariance, shapes = (None if each is None else each[rows] for each in (self.covariance, self.shapes))
        return Photometry(self.bands, self.flux[rows], self.error[rows], covariance, shapes)

    def in_bands(self, indices: Array) -> Photometry:
        """Only the bands `indices`."""
        covariance = None if self.covariance is None else self.covariance[:, indices[:, None], indices]
        bands = tuple(self.bands[index] for index in indices)
        return Photometry(bands, self.flux[:, indices], self.error[:, indices], covariance, self.shapes)

    def positive_in(self, band: int) -> Photometry:
        """Only the sources that have a positive flux in `band`."""
        return self[(self.observed & (self.flux > 0))[:, band]]

    @property
    def observed(self) -> BoolArray:
        """Which bands of which sources hold a measurement."""
        return np.isfinite(self.flux) & np.isfinite(self.error)

    @property
    def signal_to_noise(self) -> FloatArray:
        """Flux over error, and 0 where unobserved."""
        return np.where(self.observed, self.flux / np.maximum(self.error, 1e-150), 0.0)

    def noise(self) -> FloatArray:
        """Noise covariances, shape (sources, bands, bands), zero for unobserved bands."""
        observed = self.observed
        if self.covariance is not None:
            return np.where(observed[:, :, None] & observed[:, None, :], self.covariance, 0.0)
        return np.where(observed, self.error, 0.0)[:, :, None] ** 2 * np.eye(len(self.bands))

    def scaled(self, factors: FloatArray) -> Photometry:
        """Each source made brighter by its factor, at the same signal-to-noise."""
        factors = factors[:, None]
        covariance = None if self.covariance is None else self.covariance * factors[:, :, None] ** 2
        return replace(self, flux=self.flux * factors, error=self.error * factors, covariance=covariance)

    def with_error_scale(self, scale: float) -> Photometry:
        """Multiply the errors of well-detected fluxes by `scale`; those of faint ones hardly change."""
        if scale == 1:
            return self
        signal = np.where(self.observed, np.maximum(self.flux, 0.0), 0.0) ** 2
        factor = scale ** (signal / (signal + (_HALF_SCALED * np.nan_to_num(self.error)) ** 2 + 1e-300))
        covariance = self.covariance
        if covariance is not None:
            covariance = covariance * factor[:, :, None] * factor[:, None, :]
        return replace(self, error=self.error * factor, covariance=covariance)

    def with_error_floor(self, fraction: float) -> Photometry:
        """Add `fraction` of each flux to its error, in quadrature."""
        if fraction == 0:
            return self
        extra = fraction * np.where(self.observed, self.flux, 0.0)
        covariance = self.covariance
        if covariance is not None:
            covariance = covariance + extra[:, :, None] ** 2 * np.eye(len(self.bands))
        return replace(self, error=np.hypot(self.error, extra), covariance=covariance)


def join_photometry(pieces: Sequence[Photometry]) -> Photometry:
    """The sources of several pieces, which have the same bands and columns."""

    def joined(name: str) -> Any:
        arrays = [getattr(piece, name) for piece in pieces]
        return None if arrays[0] is None else np.concatenate(arrays)

    return Photometry(pieces[0].bands, *map(joined, ("flux", "error", "covariance", "shapes")))
