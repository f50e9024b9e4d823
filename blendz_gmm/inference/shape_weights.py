"""The likelihood of the sources' shapes, as weights on a posterior that was found from their fluxes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.inference.clustering import evenly_spread
from blendz_gmm.inference.kernels.bundles import Draws
from blendz_gmm.mixture.shapes import MeasuredShapes, ShapeModel


@dataclass(frozen=True)
class ShapeWeights:
    """For a block of sources. `reference` and `logarithmic` are the prior's."""

    model: ShapeModel
    shapes: MeasuredShapes
    reference: int
    logarithmic: bool

    def on_grid(self, rows: IntArray, grid: FloatArray) -> FloatArray:
        """For single galaxies at each redshift of `grid`: shape (rows, grid)."""
        return self.model.likelihood(self.shapes.rows(rows), grid[None, None])

    def of_draws(self, rows: IntArray, draws: Draws) -> FloatArray:
        """Shape (rows, draws). Each draw of a blend gets its own separations, evenly spread over a disc."""
        redshift = np.exp(draws.redshift, dtype=float) if self.logarithmic else draws.redshift.astype(float)
        _, constituents, count = redshift.shape
        if constituents == 1:
            return self.model.likelihood(self.shapes.rows(rows), redshift)
        light = np.maximum(draws.flux[:, :, self.reference], 1e-30, dtype=float)
        distance = np.array([evenly_spread(count, sequence) for sequence in range(1, constituents + 1)])
        return self.model.likelihood(
            self.shapes.rows(rows), redshift, light / light.sum(axis=1, keepdims=True), distance
        )
