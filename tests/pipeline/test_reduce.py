"""`gmmz reduce` against the separate steps, and however its work is split."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from small_survey import differing, leftovers, make_survey, run

import blendz_gmm as gmmz
from blendz_gmm.inference import reducer
from blendz_gmm.pipeline import reduce as pipeline
from blendz_gmm.pipeline.inputs import rough_pass
from blendz_gmm.results.posterior_partial import PartialPosterior

BLENDS = "--blend-fraction 0.2 --companion-limit 26.9"


@pytest.fixture(scope="module")
def stepwise(tmp_path_factory):
    """A mock survey, reduced by the separate steps and by `reduce`."""
    folder = tmp_path_factory.mktemp("stepwise")
    with contextlib.chdir(folder):
        run("simulate -o train.fits --sources 800 --shapes")
        run(f"simulate -o survey.fits --sources 600 --shapes --seed 1 {BLENDS}")
        run("train train.fits --components 20 --fits 1 --shapes --no-calibrate")
        run("infer survey.fits --keep-samples 0 --workers 1")
        run("infer survey.fits --keep-samples 0 --workers 1 --blended")
        run("select --blend-prior fit --pz aware.hdf5")
        run("reduce survey.fits --pz pz.hdf5 --workers 1")
    return folder


@pytest.fixture
def mock(stepwise, tmp_path, monkeypatch):
    shutil.copytree(stepwise, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small(tmp_path, monkeypatch):
    make_survey(tmp_path, 150)
    monkeypatch.chdir(tmp_path)


def rms(first, second):
    return np.sqrt(np.mean((np.asarray(first) - np.asarray(second)) ** 2))


def test_it_agrees_with_the_separate_steps(mock):
    table, evidence = gmmz.load_table("redshifts.fits"), gmmz.load_table("evidence.fits")
    aware, single, blended = map(gmmz.load_posterior, ("aware.hdf5", "single.hdf5", "blended.hdf5"))
    assert np.array_equal(table["id"], evidence["id"])
    assert rms(table["p_blend"], evidence["p_blend"]) < 0.015
    assert rms(table["zmean"], aware["zmean"]) < 0.01 < rms(table["zmean"], single["zmean"])
    assert table.meta["blend_fraction"] == pytest.approx(evidence.meta["blend_fraction"], abs=0.01)
    likely = np.asarray(table["p_blend"] >= 0.5)
    assert 30 < likely.sum() < 300 and np.isnan(table["z1_mean"][~likely]).all()
    for name in ("z1_mean", "z2_lo95"):
        assert np.array_equal(table[name][likely], blended[name][likely])
    band = blended.bands.index(gmmz.load_model("model.hdf5").reference_band)
    light = [blended[f"flux_{c}"][likely, band] for c in (1, 2)]
    assert np.allclose(table["light_share_1"][likely], light[0] / sum(light))


def test_too_rough_a_search_would_not_agree(mock, monkeypatch):
    monkeypatch.setattr(reducer, "_ROUGH_WIDTH", 1)
    monkeypatch.setattr(reducer, "_MARGIN", -50.0)
    monkeypatch.setattr(reducer, "_MOST_NOISE", np.inf)
    monkeypatch.setattr(reducer, "_MOST_SPREAD", np.inf)
    table = gmmz.reduce("survey.fits", "model.hdf5")
    assert rms(table["p_blend"], gmmz.load_table("evidence.fits")["p_blend"]) > 0.015


def test_broad_posteriors_get_the_full_search(mock, monkeypatch):
    """Two bands say little, so the rough pass leaves `zmean` noisy. None is refined for its odds here."""
    monkeypatch.setattr(reducer, "_MARGIN", -50.0)
    monkeypatch.setattr(reducer, "_MOST_NOISE", np.inf)
    options = {"bands": ["r", "i"], "blend_prior": 0.5}
    table = gmmz.reduce("survey.fits", "model.hdf5", **options)
    found = []
    for spread in (0.0, np.inf):
        monkeypatch.setattr(reducer, "_MOST_SPREAD", spread)
        found.append(gmmz.reduce("survey.fits", "model.hdf5", **options)["zmean"])
    assert rms(table["zmean"], found[0]) < 0.01 < rms(found[1], found[0])


def test_the_compact_pz_is_the_blend_aware_one(mock):
    compact, aware = gmmz.load_posterior("pz.hdf5"), gmmz.load_posterior("aware.hdf5")
    cdfs = [np.cumsum(each.pdf, axis=1) * each.grid[1] for each in (compact, aware)]
    assert np.quantile(abs(cdfs[0] - cdfs[1]).max(axis=1), 0.9) < 0.04
    assert np.array_equal(compact["zmean"], gmmz.load_table("redshifts.fits")["zmean"])
    assert sum(Path(name).stat().st_size for name in ("pz.hdf5", "redshifts.fits")) < 400 * len(compact)
    ensemble = pytest.importorskip("qp").read("pz.hdf5")
    assert np.allclose(ensemble[7].cdf(aware.grid[1:] - aware.grid[1] / 2), cdfs[0][7, :-1], atol=0.02)


def test_evaluate_nz_and_report_take_its_output(mock):
    run("evaluate redshifts.fits --truth survey.fits -o table.ecsv")
    run("evaluate pz.hdf5 --truth survey.fits --evidence redshifts.fits -o pz.ecsv")
    ours, full = (
        {(row["sample"], row["score"]): row["value"] for row in Table.read(name)}
        for name in ("table.ecsv", "pz.ecsv")
    )
    assert (
        ours["all", "rms"] == full["all", "rms"]
        and ours["detection", "auc"] == full["detection", "auc"] > 0.7
    )
    assert not np.isfinite(ours["all", "cde_loss"]) and full["all", "cde_loss"] < 0
    run("report redshifts.fits --truth survey.fits")
    assert "z2 (68% interval)" in Path("report.html").read_text()
    nz = "nz redshifts.fits --train train.fits --edges 0,0.7,3 --folds 2"
    run(nz)
    Path("pz.hdf5").unlink()
    assert "reduce --pz" in run(f"{nz} --overwrite", 1)


def test_a_calibration_on_labels_carries_over(mock):
    run("select --labels survey.fits --label-column n_constituents -o labelled.fits")
    table = gmmz.reduce("survey.fits", "model.hdf5", calibration="labelled.fits")
    labelled, plain = (gmmz.load_table(name)["p_blend"] for name in ("labelled.fits", "evidence.fits"))
    assert rms(table["p_blend"], labelled) < 0.02 < rms(table["p_blend"], plain)
    assert "error_floor" in run(
        "reduce survey.fits --calibration labelled.fits --error-floor 0.1 -o x.fits", 1
    )


def test_it_calibrates_on_labels_as_select_does(mock):
    Table.read("survey.fits")[:99:-1]["id", "n_constituents"].write("labels.fits")
    labels = "--labels labels.fits --label-column n_constituents"
    run(f"select {labels} -o selected.fits")
    assert "Cross-validated AUC" in run(f"reduce survey.fits {labels} -o reduced.fits --workers 2")
    selected, reduced = map(gmmz.load_table, ("selected.fits", "reduced.fits"))
    assert reduced.meta["calibration"] == selected.meta["calibration"]
    assert 400 < reduced.meta["calibration"]["labelled"] <= 500
    assert rms(reduced["p_blend"], selected["p_blend"]) < 0.02
    again = gmmz.reduce("survey.fits", "model.hdf5", calibration="reduced.fits")
    in_python = gmmz.reduce(
        "survey.fits", "model.hdf5", labels=Table.read("labels.fits"), label_column="n_constituents"
    )
    assert np.array_equal(again["p_blend"], reduced["p_blend"]) and np.array_equal(
        in_python["p_blend"], reduced["p_blend"]
    )
    assert "is an input" in run(f"reduce survey.fits {labels} -o labels.fits --overwrite", 1)
    Path("gmmz.toml").write_text('labels = "absent.fits"\nlabel_column = "n"')
    assert "Fitted blend fraction" in run("reduce survey.fits --shard 1/10 -o plain.fits")


@pytest.mark.parametrize("suffix", ["fits", "hdf5", "parquet", "ecsv", "csv"])
def test_shards_and_workers_give_the_same_files(small, monkeypatch, suffix):
    monkeypatch.setattr(rough_pass, "_TO_FIT", 60)
    line = "reduce survey.fits --carry field,ra"
    run(f"{line} -o whole.{suffix} --pz whole-pz.hdf5 --workers 1")
    for index in (1, 2):
        outputs = f"-o {index}.{suffix} --pz pz{index}.hdf5"
        run(f"{line} --shard {index}/2 {outputs} --workers {index} --chunk-size 20")
    run(f"merge 2.{suffix} 1.{suffix} -o merged.{suffix}")
    run("merge pz2.hdf5 pz1.hdf5")
    whole, merged = (gmmz.load_table(f"{name}.{suffix}") for name in ("whole", "merged"))
    np.testing.assert_equal(dict(whole), dict(merged))
    assert whole.meta["blends"] == merged.meta["blends"] and whole.meta["flags"] == merged.meta["flags"]
    assert set(differing("whole-pz.hdf5", "pz.hdf5")) <= {"results"}  # its sums are added in another order
    assert list(whole["field"]) == list(Table.read("survey.fits")["field"])
    assert whole["flags"][1] == gmmz.Flag.NO_DATA and np.isnan(whole["zmean"][1])
    assert "kind of file" in run(f"merge 1.{suffix} pz2.hdf5 -o mixed.fits", 1)


@pytest.mark.parametrize(("owner", "name"), [(PartialPosterior, "record"), (pipeline, "write_redshifts")])
def test_an_interrupted_run_resumes(small, tmp_path, monkeypatch, owner, name):
    line, original, calls = "reduce survey.fits --workers 1 --chunk-size 50", getattr(owner, name), []

    def fail_late(*arguments):
        calls.append(arguments)
        if len(calls) == 2 or owner is pipeline:
            raise KeyboardInterrupt
        original(*arguments)

    run(f"{line} -o unbroken.hdf5 --pz unbroken-pz.hdf5")
    line += " -o table.hdf5 --pz pz.hdf5"
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, fail_late)
        run(line, 1)
    assert not Path("table.hdf5").exists()
    assert "blend_prior" in run(f"{line} --resume --blend-prior 0.3", 1)
    assert "from the interrupted run" in run(f"{line} --resume")
    assert differing("unbroken.hdf5", "table.hdf5") == differing("unbroken-pz.hdf5", "pz.hdf5") == []
    assert leftovers(tmp_path) == []
    assert "already complete" in run(f"{line} --resume")
    assert "seed" in run(f"{line} --resume --seed 1", 1)


def test_each_source_can_have_its_own_prior(small):
    survey = Table.read("survey.fits")
    survey["chance"] = np.r_[2.0, np.full(len(survey) - 1, 0.3)]
    with pytest.warns(gmmz.GmmzWarning, match="1 values of 'chance'"):
        own = gmmz.reduce(survey, "model.hdf5", blend_prior_column="chance", ignore_depth=True)
    shared = gmmz.reduce(survey, "model.hdf5", blend_prior=0.3, ignore_depth=True)
    assert "chance" not in own.colnames and np.isnan(own["p_blend"][0])
    np.testing.assert_allclose(own["p_blend"][1:], shared["p_blend"][1:], rtol=1e-5)


def test_it_can_train_its_own_model(small):
    Table.read("survey.fits")[4:].write("train.fits")
    run("train train.fits -o own.hdf5")
    run("reduce survey.fits --model own.hdf5 -o two-steps.fits")
    run("reduce survey.fits --train train.fits")
    np.testing.assert_equal(*(dict(gmmz.load_table(name)) for name in ("two-steps.fits", "redshifts.fits")))


def test_a_training_catalogue_at_the_top_of_the_config_file_does_not_replace_the_model(small):
    Path("gmmz.toml").write_text('train = "absent.fits"')
    run("reduce survey.fits")
    Path("gmmz.toml").write_text('[reduce]\ntrain = "absent.fits"')
    assert "absent.fits" in run("reduce survey.fits --overwrite", 1)
    run("reduce survey.fits --overwrite --model model.hdf5")


def test_an_empty_shard_gives_an_empty_table(small):
    run("reduce survey.fits --shard 1/200 -o redshifts.fits --pz pz.hdf5")
    assert len(gmmz.load_table("redshifts.fits")) == len(gmmz.load_posterior("pz.hdf5")) == 0


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--model model.hdf5 --train survey.fits", 2, "alternatives"),
        ("--blend-prior 0.1 --blend-prior-column ra", 2, "alternatives"),
        ("--blend-prior 0.1 --labels survey.fits --label-column ra", 2, "alternatives"),
        ("--labels survey.fits", 1, "go together"),
        ("--label-column ra", 2, "without --labels"),
        ("--blend-prior-column field", 1, "not one number a row"),
        ("-o same.hdf5 --pz same.hdf5", 1, "two outputs"),
        ("--pz pz.fits", 1, "does not end in .hdf5"),
        ("--pz model.hdf5 --overwrite", 1, "model.hdf5"),
        ("--pz old.hdf5 --resume", 1, "already exists"),
        ("-o survey.fits --overwrite", 1, "survey.fits"),
    ],
)
def test_bad_requests_are_refused_and_nothing_is_lost(small, tmp_path, options, status, message):
    Path("old.hdf5").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in run(f"reduce survey.fits {options}", status)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
