"""`gmmz evaluate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.cli.catalogue_options import catalogue_options
from blendz_gmm.cli.idle_options import PHOTOMETRY_OPTIONS, refuse_typed, warn_of_typed
from blendz_gmm.cli.options import (
    Command,
    estimate_option,
    label_option,
    output_option,
    overwrite_option,
    quiet_option,
    say,
    singles_evidence_option,
    truth_option,
)


@click.command(
    cls=Command,
    usual="truth evidence label_column estimate output id_column redshift_column overwrite",
)
@click.argument("posterior", type=click.Path(path_type=Path))
@truth_option
@label_option
@estimate_option
@click.option(
    "--evidence",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also score this table's blend detection.",
)
@singles_evidence_option
@click.option(
    "--densityratio",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also score against the threshold on this table's ratios.",
)
@output_option(None)
@overwrite_option
@quiet_option
@catalogue_options
def command(
    posterior: Path, truth: tuple[Path, ...], output: Path | None, quiet: bool, **options: Any
) -> None:
    """Score a posterior file or a redshift table against true redshifts.

    \b
    Examples:
      gmmz evaluate redshifts.fits --truth survey.fits
      gmmz evaluate blended.hdf5 --truth survey.fits --evidence evidence.fits -o scores.ecsv
    """
    if not truth:
        raise click.UsageError("Give the catalogue of true redshifts with --truth.")
    if not options["evidence"]:
        refuse_typed(["singles_evidence"], "without --evidence")
    warn_of_typed(PHOTOMETRY_OPTIONS, "here: only ids and redshifts are read from --truth")

    from blendz_gmm.pipeline.evaluate import run_evaluate

    summary = run_evaluate(posterior, truth, output=output, **options)
    say("\n\n".join(map(str, summary.tables)) + (f"\n\nWrote {output}." if output else ""), quiet)
