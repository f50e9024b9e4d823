"""Moving training galaxies to other magnitudes and redshifts, by way of their spectra.

A galaxy's spectrum is a non-negative sum of templates, times a correction that all galaxies share, times one
of its own. The last is a Gaussian process in ln rest wavelength. So a galaxy keeps its own colours where its
bands saw them, and gets random ones where they did not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import nnls

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.photometry import magnitude_of_flux
from blendz_gmm.training.redshift_prior import LN_STEP, REDSHIFTS, redshift_cell
from blendz_gmm.training.sample import TrainingSet, column_quantiles

#: No template fits a flux better than this.
_TEMPLATE_ERROR = 0.03
#: The zero points are found in these rounds, on this many galaxies. The shared correction joins halfway,
#: or it would take a band's error for the templates'.
_ROUNDS, _ROUND_ROWS = 12, 2000
#: That correction has a node at each such step in ln wavelength, held near 0 as if by this many fluxes.
_NODE_STEP, _AGREEING = 0.05, 30
#: Only fluxes that the templates put at this many sigma judge them.
_DETECTED = 5.0
#: A galaxy's own correction: its sigma, its length in ln wavelength, and a scatter of each band alone.
_OWN_SIGMA, _OWN_LENGTH, _BAND_SIGMA = 0.05, 0.15, 0.02
#: A moved galaxy is one of this many, or of a fifth of all, that are nearest to where it goes...
_NEAREST = 200
#: ...with these as equal distances in luminosity, in magnitudes, and in ln(1 + z).
_LUMINOSITY_SCALE, _REDSHIFT_SCALE = 0.5, 0.08
#: What distance takes from a flux per unit of frequency, in magnitudes and up to a constant (Omega_m = 0.3).
_DIMMING = 2.5 * np.log10(
    (1 + REDSHIFTS)
    * (REDSHIFTS[0] + cumulative_trapezoid((0.7 + 0.3 * (1 + REDSHIFTS) ** 3) ** -0.5, REDSHIFTS, initial=0))
    ** 2
)


@dataclass(frozen=True)
class Templates:
    """Template spectra, seen through a survey's filters.

    Attributes:
        fluxes: Shape (`REDSHIFTS`, bands, templates), for a fixed luminosity and without distance.
        ln_wavelengths: Each band's mean, in Angstrom.
    """

    fluxes: FloatArray
    ln_wavelengths: FloatArray

    def at(self, redshift: FloatArray) -> FloatArray:
        """Shape (redshifts, bands, templates)."""
        position = np.clip(np.log1p(redshift) / LN_STEP - 0.5, 0, len(REDSHIFTS) - 1.001)
        cell, along = position.astype(int), (position % 1)[:, None, None]
        return (1 - along) * self.fluxes[cell] + along * self.fluxes[cell + 1]

    def rest(self, redshift: FloatArray) -> FloatArray:
        """The ln rest wavelength of each band, shape (redshifts, bands)."""
        return self.ln_wavelengths - np.log1p(redshift)[:, None]


class Spectra:
    """The fitted spectra of some galaxies.

    Attributes:
        zero_points: Each band's flux over the templates', with a median of 1.
        scatter: The part of each band's flux by which fits typically miss it, beyond its errors.
    """

    def __init__(self, galaxies: TrainingSet, templates: Templates, rng: np.random.Generator) -> None:
        self._templates, self._reference = templates, galaxies.reference
        self.zero_points = np.ones(len(templates.ln_wavelengths))
        rest = templates.rest(galaxies.redshift[:, 0])
        self._nodes = np.arange(rest.min() - _NODE_STEP, rest.max() + 2 * _NODE_STEP, _NODE_STEP)
        self._correction = np.zeros(len(self._nodes))
        sample = galaxies.at_most(_ROUND_ROWS, rng)
        for number in range(_ROUNDS):
            self._correct(sample, in_rest_frame=2 * number >= _ROUNDS)

        amounts, residuals, errors = self._fit(galaxies)
        detected = np.where(errors < 1 / _DETECTED, residuals, np.nan)
        missed, noise = column_quantiles(abs(detected), 0.68), column_quantiles(errors + 0 * detected, 0.5)
        self.scatter = np.sqrt(np.maximum(missed**2 - noise**2, 0.0))
        lit = amounts.any(axis=1)
        self._amounts, self._redshift = amounts[lit], galaxies.redshift[lit, 0]
        self._residuals, self._errors = np.clip(residuals[lit], -1, 1), errors[lit]

    def moved(self, magnitude: FloatArray, redshift: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Noiseless fluxes over the reference band's, for a galaxy at each place; shape (places, bands)."""
        donors = self._donors(magnitude, redshift, rng)
        flux = np.einsum("nbt,nt->nb", self._corrected(redshift), self._amounts[donors])
        old, new = self._templates.rest(self._redshift[donors]), self._templates.rest(redshift)
        alone = np.eye(flux.shape[1])
        noise = (self._errors[donors] ** 2 + _BAND_SIGMA**2)[:, None, :] * alone
        gain = np.linalg.solve(_covariance(old, old) + noise, _covariance(old, new))
        spread = _covariance(new, new) - _covariance(new, old) @ gain + _BAND_SIGMA**2 * alone
        own = np.einsum("nij,ni->nj", gain, self._residuals[donors])
        flux *= np.exp(own + np.einsum("nij,nj->ni", np.linalg.cholesky(spread), rng.normal(size=flux.shape)))
        return flux / flux[:, [self._reference]]

    def _donors(self, magnitude: FloatArray, redshift: FloatArray, rng: np.random.Generator) -> IntArray:
        """For each place, a galaxy from near its redshift that would have about its magnitude there."""
        cells = redshift_cell(redshift)
        donors, nearest = np.empty(len(cells), int), min(_NEAREST, 1 + len(self._amounts) // 5)
        dimming = np.interp(self._redshift, REDSHIFTS, _DIMMING)
        for cell in np.unique(cells):
            rows = np.flatnonzero(cells == cell)
            flux = self._amounts @ self._templates.fluxes[cell, self._reference]
            there = magnitude_of_flux(flux + 1e-300) + _DIMMING[cell] - dimming
            distance = ((there - magnitude[rows, None]) / _LUMINOSITY_SCALE) ** 2
            distance += (np.log((1 + self._redshift) / (1 + REDSHIFTS[cell])) / _REDSHIFT_SCALE) ** 2
            near = np.argpartition(distance, nearest - 1, axis=1)
            donors[rows] = near[np.arange(len(rows)), rng.integers(nearest, size=len(rows))]
        return donors

    def _corrected(self, redshift: FloatArray) -> FloatArray:
        shared = np.interp(self._templates.rest(redshift), self._nodes, self._correction)
        return self._templates.at(redshift) * (self.zero_points * np.exp(shared))[:, :, None]

    def _fit(self, galaxies: TrainingSet) -> tuple[FloatArray, FloatArray, FloatArray]:
        """How much of each template each galaxy has, and its residuals and errors as parts of the fit."""
        photometry, templates = galaxies.photometry, self._corrected(galaxies.redshift[:, 0])
        flux = np.where(photometry.observed, photometry.flux, 0.0)
        error = np.where(photometry.observed, photometry.error, np.inf)
        least = 1e-3 * abs(flux).max(axis=1, keepdims=True) + 1e-100
        weights = 1 / np.maximum(np.hypot(error, _TEMPLATE_ERROR * flux), least)
        amounts = np.array(list(map(_non_negative_fit, templates * weights[:, :, None], flux * weights)))
        fitted = np.maximum(np.einsum("nbt,nt->nb", templates, amounts), 1e-3 * least)
        return amounts, flux / fitted - 1, np.minimum(error / fitted, 1e3)

    def _correct(self, galaxies: TrainingSet, *, in_rest_frame: bool) -> None:
        """Take the median residuals into the zero points, and what is left into the shared correction."""
        _, residuals, errors = self._fit(galaxies)
        ln_ratio = np.where(errors < 1 / _DETECTED, np.log(np.maximum(1 + residuals, 0.01)), np.nan)
        offsets = column_quantiles(ln_ratio, 0.5)
        self.zero_points *= np.exp(offsets)
        self.zero_points /= np.median(self.zero_points)
        known = np.isfinite(ln_ratio) & in_rest_frame
        nodes = np.round((self._templates.rest(galaxies.redshift[:, 0]) - self._nodes[0]) / _NODE_STEP)[known]
        left = (ln_ratio - offsets)[known]
        for node in np.unique(nodes).astype(int):
            values = left[nodes == node]
            pull = len(values) * np.median(values) - _AGREEING * self._correction[node]
            self._correction[node] += pull / (len(values) + _AGREEING)


def _non_negative_fit(design: FloatArray, values: FloatArray) -> FloatArray:
    try:
        return nnls(design, values, maxiter=50 * design.shape[1])[0]
    except (RuntimeError, np.linalg.LinAlgError):  # it can cycle among alike templates; that galaxy stays put
        return np.zeros(design.shape[1])


def _covariance(first: FloatArray, second: FloatArray) -> FloatArray:
    """Of each galaxy's own correction, between two sets of ln wavelengths."""
    return _OWN_SIGMA**2 * np.exp(-0.5 * ((first[:, :, None] - second[:, None, :]) / _OWN_LENGTH) ** 2)
