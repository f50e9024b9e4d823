"""From galaxies with redshifts to a model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.mixture.gaussians import concatenate
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.photometry import NANOJANSKY_ZERO_POINT, POGSON
from blendz_gmm.training.deconvolution import Fit
from blendz_gmm.training.methods import Method, make_method
from blendz_gmm.training.sample import TrainingSet, column_quantiles
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.size import choose_components
from blendz_gmm.training.threads import SERIAL, Threads

#: Each fit sees its own random subset of at most this many galaxies, or of this many covariance elements.
_FIT_ROWS, _FIT_ELEMENTS = 200_000, 30_000_000
_CHOICE_ROWS = 40_000


def fit_model(
    galaxies: TrainingSet,
    settings: TrainingSettings,
    flux_unit: str | None,
    threads: Threads = SERIAL,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Model:
    """Fit a model, choosing whatever `settings` leaves open. `progress` is told of finished fits."""
    _check(galaxies, settings, flux_unit)
    rng = np.random.default_rng([settings.seed, 2])
    rows = min(_FIT_ROWS, _FIT_ELEMENTS // (len(galaxies.photometry.bands) + 1) ** 2)
    method = make_method(settings.method, galaxies.at_most(rows, rng))
    record: dict[str, Any] = {
        "method": settings.method,
        "galaxies": len(galaxies),
        "galaxies_a_fit": len(method.galaxies),
    }
    faintest = _faintest_ln_flux(method, settings)

    components = settings.components
    if components is None:
        trial = (
            method
            if len(method.galaxies) <= _CHOICE_ROWS
            else type(method)(galaxies.at_most(_CHOICE_ROWS, rng))
        )
        components, scores = choose_components(trial.space, len(trial.galaxies), settings.seed, threads)
        record["held_out_ln_likelihood"] = {str(size): score for size, score in scores.items()}

    sizes = method.plan(components, settings.fits)

    def fit(index: int) -> Fit:
        stream = np.random.default_rng([settings.seed, 3, index])
        own = method if len(galaxies) <= rows else type(method)(galaxies.at_most(rows, stream))
        return own.space.fit(
            sizes[index], stream, max_steps=settings.max_steps, tolerance=settings.tolerance, threads=threads
        )

    fits = []
    for finished in threads.fits(fit, range(len(sizes))):
        fits.append(finished)
        progress(len(fits), len(sizes))
    record |= {"components": components, "fits": [_describe(fit) for fit in fits]}

    mixture, selection_flux = method.combine(fits, rng), None
    if faintest is not None:
        copies, slope = method.faint_copies(fits, faintest)
        mixture = concatenate([mixture, *copies]).normalised()
        limit = settings.selection_limit
        selection_flux = float(np.exp(method.edge if limit is None else _ln_flux(limit)))
        record |= {"counts_slope": 0.4 * slope, "selection_limit": _magnitude(np.log(selection_flux))}

    photometry = galaxies.photometry
    z_max, grid_points = _default_grid(galaxies, method.finest_width(fits))
    return Model(
        mixture=mixture,
        bands=photometry.bands,
        reference_band=photometry.bands[galaxies.reference],
        flux_unit=flux_unit,
        flux_quantiles=column_quantiles(photometry.flux, FLUX_QUANTILE_LEVELS),
        z_max=z_max,
        grid_points=grid_points,
        log_redshift=settings.log_redshift,
        selection_flux=selection_flux,
        error_floor=settings.error_floor,
        record=record,
    )


def _check(galaxies: TrainingSet, settings: TrainingSettings, flux_unit: str | None) -> None:
    if settings.components and 2 * settings.components > len(galaxies):
        raise GmmzError(
            f"{len(galaxies):,} galaxies are too few to fit {settings.components} components.\n"
            f"Give --components {len(galaxies) // 2} or fewer."
        )
    if settings.faint_limit is not None and flux_unit is None:
        raise GmmzError(
            "--faint-limit is a magnitude, but the fluxes have no known unit.\n"
            "Give it with --flux-unit or --zero-point."
        )
    if settings.faint_limit is not None and galaxies.redshift.shape[1] > 1:
        raise GmmzError("--faint-limit extends a prior of single galaxies.\nLeave it out to train on blends.")


def _faintest_ln_flux(method: Method, settings: TrainingSettings) -> float | None:
    if settings.faint_limit is None:
        return None
    band, limit = method.galaxies.photometry.bands[method.galaxies.reference], _magnitude(method.edge)
    if settings.faint_limit > limit + 6:
        raise GmmzError(
            f"The training set ends at {band} = {limit:.2f}, far above --faint-limit.\n"
            "Give a limit within 6 magnitudes of it."
        )
    if settings.faint_limit <= limit:
        message = f"The training set already reaches {band} = {limit:.2f}, so --faint-limit adds no galaxies."
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return _ln_flux(settings.faint_limit)


def _ln_flux(magnitude: float) -> float:
    return POGSON * (NANOJANSKY_ZERO_POINT - magnitude)


def _magnitude(ln_flux: float) -> float:
    return float(NANOJANSKY_ZERO_POINT - ln_flux / POGSON)


def _describe(fit: Fit) -> dict[str, Any]:
    history = [round(value, 5) for value in fit.history]
    return {
        "components": len(fit.mixture),
        "steps": len(history),
        "converged": fit.converged,
        "reseeded": fit.reseeded,
        "history": history,
    }


def _default_grid(galaxies: TrainingSet, finest_width: float) -> tuple[float, int]:
    """A grid that covers the training redshifts and resolves the narrower posteriors."""
    top = max(float(galaxies.redshift.max()) * (1 + 20 / max(len(galaxies), 100)), 0.01)
    unit = 10 ** np.floor(np.log10(top)) / 10
    z_max = min(round(float(np.ceil(top / unit) * unit), 6), 100.0)
    return z_max, 100 * int(np.clip(round(z_max / finest_width / 100), 3, 15)) + 1
