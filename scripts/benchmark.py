"""Time gmmz beside FlexZBoost and GPz, in one run on the same core (Linux).

    pip install -e '.[simulate,benchmark]'
    python scripts/benchmark.py [FOLDER] [--parts training,inference,front_door,corners,scale,kernels]

The DC2 galaxies are those that RAIL ships. The rows with shapes and stars need a FOLDER that holds
{images,cfhtlens}-{train,test}.fits. gmmz is timed as whole commands, start-up included,
with its kernels already compiled. It writes up to 2 GB under --folder.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from importlib.metadata import distribution
from pathlib import Path
from unittest import mock

import numpy as np
from astropy.table import Table
from harness import GMMZ, gmmz, print_table

import blendz_gmm
from blendz_gmm.cli.main import gmmz as command_line
from blendz_gmm.pipeline import reduce
from blendz_gmm.pipeline.inputs import own_model
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
from blendz_gmm.pipeline.inputs.rough_pass import RoughPass

DC2 = Path(str(distribution("pz-rail-base").locate_file("rail/examples_data/testdata")))
TRAINING, VALIDATION = (DC2 / f"test_dc2_{part}_9816.hdf5" for part in ("training", "validation"))
CORES = sorted(os.sched_getaffinity(0))
PEERS, ROUNDS = ("FlexZBoost", "GPz"), 3
EXTENDED = ("shallow.fits", "--target", VALIDATION, "--filters", "lsst2016")
LEAN = ("--keep-samples", 0, "--overwrite")
PAPER = ("--method", "paper", "--components")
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
    table = Table.read(source) if str(source).endswith(".fits") else blendz_gmm.load_catalogue(source)
    table = Table(table[np.resize(np.random.default_rng(0).permutation(len(table)), rows)])
    table["id"] = np.arange(rows)
    table.write(name, overwrite=True)


def rate(source: Path | str, count: int, *arguments: object) -> float:
    """Sources per second of a command that writes out.hdf5, on `count` rows repeated from `source`."""
    repeat_rows(source, count, "rows.fits")
    Path("out.hdf5").unlink(missing_ok=True)
    return count / timed(arguments[0], "rows.fits", *arguments[1:], "-o", "out.hdf5", "--overwrite")[0]


def training() -> None:
    seconds = defaultdict(list)
    for _ in range(3):
        for name, options in (("`train`", [TRAINING]), ("`train`, extended from z < 1.35", EXTENDED)):
            seconds[name].append(timed("train", *options, "-o", "timed.hdf5", "--overwrite")[0])
        for name in PEERS:
            seconds[name].append(peer(name, TRAINING, "train"))
    rows = [
        [name, f"{np.median(own):.0f}", f"{min(own):.0f} to {max(own):.0f}"] for name, own in seconds.items()
    ]
    print_table("Training", ["Code", "Seconds", "Range"], rows)


def inference(folder: Path | None) -> None:
    gmmz("train", TRAINING, "--overwrite")
    gmmz("train", *EXTENDED, "-o", "extended.hdf5")
    given = "reduce --blend-prior 0.15"
    jobs = [
        (VALIDATION, 100_000, given),
        (VALIDATION, 100_000, f"{given} --model extended.hdf5"),
        (VALIDATION, 150_000, "infer"),
        (VALIDATION, 250_000, "infer --keep-samples 0"),
        ("dc2-blends.fits", 30_000, "infer --blended"),
    ]
    if folder:
        gmmz("train", folder / "images-train.fits", "--shapes", "-o", "shapes.hdf5")
        gmmz("train", folder / "cfhtlens-train.fits", "-o", "stars.hdf5")
        gmmz("train", folder / "cfhtlens-train.fits", "--no-learn-stars", "-o", "no-stars.hdf5")
        images, real = (folder / f"{name}-test.fits" for name in ("images", "cfhtlens"))
        gmmz("reduce", images, "--model", "shapes.hdf5", "-o", "compiled.fits")
        gmmz("reduce", real, "--model", "stars.hdf5", "-o", "compiled.fits", "--overwrite")
        jobs += [
            (images, 100_000, f"{given} --pz pz.hdf5 --model shapes.hdf5"),
            (images, 250_000, "infer --keep-samples 0 --model shapes.hdf5"),
            *((real, 100_000, f"{given} --model {name}.hdf5") for name in ("no-stars", "stars")),
        ]
    for name in PEERS:
        peer(name, TRAINING, "train")
    rates = defaultdict(list)
    for _ in range(ROUNDS):  # in turns, since a shared machine's speed drifts
        for name in PEERS:
            rates[name].append(len(blendz_gmm.load_catalogue(VALIDATION)) / peer(name, VALIDATION, "infer"))
        for source, count, line in jobs:
            rates[f"`{line}`"].append(rate(source, count, *line.split()))
    unit = np.median(rates[PEERS[0]])
    rows = [
        [
            name,
            f"{np.median(own):,.0f}",
            f"{min(own):,.0f} to {max(own):,.0f}",
            f"{np.median(own) / unit:.1f}",
        ]
        for name, own in rates.items()
    ]
    print_table("One core", ["Work", "Sources per second", "Range", "Over FlexZBoost's"], rows)


def front_door() -> None:
    """The whole of `reduce --train` on every core, run in this process so that its steps can be timed."""
    repeat_rows(VALIDATION, 10**6, "rows.fits")
    steps = {
        "Training": [(own_model, "own_model")],
        "Fitting the priors to a sample": [(reduce, "choose_sample"), (BlendOptions, "settle")],
        "The sources": [(RoughPass, "finish"), (reduce, "fill")],
        "Writing the table and the p(z)": [(reduce, "write_pz"), (reduce, "write_redshifts")],
    }
    seconds = dict.fromkeys(steps, 0.0)

    def timing(step: str, function):
        def call(*arguments, **options):
            started = time.perf_counter()
            result = function(*arguments, **options)
            seconds[step] += time.perf_counter() - started
            return result

        return call

    with contextlib.ExitStack() as patches:
        for step, places in steps.items():
            for owner, name in places:
                patches.enter_context(mock.patch.object(owner, name, timing(step, getattr(owner, name))))
        started = time.perf_counter()
        command_line(
            ["reduce", "rows.fits", "--train", str(TRAINING), "-qo", "all.fits"], standalone_mode=False
        )
        whole = time.perf_counter() - started
    seconds |= {"The rest": whole - sum(seconds.values()), "All": whole}
    rows = [[step, f"{own:.0f}", f"{own / whole:.0%}"] for step, own in seconds.items()]
    print_table(f"A million sources on {len(CORES)} cores", ["Step", "Seconds", "Share"], rows)


def corners() -> None:
    """Sources and models that are much slower than usual."""
    gmmz("train", "sim-train.fits", "-o", "low-noise.hdf5")
    zeroed = blendz_gmm.load_catalogue("few.fits")
    zeroed["flux_r"][:], zeroed["flux_err_r"][:] = 0.0, 1e-3 * zeroed["flux_err_r"]
    zeroed.write("zeroed.fits")
    table, rng = blendz_gmm.load_catalogue("sim-train.fits")[:3000], np.random.default_rng(0)
    for band in range(37):  # narrow bands, between the broad ones
        flux = np.average([table[f"flux_{name}"] for name in "ugrizy"], 0, rng.dirichlet([0.3] * 6))
        table[f"flux_nb{band}"], table[f"flux_err_nb{band}"] = flux + rng.normal(0, 30, len(table)), 30.0
        table[f"flux_nb{band}"].unit = table[f"flux_err_nb{band}"].unit = "nJy"
    table.write("many.fits")
    gmmz("train", "many.fits", "--components", 10, "--fits", 1, "--no-calibrate", "-o", "many.hdf5")
    gmmz(
        "reduce",
        "many.fits",
        "--model",
        "many.hdf5",
        "--shard",
        "1/300",
        "--blend-prior",
        0.1,
        "-o",
        "compiled.hdf5",
    )
    slices = len(blendz_gmm.load_model("low-noise.hdf5").mixture)
    rows = []
    for title, source, counts, model in (
        (f"A low-noise model of {slices:,} slices", "sim-train.fits", (100_000, 10_000), "low-noise.hdf5"),
        ("The same, on sources with a zeroed band", "zeroed.fits", (30_000, 3000), "low-noise.hdf5"),
        ("43 bands, 10 components", "many.fits", (10_000, 600), "many.hdf5"),
    ):
        line = ("infer", "--model", model, "--ignore-scale")
        rates = rate(source, counts[0], *line), rate(source, counts[1], *line, "--blended")
        rows.append([title, *(f"{each:,.0f}" for each in rates)])
    print_table("Slow corners, in sources per second", ["Case", "`infer`", "`infer --blended`"], rows)


def scale() -> None:
    rows = []
    for command, sizes in (("infer", (10**5, 10**6)), ("reduce", (20_000, 200_000))):
        for size, cores in ((sizes[0], 2), (sizes[1], 2), (sizes[1], 1)):
            repeat_rows("sim-train.fits", size, "rows.fits")
            options = LEAN if command == "infer" else ("--overwrite",)
            line = (command, "rows.fits", "--model", "paper.hdf5", "-o", "out.hdf5", *options)
            seconds, memory = timed(*line, cores=cores)
            rows.append([f"`{command}`", f"{size:,}", str(cores), f"{seconds:,.0f}", f"{memory:.0f}"])
    print_table("Longer runs", ["Command", "Sources", "Cores", "Seconds", "MB per process"], rows)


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
    galaxies = blendz_gmm.load_catalogue(TRAINING)
    galaxies[galaxies["redshift"] < 1.35].write("shallow.fits")
    gmmz("simulate", "-o", "sim-train.fits")
    gmmz("simulate", "-o", "few.fits", "--sources", 100, "--seed", 2)
    gmmz("simulate", "-o", "sim-blends.fits", "--blended", "--seed", 1)
    gmmz("simulate", "-o", "dc2-blends.fits", "--from", VALIDATION)
    gmmz("train", "sim-train.fits", *PAPER, 90, "-o", "paper.hdf5")
    gmmz("infer", "few.fits", "--model", "paper.hdf5")
    gmmz("infer", "few.fits", "--model", "paper.hdf5", "--blended")
    gmmz("reduce", "few.fits", "--model", "paper.hdf5", "--pz", "pz.hdf5")


def main() -> None:
    parts = {part.__name__: part for part in (training, inference, front_door, corners, scale, kernels)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmarks", nargs="?", type=lambda text: Path(text).absolute())
    parser.add_argument("--parts", default=",".join(parts))
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments = parser.parse_args()
    if not set(arguments.parts.split(",")) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    parts["inference"] = lambda: inference(arguments.benchmarks)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package starts from its bytecode
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, contextlib.chdir(folder):
        prepare()
        for name in arguments.parts.split(","):
            parts[name]()


if __name__ == "__main__":
    main()
