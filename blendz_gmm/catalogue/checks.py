"""Checks on a table's first rows, for mistakes that would spoil all of them."""

from __future__ import annotations

import shlex
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.catalogue.conversion.recipes import Recipe, Values, convert
from blendz_gmm.catalogue.conversion.units import is_magnitude_unit, resemble_magnitudes
from blendz_gmm.catalogue.discovery.columns import PEEK_ROWS, Fixable, listing
from blendz_gmm.catalogue.discovery.families import Measurement
from blendz_gmm.catalogue.discovery.names import is_line, quantity_of
from blendz_gmm.catalogue.discovery.plan import Plan
from blendz_gmm.catalogue.sources import numbers_in
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.tables.numbers import GROUPED, MISALIGNED, UNREADABLE, as_numbers, as_text
from blendz_gmm.tables.table import RawTable

#: Fewer rows than this prove nothing about a column.
_ENOUGH_ROWS = 10
#: The depth of one survey does not vary by this factor.
_FAR_LIMIT = 30


def check_first_rows(table: RawTable, plan: Plan) -> int:
    """Refuse columns that are plainly not what they are read as, and warn of what loses measurements.

    Returns the number of bands that have a measurement in these rows, or 0 if their fluxes may be magnitudes.
    """
    raw = table.read(plan.number_columns + plan.flag_columns, 0, min(table.n_rows, PEEK_ROWS))
    _check_text(table.name, {name: raw[name] for name in plan.number_columns})
    values = numbers_in(raw, plan.flag_columns)
    measured = sum(_check_band(table, recipe, values, plan) for recipe in plan.recipes.values())
    _check_names(table.name, [recipe.measurement for recipe in plan.recipes.values()])
    unitless = [recipe for recipe in plan.recipes.values() if recipe.scale is None]
    if (
        unitless
        and table.n_rows >= 50
        and all(resemble_magnitudes(values(r.measurement.value)) for r in unitless)
    ):
        option = f"--mag-column {shlex.quote(unitless[0].measurement.pattern or 'PATTERN')}"
        _warn(f"The fluxes of {table.name} look like magnitudes. If they are, give {option}.")
    named = [r.measurement.value for r in unitless if quantity_of(r.measurement.value.column) == "mag"]
    return 0 if any(resemble_magnitudes(values(ref)) for ref in named) else measured


def _warn(message: str) -> None:
    warnings.warn(message, GmmzWarning, stacklevel=3)


def _check_names(name: str, measurements: Sequence[Measurement]) -> None:
    if lines := [m.value for m in measurements if m.quantity == "flux" and is_line(m.label)]:
        _warn(
            f"In {name}, {listing(lines)} are named as emission lines, but are read as bands. gmmz needs "
            "fluxes through filters."
        )
    if guessed := [(m.value, m.error.ref) for m in measurements if m.guessed_error and m.error]:
        _warn(
            f"{name} has no error named after {guessed[0][0]}, so {guessed[0][1]} is taken for it, and "
            "likewise in the other bands."
        )


def _check_text(name: str, raw: Mapping[str, Array]) -> None:
    examples: dict[int, str] = {}
    for column, values in raw.items():
        rows = np.flatnonzero(as_numbers(values) == UNREADABLE) if values.dtype.kind in "SUOT" else ()
        for row in rows:
            text = as_text(values.flat[row])
            where = f"Row {row + 1} of {name} has {text[:40]!r} in the column {column!r}"
            if GROUPED.fullmatch(text):
                raise GmmzError(
                    f"{where}: a decimal comma or a thousands separator.\nSave plain numbers, as 1234.5."
                )
            if len(rows) > values.size / 2 and values.size > 2 and text != MISALIGNED:
                raise GmmzError(
                    f"{where}, and most rows have no number there.\nCorrect it, or choose another column."
                )
            misaligned = f"Row {row + 1} of {name} has too few or too many values"
            examples.setdefault(
                int(row), misaligned if text == MISALIGNED else f"{where}, which is not a number"
            )
    if examples:
        warnings.warn(
            f"{examples[min(examples)]}. Such rows are flagged or left out.", GmmzWarning, stacklevel=2
        )


def _check_band(table: RawTable, recipe: Recipe, values: Values, plan: Plan) -> bool:
    name, measurement, converted = table.name, recipe.measurement, convert(recipe, values)
    assert measurement.error is not None
    value, (error, kind) = values(measurement.value), measurement.error
    detected = np.isfinite(converted.flux) & ~converted.undetected
    measured = value[detected | converted.bad & np.isfinite(value)]
    if measurement.quantity == "mag" and len(measured) >= _ENOUGH_ROWS and not 3 < np.median(measured) < 40:
        raise Fixable(
            f"The column {measurement.value} of {name} is read as magnitudes, but its values are around "
            f"{np.median(measured):.3g}.",
            [{"flux_column": measurement.pattern}]
            if np.median(measured) > 0 and len(set(measured)) > len(measured) / 2
            else [],
            "Choose other columns, or name the markers in it with --unobserved-value.",
        )
    if measurement.quantity == "mag":  # those of the faintest sources can be as large as any magnitude
        mistaken = kind == "sigma" and detected.sum() > 2 and resemble_magnitudes(values(error)[detected])
    else:
        mistaken = is_magnitude_unit(table.columns[error.column].unit) or (
            quantity_of(error.column),
            quantity_of(measurement.value.column),
        ) == ("mag", "flux")
    if mistaken:
        raise GmmzError(
            f"The column {error} of {name} is read as the error of {measurement.value}, but holds magnitudes."
            "\nName the 1-sigma errors with --error-column."
        )
    negative = (values(error) < 0) & np.isfinite(values(error)) & ~np.isin(values(error), (-1, -99))
    like_limits = negative & (value > 0) & (values(error) < -0.1 * value) & ~np.isfinite(converted.flux)
    if measurement.quantity == "flux" and like_limits.any():
        _warn(
            f"In {like_limits.sum()} of the first {len(value)} rows of {name}, {measurement.value} has a "
            "negative error. If those are upper limits, as CIGALE writes them, give --upper-limits."
        )
    elif (converted.bad_error & (values(error) != UNREADABLE)).any() and not plan.bad_error_costs_row:
        _warn(f"Some errors in {name} are negative or impossible, so those bands count as unobserved there.")
    limits, errors = converted.error[converted.undetected], converted.error[detected]
    if len(limits) and len(errors) >= _ENOUGH_ROWS and not recipe.depth:
        least, most = np.quantile(errors, [0.05, 0.95])
        if np.mean((limits < least / _FAR_LIMIT) | (limits > most * _FAR_LIMIT)) > 0.2:
            _warn(
                f"The non-detections of {measurement.value} in {name} get errors far from those of its "
                f"detections, so {error} may not hold their limits. Set it to NaN there, and give "
                "--limiting-mag."
            )
    if converted.no_depth.any():
        warnings.warn(
            f"Some non-detections in {name} have no error or limiting magnitude, so they count as "
            "unobserved. Give the depths with --limiting-mag.",
            GmmzWarning,
            stacklevel=2,
        )
    return bool(np.isfinite(converted.flux).any())
