"""The options of `infer` and `reduce` that decide the posteriors."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click
from click.core import ParameterSource

from blendz_gmm.catalogue.options import flag
from blendz_gmm.cli.idle_options import refuse_typed
from blendz_gmm.cli.options import Function, seed_option, stacked
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.settings import Correlation, InferenceSettings
from blendz_gmm.limits import MAX_CONSTITUENTS

#: Each setting's type, placeholder and help. The settings classes have the defaults and the limits.
_SETTINGS: dict[str, tuple[type, str, str]] = {
    "keep_samples": (int, "N", "Joint draws stored for each source; 0 stores none."),
    "draws": (int, "N", "Draws made for a source whose posterior meets the bounds."),
    "search_width": (int, "N", "Candidates kept at each step of the search for pairs; 0 sums them all."),
    "z_max": (float, "Z", "The end of the redshift grid; the model's by default."),
    "grid_points": (int, "N", "The size of the redshift grid; the model's by default."),
    "error_floor": (float, "FRACTION", "Added to each flux error in quadrature; the model's by default."),
    "selection_band": (str, "BAND", "The band in which the catalogue was selected; found by default."),
    "physical_pairs": (
        float,
        "SHARE",
        "The share of blends whose galaxies are at one redshift; about 0.17 in real ones.",
    ),
    "resolved": (str, "BAND,...", "Bands with each member's own flux, in flux_BAND_1 and flux_BAND_2."),
}
_CORRELATION: dict[str, tuple[type, str, str]] = {
    "r0": (float, "MPC", "The correlation length, comoving."),
    "gamma": (float, "SLOPE", "The slope of xi(r) = (r / r0)^-gamma."),
    "r_min": (float, "MPC", "xi is flat inside this separation."),
    "r_max": (float, "MPC", "xi is zero beyond this separation."),
    "cosmology": (str, "NAME", "The astropy cosmology that turns redshifts into distances."),
}
_BLEND_ONLY = ("correlation", "search_width", "physical_pairs", "resolved")
_NOT_REDUCED = {"keep_samples": 0, "resolved": None}


def _setting_options(table: dict[str, tuple[type, str, str]], owner: Any) -> list[Any]:
    defaults = {entry.name: entry.default for entry in fields(owner)}
    return [
        click.option(
            flag(name),
            type=kind,
            metavar=metavar,
            help=text if not defaults[name] else f"{text}  [default: {defaults[name]}]",
        )
        for name, (kind, metavar, text) in table.items()
    ]


def inference_options(function: Function) -> Function:
    """Add the options that `inference_settings` reads."""
    function = _add_settings(function, _SETTINGS)
    function = click.option(
        "--constituents",
        type=click.IntRange(1, MAX_CONSTITUENTS),
        metavar="N",
        help="Treat each source as N galaxies; --blended is 2.",
    )(function)
    return click.option("--blended", is_flag=True, help="Treat each source as two galaxies.")(function)


def pair_options(function: Function) -> Function:
    """Add the options that `pair_settings` reads."""
    return _add_settings(
        function, {name: entry for name, entry in _SETTINGS.items() if name not in _NOT_REDUCED}
    )


def _add_settings(function: Function, table: dict[str, tuple[type, str, str]]) -> Function:
    options = [
        *_setting_options(table, InferenceSettings),
        seed_option,
        click.option("--correlation", is_flag=True, help="Let the galaxies of a blend be clustered."),
        *_setting_options(_CORRELATION, Correlation),
    ]
    return stacked(*options)(function)


def pair_settings(options: dict[str, Any]) -> InferenceSettings:
    """The settings of the blends in `reduce`."""
    return inference_settings(options | _NOT_REDUCED | {"constituents": 2})


def inference_settings(options: dict[str, Any]) -> InferenceSettings:
    """The settings that the options ask for. No option is passed over in silence."""
    if options["constituents"] != 2:
        settle_clash(options, "blended", "constituents")
    constituents = options["constituents"] or (2 if options["blended"] else 1)
    if constituents == 1:
        refuse_typed([*_BLEND_ONLY, *_CORRELATION], "on single galaxies; add --blended")
        options.update(dict.fromkeys(_BLEND_ONLY))
    settle_clash(options, "correlation", "physical_pairs")
    if not options["correlation"]:
        refuse_typed(_CORRELATION, "without --correlation")
    try:
        correlation = Correlation(**_given(options, _CORRELATION)) if options["correlation"] else None
        return InferenceSettings(
            constituents=constituents,
            seed=options["seed"],
            correlation=correlation,
            **_given(options, _SETTINGS),
        )
    except GmmzError as error:
        raise click.UsageError(str(error)) from error


def settle_clash(options: dict[str, Any], *names: str) -> None:
    """Leave at most one of these options set. One on the command line beats those in the config file."""
    given = list(_given(options, names))
    chosen = [name for name in given if _typed(name)] or given
    if len(chosen) > 1:
        raise click.UsageError(f"{' and '.join(map(flag, chosen))} are alternatives.\nGive one of them.")
    options.update({name: None for name in given if name not in chosen})


def _given(options: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: options[name] for name in names if options[name] is not None and options[name] is not False}


def _typed(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE
