"""The part of accuracy.py that measures blends labelled from space, and their resolved members."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table
from harness import evidence_table, gmmz, pdf_scores, posterior, print_table

import blendz_gmm
from blendz_gmm.inference.scores import detection_scores, point_scores

SHAPES = {"cosmos": ("size",), "zfourge": ("size", "elongation")}
EUCLID = "nisp_y,nisp_j,nisp_h"
MODEL = Path("model.hdf5")


def forest(train: Table, test: Table, shapes: tuple[str, ...], seed: int) -> np.ndarray | None:
    """The chance of a blend from a random forest on a magnitude, the colours and the shapes."""
    if not importlib.util.find_spec("sklearn"):
        return None
    from sklearn.ensemble import RandomForestClassifier

    bands = [name.removeprefix("flux_err_") for name in train.colnames if name.startswith("flux_err_")]
    softening = [2 * np.nanmedian(train[f"flux_err_{band}"]) for band in bands]

    def features(table: Table) -> np.ndarray:
        magnitudes = np.arcsinh(np.column_stack([table[f"flux_{band}"] for band in bands]) / softening)
        columns = [magnitudes.mean(axis=1), np.diff(magnitudes), *(table[name] for name in shapes)]
        return np.nan_to_num(np.column_stack(columns))

    trees = RandomForestClassifier(300, min_samples_leaf=10, random_state=seed)
    return trees.fit(features(train), train["n_galaxies"] > 1).predict_proba(features(test))[:, 1]


def auc(score: np.ndarray | None, is_blend: np.ndarray) -> str:
    if score is None:
        return "needs scikit-learn"
    ranks = np.argsort(np.argsort(np.asarray(score))) * 20 / len(score) - 10
    return f"{detection_scores(ranks[~is_blend], ranks[is_blend])['auc']:.3f}"


def field_scores(folder: Path, field: str, seed: int) -> dict[str, str]:
    """The model and the calibration see only the training half; the scores are of the test half."""
    train, test = (folder / f"{field}-{part}.fits" for part in ("train", "test"))
    training, testing = (Table.read(path, mask_invalid=False) for path in (train, test))
    is_blend = np.asarray(testing["n_galaxies"]) > 1

    score = functools.partial(auc, is_blend=is_blend)
    gmmz("train", train, "--seed", seed, "--overwrite")
    scores = {
        "Size alone": score(testing["size"]),
        "`ln_bayes`, no shapes": score(evidence_table(test, MODEL)["ln_bayes"]),
    }
    gmmz("train", train, "--seed", seed, "--shapes", "--overwrite")
    evidence = evidence_table(test, MODEL)
    scores |= {f"`{name}`": score(evidence[name]) for name in ("ln_bayes_flux", "ln_bayes_shape", "ln_bayes")}
    scores["Random forest, with labels"] = score(forest(training, testing, SHAPES[field], seed))

    evidence_table(train, MODEL, "--labels", train, "--label-column", "n_galaxies")
    pair = (f"model-{test.stem}-{count}.hdf5" for count in (1, 2))
    calibrated = blendz_gmm.select(*pair, calibration=f"model-{train.stem}-evidence.fits")
    p_blend = np.asarray(calibrated["p_blend"])
    top = p_blend > np.nanquantile(p_blend, 0.8)
    return scores | {
        "`p_blend`, with `--labels`": score(p_blend),
        "Its top fifth: mean `p_blend`, true share": f"{p_blend[top].mean():.3f}, {is_blend[top].mean():.3f}",
        "Blends in its top fifth": f"{top[is_blend].mean():.0%}",
        "Blend fraction: true, with labels, without": ", ".join(
            f"{share:.1%}"
            for share in (
                is_blend.mean(),
                *(table.meta["blend_fraction"] for table in (calibrated, evidence)),
            )
        ),
    }


def print_real_blends(folder: Path, seed: int) -> None:
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        columns = [field_scores(folder, field, seed) for field in SHAPES]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print_table("Real blends: AUC", ["Score", *SHAPES], rows)


def print_companions(folder: Path, seed: int) -> None:
    """On simulated images, whose labels count the companions within two magnitudes."""
    train, test = (folder / f"images-{part}.fits" for part in ("train", "test"))
    is_blend, rows = np.asarray(Table.read(test)["n_galaxies"]) > 1, []
    second = {"moment_columns": "i_ixx,i_iyy,i_ixy", "psf_moment_columns": "i_ixxPSF,i_iyyPSF,i_ixyPSF"}

    def add(name: str, table: Table) -> None:
        scores = (auc(table[column], is_blend) for column in ("ln_bayes", "p_bright_companion"))
        rows.append([name, *scores, f"{np.nanmean(table['p_bright_companion']):.1%}"])

    add("Second moments", blendz_gmm.reduce(test, blendz_gmm.train(train, seed=seed, **second)))
    model = blendz_gmm.train(train, seed=seed, shapes=True)
    add("Third moments too", blendz_gmm.reduce(test, model))
    with tempfile.TemporaryDirectory() as work:
        labelled = Path(work, "labelled.fits")
        labels = {"labels": train, "label_column": "n_galaxies", "bright_labels": True}
        blendz_gmm.reduce(train, model, output=labelled, **labels)
        add("The same, with `--bright-labels`", blendz_gmm.reduce(test, model, calibration=labelled))
    heads = [
        "Shapes",
        "AUC of `ln_bayes`",
        "of `p_bright_companion`",
        f"Its mean, for a true {is_blend.mean():.1%}",
    ]
    print_table("Bright companions", heads, rows)


def member_rows(name: str, blends: Path, bands: str, cases: dict[str, tuple[object, ...]]) -> list[list[str]]:
    truth, rows = Table.read(blends), []
    for label, options in cases.items():
        result = posterior(blends, MODEL, "--resolved", bands, *options, constituents=2)
        redshifts = [np.asarray(truth[f"redshift_{member}"], float) for member in (1, 2)]
        rms = point_scores(np.r_[result["z1_mean"], result["z2_mean"]], np.concatenate(redshifts))["rms"]
        losses = (
            pdf_scores(result.grid, result[f"constituents/pdf_{member}"], redshift, 6.0)["cde_loss"]
            for member, redshift in enumerate(redshifts, 1)
        )
        rows.append([name + label, f"{rms:.4f}", *(f"{loss:.2f}" for loss in losses)])
    return rows


def print_resolved(folder: Path, seed: int) -> None:
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        gmmz("simulate", "--survey", "lsst-euclid", "-o", "train.fits", "--seed", seed + 100)
        options = ("--sources", 2000, "--blended", "--resolved", EUCLID, "--seed", seed + 101)
        gmmz("simulate", "--survey", "lsst-euclid", "-o", "blends.fits", *options)
        gmmz("train", "train.fits", "--seed", seed)
        rows = member_rows("sim, Euclid's three bands", Path("blends.fits"), EUCLID, {"": ()})
        gmmz("train", folder / "cosmos-resolved-train.fits", "--seed", seed, "--overwrite")
        cases: dict[str, tuple[object, ...]] = {
            "": (),
            ", `--physical-pairs 0.17`": ("--physical-pairs", 0.17),
        }
        rows += member_rows("COSMOS, F160W", folder / "cosmos-resolved-blends.fits", "f160w", cases)
    print_table("Resolved members", ["Set", "RMS by member", "CDE loss: member 1", "member 2"], rows)
