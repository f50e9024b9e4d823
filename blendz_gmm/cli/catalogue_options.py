"""The argument and options that say which catalogue to read, and how."""

from __future__ import annotations

import functools
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from blendz_gmm.catalogue.options import (
    ALTERNATIVES,
    ERROR_COSTS,
    MAGNITUDE_SYSTEMS,
    NAN_MEANINGS,
    CatalogueOptions,
    flag,
)
from blendz_gmm.catalogue.presets import preset_names
from blendz_gmm.cli.options import CatalogueOption
from blendz_gmm.errors import GmmzError

catalogue_argument = click.argument("catalogue", nargs=-1, type=click.Path(path_type=Path))

#: Each option's placeholder, or its choices, and its help.
_OPTIONS: dict[str, tuple[str | tuple[str, ...], str]] = {
    "bands": ("u,g,r", "The bands to use; all that are found by default."),
    "preset": (preset_names(), "A survey's columns, units, markers and dust correction."),
    "table": ("NAME", "The FITS HDU, HDF5 path or VOTable table, if the file has several."),
    "column_names": ("A,B,...", "All the columns of a text file whose header is wrong or absent."),
    "id_column": ("NAME", "The ids. Several columns (A,B,C) are joined into one; none numbers the rows."),
    "redshift_column": ("NAME", "The true redshifts; A,B for blends."),
    "redshift_error_column": ("NAME", "Their errors."),
    "unknown_redshift": ("X,...", "Markers of no redshift, or none; a pile-up such as 9.9999 by default."),
    "flux_column": ("PATTERN", "The fluxes, such as '{band}_cModelFlux', or a vector column."),
    "mag_column": ("PATTERN", "The magnitudes, such as 'mag_{band}'."),
    "error_column": ("PATTERN", "The 1-sigma errors of the fluxes or magnitudes."),
    "ivar_column": ("PATTERN", "Their inverse variances, instead of errors."),
    "map_band": ("BAND=NAME", "The file's name for a band, or BAND=COLUMN,ERROR_COLUMN. Repeatable."),
    "flux_unit": ("UNIT", "The unit of the fluxes, such as nJy, uJy or nanomaggies."),
    "zero_point": ("MAG", "The AB magnitude of unit flux: 25, or u=25,g=25.1."),
    "mag_system": (MAGNITUDE_SYSTEMS, "Ordinary magnitudes (the default), or SDSS's asinh ones."),
    "softening": ("BAND=B,...", "The b of asinh magnitudes other than SDSS's, in maggies."),
    "ab_offset": ("BAND=MAG,...", "AB minus the file's magnitudes; for Vega, j=0.91,h=1.39."),
    "deredden": ("", "Correct for Galactic dust; on when an option or preset names a dust column."),
    "extinction_column": ("PATTERN", "Each band's extinction, in magnitudes."),
    "transmission_column": ("PATTERN", "Each band's Milky Way transmission."),
    "ebv_column": ("NAME", "E(B-V); it needs --ebv-coefficients."),
    "ebv_coefficients": ("BAND=R,...", "Each band's extinction for unit E(B-V)."),
    "nan_means": (NAN_MEANINGS, "What a NaN or empty measurement is; unobserved by default."),
    "undetected_value": ("X,...", "Markers of a non-detection, or none; 99 for magnitudes by default."),
    "unobserved_value": ("X,...", "Markers of no measurement, or none; -99, -9999 and the like by default."),
    "flag_column": (
        "PATTERN",
        "Flags that make a band unobserved where set, or none; a survey's by default.",
    ),
    "bad_error_costs": (ERROR_COSTS, "What an impossible error makes unusable; its band by default."),
    "upper_limits": ("", "Take a flux with a negative error for a non-detection, as CIGALE writes them."),
    "limiting_mag": ("BAND=MAG,...", "1-sigma AB depths, for non-detections that have no error."),
    "shapes": ("", "Use sizes and ellipticities, from the survey's usual columns; on if a column is named."),
    "size_column": ("NAME", "Each source's radius, such as the half-light radius, with the seeing left in."),
    "elongation_column": ("NAME", "Its axis ratio, a / b or b / a."),
    "moment_columns": ("XX,YY,XY", "Its second moments, instead of those two."),
    "psf_size_column": ("NAME", "The PSF's radius, measured as the source's is."),
    "psf_moment_columns": ("XX,YY,XY", "The PSF's second moments, instead."),
}


def _option(name: str) -> Callable[[Any], Any]:
    shape, text = _OPTIONS[name]
    if not shape:
        return click.option(
            f"{flag(name)}/{flag(f'no_{name}')}", cls=CatalogueOption, default=None, help=text
        )
    return click.option(
        flag(name),
        cls=click.Option if name == "bands" else CatalogueOption,
        type=click.Choice(shape, case_sensitive=False) if isinstance(shape, tuple) else str,
        metavar=None if isinstance(shape, tuple) else shape,
        multiple=name == "map_band",
        help=text,
    )


def catalogue_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--bands` and the reading options to a command, which receives them as one `reading`."""

    @functools.wraps(function)
    def with_reading(*args: Any, **values: Any) -> Any:
        reading = _reading({name: values.pop(name) for name in _OPTIONS})
        return function(*args, reading=reading, **values)

    for name in reversed(_OPTIONS):
        _option(name)(with_reading)
    return with_reading


def _reading(values: dict[str, Any]) -> CatalogueOptions:
    ctx = click.get_current_context()
    for group in ALTERNATIVES:
        typed = [name for name in group if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE]
        if typed:  # a flag beats the config file's alternative to it
            values.update({name: None for name in group if name not in typed})
    try:
        return CatalogueOptions(**{name: value for name, value in values.items() if value != ()})
    except GmmzError as error:
        raise click.UsageError(str(error), ctx) from error


def own_reading_option(name: str, text: str) -> Callable[[Any], Any]:
    """An option whose value is the reading options of a second catalogue, as they would be typed."""

    def parse(ctx: click.Context, _: click.Parameter, typed: str | None) -> CatalogueOptions | None:
        if typed is None:
            return None
        command = click.command(add_help_option=False)(catalogue_options(lambda reading: reading))
        try:
            with command.make_context(name, shlex.split(typed)) as inner:
                return command.invoke(inner)
        except (click.UsageError, ValueError) as error:
            raise click.BadParameter(str(error), ctx) from error

    return click.option(name, metavar="'OPTIONS'", callback=parse, help=text)
