"""`gmmz reduce --train`, its verdict, and the commands that follow it."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import stats
from small_survey import run

import blendz_gmm as gmmz
from blendz_gmm.cli.main import COMMANDS
from blendz_gmm.inference.blend_fraction import BlendFraction, fit_blend_fraction
from blendz_gmm.inference.cuts import Cut
from blendz_gmm.inference.summaries import outlier_chance
from blendz_gmm.pipeline.inputs import own_model

QUICK = "--components 8 --fits 1 --workers 1 --draws 128 --search-width 64"
ROUGH = f"{QUICK} --no-calibrate --no-screen"
NZ = "nz --edges 0,0.8,4 --folds 2 --workers 1 --overwrite"


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("front")
    with contextlib.chdir(folder):
        run("simulate -o spectra.fits --sources 900 --shapes")
        run("simulate -o survey.fits --sources 700 --shapes --seed 1 --blend-fraction 0.2")
        survey = Table.read("survey.fits")
        survey["RA"], survey["Dec"] = np.arange(700) / 700, np.full(700, -2.0)
        survey.meta.clear()
        survey.write("survey.fits", overwrite=True)
        Path("verdict.txt").write_text(run(f"reduce survey.fits --train spectra.fits {QUICK}"))
    return folder


@pytest.fixture(autouse=True)
def here(reduced, tmp_path, monkeypatch):
    shutil.copytree(reduced, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def unwrapped(text):
    return " ".join(text.split())


def test_one_command_uses_what_there_is_and_says_what_to_expect():
    table, model, printed = (
        gmmz.load_table("redshifts.fits"),
        gmmz.load_model("model-redshifts.hdf5"),
        Path("verdict.txt").read_text(),
    )
    assert model.shapes.skew.size and model.record["settings"]["target"] == "survey.fits"
    assert np.array_equal(table["RA"], Table.read("survey.fits")["RA"]) and "Dec" in table.colnames
    assert len([line for line in printed.splitlines() if not line.startswith("Warning")]) <= 30
    low, high = table.meta["blend_fraction_range"]
    assert low < 0.2 < high < 8 * low
    for text in (
        "shapes from size, elongation, psf_size and third moments",
        f"{model.record['held_out']['outlier_rate']:.1%} outliers",
        f"{table['p_outlier'].mean():.1%} outliers are expected",
        f"Blend fraction: {low:.1%} to {high:.1%}",
    ):
        assert text in unwrapped(printed)
    kept = table[table["p_outlier"] < 0.05]
    assert (
        f"p_outlier<0.05 {len(kept) / 700:.0%} {kept['p_outlier'].mean():.1%} {kept['p_blend'].mean():.1%}"
        in unwrapped(printed)
    )


def test_every_column_has_a_description():
    header = fits.getheader("redshifts.fits", 1)
    texts = {header[f"TTYPE{k}"]: header[f"TCOMM{k}"] for k in range(1, header["TFIELDS"] + 1)}
    assert {name for name, text in texts.items() if text.startswith("Copied")} == {"RA", "Dec"}
    for suffix in ("ecsv", "hdf5", "parquet"):
        run(
            "reduce survey.fits --model model-redshifts.hdf5 --calibration redshifts.fits --shard 1/100 -o "
            f"x.{suffix}"
        )
        assert {name: column.description for name, column in Table.read(f"x.{suffix}").items()} == texts


def test_resuming_takes_the_kept_model_and_other_runs_spare_it(monkeypatch):
    before, line = (
        Path("model-redshifts.hdf5").read_bytes(),
        f"reduce survey.fits --train spectra.fits {QUICK}",
    )
    with monkeypatch.context() as patch:
        patch.delattr(own_model, "run_train")
        assert "already complete" in run(f"{line} --resume")
        Path("redshifts.fits").unlink()
        assert "Wrote redshifts.fits" in run(f"{line} --resume")
    Path("redshifts.fits").rename("first.fits")
    assert "model-redshifts-2.hdf5" in run(f"{line} --no-calibrate --no-screen --no-shapes --target none")
    assert Path("model-redshifts.hdf5").read_bytes() == before
    assert gmmz.load_model("model-redshifts-2.hdf5").record["settings"]["target"] is None
    assert "no effect without --train" in run("reduce survey.fits --components 5", 2)


@pytest.mark.parametrize(
    ("change", "used", "said"),
    [
        ({"size": lambda t: 2 * t["size"]}, ["elongation", "psf_size"], "the survey's sizes, which are"),
        (
            {"elongation": lambda t: 1 - 1 / t["elongation"]},
            ["psf_size", "size"],
            "the survey's ellipticities",
        ),
        (
            {"size": None, "elongation": None, "flux_u": None, "flux_err_u": None},
            [],
            "size, elongation, psf_size, which the survey lacks",
        ),
    ],
)
def test_shapes_are_used_only_where_the_catalogues_agree(change, used, said):
    survey = Table.read("survey.fits")[:300]
    for name, values in change.items():
        survey.remove_column(name) if values is None else survey.replace_column(name, values(survey))
    survey.write("odd.fits")
    assert said in unwrapped(run(f"reduce odd.fits --train spectra.fits {ROUGH} -o odd-z.fits"))
    model = gmmz.load_model("model-odd-z.hdf5")
    assert sorted(name for (name,) in model.reading.get("shapes", {}).values()) == used
    assert ("u" in model.bands) == bool(used)
    if "elongation" in change and used:
        assert "1 - b / a" in run("infer odd.fits --model model-redshifts.hdf5 --workers 1")


def test_each_catalogue_can_be_read_its_own_way():
    survey = Table.read("survey.fits")[:400]
    Table({"match": survey["id"], "n": np.where(survey["id"] % 9, survey["n_constituents"], 99)}).write(
        "labels.csv"
    )
    line = f"--train spectra.fits {ROUGH} --no-shapes --overwrite"
    survey.write("plain.fits")
    run(f"reduce plain.fits {line} -o plain-z.fits")
    survey.rename_column("id", "galnum")
    for name in (name for name in survey.colnames if name.startswith("flux")):
        survey[name] = survey[name].value.astype(float) / 1000
    survey.write("own.csv")
    assert "Give --flux-unit uJy" in run(f"reduce own.csv {line}", 1)
    labels = "--labels labels.csv --label-column n --label-options=--id-column=match"
    run(f"reduce own.csv {line} --flux-unit uJy --id-column galnum {labels}")
    own, plain = map(gmmz.load_table, ("redshifts.fits", "plain-z.fits"))
    assert np.nanmedian(abs(own["ln_bayes"] - plain["ln_bayes"])) < 0.1
    assert own.meta["calibration"]["blends"] <= np.sum(
        (survey["n_constituents"] == 2) & (survey["galnum"] % 9 > 0)
    )

    assert "--train-options" in run(
        f"reduce own.csv {line} --flux-unit uJy --carry RA --ebv-column RA --ebv-coefficients 0", 1
    )
    assert "No such option" in run(f"reduce own.csv {line} --train-options=--flux", 2)
    table = gmmz.reduce(
        survey,
        train="spectra.fits",
        flux_unit="uJy",
        ebv_column="RA",
        ebv_coefficients=0,
        train_options={},
        components=4,
        fits=1,
        calibrate=False,
        screen=False,
        shapes=False,
        blend_prior=0.2,
        draws=64,
    )
    assert np.isfinite(table["zmean"]).all()


def test_nz_finds_everything_and_a_cut_is_that_of_the_table(tmp_path, monkeypatch):
    table = Table.read("redshifts.fits")
    kept = table[(table["p_outlier"] < 0.1) & (table["RA"] >= 0.25)]
    kept[::-1].write("cut.fits")
    counts = np.histogram(kept["zmean"], [0, 0.8, 4])[0]
    monkeypatch.chdir(tmp_path.parent)
    folder = Path(tmp_path.name)
    printed = run(f"{NZ} {folder}/redshifts.fits --cut p_outlier<0.1 --cut RA>=0.25 -o {folder}/a.hdf5")
    assert "have no 'RA'" in printed and "have no 'p_outlier'" not in printed
    assert "only those are used" in run(
        f"{NZ} {folder}/cut.fits -o {folder}/b.hdf5 --bins {folder}/bins.hdf5"
    )
    cut, removed = (gmmz.load_table(folder / name) for name in ("a.hdf5", "b.hdf5"))
    assert list(cut["n_objects"]) == list(removed["n_objects"]) == list(counts)
    np.testing.assert_allclose(cut["zmean_stacked"], removed["zmean_stacked"])
    assert cut.meta["held_out"] < 0.9 * removed.meta["held_out"] and removed.meta["sources"] == len(kept)
    assert "no column 'p_x'" in run(f"{NZ} {folder}/redshifts.fits --cut p_x<1", 1)
    assert "is none" in run(f"{NZ} {folder}/pz-redshifts.hdf5 --cut p_outlier<1", 1)
    (folder / "spectra.fits").unlink()
    assert "Give it with --train" in run(f"{NZ} {folder}/redshifts.fits", 1)


@pytest.mark.parametrize("text", ["p<", "<1", "p<nan", "p<1 and q>2", "__import__('os')", "p=1", "p<2*3"])
def test_a_cut_is_a_column_a_comparison_and_a_number(text):
    with pytest.raises(gmmz.GmmzError, match="--cut cannot be"):
        Cut.parse(text)
    assert list(Cut.parse(" p != 1 ").keeps({"p": np.array([1, 2, np.nan])})) == [False, True, False]


def test_plot_and_report_find_the_model_and_the_catalogues():
    from blendz_gmm.catalogue.options import CatalogueOptions
    from blendz_gmm.evaluation.explanation import explain
    from blendz_gmm.evaluation.result_set import ResultSet

    table, spectra = gmmz.load_table("redshifts.fits"), Table.read("spectra.fits")
    row = table[np.nanargmax(np.where(table["p_blend"] < 0.99, table["p_blend"], 0))]
    source = explain(ResultSet([Path("redshifts.fits")], CatalogueOptions(), ids=[str(row["id"])]))
    assert source.blend["ln_evidence"] - source.single["ln_evidence"] == pytest.approx(
        row["ln_bayes"], abs=1e-4
    )
    assert set(source.alike) <= set(spectra["redshift"].astype(float)) and len(source.alike) == 30
    Path("survey.fits").rename("moved.fits")
    assert "Give it with --catalogue" in run("plot source redshifts.fits --id 5", 1)
    run("plot source redshifts.fits --id 5 --catalogue moved.fits")
    run("report redshifts.fits")
    page = Path("report.html").read_text()
    assert page.index("outliers are expected") < page.index("<img") and "model-redshifts.hdf5" in page


def test_p_outlier_is_the_mass_beyond_the_limit():
    grid, means, sigmas = np.linspace(0, 5, 501), np.array([1.0, 2.0, 0.7]), np.array([0.2, 0.5, 0.02])
    draws = np.random.default_rng(0).normal(means, sigmas, (400_000, 3))
    found = outlier_chance(grid, stats.norm.pdf(grid, means[:, None], sigmas[:, None]), means)
    np.testing.assert_allclose(found, np.mean(abs(means - draws) / (1 + draws) >= 0.15, axis=0), atol=0.002)
    assert abs(found - np.mean(abs(means - draws) / (1 + means) >= 0.15, axis=0)).max() > 0.004
    assert np.isnan(outlier_chance(grid, np.full((1, 501), np.nan), np.array([np.nan])))


@pytest.mark.parametrize(("gap", "measured"), [(2.0, True), (0.4, False)])
def test_a_fraction_is_no_measurement_if_the_odds_cannot_rank(gap, measured):
    rng = np.random.default_rng(0)
    ln_evidence = stats.norm.logpdf(rng.normal(gap * (rng.random(20_000) < 0.15))[:, None], [0, gap])
    fraction = fit_blend_fraction(ln_evidence, 0 * ln_evidence)
    assert fraction.auc == pytest.approx(stats.norm.cdf(gap / np.sqrt(2)), abs=0.01)
    assert fraction.record(shapes=True, labels=False)["blend_fraction_measured"] == measured


def test_the_range_spans_less_than_a_factor_of_eight():
    for value, part, shapes in np.random.default_rng(0).random((200, 3)):
        value = 0.02 + 0.97 * value
        fraction = BlendFraction((1 - value, value), part * value / 4, (0, 0), 0.8)
        low, high = fraction.record(shapes=shapes > 0.5, labels=False)["blend_fraction_range"]
        assert low <= value <= high <= min(8 * low, 1)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_is_short_and_help_all_has_the_rest(command):
    short, whole = run(f"{command} --help"), run(f"{command} --help-all")
    assert len(short.splitlines()) <= 60 and "--help-all" in short and "--config" in whole


def test_inspect_pools_only_files_that_are_alike():
    Table.read("survey.fits")[:100].write("tile.fits")
    assert "survey.fits and 1 more: FITS (2 files), 800 rows" in run("inspect survey.fits tile.fits")
    printed = run("inspect survey.fits spectra.fits")
    assert "700 rows" in printed and "900 rows" in printed and "1,600" not in printed
