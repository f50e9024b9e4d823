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
from blendz_gmm.cli.training_options import training_options, training_settings
from blendz_gmm.limits import MAX_COMPONENTS, MAX_TRAINING_BLEND_FRACTION


def _components(context: click.Context, parameter: click.Parameter, text: str | None) -> int | Path | None:
    if text is None:
        return None
    if text.removeprefix("-").isdecimal():
        return click.IntRange(1, MAX_COMPONENTS).convert(int(text), parameter, context)
    if not Path(text).is_file():
        raise click.BadParameter(f"{text!r} is neither a whole number nor a file from 'gmmz crossval'.")
    return Path(text)


def _faint_limit(_: click.Context, __: click.Parameter, text: str) -> float | str:
    if text.lower() in ("auto", "none"):
        return text.lower()
    try:
        return float(text)
    except ValueError as error:
        raise click.BadParameter(f"{text!r} is not a magnitude, auto or none.") from error


@click.command(cls=Command)
@catalogue_argument
@output_option("model.hdf5")
@click.option(
    "--components",
    metavar="M|FILE",
    callback=_components,
    help="The number of components, or a table from `gmmz crossval`; chosen by default.",
)
@click.option(
    "--filters",
    metavar="FAMILY|BAND=CURVE,...",
    help="The bands' curves: speclite's families, its names, or text files. With --target they extend the "
    "prior to the magnitudes and redshifts that the training set lacks. Presets supply theirs.",
)
@click.option(
    "--extend/--no-extend",
    default=True,
    help="Extend the prior, if the filters are known and --target reaches past the training set.",
)
@click.option(
    "--redshift-prior",
    type=click.Path(path_type=Path),
    metavar="TABLE",
    help="p(z | m) for that extension, as rows of magnitude, redshift and perhaps weight; BPZ's by default.",
)
@click.option(
    "--stars",
    type=click.Path(path_type=Path),
    metavar="CATALOGUE",
    help="Learn stars from this catalogue, in place of the training rows at redshift 0.",
)
@click.option(
    "--learn-stars/--no-learn-stars",
    default=True,
    help="Learn stars from the training rows at redshift 0, if 100 or more are unlike the galaxies.",
)
@click.option(
    "--suspects",
    type=click.Path(path_type=Path),
    metavar="TABLE",
    help="Also write the ids of the galaxies whose redshifts are probably wrong.",
)
@click.option(
    "--faint-limit",
    metavar="MAG|auto|none",
    default="auto",
    callback=_faint_limit,
    help="Extend the prior to companions this faint (AB, reference band). By default the colour method goes "
    "to the 5-sigma depth, or at most two magnitudes past the training set.",
)
@click.option(
    "--selection-limit",
    type=float,
    metavar="MAG",
    help="Where the catalogue to be fitted is cut, which sets the zero of ln_bayes; found by default.",
)
@click.option(
    "--blend-fraction",
    type=click.FloatRange(0, MAX_TRAINING_BLEND_FRACTION),
    default=0.0,
    metavar="F",
    help="This share of the training sources are blends, labelled with their brightest galaxy's redshift.",
)
@click.option(
    "--calibrate/--no-calibrate",
    default=True,
    help="Score the model on held-out galaxies, and correct its flux errors and its odds of a blend by them.",
)
@click.option(
    "--sharpen/--no-sharpen",
    default=True,
    help="Raise p(z) to a power, if those galaxies show that it is too wide or too narrow.",
)
@click.option(
    "--alike-pairs",
    type=click.FloatRange(0, 0.9),
    metavar="SHARE",
    help="With shapes: the share of blends that have one galaxy's colours; up to a third by default.",
)
@training_options
@workers_option
@overwrite_option
@quiet_option
@catalogue_options
def command(
    catalogue: tuple[Path, ...],
    output: Path,
    components: int | Path | None,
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
    crossval = components if isinstance(components, Path) else None
    settings = training_settings(options | {"components": None if crossval else components})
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
