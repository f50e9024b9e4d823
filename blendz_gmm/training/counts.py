"""The prior's number counts: their sharp edge, and their extension to fainter companions."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.gaussians import Mixture, concatenate
from blendz_gmm.photometry import POGSON
from blendz_gmm.training.slices import COARSEST, OVERLAP, slice_at

#: Counts are trusted over the fit where there are more than about this many galaxies to a unit of ln flux.
_TRUSTED_DENSITY = 50
_STEP = 0.02
_PASSES = 8


def match_counts(slices: Mixture, axis: int, ln_flux: FloatArray, weights: FloatArray) -> Mixture:
    """Reweight slices so that their number counts follow those of the galaxies.

    Counts end abruptly at a survey's limit, which Gaussians cannot follow. Their tails would
    stand for faint companions that the training set does not have.
    """
    centres, sigmas = slices.means[:, [axis]], np.sqrt(slices.covariances[:, [axis], [axis]])
    edges = np.arange(centres.min() - 1, centres.max() + 1, max(_STEP, float(np.ptp(centres)) / 600))
    shapes = np.diff(ndtr((edges - centres) / sigmas), axis=1)
    fitted = slices.weights @ shapes
    counted = np.histogram(ln_flux, edges, weights=weights / weights.sum())[0]
    cushion = _TRUSTED_DENSITY * (edges[1] - edges[0]) / len(ln_flux)
    target = fitted * (gaussian_filter1d(counted, 1.5) + cushion) / (gaussian_filter1d(fitted, 1.5) + cushion)
    shares = slices.weights
    for _ in range(_PASSES):
        shares = shares * (shapes @ (target / np.maximum(shares @ shapes, 1e-300)))
    return Mixture(shares, slices.means, slices.covariances).normalised()


def training_limit(ln_flux: FloatArray) -> float:
    """The ln flux at which the training set ends."""
    return float(np.quantile(ln_flux, 0.01))


def counts_slope(ln_flux: FloatArray, weights: FloatArray) -> float:
    """The likeliest s in dN / d ln F = F^-s over the last two magnitudes, kept between 0 and 1.5."""
    above, span = ln_flux - training_limit(ln_flux), 2 * POGSON
    inside = (above >= 0) & (above < span)
    mean = np.average(above[inside], weights=weights[inside])

    def minus_ln_likelihood(slope: float) -> float:
        return slope * mean + np.log(-np.expm1(-slope * span) / slope)

    return float(minimize_scalar(minus_ln_likelihood, bounds=(1e-3, 1.5), method="bounded").x)


def faint_copies(galaxies: Mixture, axis: int, edge: float, faintest: float, slope: float) -> Mixture:
    """The galaxies of the last magnitude above `edge`, repeated down to `faintest` as the counts rise.

    The weights are on the same scale as those of `galaxies`, a mixture whose coordinate `axis` is ln F.
    """
    mean, sigma = galaxies.means[:, axis], np.sqrt(galaxies.covariances[:, axis, axis])
    last = galaxies.weights * (ndtr((edge + POGSON - mean) / sigma) - ndtr((edge - mean) / sigma))
    present = last > 1e-3 * last.mean()
    edges = np.linspace(edge, faintest, int(np.ceil((edge - faintest) / COARSEST)) + 1)
    growth = np.diff(np.exp(slope * (edge - edges))) / -np.expm1(-slope * POGSON)

    typical = np.clip(edge + 0.4 * POGSON, mean - 2 * sigma, mean + 2 * sigma)
    width = np.full(len(galaxies), OVERLAP * (edges[0] - edges[1]))
    pattern = slice_at(galaxies, axis, last, typical, width)[present]
    copies = []
    for centre, factor in zip(0.5 * (edges[1:] + edges[:-1]), growth, strict=True):
        means = pattern.means.copy()
        means[:, axis] = centre
        copies.append(Mixture(pattern.weights * factor, means, pattern.covariances))
    return concatenate(copies)
