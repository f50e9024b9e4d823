"""Evidences and moments against plain Monte Carlo over the bounded prior, where the bounds matter."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck18
from scipy import stats
from toy_models import bounded_sources, infer, likelihoods, photometry_of, toy_model

from blendz_gmm.flags import Flag
from blendz_gmm.inference import engine, posterior
from blendz_gmm.inference.clustering import Clustering
from blendz_gmm.inference.sampler import Sampler
from blendz_gmm.inference.scores import pit
from blendz_gmm.inference.settings import Correlation
from blendz_gmm.mixture.gaussians import Mixture

MODEL = toy_model()
FLUXES = np.array([[0.9, 0.7, 1.0], [0.2, -0.2, 0.3], [1.2, np.nan, 0.1], [0.4, 1.1, 0.6]])
CORRELATION = Correlation(r0=100, r_min=30, r_max=1000)


@functools.cache
def distance_table():
    redshifts = np.linspace(0, 30, 3001)
    return redshifts, Planck18.comoving_distance(redshifts).value


def brute_force(model, photometry, parts, correlation=None):
    redshifts, fluxes = bounded_sources(model, 600_000, parts, seed=1)
    prior = np.ones(len(redshifts))
    if correlation:
        separation = np.ptp(np.interp(redshifts, *distance_table()), axis=1)
        xi = (np.maximum(separation, correlation.r_min) / correlation.r0) ** -correlation.gamma
        prior += np.where(separation < correlation.r_max, xi, 0)
    total = fluxes.sum(axis=1)
    weights = np.array([prior * likelihoods(total, photometry, row) for row in range(len(photometry))])
    expected = {"ancil/ln_evidence": np.log(weights.sum(axis=1) / prior.sum())}
    weights /= weights.sum(axis=1, keepdims=True)
    assert (weights**2).sum(axis=1).max() < 1e-3, "too few effective draws for a reference"

    values = {}
    if model.n_redshifts == 1:
        values["z"] = redshifts[np.arange(len(redshifts)), fluxes[:, :, 0].argmax(axis=1)]
    for place in range(redshifts.shape[1]) if redshifts.shape[1] > 1 else ():
        values[f"z{place + 1}_"] = redshifts[:, place]
        if parts > 1:
            expected[f"ancil/flux_{place + 1}"] = weights @ fluxes[:, place]
    for prefix, z in values.items():
        expected[f"ancil/{prefix}mean"] = weights @ z
        expected[f"ancil/{prefix}std"] = np.sqrt(weights @ z**2 - (weights @ z) ** 2)
    return expected


def assert_agrees(result, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(
            result[name], values, atol=0.05 if "evidence" in name else 0.025, err_msg=name
        )


def sources(parts):
    return photometry_of(MODEL, FLUXES + 0.8 * (parts - 1), 0.35 * parts**0.5)


@pytest.mark.parametrize(("parts", "correlation"), [(1, None), (2, None), (2, CORRELATION), (3, None)])
def test_evidence_and_moments(parts, correlation):
    expected = brute_force(MODEL, sources(parts), parts, correlation)
    result = infer(MODEL, sources(parts), constituents=parts, correlation=correlation, draws=30_000)
    assert_agrees(result, expected)


def multiply_by_the_normaliser(monkeypatch):
    right = engine.normaliser

    def inverted(*arguments):
        ln_normaliser, close = right(*arguments)
        return -ln_normaliser, close

    monkeypatch.setattr(engine, "normaliser", inverted)


def sort_in_the_normaliser_alone(monkeypatch):
    """The paper's A2 counts only the pairs with z1 < z2."""
    right = Clustering.add_close_pairs

    def sorted_only(self, draws):
        if draws.flux is draws.weight:  # the normaliser's draws have no fluxes
            draws.weight[:] *= draws.redshift[:, 0] < draws.redshift[:, 1]
        return right(self, draws)

    monkeypatch.setattr(Clustering, "add_close_pairs", sorted_only)


def keep_draws_outside_the_bounds(monkeypatch):
    right = Sampler.draw

    def unbounded(*arguments):
        draws = right(*arguments)
        draws.weight[:] = 1
        return draws

    monkeypatch.setattr(Sampler, "draw", unbounded)


@pytest.mark.parametrize(
    "fault", [multiply_by_the_normaliser, sort_in_the_normaliser_alone, keep_draws_outside_the_bounds]
)
def test_a_fault_in_the_evidence_is_caught(fault, monkeypatch):
    fault(monkeypatch)
    result = infer(MODEL, sources(2), constituents=2, correlation=CORRELATION, draws=30_000)
    with pytest.raises(AssertionError, match="ln_evidence"):
        assert_agrees(result, brute_force(MODEL, sources(2), 2, CORRELATION))


def test_the_correlation_function_matters_here():
    with pytest.raises(AssertionError):
        assert_agrees(
            infer(MODEL, sources(2), constituents=2, draws=30_000),
            brute_force(MODEL, sources(2), 2, CORRELATION),
        )


def test_analytic_route_where_a_bound_matters():
    rng = np.random.default_rng(0)
    photometry = photometry_of(
        MODEL, np.column_stack([rng.uniform(0.8, 1.3, (12, 2)), rng.uniform(-0.1, 0.3, 12)]), 0.25
    )
    result = infer(MODEL, photometry, draws=30_000)
    assert np.isinf(result["ancil/effective_samples"]).sum() >= 4
    assert_agrees(result, brute_force(MODEL, photometry, 1))


