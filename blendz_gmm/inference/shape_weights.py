"""The likelihood of the sources' shapes, as weights on a posterior that was found from their fluxes."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.inference.clustering import evenly_spread
from blendz_gmm.inference.kernels.bundles import Draws, Grid
from blendz_gmm.inference.kernels.shapes import Terms, weigh
from blendz_gmm.mixture.shapes import DEBLENDER, FARTHEST, REDSHIFT_OFFSET, MeasuredShapes, ShapeModel
from blendz_gmm.mixture.skew import PAIR_SKEW, SkewScatter


class ShapeWeights:
    """For a block of sources. `reference` and `logarithmic` are the prior's.

    Both methods reweight in place, and return the ln of each source's mean likelihood.
    """

    def __init__(self, model: ShapeModel, shapes: MeasuredShapes, reference: int, logarithmic: bool) -> None:
        (linear, curvature, mixed), (centre, spread) = model.redshift_terms, model.redshift_scale
        self._terms = Terms(
            np.column_stack([model.weights, model.means, 1 / model.sigmas, model.ellipticities**-2.0]),
            offset=REDSHIFT_OFFSET,
            centre=float(centre),
            spread=float(spread),
            farthest=FARTHEST,
            curvature=float(curvature),
            deblender=DEBLENDER,
            pair_skew=PAIR_SKEW,
            degrees=float(SkewScatter(*model.skew).degrees + 1 if model.skew.size else 1),
            reference=int(reference),
            logarithmic=bool(logarithmic),
        )
        unknown = np.full(len(shapes.residual), np.nan)
        skew, scale = (unknown if each is None else each for each in (shapes.skew, shapes.skew_scale))
        given = [np.exp(-model.scatter_slope * shapes.magnitude), linear + mixed * shapes.magnitude]
        sources = np.column_stack([*shapes[:2], *given, (skew / scale) ** 2, scale**-2.0])
        self._sources = np.where(np.isfinite(sources), sources, np.nan)

    def on_grid(self, rows: IntArray, grid: Grid, pdfs: FloatArray) -> FloatArray:
        """For the padded p(z) of single galaxies."""
        ends = np.pad(np.r_[0.5, np.ones(grid.size - 2), 0.5], (0, pdfs.shape[1] - grid.size))
        return self._weigh(rows, grid.coordinate[None, None], np.zeros((0, 0, 0, 0), np.float32), ends, pdfs)

    def of_draws(self, rows: IntArray, draws: Draws) -> FloatArray:
        """Each draw of a blend gets its own separations, evenly spread over a disc."""
        return self._weigh(rows, draws.redshift, draws.flux, np.ones(draws.weight.shape[1]), draws.weight)

    def _weigh(
        self, rows: IntArray, redshift: FloatArray, flux: FloatArray, measure: FloatArray, weights: FloatArray
    ) -> FloatArray:
        count, ln_mean = len(measure), np.empty(len(rows))
        distance = np.array([evenly_spread(count, 1 + part) for part in range(redshift.shape[1])])
        weigh(
            self._terms,
            self._sources[rows],
            redshift,
            flux,
            distance,
            measure,
            np.empty(count),
            weights,
            ln_mean,
        )
        return ln_mean
