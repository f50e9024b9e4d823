"""`gmmz nz` and `gmmz.nz`, with models that are really fitted again."""

import contextlib
import itertools
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from small_survey import BANDS, make_table, run

import blendz_gmm as gmmz
from blendz_gmm.pipeline import nz as pipeline
from blendz_gmm.pipeline.inputs import nz_inputs
from blendz_gmm.results.provenance import identify
from blendz_gmm.training.tomography import refits

EDGES = [0.1, 0.5, 1.0, 2.0]
NZ = "nz --train train.fits --edges 0.1,0.5,1,2 --folds 2 --workers 1"
SMALL = {
    "components": 3,
    "fits": 1,
    "tolerance": 0.01,
    "faint_limit": None,
    "reference_band": "r",
    "workers": 1,
}
QUICK = {"edges": EDGES, "folds": 2, "workers": 1}


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("tomography")):
        make_table(600, seed=1).write("train.fits")
        survey = make_table(1500)
        for band in BANDS:
            survey[f"flux_{band}"][1] = np.nan
        survey["w"], survey["signed"] = np.exp(-survey["flux_i"].value / 500), survey["ra"] - 0.5
        survey.write("survey.fits")
        gmmz.train("train.fits", output="prior.hdf5", **SMALL)
        run("infer survey.fits --model prior.hdf5 --workers 1 --keep-samples 0 --carry w,signed,field")
    return folder


