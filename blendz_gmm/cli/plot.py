"""`gmmz plot`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.cli.catalogue_options import catalogue_options
from blendz_gmm.cli.idle_options import PHOTOMETRY_OPTIONS, READING_OPTIONS, refuse_typed, warn_of_typed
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


class _PlotCommand(Command):
    """The figures load matplotlib, so they are looked up only when they are needed."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        from blendz_gmm.evaluation.figures import FIGURES

        with formatter.section("KIND is one of"):
            formatter.write_dl([(name, kind.caption) for name, kind in FIGURES.items()])


def _known_kind(ctx: click.Context, parameter: click.Parameter, name: str) -> str:
    from blendz_gmm.evaluation.figures import FIGURES

    return click.Choice(list(FIGURES)).convert(name, parameter, ctx)


@click.command(cls=_PlotCommand, usual="truth ids train output overwrite")
@click.argument("kind", callback=_known_kind)
@results_argument
@truth_option
@label_option
@train_option
@click.option(
    "--id", "ids", multiple=True, metavar="ID", help="The source to draw. Repeat it for more panels of pdf."
)
@click.option(
    "--row", "rows", type=click.IntRange(min=0), multiple=True, metavar="N", help="The same by row, from 0."
)
@click.option(
    "--catalogue",
    type=click.Path(path_type=Path),
    multiple=True,
    help="For source: the catalogue of the redshift table, if it has moved.",
)
@estimate_option
@singles_evidence_option
@output_option(None)
@overwrite_option
@quiet_option
@catalogue_options
def command(
    kind: str,
    results: tuple[Path, ...],
    output: Path | None,
    overwrite: bool,
    quiet: bool,
    reading: CatalogueOptions,
    **given: Any,
) -> None:
    """Draw one figure, to KIND.png unless -o names another PNG or PDF file.

    It is drawn from the result FILES named, or from those in FOLDER (this one, by default).

    \b
    Examples:
      gmmz plot redshifts blended.hdf5 --truth survey.fits
      gmmz plot source redshifts.fits --id 17 -o source-17.pdf
    """
    from blendz_gmm.evaluation.figures import FIGURES
    from blendz_gmm.evaluation.result_set import ResultSet
    from blendz_gmm.pipeline.plot import run_plot

    options = {name: value for name, value in given.items() if name in FIGURES[kind].options}
    refuse_typed(given.keys() - options.keys(), f"on the {kind} figure")
    if not options.get("truth"):
        refuse_typed(["label_column"], "without --truth")
    if not (options.get("truth") or options.get("train") or kind == "source"):
        refuse_typed(READING_OPTIONS, "without a catalogue to read")
    elif not FIGURES[kind].reads_photometry:
        warn_of_typed(PHOTOMETRY_OPTIONS, f"on the {kind} figure, which reads no photometry")
    output = output or Path(f"{kind}.png")
    run_plot(kind, ResultSet(results, reading, **options), output, overwrite=overwrite)
    say(f"Wrote {output}.", quiet)
