"""`gmmz reduce`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from blendz_gmm.cli.blend_summary import describe_blends
from blendz_gmm.cli.catalogue_options import catalogue_argument, catalogue_options
from blendz_gmm.cli.execution import describe_results, execution_options, headline, running
from blendz_gmm.cli.idle_options import refuse_typed
from blendz_gmm.cli.infer_settings import pair_options, pair_settings, settle_clash
from blendz_gmm.cli.options import Command, output_option, say
from blendz_gmm.cli.select import (
    calibration_option,
    ignore_depth_option,
    label_column_option,
    labels_option,
    parse_prior,
    prior_column_option,
    threshold_option,
)
from blendz_gmm.pipeline.executors.chunks import REDSHIFT_TABLE, shard_name

_FILE = click.Path(path_type=Path)
_PRIORS = ("blend_prior", "blend_prior_column", "calibration")


@click.command(cls=Command)
@catalogue_argument
@click.option("--model", type=_FILE, help="The model from `gmmz train`.  [default: model.hdf5]")
@click.option(
    "--train",
    type=_FILE,
    multiple=True,
    metavar="CATALOGUE",
    help="Instead of a model: fit one to this, with the defaults, and do not keep it. Repeatable.",
)
@output_option(None)
@click.option("--pz", type=_FILE, help="Also write the blend-aware p(z), in compact form (qp, .hdf5).")
@click.option(
    "--blend-prior",
    metavar="P|fit",
    callback=parse_prior,
    help="The share of this catalogue's sources that are blends.  [default: fit]",
)
@prior_column_option
@labels_option
@label_column_option
@calibration_option
@threshold_option
@ignore_depth_option
@pair_options
@execution_options
@catalogue_options
def command(catalogue: tuple[Path, ...], output: Path | None, pz: Path | None, **options: Any) -> None:
    """Make one table of redshifts and blend odds from a catalogue.

    The output is redshifts.fits by default, and its suffix picks the format. This does the work of `infer`,
    `infer --blended`, `select` and `compress` in one pass, and keeps no full posteriors.

    \b
    Example:
      gmmz reduce survey.fits --train train.fits
      gmmz reduce survey.fits --model model.hdf5 -o redshifts.parquet --pz pz.hdf5
    """
    settings, options["train"] = pair_settings(options), options["train"] or None
    settle_clash(options, "model", "train")
    settle_clash(options, *_PRIORS, "labels")
    if not options["labels"]:
        refuse_typed(["label_column"], "without --labels")
        options["label_column"] = None
    with running(options) as shared:
        if shared is None:
            return
        from blendz_gmm.pipeline.executors.resources import default_workers
        from blendz_gmm.pipeline.inputs.reduce_priors import Priors
        from blendz_gmm.pipeline.reduce import run_reduce

        priors = Priors(
            *(options[name] for name in (*_PRIORS, "threshold", "ignore_depth", "labels", "label_column"))
        )
        summary = run_reduce(
            catalogue,
            output or shard_name(REDSHIFT_TABLE, options["shard"]),
            model=None if options["train"] else options["model"] or Path("model.hdf5"),
            train=options["train"],
            settings=settings,
            priors=priors,
            pz=pz,
            threads=options["workers"] or default_workers(),
            **shared,
        )
    prior = f"column {priors.column}" if priors.column else priors.record["blend_prior"] or "from labels"
    lines = [
        headline(summary),
        *describe_results(summary),
        *describe_blends(summary.results, prior, priors.threshold),
    ]
    say("\n".join([*lines, *([f"The p(z) are in {pz}."] if pz else [])]), options["quiet"])