@pytest.fixture(autouse=True)
def folder(reduced, tmp_path, monkeypatch):
    shutil.copytree(reduced, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_the_files_open_in_qp_and_rail_and_agree_with_a_plain_stack():
    qp, tables_io = map(pytest.importorskip, ("qp", "tables_io"))
    printed = run(f"{NZ} --by zmedian --weights w --bins b.hdf5 --realisations r.hdf5 --realisation-count 7")
    single, ensemble = gmmz.load_posterior("single.hdf5"), qp.read("nz.hdf5")
    members = [
        (single["zmedian"] >= low) & (single["zmedian"] < high) for low, high in itertools.pairwise(EDGES)
    ]
    stacked = [np.average(single["zmean"][rows], weights=single["w"][rows]) for rows in members]
    np.testing.assert_allclose(ensemble.ancil["zmean_stacked"], stacked, atol=1e-4)
    assert list(ensemble.ancil["n_objects"]) == [rows.sum() for rows in members]
    mean = ensemble[1].ancil["zmean"]
    assert np.trapezoid(single.grid * np.ravel(ensemble[1].pdf(single.grid)), single.grid) == pytest.approx(
        mean
    )
    assert f"{float(mean):.4f}" in printed

    bins = tables_io.read("b.hdf5")
    np.testing.assert_array_equal(bins["object_id"], single["id"])
    np.testing.assert_array_equal(bins["tomo_bin_index"], np.select(members, [0, 1, 2], -1))
    assert bins["tomo_bin_index"][1] == -1 and len(gmmz.load_table("b.hdf5")) == 1500
    draws = qp.read("r.hdf5")
    assert draws.npdf == 21 and (draws[9].ancil["bin_idx"], draws[9].ancil["i_realization"]) == (1, 2)
    for name, kind in (("nz", "tomography"), ("b", "bins"), ("r", "realisations")):
        assert kind in run(f"inspect {name}.hdf5")
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    assert all(f"`{name}`" in page for name in ensemble.ancil)


def test_shards_tiles_the_config_file_and_python_give_the_same():
    whole = gmmz.nz("single.hdf5", "train.fits", **QUICK)
    for shard in (1, 2):
        run(f"infer survey.fits --model prior.hdf5 --workers 1 --keep-samples 0 --shard {shard}/2")
    Path("gmmz.toml").write_text(f'[nz]\ntrain = "train.fits"\nedges = {EDGES}\nfolds = 2\nworkers = 1')
    run("nz single.shard-2-of-2.hdf5 single.shard-1-of-2.hdf5")
    survey, train = Table.read("survey.fits"), Table.read("train.fits")
    model, band = gmmz.train(train, **SMALL), identify(Path("single.hdf5")).settings["selection_band"]
    options = {"keep_samples": 0, "selection_band": band}
    tiles = [gmmz.infer(part, model, **options) for part in (survey[:400], survey[400:])]
    for other in (gmmz.load_table("nz.hdf5"), gmmz.nz(tiles, train, model=model, **QUICK)):
        for name in whole.colnames:
            np.testing.assert_allclose(other[name], whole[name], rtol=1e-6, atol=1e-9)
    assert "hold the same sources" in run("nz single.hdf5 single.shard-1-of-2.hdf5 --overwrite", 1)


def test_blend_aware_posteriors_are_stacked_and_blended_ones_refused():
    make_table(60).write("few.fits")
    for options in ("-o one.hdf5", "-o two.hdf5 --blended"):
        run(f"infer few.fits --model prior.hdf5 --workers 1 --keep-samples 0 --draws 64 {options}")
    run("select one.hdf5 two.hdf5 --pz aware.hdf5")
    (only,) = gmmz.nz("aware.hdf5", "train.fits", **QUICK | {"edges": [0, 5]})
    assert only["zmean_stacked"] == pytest.approx(gmmz.load_posterior("aware.hdf5")["zmean"].mean(), abs=1e-4)
    assert "select --pz" in run(f"{NZ} two.hdf5", 1)
    assert "differ in kind" in run(f"{NZ} single.hdf5 aware.hdf5", 1)


def test_held_out_galaxies_are_unseen_and_have_the_surveys_bands(monkeypatch):
    seen, held = [], []
    fit, infer = refits.fit_model, refits.Inference.run
    monkeypatch.setattr(refits, "fit_model", lambda *given: seen.append(given[:2]) or fit(*given))
    posterior = gmmz.infer("survey.fits", "prior.hdf5", bands=["r", "i"], keep_samples=0)
    monkeypatch.setattr(refits.Inference, "run", lambda *given: held.append(given[1].flux) or infer(*given))
    gmmz.nz(posterior, "train.fits", **QUICK | {"edges": [0, 3]})
    without_g = [flux for flux in held if np.isnan(flux[:, 0]).all()]
    assert len(seen) == 2 and sum(map(len, without_g)) == 600
    for (galaxies, settings), flux in zip(seen, without_g, strict=True):
        assert not np.isin(flux[:, 1], galaxies.photometry.flux[:, 1]).any()
        assert (settings.components, settings.tolerance) == (3, 0.01)


@pytest.mark.filterwarnings("ignore::blendz_gmm.GmmzWarning")
def test_coverage_over_repeated_reductions():
    """One Gaussian cannot describe the three populations, so its stacks are biased."""
    found = []
    for seed in range(12):
        train, survey = make_table(400, 100 + seed), make_table(800, 200 + seed)
        model = gmmz.train(train, **SMALL | {"components": 1, "method": "paper"})
        posterior = gmmz.infer(survey, model, keep_samples=0, grid_points=101, z_max=3.0)
        bins = gmmz.nz(posterior, train, model=model, **QUICK | {"edges": [0, 0.45, 0.7, 2]})
        index = np.digitize(posterior["zmean"], [0.45, 0.7, 2])
        truth = [survey["redshift"][index == each].mean() for each in range(3)]
        found.append([(bins[name] - truth) / bins["zmean_err"] for name in ("zmean", "zmean_stacked")])
    corrected, stacked = np.sqrt(np.mean(np.square(found), axis=(0, 2)))
    assert 0.7 < corrected < 1.3 and stacked > 1.5


def test_a_bin_outside_the_training_set_is_warned_of():
    survey = make_table(300)
    survey["flux_g"] *= 6
    with pytest.warns(gmmz.GmmzWarning):
        gmmz.infer(survey, "prior.hdf5", keep_samples=0, output="blue.hdf5", ignore_scale=True)
    assert "Bin 0 (0 to 9) lies mostly outside" in run(f"{NZ} blue.hdf5 --edges 0,9")
    assert "outside the training set" not in run(f"{NZ} --edges 0,9 --overwrite")


def test_memory_does_not_grow_with_the_survey(monkeypatch):
    monkeypatch.setattr(nz_inputs, "_CHUNK_VALUES", 100_000)
    monkeypatch.setattr(pipeline, "_SAMPLE", 1000)
    peaks = []
    for count in (2000, 16_000):
        posterior = gmmz.infer(make_table(count), "prior.hdf5", keep_samples=0)
        survey = nz_inputs.Survey([posterior.path], None)
        tracemalloc.start()
        pipeline._stack(survey, pipeline.TomographySettings(edges=EDGES))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    "options, status, message",
    [
        ("--edges 1,0.5", 2, "rising redshifts"),
        ("--edges 0,nan", 2, "rising redshifts"),
        ("--folds 1", 2, "--folds is 1"),
        ("--realisation-count 5", 2, "no effect without --realisations"),
        ("--edges 0,8,9", 1, "from 8 to 9"),
        ("--weights mass", 1, "--carry mass"),
        ("--weights field", 1, "numeric column"),
        ("--weights signed", 1, "not negative"),
        ("--train survey.fits", 1, "is not what the model was trained on"),
        ("--zero-point 25", 1, "its fluxes differ"),
        ("--bins nz.hdf5", 1, "two outputs"),
        ("-o prior.hdf5 --overwrite", 1, "is an input"),
        ("-o nz.fits", 1, "does not end in .hdf5"),
        ("single.hdf5 single.hdf5", 1, "hold the same sources"),
        ("--model single.hdf5", 1, "Give a gmmz model file"),
    ],
)
def test_refusals(options, status, message):
    assert message in run(f"{NZ} {options}", status)
    assert not Path("nz.hdf5").exists()


