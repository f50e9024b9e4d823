"""`gmmz train`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.cli.catalogue_options import catalogue_argument, catalogue_options
from blendz_gmm.cli.model_summary import describe_model
from blendz_gmm.cli.options import Command, output_option, overwrite_option, quiet_option, say, workers_option
from blendz_gmm.cli.progress import progress_bar
from blendz_gmm.cli.training_options import model_options, model_settings


@click.command(
    cls=Command,
    usual="output target filters shapes stars blend_fraction components suspects "
    "bands preset redshift_column flux_unit workers overwrite",
)
@catalogue_argument
@output_option("model.hdf5")
@model_options
@workers_option
@overwrite_option
@quiet_option
@catalogue_options
def command(
    catalogue: tuple[Path, ...],
    output: Path,
    reading: CatalogueOptions,
    workers: int | None,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Learn the prior from galaxies with known redshifts.

    With redshift_1 and redshift_2 columns, it learns a model of blends instead.

    \b
    Example:
      gmmz train train.fits
      gmmz train train.fits --target survey.fits --filters lsst2023
      gmmz train train.fits --method paper --components 90 -o paper.hdf5
    """
    settings, crossval = model_settings(options)
    from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
    from blendz_gmm.pipeline.train import run_train

    inputs = TrainingInputs.open(
        catalogue, reading, options["weight_column"], options["target"], options["stars"]
    )
    with progress_bar(quiet, unit="fits") as progress:
        model = run_train(
            inputs,
            output,
            settings,
            crossval=crossval,
            suspects=options["suspects"],
            workers=workers,
            overwrite=overwrite,
            progress=progress,
        )
    say("\n".join(describe_model(model, output, settings, options["suspects"])), quiet)
