"""Telling the single galaxies of a training set from the blends that it also holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from blendz_gmm.arrays import FloatArray, row_ranges
from blendz_gmm.inference.blend_fraction import fit_blend_fraction, weights_for_shares
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.scores import density_at
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.settings import ROUGH_TOLERANCE, TrainingSettings
from blendz_gmm.training.threads import Threads

#: On mocks, a third round changes the weights by little, and a fourth would by less.
_ROUNDS = 3
#: This share of the redshifts may be wrong, so that neither hypothesis is excluded by one.
_WRONG_REDSHIFTS = 1e-3
#: Rough odds are enough for a weight.
_ROUGH = InferenceSettings(keep_samples=0, draws=192, search_width=64, error_floor=0.0)
_CHUNK_ROWS = 2000

Fitter = Callable[[TrainingSet, TrainingSettings], Model]


def weigh_singles(
    sources: TrainingSet, settings: TrainingSettings, fit: Fitter, threads: Threads
) -> tuple[TrainingSet, float]:
    """`sources`, each weighted by its chance of being one galaxy, and the blend fraction that they suggest.

    A model absorbs the blends that it was fitted to, so each half of the sources is judged by a model of
    the other half, and that is repeated with the new weights. The known redshift counts as evidence: a
    blend's colours seldom suit its brightest galaxy's.
    """
    shares = np.log([[1 - settings.blend_fraction, settings.blend_fraction]])
    half = np.random.default_rng([settings.seed, 6]).permutation(len(sources)) % 2
    rough = replace(
        settings,
        blend_fraction=0.0,
        calibrate=False,
        components=settings.components and max(1, settings.components // 2),
        fits=2,
        tolerance=max(settings.tolerance, ROUGH_TOLERANCE),
    )
    chance = np.ones(len(sources))
    for number in range(_ROUNDS):
        evidences = np.empty((2, len(sources), 2))
        for fold in (0, 1):
            model = fit(
                sources[half != fold].weighted_by(chance[half != fold]),
                replace(rough, seed=rough.seed ^ number),
            )
            rough = replace(rough, components=model.record["components"])
            evidences[:, half == fold] = _evidences(model, sources[half == fold], threads)
        ln_joint, ln_brightness = evidences
        # The early models understate the odds, so their posteriors are made to average to the stated share.
        weights = weights_for_shares(shares, ln_joint if number < _ROUNDS - 1 else ln_brightness)
        chance = softmax(shares + weights + ln_joint, axis=1)[:, 0]
    return sources.weighted_by(chance), fit_blend_fraction(ln_joint, ln_brightness).value


def _evidences(model: Model, sources: TrainingSet, threads: Threads) -> FloatArray:
    """ln p(fluxes, redshift) and ln p(reference flux), as one galaxy and as two: shape (2, sources, 2)."""
    engines = [Inference(model, replace(_ROUGH, constituents=count)) for count in (1, 2)]

    def judge(rows: tuple[int, int]) -> FloatArray:
        index = np.arange(*rows)
        found = np.empty((2, len(index), 2))
        for place, engine in enumerate(engines):
            result = engine.run(sources.photometry[index], index)
            density = density_at(engine.grid, result["pdf"], sources.redshift[index, 0])
            found[0, :, place] = result["ln_evidence"] + np.log(density + _WRONG_REDSHIFTS / engine.grid[-1])
            found[1, :, place] = result["ln_brightness_evidence"]
        found[:, ~np.isfinite(found.sum(axis=(0, 2)))] = 0.0
        return found

    return np.concatenate(list(threads.fits(judge, row_ranges(len(sources), _CHUNK_ROWS))), axis=1)
