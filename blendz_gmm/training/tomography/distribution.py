"""The redshift distribution of a tomographic bin: stacked posteriors, corrected by held-out galaxies.

Held-out training galaxies are binned as the survey is, and weighted to resemble the bin's sources. Their true
redshifts less their own stacked posteriors measure what stacking gets wrong, and that is added to the stack:

    mean = <posterior mean> over the sources + <true z - posterior mean> over the held-out galaxies

Only the residuals' scatter enters the error, and not the bin's whole width.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.training.tomography.stacking import Stack

#: With effectively fewer held-out galaxies than this, a bin is not corrected.
_FEWEST = 10
#: Each cell within which galaxies share a weight holds at least this many.
_CELL = 20
#: The shape is corrected at one redshift for each this many held-out galaxies, and at no more than so many.
_PER_NODE, _MOST_NODES = 25, 24
#: Each node's correction is drawn towards none, as if this many more galaxies had agreed with the stack.
_AGREEING = 2.0


@dataclass(frozen=True)
class BinDistribution:
    """A bin's n(z), normalised, and draws from its uncertainty, shape (realisations, grid)."""

    pdf: FloatArray
    mean: float
    error: float
    stacked_mean: float
    effective_held_out: float
    realisations: FloatArray
    #: The part of `error` that is due to an extended prior.
    prior_error: float = 0.0


def matching_weights(
    held_out: FloatArray, own_weights: FloatArray, sources: FloatArray, weights: FloatArray
) -> FloatArray:
    """Weights, of sum 1, that give the held-out galaxies the distribution of the weighted sources.

    Both have a row of features each. Cells are halved at the sources' median, in each feature in turn,
    while both halves keep enough held-out galaxies. A cell's galaxies share its sources' weight, in the
    proportions of their `own_weights`.
    """
    matched = np.zeros(len(held_out))
    cells: list[tuple[Array, Array, Any]] = [(np.arange(len(held_out)), np.arange(len(sources)), 0)]
    while cells:
        own, theirs, first = cells.pop()
        for feature in np.roll(np.arange(held_out.shape[1]), -first) if len(theirs) >= 2 * _CELL else ():
            values = sources[theirs, feature]
            median = np.quantile(values, 0.5, weights=weights[theirs], method="inverted_cdf")
            low, theirs_low = held_out[own, feature] <= median, values <= median
            if min(low.sum(), (~low).sum()) >= _CELL and not theirs_low.all():
                cells += [
                    (own[low], theirs[theirs_low], feature + 1),
                    (own[~low], theirs[~theirs_low], feature + 1),
                ]
                break
        else:
            share = weights[theirs].sum() if len(theirs) else 1.0
            matched[own] = share * own_weights[own] / own_weights[own].sum()
    return matched / matched.sum()


