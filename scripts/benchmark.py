"""Time gmmz beside pygmmis, astroML, FlexZBoost and GPz, in one run on the same core (Linux).

    pip install -e '.[simulate,benchmark]'
    python scripts/benchmark.py [--parts fitting,inference,workers,scale,kernels]

The DC2 galaxies are those that RAIL ships. gmmz is timed as whole commands, start-up included,
with its kernels already compiled. `scale` writes about 13 GB under --folder.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
from astropy.table import Table
from harness import GMMZ, gmmz, print_table

import blendz_gmm
from blendz_gmm.training.deconvolution import NoisyData, maximise
from blendz_gmm.training.start import cluster_moments, kmeans

DC2 = Path(str(distribution("pz-rail-base").locate_file("rail/examples_data/testdata")))
TRAINING, VALIDATION = (DC2 / f"test_dc2_{part}_9816.hdf5" for part in ("training", "validation"))
CORES = sorted(os.sched_getaffinity(0))
LEAN = ("--keep-samples", 0, "--overwrite")
PAPER = ("--method", "paper", "--components")
HEADER = ["Work", "gmmz", "Peer", "Ratio"]
#: A child's peak memory counts its parent's at the fork, so commands are started from a small process.
LAUNCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


@contextlib.contextmanager
def on_cores(cores: list[int]):
    """Confine this process, and those it starts."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    yield
    os.sched_setaffinity(0, before)


def timed(*arguments: object, cores: int = 1) -> tuple[float, float]:
    """The seconds that a command takes, and the MB of its largest process."""
    line = [sys.executable, "-c", LAUNCHER, *GMMZ, *map(str, arguments), "--quiet"]
    started = time.perf_counter()
    with on_cores(CORES[:cores]):
        peak = subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout
    return time.perf_counter() - started, int(peak) / 1024


def peer(*arguments: object) -> float:
    """The seconds that `benchmark_peers.py` reports."""
    line = [sys.executable, Path(__file__).with_name("benchmark_peers.py"), *map(str, arguments)]
    with on_cores(CORES[:1]):
        return float(subprocess.run(line, check=True, capture_output=True, text=True).stdout.split()[-1])


def repeat_rows(source: Path | str, rows: int, name: str) -> None:
    table = blendz_gmm.load_catalogue(source)
    table = Table(table[np.resize(np.random.default_rng(0).permutation(len(table)), rows)])
    table["id"] = np.arange(rows)
    table.write(name, overwrite=True)


def em_step_seconds() -> float:
    """One step over all pairs of 10,000 DC2 galaxies and 90 components. Saves the problem for the peers."""
    table = blendz_gmm.load_catalogue(TRAINING)[:10_000]
    flux, error = (
        np.column_stack([table[f"{kind}_{band}"] for band in "ugrizy"]) for kind in ("flux", "flux_err")
    )
    scale = np.median(flux, axis=0)
    values = np.column_stack([table["redshift"], flux / scale])
    noise = np.pad(error / scale, ((0, 0), (1, 0)), constant_values=1e-3)[:, :, None] ** 2 * np.eye(7)
    weights, features = np.ones(len(values)), np.arcsinh(values)
    mixture = cluster_moments(values, noise, weights, kmeans(features, 90, np.random.default_rng(0)))
    np.savez("problem.npz", values=values, noise=noise, **vars(mixture))
    data = NoisyData(values, noise, weights, features)
    data.expect(mixture)
    with on_cores(CORES[:1]):
        started = time.perf_counter()
        for _ in range(20):
            maximise(mixture, data.expect(mixture)[1])
        return (time.perf_counter() - started) / 20


def fitting() -> None:
    step = em_step_seconds()
    steps = {"pygmmis": peer("pygmmis", "problem.npz", 5) / 5, "astroML": peer("astroML", "problem.npz", 1)}
    rows = [
        ["One EM step", f"{step:.3f} s", f"{name} {took:.1f} s", f"{took / step:.0f}x"]
        for name, took in steps.items()
    ]
    ours, memory = timed("crossval", "sim-train.fits", *PAPER, "5:100:5", "--fits", 1)
    theirs = 200 * steps["pygmmis"]
    rows.append(
        [
            "60 fits of `crossval`",
            f"{ours:.0f} s, {memory:.0f} MB",
            f"200 pygmmis steps {theirs:.0f} s",
            f"{theirs / ours:.1f}x",
        ]
    )
    print_table("Fitting", HEADER, rows)


