"""Posteriors of training galaxies, each from a model that was fitted without it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, BoolArray
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.flags import NOT_FITTED
from blendz_gmm.inference.blend_rule import BlendRule
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.reducer import BothHypotheses, Reducer
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.limits import MIN_TRAINING_ROWS
from blendz_gmm.mixture.model import Model
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.threads import SERIAL, Threads
from blendz_gmm.training.trainer import fit_model
from blendz_gmm.training.wrong_redshifts import weigh_right

#: No more folds are fitted once this many galaxies have been held out, which bounds the memory.
_ENOUGH = 100_000


def held_out_posteriors(
    galaxies: TrainingSet,
    model: Model,
    training: TrainingSettings,
    inference: InferenceSettings,
    observed: BoolArray,
    *,
    with_shapes: bool,
    folds: int,
    seed: int = 0,
    rule: BlendRule | None = None,
    any_depth: bool = True,
    threads: Threads = SERIAL,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Array]:
    """The `pdf` and summaries of the galaxies that could be fitted, with their `redshift` and `weight`.

    Args:
        galaxies, training: What `model` was fitted to, and how. Each fold's model keeps its size and
            its calibration.
        inference, observed, with_shapes: How the survey's posteriors were made, and from what.
        rule, any_depth: Those of a redshift table, to give the galaxies its columns and its blend-aware p(z).
    """
    galaxies, training = weigh_right(galaxies), _of_the_same_size(training, model)
    fewest = len(galaxies) - math.ceil(len(galaxies) / folds)
    if fewest < max(MIN_TRAINING_ROWS, 2 * (training.components or 0)) or folds > len(galaxies):
        raise GmmzError(
            f"{len(galaxies):,} training galaxies are too few to fit {training.components} components "
            f"again in {folds} folds.\nChange --folds, or train a smaller model."
        )
    floor = model.error_floor if inference.error_floor is None else inference.error_floor
    further_floor = math.sqrt(max(floor**2 - model.error_floor**2, 0))  # the galaxies have the model's
    inference = replace(inference, keep_samples=0, error_floor=further_floor)
    photometry, shapes = galaxies.photometry, galaxies.photometry.shapes if with_shapes else None
    galaxies = replace(galaxies, photometry=photometry.with_error_scale(model.error_scale))
    photometry = replace(photometry, flux=np.where(observed, photometry.flux, np.nan), shapes=shapes)
    fold_of = np.random.default_rng([seed, 6]).permutation(len(galaxies)) % folds
    folds = min(folds, math.ceil(folds * _ENOUGH / len(galaxies)))

    parts, engine = (
        [],
        Inference(model, inference.alone),
    )
    for fold in range(folds):
        with warnings.catch_warnings(action="ignore", category=GmmzWarning):  # training has given them
            refitted = fit_model(galaxies[fold_of != fold], training, model.flux_unit, threads)
        rows = np.flatnonzero(fold_of == fold)[:_ENOUGH]
        refitted = replace(refitted, error_scale=model.error_scale, sharpening=model.sharpening)
        if rule:
            odds: dict[str, Any] = {
                "odds_correction": model.odds_correction,
                "alike_pairs": model.alike_pairs,
            }
            engines = BothHypotheses(replace(refitted, stars=model.stars, **odds), inference, any_depth)
            reducer = Reducer(engines, rule, compact=False, gridded=True)
            part = reducer.run(photometry[rows], rows, np.zeros(len(rows), np.int32))
        else:
            part = Inference(refitted, inference).run(photometry[rows], rows)
        # This knows nothing of redshift, and the survey's can be compared only with the same model's.
        part["ln_brightness_evidence"] = engine.ln_brightness_evidence(photometry[rows])
        part |= {"redshift": galaxies.redshift[rows, 0], "weight": galaxies.weights[rows]}
        fitted = part["flags"] & NOT_FITTED == 0
        parts.append({name: values[fitted] for name, values in part.items()})
        progress(fold + 1, folds)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _of_the_same_size(training: TrainingSettings, model: Model) -> TrainingSettings:
    """The settings, with what training chose for `model` in place of what they left open."""
    components = model.record["components"]
    fits = sum(fit["components"] == components for fit in model.record["fits"])
    return replace(
        training,
        components=components,
        fits=training.fits or fits or None,
        reference_band=model.reference_band,
        calibrate=False,
    )
