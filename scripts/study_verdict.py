"""Run `reduce --train` with no options, and set what its verdict says against the truth.

python scripts/study_verdict.py BENCHMARK_FOLDER [SET ...]
"""

from __future__ import annotations

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table
from harness import GMMZ, gmmz, print_table
from real_blends import auc
from study_tomography import EDGES

import blendz_gmm
from blendz_gmm.inference.summaries import OUTLIER_ERROR

SETS = ("cosmos", "zfourge", "images", "cfhtls", "dc2", "sdss", "shallow-deep2")
CUT_SETS, LIMIT = ("cfhtls", "dc2"), 0.05


def redshift_cells(table: Table, truth: np.ndarray) -> list[str]:
    known = (truth > 0) & np.isfinite(table["zmean"])
    chance = np.asarray(table["p_outlier"])[known]
    outlier = (abs(table["zmean"] - truth) >= OUTLIER_ERROR * (1 + truth))[known]
    worst = f"{np.mean(chance[outlier] > np.quantile(chance, 0.8)):.0%}" if outlier.any() else ""
    return [f"{chance.mean():.1%}", f"{outlier.mean():.1%}", worst]


def blend_cells(table: Table, test: Table) -> list[str]:
    low, high = table.meta["blend_fraction_range"]
    found = f"{low:.1%} to {high:.1%}" if table.meta["blend_fraction_measured"] else "not measured"
    cells = [f"{table.meta['blend_fraction']:.1%}", found]
    if "n_galaxies" not in test.colnames:
        return [*cells, "", ""]
    is_blend = np.asarray(test["n_galaxies"]) > 1
    return [*cells, f"{is_blend.mean():.1%}", auc(table["ln_bayes"], is_blend)]


def cut_row(name: str, table: Table, truth: np.ndarray) -> list[str]:
    gmmz("nz", "redshifts.fits", "--edges", ",".join(map(str, EDGES)), "--cut", f"p_outlier<{LIMIT}")
    bins, kept = blendz_gmm.load_table("nz.hdf5"), table["p_outlier"] < LIMIT
    index = np.where(kept, np.digitize(table["zmean"], EDGES) - 1, -1)
    pulls = (bins["zmean"] - [truth[index == each].mean() for each in bins["bin_idx"]]) / bins["zmean_err"]
    return [name, f"{kept.mean():.0%}", ", ".join(f"{pull:+.1f}" for pull in pulls)]


def main(folder: Path, names: list[str]) -> None:
    rows, cut_rows = [], []
    for name in names:
        train, test = (folder / f"{name}-{part}.fits" for part in ("train", "test"))
        with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
            subprocess.run([*GMMZ, "reduce", test, "--train", train], check=True, stdout=sys.stderr)
            table, known = blendz_gmm.load_table("redshifts.fits"), Table.read(test, mask_invalid=False)
            truth = np.asarray(known["redshift"], float)
            rows.append([name, *redshift_cells(table, truth), *blend_cells(table, known)])
            if name in CUT_SETS:
                cut_rows.append(cut_row(name, table, truth))
    heads = ["Outliers: expected", "true", "in the worst fifth", "Blends: fitted", "range", "true", "AUC"]
    print_table("The one command", ["Set", *heads], rows)
    print_table(f"nz --cut 'p_outlier<{LIMIT}'", ["Set", "Kept", "Each bin's offset, in sigma"], cut_rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), sys.argv[2:] or list(SETS))
