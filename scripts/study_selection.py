"""Measure `gmmz select` and `gmmz compress` on simulated catalogues of known make-up.

    python scripts/study_selection.py BENCHMARK_FOLDER

The folder holds sim-train.fits, sim-test.fits and sim-blends-bright.fits. They do not say which galaxy of a
blend is the brighter, so the blend-aware p(z) is scored on a survey from `gmmz simulate`.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
from astropy.table import Table
from harness import gmmz, posterior, print_table

from blendz_gmm.inference.blend_rule import BlendRule, DecisionTally
from blendz_gmm.inference.calibration import Calibration
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.inference.scores import cde_loss, ks_distance, pit, point_scores
from blendz_gmm.pipeline.compress import run_compress
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
from blendz_gmm.pipeline.inputs.select_inputs import Hypotheses
from blendz_gmm.pipeline.select import run_select
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.simulation.mock import BRIGHTEST_COLUMN

#: The blends here have no faint companions.
OPTIONS = ("--bands", "u,g,r,i,z,y", "--faint-limit", "none")
P_BLEND_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)


def infer_both(catalogue: Path, model: Path) -> list[Path]:
    """The single and the blended posterior."""
    return [posterior(catalogue, model, constituents=count).path for count in (1, 2)]


def benchmark_evidences(source: Path, rows: int, model: Path, work: Path) -> Evidences:
    Table.read(source)[:rows].write(work / source.name)
    single, blended = infer_both(work / source.name, model)
    with PosteriorFile(single) as one, PosteriorFile(blended) as two:
        return Hypotheses([one, two], BlendOptions()).evidences(0, one.n_rows)


def mix(singles: Evidences, blends: Evidences, share: float) -> tuple[Evidences, np.ndarray]:
    """A catalogue with that share of blends, and which of its rows they are."""
    size = min(len(singles.flags), len(blends.flags))
    is_blend = np.arange(size) < round(share * size)
    return Evidences.join([blends[np.flatnonzero(is_blend)], singles[np.flatnonzero(~is_blend)]]), is_blend


def study_fractions(singles: Evidences, blends: Evidences) -> None:
    fractions, calibration = [], []
    for share in (0.05, 0.2, 0.5):
        evidences, is_blend = mix(singles, blends, share)
        priors, fit = Calibration.fit(evidences)
        rule, tally = BlendRule(priors), DecisionTally()
        table = rule(evidences)
        tally.add(table)
        found, decided = table["n_constituents"] > 1, table["n_constituents"] > 0
        fractions.append(
            [
                f"{share:.0%}",
                f"{fit.value:.1%} +/- {fit.error:.1%}",
                f"{found[is_blend].mean():.1%}",
                f"{tally.expected_false_alarms:.0f}",
                f"{(found & ~is_blend).sum()}",
                f"{1 - decided.mean():.1%}",
            ]
        )
        bins = np.digitize(table["p_blend"], P_BLEND_EDGES)
        members = [decided & (bins == index) for index in range(len(P_BLEND_EDGES) + 1)]
        cells = [
            f"{table['p_blend'][rows].mean():.2f}, {is_blend[rows].mean():.2f} ({rows.sum()})"
            if rows.any()
            else ""
            for rows in members
        ]
        calibration.append([f"{share:.0%}", *cells])
    header = ["Blends", "Fitted", "Found", "False alarms expected", "Actual", "Undecided"]
    print_table(f"Blend fraction, {len(is_blend):,} sources", header, fractions)
    edges = (0, *P_BLEND_EDGES, 1)
    header = ["Blends", *(f"{edges[index]} to {edges[index + 1]}" for index in range(len(edges) - 1))]
    print_table("Mean p_blend, true share of blends (sources), in bins of p_blend", header, calibration)


def redshift_scores(file: PosteriorFile, truth: np.ndarray, rows: np.ndarray) -> list[str]:
    mean, low, high = (file.read(f"ancil/z{name}") for name in ("mean", "lo95", "hi95"))
    rows = rows & np.isfinite(mean)
    pdfs, points = file.read("data/yvals")[rows], point_scores(mean[rows], truth[rows])
    return [
        f"{points['rms']:.4f}",
        f"{points['outlier_rate']:.2%}",
        f"{cde_loss(file.grid, pdfs, truth[rows]):.2f}",
        f"{ks_distance(pit(file.grid, pdfs, truth[rows])):.3f}",
        f"{((low <= truth) & (truth <= high))[rows].mean():.1%}",
    ]


def study_blend_aware(survey: Path, posteriors: list[Path], work: Path) -> None:
    run_select(
        posteriors,
        work / "evidence.fits",
        BlendOptions(blend_prior="fit"),
        pz=work / "pz.hdf5",
        nz=work / "nz.fits",
    )
    truth = Table.read(survey, mask_invalid=False)
    is_blend, rows = np.asarray(truth["n_constituents"]) > 1, []
    for group, members in (("all", is_blend | ~is_blend), ("singles", ~is_blend), ("blends", is_blend)):
        for name, path in (("as single", posteriors[0]), ("blend-aware", work / "pz.hdf5")):
            with PosteriorFile(path, "gmmz-posterior", "gmmz-blend-aware") as file:
                redshift = np.asarray(truth[f"{BRIGHTEST_COLUMN}_{file.reference_band}"], float)
                rows.append([group, name, *redshift_scores(file, redshift, members)])
    header = ["Sources", "p(z)", "RMS", "Outliers", "CDE loss", "PIT KS", "In the 95% interval"]
    print_table(f"The brightest galaxy; {len(truth):,} sources, {is_blend.mean():.0%} blends", header, rows)

    galaxies = np.concatenate([truth["redshift_1"], truth["redshift_2"][is_blend]])
    counts, rows = Table.read(work / "nz.fits"), [["truth", f"{len(galaxies):,}", f"{galaxies.mean():.4f}"]]
    for name in ("nz", "nz_single"):
        total, moment = (np.trapezoid(counts[name] * counts["z"] ** power, counts["z"]) for power in (0, 1))
        rows.append([name, f"{total:,.0f}", f"{moment / total:.4f}"])
    print_table("n(z)", ["", "Galaxies", "Mean redshift"], rows)


def pdf_bytes(path: Path) -> int:
    """The room that the p(z) take, without the per-source columns."""
    with h5py.File(path) as file:
        groups = [file[name] for name in ("data", "constituents") if name in file]
        return sum(dataset.id.get_storage_size() for group in groups for dataset in group.values())


def study_compression(posteriors: list[Path], sources: int, work: Path) -> None:
    def sizes(path: Path) -> list[str]:
        return [f"{size / sources:,.0f}" for size in (pdf_bytes(path), path.stat().st_size)]

    rows, compact = [], work / "compact.hdf5"
    for kind, path in zip(("single", "blended"), posteriors, strict=True):
        rows.append([kind, "the grid", "", "", "", *sizes(path)])
        for tolerance in (0.05, 0.02, 0.01, 0.005):
            tally = run_compress(path, compact, tolerance=tolerance, overwrite=True).tally
            means = [f"{tally.components / tally.pdfs:.2f}", f"{tally.mean_error:.4f}"]
            rows.append(
                [kind, f"{tolerance}", *means, f"{tally.over_tolerance / tally.pdfs:.2%}", *sizes(compact)]
            )
    header = [
        "Posterior",
        "Tolerance",
        "Gaussians",
        "Mean error",
        "Over tolerance",
        "Bytes of p(z)",
        "Bytes in all",
    ]
    print_table("Compact storage, for one source", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmarks", type=Path)
    parser.add_argument("--sources", type=int, default=10_000, help="in each catalogue (default 10,000)")
    parser.add_argument("--model", type=Path, help="a model of sim-train.fits; trained here otherwise")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".* miss the tolerance")  # the table counts them
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        model = options.model or work / "model.hdf5"
        if not options.model:
            gmmz("train", options.benchmarks / "sim-train.fits", *OPTIONS, "-o", model)
        sets = [options.benchmarks / f"{name}.fits" for name in ("sim-test", "sim-blends-bright")]
        study_fractions(*(benchmark_evidences(path, options.sources, model, work) for path in sets))
        survey = work / "survey.fits"
        gmmz("simulate", "--sources", options.sources, "--blend-fraction", 0.2, "-o", survey)
        posteriors = infer_both(survey, model)
        study_blend_aware(survey, posteriors, work)
        study_compression(posteriors, options.sources, work)


if __name__ == "__main__":
    main()
