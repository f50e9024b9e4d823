"""The options that `evaluate`, `plot` and `report` share."""

from __future__ import annotations

from pathlib import Path

import click

truth_option = click.option(
    "--truth",
    type=click.Path(path_type=Path),
    multiple=True,
    metavar="CATALOGUE",
    help="The true redshifts, matched by id. Repeat it for a catalogue in several files.",
)
estimate_option = click.option(
    "--estimate",
    type=click.Choice(["mean", "median", "mode", "best"]),
    default="mean",
    show_default=True,
    help="The point estimate to score.",
)
singles_evidence_option = click.option(
    "--singles-evidence",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="An evidence table of known single galaxies, from which to count false alarms.",
)
train_option = click.option(
    "--train",
    type=click.Path(path_type=Path),
    multiple=True,
    metavar="CATALOGUE",
    help="The training set, to draw under the prior.",
)
results_argument = click.argument(
    "results", nargs=-1, type=click.Path(path_type=Path), metavar="[FILES|FOLDER]"
)
