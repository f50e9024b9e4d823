"""What held-out galaxies say of a model: how good its p(z) is, and how its errors and odds need correcting.

Catalogues often overstate or understate the errors of well-detected sources, which shows as p(z) of the
wrong width. And a prior fitted to a finite set fits some galaxies badly by chance, while two galaxies can
reach almost any colour, so that its odds of a blend are overconfident.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from blendz_gmm.arrays import FloatArray
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.logistic import fit_logistic
from blendz_gmm.inference.scores import Comparison, RedshiftTally, ks_distance
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.sharpening import sharpened
from blendz_gmm.inference.summaries import summarise
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.threads import Threads

#: Fewer galaxies than the first give no useful score, and fewer than the second no correction to 10%.
FEWEST_TO_SCORE, FEWEST_TO_CORRECT = 300, 1000
#: A third of the set is held out at a time, until this many galaxies have been.
_FOLDS, _HELD_OUT = 3, 1500
#: Errors are scaled in these steps, away from 1, until p(z) has the right width.
_SMALLER, _LARGER = (0.85, 0.72, 0.6, 0.5), (1.2, 1.4, 1.7, 2.0)
#: A scale is kept if it lowers the CDE loss by this part of it, and by this many standard errors.
_WORTHWHILE, _SIGNIFICANT = 0.02, 3.0
#: p(z) is raised to the first of these powers that brings the PIT's variance within one standard error of a
#: uniform one's, if it was significantly off.
_SHARPER, _BLUNTER = np.arange(1.05, 2.01, 0.05), np.arange(0.95, 0.59, -0.05)
#: A slope of the odds within this of 1, or within two standard errors, is left at 1.
_HARMLESS = 0.1
#: ln odds beyond this are certain enough; they would otherwise decide the fit.
_CERTAIN = 6.0
#: The share of sums in the test of the blend fraction.
_TESTED_SHARE = 0.2
#: A constituent is one of this share of the held-out galaxies, the next brighter than it.
_NEIGHBOURS = 1 / 8
#: The galaxies' errors have their floor already.
_SINGLE = InferenceSettings(keep_samples=0, error_floor=0.0)
_ROUGH = replace(_SINGLE, draws=64, search_width=96, grid_points=11)
#: A fold's grid, p(z) and galaxies.
_Posteriors = tuple[FloatArray, FloatArray, TrainingSet]


@dataclass(frozen=True)
class HeldOut:
    """Galaxies, in `folds` that each have a model of the other galaxies."""

    folds: list[tuple[Model, TrainingSet]]
    threads: Threads

    @classmethod
    def of(
        cls, galaxies: TrainingSet, fit: Callable[[TrainingSet], Model], seed: int, threads: Threads
    ) -> HeldOut:
        """Held-out galaxies are thinned by their weights, so that those that remain count equally."""
        rng = np.random.default_rng([seed, 7])
        order, size = rng.permutation(len(galaxies)), min(len(galaxies) // _FOLDS, _HELD_OUT)
        kept = galaxies.kept_by_weight(rng)
        folds = [order[start : start + size] for start in range(0, min(_HELD_OUT, _FOLDS * size), size)]
        return cls(
            [(fit(galaxies[np.setdiff1d(order, rows)]), galaxies[rows[kept[rows]]]) for rows in folds],
            threads,
        )

    def compare(self, error_scale: float) -> Comparison:
        """The galaxies' p(z), against their redshifts."""
        return _compared(self._posteriors(error_scale), 1.0)

    def _posteriors(self, error_scale: float) -> list[_Posteriors]:
        found = []
        for model, held in self.folds:
            engine = Inference(replace(model, error_scale=error_scale), _SINGLE)
            found.append((engine.grid, engine.run(held.photometry, np.arange(len(held)))["pdf"], held))
        return found

    def sharpening(self, error_scale: float, as_given: Comparison) -> tuple[float, Comparison]:
        """The `Model.sharpening` that calibrates p(z), and the comparison that it gives.

        The CDE loss hardly tells a calibrated p(z) from one that is a little too wide, so it has no say.
        """
        noise = (180 * max(np.isfinite(as_given.pit).sum(), 1)) ** -0.5  # of the variance of a uniform sample
        if not abs(excess := _excess(as_given)) > _SIGNIFICANT * noise:
            return 1.0, as_given
        posteriors = self._posteriors(error_scale)
        for power in _BLUNTER if excess > 0 else _SHARPER:
            tried = _compared(posteriors, float(power))
            if _excess(tried) * np.sign(excess) < noise:
                break
        better = ks_distance(tried.pit) < ks_distance(as_given.pit)
        return (round(float(power), 2), tried) if better else (1.0, as_given)

    def error_scale(self, as_given: Comparison) -> tuple[float, Comparison]:
        """The `Model.error_scale` that calibrates p(z), and the comparison that it gives."""
        best = 1.0, as_given
        for scale in _LARGER if _excess(as_given) > 0 else _SMALLER:
            tried = self.compare(scale)
            if abs(_excess(tried)) >= abs(_excess(best[1])) or np.nanmean(tried.cde - best[1].cde) > 0:
                break
            best = scale, tried
        gain = np.nan_to_num(as_given.cde - best[1].cde)
        least = max(
            _WORTHWHILE * abs(np.nanmean(as_given.cde)), _SIGNIFICANT * gain.std() / np.sqrt(len(gain))
        )
        return best if gain.mean() > least else (1.0, as_given)

    def colour_odds(self, error_scale: float, band: int, seed: int) -> FloatArray | None:
        """The colours' ln odds of a blend, for the galaxies and for as many sums: shape (2, galaxies).

        They are at a given flux in `band`, and a correction of them holds for that selection band alone.
        """
        rng, ln_odds = np.random.default_rng([seed, 8]), []
        for model, held in self.folds:
            detected = held[held.photometry.signal_to_noise[:, band] > 3]
            if len(detected) <= len(held) / 2:
                return None
            photometry = detected.photometry.with_error_scale(error_scale)
            ln_odds.append(_judge(replace(model, shapes=None), photometry, band, rng, self.threads))
        singles_then_sums = np.concatenate(ln_odds, axis=1)
        return singles_then_sums[:, np.isfinite(singles_then_sums).all(axis=0)]


