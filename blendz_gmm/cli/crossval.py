"""`gmmz crossval`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.cli.catalogue_options import catalogue_argument, catalogue_options
from blendz_gmm.cli.options import Command, output_option, overwrite_option, quiet_option, say, workers_option
from blendz_gmm.cli.progress import progress_bar
from blendz_gmm.cli.training_options import describe_left_out, training_options, training_settings
from blendz_gmm.limits import MAX_COMPONENTS
from blendz_gmm.training.settings import CRITERIA


def _sizes(_: click.Context, __: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        numbers = [int(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        numbers = []
    if numbers and min(numbers) >= 1 and max(numbers) <= MAX_COMPONENTS:
        if ":" not in text:
            return sorted(set(numbers))
        if len(numbers) <= 3 and numbers[0] <= numbers[1]:
            return list(range(numbers[0], numbers[1] + 1, *numbers[2:]))
    raise click.BadParameter(
        f"give FIRST:LAST:STEP or a list such as 10,20,40, from 1 to {MAX_COMPONENTS:,}."
    )


@click.command(
    cls=Command,
    usual="output components method bands preset redshift_column workers overwrite",
)
@catalogue_argument
@output_option("crossval.fits")
@click.option(
    "--components",
    metavar="FIRST:LAST:STEP",
    callback=_sizes,
    help="The sizes to try, as a range or a list; by default 5:100:5 for paper, and 2 to 160 for colour.",
)
@click.option(
    "--folds", type=click.IntRange(2, 100), default=3, metavar="K", show_default=True, help="How many folds."
)
@click.option(
    "--criterion",
    type=click.Choice(CRITERIA),
    help="The score that chooses; by default sigma_rms for paper, and cde_loss for colour.",
)
@training_options
@workers_option
@overwrite_option
@quiet_option
@catalogue_options
def command(
    catalogue: tuple[Path, ...],
    output: Path,
    components: list[int] | None,
    reading: CatalogueOptions,
    quiet: bool,
    **options: Any,
) -> None:
    """Compare numbers of components by cross-validation.

    \b
    Example:
      gmmz crossval train.fits --method paper --components 5:100:5
      gmmz train train.fits --method paper --components crossval.fits
    """
    settings = training_settings(options)
    from blendz_gmm.evaluation.text_tables import TextTable
    from blendz_gmm.pipeline.crossval import run_crossval
    from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs

    inputs = TrainingInputs.open(catalogue, reading, options["weight_column"], options["target"])
    passed = {name: options[name] for name in ("folds", "criterion", "workers", "overwrite")}
    with progress_bar(quiet, unit="fits") as progress:
        summary = run_crossval(inputs, output, settings, sizes=components, progress=progress, **passed)

    table = summary.table
    rows = [
        [str(size), *(f"{table[name][row]:.4f} +- {table[f'{name}_err'][row]:.4f}" for name in CRITERIA)]
        for row, size in enumerate(table["components"])
    ]
    lines = [str(TextTable("", ["components", *CRITERIA], rows, 0)), *describe_left_out(summary.left_out)]
    lines.append(f"Wrote {output}: {summary.components} components are best by {summary.criterion}.")
    say("\n".join(lines), quiet)
