"""Each inference kernel against the method in plain NumPy."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from toy_models import infer, photometry_of, toy_model

from blendz_gmm.inference import method
from blendz_gmm.inference.kernels.streams import start_streams
from blendz_gmm.inference.kernels.truncated import normal_between
from blendz_gmm.inference.prior import Prior
from blendz_gmm.inference.sampler import Sampler
from blendz_gmm.inference.summaries import summarise
from blendz_gmm.photometry import Photometry
from blendz_gmm.simd.lanes import get, put


def unbounded(model, photometry, row, parts):
    return method.condition(model, parts, photometry.flux[row], photometry.noise()[row])


def searched_ln_sums(model, photometry, parts, width, bits=64, *, depth=None):
    prior = Prior(model, parts).for_width(1 if depth == 2 else 0)
    assert depth in (None, prior.tree.depth)
    states = start_streams(np.arange(len(photometry)), 0)
    return Sampler(prior, width, 16, bits).search(prior.observe(photometry), states, 16).ln_sum


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    ("parts", "components", "depth"), [(1, 37, 0), (2, 37, 0), (3, 19, 0), (2, 420, 1), (2, 420, 2)]
)
def test_search_sums_every_tuple(parts, components, depth, bits):
    model = toy_model(components, width=0.1)
    flux = parts * np.array([[1, 0.8, 1.2], [0.6, np.nan, 1], [np.nan, 1, 1], [9, 9, -3]])
    photometry = photometry_of(model, flux, [0.05, 0.0, 0.1])
    expected = [unbounded(model, photometry, row, parts)[1] for row in range(4)]
    found = searched_ln_sums(model, photometry, parts, 0, bits, depth=depth)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=2e-3)


@pytest.mark.parametrize(
    ("parts", "components", "depth"), [(2, 600, 1), (2, 600, 2), (3, 170, 1), (3, 170, 2)]
)
def test_thinned_search_is_unbiased(parts, components, depth):
    model = toy_model(components, width=0.15)
    photometry = photometry_of(model, np.tile(parts * np.array([1, 0.7, 1.2]), (600, 1)), 0.05)
    exact = searched_ln_sums(model, photometry[:1], parts, 0)
    ratios = np.exp(searched_ln_sums(model, photometry, parts, 64, 32, depth=depth) - exact)
    error = ratios.std() / np.sqrt(len(ratios))
    assert 1e-4 < error < 0.01
    assert abs(ratios.mean() - 1) < 4 * error


def test_single_precision_is_used_only_where_the_errors_hide_it(monkeypatch):
    roots = np.random.default_rng(0).normal(size=(5, 4, 4)) * [0.2, 0.2, 1e-5, 1e-5]  # thin sheets
    model = toy_model(5)
    model = replace(model, mixture=replace(model.mixture, covariances=roots @ roots.transpose(0, 2, 1)))
    flux = np.tile(model.mixture.sample(20, np.random.default_rng(1))[:, 1:], (2, 1))
    photometry = photometry_of(model, flux, np.repeat([[0.01], [1e-5]], 20, axis=0))
    assert Prior(model, 1).observe(photometry).coarse.tolist() == [True] * 20 + [False] * 20

    def evidences(coarse):
        monkeypatch.setattr("blendz_gmm.inference.observations._COARSE", coarse)
        return infer(model, photometry)["ancil/ln_evidence"]

    chosen = infer(model, photometry)["ancil/ln_evidence"]
    double, single = evidences(np.inf), evidences(0.0)
    assert 0 < abs(chosen - double).max() < 1e-3
    assert abs(single - double).max() > 0.1


def test_condition_gives_the_conditional_mixture():
    model = toy_model(20, width=0.08, grid_points=2001)
    photometry = photometry_of(model, [1, np.nan, 0.9], 0.1)
    result, (posterior, ln_evidence) = infer(model, photometry), unbounded(model, photometry, 0, 1)
    assert np.isinf(result["ancil/effective_samples"][0])
    redshift = stats.norm(posterior.means[:, 0], np.sqrt(posterior.covariances[:, 0, 0]))
    density = redshift.pdf(result["grid"][:, None]) @ posterior.weights
    assert result["ancil/ln_evidence"][0] == pytest.approx(ln_evidence, abs=1e-3)
    np.testing.assert_allclose(result["data/yvals"][0], density, atol=1e-3, rtol=1e-3)


def test_slight_components_are_sampled_and_not_lost():
    model = toy_model(6000, width=0.05, grid_points=901)
    photometry = photometry_of(model, [1, 0.8, 0.9], 0.08)
    result, (posterior, ln_evidence) = infer(model, photometry), unbounded(model, photometry, 0, 1)
    assert result["ancil/ln_evidence"][0] == pytest.approx(ln_evidence, abs=1e-3)
    cdfs = stats.norm(posterior.means[:, 0], np.sqrt(posterior.covariances[:, 0, 0])).cdf(
        result["grid"][:, None]
    )
    found = cumulative_trapezoid(result["data/yvals"][0], result["grid"], initial=0)
    assert 1e-4 < abs(found - cdfs @ posterior.weights).max() < 0.005
    assert posterior.weights[posterior.weights < 5e-4].sum() > 0.05


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("change", [{}, {"selection_flux": 1.0}, {"log_redshift": True, "z_max": 30.0}])
def test_the_engine_follows_the_method_where_the_bounds_matter(parts, change):
    model = toy_model(**change)
    photometry = photometry_of(model, parts * np.array([[1.3, 0.7, 1.0], [1.2, np.nan, 0.1]]), 0.3)
    result = infer(model, photometry, constituents=parts, draws=30_000, keep_samples=10_000)
    effects = []
    for row, (flux, noise) in enumerate(zip(photometry.flux, photometry.noise(), strict=True)):
        samples, ln_evidence = method.posterior(model, parts, flux, noise, 200_000, np.random.default_rng(0))
        effects.append(abs(ln_evidence - unbounded(model, photometry, row, parts)[1]))
        assert result["ancil/ln_evidence"][row] == pytest.approx(ln_evidence, abs=0.03)
        found = np.dstack([result["samples/z"][row], result["samples/flux"][row]])
        assert stats.ks_2samp(found, samples).statistic.max() < 0.03
    assert max(effects) > 0.1


def test_draws_have_the_posterior_moments():
    model = toy_model(2, bands=3)
    prior = Prior(model, 2)
    noise = np.array([[0.09, 0, 0.03], [0, 1, 0], [0.03, 0, 0.04]])
    photometry = Photometry(
        model.bands, np.array([[2, np.nan, 1.5]]), np.sqrt(np.diag(noise))[None], noise[None]
    )
    tuples = np.tile(np.array([0, 1], np.int32), (1, 64_000, 1))
    draws = Sampler(prior, 0, 16).draw(prior.observe(photometry), np.array([1], np.uint64), tuples)
    drawn = np.concatenate([draws.flux[0], draws.redshift[0, :, None]], axis=1).reshape(8, -1)

    nodes = prior.nodes[:2].rescaled(np.r_[prior.scale, 1]).marginal([3, 0, 1, 2])
    pairs, _ = unbounded(replace(model, mixture=nodes), photometry, 0, 2)
    pair = pairs.marginal([1, 2, 3, 0, 5, 6, 7, 4]).rescaled(np.tile(np.r_[1 / prior.scale, 1], 2))
    np.testing.assert_allclose(drawn.mean(axis=1), pair.means[1], atol=0.01)
    np.testing.assert_allclose(np.cov(drawn), pair.covariances[1], atol=0.01)
    np.testing.assert_array_equal(draws.weight[0], (drawn > 0).all(axis=0))
    assert stats.kstest(((draws.redshift - draws.mean) / draws.sigma)[0, 0, :5000], "norm").pvalue > 0.01


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(("parts", "redshifts"), [(1, 1), (2, 1), (3, 1), (1, 2)])
def test_wide_gaussians_are_given_the_source_and_the_other_redshifts(parts, redshifts, bits):
    model = toy_model(1, redshifts=redshifts)
    photometry, prior = photometry_of(model, parts * np.array([1, np.nan, 0.7]), 0.05), Prior(model, parts)
    tuples = np.zeros((1, 16, parts), np.int32)
    draws = Sampler(prior, 0, 16, bits).draw(prior.observe(photometry), np.array([1], np.uint64), tuples)

    posterior, _ = unbounded(model, photometry, 0, parts)
    posterior = posterior.marginal(
        [part * (3 + redshifts) + z for part in range(parts) for z in range(redshifts)]
    )
    precision, drawn = np.linalg.inv(posterior.covariances[0]), draws.redshift[0].T
    expected = drawn - (drawn - posterior.means[0]) @ precision / np.diag(precision)
    np.testing.assert_allclose(draws.wide_mean[0].T, expected, atol=1e-4)
    np.testing.assert_allclose(draws.wide_sigma[0].T, np.tile(np.diag(precision) ** -0.5, (16, 1)), rtol=1e-4)
    assert (draws.wide_sigma > 1.001 * draws.sigma).all()


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (-9, 1e30),
        (-2, 1e30),
        (-1, 0.5),
        (-1e30, -1),
        (0.4, 0.9),
        (3, 1e30),
        (300, 1e30),
        (-41, -40),
        (2, 2 + 1e-9),
    ],
)
def test_weighted_draws_follow_the_normal_inside_a_range(low, high):
    out = np.empty((2, 16_000))
    levels = (np.arange(16_000) + 0.5) / 16_000
    draw_between(float(low), float(high), levels, stats.norm.ppf(levels), out)
    values, ln_ratio = out
    near, far = sorted([low, high]) if low + high > 0 else sorted([-low, -high])
    ln_mass = stats.norm.logsf(near) + np.log(-np.expm1(stats.norm.logsf(far) - stats.norm.logsf(near)))
    weights = np.exp(ln_ratio - ln_mass)
    assert ((low <= values) & (values <= high)).all()
    assert weights.mean() == pytest.approx(1, abs=2e-3) and weights.std() < 0.3
    middle = stats.truncnorm(low, high).median()
    assert weights[values < middle].sum() / weights.sum() == pytest.approx(0.5, abs=2e-3)


@numba.njit
def draw_between(low, high, levels, normals, out):
    for slot in range(len(levels) // 16):
        zero = 0 * get(levels, slot)
        value, ln_ratio = normal_between(zero + low, zero + high, get(levels, slot), get(normals, slot))
        put(out[0], slot, value)
        put(out[1], slot, ln_ratio)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_summaries_are_those_of_the_interpolated_density(dtype):
    grid, fine = np.linspace(0, 3, 31), np.linspace(0, 3, 300_001)
    pdf = np.random.default_rng(0).random(31) ** 4 * (abs(grid - 1) > 0.2)
    mass = np.interp(fine, grid, pdf)
    mass /= mass.sum()
    summaries = {name: values[0] for name, values in summarise(grid, pdf[None].astype(dtype)).items()}
    trials = np.linspace(0, 3, 601)
    losses = [mass[::100] @ ((trial - fine[::100]) / (1 + fine[::100])) ** 2 for trial in trials]
    assert summaries.pop("best") == pytest.approx(trials[np.argmin(losses)], abs=0.005)
    levels = {"lo95": 0.025, "lo68": 0.16, "median": 0.5, "hi68": 0.84, "hi95": 0.975}
    expected = {name: fine[np.searchsorted(np.cumsum(mass), level)] for name, level in levels.items()}
    expected |= {
        "mean": mass @ fine,
        "std": np.sqrt(np.cov(fine, aweights=mass)),
        "mode": fine[mass.argmax()],
    }
    assert summaries == pytest.approx(expected, abs=1e-4)
