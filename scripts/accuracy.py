"""Print the accuracy tables, from runs of the gmmz commands on a folder of benchmark sets.

    python scripts/accuracy.py BENCHMARK_FOLDER

The folder holds {sim,dc2,sdss,cfhtls,cosmos,zfourge}-{train,test}.fits, {dc2,sdss}-blends.fits,
sim-blends-{bright,deep}.fits and cosmos-resolved-{train,blends}.fits, in the plain layout. The random
forest needs the extra `benchmark`.
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import gmmz, posterior, print_table, single_scores
from real_blends import print_companions, print_real_blends, print_resolved

import blendz_gmm
from blendz_gmm.inference.scores import detection_scores, point_scores

SIX_BANDS = ("--bands", "u,g,r,i,z,y")
BRIGHT = ("--faint-limit", "none")
PAPER = ("--method", "paper", "--components")
CDE_Z_MAX = {"sim": 3.0, "dc2": 3.0, "sdss": 0.6, "cfhtls": 5.0}


@dataclass(frozen=True)
class Case:
    """A model, and the names of its rows in the two tables; an empty name has no row."""

    singles_name: str
    blends_name: str
    survey: str
    blends: str = "blends"
    options: tuple[str, ...] = ()


CASES = (
    Case("", "sim, 6 bands", "sim", "blends-bright", SIX_BANDS + BRIGHT),
    Case("", "sim, 9 bands", "sim", "blends-bright", BRIGHT),
    Case("sim, 6 bands", "sim deep, 6 bands", "sim", "blends-deep", SIX_BANDS),
    Case("sim, 9 bands", "sim deep, 9 bands", "sim", "blends-deep"),
    Case("DC2", "", "dc2"),
    Case("", "DC2", "dc2", options=BRIGHT),
    Case("SDSS", "", "sdss"),
    Case("", "SDSS", "sdss", options=BRIGHT),
    Case("CFHTLS", "", "cfhtls"),
    Case(*["sim, 6 bands, paper method"] * 2, "sim", "blends-bright", (*SIX_BANDS, *PAPER, "90")),
    Case(*["SDSS, paper method"] * 2, "sdss", "blends", (*PAPER, "45")),
)


def single_row(case: Case, result: blendz_gmm.Posterior, truth: np.ndarray) -> list[str]:
    scores = single_scores(result, truth, CDE_Z_MAX[case.survey])
    return [
        case.singles_name,
        f"{scores['rms']:.4f}",
        f"{scores['mad']:.4f}",
        f"{scores['outlier_rate']:.2%}",
        "" if case.survey == "sim" else f"{scores['cde_loss']:.2f}",
        f"{scores['ks']:.3f}",
        f"{point_scores(result['zbest'], truth)['rms']:.4f}",
    ]


def blend_row(case: Case, singles: list, blends: list, truth: np.ndarray) -> list[str]:
    mean, best = (
        point_scores(np.concatenate([blends[1][f"z{place}_{kind}"] for place in (1, 2)]), truth)
        for kind in ("mean", "best")
    )
    detection = detection_scores(*(two["ln_evidence"] - one["ln_evidence"] for one, two in (singles, blends)))
    found = [f"{detection['found']:.1%}", f"{detection['auc']:.3f}"]
    return [
        case.blends_name,
        f"{mean['rms']:.4f}",
        f"{mean['outlier_rate']:.1%}",
        *found,
        f"{best['rms']:.4f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    parser.add_argument("--seed", type=int, default=0, help="the seed of training")
    arguments = parser.parse_args()

    single_rows, blend_rows = [], []
    for case in (case for case in CASES if arguments.only in case.singles_name + case.blends_name):
        train, test, blended = (
            arguments.folder / f"{case.survey}-{part}.fits" for part in ("train", "test", case.blends)
        )
        with tempfile.TemporaryDirectory() as work:
            model = Path(work, "model.hdf5")
            gmmz("train", train, "-o", model, "--seed", arguments.seed, *case.options)
            single = posterior(test, model)
            if case.singles_name:
                single_rows.append(single_row(case, single, blendz_gmm.load_catalogue(test)["redshift"].data))
            if case.blends_name:
                singles = [single, posterior(test, model, constituents=2)]
                blends = [posterior(blended, model, constituents=count) for count in (1, 2)]
                truth = blendz_gmm.load_catalogue(blended)
                redshifts = np.sort([truth["redshift_1"], truth["redshift_2"]], axis=0)
                blend_rows.append(blend_row(case, singles, blends, redshifts.ravel()))
    sections = {"real blends": print_real_blends, "companions": print_companions, "resolved": print_resolved}
    for name, section in sections.items():
        if arguments.only in name:
            section(arguments.folder.absolute(), arguments.seed)
    print_table(
        "Single galaxies", ["Set", "RMS", "MAD", "Outliers", "CDE loss", "KS", "RMS of zbest"], single_rows
    )
    print_table("Blends", ["Set", "RMS", "Outliers", "Found", "AUC", "RMS of zbest"], blend_rows)


if __name__ == "__main__":
    main()