def odds_correction(ln_odds: FloatArray) -> tuple[float, float] | None:
    """The slope and intercept that make `HeldOut.colour_odds` true; None if they are already."""
    values = np.clip(ln_odds, -_CERTAIN, _CERTAIN).reshape(-1, 1)
    (intercept, slope), errors = fit_logistic(values, np.repeat([False, True], ln_odds.shape[1]))
    if slope > 1 - max(_HARMLESS, 2 * errors[1]):
        return None
    return max(float(slope), _HARMLESS), float(intercept)


def blend_test(ln_odds: FloatArray, correction: tuple[float, float] | None) -> dict[str, float]:
    """The blend fraction that those odds give, with its error, when the sums are a known share.

    A model with too few components is so broad that blends fit it as single galaxies.
    """
    slope, intercept = correction or (1.0, 0.0)
    ratios = np.exp(np.clip(slope * ln_odds + intercept, -50, 50))
    shares = np.array([1 - _TESTED_SHARE, _TESTED_SHARE])

    def scores(fraction: float) -> FloatArray:
        return (ratios - 1) / (1 + fraction * (ratios - 1))

    def cost(fraction: float) -> float:
        return -float(shares @ np.log1p(fraction * (ratios - 1)).mean(axis=1))

    found = float(minimize_scalar(cost, bounds=(1e-3, 0.99)).x)
    noise = np.sqrt(shares**2 @ scores(found).var(axis=1) / ratios.shape[1])
    error = float(noise / max(shares @ np.mean(scores(found) ** 2, axis=1), 1e-12))
    return {"true": _TESTED_SHARE, "found": found, "error": error}


def _compared(posteriors: list[_Posteriors], power: float) -> Comparison:
    pieces = []
    for grid, pdfs, held in posteriors:
        pdfs = sharpened(pdfs, power)
        pdfs = pdfs / np.reshape(np.trapezoid(pdfs, grid), (-1, 1))
        pieces.append(vars(Comparison.of(grid, pdfs, summarise(grid, pdfs)["mean"], held.redshift[:, 0])))
    return Comparison(**{name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]})


def _excess(comparison: Comparison) -> float:
    """Positive if p(z) is too narrow, so that the PIT is more spread than a uniform one."""
    return float(np.nanvar(comparison.pit) - 1 / 12)


def describe(comparison: Comparison) -> dict[str, float]:
    """The scores that the model's record keeps."""
    tally = RedshiftTally(1.0)
    tally.add(comparison, np.isfinite(comparison.z_true))
    scores = tally.scores()
    return {name: scores[name] for name in ("count", "rms", "mad", "outlier_rate", "cde_loss", "pit_ks")}


def _judge(
    model: Model, singles: Photometry, band: int, rng: np.random.Generator, threads: Threads
) -> FloatArray:
    """The ln odds of the colours at each source's brightness, for `singles` and for as many sums."""
    rough = replace(_ROUGH, selection_band=model.bands[band])
    engines = [Inference(model, replace(rough, constituents=count)) for count in (1, 2)]
    share = engines[0].brightness.companion_share(singles.flux[:, band], rng.random(len(singles)))

    def ln_odds(photometry: Photometry) -> FloatArray:
        one, two = (engine.run(photometry, np.arange(len(photometry))) for engine in engines)
        return (two["ln_evidence"] - two["ln_brightness_evidence"]) - (
            one["ln_evidence"] - one["ln_brightness_evidence"]
        )

    return np.array(list(threads.fits(ln_odds, [singles, _sums(singles, band, share, rng)])))


def _sums(singles: Photometry, reference: int, share: FloatArray, rng: np.random.Generator) -> Photometry:
    """For each source, two others dimmed so that they add up to its reference flux, with its noise."""
    brightness, count = singles.flux[:, reference], len(singles)
    order = np.argsort(brightness)
    flux, variance = np.zeros_like(singles.flux), np.zeros_like(singles.flux)
    for own in (share * brightness, (1 - share) * brightness):
        place = np.searchsorted(brightness[order], own)
        room = np.clip(count - place, 1, _NEIGHBOURS * count)
        rows = order[np.minimum(place + (rng.random(count) * room).astype(int), count - 1)]
        dimming = (own / brightness[rows])[:, None]
        flux += dimming * singles.flux[rows]
        variance += (dimming * singles.error[rows]) ** 2
    extra = np.maximum(singles.error**2 - variance, 0.0)
    return Photometry(
        singles.bands, flux + np.sqrt(extra) * rng.normal(size=flux.shape), np.sqrt(variance + extra)
    )
