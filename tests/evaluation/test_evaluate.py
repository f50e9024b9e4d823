"""`gmmz evaluate` on real posterior files."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from made_up_posteriors import write_posterior
from small_survey import make_model, make_table, run

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.evaluation import scoring, truth
from blendz_gmm.inference.scores import cde_loss, detection_scores, point_scores
from blendz_gmm.pipeline.evaluate import run_evaluate

pytestmark = pytest.mark.usefixtures("reduction")


def read(name):
    return Table.read(name, mask_invalid=False)


def scores(options):
    run(f"evaluate {options} -o scores.fits --overwrite")
    rows = read("scores.fits")
    return {(row["sample"], row["score"]): row["value"] for row in rows if np.isnan(row["threshold"])}


@pytest.mark.filterwarnings("ignore:There are non-finite values")
def test_scores_are_those_of_the_file_as_qp_reads_it(monkeypatch):
    qp = pytest.importorskip("qp")
    from qp.metrics.point_estimate_metric_classes import PointBias, PointSigmaMAD

    monkeypatch.setattr(scoring, "CHUNK_VALUES", 5000)
    found = scores("aware.hdf5 --truth survey.fits --estimate mode")
    ensemble, z_true = qp.read("aware.hdf5"), np.array(read("survey.fits")["brightest_redshift_r"], float)
    fitted = np.isfinite(ensemble.ancil["zmode"])
    estimate, z_true, pdfs = (
        ensemble.ancil["zmode"][fitted],
        z_true[fitted],
        ensemble.objdata["yvals"][fitted],
    )
    assert found["all", "count"] == found["singles", "count"] + found["blends", "count"] == fitted.sum()
    assert found["all", "bias"] == pytest.approx(PointBias().evaluate(estimate, z_true), abs=1e-3)
    assert found["all", "mad"] == pytest.approx(PointSigmaMAD().evaluate(estimate, z_true), abs=1e-3)
    assert found["all", "cde_loss"] == pytest.approx(cde_loss(np.linspace(0, 3, 61), pdfs, z_true), rel=1e-4)


def test_blends_detection_and_thresholds():
    found = scores(
        "blended.hdf5 --truth survey.fits --evidence evidence.fits --densityratio densityratio.fits"
    )
    survey, ln_bayes = read("survey.fits"), np.array(read("evidence.fits")["ln_bayes"], float)
    blend, keep = np.array(survey["n_constituents"] == 2), np.array(read("densityratio.fits")["keep"])
    with h5py.File("blended.hdf5") as file:
        estimate = np.c_[file["ancil/z1_mean"][:], file["ancil/z2_mean"][:]]
    z_true = np.c_[survey["redshift_1"], survey["redshift_2"]]
    assert found["constituents", "rms"] == pytest.approx(point_scores(estimate[blend], z_true[blend])["rms"])
    for name, value in detection_scores(ln_bayes[~blend], ln_bayes[blend]).items():
        assert found["detection", name] == pytest.approx(value, abs=3e-3)
    table = read("scores.fits")
    (at_cut,) = table[(table["threshold"] == 0.3) & (table["score"] == "rms")]["value"]
    assert 0 < (blend & keep).sum() < blend.sum()
    assert at_cut == pytest.approx(point_scores(estimate[blend & keep], z_true[blend & keep])["rms"])


def test_posteriors_of_the_true_model_are_calibrated_and_others_are_not():
    found = scores("blended.hdf5 --truth survey.fits")
    assert max(found["constituents", name] for name in ("pit_ks", "hdi_ks", "joint_hdi_ks")) < 0.08
    shifted = read("survey.fits")
    shifted["redshift_2"] += 0.3
    shifted.write("shifted.fits")
    assert scores("blended.hdf5 --truth shifted.fits")["constituents", "joint_hdi_ks"] > 0.16


def test_rows_are_matched_by_id():
    survey = read("survey.fits")["id", "redshift_1", "redshift_2", "brightest_redshift_r"]
    survey = Table(survey, names=["id", "redshift_2", "redshift_1", "unused"])
    survey[["id", "redshift_1", "redshift_2"]][np.isfinite(survey["redshift_1"])][::-1].write("unsorted.fits")
    read("survey.fits")[::-1].write("reversed.fits")
    whole = scores("blended.hdf5 --truth survey.fits")
    assert scores("blended.hdf5 --truth reversed.fits") == pytest.approx(whole)
    part = scores("blended.hdf5 --truth unsorted.fits")
    assert part == pytest.approx({key: value for key, value in whole.items() if key[0][0] in "zc"})


def test_false_alarms_can_come_from_a_second_table():
    survey = read("survey.fits")
    survey[survey["n_constituents"] == 2].write("blends.fits")
    assert "--singles-evidence" in run(
        "evaluate blended.hdf5 --truth blends.fits --evidence evidence.fits", 1
    )
    run("infer train.fits --workers 1 -o one.hdf5")
    run("infer train.fits --workers 1 -o two.hdf5 --blended")
    run("select one.hdf5 two.hdf5 -o singles.fits")
    found = scores(
        "blended.hdf5 --truth blends.fits --evidence evidence.fits --singles-evidence singles.fits"
    )
    assert found["detection", "singles"] == 1200
    assert found["detection", "selected_singles"] == np.mean(read("singles.fits")["n_constituents"] == 2)
    assert "different catalogues" in run(
        "evaluate blended.hdf5 --truth survey.fits --evidence singles.fits", 1
    )


def test_truths_that_do_not_belong_are_refused():
    survey = read("survey.fits")
    survey[[0, 2, 2]].write("repeats.fits")
    survey["id", "flux_g"].write("no-redshifts.fits")
    stranger = make_table(len(survey), seed=5)
    stranger["id"] = survey["id"]
    stranger.write("stranger.fits")
    for name, message in {
        "train": "No id of single.hdf5 is in train.fits",
        "repeats": "more than once",
        "no-redshifts": "--redshift-column",
        "stranger": "unrelated",
    }.items():
        assert message in run(f"evaluate single.hdf5 --truth {name}.fits -o scores.fits", 1)
    assert not Path("scores.fits").exists()


def test_files_that_do_not_belong_are_refused():
    make_model(Path("other.hdf5"), weights=(0.2, 0.3, 0.5))
    run("infer survey.fits --workers 1 --model other.hdf5 -o again.hdf5")
    for options, message in {
        "single.hdf5 --densityratio densityratio.fits": "another posterior",
        "again.hdf5 --densityratio densityratio.fits": "different models",
        "model.hdf5": "is a gmmz model file",
        "single.hdf5 --evidence nz.fits": "is a gmmz nz file",
        "single.hdf5 --evidence evidence.fits --singles-evidence evidence.fits": "another catalogue",
        "single.hdf5 -o survey.fits --overwrite": "is an input",
    }.items():
        assert message in run(f"evaluate {options} --truth survey.fits", 1)
    assert "--truth" in run("evaluate single.hdf5", 2)


@pytest.mark.filterwarnings("ignore:.*is not the catalogue")
def test_memory_does_not_grow_with_the_sources(monkeypatch):
    monkeypatch.setattr(scoring, "CHUNK_VALUES", 100_000)
    monkeypatch.setattr(truth, "CHUNK_ROWS", 5000)
    peaks = []
    for rows in (20_000, 200_000):
        z = np.random.default_rng(0).uniform(0.1, 1, rows)
        path = Path(f"{rows}.hdf5")
        write_posterior(path, 1, np.zeros(rows), datasets={"ancil/zmean": z}, grid=np.linspace(0, 3, 16))
        Table({"id": 2**62 + np.arange(rows), "redshift": z}).write(f"{rows}.fits")
        tracemalloc.start()
        run_evaluate(path, [Path(f"{rows}.fits")], CatalogueOptions())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 4 * 180_000
