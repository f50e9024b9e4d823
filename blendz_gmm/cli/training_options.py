"""The options that `train` and `crossval` share."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from blendz_gmm import limits
from blendz_gmm.cli.options import Function, seed_option
from blendz_gmm.training.settings import METHODS, TARGET_WEIGHTS, TrainingSettings

_DEFAULTS = TrainingSettings()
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


def training_options(function: Function) -> Function:
    """Add the shared options to a command."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function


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
