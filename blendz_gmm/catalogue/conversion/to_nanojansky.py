"""Working out what each band's numbers mean: unit, magnitude system, dust and markers.

An option beats the file's header, which beats a survey's convention.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from blendz_gmm.catalogue.conversion.recipes import Dust, Markers, Recipe
from blendz_gmm.catalogue.conversion.units import (
    ASINH_SOFTENING,
    FLUX_UNITS,
    MAGGY,
    is_magnitude_unit,
    nanojanskys,
)
from blendz_gmm.catalogue.discovery.band_columns import column_for
from blendz_gmm.catalogue.discovery.bands import match_bands, split_band
from blendz_gmm.catalogue.discovery.columns import Columns, Fixable, Ref, listing
from blendz_gmm.catalogue.discovery.families import Measurement
from blendz_gmm.catalogue.discovery.names import says_dereddened
from blendz_gmm.catalogue.options import ALL_BANDS, Settings, flag
from blendz_gmm.catalogue.presets import Preset, recognised_preset, survey_dereddened
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.photometry import flux_of_magnitude

_DUST_OPTIONS = ("extinction_column", "transmission_column", "ebv_column")
_USUAL_DUST = (
    {"extinction_column": "extinction"},
    {"extinction_column": "extinction_{band}"},
    {"extinction_column": "{band}_extinction"},
    {"extinction_column": "a_{band}"},
    {"transmission_column": "mw_transmission"},
    {"transmission_column": "mw_transmission_{band}"},
    {"ebv_column": "ebv"},
    {"ebv_column": "ebv_sfd98"},
    {"ebv_column": "e_bv"},
)
_MAX_MAGNITUDES = 200  # beyond this, 10**(0.4 m) is no use as a float


def make_recipes(
    columns: Columns,
    measurements: Sequence[Measurement],
    settings: Settings,
    preset: Preset | None,
    native: Collection[Ref],
) -> tuple[Recipe, ...]:
    """How to turn each measurement into a flux. The preset's unit holds only for the `native` columns."""
    _warn_of_unused(columns, measurements, settings)
    own = {
        name: _per_band(settings, name, measurements)
        for name in ("zero_point", "ab_offset", "limiting_mag", "softening")
    }
    dust = _dust(columns, measurements, settings, preset)
    markers = Markers(
        settings.get("undetected_value"),
        settings.get("unobserved_value"),
        settings.get("nan_means", preset and preset.nan_means) == "undetected",
        preset.unobserved_below if preset and "unobserved_value" not in settings else None,
        bool(settings.get("upper_limits")),
    )
    recipes = []
    for measurement in measurements:
        band = measurement.band
        survey = preset if measurement.value in native else None
        for ref in (measurement.value, *(measurement.error or ())[:1]):
            survey = survey or recognised_preset(ref.column, columns)
        usual = survey.units if survey else {}
        familiar = split_band(measurement.label) or split_band(band) or ("",)
        offset = own["ab_offset"].get(band, usual.get("ab_offset", {}).get(familiar[0].lower()))
        if measurement.quantity == "flux":
            recipe = _flux_recipe(columns, measurement, settings, own["zero_point"].get(band), usual)
        else:
            recipe = _magnitude_recipe(
                columns, measurement, settings, offset, own["softening"].get(band), usual
            )
        if offset:
            recipe = replace(
                recipe, ab_offset=offset, unit=f"{recipe.unit} {offset:+g}".replace("AB mag", "mag")
            )
        flags = _flags(columns, measurement, settings, survey)
        limit = own["limiting_mag"].get(band)
        depth = None if limit is None else float(flux_of_magnitude(limit))
        recipe = replace(recipe, dust=dust.get(band), markers=markers, depth=depth, flags=flags)
        if survey and survey.limits and measurement.quantity == "mag":
            column = next(iter(_beside(columns, measurement, [survey.limits])), None)
            recipe = replace(recipe, limit=column, markers=replace(markers, error_holds_limit=False))
        recipes.append(recipe)
    _check_units(columns, recipes)
    if settings.get("flag_column", ("none",)) != ("none",) and not any(recipe.flags for recipe in recipes):
        raise GmmzError(
            f"No column of {columns.name} fits --flag-column.\nPut {{band}} in the place of the band."
        )
    return tuple(recipes)


def _flags(
    columns: Columns, measurement: Measurement, settings: Settings, survey: Preset | None
) -> tuple[Ref, ...]:
    """The columns that say where the measurement failed."""
    if "flag_column" in settings:
        refs = [column_for(columns, pattern, measurement) for pattern in settings["flag_column"]]
        return tuple(filter(None, refs))
    return _beside(columns, measurement, survey.flags if survey else [])


def _beside(columns: Columns, measurement: Measurement, rules: Sequence[Sequence[str]]) -> tuple[Ref, ...]:
    """The columns that a preset's pairs of a pattern and a replacement name after a measurement."""
    matches = ((re.fullmatch(old, measurement.value.column, re.IGNORECASE), new) for old, new in rules)
    names = (columns.find(match.expand(new)) for match, new in matches if match)
    return tuple(Ref(name) for name in dict.fromkeys(names) if name)


def is_dereddened(column: str) -> bool:
    """Whether a column is known to be corrected for Galactic dust already."""
    return says_dereddened(column) or survey_dereddened(column)


def _per_band(settings: Settings, name: str, measurements: Sequence[Measurement]) -> dict[str, float]:
    """An option's number for each band that it covers."""
    values: Mapping[str, float] = settings.get(name, {})
    if any(abs(value) > _MAX_MAGNITUDES for value in values.values()):
        raise GmmzError(f"{flag(name)} has a value beyond {_MAX_MAGNITUDES} magnitudes.\nCorrect it.")
    if ALL_BANDS in values:
        return {measurement.band: values[ALL_BANDS] for measurement in measurements}
    found = match_bands(list(values), [measurement.spellings for measurement in measurements])
    return {measurements[index].band: values[key] for key, index in found.items()}


def _warn_of_unused(columns: Columns, measurements: Sequence[Measurement], settings: Settings) -> None:
    quantities = {measurement.quantity for measurement in measurements}
    needs = {
        "flux_unit": "flux",
        "zero_point": "flux",
        "mag_system": "mag",
        "softening": "mag",
        "upper_limits": "flux",
    }
    for name in settings.keys() & needs.keys():
        if needs[name] not in quantities:
            kind = "magnitudes" if needs[name] == "flux" else "fluxes"
            warnings.warn(
                f"{flag(name)} has no effect: {columns.name} has {kind}.", GmmzWarning, stacklevel=2
            )
    for name in settings.keys() & {
        "zero_point",
        "ab_offset",
        "limiting_mag",
        "ebv_coefficients",
        "softening",
    }:
        found = match_bands(list(settings[name]), [measurement.spellings for measurement in measurements])
        if unused := [band for band in settings[name] if band not in found and band != ALL_BANDS]:
            message = (
                f"{flag(name)} has no effect for {listing(unused)}: no such band is read from {columns.name}."
            )
            warnings.warn(message, GmmzWarning, stacklevel=2)


def _unit_of(settings: Settings, zero_point: float | None) -> tuple[float, str] | None:
    """The size in nJy, and the name, of a unit that options give."""
    if zero_point is not None:
        return float(flux_of_magnitude(zero_point)), f"zero point {zero_point:g}"
    if "flux_unit" not in settings:
        return None
    if (size := nanojanskys(settings["flux_unit"])) is None:
        raise GmmzError(
            f"--flux-unit {settings['flux_unit']!r} is not a unit of flux density per frequency.\n"
            f"Give one such as {listing(FLUX_UNITS)}, or give --zero-point."
        )
    return size, settings["flux_unit"]


def _flux_recipe(
    columns: Columns, measurement: Measurement, settings: Settings, zero_point: float | None, usual: Settings
) -> Recipe:
    name, error = measurement.value.column, measurement.error
    error_unit = columns[error.ref.column].unit if error and error.kind == "sigma" else ""
    declared = columns[name].unit or error_unit
    size, error_size = nanojanskys(declared), nanojanskys(error_unit)
    asked = _unit_of(settings, zero_point)
    if is_magnitude_unit(declared) and not asked:
        raise Fixable(
            f"The column {name!r} of {columns.name} is read as a flux, but its unit is {declared!r}.",
            [{"mag_column": measurement.pattern}],
            "Give its real unit with --flux-unit.",
        )
    if asked and size and abs(asked[0] / size - 1) > 1e-3:
        message = f"{columns.name} says that its fluxes are in {declared}; using {asked[1]}, as asked."
        warnings.warn(message, GmmzWarning, stacklevel=2)
    found = (size, declared) if size else _unit_of(usual, usual.get("zero_point", {}).get(ALL_BANDS))
    scale, unit = asked or found or (None, f"unknown ({declared})" if declared else "unknown")
    return Recipe(measurement, unit, scale, error_scale=error_size / size if size and error_size else 1.0)


