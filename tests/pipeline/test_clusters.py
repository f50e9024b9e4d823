"""Dask, MPI, make and the Slurm script, all on this machine."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from small_survey import BIN, GMMZ, differing, leftovers, make_survey, make_table, run

from blendz_gmm.pipeline.executors import dask, local
from blendz_gmm.results.posterior_partial import PartialPosterior

SCRIPTS = Path(__file__).parents[2] / "scripts"
INFER = "infer survey.fits --blended --keep-samples 5 --carry field"


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    make_survey(tmp_path, 120)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    run(f"{INFER} -o serial.hdf5 --workers 1")


def call(*command, status=0, **environment):
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=300, env=os.environ | environment
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("dask"),
    ) as cluster:
        yield cluster


def after_first_chunk(monkeypatch, action):
    record = PartialPosterior.record

    def record_then_act(partial, receipt):
        record(partial, receipt)
        if len(partial.receipts) == 1:
            action()

    monkeypatch.setattr(PartialPosterior, "record", record_then_act)


def test_dask_gives_the_same_file_though_a_worker_is_lost(cluster, monkeypatch):
    after_first_chunk(monkeypatch, lambda: cluster.sync(cluster.workers[0].close))
    run(f"{INFER} --scheduler {cluster.scheduler_address} --chunk-size 3")
    assert len(cluster.scheduler.workers) == 1
    assert differing("serial.hdf5", "blended.hdf5") == []


def test_a_lost_scheduler_ends_the_run_and_loses_nothing(cluster, monkeypatch):
    after_first_chunk(monkeypatch, cluster.close)
    monkeypatch.setattr(dask, "PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(dask, "CONNECT_SECONDS", 2)
    assert "--resume" in run(f"{INFER} --scheduler {cluster.scheduler_address} --chunk-size 3", 1)
    assert "from the interrupted run" in run(f"{INFER} --resume")
    assert differing("serial.hdf5", "blended.hdf5") == []


def test_dask_does_not_wait_for_ever(cluster, monkeypatch):
    monkeypatch.setattr(dask, "PATIENCE_SECONDS", 0.2)
    cluster.scale(0)
    cluster.sync(cluster._correct_state)
    assert "Start some with `dask worker`" in run(f"{INFER} --scheduler {cluster.scheduler_address}", 1)
    monkeypatch.setattr(dask, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "Cannot reach" in run(f"{INFER} --scheduler tcp://127.0.0.1:{deaf.getsockname()[1]}", 1)


@pytest.fixture
def mpiexec():
    pytest.importorskip("mpi4py")
    return shutil.which("mpiexec") or pytest.skip("needs mpiexec")


def test_mpi_gives_the_same_file(mpiexec, tmp_path):
    output = call(mpiexec, "-n", "3", *GMMZ, *INFER.split(), "--mpi", "--chunk-size=11")
    assert output.count("Wrote blended.hdf5") == 1 and "on 2 workers" in output
    assert differing("serial.hdf5", "blended.hdf5") == leftovers(tmp_path) == []


def test_reduce_gives_the_same_table_on_dask_and_mpi(cluster, mpiexec):
    line = "reduce survey.fits --chunk-size 30 -o"
    run(f"{line} one.hdf5 --workers 1")
    run(f"{line} dask.hdf5 --scheduler {cluster.scheduler_address}")
    call(mpiexec, "-n", "2", *GMMZ, *line.split(), "mpi.hdf5", "--mpi")
    assert differing("one.hdf5", "dask.hdf5") == []
    assert differing("one.hdf5", "mpi.hdf5") == ["table.__table_column_meta__"]  # which holds the command


def test_an_error_under_mpi_is_told_once_and_ends_every_rank(mpiexec):
    output = call(mpiexec, "-n", "3", *GMMZ, *INFER.split(), "--mpi", "-o", "serial.hdf5", status=1)
    assert output.count("already exists") == 1 and "Traceback" not in output


def test_spawned_workers_give_the_same_file(monkeypatch):
    monkeypatch.setattr(local, "START_METHOD", "spawn")
    assert "on 2 workers" in run(f"{INFER} --workers 2")
    assert differing("serial.hdf5", "blended.hdf5") == []


def test_the_slurm_script_runs_shards_and_merges_them():
    script = [SCRIPTS / "survey.slurm", "2", "all of it.hdf5"]
    for task in "21":
        call(*script, *INFER.split()[1:], SLURM_ARRAY_TASK_ID=task, SLURM_CPUS_PER_TASK="1")
    call(*script, SLURM_ARRAY_TASK_ID="")
    assert differing("serial.hdf5", "all of it.hdf5") == []


@pytest.mark.skipif(not shutil.which("make"), reason="needs GNU make")
def test_the_makefile_redoes_only_what_is_stale():
    def make(*arguments):
        """The results that this call wrote."""
        before = written()
        train = "TRAIN_FLAGS=--method paper --components 3"
        call("make", "-f", SCRIPTS / "survey.mk", "-j4", train, *arguments, MAKEFLAGS="")
        return {name for name, time in written().items() if before.get(name) != time}

    def written():
        return {str(path)[8:]: path.stat().st_mtime_ns for path in Path("reduced").rglob("*.*")}

    def results(tile):
        return {f"single/{tile}.hdf5", f"blended/{tile}.hdf5", f"evidence/{tile}.fits", f"ratio/{tile}.fits"}

    Path("tiles").mkdir()
    make_table(300).write("train.fits")
    make_table(60, seed=1).write("tiles/a.fits")
    make_table(60, seed=2).write("tiles/b.fits")
    assert make() == {"model.hdf5", "priors.fits"} | results("a") | results("b")
    assert make() == make("--question") == set()
    make_table(70, seed=3).write("tiles/b.fits", overwrite=True)
    assert make() == results("b")
    assert make("SELECT_FLAGS=--threshold '2'") == {"evidence/a.fits", "evidence/b.fits"}
    assert make("SELECT_FLAGS=--threshold '2'") == set()
