"""The correction and its error, on toy surveys whose posteriors are wrong in a known way."""

import numpy as np
import pytest
from scipy.stats import norm

from blendz_gmm.training.tomography.distribution import bin_distribution, matching_weights
from blendz_gmm.training.tomography.stacking import StackTally, bin_index

GRID = np.linspace(0, 2, 101)


def galaxies(count, rng, *, tapering=False, width=1.0):
    """Faint galaxies lie further above their estimates, by up to 0.08, and 3% are outliers."""
    faintness = rng.beta(1, 2.5, count) if tapering else rng.random(count)
    zmean, zstd = rng.uniform(0.6, 1.0, count), 0.04 + 0.04 * faintness
    scatter = zstd * rng.normal(size=count) * np.where(rng.random(count) < 0.03, 3, 1)
    return {
        "pdf": norm.pdf(GRID, zmean[:, None], width * zstd[:, None]),
        "redshift": zmean + 0.08 * faintness + scatter,
        "zstd": width * zstd,
        "faintness": faintness,
        "features": faintness[:, None],
        "weight": np.ones(count),
        "flags": np.zeros(count, int),
    }


def stacked(sources):
    tally = StackTally(1, len(GRID), ["faintness"], 1)
    tally.add(np.zeros(len(sources["weight"]), int), sources["weight"], sources["pdf"], sources)
    return tally.stack(0)


def pulls(sources, training, *, tapering=False, weighted=False, matched=True):
    """Over many surveys, the offsets of the corrected and the stacked means, in units of the error."""
    rng, found = np.random.default_rng(0), []
    for _ in range(150 if matched else 30):
        survey, held_out = galaxies(sources, rng), galaxies(training, rng, tapering=tapering)
        if weighted:
            survey["weight"] = np.exp(-3 * survey["faintness"])
        if not matched:
            held_out["features"] = 0 * held_out["features"]
        result = bin_distribution(GRID, stacked(survey), held_out, rng)
        truth = np.average(survey["redshift"], weights=survey["weight"])
        found.append((np.array([result.mean, result.stacked_mean]) - truth) / result.error)
    return np.transpose(found)


@pytest.mark.parametrize(
    "sources, training, options",
    [(1000, 200, {}), (100, 1000, {}), (600, 600, {"tapering": True}), (600, 600, {"weighted": True})],
)
def test_the_error_covers_the_truth(sources, training, options):
    corrected, stack = pulls(sources, training, **options)
    assert 0.8 < np.sqrt(np.mean(corrected**2)) < 1.2
    assert 0.58 < np.mean(abs(corrected) < 1) < 0.78 and np.mean(abs(corrected) < 2) > 0.9
    assert np.mean(abs(stack) < 2) < 0.2
    if options:
        assert np.mean(abs(pulls(sources, training, **options, matched=False)[0]) < 2) < 0.5


def test_the_shape_is_corrected_and_realisations_scatter_by_the_error():
    rng = np.random.default_rng(1)
    survey, held_out = galaxies(20_000, rng, width=2.5), galaxies(4000, rng, width=2.5)
    true_cdf = np.searchsorted(np.sort(survey["redshift"]), GRID + 0.01) / 20_000
    distances = {}
    for correct in (True, False):
        result = bin_distribution(GRID, stacked(survey), held_out, rng, correct=correct, realisations=300)
        assert result.realisations.min() >= 0
        np.testing.assert_allclose(np.trapezoid([result.pdf, *result.realisations], GRID), 1)
        assert np.trapezoid(GRID * result.pdf, GRID) == pytest.approx(result.mean)
        means = np.trapezoid(GRID * result.realisations, GRID)
        assert means.std() == pytest.approx(result.error, rel=0.15)
        assert abs(means.mean() - result.mean) < 0.25 * result.error
        distances[correct] = abs(0.02 * np.cumsum(result.pdf) - true_cdf).max()
    assert distances[True] < 0.025 and distances[False] > 0.1
    np.testing.assert_allclose(result.pdf, survey["pdf"].mean(axis=0), atol=1e-3)
    assert result.error > 0.035  # the offset of 0.04 that was left in


@pytest.mark.parametrize("count", [0, 5])
def test_a_bin_with_too_few_galaxies_keeps_its_stack(count):
    rng = np.random.default_rng(2)
    survey = galaxies(500, rng)
    result = bin_distribution(GRID, stacked(survey), galaxies(count, rng), rng, realisations=3)
    assert (result.mean, result.effective_held_out) == (result.stacked_mean, 0)
    assert result.error == pytest.approx(survey["redshift"].std(), rel=0.15)
    assert result.realisations.shape == (3, len(GRID))


def test_matching_finds_a_known_density_ratio():
    rng = np.random.default_rng(3)
    held_out, sources = rng.normal(size=(4000, 2)), rng.normal([0.5, 0], size=(40_000, 2))
    weights = matching_weights(held_out, np.ones(4000), sources, np.exp(-0.4 * sources[:, 1]))
    np.testing.assert_allclose(weights @ held_out, [0.5, -0.4], atol=0.04)
    assert np.corrcoef(np.log(weights), held_out @ [0.5, -0.4])[0, 1] > 0.9


def test_a_bin_includes_its_lower_edge():
    estimates = np.array([0.05, 0.1, 0.42, 0.5, 1.0, np.nan], np.float32)
    assert list(bin_index(estimates, np.array([0.1, 0.42, 1.0]))) == [-1, 0, 1, 1, -1, -1]
