"""Sources, arranged for the kernels."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.inference.kernels.bundles import WINDOW, Observations
from blendz_gmm.mixture.packing import MOST_VARIANCE, as_rows, measurement_rows, pad_columns
from blendz_gmm.photometry import Photometry

#: Single precision serves a source whose errors are all above this part of its largest flux, in the prior's
#: units, if that flux is within this factor of 1.
_COARSE, _MODERATE = 1e-3, 1e6
#: A band is zeroed if its flux and error together are under this part of the largest flux.
_ZEROED = 2e-4


def observe(photometry: Photometry, scale: FloatArray, reference: int, faintest: float) -> Observations:
    """`photometry` in units of `scale`. No source is taken to be fainter than the `faintest` component."""
    observed = photometry.observed
    flux = np.where(observed, photometry.flux, np.nan) / scale
    rows, constant, sigma = _noise_rows(flux, photometry, scale)
    largest = np.fmax.reduce(abs(flux), axis=1, initial=faintest)
    finest = np.where(observed, sigma, np.inf).min(axis=1)
    margin = WINDOW * photometry.error[:, [reference]] / scale[reference]
    window = flux[:, [reference]] + margin * [-1, 1]
    return Observations(
        rows=rows,
        ln_constant=constant - np.where(observed, np.log(scale), 0.0).sum(axis=1),
        n_observed=observed.sum(axis=1),
        window=np.where(np.isfinite(window).all(axis=1, keepdims=True), window, [-np.inf, np.inf]),
        coarse=(finest > _COARSE * largest) & (largest < _MODERATE) & (finest > 1 / _MODERATE),
        zeroed=(np.maximum(flux, 0) + sigma < _ZEROED * largest[:, None]).any(axis=1),
    )


def _noise_rows(
    flux: FloatArray, photometry: Photometry, scale: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`Observations.rows`, the constant of their densities, and each band's sigma given those before."""
    size, bands = flux.shape
    if photometry.covariance is not None:
        noise = np.minimum(photometry.noise() / np.outer(scale, scale), MOST_VARIANCE)
        (rows, constant), factors = measurement_rows(flux, noise), _noise_factors(noise)
        rows = np.hstack([rows, as_rows(constant, flux, factors)[:, 1 + bands :]])
        return pad_columns(rows), constant, np.einsum("sii->si", factors)
    # Independent bands are measurements of one value each, and no matrix need be made.
    variance = np.minimum(np.where(photometry.observed, photometry.error / scale, 0.0) ** 2, MOST_VARIANCE)
    each, constants = measurement_rows(flux.reshape(-1, 1), variance.reshape(-1, 1, 1))
    triangle, diagonal = bands * (bands + 1) // 2, 1 + bands + np.cumsum(1 + np.arange(bands)) - 1
    rows, sigma = pad_columns(np.zeros((size, 1 + bands + 2 * triangle))), np.sqrt(variance)
    rows[:, 1 : 1 + bands], rows[:, diagonal] = each[:, 1:].T.reshape(2, size, bands)
    rows[:, triangle + diagonal] = sigma
    return rows, constants.reshape(size, bands).sum(axis=1), sigma


def _noise_factors(noise: FloatArray) -> FloatArray:
    """Lower Cholesky factors that allow exact and fully correlated bands."""
    factors = np.zeros_like(noise)
    for j in range(noise.shape[1]):
        column = noise[:, j:, j] - np.einsum("sik,sk->si", factors[:, j:], factors[:, j])
        usable = column[:, :1] > 1e-12 * noise[:, j, j, None]
        factors[:, j:, j] = np.where(usable, column / np.sqrt(np.where(usable, column[:, :1], 1.0)), 0.0)
    return factors


def subset(sources: Observations, rows: IntArray | slice) -> Observations:
    """Some of the sources."""
    return Observations._make(values[rows] for values in sources)
