"""Resolved members and physical pairs, against plain Monte Carlo over the bounded prior."""

import numpy as np
import pytest
from scipy.stats import norm
from toy_models import bounded_sources, infer, likelihoods, photometry_of, toy_model

from blendz_gmm.errors import GmmzError
from blendz_gmm.inference import clustering, members
from blendz_gmm.inference.members import observed_bands
from blendz_gmm.photometry import Photometry

PAIRS = 1_500_000


def shuffled_pairs(model):
    """Redshifts (pairs, 2) and fluxes (pairs, 2, bands), with the members in random order."""
    redshift, flux = bounded_sources(model, PAIRS, 2, seed=1)
    redshift[::2], flux[::2] = redshift[::2, ::-1].copy(), flux[::2, ::-1].copy()
    return redshift, flux


def resolved_misfit(model, resolved, **settings):
    """The largest errors in ln evidence, mean redshift and mean flux, for two sources."""
    redshift, flux = shuffled_pairs(model)
    index = [model.bands.index(band) for band in resolved]
    seen = np.column_stack([flux.sum(axis=1), flux[:, 1, index]])
    seen[:, index] = flux[:, 0, index]
    bands = observed_bands(model.bands, resolved)
    photometry = Photometry(bands, seen[[3, 8]].copy(), np.full((2, len(bands)), 0.3))
    photometry.flux[1, -1] = np.nan
    result = infer(
        model, photometry, constituents=2, resolved=resolved, draws=20_000, keep_samples=2000, **settings
    )

    errors = []
    for row in (0, 1):
        weight = likelihoods(seen, photometry, row)
        means, fluxes = (np.average(values, axis=0, weights=weight) for values in (redshift, flux))
        brightest = np.average(redshift[np.arange(len(flux)), flux[:, :, 0].argmax(axis=1)], weights=weight)
        found = [result[f"ancil/{name}"][row] for name in ("z1_mean", "z2_mean", "zmean")]
        errors.append(
            [
                result["ancil/ln_evidence"][row] - np.log(weight.mean()),
                abs(np.r_[means, brightest] - found).max(),
                abs(fluxes - [result[f"ancil/flux_{member}"][row] for member in (1, 2)]).max(),
                abs(means - result["samples/z"][row].mean(axis=0)).max(),
            ]
        )
    return abs(np.array(errors)).max(axis=0)


LIMITS = [0.04, 0.015, 0.015, 0.05]


@pytest.mark.parametrize(
    ("resolved", "fields"), [(["b1"], {}), (["b0"], {"selection_flux": 1.2}), (["b2", "b0"], {})]
)
def test_resolved_members(resolved, fields):
    assert (resolved_misfit(toy_model(**fields), resolved) < LIMITS).all()


def test_a_faint_blended_band_beside_bright_members_needs_no_fallback():
    model = toy_model(width=0.2)
    model.mixture.means[:, 3] *= [1, 1, 1, 0.05]
    model.mixture.covariances[3] *= np.outer([1, 1, 1, 0.05], [1, 1, 1, 0.05])
    first, second, third = model.mixture.means[3, 1:]
    photometry = Photometry(
        ("b0", "b1_1", "b2", "b1_2"),
        np.array([[2 * first, second, 2 * third, second]]),
        np.full((1, 4), 0.01),
    )
    assert infer(model, photometry, constituents=2, resolved="b1")["ancil/flags"][0] == 0


def test_members_that_are_not_told_apart_fail(monkeypatch):
    monkeypatch.setattr(members, "_TAGS", (1.0, 1.0))
    assert (resolved_misfit(toy_model(), ["b1"]) > LIMITS).any()


def physical_misfit(share):
    """Pairs at one redshift are made from galaxies that are neighbours in redshift."""
    model = toy_model(width=0.35)
    redshift, flux = bounded_sources(model, 2 * PAIRS, 1, seed=1)
    redshift, flux = redshift[: len(flux) // 2 * 2, 0], flux[: len(flux) // 2 * 2, 0]
    pairs = np.arange(len(flux)).reshape(-1, 2)
    close = round(0.3 * len(pairs))
    pairs[:close] = np.argsort(redshift[: 2 * close]).reshape(-1, 2)
    photometry = photometry_of(model, flux[pairs[[close // 4, close // 2, -1]]].sum(axis=1), 0.2)
    result = infer(model, photometry, constituents=2, physical_pairs=share, draws=100_000, keep_samples=4000)

    errors, ordered = [], np.sort(redshift[pairs], axis=1)
    for row in range(3):
        weight = likelihoods(flux[pairs].sum(axis=1), photometry, row)
        means = [result[f"ancil/z{place}_mean"][row] for place in (1, 2)]
        errors.append(
            [
                result["ancil/ln_evidence"][row] - np.log(weight.mean()),
                abs(np.average(ordered, axis=0, weights=weight) - means).max(),
                np.mean(np.ptp(result["samples/z"][row], axis=1) < 1e-5)
                - weight[:close].sum() / weight.sum(),
            ]
        )
    return abs(np.array(errors)).max(axis=0)


def test_physical_pairs():
    limits = [0.03, 0.012, 0.03]
    assert (physical_misfit(0.3) < limits).all()
    assert (physical_misfit(0.1) > limits).any()


@pytest.mark.parametrize("logarithmic", [False, True])
def test_a_twin_is_weighted_by_the_overlap_of_the_two_redshifts(logarithmic):
    rng, centres, sigmas = np.random.default_rng(0), np.array([0.2, 0.5]), np.array([0.3, 0.2])
    mean, sigma = (np.broadcast_to(values[:, None], (1, 2, 100_000)) for values in (centres, sigmas))
    redshift = rng.normal(mean, sigma)
    inside = (redshift > 0).all(axis=1) | logarithmic
    draws = clustering.Draws(inside.astype(float), redshift, mean, sigma, mean, sigma, redshift[:, :, None])
    pairs = clustering.PhysicalPairs(rng.uniform(-2, 3, 2_000_000), logarithmic, sorted_later=True)
    z = np.linspace(-2 if logarithmic else 0, 3, 3001)
    overlap = 5 * np.trapezoid(norm.pdf(z[:, None], centres, sigmas).prod(axis=1), z)
    assert pairs.add_close_pairs(draws).weight[:, 100_000:].mean() == pytest.approx(overlap, rel=0.015)


@pytest.mark.parametrize(
    ("fields", "settings", "message"),
    [
        ({}, {"resolved": "b1"}, "only to blends of two"),
        ({}, {"physical_pairs": 0.2, "constituents": 3}, "only to blends of two"),
        ({}, {"physical_pairs": 1.0, "constituents": 2}, "out of range"),
        ({}, {"resolved": "q", "constituents": 2}, "any of b0, b1, b2"),
        ({"redshifts": 2}, {"resolved": "b1", "constituents": 2}, "trained on single galaxies"),
        ({"redshifts": 2}, {"physical_pairs": 0.2, "constituents": 2}, "Leave out --physical-pairs"),
    ],
)
def test_refusals(fields, settings, message):
    model = toy_model(**fields)
    with pytest.raises(GmmzError, match=message):
        infer(model, photometry_of(model, [1, 1, 1], 0.1), **settings)
