"""Scoring numbers of components on held-out galaxies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.scores import cde_terms, scaled_error
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.training.bounds import mass_inside
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.settings import CRITERIA, TrainingSettings
from blendz_gmm.training.spaces import flux_space
from blendz_gmm.training.threads import Threads
from blendz_gmm.training.trainer import fit_model
from blendz_gmm.training.wrong_redshifts import weigh_right

#: More held-out galaxies than this would cost memory and hardly change a score.
_MOST_HELD_OUT = 20_000


def cross_validate(
    galaxies: TrainingSet,
    settings: TrainingSettings,
    sizes: Sequence[int],
    folds: int,
    threads: Threads,
    progress: Callable[[int, int], None],
) -> dict[str, Array]:
    """For each size, each of the `CRITERIA` averaged over the folds, with its error on the mean.

    Each held-out galaxy counts by its weight, and by the target catalogue's if there is one.
    """
    galaxies, rng = weigh_right(galaxies), np.random.default_rng([settings.seed, 4])
    fold_of = rng.permutation(len(galaxies)) % folds
    fewest = int((fold_of != 0).sum())
    if 2 * max(sizes) > fewest or 2 * folds > len(galaxies):
        raise GmmzError(
            f"{len(galaxies):,} galaxies are too few for {folds} folds and {max(sizes)} components.\n"
            f"Give --components up to {fewest // 2}, and --folds up to {len(galaxies) // 2}."
        )

    def score(job: tuple[int, int]) -> list[float]:
        size, fold = job
        # The held-out galaxies have no fainter companions, and their likelihood would be shared with those.
        own = replace(settings, components=size, faint_limit=None, selection_limit=None, calibrate=False)
        model = fit_model(galaxies[fold_of != fold], own, None, threads.within_fit())
        held = galaxies[fold_of == fold].at_most(
            _MOST_HELD_OUT, np.random.default_rng([settings.seed, 5, fold])
        )
        n = model.n_redshifts
        engine = Inference(
            model, InferenceSettings(constituents=n, keep_samples=0, seed=settings.seed, error_floor=0)
        )
        result = engine.run(held.photometry, np.arange(len(held)))
        places = [("zmean", "pdf")] if n == 1 else [(f"z{k}_mean", f"pdf_{k}") for k in (1, 2)]
        means, pdfs = (
            np.concatenate([result[name] for name in names]) for names in zip(*places, strict=True)
        )
        truth, weights = held.redshift.T.ravel(), np.tile(held.importance, n)
        mixture = model.mixture
        if settings.method == "colour":  # the likelihood has no bounds for the weights to make up for
            mass = mass_inside(mixture, n, model.log_redshift)
            mixture = replace(mixture, weights=mixture.weights * mass).normalised()
        scores = {
            "sigma_rms": np.sqrt(_average(scaled_error(means, truth) ** 2, weights)),
            "ln_likelihood": _average(flux_space(held).ln_likelihood(mixture, slice(None)), held.importance),
            "cde_loss": _average(cde_terms(engine.grid, pdfs, truth), weights),
        }
        return [scores[name] for name in CRITERIA]

    jobs, results = [(size, fold) for size in sizes for fold in range(folds)], []
    for scores in threads.fits(score, jobs):
        results.append(scores)
        progress(len(results), len(jobs))
    table: dict[str, Array] = {"components": np.array(sizes)}
    for name, values in zip(CRITERIA, np.reshape(results, (len(sizes), folds, -1)).T, strict=True):
        table[name], table[f"{name}_err"] = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(folds)
    return table


def _average(values: FloatArray, weights: FloatArray) -> float:
    """Over the galaxies that were fitted."""
    return float(np.ma.average(np.ma.masked_invalid(values), weights=weights))


def best_size(table: dict[str, Array], criterion: str) -> int:
    """The number of components with the best score."""
    sign = -1 if criterion == "ln_likelihood" else 1
    return int(table["components"][np.nanargmin(sign * table[criterion])])
