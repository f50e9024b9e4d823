"""Choosing the columns of each band: what was asked for, or what is there if that leaves no doubt."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blendz_gmm.catalogue.conversion.units import nanojanskys
from blendz_gmm.catalogue.discovery import explanations
from blendz_gmm.catalogue.discovery.bands import band_order, is_familiar, match_bands
from blendz_gmm.catalogue.discovery.columns import ERROR_LIKE, Columns, Error, Ref
from blendz_gmm.catalogue.discovery.families import (
    Family,
    Measurement,
    find_families,
    guess_quantity,
    named_family,
    vector_family,
)
from blendz_gmm.catalogue.discovery.names import quantity_of
from blendz_gmm.catalogue.options import Settings
from blendz_gmm.errors import GmmzError
from blendz_gmm.photometry import magnitude_of_flux

#: Zero points that differ by more magnitudes than this are different units, and not dust or calibration.
_ONE_UNIT = 2.0


def choose_measurements(
    columns: Columns,
    settings: Settings,
    wanted: Sequence[str] | None,
    trained: Mapping[str, Any] | None = None,
) -> tuple[dict[str, Measurement], list[Family]]:
    """The measurement of each `wanted` band that the table has (or of all), and the families on offer.

    `trained` is a model's record of the columns of its bands.
    """
    mapping = settings.get("map_band", {})
    direct = {band: found for band, names in mapping.items() if (found := _direct(columns, band, names))}
    lookup = {band: mapping.get(band, (band,))[0] for band in wanted or mapping if band not in direct}
    families = _candidates(columns, settings, list(lookup.values()))
    picked = "flux_column" in settings or "mag_column" in settings
    unmapped = (
        {band: trained[band] for band in lookup if band in trained and band not in mapping} if trained else {}
    )
    chosen = {} if picked else _as_trained(families, unmapped)
    if not families and not direct and not chosen:
        raise explanations.no_photometry(columns)
    rest = {band: name for band, name in lookup.items() if band not in chosen}
    chosen |= _by_band(columns, _beside(families, chosen), rest) | direct
    if wanted is None and families:
        taken = {measurement.value for measurement in chosen.values()}
        members = (families[0] if picked else _only_family(columns, families)).members
        others = {member.band: member for member in members if member.value not in taken}
        chosen = {band: member for band, member in others.items() if band not in mapping} | chosen
    if lost := [band for band in lookup if band in mapping and band not in chosen]:
        raise GmmzError(
            f"--map-band gives {lookup[lost[0]]!r} for {lost[0]!r}, but {columns.name} has no such band or "
            f"column. {explanations.bands_on_offer(families)}\nCorrect the name."
        )
    guess = not any(quantity_of(member.value.column) for member in chosen.values())
    order = (
        [band for band in wanted if band in chosen]
        if wanted
        else sorted(chosen, key=lambda band: band_order(band, guess=guess))
    )
    return {band: replace(chosen[band], band=band) for band in order}, families


def _direct(columns: Columns, band: str, names: Sequence[str]) -> Measurement | None:
    """A band whose columns --map-band names outright."""
    if len(names) == 1 and columns.find(names[0]) not in columns.errors:
        return None
    value, *given = (columns.ref(name, "Correct --map-band.") for name in names)
    error = columns.errors.get(value.column)
    if given and error and error.ref.column == given[0].column:
        error = Error(given[0], error.kind)
    elif given:
        error = Error(given[0], "ivar" if re.search("ivar|inv_?var", given[0].column.lower()) else "sigma")
    return Measurement(band, band, guess_quantity(columns, value) or "flux", value, error)


def _as_trained(families: Sequence[Family], trained: Mapping[str, Any]) -> dict[str, Measurement]:
    """The very columns that a model was trained on, if the table has most of them and is not plain."""
    members = {str(member.value): member for family in families for member in family.members if member.error}
    chosen = {}
    for band, record in trained.items():
        quantity = "flux" if "flux" in record else "mag"
        column = record.get(quantity)
        if column in members:
            chosen[band] = replace(members[column], quantity=quantity)
    values = {member.value for member in chosen.values()}
    for family in families:
        rival = family.is_plain and family.has_errors and values.isdisjoint(m.value for m in family.members)
        if rival and match_bands(list(chosen), [member.spellings for member in family.members]):
            return {}
    return chosen if 2 * len(chosen) > len(trained) else {}


def _beside(families: Sequence[Family], chosen: Mapping[str, Measurement]) -> Sequence[Family]:
    """What is left to give the other bands: the rest of the same family, and families of other bands."""
    values, filters = {member.value for member in chosen.values()}, Family("", tuple(chosen.values())).filters
    left = []
    for family in families:
        members = tuple(member for member in family.members if member.value not in values)
        if len(members) < len(family.members):
            quantity = family.quantity or next(iter(chosen.values())).quantity
            left.append(Family(quantity, tuple(replace(member, quantity=quantity) for member in members)))
        elif filters.isdisjoint(family.filters):
            left.append(family)
    return left


def _by_band(columns: Columns, families: Sequence[Family], lookup: dict[str, str]) -> dict[str, Measurement]:
    names = list(lookup.values())
    offers = {
        family: found
        for family in (families if names else ())
        if (found := match_bands(names, [member.spellings for member in family.members]))
    }
    best = {name: max((f.rank for f, found in offers.items() if name in found), default=()) for name in names}
    # A family that is beaten in one band must not fill the gaps: two kinds would spoil the colours.
    offers = {f: found for f, found in offers.items() if all(best[name] == f.rank for name in found)}
    chosen = {}
    for band, name in lookup.items():
        rivals = [family for family, found in offers.items() if name in found]
        if len(rivals) > 1 or (rivals and not rivals[0].quantity):
            raise explanations.real_choice(columns, rivals)
        if rivals:
            chosen[band] = rivals[0].members[offers[rivals[0]][name]]
    return chosen


def _only_family(columns: Columns, families: Sequence[Family]) -> Family:
    """The highest in rank. Families with no band in common are not a choice, so the largest is read."""
    top = max(family.rank for family in families)
    best = sorted((family for family in families if family.rank == top), key=lambda f: -len(f.members))
    shared = max(Counter(name for family in best for name in family.filters).values()) > 1
    tied = len(best) > 1 and len(best[0].members) == len(best[1].members)
    if shared or tied or not best[0].quantity:
        if not best[0].has_errors:
            raise explanations.no_errors(columns, best[0].members)
        raise explanations.real_choice(columns, best)
    return best[0]


def column_for(columns: Columns, pattern: str, measurement: Measurement) -> Ref | None:
    """The column that a pattern gives for one band, or the matching element of a vector."""
    if "{band}" in pattern:
        name = columns.first(pattern.replace("{band}", band) for band in measurement.spellings)
        return Ref(name) if name and not columns[name].shape else None
    name, value = columns.find(pattern), measurement.value
    if name and value.element is not None and columns[name].shape == columns[value.column].shape:
        return Ref(name, value.element)
    return None


def _candidates(columns: Columns, settings: Settings, wanted: Sequence[str]) -> list[Family]:
    """If an option names a family, it comes first, and the others are those with different bands."""
    found = find_families(columns, settings.get("bands"))
    quantity = "flux" if "flux_column" in settings else "mag"
    if pattern := settings.get(f"{quantity}_column"):
        pattern = columns.table.own_name(pattern)
        named = _named(columns, pattern, quantity, found, settings)
        named = _tidy(_with_errors(columns, named, settings), wanted)
        if not named.members:
            raise explanations.no_match(columns, pattern, quantity, found)
        values = {member.value for member in named.members}
        others = (_tidy(family, wanted) for family in found if family.has_errors)
        apart = (
            f
            for f in others
            if f.filters.isdisjoint(named.filters) and values.isdisjoint(m.value for m in f.members)
        )
        return [named, *apart]
    families = [_tidy(_with_errors(columns, family, settings), wanted) for family in found]
    usable = [f for f in families if f.has_errors and (f.quantity or not f.last_resort or len(f.members) > 1)]
    if all(family.last_resort for family in usable):
        usable += [family for family in families if family.members and not family.has_errors]
    return _without_repeats(columns, usable, settings)


def twin_pattern(pattern: str) -> str:
    """What the patterns of one measurement as fluxes and as magnitudes have in common."""
    return pattern.lower().replace("flux", "mag")


def _without_repeats(columns: Columns, families: Sequence[Family], settings: Settings) -> list[Family]:
    """Magnitudes of the same fluxes lose the negative ones, so they count only if they add a unit."""
    fluxes = {twin_pattern(f.pattern): f for f in families if f.quantity == "flux" and f.has_errors}
    twins = {
        family: twin
        for family in families
        if family.quantity == "mag" and (twin := fluxes.get(twin_pattern(family.pattern)))
        if len(twin.members) >= len(family.members)
    }
    stated = "flux_unit" in settings or "zero_point" in settings
    unitless = {
        magnitudes: twin
        for magnitudes, twin in twins.items()
        if not stated
        and magnitudes.has_errors
        and not nanojanskys(columns[twin.members[0].value.column].unit)
    }
    columns.fetch(m.value.column for pair in unitless.items() for family in pair for m in family.members)
    mixed = {twin for magnitudes, twin in unitless.items() if _in_mixed_units(columns, twin, magnitudes)}
    return [
        replace(family, last_resort=True) if family in mixed else family
        for family in families
        if family not in twins or twins[family] in mixed
    ]


def _in_mixed_units(columns: Columns, fluxes: Family, magnitudes: Family) -> bool:
    """Whether the magnitudes show that the zero point of the fluxes changes from band to band."""
    by_band, zero_points = {member.band: member for member in fluxes.members}, []
    for member in magnitudes.members:
        if member.band in by_band:
            flux, magnitude = columns.peek(by_band[member.band].value), columns.peek(member.value)
            if (
                len(flux) == len(magnitude)
                and (good := (flux > 0) & (magnitude > 0) & (magnitude < 40)).any()
            ):
                zero_points.append(np.median(magnitude[good] - magnitude_of_flux(flux[good])))
    return bool(zero_points) and np.ptp(zero_points) > _ONE_UNIT


def _named(
    columns: Columns, pattern: str, quantity: str, found: Sequence[Family], settings: Settings
) -> Family:
    if "{band}" not in pattern:
        name = columns.require(pattern, f"Give --{quantity}-column a vector, or a pattern with {{band}}.")
        if (vector := vector_family(columns, name, quantity, settings.get("bands"))) is None:
            raise explanations.unnamed_vector(columns, name)
        return vector
    asked = [band.lower() for band in settings.get("bands", ())]
    fitting = [
        replace(family, members=members)
        for family in found
        if not (family.last_resort and family.quantity == "flux") and (members := _picked(family, pattern))
    ]
    if fitting and not (pattern == "{band}" and asked):
        family = max(fitting, key=lambda family: (family.has_errors, len(family.members)))
        return Family(quantity, tuple(replace(member, quantity=quantity) for member in family.members))
    labels = columns.matching(pattern)
    if pattern == "{band}":  # every column fits this
        bare = {m.label for family in fitting for m in family.members if m.band.lower() in asked}
        labels = {
            label: name
            for label, name in labels.items()
            if is_familiar(label) or label in bare or label.lower() in asked
        }
    matched = [
        Measurement(label, label, quantity, Ref(name), columns.errors.get(name))
        for label, name in sorted(labels.items())
        if name not in columns.error_columns and not columns[name].shape
        if name in columns.errors or not ERROR_LIKE.search(label)
    ]
    return (
        replace(named_family(columns, matched, pattern), borrowed=False) if matched else Family(quantity, ())
    )


def _picked(family: Family, pattern: str) -> tuple[Measurement, ...]:
    """All of a family if the pattern gives its first column; otherwise the members that have that pattern."""
    first = next((member for member in family.members if member.error), family.members[0])
    if pattern.replace("{band}", first.short or first.band).lower() == first.value.column.lower():
        return family.members
    return tuple(member for member in family.members if member.pattern.lower() == pattern.lower())


def _with_errors(columns: Columns, family: Family, settings: Settings) -> Family:
    """The family with the errors that an option names. A band that it misses keeps its own."""
    kind = "sigma" if "error_column" in settings else "ivar"
    pattern = settings.get("error_column") or settings.get("ivar_column")
    if pattern is None:
        return family
    refs = {member: column_for(columns, pattern, member) for member in family.members}
    used = {ref.column for ref in refs.values() if ref}
    members = (
        replace(
            member,
            error=Error(ref, kind) if ref else member.error if used and not family.borrowed else None,
            guessed_error=False,
        )
        for member, ref in refs.items()
        if member.value.column not in used
    )
    return replace(family, members=tuple(members))


def _tidy(family: Family, wanted: Sequence[str]) -> Family:
    """Drop the likes of `flux_radius`. A real band without its error stays, so that it is reported."""
    asked = {band.lower() for band in wanted}
    members = (m for m in family.members if m.error or m.band.lower() in asked or is_familiar(m.band))
    return replace(family, members=tuple(members))
