"""`gmmz densityratio`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.cli.catalogue_options import catalogue_options
from blendz_gmm.cli.idle_options import refuse_typed
from blendz_gmm.cli.options import (
    Command,
    output_option,
    overwrite_option,
    quiet_option,
    say,
    seed_option,
    workers_option,
)
from blendz_gmm.cli.progress import progress_bar


@click.command(cls=Command, usual="train output threshold workers overwrite")
@click.argument("posterior", type=click.Path(path_type=Path), default="blended.hdf5")
@click.option(
    "--train",
    type=click.Path(path_type=Path),
    multiple=True,
    required=True,
    help="The catalogue that the model was trained on. Repeatable.",
)
@output_option("densityratio.fits")
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    metavar="R",
    default=0.1,
    show_default=True,
    help="Keep a source if the normalised ratio of every constituent is at least this.",
)
@click.option(
    "--neighbours",
    type=click.IntRange(min=1),
    metavar="K",
    help="Training neighbours in each ball; chosen by cross-validation by default.",
)
@seed_option
@workers_option
@overwrite_option
@quiet_option
@catalogue_options
def command(posterior: Path, train: tuple[Path, ...], output: Path, quiet: bool, **options: Any) -> None:
    """Measure how well the training set represents each constituent.

    The ratio is the density of training galaxies over that of this catalogue's, at the constituent's fluxes.
    POSTERIOR (blended.hdf5 by default) must have kept its samples.

    \b
    Example:
      gmmz densityratio blended.hdf5 --train train.fits --threshold 0.2
    """
    refuse_typed(["bands"], "here: the bands are those of the posterior")
    from blendz_gmm.pipeline.densityratio import run_densityratio

    with progress_bar(quiet) as progress:
        summary = run_densityratio(posterior, train, output, progress=progress, **options)
    unfitted = f", {summary.not_fitted:,} of them not fitted" if summary.not_fitted else ""
    chosen = "" if options["neighbours"] else ", chosen by cross-validation"
    say(
        f"Wrote {output}: {summary.sources:,} sources{unfitted}.\n"
        f"Neighbours: {summary.neighbours} of {summary.training_galaxies:,} training galaxies{chosen}.\n"
        f"Ratios were divided by the largest, {summary.largest_ratio:.3g}; their mean is now "
        f"{summary.mean_ratio / summary.largest_ratio:.3g}.\n"
        f"Kept at {options['threshold']:g}: {summary.kept:,} ({summary.kept / summary.sources:.1%}).",
        quiet,
    )
