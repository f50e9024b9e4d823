"""`gmmz nz`."""

from __future__ import annotations

from dataclasses import fields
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
from blendz_gmm.errors import GmmzError
from blendz_gmm.training.tomography.settings import ESTIMATES, TomographySettings

_FILE = click.Path(path_type=Path)
_USUAL = (Path("single.hdf5"), Path("redshifts.fits"))


@click.command(
    cls=Command,
    usual="edges cut output by weights bins realisations train model workers overwrite",
)
@click.argument("posteriors", nargs=-1, type=_FILE, metavar="[POSTERIOR]...")
@click.option(
    "--train", type=_FILE, multiple=True, help="The model's training catalogue, if it has moved. Repeatable."
)
@click.option("--edges", required=True, metavar="Z,Z,...", help="The edges of the bins, in rising order.")
@output_option("nz.hdf5")
@click.option(
    "--by",
    type=click.Choice(ESTIMATES),
    default=TomographySettings.by,
    show_default=True,
    help="The estimate that decides a source's bin.",
)
@click.option(
    "--cut",
    multiple=True,
    metavar="'COLUMN<NUMBER'",
    help="Keep the rows of a redshift table that pass, as in 'p_outlier<0.05'. Repeatable.",
)
@click.option("--weights", metavar="COLUMN", help="Weight the sources by this column, which infer carried.")
@click.option("--bins", type=_FILE, help="Also write each source's bin to this file.")
@click.option(
    "--first-id",
    type=int,
    metavar="N",
    help="Number the sources in --bins from N, as DESC's n(z) challenge wants.",
)
@click.option("--realisations", type=_FILE, help="Also write draws of each bin's n(z) to this file.")
@click.option(
    "--realisation-count",
    type=int,
    metavar="N",
    default=TomographySettings.realisation_count,
    show_default=True,
    help="How many draws of each bin.",
)
@click.option(
    "--correct/--no-correct",
    default=True,
    show_default=True,
    help="Correct the stacked posteriors by held-out training galaxies.",
)
@click.option(
    "--folds",
    type=int,
    metavar="K",
    default=TomographySettings.folds,
    show_default=True,
    help="How many times to fit the model again, each without a part of its galaxies.",
)
@click.option(
    "--model", type=_FILE, help="The model that made the posteriors; looked for beside them by default."
)
@click.option(
    "--target", type=_FILE, multiple=True, help="The catalogue given to train --target, if it has moved."
)
@seed_option
@workers_option
@overwrite_option
@quiet_option
@catalogue_options
def command(
    posteriors: tuple[Path, ...],
    train: tuple[Path, ...],
    target: tuple[Path, ...],
    output: Path,
    quiet: bool,
    **options: Any,
) -> None:
    """Find the redshift distribution of each tomographic bin, with its uncertainty.

    Each POSTERIOR is a table from reduce, or a p(z) from infer or select --pz; by default single.hdf5 or else
    redshifts.fits. The model and its catalogues are looked for. Reading options are for the training one.

    \b
    Example:
      gmmz nz redshifts.fits --edges 0,0.42,0.64,0.87,1.2,2.5 --cut 'p_outlier<0.05'
    """
    if options["realisations"] is None:
        refuse_typed(["realisation_count"], "without --realisations")
    try:
        settings = TomographySettings(
            **{entry.name: options.pop(entry.name) for entry in fields(TomographySettings)}
        )
    except GmmzError as error:
        raise click.UsageError(str(error)) from error
    from blendz_gmm.evaluation.tomography_table import bins_table
    from blendz_gmm.pipeline.nz import run_nz

    with progress_bar(quiet, "folds") as progress:
        result = run_nz(
            posteriors or [next((path for path in _USUAL if path.exists()), _USUAL[0])],
            train or None,
            output,
            settings,
            target=target or None,
            progress=progress,
            **options,
        )
    totals = result.provenance.results
    written = ", ".join(str(path) for path in (output, options["bins"], options["realisations"]) if path)
    title = (
        f"Wrote {written}: {totals['binned']:,} of {totals['sources']:,} sources are binned.\n"
        f"The stacks were {'corrected' if settings.correct else 'tested'} by {totals['held_out']:,} held-out "
        "training galaxies."
    )
    say(str(bins_table(title, result)), quiet)
