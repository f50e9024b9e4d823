"""The scale check stops mistakes of unit, and lets real differences between samples through."""

import numpy as np
import pytest
from astropy.table import Table
from catalogue_makers import BANDS, galaxies, opened, restyled

from blendz_gmm.catalogue.scale import check_scale
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model


def model_of(source):
    catalogue = opened(source)
    quantiles = np.nanquantile(catalogue.read().photometry.flux, FLUX_QUANTILE_LEVELS, axis=0)
    size = len(catalogue.bands) + 1
    mixture = Mixture(np.ones(1), np.ones((1, size)), np.eye(size)[None])
    return Model(mixture, catalogue.bands, "r", catalogue.flux_unit, quantiles, z_max=3.0)


def check(table, model):
    check_scale(opened(table, model_bands=model.bands), model)


def scaled(table, factor, bands):
    table = table.copy()
    for name in (f"{prefix}_{band}" for band in bands for prefix in ("flux", "flux_err")):
        table[name] = table[name].astype(float) * factor
    return table


@pytest.fixture(scope="module", params=["made up", "sim", "dc2", "sdss"])
def survey(request):
    """A model, and other galaxies like those it was trained on."""
    if request.param == "made up":
        return model_of(galaxies(3000)), galaxies(3000, seed=1)
    folder = request.getfixturevalue("benchmarks")
    return model_of(folder / f"{request.param}-train.fits"), Table.read(folder / f"{request.param}-test.fits")


def test_real_differences_pass(survey):
    model, table = survey
    order, rng = np.argsort(table["flux_i"]), np.random.default_rng(0)
    samples = [table, scaled(table, 2, model.bands), scaled(table, 0.1, model.bands), scaled(table, 0.3, "u")]
    samples += [table[order[-size:]] for size in (1, 10, len(table) // 100, len(table) // 10)]
    samples += [table[order[:size]] for size in (1, 10, 500)]
    samples += [table[rng.choice(len(table), size)] for size in (1, 1, 2, 3, 5) * 6]
    shallow = table.copy()
    shallow["flux_err_u"] = 50 * np.median(table["flux_u"])
    shallow["flux_u"] += rng.normal(0, shallow["flux_err_u"])
    for sample in (*samples, shallow):
        check(sample, model)


@pytest.mark.parametrize(
    ("size", "cause"),
    [
        (1e9, "Jy"),
        (1e6, "mJy"),
        (1e3, "uJy"),
        (3631, "nanomaggies"),
        (363, r"near 2[45]\."),
        (1e-3, "larger"),
    ],
)
def test_a_wrong_unit_stops_with_its_name(survey, size, cause):
    model, table = survey
    with pytest.raises(GmmzError, match=f"(?s){cause}.*--ignore-scale"):
        check(scaled(table, 1 / size, model.bands), model)
    with pytest.raises(GmmzError, match="times"):
        check(scaled(table[100:400:60], 1 / size, model.bands), model)


@pytest.mark.parametrize("factor", [1e-3, 1e-2, 1e2, 1e3])
@pytest.mark.parametrize("band", "ur")
def test_one_wrong_band_is_named(survey, band, factor):
    model, table = survey
    with pytest.raises(GmmzError, match=f"(?s)fluxes in {band} are about.*--zero-point {band}="):
        check(scaled(table, factor, band), model)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("wrong", ["i", BANDS])
def test_magnitudes_in_flux_columns(survey, wrong):
    model, table = survey
    table = table.copy()
    magnitudes = restyled(table, "flux_{b}", "flux_err_{b}", kind="mag", unit="nJy", bands=wrong)
    table.update(magnitudes)
    with pytest.raises(GmmzError, match=r"flux_i.* look like magnitudes"):
        check(table, model)


def test_unknown_units_on_either_side():
    table = galaxies(500)
    same, micro = (restyled(table, "flux_{b}", "flux_err_{b}", size=size) for size in (1, 1e3))
    for catalogue, training in ((same, table), (table, same)):
        with pytest.warns(GmmzWarning, match="taking it to be nJy"):
            check(catalogue, model_of(training))
    for catalogue, training, cause in (
        (micro, table, "Give --flux-unit uJy"),
        (table, micro, r"unknown \(perhaps uJy\): train again"),
        (same, micro, "Neither has a known flux unit"),
    ):
        with pytest.raises(GmmzError, match=cause):
            check(catalogue, model_of(training))


def test_a_sorted_catalogue_is_judged_by_all_of_it():
    table = galaxies(40_000)
    table[:4000] = scaled(table[:4000], 1000, BANDS)
    check(table, model_of(galaxies(500)))
    with pytest.raises(GmmzError, match="larger"):
        check(table[:4000], model_of(galaxies(500)))
