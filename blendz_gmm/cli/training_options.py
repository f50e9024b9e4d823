"""The options of `train`, which `reduce --train` takes too, and those of them that `crossval` shares."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from blendz_gmm import limits
from blendz_gmm.cli.options import seed_option, stacked
from blendz_gmm.training.settings import METHODS, TARGET_WEIGHTS, TrainingSettings

_DEFAULTS = TrainingSettings()


def _components(context: click.Context, parameter: click.Parameter, text: str | None) -> int | Path | None:
    if text is None:
        return None
    if text.removeprefix("-").isdecimal():
        return click.IntRange(1, limits.MAX_COMPONENTS).convert(int(text), parameter, context)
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


_OF_A_MODEL = (
    click.option(
        "--components",
        metavar="M|FILE",
        callback=_components,
        help="The number of components, or a table from `gmmz crossval`; chosen by default.",
    ),
    click.option(
        "--filters",
        metavar="FAMILY|BAND=CURVE,...",
        help="The bands' curves: speclite's families, its names, or text files. With --target they extend "
        "the prior to the magnitudes and redshifts that the training set lacks. Presets supply theirs.",
    ),
    click.option(
        "--extend/--no-extend",
        default=True,
        help="Extend the prior, if the filters are known and --target reaches past the training set.",
    ),
    click.option(
        "--redshift-prior",
        type=click.Path(path_type=Path),
        metavar="TABLE",
        help="p(z | m) for that extension, as rows of magnitude, redshift and perhaps weight; BPZ's by "
        "default.",
    ),
    click.option(
        "--stars",
        type=click.Path(path_type=Path),
        metavar="CATALOGUE",
        help="Learn stars from this catalogue, in place of the training rows at redshift 0.",
    ),
    click.option(
        "--learn-stars/--no-learn-stars",
        default=True,
        help="Learn stars from the training rows at redshift 0, if 100 or more are unlike the galaxies.",
    ),
    click.option(
        "--suspects",
        type=click.Path(path_type=Path),
        metavar="TABLE",
        help="Also write the ids of the galaxies whose redshifts are probably wrong.",
    ),
    click.option(
        "--faint-limit",
        metavar="MAG|auto|none",
        default="auto",
        callback=_faint_limit,
        help="Extend the prior to companions this faint (AB, reference band). By default the colour method "
        "goes to the 5-sigma depth, or at most two magnitudes past the training set.",
    ),
    click.option(
        "--selection-limit",
        type=float,
        metavar="MAG",
        help="Where the catalogue to be fitted is cut, which sets the zero of ln_bayes; found by default.",
    ),
    click.option(
        "--blend-fraction",
        type=click.FloatRange(0, limits.MAX_TRAINING_BLEND_FRACTION),
        default=0.0,
        metavar="F",
        help="This share of the training sources are blends, labelled with their brightest galaxy's "
        "redshift.",
    ),
    click.option(
        "--calibrate/--no-calibrate",
        default=True,
        help="Score the model on held-out galaxies, and correct its flux errors and its odds of a blend by "
        "them.",
    ),
    click.option(
        "--sharpen/--no-sharpen",
        default=True,
        help="Raise p(z) to a power, if those galaxies show that it is too wide or too narrow.",
    ),
    click.option(
        "--alike-pairs",
        type=click.FloatRange(0, 0.9),
        metavar="SHARE",
        help="With shapes: the share of blends that have one galaxy's colours; up to a third by default.",
    ),
)
_OPTIONS = (
    click.option(
        "--method",
        type=click.Choice(METHODS),
        default=_DEFAULTS.method,
        show_default=True,
        help="Fit in colour, or in linear flux as the paper does.",
    ),
    click.option(
        "--fits",
        type=click.IntRange(1, limits.MAX_FITS),
        metavar="N",
        help="Fits from different starts: colour averages them (4 to 10), paper keeps the likeliest (2).",
    ),
    click.option(
        "--reference-band", metavar="BAND", help="The band that defines brightness; chosen by default."
    ),
    click.option("--weight-column", metavar="NAME", help="A column of training weights."),
    click.option(
        "--target",
        type=click.Path(path_type=Path),
        metavar="CATALOGUE",
        help="The survey that the model is for: the prior takes its number counts and its mix of colours.",
    ),
    click.option(
        "--target-weights",
        type=click.Choice(TARGET_WEIGHTS),
        default=_DEFAULTS.target_weights,
        show_default=True,
        help="With --target: weight the fitted components, or the galaxies before the fit, which is noisier.",
    ),
    click.option(
        "--screen/--no-screen",
        default=_DEFAULTS.screen,
        help="Count a repeated galaxy once, and weight down redshifts that look wrong.",
    ),
    click.option("--log-redshift", is_flag=True, help="Fit ln z instead of z."),
    click.option(
        "--error-floor",
        type=click.FloatRange(0, 1),
        default=_DEFAULTS.error_floor,
        metavar="FRACTION",
        help="Add this fraction of each flux to its error, in quadrature; infer then does too.",
    ),
    click.option(
        "--max-steps",
        type=click.IntRange(min=1),
        default=_DEFAULTS.max_steps,
        metavar="N",
        show_default=True,
        help="The most steps of a fit.",
    ),
    click.option(
        "--tolerance",
        type=click.FloatRange(0, 1),
        default=_DEFAULTS.tolerance,
        metavar="GAIN",
        show_default=True,
        help="Stop when the ln likelihood per galaxy rises by less than this per step.",
    ),
    seed_option,
)


training_options = stacked(*_OPTIONS)
model_options = stacked(*_OF_A_MODEL, *_OPTIONS)


def model_settings(options: dict[str, Any]) -> tuple[TrainingSettings, Path | None]:
    """The settings among `model_options`, and the table from `crossval` if --components names one."""
    crossval = options["components"] if isinstance(options["components"], Path) else None
    return training_settings(options | ({"components": None} if crossval else {})), crossval


def training_settings(options: dict[str, Any]) -> TrainingSettings:
    """The settings among a command's options."""
    return TrainingSettings(
        **{field.name: options[field.name] for field in fields(_DEFAULTS) if field.name in options}
    )


def describe_left_out(left_out: dict[str, int]) -> list[str]:
    """A line for each reason that rows were not trained on."""
    return [
        f"Left out {count:,} row{'s' * (count != 1)} with {reason}." for reason, count in left_out.items()
    ]
