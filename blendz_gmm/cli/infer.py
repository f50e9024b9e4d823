"""`gmmz infer`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.cli.catalogue_options import catalogue_argument, catalogue_options
from blendz_gmm.cli.execution import describe_results, execution_options, headline, running
from blendz_gmm.cli.infer_settings import inference_options, inference_settings
from blendz_gmm.cli.options import Command, output_option, say
from blendz_gmm.pipeline.executors.chunks import default_output


@click.command(
    cls=Command,
    usual="model output blended keep_samples carry bands preset flux_unit shard workers resume overwrite",
)
@catalogue_argument
@click.option(
    "--model",
    type=click.Path(path_type=Path),
    default="model.hdf5",
    show_default=True,
    help="The model from `gmmz train`.",
)
@output_option(None)
@inference_options
@click.option(
    "--calibration",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Take the selection band of this table, whose priors select will apply.",
)
@execution_options
@catalogue_options
def command(catalogue: tuple[Path, ...], model: Path, output: Path | None, **options: Any) -> None:
    """Compute each source's redshift posterior and evidence.

    The output is single.hdf5, blended.hdf5 or triple.hdf5 by default; qp and RAIL open it. The bands are the
    model's, and --bands leaves some of them out. The numbers do not depend on how the work is split.

    \b
    Example:
      gmmz infer survey.fits --model model.hdf5 -o single.hdf5
      gmmz infer survey.fits --blended --keep-samples 0 --resume
    """
    settings = inference_settings(options)
    with running(catalogue, options) as job:
        if job is None:
            return
        from blendz_gmm.pipeline.infer import run_infer

        output = output or default_output(settings.constituents, options["shard"])
        summary = run_infer(job, model, output, settings, options["calibration"])
    say("\n".join([headline(summary), *describe_results(summary)]), options["quiet"])
