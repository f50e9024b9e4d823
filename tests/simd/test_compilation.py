"""The kernel cache, running without compiling, and the versions of numba that are accepted."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_survey import BANDS, GMMZ, make_survey, run
from toy_models import toy_model

import blendz_gmm
from blendz_gmm.results.model_file import write_model
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import Format
from blendz_gmm.simd import FIRST_UNTESTED_NUMBA

JIT_OFF = {"NUMBA_DISABLE_JIT": "1"}
SCRIPT = """
import numpy as np
from blendz_gmm.inference.summaries import summarise
from blendz_gmm.simd.compilation import one_compiler_at_a_time
with one_compiler_at_a_time():
    print(summarise(np.linspace(0, 2, 3), np.ones((1, 3)))["median"][0])
"""


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_one_of_several_processes_compiles(tmp_path, home_is_writable):
    package = tmp_path / "blendz_gmm"
    shutil.copytree(Path(blendz_gmm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even root from writing there.
    (package / "inference" / "__pycache__").touch()
    (tmp_path / "home").mkdir() if home_is_writable else (tmp_path / "home").touch()
    environment = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    options = {
        "cwd": tmp_path,
        "env": environment,
        "text": True,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
    }
    processes = [subprocess.Popen([sys.executable, "-c", SCRIPT], **options) for _ in range(3)]
    outputs = [process.communicate() for process in processes]
    assert [out.strip() for out, _ in outputs] == ["1.0"] * 3
    assert sum("Compiling kernels" in err for _, err in outputs) == 1
    assert not any("Warning" in err for _, err in outputs)
    (cached,) = tmp_path.rglob("*.nbi")
    assert (tmp_path / "home" in cached.parents) == home_is_writable
    if home_is_writable:
        check_that_only_a_cold_start_waits(tmp_path, options)


def check_that_only_a_cold_start_waits(tmp_path, options):
    """While the lock is held, a warm start goes ahead, and a cold one says that it waits."""
    line = [sys.executable, "-c", SCRIPT]
    (path,) = tmp_path.rglob("compile.lock")
    with path.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert subprocess.run(line, check=True, timeout=60, **options).stderr == ""
        (index,) = tmp_path.rglob("*.nbi")
        hidden = index.rename(tmp_path / "hidden")
        cold = subprocess.Popen(line, **options)
        assert "Waiting for another process" in cold.stderr.readline()
        hidden.rename(index)
    assert "Compiling kernels" not in cold.communicate()[1] and cold.returncode == 0


@pytest.mark.parametrize("options", ["", "--blended", "--blended --search-width 8 --model large.hdf5"])
def test_the_same_results_with_the_jit_off(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    make_survey(tmp_path, 5)
    large = toy_model(420, grid_points=61)
    large = replace(
        large, mixture=large.mixture.rescaled(np.r_[1, 600, 600, 600]), bands=BANDS, reference_band="r"
    )
    write_model(tmp_path / "large.hdf5", large, Provenance(Format.MODEL))
    line = f"infer survey.fits --workers 1 --draws 32 --keep-samples 4 --ignore-scale {options} -o"
    run(f"{line} compiled.hdf5")
    subprocess.run([*GMMZ, *line.split(), "python.hdf5"], env=os.environ | JIT_OFF, check=True)
    compiled, python = map(blendz_gmm.load_posterior, ("compiled.hdf5", "python.hdf5"))
    assert np.isfinite(compiled["ln_evidence"]).sum() == 4
    np.testing.assert_allclose(python["ln_evidence"], compiled["ln_evidence"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(python.pdf, compiled.pdf, atol=1e-3)
    np.testing.assert_allclose(python["samples/flux"], compiled["samples/flux"], rtol=1e-3)


def test_with_the_jit_off_an_index_out_of_bounds_is_an_error():
    script = "import numpy; from blendz_gmm.simd.lanes import get; get(numpy.zeros((2, 16)), 2)"
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | JIT_OFF, capture_output=True)
    assert b"IndexError: elements 32 to 47 are outside an array of 32" in done.stderr


def test_an_untested_numba_is_refused_by_pip_and_by_the_commands():
    major, minor = FIRST_UNTESTED_NUMBA
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert any(re.fullmatch(rf"numba>=.*,<{major}\.{minor}", each) for each in project["dependencies"])
    script = (
        f"import numba; numba.version_info = numba.version_info._replace(short=({major}, {minor}))\n"
        "from blendz_gmm.cli.main import gmmz; gmmz(['infer', 'survey.fits'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.startswith("Error: numba") and f"pip install 'numba<{major}.{minor}'" in done.stderr
