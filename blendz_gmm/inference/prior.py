"""A model's prior, arranged for the kernels."""

from __future__ import annotations

import copy
import functools
import operator

import numpy as np

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.inference.grouping import group_levels
from blendz_gmm.inference.kernels.bundles import Observations
from blendz_gmm.inference.observations import observe
from blendz_gmm.inference.tree import build_tree
from blendz_gmm.mixture.model import Model, noticed
from blendz_gmm.mixture.packing import aligned, as_rows, pad_columns
from blendz_gmm.photometry import Photometry

#: By number of constituents: the largest mixture whose tuples cost no more than a search by groups.
_GROUP_ABOVE = {2: 400, 3: 160}


class Prior:
    """The mixture in units of each band's typical flux, with fluxes before redshifts.

    Another prior's `scale` may be given, so that the two can share their observations.

    Attributes:
        parts: How many components are added up to make a source.
        has_fluxes: Whether constituents have their own fluxes; not if the model was trained on blends.
        nodes: A Gaussian for each node of `tree`. Padding has weight 0.
        factors: Each node's mean and Cholesky factor, as one row.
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
        self._rounded: dict[tuple[str, int], FloatArray] = {}
        means, covariances = self.nodes.means, self.nodes.covariances
        self.factors = pad_columns(
            as_rows(self.nodes.weights, means, np.linalg.cholesky(covariances))[:, 1:], 8
        )

    @functools.cached_property
    def components(self) -> FloatArray:
        """For single galaxies: each node's row of `tree`, then z's mean and variance, and Cov(z, F)."""
        means, covariances = self.nodes.means, self.nodes.covariances
        redshift = [means[:, -1], covariances[:, -1, -1], covariances[:, -1, : self.bands]]
        return pad_columns(np.column_stack([self.tree.rows[:, : self.tree.tiles.shape[1]], *redshift]), 8)

    def rounded(self, name: str, bits: int) -> FloatArray:
        """The array of that name in so many bits, aligned for the kernels. It is made once in a process."""
        if (name, bits) not in self._rounded:
            self._rounded[name, bits] = aligned(operator.attrgetter(name)(self), f"float{bits}")
        return self._rounded[name, bits]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_rounded": {}}  # a pickled array would lose its alignment

    def observe(self, photometry: Photometry) -> Observations:
        """`photometry` in the prior's units and the kernels' layout. Densities keep its own unit."""
        return observe(photometry, self.scale, self.reference, self._faintest)

    def blend_weight(self, light: FloatArray) -> FloatArray:
        """The chance that every companion is noticed, given reference fluxes (..., constituents, draws)."""
        light = np.maximum(light, np.finfo(light.dtype).tiny)
        chances = noticed(light / light.max(axis=-2, keepdims=True), self.half_noticed)
        return chances.prod(axis=-2) / noticed(1.0, self.half_noticed)