def test_the_model_must_be_the_posteriors_and_its_target_is_needed():
    gmmz.train("train.fits", output="prior.hdf5", target="survey.fits", overwrite=True, **SMALL)
    assert "Name it with --model" in run(NZ, 1)
    assert "is not the one that made single.hdf5" in run(f"{NZ} --model prior.hdf5", 1)
    run("infer survey.fits --model prior.hdf5 --workers 1 --keep-samples 0 --overwrite")
    Path("survey.fits").rename("moved.fits")
    assert "Give that catalogue with --target" in run(NZ, 1)
    assert "600 held-out" in run(f"{NZ} --target moved.fits")


def test_the_pz_from_select_keeps_its_bands_and_its_shard():
    for index in (1, 2):
        line = (
            f"infer survey.fits --model prior.hdf5 --bands r,i --shard {index}/2 --keep-samples 0 --workers 1"
        )
        run(f"{line} -o one.hdf5 --overwrite")
        run(f"{line} -o two.hdf5 --overwrite --blended --draws 32")
        run(f"select one.hdf5 two.hdf5 --blend-prior 0.1 --pz pz{index}.hdf5 --overwrite")
    survey = nz_inputs.Survey([Path("pz1.hdf5"), Path("pz2.hdf5")], None)
    assert survey.n_rows == 1500 and list(survey.observed(gmmz.load_model("prior.hdf5"))) == [
        False,
        True,
        True,
    ]
    assert "same sources" in run(f"{NZ} pz1.hdf5 pz1.hdf5", 1)
    assert "Merge the posteriors' shards first" in run("merge pz1.hdf5 pz2.hdf5", 1)


def test_the_challenges_get_their_ids():
    survey = make_table(50)
    table = {"object_id": 9 + survey["id"]}
    for band in BANDS:
        flux = abs(survey[f"flux_{band}"].value)
        table |= {f"mag_{band}_lsst": 31.4 - 2.5 * np.log10(flux), f"mag_{band}_lsst_err": 30 / flux}
    single = gmmz.infer(table, "prior.hdf5", preset="desc")
    gmmz.reduce(table, "prior.hdf5", preset="desc", pz="pz.hdf5", blend_prior=0.1, draws=32)
    for each in (single, gmmz.load_posterior("pz.hdf5")):
        np.testing.assert_array_equal(each["object_id"], table["object_id"])
    run(f"{NZ} --bins bins.hdf5 --first-id 1000000")
    with h5py.File("bins.hdf5") as file:
        np.testing.assert_array_equal(file["object_id"], 1_000_000 + np.arange(1500))
