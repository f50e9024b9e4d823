"""`gmmz simulate`."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from blendz_gmm.catalogue.options import SHAPE_OPTIONS, CatalogueOptions
from blendz_gmm.cli.catalogue_options import catalogue_options
from blendz_gmm.cli.idle_options import READING_OPTIONS, refuse_typed
from blendz_gmm.cli.options import Command, output_option, overwrite_option, quiet_option, say, seed_option
from blendz_gmm.cli.progress import progress_bar
from blendz_gmm.limits import MAX_CONSTITUENTS

DEFAULT_SOURCES = 10_000


def _number(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise click.BadParameter("nan is not a number.")
    return value


def _templates(_: click.Context, __: click.Parameter, text: str | None) -> list[Path]:
    return [Path(name.strip()) for name in text.split(",")] if text else []


def _filters(_: click.Context, __: click.Parameter, text: str | None) -> dict[str, str] | None:
    if text is None:
        return None
    pairs = [re.fullmatch(r"\s*(\w{1,32})\s*=\s*(\S.*?)\s*", item, re.ASCII) for item in text.split(",")]
    if len({pair[1].lower() for pair in pairs if pair}) < len(pairs):
        raise click.BadParameter(
            "write it as g=sdss2010-g,r=my_r.txt, with band names of letters, digits and _ "
            "that differ by more than case."
        )
    return {pair[1]: pair[2] for pair in pairs if pair}


def _bands(_: click.Context, __: click.Parameter, text: str | None) -> list[str]:
    return [name.strip() for name in text.split(",")] if text else []


def _depths(_: click.Context, __: click.Parameter, text: str | None) -> list[float]:
    try:
        return [float(depth) for depth in text.split(",")] if text else []
    except ValueError as error:
        raise click.BadParameter("write it as 25.1,24.8, one magnitude for each filter.") from error


@click.command(
    cls=Command,
    usual="output survey sources blend_fraction blended companion_limit shapes seed overwrite",
)
@output_option("simulated.fits")
@click.option(
    "--sources",
    type=click.IntRange(1, 10**12),
    metavar="N",
    help=f"How many sources: {DEFAULT_SOURCES:,} by default, or all that --from can give.",
)
@click.option("--blended", is_flag=True, help="Make every source a blend.")
@click.option(
    "--blend-fraction",
    type=click.FloatRange(0, 1),
    callback=_number,
    metavar="F",
    help="Make this share of the sources blends.",
)
@click.option(
    "--constituents",
    type=click.IntRange(2, MAX_CONSTITUENTS),
    metavar="N",
    help="Galaxies in each blend; 2 by default.",
)
@click.option(
    "--survey",
    type=click.Choice(["lsst", "lsst-euclid"]),
    default="lsst",
    show_default=True,
    help="One of the paper's surveys.",
)
@click.option(
    "--magnitude-limit",
    type=click.FloatRange(21, 30),
    callback=_number,
    default=25.0,
    metavar="MAG",
    show_default=True,
    help="Keep sources measured to be brighter than this in the reference band.",
)
@click.option(
    "--companion-limit",
    type=float,
    callback=_number,
    metavar="MAG",
    help="The faintest constituent of a blend; the magnitude limit by default.",
)
@click.option(
    "--templates", callback=_templates, metavar="FILE,...", help="Your own spectra, as Angstrom and f_lambda."
)
@click.option(
    "--filters",
    callback=_filters,
    metavar="BAND=CURVE,...",
    help="Your own bands: text files, or speclite's names.",
)
@click.option(
    "--depths", callback=_depths, metavar="MAG,...", help="The 5-sigma AB depth of each of --filters."
)
@click.option(
    "--reference-band",
    default="i",
    metavar="BAND",
    show_default=True,
    help="The one of --filters that selects sources.",
)
@click.option(
    "--resolved",
    callback=_bands,
    metavar="BAND,...",
    help="Also write each constituent's own flux in these bands.",
)
@click.option(
    "--from",
    "from_catalogue",
    type=click.Path(path_type=Path),
    metavar="CATALOGUE",
    help="Make blends by adding up rows of this catalogue, instead of from templates.",
)
@seed_option
@overwrite_option
@quiet_option
@catalogue_options
def command(
    output: Path,
    sources: int | None,
    blended: bool,
    blend_fraction: float | None,
    constituents: int | None,
    from_catalogue: Path | None,
    seed: int,
    overwrite: bool,
    quiet: bool,
    reading: CatalogueOptions,
    **survey: Any,
) -> None:
    """Make a mock catalogue of single galaxies, blends or both. --shapes adds sizes and elongations.

    \b
    Examples:
      gmmz simulate -o train.fits --sources 10000
      gmmz simulate -o survey.fits --blend-fraction 0.2 --shapes --seed 1
      gmmz simulate -o blends.fits --from my-galaxies.fits
    """
    if click.get_current_context().get_parameter_source("blended") is ParameterSource.COMMANDLINE:
        refuse_typed(["blend_fraction"], "with --blended")
        blend_fraction = 1.0
    elif blend_fraction is None:
        blend_fraction = float(bool(blended or constituents or from_catalogue))
    if not blend_fraction:
        refuse_typed(
            ["constituents", "companion_limit", "resolved"], "without --blended or a --blend-fraction above 0"
        )
        survey["resolved"] = []
    if from_catalogue:
        refuse_typed([*survey, "shapes", *SHAPE_OPTIONS], "with --from")
    else:
        refuse_typed((name for name in READING_OPTIONS if name != "shapes"), "without --from")
        survey["shapes"] = bool(reading.shapes)
    if survey["filters"]:
        refuse_typed(["survey"], "with --filters")
    else:
        refuse_typed(["depths", "reference_band"], "without --filters")

    from blendz_gmm.pipeline.simulate import MockSurvey, run_add_rows, run_simulate

    options: dict[str, Any] = {
        "blend_fraction": blend_fraction,
        "constituents": constituents or 2,
        "seed": seed,
        "overwrite": overwrite,
    }
    with progress_bar(quiet) as progress:
        if from_catalogue:
            made = run_add_rows(
                output, [from_catalogue], reading, sources=sources, progress=progress, **options
            )
        else:
            made = run_simulate(
                output, MockSurvey(**survey), sources=sources or DEFAULT_SOURCES, progress=progress, **options
            )
    say(
        f"Wrote {output}: {made.sources:,} sources ({made.blends:,} blends) in {', '.join(made.bands)}.",
        quiet,
    )
