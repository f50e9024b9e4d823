"""`gmmz infer` and `gmmz merge`, from file to file."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from astropy.table import Table
from small_survey import BANDS, differing, leftovers, make_model, make_survey, make_table, run

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.flags import Flag
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.pipeline.executors import chunks
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.registry import by_path

ROWS = 90


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    make_survey(tmp_path, ROWS)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("constituents", "name"), [(1, "single"), (2, "blended"), (3, "triple")])
def test_the_file_holds_what_the_engine_returns(tmp_path, constituents, name):
    flags = "--seed 4 --chunk-size 17 --carry ra,field --undetected-value 99"
    output = run(f"infer survey.fits --constituents {constituents} {flags}")
    sources = open_catalogue(tmp_path / "survey.fits", CatalogueOptions(undetected_value=99)).read()
    engine = Inference(
        read_model(tmp_path / "model.hdf5"), InferenceSettings(constituents=constituents, seed=4)
    )
    table = Table.read("survey.fits")
    with PosteriorFile(f"{name}.hdf5") as posterior:
        for path, expected in by_path(engine.run(sources.photometry, sources.ids, sources.flags)).items():
            np.testing.assert_array_equal(posterior.read(path), expected, err_msg=path)
        for column in ("id", "ra", "field"):
            assert list(posterior.read(f"ancil/{column}")) == list(np.asarray(table[column]))
        assert (posterior.constituents, posterior.bands, posterior.carried) == (
            constituents,
            BANDS,
            ("ra", "field"),
        )
        flags = posterior.read("ancil/flags")
        assert posterior.provenance.results["flags"] == {
            f.name: np.count_nonzero(flags & f.value) for f in Flag
        }
    for line in (
        "90 sources",
        "NO_DATA: 1 ",
        "Unobserved, by band: g 2, r 1, i 1",
        "Undetected, by band: i 1",
    ):
        assert line in output
    assert leftovers(tmp_path) == []


@pytest.mark.parametrize("flags", ["", "--blended --correlation"])
def test_workers_chunks_and_shards_change_nothing(flags):
    infer = f"infer survey.fits --carry field {flags}"
    output = run(f"{infer} -o serial.hdf5 --workers 1")
    assert ("Median effective sample size" in output) == bool(flags)
    assert "on 3 workers" in run(f"{infer} -o pool.hdf5 --workers 3 --chunk-size 7")
    for index in (1, 2, 3, 4):
        run(f"{infer} -o {index}.hdf5 --shard {index}/4")
    run("merge 3.hdf5 1.hdf5 4.hdf5 2.hdf5 -o merged.hdf5")
    assert differing("serial.hdf5", "pool.hdf5") == differing("serial.hdf5", "merged.hdf5") == []
    run(f"{infer} -o other.hdf5 --seed 1")
    assert "samples/z" in differing("serial.hdf5", "other.hdf5")


@pytest.mark.filterwarnings("ignore:There are non-finite values")
@pytest.mark.parametrize("flags", ["--keep-samples 0", "--blended"])
def test_qp_opens_the_file(flags):
    qp = pytest.importorskip("qp")
    run(f"infer survey.fits -o p.hdf5 --carry ra,field {flags}")
    ensemble = qp.read("p.hdf5")
    with PosteriorFile("p.hdf5") as posterior:
        assert ensemble.npdf == ROWS
        np.testing.assert_allclose(
            ensemble.pdf(posterior.grid)[2:], posterior.read("data/yvals", 2), atol=1e-4
        )
        np.testing.assert_array_equal(ensemble.ancil["zmode"], posterior.read("ancil/zmode"))


def test_bands_left_out_are_unobserved():
    table = Table.read("survey.fits")
    table["flux_g"][:] = np.nan
    table.write("blank.fits")
    run("infer blank.fits -o blank.hdf5")
    run("infer survey.fits -o chosen.hdf5 --bands r,i")
    assert not [name for name in differing("blank.hdf5", "chosen.hdf5") if "/" in name]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("-o out.fits", 1, "does not end in .hdf5"),
        ("-o model.hdf5 --overwrite", 1, "is an input"),
        ("-o absent/out.hdf5 --resume", 1, "no folder"),
        ("--model survey.fits", 1, "was not written by gmmz"),
        ("--carry ra,ra", 1, "twice"),
        ("--carry ra,", 2, "empty"),
        ("--carry dec", 1, "dec"),
        ("--correlation", 2, "no effect on single galaxies"),
        ("--search-width 9", 2, "no effect on single galaxies"),
        ("--blended --r0 3", 2, "no effect without --correlation"),
        ("--blended --constituents 3", 2, "alternatives"),
        ("--mpi --workers 2", 2, "alternatives"),
        ("--draws 0", 2, "draws"),
        ("--z-max nan", 2, "max"),
        ("--shard 0/4", 2, "count from 1"),
        ("--shard 5/4", 2, "count from 1"),
        ("--shard 4", 2, "I/N"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(tmp_path, flags, status, message):
    assert message in run(f"infer survey.fits {flags}", status)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.hdf5", "survey.fits"]


def test_a_wrong_scale_stops_the_run():
    table = make_table(ROWS)
    for name in table.colnames:
        if name.startswith("flux"):
            table[name] *= 1e5
    table.write("bright.fits")
    assert "--ignore-scale" in run("infer bright.fits", 1)
    assert "90 sources" in run("infer bright.fits --ignore-scale")


def test_one_config_file_serves_single_and_blended_runs(tmp_path):
    (tmp_path / "gmmz.toml").write_text(
        'catalogue = "survey.fits"\n[infer]\ncorrelation = true\nr0 = 4\nmpi = true'
    )
    assert run("infer --workers 1 --quiet") == run("infer --workers 1 --blended --quiet") == ""
    with PosteriorFile("single.hdf5") as single, PosteriorFile("blended.hdf5") as blended:
        assert single.provenance.settings["correlation"] is None
        assert blended.provenance.settings["correlation"]["r0"] == 4


@pytest.mark.parametrize(
    ("flag", "package", "extra"),
    [("--mpi", "mpi4py", "mpi"), ("--scheduler=tcp://127.0.0.1:1", "distributed", "dask")],
)
def test_a_missing_extra_is_named(monkeypatch, flag, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    assert f"blendz-gmm[{extra}]" in run(f"infer survey.fits {flag}", 1)


def test_merge_names_what_is_wrong(tmp_path):
    for index in (1, 2, 5):
        run(f"infer survey.fits --shard {index}/6")
    one, two, five = (f"single.shard-{index}-of-6.hdf5" for index in (1, 2, 5))
    output = run(f"merge {one} {two} {five} {two}", 1)
    assert f"Shard 2/6 is repeated: {two}, {two}." in output
    assert "Missing shards: 3/6 to 4/6, 6/6." in output
    make_model(tmp_path / "other.hdf5", weights=(0.2, 0.3, 0.5))
    for flags, cause in [
        ("3/6 --seed 1", "seed (0, then 1)"),
        ("3/7", "number of shards"),
        ("3/6 --model other.hdf5", "model"),
    ]:
        run(f"infer survey.fits -o odd.hdf5 --overwrite --shard {flags}")
        assert f"They differ in: {cause}" in run(f"merge {one} odd.hdf5", 1)
    run("infer survey.fits -o whole.hdf5")
    assert "not a shard" in run("merge whole.hdf5", 1)
    assert not (tmp_path / "single.hdf5").exists()


def test_more_shards_than_rows():
    make_table(2).write("two.fits")
    for index in (1, 2, 3):
        run(f"infer two.fits --shard {index}/3 -o {index}.hdf5")
    run("merge 1.hdf5 2.hdf5 3.hdf5")
    run("infer two.fits -o whole.hdf5")
    assert differing("single.hdf5", "whole.hdf5") == []


def test_memory_is_set_by_the_chunk_and_not_by_the_rows(monkeypatch):
    def peak(n_rows, chunk_bytes):
        monkeypatch.setattr(chunks, "MAX_CHUNK_BYTES", chunk_bytes)
        make_table(n_rows).write("rows.fits", overwrite=True)
        tracemalloc.start()
        run("infer rows.fits --keep-samples 500 --workers 1 --overwrite")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    run("infer survey.fits")  # imports and kernels are not the point
    few = peak(300, 2**20)
    assert peak(3000, 2**20) < 1.5 * few < peak(3000, 2**25)


def test_help_loads_no_heavy_library():
    code = "import sys, blendz_gmm.cli.infer, blendz_gmm.cli.merge; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
