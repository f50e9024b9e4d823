"""Filling in the magnitudes and redshifts that a training set lacks, with its own galaxies moved there.

1. The survey's counts times p(z | m) say how many galaxies each cell of magnitude and redshift should have.
2. Galaxies are moved into the cells where the training set falls far short, and a mixture is fitted to them.
3. At each magnitude, that mixture takes over part of the real galaxies' weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.special import ndtr, softmax

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.gaussians import Mixture, concatenate
from blendz_gmm.mixture.training_range import Shortfall
from blendz_gmm.photometry import POGSON, Photometry, magnitude_of_flux
from blendz_gmm.training.fitters import ColourMethod
from blendz_gmm.training.moving import Spectra, Templates
from blendz_gmm.training.redshift_prior import BPZ_WAVELENGTH, LN_STEP, REDSHIFTS, OwnPrior, bpz_prior
from blendz_gmm.training.sample import TrainingSet, column_quantiles
from blendz_gmm.training.settings import ROUGH_TOLERANCE
from blendz_gmm.training.threads import Threads

#: A cell counts as half real if it has this part of its fair share of the training galaxies...
_HALF_REAL = 0.1
#: ...or of a fair sample of this many, which is enough however many more there are elsewhere.
_ENOUGH = 10_000
#: Cells are a tenth of a magnitude wide, and counts are smoothed over this many of them in each direction.
_STEP, _SMOOTHING = 0.1 * POGSON, (2, 6)
#: The moved galaxies get this part of what is lacking. They are blurrier than real ones, so the rest stays
#: with the real galaxies and their dimmed copies. Scores hardly change from 0.5 to 0.85.
_TRUST = 0.7
#: Real slices that would have to be raised by more than this are the far tails of Gaussians.
_MOST_RAISED = 10.0
#: How many galaxies are moved, from at most how many, and the size and number of their fits. Twice as many of
#: each gain nothing.
_MOVED, _DONORS, _COMPONENTS, _FITS = 12_000, 6000, 32, 4
#: Companions fainter than the survey are moved at this part of the rate of its commonest magnitude.
_COMPANION_RATE = 0.25
#: The survey's colours adjust BPZ's prior in steps of this much ln(1 + z), by at most this factor either way.
#: The limit keeps stars and artefacts from making a rare redshift common.
_ADJUSTED_STEP, _MOST_ADJUSTED = 0.08, 4.0
#: That takes this many sources and passes, and each step is held back by this part of an even share of them.
_ADJUSTING_ROWS, _PASSES, _HELD_BACK = 5000, 10, 0.2
_LYMAN_ALPHA = 1216.0


@dataclass(frozen=True)
class Extension:
    """What extending takes beyond the two catalogues. Without `prior`, BPZ's is adjusted to the survey."""

    templates: Templates
    prior: OwnPrior | None = None


@dataclass(frozen=True)
class Extended:
    """A prior in redshift and linear flux, where it is assumed, how far it reaches, and its record."""

    mixture: Mixture
    shortfall: Shortfall
    z_max: float
    record: dict[str, Any]