def _magnitude_recipe(
    columns: Columns,
    measurement: Measurement,
    settings: Settings,
    offset: float | None,
    softening: float | None,
    usual: Settings,
) -> Recipe:
    name, band = measurement.value.column, measurement.band
    declared = columns[name].unit
    if nanojanskys(declared):
        raise Fixable(
            f"The column {name!r} of {columns.name} is read as a magnitude, but its unit is {declared!r}.",
            [{"flux_column": measurement.pattern}],
            "Correct the unit, or choose other columns.",
        )
    if offset is None and ("vega" in f"{name} {declared}".lower() or declared == "mag(ST)"):
        raise GmmzError(
            f"The column {name!r} of {columns.name} is not on the AB system.\n"
            f"Give what must be added to make it so, as in --ab-offset {band}=0.91."
        )
    if softening:
        return Recipe(measurement, f"asinh mag, b = {softening:g}", 1.0, softening=softening * MAGGY)
    familiar = split_band(band)
    softening = ASINH_SOFTENING.get(familiar[0].lower()) if familiar else None
    if settings.get("mag_system") == "asinh" and softening is None and offset is None:
        raise GmmzError(
            f"The softening of asinh magnitudes is known for SDSS's ugriz, not {band!r}.\n"
            f"Give it in maggies, as in --softening {band}=1e-11."
        )
    if softening and settings.get("mag_system", usual.get("mag_system")) == "asinh":
        return Recipe(measurement, "asinh mag", 1.0, softening=softening * MAGGY)
    if re.search("lupt|asinh|(?<![a-z])hyp", name.lower()) and "mag_system" not in settings:
        warnings.warn(
            f"The magnitudes of {columns.name} are named as asinh or hyperbolic ones, but are read as "
            "ordinary ones, which makes faint sources too bright. Give each band's b in maggies with "
            "--softening BAND=B,... or, if they are SDSS's, give --mag-system asinh.",
            GmmzWarning,
            stacklevel=2,
        )
    return Recipe(measurement, "AB mag", 1.0)


def _check_units(columns: Columns, recipes: Sequence[Recipe]) -> None:
    unknown = [recipe.measurement.band for recipe in recipes if recipe.scale is None]
    if unknown and len(unknown) < len(recipes):
        raise GmmzError(
            f"{columns.name} gives no flux unit for {listing(unknown)}, though the other bands have one.\n"
            f"Give it with --flux-unit, or band by band as in --zero-point {unknown[0]}=23.9."
        )
    if unknown and any(recipe.depth for recipe in recipes):
        raise GmmzError(
            f"--limiting-mag needs the flux unit of {columns.name}.\nGive --flux-unit or --zero-point."
        )


def _dust(
    columns: Columns, measurements: Sequence[Measurement], settings: Settings, preset: Preset | None
) -> dict[str, Dust]:
    """The dust column of each band that is to be corrected."""
    asked = {name: settings[name] for name in _DUST_OPTIONS if name in settings}
    insisted = bool(asked or settings.get("deredden") or "ebv_coefficients" in settings)
    if settings.get("deredden") is False:
        return {}
    if done := [measurement for measurement in measurements if is_dereddened(measurement.value.column)]:
        if insisted:
            fate = "are corrected again, as asked" if asked else "are not corrected again"
            names = listing(measurement.value for measurement in done)
            message = f"In {columns.name}, {names} are corrected for dust already, and {fate}."
            warnings.warn(message, GmmzWarning, stacklevel=2)
        measurements = [measurement for measurement in measurements if asked or measurement not in done]
        if not measurements:
            return {}
    choices = [*(preset.dust if preset else ()), *(_USUAL_DUST if insisted else ())]
    coefficients: Settings = next(
        (choice["ebv_coefficients"] for choice in choices if "ebv_coefficients" in choice), {}
    )
    if "ebv_coefficients" in settings:
        choices = [choice for choice in choices if "ebv_column" in choice]
    for choice in [asked] if asked else choices:
        if dust := _dust_columns(
            columns, measurements, {"ebv_coefficients": coefficients, **choice, **settings}
        ):
            if without := [measurement.band for measurement in measurements if measurement.band not in dust]:
                message = (
                    f"{columns.name} has no dust correction for {listing(without)}; the rest are corrected."
                )
                warnings.warn(message, GmmzWarning, stacklevel=2)
            return dust
    if insisted:
        looked = listing(
            choice[name]
            for choice in ([asked] if asked else choices)
            for name in _DUST_OPTIONS
            if name in choice
        )
        raise GmmzError(
            f"{columns.name} has no dust column for its bands. Looked for {looked}.\n"
            "Name it with --extinction-column, --transmission-column or --ebv-column, or give --no-deredden."
        )
    return {}


def _dust_columns(columns: Columns, measurements: Sequence[Measurement], choice: Settings) -> dict[str, Dust]:
    for kind in ("extinction", "transmission"):
        if pattern := choice.get(f"{kind}_column"):
            refs = {
                measurement.band: column_for(columns, pattern, measurement) for measurement in measurements
            }
            return {band: Dust(kind, ref) for band, ref in refs.items() if ref}
    if not columns.find(choice["ebv_column"]):
        return {}
    ref = columns.ref(choice["ebv_column"], "Give --ebv-column one number a row.")
    coefficients = _per_band(choice, "ebv_coefficients", measurements)
    if not coefficients:
        example = ",".join(f"{measurement.band}=R" for measurement in measurements[:3])
        raise GmmzError(
            f"Correcting with {ref} of {columns.name} needs each band's extinction for unit E(B-V).\n"
            f"Give them as --ebv-coefficients {example}."
        )
    return {band: Dust("extinction", ref, coefficient) for band, coefficient in coefficients.items()}
