"""Column layouts of public catalogues: every band is read or listed, and the advice that is given works."""

import re
import shlex
import warnings

import numpy as np
import pytest
from astropy.table import Table
from catalogue_makers import opened, read
from small_survey import run

import blendz_gmm as gmmz
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.photometry import flux_of_magnitude

pytestmark = pytest.mark.filterwarnings("error::blendz_gmm.errors.GmmzWarning", "error::RuntimeWarning")

ROWS = 40
REDSHIFT = np.linspace(0.1, 1.2, ROWS)


def expanded(text):
    """`a<1,2>` is `a1` and `a2`."""
    for word in text.split():
        if choice := re.search("<(.*?)>", word):
            for option in choice[1].split(","):
                yield from expanded(word.replace(choice[0], option, 1))
        else:
            yield word


def made(mags="", fluxes="", errors="", redshifts="redshift", **columns):
    """Each column has values of its own, of the sort that its argument says."""
    rng = np.random.default_rng(0)
    level = rng.uniform(19, 22, ROWS)
    table = {name: level + rng.normal(0, 0.2, ROWS) for name in expanded(mags)}
    table |= {name: flux_of_magnitude(level + rng.normal(0, 0.2, ROWS)) / 1e6 for name in expanded(fluxes)}
    table |= {name: rng.uniform(0.01, 0.05, ROWS) for name in expanded(errors)}
    return Table(table | dict.fromkeys(expanded(redshifts), REDSHIFT) | columns)


def columns_read(catalogue):
    return {band: entry.get("flux") or entry["mag"] for band, entry in catalogue.reading["bands"].items()}


def advice(message):
    """Each set of options that a message suggests, for the Python interface, with the bands it promises."""
    found = re.findall(
        r"(?m)(?:^  |Give |; or |give )(--.*?)(?:(?:  +| to read )(.*?))?(?=\.?$|; or|, in pl)", message
    )
    for text, bands in found:
        words = shlex.split(text.replace("--no-deredden", "--deredden ''"))
        pairs = zip(words[::2], [*words[1::2], True], strict=False)
        yield {name[2:].replace("-", "_"): value for name, value in pairs}, tuple(bands.split(", "))


def readings_by_advice(source, **options):
    with pytest.raises(GmmzError) as caught:
        opened(source, **options)
    readings = []
    for suggested, promised in advice(str(caught.value)):
        readings.append(catalogue := opened(source, **options | suggested))
        assert catalogue.bands == promised and catalogue.read().photometry.observed.all()
    return readings


def warning_of(source, match, **options):
    with pytest.warns(GmmzWarning, match=match) as caught:
        catalogue = opened(source, **options)
    return catalogue, str(caught[0].message)