def extend(
    method: ColourMethod,
    real: Mixture,
    target: Photometry,
    extension: Extension,
    rng: np.random.Generator,
    threads: Threads,
) -> Extended:
    """Add moved galaxies to `real`, the slices in colour that `method` has made of the training set."""
    galaxies, axis = method.galaxies, 1 + method.galaxies.reference
    in_survey = np.log(target.flux[:, galaxies.reference])
    ends = np.r_[np.quantile(in_survey, [0.001, 1]), real.means[:, axis]]
    edges = np.arange(ends.min() - 10 * _STEP, ends.max() + 10 * _STEP, _STEP)
    ln_flux = edges[1:] - _STEP / 2
    survey = gaussian_filter1d(np.histogram(in_survey, edges)[0] / len(target), _SMOOTHING[0])
    prior = _redshift_prior(extension, ln_flux, target, galaxies.reference)
    shortfall = _shortfall(method, edges, survey[:, None] * prior)
    lacking = (prior * shortfall).sum(axis=1)

    # The counts stay those of `real`, but rise to the survey's where the training set runs out.
    counts = real.weights @ _in_cells(real, axis, edges)
    shared = np.argmax(counts * survey)
    total = counts + lacking * np.maximum(survey * counts[shared] / survey[shared] - counts, 0.0)
    kept = (1 - _TRUST * lacking) * np.minimum(total, _MOST_RAISED * counts)
    real, wanted = _scaled(real, axis, ln_flux, kept / (counts + 1e-300)), total - kept

    companions = (ln_flux < np.median(in_survey)) & (gaussian_filter1d(counts, 3) > 0.05 * counts.max())
    rate = np.maximum(survey, _COMPANION_RATE * survey.max() * companions)
    spectra = Spectra(_donors(galaxies, rng), extension.templates, rng)
    moved = _move(spectra, galaxies, ln_flux, rate[:, None] * prior * shortfall, rng)
    observed = _as_galaxies(target, galaxies, rng)
    slices = _fit(moved, observed or method, rng, threads)
    # Beyond the magnitudes that were filled, the Gaussians' tails are of the wrong kinds, and are not raised.
    drawn = np.maximum(rate * lacking / (rate @ lacking), 1e-4 * survey.max())
    fitted = np.maximum(slices.weights @ _in_cells(slices, axis, edges), 0.5 * drawn)
    slices = _scaled(slices, axis, ln_flux, wanted / fitted)
    if extension.prior is None and observed:
        slices = _adjusted(slices, real, observed, axis, edges)

    record = {"zero_points": spectra.zero_points.tolist(), "template_scatter": spectra.scatter.tolist()}
    table = Shortfall(ln_flux, REDSHIFTS, shortfall)
    return Extended(method.in_flux(concatenate([real, slices])), table, float(moved.redshift.max()), record)


def _redshift_prior(extension: Extension, ln_flux: FloatArray, target: Photometry, band: int) -> FloatArray:
    """Shape (cells of magnitude, `REDSHIFTS`). It ends where the Lyman forest hides the reference band."""
    magnitudes, ln_wavelengths = magnitude_of_flux(np.exp(ln_flux)), extension.templates.ln_wavelengths
    if extension.prior:
        prior = extension.prior(magnitudes)
    else:  # the survey's median colours carry its magnitudes to BPZ's band
        colours = column_quantiles(target.flux / target.flux[:, [band]], 0.5)
        known = np.array([index for index in np.argsort(ln_wavelengths) if colours[index] > 0])
        offset = np.interp(np.log(BPZ_WAVELENGTH), ln_wavelengths[known], np.log(colours[known]))
        prior = bpz_prior(magnitudes - offset / POGSON)
    prior = (prior + 1e-12) * (max(np.exp(ln_wavelengths[band]) / _LYMAN_ALPHA - 1, 0.2) > REDSHIFTS)
    return prior / prior.sum(axis=1, keepdims=True)


def _shortfall(method: ColourMethod, edges: FloatArray, fair: FloatArray) -> FloatArray:
    """How far each cell is from having enough training galaxies, from 0 to 1, given its `fair` share."""
    count = len(method.galaxies)
    places = method.brightness.ln_flux, np.log1p(method.galaxies.redshift[:, 0]) / LN_STEP
    found = gaussian_filter(np.histogram2d(*places, [edges, np.arange(len(REDSHIFTS) + 1)])[0], _SMOOTHING)
    half = _HALF_REAL * min(count, _ENOUGH) * gaussian_filter(fair, _SMOOTHING) + 1e-9
    return 1 / (1 + (found / half) ** 3)


def _in_cells(slices: Mixture, axis: int, edges: FloatArray) -> FloatArray:
    """Each slice's share in each cell of magnitude, smoothed as the counts are."""
    sigmas = np.sqrt(slices.covariances[:, [axis], [axis]] + (_SMOOTHING[0] * _STEP) ** 2)
    return np.diff(ndtr((edges - slices.means[:, [axis]]) / sigmas), axis=1)


def _scaled(slices: Mixture, axis: int, ln_flux: FloatArray, factors: FloatArray) -> Mixture:
    weights = slices.weights * np.interp(slices.means[:, axis], ln_flux, factors)
    return replace(slices, weights=weights)[weights > 1e-15]


def _donors(galaxies: TrainingSet, rng: np.random.Generator) -> TrainingSet:
    """Galaxies that count equally. Of a large set, those at rare redshifts are kept first."""
    galaxies = galaxies[galaxies.kept_by_weight(rng)]
    step = (np.log1p(galaxies.redshift[:, 0]) / _ADJUSTED_STEP).astype(int)
    return galaxies[np.sort(np.argsort(rng.random(len(step)) * np.bincount(step)[step])[:_DONORS])]


