"""Files that look sound and are easily misread, each with its right values."""

import numpy as np
import pytest
from astropy.table import Table
from small_survey import run

import blendz_gmm as gmmz

FLUX = np.random.default_rng(0).uniform(300, 3000, (40, 5))


def table_of(value, error, bands="grizy", scale=1.0, **more):
    columns = dict(more)
    for band, flux in zip(bands, FLUX.T, strict=False):
        columns |= {value.format(band): flux / scale, error.format(band): np.full(40, 30 / scale)}
    return Table(columns)


def fluxes(table, **options):
    read = gmmz.load_catalogue(table, **options)
    return np.column_stack(
        [read[name] for name in read.colnames if name.startswith("flux_") and "err" not in name]
    )


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("x_psf_{}", "pix"),
        ("x_psf_{}", None),
        ("aper_{}", "arcsec"),
        ("peak_flux_{}", "uJy / arcsec2"),
        ("v_{}", "km / s"),
    ],
)
def test_what_is_no_light_is_no_band(name, unit):
    bands = ["f062", "f087", "f106", "f129", "f158"]
    table = table_of("kron_{}_flux", "kron_{}_flux_err", bands[:3])
    for pattern in {name, name.replace("x_psf", "y_psf")}:
        for column in table_of(pattern, pattern + "_err", bands, 7.0).itercols():
            table[column.name] = table.Column(column, unit=unit)
    np.testing.assert_array_equal(fluxes(table), FLUX[:, :3])


@pytest.mark.parametrize("suffix", ["_obj", "_dp1_object", "_x", "_1"])
@pytest.mark.parametrize("flux", ["{}_cModelFlux", "flux_{}"])
def test_a_suffix_from_a_cross_match_changes_nothing(suffix, flux):
    table = table_of(flux, flux + "Err", objectId=2**60 + np.arange(40), g_cModel_flag=np.arange(40) < 10)
    table["ebv"], table["i_ixx"], table["i_iyy"], table["i_ixy"], table["i_i_flag"] = (
        0.1,
        5.0,
        4.0,
        0.0,
        np.arange(40) == 3,
    )
    options = {"shapes": True} | ({"preset": "rubin"} if "cModel" in flux else {})
    plain = gmmz.load_catalogue(table, **options)
    table.rename_columns(table.colnames, [name + suffix for name in table.colnames])
    table["ebv_spec"], table["z_spec"] = 9.0, 0.5
    for more in ({}, {"id_column": f"objectId{suffix}", "flux_column": flux.format("{band}") + suffix}):
        matched = gmmz.load_catalogue(table, **options, **more)
        np.testing.assert_equal(
            {name: matched[name].value for name in plain.colnames},
            {name: plain[name].value for name in plain.colnames},
        )
        assert matched["flux_g"].unit == plain["flux_g"].unit
    assert np.isnan(plain["size"]).nonzero()[0].tolist() == [3]
    assert np.isnan(plain["flux_g"]).sum() == 10 * ("cModel" in flux)


def test_a_bands_name_is_no_suffix():
    table = table_of("flux_{}", "flux_err_{}", id_g=np.arange(40))
    table["mag_g"], table["mag_err_g"] = 24.0, 0.1
    np.testing.assert_array_equal(fluxes(table), FLUX)


def test_euclids_archive_names_are_its_own():
    table = table_of(
        "mer_flux_{}_2fwhm_aper",
        "mer_fluxerr_{}_2fwhm_aper",
        ["vis", "y", "j", "h"],
        1e3,
        object_id=np.arange(40),
    )
    np.testing.assert_allclose(fluxes(table, preset="euclid"), FLUX[:, :4])


def test_des_prefers_its_model_fits_unless_a_model_was_trained_on_others():
    unit = 10 ** (0.4 * 1.4)
    fitted = table_of("BDF_FLUX_{}", "BDF_FLUX_ERR_{}", "GRIZ", unit, redshift=np.linspace(0.1, 1, 40))
    auto = table_of("FLUX_AUTO_{}", "FLUXERR_AUTO_{}", "GRIZ", 1.5 * unit, redshift=fitted["redshift"])
    both = Table(dict(auto) | dict(fitted))
    for table in (fitted, both):
        np.testing.assert_allclose(fluxes(table, preset="des"), FLUX[:, :4])
    model = gmmz.train(auto, preset="des", components=1, fits=1)
    np.testing.assert_array_equal(
        *(gmmz.infer(table, model, preset="des")["zmean"] for table in (auto, both))
    )