EUCLID = "<G_EXT_DECAM,R_EXT_DECAM,VIS,Y>"
LAYOUTS = {
    "S-PLUS": (made("<u,J0378,g,J0660,r>_auto", errors="e_<u,J0378,g,J0660,r>_auto"), "u J0378 g r J0660"),
    "COSMOS": (made("<g,i,ic,z>_phot", errors="e<g,i,ic,z>_phot"), "g i ic z"),
    "namesakes": (made("mag_<u,u*,g,i,i+>", errors="magerr_<u,u*,g,i,i+>"), "u u* g i i+"),
    "VizieR": (made("<u*,g',r'>mag", errors="e_<u*,g',r'>mag"), "u g r"),
    "no familiar name": (made("blue red", errors="<blue,red>_err"), "blue red"),
    "not light": (
        made("g r ra mu_max petroRad_r", errors="<g,r,ra,mu_max,petroRad_r,q,g-r>_err q g-r"),
        "g r",
    ),
    "Euclid": (
        made("", f"FLUX_{EUCLID}_2FWHM_APER", f"FLUXERR_{EUCLID}_2FWHM_APER"),
        "g_ext_decam r_ext_decam vis y",
    ),
    "stacks": (made("mag_<g,r>_stack", errors="magerr_<g,r>_stack"), "g r"),
    "thermal": (made("mag_<K,L,M>", errors="magerr_<K,L,M>"), "K L M"),
    "2MASS": (made("<j,h,k>_m", errors="<j,h,k>_<cmsig,msigcom>"), "j h k"),
    "Pan-STARRS": (made("<g,r,i>meanpsfmag", errors="<g,r,i>meanpsfmagerr"), "g r i"),
    "DES DR2": (made("MAG_AUTO_<G,R>_DERED", errors="MAGERR_AUTO_<G,R>"), "g r"),
    "HSC": (made("<g,r>_psfflux_mag", errors="<g,r>_psfflux_magerr", redshifts="specz_redshift"), "g r"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_band_is_read(name):
    table, bands = LAYOUTS[name]
    catalogue = opened(table)
    catalogue.warn_of_unread()
    assert catalogue.bands == tuple(bands.split())
    assert len(set(columns_read(catalogue).values())) == len(catalogue.bands)
    assert catalogue.read().redshift[:, 0].tolist() == REDSHIFT.tolist()
    assert columns_read(opened(table, model_bands=catalogue.bands)) == columns_read(catalogue)
    for band, recipe in catalogue.plan.recipes.items():
        stored = table[recipe.measurement.value.column]
        expected = stored * 1e3 if name == "Euclid" else flux_of_magnitude(stored + recipe.ab_offset)
        np.testing.assert_allclose(catalogue.read().photometry.flux[:, catalogue.bands.index(band)], expected)


def test_an_empty_namesake_is_left_out_and_replaces_nothing():
    table = made("u g r i2", errors="d<u,g,r,i2>", **{"g+": np.full(ROWS, -99.0), "dg+": np.zeros(ROWS)})
    catalogue = opened(table)
    assert columns_read(catalogue) == {band: band for band in ("u", "g", "r", "i2")}
    assert catalogue.reading["bands"]["g"]["sigma"] == "dg"
    with pytest.warns(GmmzWarning, match=r"no measurement, .*g\+"):
        catalogue.warn_of_unread()
    table["g+"][-1], table["dg+"][-1] = 21, 0.1
    assert "g+" in opened(table).bands


@pytest.mark.parametrize(
    ("table", "first"),
    [
        (made("dered_<g,r,z>", errors="modelMagErr_<g,r,z> zErr", redshifts="z"), "modelMagErr_g"),
        (made("g r z", errors="modelMagErr_<g,r,z>"), "modelMagErr_g"),
        (made("MAGI MAG_<B,V,I>_CFH12K", errors="MAGERR_AUTO_<B,V,I>_CFH12K"), "MAGERR_AUTO_B_CFH12K"),
    ],
)
def test_the_only_errors_that_fit_are_taken_and_said(table, first):
    catalogue, _ = warning_of(table, f"so {first} is taken")
    assert len(catalogue.bands) == 3 and catalogue.read().redshift[:, 0].tolist() == REDSHIFT.tolist()
    assert catalogue.reading["bands"][catalogue.bands[0]]["sigma"] == first


CIGALE = "<galex.NUV,sdss.up,sdss.gp,vista.vircam.J,IRAC1,WISE3>"
CHOICES = {
    "CIGALE": (made("", CIGALE, f"{CIGALE}_err"), [6]),
    "Euclid": (made("", f"FLUX_{EUCLID}_<1,2>FWHM_APER", f"FLUXERR_{EUCLID}_<1,2>FWHM_APER"), [4, 4, 4]),
    "unfamiliar kinds": (
        made("", "f_<g_decam,r_decam,j,odd>_<in,out>", "e_<g_decam,r_decam,j,odd>_<in,out>"),
        [4, 4],
    ),
    "GAMA": (made("", "flux_<u,g,r,P100><t,c>", "flux_err_<u,g,r,P100><t,c>"), [4, 4]),
    "Pan-STARRS": (made("<g,r,i><Kron,PSF>Mag", errors="<g,r,i><Kron,PSF>MagErr"), [3, 3]),
    "one band twice": (made("mag_<g,r> <g,r>mag", errors="magerr_<g,r> e_<g,r>mag"), [2, 2]),
    "two sets of errors": (made("dered_<g,r>", errors="<model,petro>MagErr_<g,r>"), [2, 2]),
    "errors of another name": (made("mag_<g,r>", errors="noise_<g,r> extinction_<g,r>"), [2]),
    "one error lacking": (made("mag_<g,r,i>", errors="mag_err_<g,r> noise_i"), [3, 2]),
    "fluxes named as magnitudes": (made("", "mag_<g,r>", "mag_err_<g,r>"), [2]),
    "one kind is unsound": (made("<g,r>_psf_mag", "<g,r>_kron_mag", "<g,r>_<psf,kron>_magerr"), [2]),
}


@pytest.mark.parametrize("name", CHOICES)
def test_all_advice_gives_the_bands_that_it_promises(name):
    table, sizes = CHOICES[name]
    assert [len(catalogue.bands) for catalogue in readings_by_advice(table)] == sizes


def test_advice_for_options_that_do_not_fit():
    table = made("<g,r>mag", errors="e_<g,r>mag")
    with pytest.raises(
        GmmzError, match=r"Give --mag-column '{band}mag' to read g, r, in place of --flux-column"
    ):
        opened(table, flux_column="f_{band}")
    assert len(readings_by_advice(table, preset="rubin")) == 1


def test_a_name_that_is_there_twice(tmp_path):
    table = made("g r z", errors="err_<g,r,z>")
    table.write(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace("redshift", "z"))
    (catalogue,) = readings_by_advice(tmp_path / "a.csv")
    assert catalogue.read().redshift[:, 0].tolist() == REDSHIFT.tolist()
    np.testing.assert_allclose(catalogue.read().photometry.flux[:, 2], flux_of_magnitude(table["z"]))


def test_a_file_with_no_errors_is_told_so():
    with pytest.raises(GmmzError, match=r"no errors .* needs them: .*'SDSS_MAG_{band}'") as caught:
        opened(made("BESSELL_MAG_<U,B> SDSS_MAG_<u,g> SDSS_ABSMAG_<u,g>"))
    assert "--" not in str(caught.value) and "ABSMAG" not in str(caught.value)


def test_other_bands_are_listed_with_the_option_that_adds_them():
    table = made("modelMag_<g,r,i> w<1,2>mpro Kmag", errors="modelMagErr_<g,r,i> w<1,2>sigmpro")
    with pytest.warns(GmmzWarning, match=r"'{band}mpro' \(w1, w2\).*no errors, '{band}mag'") as caught:
        assert "flux_w1" not in gmmz.load_catalogue(table).colnames
    with pytest.warns(GmmzWarning, match="Not read from the table: with no errors"):
        flux = gmmz.load_catalogue(table, bands=re.search(r"--bands (\S+)", str(caught[0].message))[1])[
            "flux_w1"
        ]
    np.testing.assert_allclose(flux, flux_of_magnitude(table["w1mpro"] + 2.699))


def test_a_doubtful_flux_is_listed_and_can_be_asked_for():
    table = made("", "FLUX_<G,R,NIR_STACK>", "FLUXERR_<G,R,NIR_STACK>")
    with pytest.warns(GmmzWarning, match="which --bands g,r,nir_stack adds"):
        opened(table).warn_of_unread()
    assert columns_read(opened(table, bands="g,r,nir_stack"))["nir_stack"] == "FLUX_NIR_STACK"


def test_magnitudes_beat_fluxes_in_mixed_units():
    table = made("MAG_GAAP_<g,r,J>", errors="<MAG,FLUX>ERR_GAAP_<g,r,J>")
    for band in "grJ":
        table[f"FLUX_GAAP_{band}"] = flux_of_magnitude(table[f"MAG_GAAP_{band}"])
    assert columns_read(opened(table))["g"] == "FLUX_GAAP_g"
    table["FLUX_GAAP_J"] *= 1e12
    for model_bands in (None, ("g", "r")):
        assert columns_read(opened(table, model_bands=model_bands))["g"] == "MAG_GAAP_g"
    assert columns_read(opened(table, zero_point="g=31.4,r=31.4,J=61.4"))["g"] == "FLUX_GAAP_g"


def test_shapes_and_constituents_do_not_disturb_the_plain_layout():
    table = made(
        "size i_ixx", "flux_<g,r> flux_<r,f160w>_<1,2>", "flux_err_<g,r> flux_err_<r,f160w>_<1,2> size_err"
    )
    assert opened(table).bands == ("g", "r")
    catalogue, _ = warning_of(
        table, "lacks the model's f160w", model_bands=("g", "r", "f160w"), extra=["flux_r_2"]
    )
    assert columns_read(catalogue) == {"g": "flux_g", "r": "flux_r"}
    warning_of(
        table[[n for n in table.colnames if "_r_" not in n or "f160w" in n]],
        "lacks",
        model_bands=("g", "f160w"),
    )
    assert catalogue.read().extra["flux_r_2"].tolist() == table["flux_r_2"].tolist()
    assert columns_read(opened(table, flux_column="flux_{band}_1")) == {
        "r": "flux_r_1",
        "f160w": "flux_f160w_1",
    }


PLAIN = {"mags": "mag_<g,r>", "errors": "mag_err_<g,r>"}


@pytest.mark.parametrize(
    ("marker", "rows"), [(9.9999, 1), (np.float32(9.9999), 30), (9.99, 1), (10, 3), (6.0, 5)]
)
def test_a_pile_up_is_no_redshift(marker, rows):
    table = made(**PLAIN)
    table["redshift"][:rows] = marker
    catalogue, message = warning_of(table, "looks like a marker")
    assert np.isnan(catalogue.read().redshift[:, 0]).tolist() == [row < rows for row in range(ROWS)]
    ((options, _),) = advice(message)
    assert np.isfinite(read(table, **options).redshift).all()


@pytest.mark.parametrize(
    "redshifts", [np.linspace(1, 12, ROWS), np.arange(ROWS) // 4 + 1.0, [*REDSHIFT[1:], 7.5], [6.0] * ROWS]
)
def test_high_redshifts_are_kept(redshifts):
    assert np.isfinite(read(made(**PLAIN, redshift=redshifts)).redshift).all()


def test_two_copies_of_one_redshift_are_not_a_blend():
    _, message = warning_of(made(**PLAIN, redshifts="redshift_1", redshift_2=REDSHIFT + 3e-4), "they agree")
    ((options, _),) = advice(message)
    assert opened(made(**PLAIN, redshifts="redshift_<1,2>"), **options).n_redshifts == 1
    assert opened(made(**PLAIN, redshifts="redshift_1", redshift_2=REDSHIFT[::-1])).n_redshifts == 2


def test_candidates_for_the_redshift_are_named():
    table = made(
        "mag_<g,z>", errors="mag_err_<g,z> A_<r,z> z_best_err", redshifts="photoz z_best", z_flag=REDSHIFT
    )
    with pytest.raises(GmmzError, match="Give --redshift-column z_best, or another of photoz, if"):
        gmmz.train(table)
    assert read(table, redshift_column="z_best").redshift[:, 0].tolist() == REDSHIFT.tolist()


def test_luptitudes():
    softening, flux = 1e-11, np.linspace(-200, 9000, ROWS)
    luptitude = (
        -2.5 / np.log(10) * (np.arcsinh(flux / flux_of_magnitude(0) / (2 * softening)) + np.log(softening))
    )
    table = made(errors="lupterr_<F606W,F814W>", lupt_F606W=luptitude, lupt_F814W=luptitude)
    warning_of(table, "named as asinh or hyperbolic ones.*--softening")
    np.testing.assert_allclose(
        read(table, softening=f"F606W={softening},F814W={softening}").photometry.flux.T, [flux] * 2
    )
    with pytest.raises(GmmzError, match="--softening F606W="):
        read(table, mag_system="asinh")
    with pytest.raises(GmmzError, match="in maggies"):
        read(table, softening=30)


def test_doubtful_photometry():
    warning_of(made("", "<HA_6563,O3_5007>_flux", "<HA_6563,O3_5007>_err"), "emission lines")
    with pytest.raises(GmmzError, match="read as the error of mag_g, but holds magnitudes"):
        opened(made("mag_<g,r> other_<g,r>", errors="mag_err_<g,r>"), error_column="other_{band}")
    with pytest.warns(GmmzWarning, match="only one band"):
        gmmz.load_catalogue(made("mag_g", errors="mag_err_g"))


@pytest.mark.parametrize(
    ("preset", "values", "errors"),
    [
        ("des", "MAG_AUTO_<G,R>_DERED", "MAGERR_AUTO_<G,R>"),
        ("des", "SOF_CM_MAG_CORRECTED_<G,R>", "SOF_CM_MAG_ERR_<G,R>"),
        ("des", "BDF_MAG_<G,R>_CORRECTED", "BDF_MAG_ERR_<G,R>"),
        ("sdss", "dered_<g,r>", "<model,petro>MagErr_<g,r>"),
        ("kids", "MAG_GAAP_<g,r>", "MAGERR_GAAP_<g,r>"),
    ],
)
def test_nothing_is_dereddened_twice(preset, values, errors):
    table = made(values, errors=f"{errors} extinction_<g,r> EBV_SFD98")
    expected = read(table, preset=preset, deredden=False).photometry.flux[:, 0]
    np.testing.assert_allclose(expected, flux_of_magnitude(table[next(expanded(values))]), rtol=0.01)  # asinh
    np.testing.assert_array_equal(read(table, preset=preset).photometry.flux[:, 0], expected)
    catalogue, _ = warning_of(table, "are not corrected again", preset=preset, deredden=True)
    assert "extinction" not in catalogue.reading["bands"]["g"]
    catalogue, _ = warning_of(table, "again, as asked", preset=preset, extinction_column="extinction_{band}")
    assert (catalogue.read().photometry.flux[:, 0] > 1.005 * expected).all()


def test_vega_offsets_reach_bands_that_keep_their_instruments_name():
    table = made("<j,k>_m_2mass", errors="<j,k>_msig_2mass")
    np.testing.assert_allclose(
        read(table).photometry.flux[:, 1], flux_of_magnitude(table["k_m_2mass"] + 1.85)
    )


@pytest.mark.parametrize(
    ("column", "flag", "preset"),
    [
        ("gaap1p0Flux", "gaapFlux_flag", "rubin"),
        ("psfFlux", "psfFlux_flag", None),
        ("cModelMag", "cModel_flag", "rubin"),
        ("cmodel_mag", "cmodel_flag", "hsc"),
    ],
)
def test_a_failure_flag_makes_its_band_unobserved(tmp_path, column, flag, preset):
    failed = np.arange(ROWS) == 3
    table = made(f"<g,r>_{column}", errors=f"<g,r>_{column}Err", **{f"g_{flag}": failed, "r_bad": failed})
    table.write(tmp_path / "a.csv")
    for source in (table, tmp_path / "a.csv"):
        assert np.argwhere(~read(source, preset=preset).photometry.observed).tolist() == [[3, 0]]
    assert read(table, preset=preset, flag_column="none").photometry.observed.all()
    assert np.argwhere(~read(table, flag_column="{band}_bad").photometry.observed).tolist() == [[3, 1]]
    with pytest.raises(GmmzError, match="fits --flag-column"):
        read(table, flag_column="{band}_absent")


def test_the_desc_challenge():
    table = made("mag_<y_lsst,z_lsst,Y_roman>", errors="mag_<y_lsst,z_lsst,Y_roman>_err")
    table["mag_z_lsst"][0] = table["mag_z_lsst_err"][0] = np.nan
    sources = read(table, preset="desc", limiting_mag=27)
    assert sources.photometry.bands == ("z", "y", "Y_roman") and sources.undetected[0].tolist() == [1, 0, 0]


def rubin(kinds):
    return made("", f"<g,r>_<{kinds}>Flux", f"<g,r>_<{kinds}>FluxErr ebv")


SDSS = made("g r", errors="err_<g,r> ext_<g,r>")
UNLIKE = {
    "preset forgotten": (rubin("psf"), {"preset": "rubin"}, {}, "dust correction"),
    "preset added": (rubin("psf"), {}, {"preset": "rubin"}, "dust correction"),
    "coefficients": (
        rubin("psf"),
        {"ebv_column": "ebv", "ebv_coefficients": "g=3,r=2"},
        {"preset": "rubin"},
        "dust correction",
    ),
    "extinctions": (SDSS, {"extinction_column": "ext_{band}"}, {}, "dust correction"),
    "kind": (
        rubin("gaap1p0,cModel"),
        {"flux_column": "{band}_cModelFlux"},
        {"flux_column": "{band}_gaap1p0Flux"},
        "kind of photometry",
    ),
    "offsets": (SDSS, {"ab_offset": "g=0.1,r=-0.2"}, {}, "magnitude system"),
    "asinh": (SDSS, {"mag_system": "asinh"}, {}, "magnitude system"),
}


@pytest.mark.parametrize("name", UNLIKE)
def test_a_survey_read_unlike_the_training_set(name):
    table, training, options, trait = UNLIKE[name]
    trained = opened(table, **training)
    model = {"model_bands": trained.bands, "trained": trained.reading}
    _, message = warning_of(table, f"differ in {trait} for g, r", **model, **options)
    ((suggested, _),) = advice(message.partition(" to read them alike")[0])
    mended = read(table, **model, **options | suggested)
    np.testing.assert_array_equal(mended.photometry.flux, trained.read().photometry.flux)


def test_kinds_are_compared_by_meaning():
    model = {"model_bands": ("g", "r"), "trained": opened(rubin("cModel")).reading}
    assert columns_read(opened(rubin("gaap1p0,cModel"), **model))["g"] == "g_cModelFlux"
    for alike in (made("<g,r>_cmodel_mag", errors="<g,r>_cmodel_magerr"), made(**PLAIN)):
        assert opened(alike, **model).bands == ("g", "r")
    assert "--" not in warning_of(rubin("gaap1p0"), "trained on g_cModelFlux, .* g_gaap1p0Flux", **model)[1]


def test_files_of_one_catalogue_are_compared(tmp_path):
    tables = [rubin("psf"), rubin("cModel"), SDSS, made("dered_<g,r>", errors="err_<g,r>")]
    for number, table in enumerate(tables):
        table.write(tmp_path / f"{number}.fits")
    warning_of(tmp_path / "[01].fits", "differ in kind of photometry for g, r")
    warning_of(tmp_path / "[23].fits", "differ in dust correction for g, r")


@pytest.mark.parametrize(
    ("layout", "columns"),
    [
        ("namesakes", {"u": "mag_u*", "g": "mag_g", "i": "mag_i+"}),
        ("Euclid", {"g": "FLUX_G_EXT_DECAM_2FWHM_APER", "r": "FLUX_R_EXT_DECAM_2FWHM_APER"}),
        ("GAMA", {"ut": "flux_ut", "uc": "flux_uc", "gt": "flux_gt"}),
    ],
)
def test_a_model_with_earlier_band_names_finds_its_columns(layout, columns):
    table = (LAYOUTS.get(layout) or CHOICES[layout])[0]
    quantity = "mag" if layout == "namesakes" else "flux"
    trained = {"bands": {band: {quantity: name, "unit": "AB mag"} for band, name in columns.items()}}
    assert columns_read(opened(table, model_bands=tuple(columns), trained=trained)) == columns


@pytest.mark.parametrize(
    ("layout", "options", "bands"),
    [
        ("Pan-STARRS", {"mag_column": "gKronMa{band}"}, ("g", "r", "i")),
        ("Euclid", {"flux_column": "FLUX_{band}_EXT_DECAM_1FWHM_APER"}, ("g", "r")),
        ("GAMA", {"bands": "ut,gt,gc"}, ("ut", "gt", "gc")),
    ],
)
def test_options_that_the_first_release_took_keep_working(layout, options, bands):
    for model_bands in (None, bands):
        assert tuple(columns_read(opened(CHOICES[layout][0], model_bands=model_bands, **options))) == bands


def test_the_commands_say_what_is_unread_or_unlike_and_keep_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = rubin("gaap1p0,cModel")
    for name in table.colnames:
        table[name] *= 1e6 if name.endswith("Flux") else 1e4 if name.endswith("Err") else 1
    table["id"], table["ra"] = [f"\u03b1{row}" for row in range(ROWS)], table.Column(REDSHIFT, unit="deg")
    table.write("a.ecsv")
    unread = "other kinds of the same bands, '{band}_cModelFlux' (g, r)"
    assert unread in run("inspect a.ecsv --preset rubin")
    assert unread in run("train a.ecsv --preset rubin --method paper --components 1 --workers 1")
    output = run("infer a.ecsv --carry ra --workers 1 --draws 50")
    assert unread in output and "differ in dust correction" in output and "Give --preset rubin" in output
    assert "differ in" not in run("infer a.ecsv --preset rubin --workers 1 --draws 50 -o alike.hdf5")
    run("infer a.ecsv --blended --workers 1 --draws 50")
    run("select --blend-prior 0.5 --pz pz.hdf5")
    with warnings.catch_warnings(action="error"):
        assert Table.read("evidence.fits")["ra"].unit == "deg"
    assert gmmz.load_table("evidence.fits")["id"].tolist() == table["id"].tolist()
    for name in ("single.hdf5", "pz.hdf5"):
        assert gmmz.load_posterior(name).table["ra"].unit == "deg"