def _move(
    spectra: Spectra, like: TrainingSet, ln_flux: FloatArray, rates: FloatArray, rng: np.random.Generator
) -> TrainingSet:
    """Noiseless galaxies, drawn into each cell at its rate."""
    row, column = np.divmod(rng.choice(rates.size, _MOVED, p=rates.ravel() / rates.sum()), len(REDSHIFTS))
    brightness = np.exp(ln_flux[row] + _STEP * rng.uniform(-0.5, 0.5, _MOVED))[:, None]
    redshift = np.expm1((column + rng.random(_MOVED)) * LN_STEP)[:, None]
    flux = brightness * spectra.moved(magnitude_of_flux(brightness[:, 0]), redshift[:, 0], rng)
    # A small error keeps a band that the Lyman forest has emptied from making a component singular.
    photometry = Photometry(like.photometry.bands, flux, 0.005 * brightness * np.ones_like(flux))
    return TrainingSet.plain(photometry, redshift, like.reference, like.logarithmic)


def _as_galaxies(target: Photometry, like: TrainingSet, rng: np.random.Generator) -> ColourMethod | None:
    """Well-detected sources of the survey, in colour and with a dummy redshift; None if there are few."""
    sources = target[target.signal_to_noise[:, like.reference] >= 5]
    galaxies = TrainingSet.plain(sources, 1.0, like.reference, like.logarithmic)
    return ColourMethod(galaxies.at_most(_ADJUSTING_ROWS, rng)) if len(sources) >= 100 else None


def _fit(moved: TrainingSet, observed: ColourMethod, rng: np.random.Generator, threads: Threads) -> Mixture:
    """Slices in colour, as fine as the noise of the `observed` galaxies needs."""
    method = ColourMethod(moved)
    sizes = method.plan(_COMPONENTS, _FITS)
    fits = threads.fits(
        lambda job: method.space.fit(*job, max_steps=100, tolerance=ROUGH_TOLERANCE, threads=threads),
        zip(sizes, rng.spawn(len(sizes)), strict=True),
    )
    return observed.cut(method.in_colour(list(fits)), rng)[1]


def _adjusted(moved: Mixture, real: Mixture, survey: ColourMethod, axis: int, edges: FloatArray) -> Mixture:
    """`moved`, with its redshifts in the proportions that make the survey's colours likeliest.

    Its total at each magnitude is held. The dimmed copies in `real` have the right colours at the wrong
    redshifts, so colours cannot say how much of the prior they should have.
    """
    redshift = np.exp(moved.means[:, 0]) if survey.galaxies.logarithmic else moved.means[:, 0]
    step = np.unique(np.log1p(np.maximum(redshift, 0)) // _ADJUSTED_STEP, return_inverse=True)[1]
    parts = [real, *(moved[step == index] for index in range(step.max() + 1))]
    ln_likelihoods = [survey.space.ln_likelihood(part, slice(None), redshifts=1) for part in parts]
    of_real, *of_steps = softmax(ln_likelihoods, axis=0)
    in_cells = _in_cells(moved, axis, edges)
    shares = (
        np.array([part.weights @ in_cells[step == index] for index, part in enumerate(parts[1:])]) + 1e-30
    )
    shares /= shares.sum(axis=0)
    cell = np.clip(np.searchsorted(edges, survey.brightness.ln_flux) - 1, 0, len(edges) - 2)

    factors = np.ones(len(shares))
    for _ in range(_PASSES):
        norms = (factors @ shares)[cell]
        chances = np.array(of_steps) / norms
        chances *= factors[:, None] / (of_real + factors @ chances)
        held = _HELD_BACK * chances.sum() / len(factors) + 2
        expected = shares[:, cell] @ (chances.sum(axis=0) / norms)
        factors = np.clip(
            (chances.sum(axis=1) + held) / (expected + held), 1 / _MOST_ADJUSTED, _MOST_ADJUSTED
        )
    tilted = replace(moved, weights=moved.weights * factors[step])
    return _scaled(tilted, axis, edges[1:] - _STEP / 2, 1 / (factors @ shares))
