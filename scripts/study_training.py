"""Measure redshifts from training sets that are too shallow, or have mistakes.

    python scripts/study_training.py BENCHMARK_FOLDER

The folder holds shallow-deep2-{train,test}.fits, shallow-dc2-train.fits, dc2-{train,test}.fits and
cfhtls-train.fits.
"""

from __future__ import annotations

import argparse
import contextlib
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table
from harness import gmmz, posterior, print_table
from scipy.integrate import cumulative_trapezoid

import blendz_gmm
from blendz_gmm.inference.scores import point_scores

MODEL = Path("model.hdf5")
EDGES = (0, 0.42, 0.64, 0.87, 1.2, 2.5)
#: Each survey's shallow and representative training sets, its filters, and the end of its CDE loss.
SURVEYS = {
    "shallow-deep2-test": ("shallow-deep2-train", "cfhtls-train", "cfht_megacam", 5.0),
    "dc2-test": ("shallow-dc2-train", "dc2-train", "lsst2016", 3.0),
}


def cell_cde_loss(result: blendz_gmm.Posterior, truth: np.ndarray, z_max: float) -> float:
    """Of p(z) as a histogram, whose cells are centred on 301 points."""
    step = z_max / 300
    below = cumulative_trapezoid(result.pdf, result.grid, initial=0)
    pdfs = np.diff([np.interp((np.arange(302) - 0.5) * step, result.grid, row) for row in below]) / step
    at_truth = pdfs[np.arange(len(truth)), np.minimum(np.round(truth / step).astype(int), 300)]
    return float(np.nanmean(step * (pdfs**2).sum(axis=1) - 2 * at_truth))


def study_shallow(folder: Path, seed: int) -> None:
    rows, bins = [], []
    for name, (shallow, representative, filters, z_max) in SURVEYS.items():
        test, train = folder / f"{name}.fits", folder / f"{shallow}.fits"
        truth, extend = Table.read(test)["redshift"].data, ("--target", test, "--filters", filters)
        cases = {
            "shallow, no options": (train,),
            "representative, `--target --filters`": (folder / f"{representative}.fits", *extend),
            "shallow, `--target --filters`": (train, *extend),
        }
        for case, options in cases.items():
            gmmz("train", *options, "--seed", seed, "--overwrite")
            result = posterior(test, MODEL)
            flagged = result["flags"] & blendz_gmm.Flag.OUTSIDE_TRAINING > 0
            outliers = [
                point_scores(result["zmedian"][own], truth[own])["outlier_rate"] for own in (..., ~flagged)
            ]
            rows.append(
                [
                    name,
                    case,
                    f"{outliers[0]:.1%}",
                    f"{cell_cde_loss(result, truth, z_max):.2f}",
                    f"{np.nanmean(result['zmean'] - truth):+.3f}",
                    f"{point_scores(result['zmean'], truth)['rms']:.4f}",
                    f"{flagged.mean():.0%}",
                    f"{outliers[1]:.1%}",
                ]
            )
        found = blendz_gmm.nz(result, train, edges=EDGES, model=MODEL, target=test)
        index = np.digitize(result["zmean"], EDGES) - 1
        offsets = found["zmean"] - [truth[index == own].mean() for own in range(len(found))]
        bins.append(
            [
                name,
                *(
                    f"{off:+.3f} ± {error:.3f}"
                    for off, error in zip(offsets, found["zmean_err"], strict=True)
                ),
            ]
        )
    header = [
        "Survey",
        "Training",
        "Outliers",
        "CDE loss",
        "Shift",
        "RMS",
        "Flagged",
        "Outliers among the rest",
    ]
    print_table("A training set that stops short", header, rows)
    print_table("Its bins: offset and `zmean_err`", ["Survey", *(f"to {edge}" for edge in EDGES[1:])], bins)


def study_wrong_redshifts(folder: Path, seed: int) -> None:
    test, rows, rng = folder / "dc2-test.fits", [], np.random.default_rng([seed, 100])
    truth, train = Table.read(test)["redshift"].data, Table.read(folder / "dc2-train.fits")
    train.write("clean.fits")
    wrong = rng.permutation(len(train))[: len(train) // 10]
    train["redshift"][wrong] = rng.choice(train["redshift"], len(wrong))
    train.write("spoilt.fits")
    cases = {
        "clean": ("clean.fits",),
        "a tenth wrong": ("spoilt.fits",),
        "the same, with `--no-screen`": ("spoilt.fits", "--no-screen"),
    }
    for case, options in cases.items():
        gmmz("train", *options, "--seed", seed, "--overwrite")
        result, found = posterior(test, MODEL), blendz_gmm.load_model(MODEL).record.get("wrong_redshifts")
        scores, far = point_scores(result["zmean"], truth), truth > 2
        rows.append(
            [
                case,
                f"{found['share']:.1%}" if found else "",
                f"{scores['mad']:.4f}",
                f"{scores['outlier_rate']:.2%}",
                f"{cell_cde_loss(result, truth, 3.0):.2f}",
                f"{point_scores(result['zmean'][far], truth[far])['outlier_rate']:.1%}",
            ]
        )
    header = ["Training", "Share found", "MAD", "Outliers", "CDE loss", "Outliers at z > 2"]
    print_table("Wrong redshifts in DC2", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    parser.add_argument("--seed", type=int, default=0, help="the seed of training, and of the mistakes")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        study_shallow(arguments.folder, arguments.seed)
        study_wrong_redshifts(arguments.folder, arguments.seed)


if __name__ == "__main__":
    main()
