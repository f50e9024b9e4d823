"""Programs written against each release keep working, and the files that it stored keep opening.

Each folder here is named after a released commit, which wrote its files by running `commands.txt`.
"""

import runpy
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from small_survey import run

import blendz_gmm as gmmz

HERE = Path(__file__).parent
RELEASES = ["a86283e", "0871d1c"]
TABLES = ["crossval.fits", "densityratio.fits", "nz.ecsv", "scores.fits", "survey.fits"] + [
    f"evidence.{suffix}" for suffix in ("fits", "hdf5", "parquet", "csv")
]
every_release = pytest.mark.parametrize("release", RELEASES, indirect=True)


@pytest.fixture(autouse=True)
def release(request, tmp_path, monkeypatch):
    shutil.copytree(HERE / request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def stored(*formats):
    """The release's HDF5 files of these formats."""
    names = []
    for path in sorted(Path().glob("*.hdf5")):
        with h5py.File(path) as file:
            names += [path.name] * (file.attrs["format"].removeprefix("gmmz-") in formats)
    return names


@every_release
def test_its_program_runs():
    runpy.run_path("program.py")


@every_release
def test_its_commands_run():
    pytest.importorskip("desc_bpz")
    for command in Path("commands.txt").read_text().splitlines():
        run(shlex.join([*shlex.split(command)[1:], "--overwrite"]))


@every_release
def test_tables_open_whole():
    for name in {
        *TABLES,
        *(path.name for suffix in ("fits", "parquet") for path in Path().glob(f"*.{suffix}")),
    }:
        ours, plain = gmmz.load_table(name), Table.read(name)
        assert ours.colnames == plain.colnames
        for column in plain.colnames:
            values = np.asarray(ours[column])
            kind = str if values.dtype.kind in "SU" else values.dtype
            np.testing.assert_array_equal(values.astype(kind), np.ma.getdata(plain[column]).astype(kind))


@every_release
def test_posteriors_open_whole():
    names = stored("posterior", "blend-aware")
    assert len(names) >= 3
    for name in names:
        posterior = gmmz.load_posterior(name)
        with h5py.File(name) as file:
            paths = [f"{group}/{dataset}" for group in file if group != "meta" for dataset in file[group]]
            assert "ancil/zmean" in paths
            for path in paths:
                np.testing.assert_array_equal(posterior[path], file[path][:])


@every_release
def test_models_open_whole():
    names = stored("model")
    assert len(names) >= 2
    for name in names:
        model = gmmz.load_model(name)
        with h5py.File(name) as file:
            assert model.identity == file.attrs["model_id"]
            for part in ("weights", "means", "covariances"):
                np.testing.assert_array_equal(getattr(model.mixture, part), file[f"mixture/{part}"][:])


@pytest.mark.parametrize("release", RELEASES[1:], indirect=True)
def test_tomography_and_redshift_tables_keep_their_uses():
    bins = gmmz.load_table("tomography.hdf5")
    with h5py.File("tomography.hdf5") as file:
        np.testing.assert_array_equal(bins["pdf"], file["data/yvals"][:])
        for name, column in file["ancil"].items():
            np.testing.assert_array_equal(bins[name], column[:])
    run("merge shard-1.fits shard-2.fits -o new.fits")
    np.testing.assert_array_equal(*(gmmz.load_table(name)["zmean"] for name in ("new.fits", "merged.fits")))
    run("reduce survey.fits --calibration labelled.parquet -o again.fits")
    again, then = (gmmz.load_table(name) for name in ("again.fits", "merged.fits"))
    decided = then["n_constituents"] > 0
    np.testing.assert_allclose(
        again["p_blend"][decided], then["p_blend"][decided], atol=0.05
    )  # both are rough
    run("nz redshifts.fits --train train.fits --edges 0,4 --folds 2 --cut zstd<9 -o cut-nz.hdf5")
    run("plot source redshifts.fits")
    run("nz pz.hdf5 --train train.fits --edges 0,4 --folds 2 -o new-nz.hdf5")
    run("report redshifts.fits pz.hdf5 tomography.hdf5 --truth survey.fits")


@every_release
@pytest.mark.parametrize(("name", "constituents"), [("single.hdf5", 1), ("blended.hdf5", 2)])
def test_a_model_keeps_its_meaning(name, constituents):
    then = gmmz.load_posterior(name)
    now = gmmz.infer("survey.fits", "model.hdf5", constituents=constituents, grid_points=len(then.grid))
    np.testing.assert_allclose(now["ln_evidence"], then["ln_evidence"], atol=0.1)
    np.testing.assert_allclose(now["zmean"], then["zmean"], atol=0.05)


@every_release
def test_stored_posteriors_give_the_stored_odds():
    np.testing.assert_allclose(
        gmmz.select("single.hdf5", "blended.hdf5")["ln_bayes"], gmmz.load_table("evidence.fits")["ln_bayes"]
    )


@every_release
def test_every_command_takes_the_stored_files():
    for name in [*TABLES[:4], "evidence.fits", *(path.name for path in Path().glob("*.hdf5"))]:
        assert "written by gmmz 0.1.0" in run(f"inspect {name}")
    for command in (
        "train train.fits --method paper --components crossval.fits -o new.hdf5",
        "select --blend-prior fit -o new.fits --pz new-pz.hdf5 --nz new-nz.fits",
        "densityratio blended.hdf5 --train train.fits -o new-ratio.fits",
        "compress blend-aware.hdf5 -o new-compact.hdf5",
        "evaluate blended.hdf5 --truth survey.fits --evidence evidence.fits --densityratio densityratio.fits",
        "report model.hdf5 crossval.fits single.hdf5 blended.hdf5 evidence.fits nz.ecsv --truth survey.fits",
    ):
        run(command)
