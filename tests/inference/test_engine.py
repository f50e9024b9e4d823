"""What the engine promises about rows, seeds and flags."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from toy_models import bounded_sources, infer, photometry_of, toy_model

from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import Correlation, InferenceSettings

MODEL = toy_model()


@pytest.mark.parametrize("parts", [1, 2])
def test_a_source_depends_only_on_itself_and_the_seed(parts):
    rng = np.random.default_rng(parts)
    photometry, ids = photometry_of(MODEL, rng.normal(0.6, 0.8, (60, 3)), 0.2), np.arange(60) * 7
    engine = Inference(MODEL, InferenceSettings(constituents=parts, keep_samples=8))
    whole = engine.run(photometry, ids)
    assert (whole["flags"] & Flag.BOUNDS_FALLBACK).any()
    for rows in np.split(rng.permutation(60), [1, 18]):
        for path, values in pickle.loads(pickle.dumps(engine)).run(photometry[rows], ids[rows]).items():
            np.testing.assert_array_equal(values, whole[path][rows], err_msg=path)
    other = Inference(MODEL, replace(engine.settings, seed=1)).run(photometry, ids)
    assert (other["sample_z"] != whole["sample_z"]).mean() > 0.99
    without = Inference(MODEL, replace(engine.settings, keep_samples=0)).run(photometry, ids)
    np.testing.assert_array_equal(without["pdf"], whole["pdf"])


@pytest.mark.parametrize(("parts", "components"), [(1, 4), (2, 4), (2, 500), (3, 200)])
def test_extreme_rows_end_as_results_or_as_flagged_nan(parts, components):
    rng = np.random.default_rng(0)
    flux = rng.choice([0, 1, -1, 1e-300, 1e30, -1e30, 1e300, 50, np.nan], (300, 3))
    error = rng.choice([0, 1e-300, 1e-8, 0.1, 1e30, 1e300], (300, 3))
    options = {"constituents": parts, "draws": 64, "keep_samples": 4, "search_width": 16}
    result = infer(toy_model(components), photometry_of(MODEL, flux, error), **options)
    fitted = result["ancil/flags"] & NOT_FITTED == 0
    assert 0 < fitted.sum() < 300
    for path in ("ancil/ln_evidence", "ancil/zmedian", "ancil/zstd", "data/yvals", "samples/z"):
        assert np.isfinite(result[path][fitted]).all(), path
        assert np.isnan(result[path][~fitted]).all(), path


def test_results_follow_a_change_of_flux_unit():
    photometry = photometry_of(MODEL, [[1.5, 2, np.nan]], 0.2)
    tiny = replace(MODEL, mixture=MODEL.mixture.rescaled(np.array([1, 1e-29, 1e-29, 1e-29])))
    first = infer(MODEL, photometry, constituents=2)
    second = infer(tiny, photometry_of(MODEL, photometry.flux * 1e-29, 0.2e-29), constituents=2)
    np.testing.assert_allclose(second["data/yvals"], first["data/yvals"], atol=1e-5)
    assert second["ancil/ln_evidence"] == pytest.approx(first["ancil/ln_evidence"] - 2 * np.log(1e-29))


def test_poor_fit_marks_corrupted_bands_and_spares_galaxies():
    model = toy_model(6, bands=6, width=0.05)
    flux = bounded_sources(model, 500, 1, seed=0)[1][:, 0] + np.random.default_rng(0).normal(
        0, 0.01, (500, 6)
    )
    assert (infer(model, photometry_of(model, flux, 0.01))["ancil/flags"] & Flag.POOR_FIT > 0).mean() < 0.01
    flux[:, 2] += 4
    for parts in (1, 2):
        result = infer(model, photometry_of(model, flux[:50], 0.01), constituents=parts)
        assert (result["ancil/flags"] & Flag.POOR_FIT).all()


def test_error_floor_is_added_in_quadrature():
    flux = np.array([[1.0, 0.5, 2.0]])
    floored = infer(MODEL, photometry_of(MODEL, flux, 0.01), error_floor=0.1)
    by_hand = infer(MODEL, photometry_of(MODEL, flux, np.hypot(0.01, 0.1 * flux)))
    assert floored["ancil/ln_evidence"] == pytest.approx(by_hand["ancil/ln_evidence"])


def test_a_short_grid_is_flagged():
    photometry = photometry_of(MODEL, [[1, 1, 1]], 0.1)
    assert infer(MODEL, photometry)["ancil/flags"][0] == 0
    assert infer(MODEL, photometry, z_max=0.5)["ancil/flags"][0] == Flag.OFF_GRID


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (MODEL, {"draws": 10**9}, "--draws"),
        (MODEL, {"z_max": float("nan")}, "--z-max"),
        (MODEL, {"correlation": Correlation()}, "--blended"),
        (MODEL, {"constituents": 2, "correlation": Correlation(cosmology="Ptolemy")}, "Planck18"),
        (toy_model(redshifts=2), {}, "trained on blends"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(GmmzError, match=message):
        Inference(model, InferenceSettings(**settings))
