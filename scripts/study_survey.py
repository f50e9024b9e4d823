"""Measure the odds where survey and training set differ: in depth, completeness and hidden blends.

    python scripts/study_survey.py BENCHMARK_FOLDER

The folder holds dc2-{train,test,blends}.fits.
"""

from __future__ import annotations

import argparse
import contextlib
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack
from harness import evidence_table, gmmz, posterior, print_table, single_scores
from scipy.special import expit

from blendz_gmm.inference.scores import detection_scores

#: Completeness falls from 73% to 27% over twice this many magnitudes.
TAPER_WIDTH = 0.5
BLENDS = ("--blend-fraction", 0.2, "--companion-limit", 26.9)


def magnitude(table: Table) -> np.ndarray:
    return 31.4 - 2.5 * np.log10(np.asarray(table["flux_i"]))


def tapered(table: Table, half_complete: float) -> Table:
    chance = expit((half_complete - magnitude(table)) / TAPER_WIDTH)
    return table[np.random.default_rng(0).random(len(table)) < chance]


def odds_row(name: str, catalogue: str, model: str, is_blend: np.ndarray) -> list[str]:
    evidence = evidence_table(Path(catalogue), Path(model))
    ln_bayes, p_blend = np.asarray(evidence["ln_bayes"]), np.asarray(evidence["p_blend"])
    row = [name, f"{is_blend.mean():.1%}", f"{evidence.meta['blend_fraction']:.1%}"]
    if not is_blend.any():
        return [*row, "", ""]
    auc, likely = detection_scores(ln_bayes[~is_blend], ln_bayes[is_blend])["auc"], p_blend > 0.5
    return [*row, f"{auc:.3f}", f"{p_blend[likely].mean():.2f}, {is_blend[likely].mean():.2f}"]


def study_mocks(seed: int) -> list[list[str]]:
    gmmz("simulate", "-o", "clean.fits", "--seed", seed)
    gmmz("simulate", "-o", "mixed.fits", "--seed", seed + 1, *BLENDS)
    gmmz("simulate", "-o", "survey.fits", "--seed", seed + 2, "--sources", 6000, *BLENDS)
    tapered(Table.read("clean.fits"), 23.5).write("tapered.fits")
    shallow = Table.read("tapered.fits")
    shallow[shallow["redshift"] < 1.35].write("shallow.fits")
    extend = ("--target", "survey.fits", "--filters", "lsst2016")
    is_blend = np.asarray(Table.read("survey.fits")["n_constituents"]) > 1
    mixed = ("mixed.fits", "--redshift-column", "brightest_redshift_i")
    cases = {
        "no options": ("clean.fits",),
        "`--faint-limit none`": ("clean.fits", "--faint-limit", "none"),
        "20% blends, left in": mixed,
        "20% blends, `--blend-fraction 0.2`": (*mixed, "--blend-fraction", 0.2),
        "half complete at i = 23.5": ("tapered.fits",),
        "the same, with `--target`": ("tapered.fits", "--target", "survey.fits"),
        "the same, with `--filters` too": ("tapered.fits", *extend),
        "also ending at z = 1.35, with `--target`": ("shallow.fits", *extend, "--no-extend"),
        "that set, with `--filters` too": ("shallow.fits", *extend),
    }
    rows = []
    for name, options in cases.items():
        gmmz("train", *options, "--overwrite")
        rows.append(odds_row(name, "survey.fits", "model.hdf5", is_blend))
    return rows


def study_cuts(folder: Path) -> list[list[str]]:
    gmmz("train", folder / "dc2-train.fits", "--faint-limit", "none", "--overwrite")
    singles, blends = Table.read(folder / "dc2-test.fits")[::2], Table.read(folder / "dc2-blends.fits")[::2]
    mixture = vstack([singles, blends])[[name for name in singles.colnames if name.startswith("flux")]]
    is_blend, i = np.arange(len(mixture)) >= len(singles), magnitude(mixture)
    cuts = {
        "all": i < 99,
        "i < 24": i < 24,
        "i < 24, no blends": (i < 24) & ~is_blend,
        "23 < i < 24.5": (i > 23) & (i < 24.5),
    }
    rows = []
    for name, kept in cuts.items():
        mixture[kept].write("cut.fits", overwrite=True)
        rows.append(odds_row(name, "cut.fits", "model.hdf5", is_blend[kept]))
    return rows


def study_target(folder: Path) -> list[list[str]]:
    test, rows = folder / "dc2-test.fits", []
    tapered(Table.read(folder / "dc2-train.fits"), 23.3).write("dc2-tapered.fits")
    cases = {
        "no options": (),
        "`--target`": ("--target", test),
        "`--target --filters`": ("--target", test, "--filters", "lsst2016"),
        "`--target --target-weights galaxies`": ("--target", test, "--target-weights", "galaxies"),
    }
    for name, options in cases.items():
        gmmz("train", "dc2-tapered.fits", *options, "--overwrite")
        scores = single_scores(posterior(test, Path("model.hdf5")), Table.read(test)["redshift"], z_max=3.0)
        rows.append([name, f"{scores['rms']:.4f}", f"{scores['cde_loss']:.2f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    parser.add_argument("--seed", type=int, default=100, help="the first seed of the mocks")
    arguments = parser.parse_args()
    odds = ["True share", "Fitted", "AUC", "Above 0.5: mean `p_blend`, true share"]
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        print_table("Mock survey", ["Training", *odds], study_mocks(arguments.seed))
        print_table("DC2, cut in brightness", ["Catalogue", *odds], study_cuts(arguments.folder))
        print_table(
            "DC2, half complete at i = 23.3", ["Training", "RMS", "CDE loss"], study_target(arguments.folder)
        )


if __name__ == "__main__":
    main()
