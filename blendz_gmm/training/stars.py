"""Learning the colours and sizes of stars, as a model of galaxies whose redshift means nothing."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from blendz_gmm.errors import GmmzWarning
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.limits import FEWEST_STARS
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.photometry import Photometry
from blendz_gmm.training.repeats import one_row_each
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.threads import Threads
from blendz_gmm.training.trainer import fit_model

#: More stars than this trace their locus no better.
_MOST_STARS = 20_000
#: Stars lie on one thin locus, which a few fits cover.
_FITS = 3
#: Rows are unlike the galaxies if most favour a model of the other rows by more than these ln odds.
_UNLIKE = 1.0
#: At least this share of real stars are brighter than the median galaxy.
_BRIGHT = 0.4


def usable_stars(photometry: Photometry, reference: int) -> Photometry:
    """Each star once, if it has a positive reference flux."""
    stars = photometry.positive_in(reference)
    return stars[one_row_each(stars, np.zeros((len(stars), 1)), None)] if len(stars) else stars


def with_stars(model: Model, stars: Photometry, seed: int, threads: Threads) -> Model:
    """`model`, with a model of `stars`. That has their shapes only if they have all that the galaxies do."""
    if model.shapes is None or stars.shapes is None:
        stars = replace(stars, shapes=None)
    else:
        shapes = stars.shapes[:, :3] * np.r_[model.shapes.learnt, 1.0]
        learnt = np.isfinite(model.shapes.learnt)
        enough = (np.isfinite(shapes[:, :2]).sum(axis=0) >= FEWEST_STARS // 2)[learnt].all()
        stars = replace(stars, shapes=shapes if enough else None)
    sample = TrainingSet.plain(stars.with_error_floor(model.error_floor), 1.0, model.reference_index, False)
    rng = np.random.default_rng([seed, 10])
    settings = TrainingSettings(
        fits=_FITS, faint_limit=None, calibrate=False, error_floor=model.error_floor, seed=seed
    )
    with warnings.catch_warnings(action="ignore", category=GmmzWarning):  # they would speak of galaxies
        fitted = fit_model(sample.at_most(_MOST_STARS, rng), settings, model.flux_unit, threads)
    mixture = fitted.mixture
    mixture.means[:, 0], mixture.covariances[:, 0], mixture.covariances[:, :, 0] = 1.0, 0.0, 0.0
    mixture.covariances[:, 0, 0] = 0.2**2  # wide enough for a coarse grid, and far from the bound at 0
    record = {"components": fitted.record["components"]}
    return replace(
        model, stars=replace(fitted, z_max=2.0, grid_points=11, training_range=None, record=record)
    )


def judge_stars(model: Model, rows: Photometry, seed: int, threads: Threads) -> str:
    """Why `rows` may not be stars: "too few", "like galaxies" or "faint". It is empty if they seem to be.

    Galaxies that merely lack a redshift have the others' colours. Or their spectra failed, and then they may
    have colours of their own, but they are fainter than the rest. Stars' counts rise slowly, so they are not.
    """
    if rows.observed.sum(axis=0).min() < FEWEST_STARS:
        return "too few"
    held = np.random.default_rng([seed, 11]).permutation(len(rows)) < min(len(rows) // 3, 1000)
    engine = Inference(with_stars(model, rows[~held], seed, threads), InferenceSettings(keep_samples=0))
    if not np.mean(engine.run(rows[held], np.flatnonzero(held))["ln_bayes_star"] > _UNLIKE) > 0.5:
        return "like galaxies"
    typical = model.flux_quantiles[FLUX_QUANTILE_LEVELS.index(0.5), model.reference_index]
    return "faint" if np.mean(rows.flux[:, model.reference_index] > typical) < _BRIGHT else ""
