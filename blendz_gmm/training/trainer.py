"""From galaxies with redshifts to a model."""

from __future__ import annotations

import numpy as np

from blendz_gmm.mixture.gaussians import concatenate
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.training.sample import TrainingSet, choose_reference
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.slices import linearise, slice_mixture
from blendz_gmm.training.spaces import colour_space, flux_space


def train_model(photometry, redshift, settings: TrainingSettings, *, flux_unit=None) -> Model:
    keep = np.isfinite(redshift).all(axis=1) & photometry.observed.any(axis=1)
    photometry, redshift = photometry[keep], redshift[keep]
    g = TrainingSet(
        photometry, redshift, 0 * redshift, np.ones(len(redshift)), choose_reference(photometry), False
    )
    rng = np.random.default_rng(settings.seed)
    n = redshift.shape[1]
    count = settings.components or int(np.clip(len(g) // 200, 1, 40))
    if settings.method == "paper":
        mixture = flux_space(g).fit(count, rng, max_steps=100, tolerance=1e-3).mixture
    else:
        space = colour_space(g)
        c = concatenate(
            [space.fit(count, rng, max_steps=100, tolerance=1e-3).mixture for _ in range(2)]
        ).normalised()
        mixture = linearise(slice_mixture(c, n + g.reference, np.full(len(c), 0.25), rng), n, n + g.reference)
    return Model(
        mixture,
        photometry.bands,
        photometry.bands[g.reference],
        flux_unit,
        np.nanquantile(photometry.flux, FLUX_QUANTILE_LEVELS, axis=0),
        float(np.ceil(redshift.max() * 10) / 10),
    )
