"""A model's prior, arranged for the kernels."""

from __future__ import annotations

import copy

import numpy as np

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.inference.grouping import group_levels
from blendz_gmm.inference.kernels.bundles import WINDOW, Observations
from blendz_gmm.inference.tree import build_tree, padded
from blendz_gmm.mixture.model import Model, noticed
from blendz_gmm.mixture.packing import MOST_VARIANCE, as_rows, measurement_rows
from blendz_gmm.photometry import Photometry

#: By number of constituents: the largest mixture whose tuples cost no more than a search by groups.
_GROUP_ABOVE = {2: 400, 3: 160}
#: Single precision serves a source whose errors are all above this part of its largest flux, in the prior's
#: units, if that flux is within this factor of 1.
_COARSE, _MODERATE = 1e-3, 1e6
#: A band is zeroed if its flux and error together are under this part of the largest flux.
_ZEROED = 2e-4


class Prior:
    """The mixture in units of each band's typical flux, with fluxes before redshifts.

    Another prior's `scale` may be given, so that the two can share their observations.

    Attributes:
        parts: How many components are added up to make a source.
        has_fluxes: Whether constituents have their own fluxes; not if the model was trained on blends.
        nodes: A Gaussian for each node of `tree`. Padding has weight 0.
        factors: Each node's mean and Cholesky factor, as one row.
        components: Each node's row of `tree`, then the last redshift's mean, variance and Cov(z, F).
    """

    def __init__(self, model: Model, parts: int, scale: FloatArray | None = None) -> None:
        self.parts = parts
        self.bands = len(model.bands)
        self.redshifts = parts * model.n_redshifts
        self.has_fluxes = model.n_redshifts == 1
        self.reference = model.reference_index
        self.logarithmic = model.log_redshift
        self.half_noticed = model.half_noticed

        mixture = model.mixture[model.mixture.weights > 0].normalised()
        mixture = mixture.marginal(np.roll(np.arange(mixture.dimensions), -model.n_redshifts))
        typical = np.sqrt(mixture.means**2 + np.einsum("kii->ki", mixture.covariances))[:, : self.bands]
        self.scale: FloatArray = np.exp(mixture.weights @ np.log(typical)) if scale is None else scale
        self._faintest = (typical / self.scale).max(axis=1).min()
        self.mixture = mixture.rescaled(np.r_[1 / self.scale, np.ones(model.n_redshifts)])

        self._arrange([])

    def for_width(self, width: int) -> Prior:
        """The same prior, with its components grouped to suit a search of this width, if it needs any."""
        if self.parts == 1 or len(self.mixture) <= _GROUP_ABOVE[self.parts]:
            return self
        other = copy.copy(self)
        other._arrange(
            group_levels(self.mixture.marginal(range(self.bands)), self.reference, self.parts, width)
        )
        return other

    def _arrange(self, levels: list[IntArray]) -> None:
        self.nodes, self.tree = build_tree(self.mixture, self.bands, self.reference, levels)
        means, covariances = self.nodes.means, self.nodes.covariances
        self.factors = padded(as_rows(self.nodes.weights, means, np.linalg.cholesky(covariances))[:, 1:], 8)
        redshift = [means[:, -1], covariances[:, -1, -1], covariances[:, -1, : self.bands]]
        self.components = padded(
            np.column_stack([self.tree.rows[:, : self.tree.tiles.shape[1]], *redshift]), 8
        )

    def observe(self, photometry: Photometry) -> Observations:
        """`photometry` in the prior's units and the kernels' layout. Densities keep its own unit."""
        observed = photometry.observed
        flux = np.where(observed, photometry.flux, np.nan) / self.scale
        rows, constant, sigma = _noise_rows(flux, photometry, self.scale)
        largest = np.fmax.reduce(abs(flux), axis=1, initial=self._faintest)
        finest = np.where(observed, sigma, np.inf).min(axis=1)
        margin = WINDOW * photometry.error[:, [self.reference]] / self.scale[self.reference]
        window = flux[:, [self.reference]] + margin * [-1, 1]
        return Observations(
            rows=rows,
            ln_constant=constant - np.where(observed, np.log(self.scale), 0.0).sum(axis=1),
            n_observed=observed.sum(axis=1),
            window=np.where(np.isfinite(window).all(axis=1, keepdims=True), window, [-np.inf, np.inf]),
            coarse=(finest > _COARSE * largest) & (largest < _MODERATE) & (finest > 1 / _MODERATE),
            zeroed=(np.maximum(flux, 0) + sigma < _ZEROED * largest[:, None]).any(axis=1),
        )

    def blend_weight(self, light: FloatArray) -> FloatArray:
        """The chance that every companion is noticed, given reference fluxes (..., constituents, draws)."""
        light = np.maximum(light, np.finfo(light.dtype).tiny)
        chances = noticed(light / light.max(axis=-2, keepdims=True), self.half_noticed)
        return chances.prod(axis=-2) / noticed(1.0, self.half_noticed)


def _noise_rows(
    flux: FloatArray, photometry: Photometry, scale: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`Observations.rows`, the constant of their densities, and each band's sigma given those before."""
    size, bands = flux.shape
    if photometry.covariance is not None:
        noise = np.minimum(photometry.noise() / np.outer(scale, scale), MOST_VARIANCE)
        (rows, constant), factors = measurement_rows(flux, noise), _noise_factors(noise)
        rows = np.hstack([rows, as_rows(constant, flux, factors)[:, 1 + bands :]])
        return padded(rows), constant, np.einsum("sii->si", factors)
    # Independent bands are measurements of one value each, and no matrix need be made.
    variance = np.minimum(np.where(photometry.observed, photometry.error / scale, 0.0) ** 2, MOST_VARIANCE)
    each, constants = measurement_rows(flux.reshape(-1, 1), variance.reshape(-1, 1, 1))
    triangle, diagonal = bands * (bands + 1) // 2, 1 + bands + np.cumsum(1 + np.arange(bands)) - 1
    rows, sigma = padded(np.zeros((size, 1 + bands + 2 * triangle))), np.sqrt(variance)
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
