"""What training learns from held-out galaxies."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from small_survey import run
from toy_models import as_columns, bounded_sources, infer, mock_galaxies, toy_model, train_model

import blendz_gmm as gmmz
from blendz_gmm.inference.scores import cde_loss, ks_distance, pit, point_scores
from blendz_gmm.photometry import Photometry
from blendz_gmm.training.held_out import HeldOut
from blendz_gmm.training.settings import TrainingSettings


def with_stated_errors(count, seed, factor):
    """Well-detected galaxies, whose catalogue gives `factor` times their true errors."""
    photometry, redshift = mock_galaxies(count, 4, seed, noise=0.0)
    error = 0.03 * photometry.flux
    flux = photometry.flux + error * np.random.default_rng(seed).normal(size=error.shape)
    return Photometry(photometry.bands, flux, factor * np.hypot(error, 0.02 * flux)), redshift


def test_overstated_errors_are_scaled_and_true_ones_are_not():
    settings = TrainingSettings(components=10, fits=2)
    assert train_model(*with_stated_errors(2000, 0, 1.0), settings).error_scale == 1
    photometry, redshift = with_stated_errors(3000, 1, 1.7)
    scores = []
    for calibrate in (True, False):
        model = train_model(*with_stated_errors(2000, 0, 1.7), replace(settings, calibrate=calibrate))
        result = infer(model, photometry)
        arguments = result["grid"], result["data/yvals"], redshift[:, 0]
        scores.append((ks_distance(pit(*arguments)), cde_loss(*arguments)))
    (calibration, loss), (plain_calibration, plain_loss) = scores
    assert calibration < 0.6 * plain_calibration
    assert loss < 1.03 * plain_loss < 0


def test_train_prints_what_a_test_set_would_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Table(as_columns(*mock_galaxies(900, 4, seed=0))).write("train.fits")
    printed = run("train train.fits --components 8 --fits 2")
    model, (photometry, redshift) = gmmz.load_model("model.hdf5"), mock_galaxies(3000, 4, seed=1)
    rms = model.record["held_out"]["rms"]
    assert f"900 galaxies; RMS {rms:.4f}" in printed
    assert rms == pytest.approx(
        point_scores(infer(model, photometry)["ancil/zmean"], redshift[:, 0])["rms"], rel=0.15
    )
    assert "Held out" not in run("train train.fits --components 8 --fits 2 --no-calibrate --overwrite")


def test_an_overfitted_model_gets_honest_odds():
    """The logistic loss is least for the true odds."""
    settings = TrainingSettings(components=100, fits=1, faint_limit=None, reference_band="b03")
    model = train_model(*mock_galaxies(1000, 6, seed=0), settings)
    singles, (first, second) = (
        mock_galaxies(1500, 6, 1)[0],
        (mock_galaxies(1500, 6, seed)[0] for seed in (2, 3)),
    )
    sums = Photometry(first.bands, first.flux + second.flux, np.hypot(first.error, second.error))

    def loss(model):
        ln_bayes = [
            np.subtract(*(infer(model, each, constituents=n, draws=32)["ancil/ln_evidence"] for n in (2, 1)))
            for each in (singles, sums)
        ]
        return np.nanmean(np.logaddexp(0, ln_bayes[0]) + np.logaddexp(0, -ln_bayes[1]))

    assert model.odds_correction[0] < 0.8
    assert loss(model) < 0.98 * loss(replace(model, odds_correction=None))


def test_the_correction_scales_the_odds_of_the_colours_alone():
    model = toy_model()
    flux = bounded_sources(model, 40, 2, seed=0)[1].sum(axis=1)
    photometry = Photometry(model.bands, flux, np.full(flux.shape, 0.1))

    def colour_odds(model):
        one, two = (infer(model, photometry, constituents=n) for n in (1, 2))
        return np.subtract(
            *(each["ancil/ln_evidence"] - each["ancil/ln_brightness_evidence"] for each in (two, one))
        )

    corrected = colour_odds(replace(model, odds_correction=(0.6, 0.1)))
    np.testing.assert_allclose(corrected, 0.6 * colour_odds(model) + 0.1, atol=1e-5)


def test_a_pz_that_is_too_wide_is_sharpened_though_the_cde_loss_hardly_moves(monkeypatch):
    monkeypatch.setattr("blendz_gmm.training.held_out._WORTHWHILE", 0.2)  # so that no error scale is kept
    settings, (photometry, redshift) = (
        TrainingSettings(components=10, fits=2),
        with_stated_errors(6000, 1, 1.2),
    )
    scores = []
    for sharpen in (True, False):
        model = train_model(*with_stated_errors(2000, 0, 1.2), replace(settings, sharpen=sharpen))
        result = infer(model, photometry)
        arguments = result["grid"], result["data/yvals"], redshift[:, 0]
        scores.append((ks_distance(pit(*arguments)), cde_loss(*arguments)))
        assert model.error_scale == 1
    (calibration, loss), (plain_calibration, plain_loss) = scores
    assert calibration < 0.04 < 0.055 < plain_calibration
    assert loss == pytest.approx(plain_loss, rel=0.03)


def test_a_calibrated_pz_is_not_sharpened():
    model = toy_model(3, 2, width=0.2)
    redshift, flux = bounded_sources(model, 1500, 1, seed=0)
    flux = flux[:, 0] + 0.05 * np.random.default_rng(0).normal(size=(len(flux), 2))
    photometry = Photometry(model.bands, 100 * flux, np.full(flux.shape, 5.0))
    assert train_model(photometry, redshift, TrainingSettings(components=6, fits=2)).sharpening == 1


@pytest.mark.parametrize("power", [0.7, 1.6])
def test_sharpening_is_a_power_of_pz_and_weights_the_samples(power):
    model = toy_model()
    flux = bounded_sources(model, 60, 1, seed=0)[1][:8, 0]
    photometry, options = Photometry(model.bands, flux, np.full(flux.shape, 0.1)), {"keep_samples": 4000}
    plain, sharp = (infer(each, photometry, **options) for each in (model, replace(model, sharpening=power)))
    expected = plain["data/yvals"].astype(float) ** power
    expected /= np.trapezoid(expected, plain["grid"])[:, None]
    np.testing.assert_allclose(sharp["data/yvals"], expected, rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(sharp["ancil/ln_evidence"], plain["ancil/ln_evidence"])

    squares = (sharp["samples/z"][:, :, 0] - sharp["ancil/zmean"][:, None]) ** 2
    weighted, unweighted = np.sqrt([(sharp["samples/weight"] * squares).sum(axis=1), squares.mean(axis=1)])
    assert np.mean(weighted / sharp["ancil/zstd"]) == pytest.approx(1, abs=0.03)
    assert np.mean(unweighted / sharp["ancil/zstd"]) != pytest.approx(1, abs=0.1)


def test_the_odds_are_corrected_in_the_band_that_the_survey_is_cut_in(monkeypatch):
    bands, original = [], HeldOut.colour_odds
    monkeypatch.setattr(HeldOut, "colour_odds", lambda *given: bands.append(given[2]) or original(*given))
    photometry, redshift = mock_galaxies(2400, 4, seed=0)
    kept = photometry.flux[:, 1] > np.median(photometry.flux[:, 1])
    for rows in (kept, np.arange(1200)):
        train_model(
            photometry[rows], redshift[rows], TrainingSettings(components=4, fits=1, reference_band="b03")
        )
    assert bands == [1, 2]  # the mock itself is cut in its middle band
