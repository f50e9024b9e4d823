"""Fitting the shapes of single galaxies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.shapes import ShapeModel, ln_redshift
from blendz_gmm.mixture.skew import SkewScatter, image_signal, skews
from blendz_gmm.training.sample import TrainingSet, column_quantiles, robust_spread

#: Where the components start: a weight, then a mean and a sigma in units of the residuals' spread. There is
#: a core, a shoulder of larger galaxies, and two tails, since catalogues hold many spoilt measurements.
_START = np.array([[0.5, -0.5, 0.7], [0.35, 0.7, 0.9], [0.1, 0.0, 2.0], [0.05, 2.0, 4.0]])
#: One more component is not fitted, so that no shape is impossible: its weight, and its sigma in ln size.
_ANYTHING, _ANY_SIZE = 1e-3, 2.0
#: Each parameter is held near its start as if by this many galaxies.
_PSEUDOCOUNT = 3.0
#: Every real galaxy has some faint neighbour, which hardly changes its shape and which space images do not
#: count either. So with shapes, a companion three magnitudes fainter makes a blend only half of the time.
HALF_NOTICED = 0.05
#: The fit gains under 1e-4 in ln likelihood per galaxy and step by then.
_STEPS = 80
#: This share of the galaxies are too small, in bins of magnitude with at least this many.
_TOO_SMALL, _BIN_ROWS, _MOST_BINS = 0.01, 300, 12
#: It takes this many measurements to fix some twenty parameters.
FEWEST_SHAPES = 100


def fit_shapes(galaxies: TrainingSet) -> ShapeModel:
    """Maximise the likelihood of the measured shapes, by expectation and maximisation."""
    model = _coordinates(galaxies)
    ln_size, ellipticity = model.at_common_seeing(galaxies.photometry)
    features = model.features(galaxies.photometry, galaxies.reference)
    magnitude, weights, sized = features[:, 1], galaxies.weights, np.isfinite(ln_size)
    design = np.column_stack([features, *model.redshift_features(galaxies.redshift[:, 0], magnitude)])

    def regress(target: FloatArray, precision: FloatArray, spread: float) -> FloatArray:
        weighted = design[sized].T * precision[sized]
        ridge = _PSEUDOCOUNT / spread**2 * np.diag(np.arange(design.shape[1]) > 0) + 1e-12 * np.eye(
            design.shape[1]
        )
        return np.linalg.solve(weighted @ design[sized] + ridge, weighted @ target[sized])

    terms = regress(ln_size, weights, 1.0)
    spread = max(float(robust_spread((ln_size - design @ terms)[:, None])[0]), 1e-3)
    typical = max(float(column_quantiles(ellipticity[:, None], 0.5)[0]), 1e-3) / np.sqrt(np.log(4))
    start = replace(
        model,
        weights=np.r_[_START[:, 0] * (1 - _ANYTHING), _ANYTHING],
        means=np.r_[_START[:, 1] * spread, 0.0],
        sigmas=np.r_[_START[:, 2] * spread, _ANY_SIZE],
        ellipticities=np.r_[typical * np.sqrt(_START[:, 2]), 0.5],
    )
    model = start
    for _ in range(_STEPS):
        shares = model.component_densities(ln_size - design @ terms, ellipticity, magnitude)
        shares *= weights / shares.sum(axis=0)
        scale = np.exp(model.scatter_slope * magnitude)
        standard = np.where(sized, ln_size - design @ terms, 0.0) / scale
        model = _maximise(model, start, shares, standard, sized, ellipticity)

        pulls = shares * sized / model.sigmas[:, None] ** 2
        precision = pulls.sum(axis=0)
        centre = model.means @ pulls / np.maximum(precision, 1e-300)
        terms = regress(ln_size - scale * centre, precision / scale**2, spread)
        # Half a step of Fisher's scoring, in which each galaxy has the information 2 about a ln scale.
        gradient = magnitude @ (precision * (standard - centre) * standard - weights * sized)
        step = 0.25 * gradient / ((weights * sized) @ magnitude**2 + _PSEUDOCOUNT)
        model = replace(model, scatter_slope=model.scatter_slope + step)
    count = features.shape[1]
    smallest = _smallest(magnitude[sized], ln_size[sized])
    residual = ln_size - features @ terms[:count]
    return replace(
        model,
        flux_terms=terms[:count],
        redshift_terms=terms[count:],
        median=column_quantiles(residual[:, None], 0.5)[0],
        smallest=smallest,
        skew=_fit_skew(galaxies, residual),
    )


def _fit_skew(galaxies: TrainingSet, residual: FloatArray) -> FloatArray:
    """The likeliest `SkewScatter` of the skews across the major axis, which hidden blends do not widen."""
    across = skews(galaxies.photometry)[1]
    known = abs(across) > 0
    if known.sum() < FEWEST_SHAPES:
        return np.zeros(0)
    across, residual = across[known], residual[known]
    signal = image_signal(galaxies.photometry, galaxies.reference)[known]

    def scatter(free: FloatArray) -> SkewScatter:
        return SkewScatter(np.exp(free[0]), np.exp(free[1]), free[2], np.exp(free[3]))

    def cost(free: FloatArray) -> float:
        degrees, scale = scatter(free).degrees, scatter(free).scale(signal, residual)
        tails = (degrees + 1) / 2 * np.log1p((across / scale) ** 2 / degrees)
        ln_area = gammaln(degrees / 2) - gammaln((degrees + 1) / 2) + 0.5 * np.log(degrees)
        return float(np.mean(tails + np.log(scale)) + ln_area)

    floor = np.log(np.median(abs(across)))
    start = np.array([floor, floor + np.log(np.clip(np.median(signal), 1, 100)), 0.0, np.log(5)])
    # A tail no thinner than ten degrees' keeps one spoilt measurement from making a certain blend.
    bounds = [(floor - 3, floor + 3), (start[1] - 5, start[1] + 5), (-2, 2), (0, np.log(10))]
    return np.array(scatter(minimize(cost, start, bounds=bounds).x))


def _coordinates(galaxies: TrainingSet) -> ShapeModel:
    """A model that has only the scales of its features."""
    photometry = galaxies.photometry
    assert photometry.shapes is not None
    flux, psf = np.where(photometry.observed, photometry.flux, np.nan), photometry.shapes[:, 2]
    softening = np.maximum(2 * column_quantiles(photometry.error + 0 * flux, 0.5), 1e-3 * robust_spread(flux))
    magnitudes = np.arcsinh(flux / softening)
    typical = column_quantiles(magnitudes, 0.5)
    offsets, redshift, none = magnitudes - typical, ln_redshift(galaxies.redshift), np.zeros(0)
    return ShapeModel(
        learnt=np.where(np.isfinite(photometry.shapes[:, :2]).any(axis=0), 1.0, np.nan),
        psf_size=np.array(np.nanmedian(psf) if np.isfinite(psf).any() else np.nan),
        softening=softening,
        typical=typical,
        spread=robust_spread(offsets - np.nanmean(offsets, axis=1, keepdims=True)),
        magnitude_range=column_quantiles(offsets, [0.002, 0.998])[:, galaxies.reference],
        redshift_scale=np.r_[np.median(redshift), robust_spread(redshift)],
        scatter_slope=np.array(0.0),
        median=np.array(0.0),
        **dict.fromkeys(
            ("flux_terms", "redshift_terms", "weights", "means", "sigmas", "ellipticities", "smallest"), none
        ),
    )


def _maximise(
    model: ShapeModel,
    start: ShapeModel,
    shares: FloatArray,
    residual: FloatArray,
    sized: np.ndarray,
    ellipticity: FloatArray,
) -> ShapeModel:
    """The mixture's step. `shares` is (components, galaxies); the last component stays as it started."""

    def mean(values: FloatArray, known: np.ndarray, prior: FloatArray) -> FloatArray:
        total = (shares * np.where(known, values, 0.0)).sum(axis=1) + _PSEUDOCOUNT * prior
        return np.r_[(total / (shares @ known + _PSEUDOCOUNT))[:-1], prior[-1]]

    counts = shares.sum(axis=1)[:-1] + _PSEUDOCOUNT
    means = mean(residual, sized, start.means)
    return replace(
        model,
        weights=np.r_[counts / counts.sum() * (1 - _ANYTHING), _ANYTHING],
        means=means,
        sigmas=np.sqrt(mean((residual - means[:, None]) ** 2, sized, start.sigmas**2)),
        ellipticities=np.sqrt(mean(ellipticity**2 / 2, np.isfinite(ellipticity), start.ellipticities**2)),
    )


def _smallest(magnitude: FloatArray, ln_size: FloatArray) -> FloatArray:
    if not len(ln_size):
        return np.array([[0.0], [-1e3]])
    bins = np.array_split(np.argsort(magnitude), np.clip(len(ln_size) // _BIN_ROWS, 1, _MOST_BINS))
    return np.transpose(
        [[np.median(magnitude[rows]), np.quantile(ln_size[rows], _TOO_SMALL)] for rows in bins]
    )