def inference() -> None:
    ours, rows, rates = timed("train", TRAINING, "-o", "dc2.hdf5", "--overwrite")[0], [], {}
    for name in ("FlexZBoost", "GPz"):
        theirs = peer(name, TRAINING, "train")
        rows.append(["Default `train`", f"{ours:.1f} s", f"{name} {theirs:.0f} s", f"{theirs / ours:.1f}x"])
        rates[name] = len(blendz_gmm.load_catalogue(VALIDATION)) / peer(name, VALIDATION, "infer")
    for title, source, count, options in (
        ("Single, default DC2 model", VALIDATION, 400_000, ("--model", "dc2.hdf5")),
        ("Blend, 90 components", "sim-blends.fits", 100_000, ("--model", "paper.hdf5", "--blended")),
        ("Blend, default DC2 model", "dc2-blends.fits", 40_000, ("--model", "dc2.hdf5", "--blended")),
    ):
        repeat_rows(source, count, "rows.fits")
        rate = count / timed("infer", "rows.fits", "-o", "out.hdf5", *options, *LEAN)[0]
        for name, theirs in rates.items():
            if name == "FlexZBoost" or "--blended" not in options:
                rows.append(
                    [
                        title,
                        f"{rate:,.0f} a second",
                        f"{name} {theirs:,.0f} singles a second",
                        f"{rate / theirs:.2f}x",
                    ]
                )
    print_table("Training and inference on one core", HEADER, rows)


def workers() -> None:
    """One worker and two take turns, since a machine's speed drifts."""
    repeat_rows("sim-blends.fits", 60_000, "rows.fits")
    job = ("infer", "rows.fits", "--model", "paper.hdf5", "--blended", *LEAN, "-o", "out.hdf5")
    ratios = [timed(*job)[0] / timed(*job, cores=2)[0] for _ in range(3)]
    row = [f"{np.median(ratios):.2f}x", ", ".join(f"{ratio:.2f}" for ratio in ratios)]
    print_table("Two workers over one", ["Median", "Rounds"], [row])


def scale() -> None:
    rows = []
    lean = ("infer", "rows.fits", "--model", "paper.hdf5", *LEAN)

    def measure(title: str, size: int, output: str, *arguments: object) -> None:
        seconds, memory = timed(*arguments, "-o", output, cores=2)
        per_source = Path(output).stat().st_size / size
        rows.append([title, f"{size:,}", f"{seconds:,.0f}", f"{memory:.0f}", f"{per_source:,.0f}"])

    for size in (10**6, 10**7):
        repeat_rows("sim-train.fits", size, "rows.fits")
        measure("`infer`", size, "single.hdf5", *lean)
        Path("single.hdf5").unlink()
    for size in (10**5, 10**6):
        repeat_rows("sim-blends.fits", size, "rows.fits")
        gmmz(*lean, "-o", "single.hdf5")
        measure("`infer --blended`", size, "blended.hdf5", *lean, "--blended")
        measure("`select`", size, "evidence.fits", "select", "--overwrite")
        measure(
            "`evaluate`",
            size,
            "scores.fits",
            "evaluate",
            "blended.hdf5",
            "--truth",
            "rows.fits",
            "--overwrite",
        )
    print_table(
        "Long runs on two cores",
        ["Command", "Sources", "Seconds", "MB a process", "Bytes a source"],
        sorted(rows),
    )


def kernels() -> None:
    with on_cores(CORES[:1]):
        subprocess.run([sys.executable, Path(__file__).with_name("benchmark_kernels.py")], check=True)
    line = ("infer", "few.fits", "--model", "paper.hdf5", "-o", "out.hdf5", "--overwrite")
    os.environ["NUMBA_CACHE_DIR"] = str(Path("cache").absolute())
    jobs = (
        line,
        (*line, "--blended"),
        ("train", "few.fits", "--components", 1, "-o", "few.hdf5", "--overwrite"),
    )
    cold, warm = (sum(timed(*job)[0] for job in jobs) for _ in range(2))
    del os.environ["NUMBA_CACHE_DIR"]
    started = time.perf_counter()
    subprocess.run([*GMMZ, "--help"], check=True, capture_output=True)
    rows = [
        ["`gmmz --help`", f"{time.perf_counter() - started:.2f}"],
        ["Compiling, once", f"{cold - warm:.0f}"],
    ]
    print_table(
        "Starting", ["Work", "Seconds"], [*rows, ["`infer` on 100 sources", f"{timed(*line)[0]:.1f}"]]
    )


def prepare() -> None:
    """Make the inputs, which also compiles the kernels."""
    gmmz("simulate", "-o", "sim-train.fits")
    gmmz("simulate", "-o", "few.fits", "--sources", 100, "--seed", 2)
    gmmz("simulate", "-o", "sim-blends.fits", "--blended", "--seed", 1)
    gmmz("simulate", "-o", "dc2-blends.fits", "--from", VALIDATION)
    gmmz("train", "sim-train.fits", *PAPER, 90, "-o", "paper.hdf5")
    for count in (1, 2):
        gmmz("infer", "few.fits", "--model", "paper.hdf5", "--constituents", count)


def main() -> None:
    parts = {part.__name__: part for part in (fitting, inference, workers, scale, kernels)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", default=",".join(parts))
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments = parser.parse_args()
    if not set(arguments.parts.split(",")) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, contextlib.chdir(folder):
        prepare()
        for name in arguments.parts.split(","):
            parts[name]()


if __name__ == "__main__":
    main()
