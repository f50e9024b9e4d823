"""`gmmz reduce`."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

import click

from blendz_gmm.cli import train
from blendz_gmm.cli.catalogue_options import catalogue_argument, catalogue_options, own_reading_option
from blendz_gmm.cli.execution import execution_options, headline, running
from blendz_gmm.cli.idle_options import refuse_typed
from blendz_gmm.cli.infer_settings import pair_options, pair_settings, settle_clash
from blendz_gmm.cli.options import CatalogueOption, Command, output_option, say
from blendz_gmm.cli.progress import progress_bar
from blendz_gmm.cli.select import blend_options, parse_prior, settle_labels
from blendz_gmm.cli.training_options import model_settings
from blendz_gmm.pipeline.executors.chunks import REDSHIFT_TABLE, shard_name

_FILE = click.Path(path_type=Path)


@click.command(
    cls=Command,
    usual="train model output filters pz carry labels label_column calibration bands "
    "preset flux_unit shapes train_options workers resume overwrite",
)
@catalogue_argument
@click.option(
    "--train",
    type=_FILE,
    multiple=True,
    metavar="CATALOGUE",
    help="Galaxies with known redshifts, to fit a model to. It takes the options of `gmmz train`. "
    "Repeatable.",
)
@click.option("--model", type=_FILE, help="Instead: a model that exists.  [default: model.hdf5]")
@own_reading_option("--train-options", "The training catalogue's own reading options, in quotes.")
@output_option(None)
@click.option(
    "--pz", type=_FILE, help="The blend-aware p(z), in compact form (qp, .hdf5); --train writes one unasked."
)
@click.option(
    "--blend-prior",
    metavar="P|fit",
    callback=parse_prior,
    help="The share of this catalogue's sources that are blends. The threshold allows for it, so fewer are "
    "found than by select.  [default: fit]",
)
@blend_options
@own_reading_option("--label-options", "The labels' own reading options, such as '--id-column NAME'.")
@pair_options
@execution_options
@catalogue_options
def command(catalogue: tuple[Path, ...], output: Path | None, pz: Path | None, **options: Any) -> None:
    """Make one table of redshifts and blend odds from a catalogue, and say how far to trust it.

    With --train, the model is aimed at this survey, has the shapes and stars that the catalogues allow, and
    is kept beside the table with the p(z). The table is redshifts.fits, or has the format of -o's suffix.

    \b
    Example:
      gmmz reduce survey.fits --train spectra.fits
      gmmz reduce survey.fits --model model.hdf5 -o redshifts.parquet --pz pz.hdf5
    """
    settings, options["train"] = pair_settings(options), options["train"] or None
    settle_clash(options, "model", "train")
    settle_clash(options, "blend_prior", "blend_prior_column", "calibration", "labels")
    settle_labels(options)
    if not options["train"]:
        refuse_typed(["train_options", *(str(option.name) for option in _OF_TRAINING)], "without --train")
    with running(catalogue, options) as job, progress_bar(options["quiet"], unit="fits") as progress:
        if job is None:
            return
        from blendz_gmm.evaluation.verdict import Verdict
        from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
        from blendz_gmm.pipeline.reduce import run_reduce

        model = options["model"] or Path("model.hdf5")
        if options["train"]:
            from blendz_gmm.pipeline.inputs.own_model import OwnTraining

            # --error-floor is added to the survey's errors alone, as it is with --model.
            training, crossval = model_settings(options | {"error_floor": 0.0})
            model = OwnTraining.among(options, training, crossval=crossval, progress=progress)
        output = output or shard_name(REDSHIFT_TABLE, job.shard)
        summary = run_reduce(job, model, output, settings, BlendOptions.among(options), pz)
    kept = [f"{role} in {path}" for role, path in summary.files.items() if path and path != model]
    lines = [
        headline(summary),
        *[f"Kept the {' and the '.join(kept)}."] * bool(kept),
        str(Verdict.of(summary.record)),
    ]
    say("\n".join(lines), options["quiet"])


_OF_TRAINING = [
    copy.copy(option)
    for option in train.command.params
    if option.name not in {own.name for own in command.params} and not isinstance(option, CatalogueOption)
]
for _option in _OF_TRAINING:
    if isinstance(_option, click.Option) and _option.name == "target":
        _option.help = "The catalogue that the model is aimed at, or none; the survey by default."
command.params += _OF_TRAINING
