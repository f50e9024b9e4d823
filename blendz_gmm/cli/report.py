"""`gmmz report`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.cli.catalogue_options import catalogue_options
from blendz_gmm.cli.idle_options import READING_OPTIONS, refuse_typed
from blendz_gmm.cli.options import (
    Command,
    estimate_option,
    label_option,
    output_option,
    overwrite_option,
    quiet_option,
    results_argument,
    say,
    singles_evidence_option,
    train_option,
    truth_option,
)


@click.command(cls=Command, usual="truth label_column train output id_column redshift_column overwrite")
@results_argument
@truth_option
@label_option
@train_option
@estimate_option
@singles_evidence_option
@output_option("report.html")
@overwrite_option
@quiet_option
@catalogue_options
def command(results: tuple[Path, ...], output: Path, overwrite: bool, quiet: bool, **options: Any) -> None:
    """Turn a reduction into one self-contained web page.

    It covers the result FILES named, or those in FOLDER (this one, by default). With true
    redshifts it adds the scores.

    \b
    Examples:
      gmmz report
      gmmz report . --truth survey.fits --train train.fits -o report.html
    """
    if not options["truth"]:
        refuse_typed(["label_column"], "without --truth")
    if not (options["truth"] or options["train"]):
        refuse_typed(READING_OPTIONS, "without a catalogue to read")

    from blendz_gmm.evaluation.result_set import ResultSet
    from blendz_gmm.pipeline.report import run_report

    summary = run_report(lambda: ResultSet(results, **options), output, overwrite=overwrite)
    say(
        f"Wrote {output}: {summary.files} files, {summary.figures} figures, {summary.warnings} warnings.",
        quiet,
    )
