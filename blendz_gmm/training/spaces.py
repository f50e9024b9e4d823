"""The coordinates in which each method fits its mixture."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.training.deconvolution import Fit, NoisyData, deconvolve
from blendz_gmm.training.sample import TrainingSet, column_quantiles, robust_spread
from blendz_gmm.training.start import cluster_moments, colour_features, kmeans
from blendz_gmm.training.threads import SERIAL, Threads

#: Below this signal-to-noise ratios are far from Gaussian, so the reference flux comes from all bands.
_WELL_DETECTED = 5.0
#: With fewer galaxies than this per dimension, a few components' covariances are mostly noise.
_SCARCE_PER_DIMENSION = 16
#: The fit that gives those fluxes only places a linearisation, so it can be rough.
_GUIDE_COMPONENTS, _GUIDE_ROWS = 12, 20_000


class Space:
    """Galaxies in some coordinates, standardised for fitting."""

    def __init__(
        self,
        galaxies: TrainingSet,
        values: FloatArray,
        noise: FloatArray,
        magnitude_weight: float,
        pseudocount: float = 0.0,
    ) -> None:
        values, noise = galaxies.with_redshifts(values, noise)
        self._centre, self._spread = column_quantiles(values, 0.5), robust_spread(values)
        self._values = (values - self._centre) / self._spread
        self._noise = noise / np.outer(self._spread, self._spread)
        self._weights, self._pseudocount = galaxies.weights, pseudocount
        self._features = colour_features(galaxies, magnitude_weight)

    def fit(
        self,
        components: int,
        rng: np.random.Generator,
        *,
        max_steps: int,
        tolerance: float,
        rows: Array | slice = slice(None),
        threads: Threads = SERIAL,
    ) -> Fit:
        """Fit the galaxies `rows`. The result is in the space's own units."""
        values, noise, weights, features = self._select(rows)
        start = cluster_moments(values, noise, weights, kmeans(features, components, rng))
        data = NoisyData(values, noise, weights, features)
        fit = deconvolve(
            data,
            start,
            max_steps=max_steps,
            tolerance=tolerance,
            pseudocount=self._pseudocount,
            threads=threads,
        )
        return replace(fit, mixture=fit.mixture.rescaled(self._spread, self._centre))

    def ln_likelihood(self, mixture: Mixture, rows: Array | slice, *, redshifts: int = 0) -> FloatArray:
        """Of each galaxy in `rows`, with the first `redshifts` coordinates marginalised."""
        values, noise, weights, features = self._select(rows)
        standard = mixture.rescaled(1 / self._spread, -self._centre / self._spread)
        data = NoisyData(values[:, redshifts:], noise[:, redshifts:, redshifts:], weights, features)
        ln_units = np.isfinite(values[:, redshifts:]) @ np.log(self._spread[redshifts:])
        return data.expect(standard.marginal(range(redshifts, mixture.dimensions)))[0] - ln_units

    def reweighted(self, mixture: Mixture, ratio: FloatArray) -> Mixture:
        """`mixture` with each weight multiplied by the mean of `ratio` over the component's galaxies."""
        standard = mixture.rescaled(1 / self._spread, -self._centre / self._spread)
        plain, wanted = (
            NoisyData(self._values, self._noise, weights, self._features).expect(standard)[1][:, 0]
            for weights in (self._weights, self._weights * ratio)
        )
        # One more galaxy of average weight keeps an almost empty component's factor finite.
        return replace(mixture, weights=mixture.weights * (wanted + 1) / (plain + 1)).normalised()

    def _select(self, rows: Array | slice) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        return self._values[rows], self._noise[rows], self._weights[rows], self._features[rows]


def flux_space(galaxies: TrainingSet) -> Space:
    """The paper's coordinates: redshift and linear flux."""
    photometry = galaxies.photometry
    flux = np.where(photometry.observed, photometry.flux, np.nan)
    return Space(galaxies, flux, photometry.noise(), magnitude_weight=2.0)


