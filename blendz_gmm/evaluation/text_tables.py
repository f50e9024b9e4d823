"""Scores laid out for people, the same in the terminal and in the report."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from blendz_gmm.inference.scores import RATIO_THRESHOLDS, DetectionTally, RedshiftTally, ThresholdTally

#: The heading and number format of each score.
SCORE_STYLES = {
    "count": ("count", ",.0f"),
    "kept": ("kept", ".1%"),
    "rms": ("RMS", ".4f"),
    "rms_core": ("core RMS", ".4f"),
    "mad": ("MAD", ".4f"),
    "bias": ("bias", "+.4f"),
    "outlier_rate": ("outliers", ".2%"),
    "cde_loss": ("CDE loss", ".2f"),
    "pit_ks": ("PIT KS", ".3f"),
    "hdi_ks": ("HDI KS", ".3f"),
    "joint_hdi_ks": ("joint HDI KS", ".3f"),
    "singles": ("singles", ",.0f"),
    "blends": ("blends", ",.0f"),
    "auc": ("AUC", ".3f"),
    "auc_calibrated": ("AUC of p_blend", ".3f"),
    "found": ("found at 5% false alarms", ".1%"),
    "selected_blends": ("blends selected", ".1%"),
    "selected_singles": ("singles selected", ".1%"),
}


@dataclass(frozen=True)
class TextTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: The first this many columns are text, set to the left.
    text_columns: int = 1

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        styles = [f"{'<' if index < self.text_columns else '>'}{width}" for index, width in enumerate(widths)]
        aligned = ("  " + "  ".join(map(format, line, styles)) for line in lines)
        return "\n".join(filter(None, [self.title, *aligned]))


def number(value: float, style: str) -> str:
    """A formatted number, or a dash for NaN."""
    return "-" if math.isnan(value) else format(value, style)


def redshift_table(title: str, samples: Mapping[str, RedshiftTally]) -> TextTable:
    """One row of scores for each sample."""
    return _table(title, "sample", {name: tally.scores() for name, tally in samples.items()})


def detection_table(name: str, tally: DetectionTally) -> TextTable:
    """How well the evidence table `name` tells blends from singles."""
    return _table("Blend detection", "file", {name: tally.scores()})


def threshold_table(name: str, tally: ThresholdTally) -> TextTable:
    """The scores of the posterior `name` at every other threshold."""
    scores = tally.scores()
    rows = {
        f"{RATIO_THRESHOLDS[i]:.1f}": {score: float(values[i]) for score, values in scores.items()}
        for i in range(0, len(RATIO_THRESHOLDS), 2)
    }
    return _table(f"{name} against the density-ratio threshold", "threshold", rows)


def _table(title: str, corner: str, rows: Mapping[str, Mapping[str, float]]) -> TextTable:
    names = [name for name in SCORE_STYLES if any(name in scores for scores in rows.values())]
    cells = [
        [label, *(number(scores.get(name, math.nan), SCORE_STYLES[name][1]) for name in names)]
        for label, scores in rows.items()
    ]
    return TextTable(title, [corner, *(SCORE_STYLES[name][0] for name in names)], cells)


def printable(line: str) -> str:
    """Names come from the file, and must not be able to steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