def bin_distribution(
    grid: FloatArray,
    stack: Stack,
    held_out: Mapping[str, Array],
    rng: np.random.Generator,
    *,
    correct: bool = True,
    realisations: int = 0,
) -> BinDistribution:
    """The n(z) of one bin. `held_out` has the `pdf`, `redshift`, `weight` and `features` of its galaxies.

    The error is that of the mean true redshift of these very sources. Without `correct` the result is the
    stack, and the correction that was not made is part of the error.
    """
    steps = _steps(grid)
    mass = stack.pdf * steps / (stack.pdf @ steps)
    stacked_mean = float(mass @ grid)
    weights = held_out["weight"]
    if len(weights):
        weights = matching_weights(held_out["features"], weights, stack.features, stack.weights)
    if (
        not len(weights) or weights @ weights > 1 / _FEWEST
    ):  # nothing tests the stack, so its width is the error
        error = max(float(np.sqrt(mass @ (grid - stacked_mean) ** 2)), grid[1] - grid[0])
        draws = [_with_mean(grid, mass, mean) for mean in rng.normal(stacked_mean, error, realisations)]
        shaped = np.reshape(draws, (realisations, len(grid))) / steps
        return BinDistribution(mass / steps, stacked_mean, error, stacked_mean, 0.0, shaped)

    truth, pdfs = np.minimum(held_out["redshift"], grid[-1]), held_out["pdf"]
    means = pdfs @ (steps * grid)
    residuals, count = truth - means, 1 / (weights @ weights)
    shift = float(weights @ residuals)
    scatter = (residuals - shift) ** 2 * count / (count - 1)
    # A sample that happens to lack outliers understates its own error, but its posteriors expect them.
    expected = pdfs @ (steps * grid**2) - means**2
    training_variance = max(weights**2 @ scatter, weights**2 @ expected)
    bin_variance = max(weights @ scatter / stack.effective_count, stack.variance)
    unmatched = _unmatched_shift(held_out["features"], weights, residuals - shift, stack)
    error = float(np.sqrt(training_variance + bin_variance + unmatched**2 + (0 if correct else shift**2)))
    mean = stacked_mean + shift if correct else stacked_mean

    hats = _hats(grid, mass, int(np.clip(count // _PER_NODE, 1, _MOST_NODES)))
    found = np.column_stack([np.interp(truth, grid, hat) for hat in hats])
    predicted = pdfs @ (hats * steps).T.astype(pdfs.dtype)

    def ratio(shares: FloatArray) -> FloatArray:
        """True over predicted density, at each grid point."""
        return (count * shares @ found + _AGREEING) / (count * shares @ predicted + _AGREEING) @ hats

    base = mass if correct else mass / ratio(weights)
    best = _with_mean(grid, base * ratio(weights), mean)
    unseen = np.sqrt(max(error**2 - weights**2 @ scatter, 0))  # by resampling the held-out galaxies
    draws = []
    for _ in range(realisations):
        shares = weights * rng.exponential(size=len(weights))  # the Bayesian bootstrap
        shares /= shares.sum()
        own_mean = mean + shares @ residuals - shift + unseen * rng.normal()
        draws.append(_with_mean(grid, base * ratio(shares), own_mean))
    shaped = np.reshape(draws, (realisations, len(grid))) / steps
    return BinDistribution(best / steps, float(best @ grid), error, stacked_mean, float(count), shaped)


def with_assumptions(
    grid: FloatArray,
    stack: Stack,
    tested: BinDistribution,
    sources: Mapping[str, Array],
    rng: np.random.Generator,
) -> BinDistribution:
    """`tested`, for a bin under an extended prior. `sources` has the `features` and `dependence` of its like.

    Held-out galaxies correct only the part of the bin that they cover. They all lie where spectra could be
    had, so they would take the rest for an error, and undo the extension.
    """
    count, steps = len(sources["assumed"]), _steps(grid)
    if not count:
        return tested
    weights = matching_weights(sources["features"], np.ones(count), stack.features, stack.weights)
    assumed, tilted, biased = (float(weights @ sources[name]) for name in ("assumed", "tilted", "biased"))
    error, stacked = float(np.hypot(tilted, biased)), stack.pdf / (stack.pdf @ steps)
    pdf = (1 - assumed) * tested.pdf + assumed * stacked
    mean, draws = float(pdf * steps @ grid), np.empty_like(tested.realisations)
    for draw, own in zip(draws, tested.realisations, strict=True):
        own_mean = mean + (own * steps @ grid - tested.mean) + error * rng.normal()
        draw[:] = _with_mean(grid, ((1 - assumed) * own + assumed * stacked) * steps, own_mean) / steps
    total = float(np.hypot(tested.error, error))
    return replace(tested, pdf=pdf, mean=mean, error=total, realisations=draws, prior_error=error)


def _steps(grid: FloatArray) -> FloatArray:
    """The weights of the trapezoid rule."""
    return np.gradient(grid) * np.r_[0.5, np.ones(len(grid) - 2), 0.5]


def _unmatched_shift(features: FloatArray, weights: FloatArray, residuals: FloatArray, stack: Stack) -> float:
    """What the residuals' trend with the features implies, where too few galaxies reach the sources.

    The trend is linear in each feature's rank among the sources, so that no extreme value can rule it.
    """
    if not len(stack.features):
        return 0.0
    ordered = np.sort(stack.features, axis=0).T
    own, theirs = (
        np.column_stack(list(map(np.searchsorted, ordered, values.T))) / len(stack.features)
        for values in (features, stack.features)
    )
    centre, root = weights @ own, np.sqrt(weights)
    slopes = np.linalg.lstsq(root[:, None] * (own - centre), root * residuals)[0]
    return float(slopes @ (np.average(theirs, axis=0, weights=stack.weights) - centre))


def _hats(grid: FloatArray, mass: FloatArray, count: int) -> FloatArray:
    """Triangles that sum to 1, with peaks at even quantiles of `mass`; shape (peaks, grid)."""
    peaks = np.unique(grid[np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count)])
    return np.array([np.interp(grid, peaks, row) for row in np.eye(len(peaks))])


def _with_mean(grid: FloatArray, mass: FloatArray, mean: float) -> FloatArray:
    """The distribution closest to `mass` in relative entropy that has this mean, or as near as can be."""
    with np.errstate(divide="ignore"):
        ln_mass = np.log(mass)

    def tilted(slope: float) -> FloatArray:
        exponent = ln_mass + slope * grid
        values = np.exp(exponent - exponent.max())
        return values / values.sum()

    steepest = 10 / (grid[1] - grid[0])
    mean = float(np.clip(mean, tilted(-steepest) @ grid, tilted(steepest) @ grid))
    return tilted(brentq(lambda slope: tilted(slope) @ grid - mean, -steepest, steepest))
