"""Extending a prior past its training set."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from scipy.special import expit
from small_survey import run

import blendz_gmm as gmmz
from blendz_gmm.catalogue.presets import load_preset, preset_names
from blendz_gmm.inference.scores import cde_loss, detection_scores, point_scores
from blendz_gmm.photometry import Photometry, flux_of_magnitude, magnitude_of_flux
from blendz_gmm.pipeline.inputs.extension_inputs import band_curves, read_redshift_prior
from blendz_gmm.simulation import spectra
from blendz_gmm.training import moving
from blendz_gmm.training.density_ratio import share_beyond
from blendz_gmm.training.redshift_prior import REDSHIFTS, OwnPrior, bpz_prior
from blendz_gmm.training.sample import TrainingSet

pytest.importorskip("desc_bpz")

SMALL = "--components 16 --fits 2 --no-calibrate --workers 1 --overwrite"
EXTEND = "--target survey.fits --filters lsst2016"


@pytest.fixture(scope="module")
def mocks(tmp_path_factory):
    """A survey to i = 25, and spectra that are half complete at i = 23.3 and end at z = 1.2."""
    folder = tmp_path_factory.mktemp("mocks")
    run(f"simulate -o {folder}/deep.fits --sources 4000 --seed 1")
    run(f"simulate -o {folder}/survey.fits --sources 2000 --seed 2")
    deep = Table.read(folder / "deep.fits")
    chance = expit((23.3 - magnitude_of_flux(deep["flux_i"])) / 0.3) * (deep["redshift"] < 1.2)
    Table(deep[np.random.default_rng(0).random(4000) < chance], meta={}).write(folder / "shallow.fits")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        (folder / "printed.txt").write_text(run(f"train shallow.fits {EXTEND} {SMALL} -o extended.hdf5"))
        run(f"train shallow.fits {EXTEND} --no-extend {SMALL} -o plain.hdf5")
    return folder


@pytest.fixture
def survey(mocks, tmp_path, monkeypatch):
    shutil.copytree(mocks, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return Table.read("survey.fits")


def posterior(model):
    printed = run(f"infer survey.fits --model {model} --keep-samples 0 --workers 1 --overwrite")
    return gmmz.load_posterior("single.hdf5"), printed


def scores(model, survey):
    result, truth = posterior(model)[0], survey["redshift"].data
    outliers = point_scores(result["zmedian"], truth)["outlier_rate"]
    return outliers, cde_loss(result.grid, result.pdf, truth), np.mean(result["zmean"] - truth)


def test_extending_mends_a_shallow_training_set(survey):
    (outliers, loss, shift), plain = scores("extended.hdf5", survey), scores("plain.hdf5", survey)
    assert outliers < 0.035 and abs(shift) < 0.025
    assert plain[0] > 0.08 and plain[2] < -0.07
    assert loss < 1.05 * plain[1] < 0


def test_what_is_assumed_is_said_and_flagged(survey, mocks):
    result, warned = posterior("extended.hdf5")
    flagged, printed = result["flags"] & gmmz.Flag.OUTSIDE_TRAINING > 0, (mocks / "printed.txt").read_text()
    faint, far = magnitude_of_flux(survey["flux_i"]), survey["redshift"] > 1.5
    assert flagged[faint > 24.6].mean() > 0.9
    assert flagged[far & (faint < 23.8)].mean() > 0.7  # these are as bright as the spectra
    assert flagged[(faint < 23.3) & (survey["redshift"] < 1)].mean() < 0.03
    assert f"Extension: {flagged.mean():.0%} of the target" in printed
    assert (
        "BPZ's" in printed
        and "Zero points" in printed
        and "Warning" not in printed.replace("Warning: Comp", "")
    )
    assert "assumed p(z | m)" in warned and "--filters" not in warned
    assert "--filters" in posterior("plain.hdf5")[1]
    for model in ("extended", "plain"):
        run(f"report {model}.hdf5 --overwrite")
        assert ("was extended past" in Path("report.html").read_text()) == (model == "extended")


def test_faint_companions_gain_too(survey):
    run("simulate -o blends.fits --sources 1000 --blend-fraction 0.25 --companion-limit 26.9 --seed 3")
    is_blend = Table.read("blends.fits")["n_constituents"] > 1

    def found(model):
        run(f"reduce blends.fits --model {model} --draws 128 --search-width 64 --workers 1 --overwrite")
        table = gmmz.load_table("redshifts.fits")
        auc = detection_scores(table["ln_bayes"][~is_blend].data, table["ln_bayes"][is_blend].data)["auc"]
        return auc, table.meta["blend_fraction"]

    (auc, fraction), (plain_auc, _) = found("extended.hdf5"), found("plain.hdf5")
    assert auc > plain_auc + 0.02 > 0.75
    assert fraction == pytest.approx(is_blend.mean(), abs=0.06)


def test_a_training_set_that_covers_the_survey_is_left_alone(survey):
    assert "none is needed" in run(f"train deep.fits {EXTEND} {SMALL}")
    assert "Warning" not in run(f"train deep.fits --target survey.fits {SMALL} -o other.hdf5")
    assert gmmz.load_model("model.hdf5").identity == gmmz.load_model("other.hdf5").identity


def test_a_users_own_prior_is_followed(survey):
    magnitude, redshift = np.meshgrid(np.arange(19, 28, 0.5), np.arange(0.02, 1.2, 0.04))
    Table({"Magnitude": magnitude.ravel(), "redshift": redshift.ravel()}).write("prior.csv")
    assert "that of prior.csv" in run(f"train shallow.fits {EXTEND} {SMALL} --redshift-prior prior.csv")
    far = survey["redshift"] > 1.6
    assert (posterior("model.hdf5")[0]["zmedian"][far] > 1.5).mean() < 0.1
    assert (posterior("extended.hdf5")[0]["zmedian"][far] > 1.5).mean() > 0.5


def test_nz_allows_for_the_assumptions_and_does_not_undo_them(survey):
    edges = [0, 0.5, 0.9, 1.6]

    def bins(model):
        result = posterior(model)[0]
        printed = run(
            "nz --train shallow.fits --target survey.fits --edges 0,0.5,0.9,1.6 --folds 2 --overwrite "
            f"--model {model} --realisations draws.hdf5 --realisation-count 400"
        )
        table, index = gmmz.load_table("nz.hdf5"), np.digitize(result["zmean"], edges) - 1
        assert table.meta["held_out"] == len(Table.read("shallow.fits"))
        return table, table["zmean"] - [survey["redshift"][index == own].mean() for own in range(3)], printed

    table, offsets, printed = bins("extended.hdf5")
    assert (abs(offsets) < np.minimum(2 * table["zmean_err"], 0.04)).all()
    assert ((table["zmean_err_prior"] > 0.005) & (table["zmean_err_prior"] < table["zmean_err"])).all()
    assert "from the prior" in printed
    with h5py.File("draws.hdf5") as file:
        grid = file["meta/xvals"][0]
        means = np.trapezoid(file["data/yvals"][:] * grid, grid).reshape(3, -1)
    np.testing.assert_allclose(means.std(axis=1), table["zmean_err"], rtol=0.2)

    table, offsets, printed = bins("plain.hdf5")
    assert not table["zmean_err_prior"].any() and "from the prior" not in printed
    assert (abs(offsets) > 3 * table["zmean_err"]).any()


def test_a_wrong_zero_point_is_found_and_warned_of(survey):
    tables = [Table.read("shallow.fits"), survey]
    for table in tables:
        table["flux_r"] *= 1.5
        table["flux_err_r"] *= 1.5
    options = {"components": 8, "fits": 1, "calibrate": False, "log_redshift": True}
    with pytest.warns(gmmz.GmmzWarning, match="cannot match the band r, which has 1.[45]"):
        model = gmmz.train(tables[0], target=tables[1], filters="lsst2016", **options)
    result = gmmz.infer(survey, model, keep_samples=0)
    assert point_scores(result["zmedian"], survey["redshift"])["outlier_rate"] < 0.06
    np.testing.assert_allclose(
        gmmz.load_model("extended.hdf5").record["extension"]["zero_points"], 1, atol=0.02
    )


def test_presets_supply_their_filters(survey):
    for name in ("shallow", "survey"):
        table = Table.read(f"{name}.fits")
        for band in "ugrizy":
            table.rename_columns(
                [f"flux_{band}", f"flux_err_{band}"], [f"{band}_psfFlux", f"{band}_psfFluxErr"]
            )
        Table(table, meta={}).write(f"rubin-{name}.fits")
    assert "Filters: lsst2023-u" in run(f"train rubin-shallow.fits --target rubin-survey.fits {SMALL}")
    printed = run(f"train shallow.fits --target survey.fits {SMALL}")
    assert "was not extended" in printed and "--filters lsst2023" in printed


def test_without_the_extra_a_preset_warns_and_the_option_fails(survey, monkeypatch):
    monkeypatch.setitem(sys.modules, "speclite", None)
    line = f"train shallow.fits --target survey.fits {SMALL}"
    assert "blendz-gmm[simulate]" in run(f"{line} --filters lsst2016", status=1)
    assert "blendz-gmm[simulate]" in run(f"{line} --preset desi-legacy --flux-column flux_{{band}}")


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--target survey.fits --filters sdss2010", 1, "no filter curve for y; there are curves for g, i"),
        ("--target survey.fits --filters lsst", 1, "no family of filters called 'lsst'"),
        ("--target survey.fits --filters lsst2016,y=none.txt", 1, "'none.txt' is neither a file nor"),
        ("--target survey.fits --filters lsst2016,y=", 1, "--filters cannot be"),
        (f"{EXTEND} --redshift-prior survey.fits", 1, "survey.fits has no rows with the columns magnitude"),
        (f"{EXTEND} --redshift-prior none.csv", 1, "There is no file none.csv"),
        ("--filters lsst2016", 0, "--filters has no effect without --target"),
        (f"{EXTEND} --method paper", 0, "--filters has no effect with --method paper"),
    ],
)
def test_bad_options_are_explained(survey, options, status, message):
    assert message in run(f"train shallow.fits {options} --components 2 --fits 1 --no-calibrate", status)


def test_bands_find_their_curves():
    found = band_curves("lsst2023, Euclid, Y_roman=my.txt", ["u_lsst", "LSST_g", "y", "Y_roman", "J", "Y"])
    assert list(found.values()) == [
        "lsst2023-u",
        "lsst2023-g",
        "lsst2023-y",
        "my.txt",
        "Euclid-J",
        "Euclid-Y",
    ]
    assert band_curves("lsst2023,Y=Euclid-Y", ["y", "Y"]) == {"y": "lsst2023-y", "Y": "Euclid-Y"}
    with pytest.raises(gmmz.GmmzError, match="no filter curve for nisp_y"):
        band_curves("lsst2023", ["g", "nisp_y"])
    with pytest.raises(gmmz.GmmzError, match="y and Y both match lsst2023-y"):
        band_curves("lsst2023", ["y", "Y"])


@pytest.mark.parametrize("name", [name for name in preset_names() if name != "eazy"])
def test_every_preset_names_curves_that_exist(name):
    for item in load_preset(name).filters.split(","):
        curves = [item.split("=")[1]] if "=" in item else spectra.filter_family(item).values()
        assert all(spectra.load_filter(curve).value.max() > 0 for curve in curves)


def test_bpz_prior_is_bpzs():
    from desc_bpz.prior_hdfn_gen import function

    grid = np.arange(0.005, REDSHIFTS[-1], 0.01)
    for magnitude, ours in zip((20, 23, 26), bpz_prior(np.array([20.0, 23, 26])), strict=True):
        theirs = function(grid, magnitude, 8).sum(axis=1)
        assert ours @ REDSHIFTS == pytest.approx(theirs @ grid, rel=0.02)
    bright = bpz_prior(np.array([16.0, 18, 20])) @ REDSHIFTS
    assert 0.07 < bright[0] < 0.12 < bright[1] < bright[2]


def test_an_own_prior_is_the_same_from_galaxies_and_from_a_grid():
    rng, at = np.random.default_rng(0), np.array([22.0, 25.0])
    magnitude = rng.uniform(20, 27, 50_000)
    drawn = OwnPrior(magnitude, rng.gamma(3, (magnitude - 18) / 20), np.ones(50_000))
    m, z = (each.ravel() for each in np.meshgrid(np.arange(20, 27, 0.1), np.arange(0.01, 5, 0.02)))
    scale = (m - 18) / 20
    gridded = OwnPrior(m, z, z**2 * np.exp(-z / scale) / scale**3)
    for prior in (drawn, gridded):
        np.testing.assert_allclose(prior(at) @ REDSHIFTS, 3 * (at - 18) / 20, rtol=0.03)


def test_impossible_rows_of_a_prior_are_counted(tmp_path):
    path = tmp_path / "prior.csv"
    path.write_text("magnitude,redshift\n24,1\n25,2\n23,0.5\n99,1\n24,-1\n")
    with pytest.warns(gmmz.GmmzWarning, match="2 rows of"):
        assert read_redshift_prior(path).redshift.tolist() == [1, 2, 0.5]
    path.write_text("magnitude,redshift\n1,24\n2,25\n")
    with pytest.raises(gmmz.GmmzError, match="Most rows"):
        read_redshift_prior(path)


def test_distance_dims_as_astropy_says():
    theirs = FlatLambdaCDM(70, 0.3).distmod(REDSHIFTS).value - 2.5 * np.log10(1 + REDSHIFTS)
    assert np.ptp(theirs - moving._DIMMING) < 0.005


def test_the_forest_takes_the_ultraviolet_of_far_galaxies_only():
    filters, redshifts = [spectra.load_filter(f"lsst2016-{band}") for band in "ug"], np.array([1.0, 3.6])
    flat = [spectra.Curve("", wavelength := np.geomspace(100, 1e5, 3000), wavelength**-2.0)]
    absorbed, plain = (spectra.band_fluxes(flat, filters, redshifts, absorbed=on)[0] for on in (True, False))
    np.testing.assert_allclose(absorbed[0], plain[0])
    assert absorbed[1, 0] < 0.02 * plain[1, 0]
    assert 0.35 < absorbed[1, 1] / plain[1, 1] < 0.7


def test_a_moved_galaxy_has_the_colours_of_its_own_spectrum_there():
    """The galaxies are one template with a bump that no template has, and are integrated independently."""
    from speclite.filters import load_filters

    curves, rng = load_filters("lsst2016-*"), np.random.default_rng(0)
    template, rest = spectra.bpz_templates()[3], np.geomspace(1000, 20_000, 3000)
    plain = np.interp(rest, template.wavelength, template.value)

    def colours(spectrum, redshift):
        flux = np.array([list(curves.get_ab_maggies(spectrum, rest * (1 + z))[0]) for z in redshift])
        return flux / flux[:, [3]]

    bumped = plain * (1 + 0.4 * np.exp(-0.5 * (np.log(rest / 3000) / 0.1) ** 2))
    redshift = np.repeat(np.linspace(0.2, 1.0, 40), 10)[:, None]
    flux = flux_of_magnitude(22) * np.repeat(colours(bumped, redshift[::10, 0]), 10, axis=0)
    galaxies = TrainingSet(
        Photometry(tuple("ugrizy"), flux, 0.01 * flux), redshift, 0 * redshift, np.ones(400), 3, False
    )
    filters = [spectra.load_filter(name) for name in curves.names]
    table = spectra.band_fluxes(spectra.galaxy_templates(), filters, REDSHIFTS, absorbed=True)
    templates = moving.Templates(
        (table / table[:, :1, 3:4]).transpose(1, 2, 0), np.array([*map(spectra.mean_ln_wavelength, filters)])
    )
    moved = moving.Spectra(galaxies, templates, rng).moved(np.full(500, 24.0), np.full(500, 1.3), rng)
    own, other = (np.std(np.log(np.median(moved, axis=0) / colours(each, [1.3]))) for each in (bumped, plain))
    assert own < 0.06 < other
    assert 0.02 < np.log(moved[:, 0]).std() < 0.12


@pytest.mark.parametrize(("training", "target"), [(3000, 300), (300, 6000), (2000, 2000)])
def test_the_share_beyond_is_the_share_that_training_lacks(training, target):
    rng = np.random.default_rng(training)

    def sources(count):
        flux = np.exp(rng.normal(7, 1, (count, 1)) + rng.normal(0, 0.2, (count, 3)))
        return Photometry(tuple("gri"), flux, np.ones_like(flux))

    train, survey = sources(training), sources(target)
    assert share_beyond(train, survey, 0.2) < 0.02
    odd = replace(
        survey, flux=survey.flux * np.where(np.arange(target)[:, None] < 0.4 * target, [0.1, 1, 1], 1)
    )
    assert share_beyond(train, odd, 0.2) == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize(
    ("train", "test", "filters", "most"),
    [
        ("shallow-deep2-train", "shallow-deep2-test", "cfht_megacam", (0.125, 0.17)),
        ("shallow-dc2-train", "dc2-test", "lsst2016", (0.036, 0.02)),
    ],
)
def test_the_shallow_benchmarks(benchmarks, train, test, filters, most):
    survey = Table.read(benchmarks / f"{test}.fits")
    model = gmmz.train(benchmarks / f"{train}.fits", target=survey, filters=filters, components=32, fits=3)
    with pytest.warns(gmmz.GmmzWarning, match="assumed"):
        result = gmmz.infer(survey, model, keep_samples=0)
    assert point_scores(result["zmedian"], survey["redshift"])["outlier_rate"] < most[0]
    assert abs(np.mean(result["zmean"] - survey["redshift"])) < most[1]