@pytest.mark.parametrize(("parts", "correlation"), [(1, None), (2, None), (2, CORRELATION)])
def test_truncated_sampler(parts, correlation, monkeypatch):
    monkeypatch.setattr(posterior, "_ROUNDS", ((1, 2.0),))
    monkeypatch.setattr(posterior, "_LEAST_INSIDE", 2.0)
    result = infer(MODEL, sources(parts), constituents=parts, correlation=correlation, draws=20_000)
    assert (result["ancil/flags"] & Flag.BOUNDS_FALLBACK).all()
    assert_agrees(result, brute_force(MODEL, sources(parts), parts, correlation))


def test_a_source_whose_every_draw_is_rejected():
    model = replace(
        toy_model(bands=1), mixture=Mixture(np.ones(1), np.ones((1, 2)), np.diag([0.04, 0.25])[None])
    )
    result = infer(model, photometry_of(model, [-1.0], 0.1), keep_samples=10)
    posterior_flux = stats.norm((1 / 0.25 - 1 / 0.01) / 104, 104**-0.5)
    exact = stats.norm(1, 0.26**0.5).logpdf(-1) + posterior_flux.logsf(0) - stats.norm.logcdf(2)
    assert result["ancil/ln_evidence"][0] == pytest.approx(exact, abs=0.02)
    assert result["ancil/zmean"][0] == pytest.approx(1, abs=0.02)
    assert result["ancil/flags"][0] == Flag.BOUNDS_FALLBACK | Flag.POOR_FIT
    assert (result["samples/flux"] >= 0).all()


@pytest.mark.parametrize("error", [1e-3, 1e-6])
def test_a_blend_with_no_flux_in_a_band(error):
    """Both fluxes are squeezed against zero, where their sum has the density flux * p(0)^2."""
    mixture = Mixture(np.ones(1), np.array([[1.0, 1.0, 0.3]]), np.diag([0.04, 0.01, 0.25])[None])
    model = replace(toy_model(bands=2), mixture=mixture)
    result = infer(model, photometry_of(model, [2.0, 0.0], [0.1, error]), constituents=2, keep_samples=200)
    band = stats.norm(0.3, 0.5)
    exact = stats.norm(2, 0.03**0.5).logpdf(2) + np.log(
        (band.pdf(0) / band.sf(0)) ** 2 * error / np.sqrt(2 * np.pi)
    )
    assert result["ancil/flags"][0] & (Flag.BOUNDS_FALLBACK | Flag.FEW_SAMPLES) == Flag.BOUNDS_FALLBACK
    if error > 1e-5:  # below that, the kernel's own floor on the noise takes over
        assert result["ancil/ln_evidence"][0] == pytest.approx(exact, abs=0.2)
        assert result["samples/flux"][0, :, :, 1].sum(axis=1).mean() == pytest.approx(1.25 * error, rel=0.2)
    assert result["ancil/z1_mean"][0] == pytest.approx(1 - 0.2 / np.sqrt(np.pi), abs=0.04)


@pytest.mark.parametrize("parts", [1, 2])
def test_selection_on_total_flux(parts):
    model = replace(MODEL, selection_flux=1.2)
    photometry = photometry_of(model, [[2.0, 1.0 * parts, 0.8 * parts]], [0.2, 0.6, 0.6])
    expected = brute_force(model, photometry, parts)
    assert_agrees(infer(model, photometry, constituents=parts, draws=30_000), expected)
    with pytest.raises(AssertionError):
        assert_agrees(infer(MODEL, photometry, constituents=parts, draws=30_000), expected)


@pytest.mark.parametrize(("parts", "correlation"), [(1, None), (2, None), (2, CORRELATION)])
def test_log_redshift(parts, correlation):
    mixture = MODEL.mixture.rescaled(np.array([0.7, 1, 1, 1]), np.array([-1.0, 0, 0, 0]))
    model = replace(MODEL, mixture=mixture, log_redshift=True)
    result = infer(model, sources(parts), constituents=parts, correlation=correlation, draws=30_000)
    assert_agrees(result, brute_force(model, sources(parts), parts, correlation))


def test_model_trained_on_blends():
    model = toy_model(redshifts=2)
    assert_agrees(infer(model, sources(1), constituents=2, draws=30_000), brute_force(model, sources(1), 1))


@pytest.mark.parametrize(("parts", "correlation"), [(1, None), (2, None), (2, Correlation()), (3, None)])
def test_evidence_integrates_to_one(parts, correlation):
    model, flux = toy_model(bands=1), np.linspace(-1.5, 9, 106)
    result = infer(
        model, photometry_of(model, flux[:, None], 0.3), constituents=parts, correlation=correlation
    )
    assert np.trapezoid(np.exp(result["ancil/ln_evidence"]), flux) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("parts", [1, 2])
def test_posteriors_are_calibrated_on_the_models_own_sources(parts):
    redshifts, fluxes = (values[:1500] for values in bounded_sources(MODEL, 4000, parts, seed=2))
    observed = fluxes.sum(axis=1) + np.random.default_rng(3).normal(0, 0.2, (1500, 3))
    result = infer(MODEL, photometry_of(MODEL, observed, 0.2), constituents=parts, keep_samples=50)
    for place, path in enumerate(
        ["data/yvals"] if parts == 1 else ["constituents/pdf_1", "constituents/pdf_2"]
    ):
        truth = redshifts[:, place]
        assert stats.kstest(pit(result["grid"], result[path], truth), "uniform").pvalue > 0.005
        assert stats.kstest(pit(result["grid"], result[path], truth + 0.1), "uniform").pvalue < 1e-4
        for samples, true in (
            (result["samples/z"], redshifts),
            (result["samples/flux"][..., 1], fluxes[..., 1]),
        ):
            ranks = (samples[:, :, place] < true[:, None, place]).sum(axis=1)
            assert stats.chisquare(np.bincount(ranks // 3, minlength=17)).pvalue > 0.002
