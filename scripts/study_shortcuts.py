"""Measure what the short cuts cost: the pair search against the full sum, and `reduce` against the steps.

    python scripts/study_shortcuts.py BENCHMARK_FOLDER

The folder holds dc2-{train,test,blends}.fits.
"""

from __future__ import annotations

import argparse
import contextlib
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack
from harness import evidence_table, gmmz, posterior, print_table

import blendz_gmm

MODEL = Path("model.hdf5")
HEADER = ["Difference in", "Mean", "RMS", "Largest"]


def difference_row(name: str, first: np.ndarray, second: np.ndarray) -> list[str]:
    change = np.asarray(first, float) - np.asarray(second, float)
    sizes = change.mean(), np.sqrt(np.mean(change**2)), abs(change).max()
    return [f"`{name}`", *(f"{size:.4f}" for size in sizes)]


def study_search(blends: Table) -> None:
    for name in ("searched.fits", "summed.fits"):
        blends[::10].write(name)
    searched = posterior(Path("searched.fits"), MODEL, constituents=2)
    full = ("--search-width", 0, "--draws", 20_000, "--workers", 1)
    summed = posterior(Path("summed.fits"), MODEL, *full, constituents=2)
    names = ("ln_evidence", "z1_mean", "z2_mean")
    rows = [difference_row(name, searched[name], summed[name]) for name in names]
    for name in ("constituents/pdf_1", "constituents/pdf_2"):  # the probability that is misplaced
        misplaced = 0.5 * np.trapezoid(abs(searched[name] - summed[name]), searched.grid)
        rows.append(difference_row(name, misplaced, 0 * misplaced))
    print_table("The search", HEADER, rows)


def study_reduce(singles: Table, blends: Table) -> None:
    mixture = vstack([singles[::4], blends[::5]])[[name for name in singles.colnames if "flux" in name]]
    mixture.write("mixture.fits")
    evidence = evidence_table(Path("mixture.fits"), MODEL, "--blend-prior", "fit", "--pz", "aware.hdf5")
    gmmz("reduce", "mixture.fits", "--pz", "pz.hdf5")
    table = blendz_gmm.load_table("redshifts.fits")
    rows = [difference_row(name, table[name], evidence[name]) for name in ("ln_bayes", "p_blend")]
    rows.append(difference_row("zmean", table["zmean"], blendz_gmm.load_posterior("aware.hdf5")["zmean"]))
    print_table("reduce", HEADER, rows)
    sizes = (f"{Path(name).stat().st_size / len(table):.0f}" for name in ("redshifts.fits", "pz.hdf5"))
    print_table("Bytes per source", ["The table", "The p(z)"], [list(sizes)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    folder = parser.parse_args().folder
    singles, blends = (Table.read(folder / f"dc2-{part}.fits") for part in ("test", "blends"))
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        gmmz("train", folder / "dc2-train.fits")
        study_reduce(singles, blends)
        study_search(blends)


if __name__ == "__main__":
    main()
