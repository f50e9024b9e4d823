"""The steps from fluxes to colours and back, and the models that come out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from toy_models import infer, mock_galaxies, random_mixture, train_model

from blendz_gmm.inference.scores import ks_distance, pit, point_scores
from blendz_gmm.photometry import Photometry
from blendz_gmm.training.preparation import prepare
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.slices import NoiseLevels, cut_slices, linearise
from blendz_gmm.training.spaces import colour_coordinates
from blendz_gmm.training.threads import Threads
from blendz_gmm.training.trainer import fit_model


def scores_of(model, bands):
    photometry, redshift = mock_galaxies(1500 if bands < 10 else 400, bands, seed=99)
    result = infer(model, photometry)
    calibration = ks_distance(pit(result["grid"], result["data/yvals"], redshift[:, 0]))
    return point_scores(result["ancil/zmean"], redshift[:, 0])["rms"], calibration


def test_colour_noise_includes_the_shared_reference_band():
    true, error = np.array([300.0, 1000.0, 2000.0]), np.array([10.0, 30.0, 15.0])
    flux = true + error * np.random.default_rng(0).normal(size=(40_000, 3))
    photometry = Photometry(("g", "r", "i"), flux, np.tile(error, (40_000, 1)))
    galaxies, _ = prepare(
        photometry, np.ones((40_000, 1)), TrainingSettings(reference_band="r", screen=False)
    )
    values, noise = colour_coordinates(galaxies, flux)
    np.testing.assert_allclose(
        values[0], [flux[0, 0] / flux[0, 1], np.log(flux[0, 1]), flux[0, 2] / flux[0, 1]]
    )
    np.testing.assert_allclose(noise.mean(axis=0), np.cov(values.T), rtol=0.04)


def test_slices_reproduce_the_colour_mixture():
    rng = np.random.default_rng(0)
    colours = random_mixture(3, 4, seed=1, width=0.15).rescaled(np.array([1, 1, 5, 1]))
    slices, _ = cut_slices(colours, 2, NoiseLevels(np.zeros(1), np.full((1, 3), 1e-4)), rng)
    drawn, wanted = linearise(slices, 1, 2).sample(100_000, rng), colours.sample(100_000, rng)
    drawn = drawn[drawn[:, 2] > 0]
    drawn[:, [1, 3]] /= drawn[:, [2]]
    drawn[:, 2] = np.log(drawn[:, 2])
    for direction in [*np.eye(4), *rng.normal(size=(4, 4)) / [1, 1, 5, 1]]:
        assert stats.ks_2samp(drawn @ direction, wanted @ direction).statistic < 0.02
    assert (
        stats.ks_2samp(linearise(colours, 1, 2).sample(100_000, rng)[:, 2], np.exp(wanted[:, 2])).statistic
        > 0.05
    )


@pytest.mark.parametrize(("count", "bands", "rms"), [(100, 5, 0.04), (3000, 3, 0.045), (200, 30, 0.02)])
def test_default_model_across_sizes(count, bands, rms):
    model = train_model(
        *mock_galaxies(count, bands, seed=0), TrainingSettings(fits=None if bands < 10 else 2)
    )
    assert scores_of(model, bands)[0] < rms


@pytest.mark.parametrize(("width", "calibrated"), [(1.0, True), (0.7, False), (1.4, False)])
def test_default_model_is_calibrated(width, calibrated):
    """The controls have a third too little or too much scatter in redshift, given the fluxes."""
    model = train_model(*mock_galaxies(3000, 3, seed=0), TrainingSettings())
    covariances = model.mixture.covariances.copy()
    photometry, redshift = mock_galaxies(6000, 3, seed=99)
    covariances[:, 0, 0] += (width**2 - 1) / np.linalg.inv(covariances)[:, 0, 0]
    model = replace(model, mixture=replace(model.mixture, covariances=covariances))
    result = infer(model, replace(photometry, error=width * photometry.error))
    assert (ks_distance(pit(result["grid"], result["data/yvals"], redshift[:, 0])) < 0.03) == calibrated


def test_the_selection_band_becomes_the_reference():
    assert prepare(*mock_galaxies(2000, 5, seed=0), TrainingSettings())[0].reference == 2


def test_reference_band_that_is_faint_or_missing():
    photometry, redshift = mock_galaxies(3000, 5, seed=0)
    settings = TrainingSettings(components=12, fits=2, reference_band="b02")
    clean = scores_of(train_model(photometry, redshift, settings), 5)[0]
    photometry.flux[:600, 2] = np.nan
    photometry.flux[600:1200, 2] += np.random.default_rng(0).normal(0, 600, 600)
    photometry.error[600:1200, 2] = 600
    assert (photometry.flux[:, 2] < 0).any()
    scatter, calibration = scores_of(train_model(photometry, redshift, settings), 5)
    assert scatter < 1.15 * clean
    assert calibration < 0.06


@pytest.mark.parametrize("method", ["colour", "paper"])
def test_faint_limit_continues_the_counts(method):
    settings = TrainingSettings(method=method, components=25, fits=1, faint_limit=31.4 - 2.5 * np.log10(100))
    model = train_model(*mock_galaxies(4000, 5, seed=0, noise=5), settings, flux_unit="nJy")
    assert model.selection_flux == pytest.approx(500, rel=0.03)
    assert model.record["counts_slope"] == pytest.approx(0.4 * 0.8, abs=0.04)
    flux = model.mixture.sample(200_000, np.random.default_rng(0))[:, 3]
    for limit in (300, 150):
        assert (flux > limit).sum() / (flux > 1000).sum() == pytest.approx((limit / 1000) ** -0.8, rel=0.15)
    assert (flux < 60).mean() < 0.01


def test_weights_and_redshift_errors_shape_the_prior():
    photometry, redshift = mock_galaxies(3000, 3, seed=0)
    settings = TrainingSettings(components=1, fits=1, tolerance=1e-7, faint_limit=None)

    def moments(redshift, **options):
        model = fit_model(prepare(photometry, redshift, settings, **options)[0], settings, None)
        whole = model.mixture.merged(np.zeros(len(model.mixture), int))
        return whole.means[0, 0], whole.covariances[0, 0, 0]

    weighted = np.average(redshift[:, 0], weights=redshift[:, 0])
    assert moments(redshift, weights=redshift[:, 0])[0] == pytest.approx(weighted, abs=0.01)
    blurred = redshift + 2 + np.random.default_rng(1).normal(0, 0.3, redshift.shape)
    assert moments(blurred, redshift_error=np.full_like(redshift, 0.3))[1] == pytest.approx(
        blurred.var() - 0.09, rel=0.08
    )
    assert moments(blurred)[1] > 1.4 * redshift.var()


def test_the_model_depends_on_the_seed_and_not_on_the_threads():
    settings = TrainingSettings(components=4, fits=2, max_steps=5)
    galaxies, _ = prepare(*mock_galaxies(7000, 3, seed=0), settings)
    with Threads(2) as threads:
        parallel = fit_model(galaxies, settings, None, threads).identity
    assert parallel == fit_model(galaxies, settings, None).identity
    assert parallel != fit_model(galaxies, replace(settings, seed=1), None).identity
