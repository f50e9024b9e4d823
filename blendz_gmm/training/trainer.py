"""From galaxies with redshifts to a model."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.scores import Comparison
from blendz_gmm.limits import MIN_TRAINING_ROWS
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.mixture.training_range import TrainingRange, colour_limits
from blendz_gmm.training.deconvolution import Fit
from blendz_gmm.training.depth import choose_depth
from blendz_gmm.training.extension import Extension, extend
from blendz_gmm.training.fitters import ColourMethod, Method, make_method
from blendz_gmm.training.held_out import (
    FEWEST_TO_CORRECT,
    FEWEST_TO_SCORE,
    HeldOut,
    blend_test,
    describe,
    odds_correction,
)
from blendz_gmm.training.hidden_blends import weigh_singles
from blendz_gmm.training.sample import TrainingSet, column_quantiles, cut_band
from blendz_gmm.training.settings import ROUGH_TOLERANCE, TrainingSettings
from blendz_gmm.training.shapes import HALF_NOTICED, fit_shapes
from blendz_gmm.training.size import choose_components
from blendz_gmm.training.threads import SERIAL, Threads
from blendz_gmm.training.wrong_redshifts import describe_wrong, weigh_right

#: Each fit sees at most this many galaxies, or this many covariance elements, which keeps it under 2 GB.
_FIT_ROWS, _FIT_ELEMENTS = 200_000, 30_000_000
#: This many galaxies already ask for the largest size that is tried.
_CHOICE_ROWS = 40_000
#: Half of these, less the blends, still make a model.
_FEWEST_WITH_BLENDS = 10 * MIN_TRAINING_ROWS

#: This share of COSMOS's blends have both galaxies at one redshift, and no more odd colours than one galaxy.
_ALIKE_PAIRS = 1 / 3


def fit_model(
    galaxies: TrainingSet,
    settings: TrainingSettings,
    flux_unit: str | None,
    threads: Threads = SERIAL,
    progress: Callable[[int, int], None] = lambda done, total: None,
    extension: Extension | None = None,
) -> Model:
    """Fit a model, choosing whatever `settings` leaves open. `progress` is told of finished fits."""
    _check(galaxies, settings, flux_unit)
    record: dict[str, Any] = {"method": settings.method, "galaxies": len(galaxies)}
    as_read = galaxies.photometry
    if galaxies.p_wrong is not None:
        record["wrong_redshifts"] = describe_wrong(galaxies.p_wrong)
        galaxies = weigh_right(galaxies)
    if settings.blend_fraction:
        fit_half = functools.partial(fit_model, flux_unit=flux_unit, threads=threads)
        galaxies, found = weigh_singles(galaxies, settings, fit_half, threads)
        record |= {"blend_fraction": settings.blend_fraction, "blend_fraction_found": found}
    rng = np.random.default_rng([settings.seed, 2])
    rows = min(_FIT_ROWS, _FIT_ELEMENTS // (len(galaxies.photometry.bands) + 1) ** 2)
    method = make_method(settings.method, galaxies.at_most(rows, rng))
    record["galaxies_a_fit"] = min(rows, record["galaxies"])
    depth = choose_depth(method.galaxies, method.brightness, settings)

    if settings.components is None:
        trial = (
            method
            if len(method.galaxies) <= _CHOICE_ROWS
            else type(method)(galaxies.at_most(_CHOICE_ROWS, rng))
        )
        likeliest, scores = choose_components(trial.space, trial.galaxies, settings.seed, threads)
        record["held_out_ln_likelihood"] = {str(size): score for size, score in scores.items()}
        tried = sorted({likeliest, max(likeliest, method.enlarged(likeliest))})
    else:
        tried = [settings.components]
    candidates = [replace(settings, components=n, fits=settings.fits or method.usual_fits(n)) for n in tried]
    settings, held_out, corrections = _test_on_held_out(
        galaxies.at_most(_CHOICE_ROWS, rng), candidates, flux_unit, threads
    )
    assert settings.components and settings.fits
    components, sizes = settings.components, method.plan(settings.components, settings.fits)
    if (error_scale := corrections.get("error_scale", 1.0)) != 1:
        galaxies = replace(galaxies, photometry=galaxies.photometry.with_error_scale(error_scale))
        method = type(method)(galaxies.at_most(rows, rng))

    def fit(index: int) -> Fit:
        stream = np.random.default_rng([settings.seed, 3, index])
        # Likelihoods can be compared only on the same galaxies, but an average gains from different ones.
        shared = len(galaxies) <= rows or not method.averages
        own = method if shared else type(method)(galaxies.at_most(rows, stream))
        fitted = own.space.fit(
            sizes[index], stream, max_steps=settings.max_steps, tolerance=settings.tolerance, threads=threads
        )
        return own.aimed(fitted)

    fits = []
    for finished in threads.fits(fit, range(len(sizes))):
        fits.append(finished)
        progress(len(fits), len(sizes))
    record |= {
        "components": components,
        "fits": [_describe(fit) for fit in fits],
        "converged": all(fit.converged for fit in method.carriers(fits)),
        **depth.describe(known_unit=flux_unit is not None),
        **held_out,
    }

    photometry, covered, z_max = galaxies.photometry, _training_range(method), _highest_redshift(galaxies)
    if extension:
        assert isinstance(method, ColourMethod) and galaxies.target is not None
        target = galaxies.target.with_error_floor(settings.error_floor).with_error_scale(error_scale)
        slices = method.slices(fits, depth.counts, depth.faintest, rng)
        extended = extend(method, slices, target, extension, rng, threads)
        mixture, z_max = extended.mixture, max(z_max, extended.z_max)
        covered, record["extension"] = replace(covered, shortfall=extended.shortfall), extended.record
    else:
        mixture = method.combine(fits, depth.counts, depth.faintest, rng)
    z_max, grid_points = _default_grid(z_max, method.finest_width(fits))
    return Model(
        mixture=mixture,
        bands=photometry.bands,
        reference_band=photometry.bands[galaxies.reference],
        flux_unit=flux_unit,
        flux_quantiles=column_quantiles(as_read.flux, FLUX_QUANTILE_LEVELS),
        z_max=z_max,
        grid_points=grid_points,
        log_redshift=settings.log_redshift,
        selection_flux=depth.selection_flux,
        error_floor=settings.error_floor,
        record=record,
        training_range=covered,
        shapes=None if photometry.shapes is None else fit_shapes(galaxies.at_most(_CHOICE_ROWS, rng)),
        half_noticed=0.0 if photometry.shapes is None else HALF_NOTICED,
        alike_pairs=0.0 if photometry.shapes is None else _alike_pairs(settings, corrections),
        **corrections,
    )


def _alike_pairs(settings: TrainingSettings, corrections: dict[str, Any]) -> float:
    """Without labels they cannot be counted. They are allowed for as far as the colours fail on held-out
    galaxies, which spares simulations: those have no such pairs, and their colours do not fail.
    """
    if settings.alike_pairs is not None:
        return settings.alike_pairs
    slope, _ = corrections.get("odds_correction") or (1.0, 0.0)
    return round(min(1 - slope, _ALIKE_PAIRS), 3)


def _test_on_held_out(
    galaxies: TrainingSet, candidates: list[TrainingSettings], flux_unit: str | None, threads: Threads
) -> tuple[TrainingSettings, dict[str, Any], dict[str, Any]]:
    """The candidate with the best held-out p(z), its scores, and the fields of `Model` that correct it.

    The paper's method stays the paper's, and a model of blends has no single galaxies to hold out.
    """
    settings = candidates[0]
    enough = len(galaxies) >= max(FEWEST_TO_SCORE, 4 * (settings.components or 0))
    if not (
        settings.calibrate and enough and settings.method == "colour" and galaxies.redshift.shape[1] == 1
    ):
        return settings, {}, {}

    def tried(candidate: TrainingSettings) -> tuple[TrainingSettings, HeldOut, Comparison]:
        tolerance = max(candidate.tolerance, ROUGH_TOLERANCE)
        rough = replace(candidate, blend_fraction=0.0, calibrate=False, tolerance=tolerance)
        fit = functools.partial(fit_model, settings=rough, flux_unit=flux_unit, threads=threads)
        with warnings.catch_warnings(action="ignore", category=GmmzWarning):  # the whole set has given them
            held_out = HeldOut.of(galaxies, fit, candidate.seed, threads)
        return candidate, held_out, held_out.compare(1.0)

    settings, held_out, comparison = min(map(tried, candidates), key=lambda each: np.nanmean(each[2].cde))
    error_scale, sharpening, odds, record = 1.0, 1.0, None, {}
    if len(galaxies) >= FEWEST_TO_CORRECT and len(galaxies.photometry.bands) > 1:
        if not settings.error_floor:  # which a smaller scale would undo
            error_scale, comparison = held_out.error_scale(comparison)
        if settings.sharpen:
            sharpening, comparison = held_out.sharpening(error_scale, comparison)
        band = cut_band(galaxies.target or galaxies.photometry, shallow=True)
        band = galaxies.reference if band is None else band
        if (ln_odds := held_out.colour_odds(error_scale, band, settings.seed)) is not None:
            odds = odds_correction(ln_odds)
            record["blend_test"] = blend_test(ln_odds, odds)
    corrections = {"error_scale": error_scale, "sharpening": sharpening, "odds_correction": odds}
    return settings, {"held_out": describe(comparison), **record}, corrections


def _check(galaxies: TrainingSet, settings: TrainingSettings, flux_unit: str | None) -> None:
    if settings.components and 2 * settings.components > len(galaxies):
        raise GmmzError(
            f"{len(galaxies):,} galaxies are too few to fit {settings.components} components.\n"
            f"Give --components {len(galaxies) // 2} or fewer."
        )
    if settings.blend_fraction and galaxies.redshift.shape[1] > 1:
        raise GmmzError(
            "--blend-fraction is for sources with one redshift each, but these have two.\n"
            "Name the brightest galaxy's with --redshift-column, or leave --blend-fraction out."
        )
    if settings.blend_fraction and len(galaxies) < _FEWEST_WITH_BLENDS:
        raise GmmzError(
            f"{len(galaxies)} sources are too few to tell their blends from their single galaxies.\n"
            f"--blend-fraction needs {_FEWEST_WITH_BLENDS} or more."
        )
    if galaxies.photometry.shapes is not None and galaxies.redshift.shape[1] > 1:
        raise GmmzError("Shapes are learnt from single galaxies.\nLeave them out to train on blends.")
    limits = {"--faint-limit": settings.faint_magnitude, "--selection-limit": settings.selection_limit}
    for option in (option for option, magnitude in limits.items() if magnitude is not None):
        if flux_unit is None:
            raise GmmzError(
                f"{option} is a magnitude, but the fluxes have no known unit.\n"
                "Give it with --flux-unit or --zero-point."
            )
        if galaxies.redshift.shape[1] > 1:
            raise GmmzError(f"{option} is for a prior of single galaxies.\nLeave it out to train on blends.")


def _training_range(method: Method) -> TrainingRange:
    galaxies = method.galaxies.at_most(_CHOICE_ROWS, np.random.default_rng(0))
    faintest, brightest = np.exp([method.brightness.last, method.brightness.first]).tolist()
    return TrainingRange(faintest, colour_limits(galaxies.photometry), brightest)


def _describe(fit: Fit) -> dict[str, Any]:
    history = [round(value, 5) for value in fit.history]
    return {
        "components": len(fit.mixture),
        "steps": len(history),
        "converged": fit.converged,
        "reseeded": fit.reseeded,
        "history": history,
    }


def _highest_redshift(galaxies: TrainingSet) -> float:
    """A little beyond the galaxies' own, and further if they are few."""
    return max(float(galaxies.redshift.max()) * (1 + 20 / max(len(galaxies), 100)), 0.01)


def _default_grid(top: float, finest_width: float) -> tuple[float, int]:
    """A grid that reaches the redshift `top` and resolves the narrower posteriors."""
    unit = 10 ** np.floor(np.log10(top)) / 10
    z_max = min(round(float(np.ceil(top / unit) * unit), 6), 100.0)
    return z_max, 100 * int(np.clip(round(z_max / finest_width / 100), 3, 15)) + 1
