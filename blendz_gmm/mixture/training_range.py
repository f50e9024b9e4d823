"""The brightnesses and colours that a training set covers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.photometry import Photometry

#: Each colour-colour diagram is fenced by this many straight lines, one every 15 degrees.
_SIDES = 24
#: A line leaves this share of the training galaxies beyond it, so that a few artefacts cannot move it.
_STRAYS = 0.001
#: A training galaxy is beyond a line only by more than this many sigma, and a source by one more.
_SIGMAS = 2.0


@dataclass(frozen=True)
class Shortfall:
    """Where an extended prior rests on an assumption.

    Attributes:
        ln_flux, redshifts: The rising centres of its cells; the first are evenly spaced.
        values: Shape (ln_flux, redshifts): from 0 where there are enough training galaxies, to 1 with none.
    """

    ln_flux: FloatArray
    redshifts: FloatArray
    values: FloatArray

    def on(self, grid: FloatArray) -> Shortfall:
        """The same, at the redshifts of a p(z)."""
        values = np.array([np.interp(grid, self.redshifts, row) for row in self.values], np.float32)
        return Shortfall(self.ln_flux, grid, values)

    def at(self, flux: FloatArray) -> FloatArray:
        """The row of each reference flux; zeros if that is unobserved."""
        known = np.isfinite(flux)
        place = (np.log(np.where(known & (flux > 0), flux, 1e-300)) - self.ln_flux[0]) / np.diff(
            self.ln_flux
        )[0]
        rows = self.values[np.clip(place.round(), 0, len(self.ln_flux) - 1).astype(int)]
        rows[~known] = 0
        return rows

    def assumed(self, flux: FloatArray, pdfs: FloatArray) -> FloatArray:
        """The part of each p(z), on `redshifts` in even steps, that the training set lacks."""
        return np.einsum("sz,sz->s", self.at(flux), pdfs) * (self.redshifts[1] - self.redshifts[0])


@dataclass(frozen=True)
class TrainingRange:
    """Where a model has seen real galaxies.

    Attributes:
        faintest_flux, brightest_flux: In the reference band.
        colour_limits: Shape (limits, bands). Each row a has a . F <= 0 for the fluxes F of the training
            galaxies. The limits are linear, so a blend of such galaxies obeys them too.
        shortfall: Only if the prior was extended.
    """

    faintest_flux: float
    colour_limits: FloatArray
    brightest_flux: float = np.inf
    shortfall: Shortfall | None = None

    def excludes(self, photometry: Photometry, reference: int) -> BoolArray:
        """Which sources are fainter or brighter than the training set, or plainly have other colours."""
        observed = photometry.observed
        # An unobserved band has an enormous error, which lifts the limits that involve it.
        flux, error = np.where(observed, photometry.flux, 0.0), np.where(observed, photometry.error, 1e100)
        excess = flux @ self.colour_limits.T
        near = np.unique(np.flatnonzero(excess > 0) // max(excess.shape[1], 1))  # most are inside every limit
        sigma = np.sqrt(error[near] ** 2 @ self.colour_limits.T**2)
        brightness = flux[:, reference]
        outside = observed[:, reference] & (
            (brightness < self.faintest_flux) | (brightness > self.brightest_flux)
        )
        outside[near] |= (excess[near] > (_SIGMAS + 1) * sigma).any(axis=1)
        return outside


def colour_limits(photometry: Photometry) -> FloatArray:
    """The `TrainingRange.colour_limits` that fence the colours of each run of three neighbouring bands."""
    bands = len(photometry.bands)
    width = min(bands, 3)
    limits = [np.zeros((0, bands))]
    for first in range(bands - width + 1 if bands > 1 else 0):
        run = photometry.in_bands(np.arange(first, first + width))
        fence = _fence(run[np.flatnonzero(run.observed.all(axis=1))])
        limits.append(np.pad(fence, ((0, 0), (first, bands - width - first))))
    return np.concatenate(limits)


def _fence(run: Photometry) -> FloatArray:
    """Limits in the plane of each band's share of the run's light; none if few galaxies are detected."""
    none = np.zeros((0, len(run.bands)))
    if not len(run):
        return none
    per_flux = 1 / np.maximum(np.median(np.hypot(run.flux, run.error), axis=0), 1e-150)
    flux, error = run.flux * per_flux, run.error * per_flux
    total = flux.sum(axis=1, keepdims=True)
    detected = total[:, 0] > 5 * np.linalg.norm(error, axis=1)
    if detected.sum() < _SIDES:
        return none
    shares, error = flux[detected] / total[detected], error[detected] / total[detected]

    variances, axes = np.linalg.eigh(np.cov(shares.T))  # the first is null, since shares add up to 1
    axes = axes[:, 1:] / np.sqrt(np.maximum(variances[1:], 1e-12))
    angles = np.linspace(0, 2 * np.pi, _SIDES if len(run.bands) > 2 else 2, endpoint=False)
    normals = axes @ np.array([np.cos(angles), np.sin(angles)])[: axes.shape[1]]
    height = shares @ normals
    sigma = np.linalg.norm((normals - height[:, None, :]) * error[:, :, None], axis=1)
    middle = np.median(height, axis=0)
    reach = np.maximum(np.quantile(height - _SIGMAS * sigma, 1 - _STRAYS, axis=0) - middle, 0.0)
    # A small set falls short of its population's extremes.
    return (normals - middle - reach * (1 + 2 / np.sqrt(len(shares)))).T * per_flux