def kids(prefix):
    table, rng = Table({"ID": np.arange(40)}), np.random.default_rng(1)
    for band, flux in zip("ugr", FLUX.T, strict=False):
        table[f"MAG_{prefix}{band}"], table[f"MAGERR_{prefix}{band}"] = 31.4 - 2.5 * np.log10(flux), 80 / flux
        table[f"MAG_LIM_{band}"], table[f"FLAG_{prefix}{band}"] = 26.65, 0
    table[f"MAG_{prefix}u"][:20], table[f"MAGERR_{prefix}u"][:20] = 99, rng.uniform(1, 45, 20)
    table[f"FLAG_{prefix}g"][38:] = 1
    return table


@pytest.mark.parametrize("preset", [None, "kids"])
def test_kids_non_detections_take_their_limiting_magnitudes(preset):
    read = gmmz.load_catalogue(kids("GAAP_"), preset=preset)
    np.testing.assert_allclose(read["flux_err_u"][:20], 79.4, rtol=1e-3)
    assert (read["flux_u"][:20] == 0).all() and np.isnan(read["flux_g"]).nonzero()[0].tolist() == [38, 39]


def test_errors_that_are_no_limits_are_warned_of_in_any_survey():
    with pytest.warns(gmmz.GmmzWarning, match="may not hold their limits"):
        gmmz.load_catalogue(kids("ISO_"))


def test_upper_limits_are_counted_or_read():
    table = table_of("flux_{}", "flux_err_{}")
    table["flux_g"][:5], table["flux_err_g"][:6] = 90, [-30] * 5 + [-99]
    with pytest.warns(gmmz.GmmzWarning, match="In 5 of the first 40 rows.*--upper-limits"):
        assert np.isnan(gmmz.load_catalogue(table)["flux_g"][:6]).all()
    read = gmmz.load_catalogue(table, upper_limits=True)
    np.testing.assert_array_equal(
        [read["flux_g"][:6], read["flux_err_g"][:6]], [[0] * 5 + [np.nan], [30] * 5 + [np.nan]]
    )


def test_an_error_may_end_in_e_but_a_radius_is_none():
    np.testing.assert_array_equal(fluxes(table_of("{}_apf", "{}_apfe"), flux_column="{band}_apf"), FLUX)
    with pytest.raises(gmmz.GmmzError, match="error"):
        gmmz.load_catalogue({"r": FLUX[:, 0] / 3000 + 22, "re": FLUX[:, 1] / 3000}, mag_column="{band}")


def test_hyperbolic_magnitudes_are_warned_of_and_can_be_read():
    table, b = Table(), 1e-11
    for band, flux in zip("ugr", (FLUX.T - 500) / 10**12.56, strict=False):
        table[f"mag_hyp_{band}_lsst"] = -2.5 / np.log(10) * (np.arcsinh(flux / (2 * b)) + np.log(b))
        table[f"mag_hyp_err_{band}_lsst"] = 0.1
    with pytest.warns(gmmz.GmmzWarning, match="hyperbolic"):
        assert "flux_u" in gmmz.load_catalogue(table).colnames
    np.testing.assert_allclose(fluxes(table, softening=b), FLUX[:, :3] - 500)


def test_sdss_vectors_give_shapes_and_one_source_is_one_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = Table(
        {"MODELFLUX": FLUX, "MODELFLUX_IVAR": 0 * FLUX + 1, "PETROTH50": FLUX / 1e3, "AB_EXP": 0 * FLUX + 0.5}
    )
    for options in ({"shapes": True}, {"size_column": "PETROTH50[2]"}):
        np.testing.assert_array_equal(gmmz.load_catalogue(table, **options)["size"], FLUX[:, 2] / 1e3)
    table[:1].write("one.fits")
    np.testing.assert_array_equal(fluxes("one.fits"), fluxes(table)[:1])
    assert "has 5 values a row" in run("inspect one.fits --size-column PETROTH50", 1)
    Table({name: column[None, :5] for name, column in table_of("flux_{}", "flux_err_{}").items()}).write(
        "columns.fits"
    )
    np.testing.assert_array_equal(fluxes("columns.fits"), FLUX[:5])
