"""`gmmz select`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from blendz_gmm.cli.catalogue_options import catalogue_options
from blendz_gmm.cli.idle_options import PHOTOMETRY_OPTIONS, READING_OPTIONS, refuse_typed, warn_of_typed
from blendz_gmm.cli.infer_settings import settle_clash
from blendz_gmm.cli.options import Command, output_option, overwrite_option, quiet_option, say, stacked

_FILE = click.Path(path_type=Path)


def parse_prior(_context: click.Context, _option: click.Parameter, text: str | None) -> float | str | None:
    """The value of --blend-prior."""
    if text is None or text == "fit":
        return text
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise click.BadParameter(f"{text!r} is neither a probability between 0 and 1 nor 'fit'.")


#: What `select` and `reduce` share of `BlendOptions`.
blend_options = stacked(
    click.option("--blend-prior-column", metavar="NAME", help="A column with each source's own prior."),
    click.option(
        "--labels",
        type=_FILE,
        metavar="CATALOGUE",
        help="Calibrate p_blend on the sources whose ids this has.",
    ),
    click.option(
        "--label-column", metavar="NAME", help="With --labels: the number of galaxies in each source."
    ),
    click.option(
        "--bright-labels",
        is_flag=True,
        help="The labels count only companions within two magnitudes, and calibrate p_bright_companion.",
    ),
    click.option(
        "--calibration",
        type=_FILE,
        metavar="FILE",
        help="Apply the priors in a table from reduce or select as they stand, and fit none.",
    ),
    click.option(
        "--threshold",
        type=float,
        metavar="LN_ODDS",
        default=1.0,
        show_default=True,
        help="The ln posterior odds above which a source counts as a blend.",
    ),
    click.option(
        "--ignore-depth",
        is_flag=True,
        help="Take the catalogue to have the model's own depth, so that a prior (in select, 0.5 by default) "
        "multiplies the Bayes factor as it stands.",
    ),
)


def settle_labels(options: dict[str, Any]) -> None:
    """Without labels, the options about them are refused if typed, and dropped if in the config file."""
    if not options["labels"]:
        refuse_typed(options.keys() & {"label_column", "bright_labels", "label_options"}, "without --labels")
        options.update(label_column=None, bright_labels=False)


@click.command(
    cls=Command,
    usual="output blend_prior labels label_column calibration threshold pz nz overwrite",
)
@click.argument("single", type=_FILE, default="single.hdf5")
@click.argument("blended", type=_FILE, default="blended.hdf5")
@click.argument("triple", type=_FILE, required=False)
@output_option("evidence.fits")
@click.option(
    "--blend-prior",
    metavar="P|fit",
    callback=parse_prior,
    help="The share of this catalogue's sources that are blends, or fit to find it from their evidences. "
    "By default p_blend uses the fitted share, but the threshold applies to ln_bayes, as in the paper; that "
    "finds more blends than reduce does.",
)
@click.option(
    "--prior-catalogue",
    type=_FILE,
    multiple=True,
    help="The catalogue that has --blend-prior-column, if infer did not carry it. Repeatable.",
)
@blend_options
@click.option("--pz", type=_FILE, help="Also write the blend-aware p(z) of the brightest galaxy (qp, .hdf5).")
@click.option("--nz", type=_FILE, help="Also write the sample's n(z), counting every constituent (a table).")
@overwrite_option
@quiet_option
@catalogue_options
def command(
    single: Path, blended: Path, triple: Path | None, output: Path, quiet: bool, **options: Any
) -> None:
    """Decide which sources are blends, from their evidences.

    SINGLE, BLENDED and TRIPLE are posteriors of one catalogue from `gmmz infer`; the first two default to
    single.hdf5 and blended.hdf5.

    \b
    Example:
      gmmz select single.hdf5 blended.hdf5 --pz pz.hdf5
      gmmz select --labels hst.fits --label-column n_galaxies
    """
    if options["labels"] and options["calibration"]:
        settle_clash(options, "labels", "calibration")
    settle_labels(options)
    source = click.get_current_context().get_parameter_source
    if options["labels"] or options["calibration"]:  # they beat a prior in the config file
        refuse_typed(
            ["blend_prior", "blend_prior_column"], "with --labels or --calibration, which give the prior"
        )
        options |= {"blend_prior": None, "blend_prior_column": None}
    elif source("blend_prior") is ParameterSource.COMMANDLINE:  # it beats a column in the config file
        refuse_typed(["blend_prior_column"], "with --blend-prior")
        options["blend_prior_column"] = None
    if not options["blend_prior_column"]:
        refuse_typed(["prior_catalogue"], "without --blend-prior-column")
    if not (options["labels"] or (options["blend_prior_column"] and options["prior_catalogue"])):
        refuse_typed(READING_OPTIONS, "without --prior-catalogue or --labels")
    refuse_typed(["bands"], "here: the bands are those of the posteriors")
    warn_of_typed(PHOTOMETRY_OPTIONS, "here: only ids and one column are read from a catalogue")
    from blendz_gmm.evaluation.verdict import describe_blends
    from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
    from blendz_gmm.pipeline.select import run_select

    outputs = {name: options[name] for name in ("pz", "nz", "overwrite")}
    posteriors = [single, blended, triple] if triple else [single, blended]
    table = run_select(posteriors, output, BlendOptions.among(options), **outputs)
    written = ", ".join(str(path) for path in (output, options["pz"], options["nz"]) if path)
    say(
        "\n".join([f"Wrote {written}: {table.results['sources']:,} sources.", *describe_blends(table)]), quiet
    )