def colour_space(galaxies: TrainingSet, values: FloatArray, noise: FloatArray) -> Space:
    """Redshift and the `colour_coordinates`."""
    # Small sets cannot pin down a covariance alone. In large ones, shrinking would blur thin components.
    scarcity = min(_SCARCE_PER_DIMENSION * (values.shape[1] + 1) / len(galaxies), 1.0)
    return Space(galaxies, values, noise, magnitude_weight=0.5, pseudocount=3 * scarcity**3)


def colour_coordinates(galaxies: TrainingSet, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """F / F_ref for each band, or ln F_ref for the reference, and their noise; linearised about `points`.

    All the ratios share the reference band's noise, so their covariance is full.
    """
    photometry, reference = galaxies.photometry, galaxies.reference
    observed, noise, amplitude = photometry.observed, photometry.noise(), points[:, [reference]]
    flux = np.where(observed, photometry.flux, points)
    # An unobserved reference flux is known only through the other bands.
    noise[:, reference, reference] += np.where(observed[:, reference], 0.0, (2 * amplitude[:, 0]) ** 2)

    origin = points / amplitude
    jacobian = np.tile(np.eye(len(photometry.bands)), (len(galaxies), 1, 1))
    jacobian[:, :, reference] = -origin
    jacobian[:, reference, reference] = 1
    jacobian /= amplitude[:, :, None]
    origin[:, reference] = np.log(amplitude[:, 0])
    values = origin + np.einsum("nij,nj->ni", jacobian, flux - points)
    known = observed | (np.arange(len(photometry.bands)) == reference)
    return np.where(known, values, np.nan), jacobian @ noise @ jacobian.transpose(0, 2, 1)


def expansion_points(galaxies: TrainingSet) -> FloatArray:
    """Fluxes near the truth whose reference flux is positive: the observed ones, if that is detected."""
    photometry, reference = galaxies.photometry, galaxies.reference
    points = np.where(photometry.observed, photometry.flux, 0.0)
    poor = np.flatnonzero(photometry.signal_to_noise[:, reference] < _WELL_DETECTED)
    if len(poor):
        rng = np.random.default_rng(0)
        guides = rng.permutation(len(galaxies))[:_GUIDE_ROWS]
        components = int(np.clip(len(guides) // 100, 1, _GUIDE_COMPONENTS))
        guide = flux_space(galaxies).fit(components, rng, max_steps=40, tolerance=1e-3, rows=guides).mixture
        for rows in np.array_split(poor, -(-len(poor) // 2000)):
            mean, variance = _posterior_fluxes(guide, galaxies[rows])
            points[rows] = mean
            points[rows, reference] = np.maximum(mean[:, reference], np.sqrt(variance[:, reference]))
    return points


def _posterior_fluxes(prior: Mixture, galaxies: TrainingSet) -> tuple[FloatArray, FloatArray]:
    """The mean and variance of each true flux, given the observed fluxes and the redshift."""
    photometry = galaxies.photometry
    values, noise = galaxies.with_redshifts(
        np.where(photometry.observed, photometry.flux, np.nan), photometry.noise()
    )
    seen = np.isfinite(values)
    ln_weights, means, variances = [], [], []
    for weight, mean, covariance in zip(prior.weights, prior.means, prior.covariances, strict=True):
        cross = covariance * seen[:, :, None]
        total = cross * seen[:, None, :] + noise + ~seen[:, :, None] * np.eye(prior.dimensions)
        precision, residual = np.linalg.inv(total), np.where(seen, values - mean, 0.0)
        chi2 = np.einsum("ni,nij,nj->n", residual, precision, residual)
        ln_weights.append(np.log(weight) - 0.5 * (chi2 + np.linalg.slogdet(total)[1]))
        gain = precision @ cross
        means.append(mean + np.einsum("ni,nij->nj", residual, gain))
        variances.append(np.diag(covariance) - np.einsum("nij,nij->nj", cross, gain))
    shares = softmax(ln_weights, axis=0)[:, :, None]
    mean = (shares * means).sum(axis=0)
    variance = (shares * (np.abs(variances) + (means - mean) ** 2)).sum(axis=0)
    return mean[:, galaxies.redshift.shape[1] :], variance[:, galaxies.redshift.shape[1] :]
