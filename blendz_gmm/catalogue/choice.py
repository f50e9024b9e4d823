"""Choosing the columns of each band: what was asked for, or what is there if that leaves no doubt."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from blendz_gmm.catalogue.bands import INSTRUMENTS, band_order, match_bands, split_band
from blendz_gmm.catalogue.columns import ERROR_LIKE, Columns, Error, Ref, listing
from blendz_gmm.catalogue.families import (
    Family,
    Measurement,
    find_families,
    guess_quantity,
    named_family,
    quantity_of,
    vector_family,
)
from blendz_gmm.errors import GmmzError

#: The options that are set, by name, after a preset has filled in its own.
Settings = dict[str, Any]


def column_for(columns: Columns, pattern: str, measurement: Measurement) -> Ref | None:
    """The column that a pattern gives for one band, or the matching element of a vector."""
    if "{band}" in pattern:
        name = columns.first(pattern.replace("{band}", band) for band in measurement.spellings)
        return Ref(name) if name and not columns[name].shape else None
    name, value = columns.find(pattern), measurement.value
    if name and value.element is not None and columns[name].shape == columns[value.column].shape:
        return Ref(name, value.element)
    return None


def choose_measurements(
    columns: Columns, settings: Settings, wanted: Sequence[str] | None, *, errors_optional: bool
) -> tuple[dict[str, Measurement], list[Family]]:
    """The measurement of each `wanted` band that the table has (or of all), and the families on offer."""
    mapping = {band: names for band, names in settings.get("map_band", {}).items()}
    direct = {band: found for band, names in mapping.items() if (found := _direct(columns, band, names))}
    lookup = {band: mapping.get(band, (band,))[0] for band in wanted or mapping if band not in direct}
    families = _families(columns, settings, [*lookup.values()], errors_optional)
    chosen = _by_band(columns, families, lookup)
    if wanted is None and (families or not direct):
        taken = {measurement.value for measurement in (*chosen.values(), *direct.values())}
        members = _only_family(columns, families, settings).members
        chosen = {member.band: member for member in members if member.value not in taken} | chosen
    for band in lookup.keys() & mapping.keys() - chosen.keys():
        raise GmmzError(
            f"--map-band gives {lookup[band]!r} for {band!r}, but {columns.name} has no such band or column. "
            f"{bands_on_offer(families)}\nCorrect the name."
        )
    chosen |= direct
    if not chosen and not families:
        raise _no_photometry(columns)
    order = [band for band in wanted if band in chosen] if wanted else sorted(chosen, key=band_order)
    return {band: replace(chosen[band], band=band) for band in order}, families


def bands_on_offer(families: Sequence[Family]) -> str:
    """For a message."""
    bands = sorted({member.band for family in families for member in family.members}, key=band_order)
    return f"Its bands are {listing(bands, 40)}." if bands else "No bands were found in it."


def _direct(columns: Columns, band: str, names: Sequence[str]) -> Measurement | None:
    """A band whose columns --map-band names outright."""
    if len(names) == 1 and not (
        columns.find(names[0]) in columns.errors and not columns[str(columns.find(names[0]))].shape
    ):
        return None
    value, *error = (columns.ref(name, "Correct --map-band.") for name in names)
    guessed = columns.errors.get(value.column)
    kind = guessed.kind if guessed and error and guessed.ref.column == error[0].column else "sigma"
    kind = "ivar" if error and re.search("ivar|inv_?var", error[0].column.lower()) else kind
    quantity = guess_quantity(columns, value) or "flux"
    return Measurement(band, band, quantity, value, Error(error[0], kind) if error else guessed)


def _families(
    columns: Columns, settings: Settings, wanted: Sequence[str], errors_optional: bool
) -> list[Family]:
    """The candidates, with the one that an option names first."""
    families = find_families(columns, settings.get("bands"))
    quantity = "flux" if "flux_column" in settings else "mag"
    if pattern := settings.get(f"{quantity}_column"):
        named = _tidy(
            _with_errors(columns, _named(columns, pattern, quantity, families, settings), settings), wanted
        )
        if not named.members:
            raise _no_match(columns, pattern, quantity, families)
        own = [member.spellings for member in named.members]
        others = [_tidy(family, wanted) for family in families if family.pattern != named.pattern]
        return [
            named,
            *(f for f in others if _has_errors(f) and not match_bands([m.band for m in f.members], own)),
        ]
    families = [_tidy(_with_errors(columns, family, settings), wanted) for family in families]
    complete = [family for family in families if _has_errors(family) or (errors_optional and family.is_plain)]
    families = complete or families
    # Magnitudes that come with the same fluxes add nothing, and lose the negative ones.
    twins = {
        (f.pattern.lower().replace("flux", "mag"), len(f.members)) for f in families if f.quantity == "flux"
    }
    return [
        f
        for f in families
        if f.members and (f.quantity != "mag" or (f.pattern.lower(), len(f.members)) not in twins)
    ]


def _has_errors(family: Family) -> bool:
    return any(member.error for member in family.members)


def _named(
    columns: Columns, pattern: str, quantity: str, families: Sequence[Family], settings: Settings
) -> Family:
    if "{band}" not in pattern:
        name = columns.require(
            pattern, f"Give --{quantity}-column a vector column, or a pattern with {{band}}."
        )
        family = vector_family(columns, name, quantity, settings.get("bands"))
        if family is None and not columns[name].shape:
            raise GmmzError(f"--{quantity}-column names one column.\nPut {{band}} in the place of the band.")
        if family is None:
            raise _unnamed_vector(columns, name)
        return family
    for family in families:
        if family.pattern.lower() == pattern.lower() and pattern != "{band}":
            return Family(
                family.pattern, quantity, tuple(replace(m, quantity=quantity) for m in family.members)
            )
    errors = {error.ref.column for error in columns.errors.values()}
    members = [
        Measurement(label, label, quantity, Ref(name), columns.errors.get(name))
        for label, name in sorted(columns.matching(pattern).items())
        if name not in errors
        and not columns[name].shape
        and (name in columns.errors or not ERROR_LIKE.search(label))
    ]
    if pattern == "{band}":  # every column fits this
        asked = [band.lower() for band in settings.get("bands", ())]
        members = [member for member in members if split_band(member.label) or member.label.lower() in asked]
        members = [
            m for m in members if m.label.lower() in asked or not set(split_band(m.label)[1]) - INSTRUMENTS
        ]  # type: ignore[index]
    if not members:
        raise _no_match(columns, pattern, quantity, families)
    return named_family(members, pattern)


def _with_errors(columns: Columns, family: Family, settings: Settings) -> Family:
    """The family with the errors that an option names, in place of those found by name."""
    for option, kind in (("error_column", "sigma"), ("ivar_column", "ivar")):
        if option in settings:
            refs = [column_for(columns, settings[option], member) for member in family.members]
            used = {ref.column for ref in refs if ref}
            members = (
                replace(m, error=ref and Error(ref, kind))
                for m, ref in zip(family.members, refs, strict=True)
            )
            return replace(
                family, members=tuple(member for member in members if member.value.column not in used)
            )
    return family


def _tidy(family: Family, wanted: Sequence[str]) -> Family:
    """Drop the likes of `flux_radius`. A real band without its error stays, so that it is reported."""
    asked = {band.lower() for band in wanted}

    def is_band(member: Measurement) -> bool:
        parts = split_band(member.band)
        return bool(
            member.error or member.band.lower() in asked or (parts and not set(parts[1]) - INSTRUMENTS)
        )

    return replace(family, members=tuple(filter(is_band, family.members)))


def _by_band(columns: Columns, families: Sequence[Family], lookup: dict[str, str]) -> dict[str, Measurement]:
    names = list(lookup.values())
    matches = [
        (family, match_bands(names, [member.spellings for member in family.members])) for family in families
    ]
    chosen = {}
    for band, name in lookup.items():
        offers = [(family, family.members[found[name]]) for family, found in matches if name in found]
        offers = [offer for offer in offers if offer[0].is_plain] or offers
        if len(offers) > 1 or (offers and not offers[0][0].quantity):
            raise _real_choice(columns, [family for family, _ in offers])
        chosen.update({band: member for _, member in offers})
    used = [(family, found) for family, found in matches if set(family.members) & set(chosen.values())]
    for family, found in used:  # filling a gap in one kind of flux from another would spoil the colours
        if not family.is_plain and any(
            other.is_plain and found.keys() & theirs.keys() for other, theirs in used
        ):
            chosen = {band: member for band, member in chosen.items() if member not in family.members}
    return chosen


def _only_family(columns: Columns, families: Sequence[Family], settings: Settings) -> Family:
    if not families:
        raise _no_photometry(columns)
    if "flux_column" in settings or "mag_column" in settings:
        return families[0]
    several = [family for family in families if len(family.members) > 1] or families
    candidates = [family for family in several if family.quantity] or several
    candidates = [family for family in candidates if family.is_plain] or candidates
    if len(candidates) > 1 or not candidates[0].quantity:
        raise _real_choice(columns, candidates)
    return candidates[0]


def describe_families(families: Sequence[Family]) -> str:
    """A line for each: the option that picks it, and its bands."""
    width = max(len(family.option) for family in families)
    lines = [
        f"  {family.option:{width}}  {listing(sorted((member.band for member in family.members), key=band_order))}"
        for family in families
    ]
    return "\n".join(lines[:25] + ([f"  and {len(lines) - 25} more"] if len(lines) > 25 else []))


def _real_choice(columns: Columns, families: Sequence[Family]) -> GmmzError:
    if len(families) == 1:
        pattern = families[0].pattern
        return GmmzError(
            f"Cannot tell whether {listing(member.value for member in families[0].members)} in {columns.name} "
            f"are fluxes or magnitudes.\nGive --flux-column '{pattern}' or --mag-column '{pattern}'."
        )
    return GmmzError(
        f"{columns.name} has more than one kind of photometry.\n"
        f"Pick one of these, or name the survey with --preset:\n{describe_families(families)}"
    )


def _no_match(columns: Columns, pattern: str, quantity: str, families: Sequence[Family]) -> GmmzError:
    complete = [family for family in families if _has_errors(family)]
    remedy = f"It has these:\n{describe_families(complete)}" if complete else f"It has {listing(columns)}."
    return GmmzError(f"No band of {columns.name} fits --{quantity}-column {pattern!r}.\n{remedy}")


def _unnamed_vector(columns: Columns, name: str) -> GmmzError:
    size = " by ".join(map(str, columns[name].shape))
    return GmmzError(
        f"The column {name!r} of {columns.name} has {size} values a row, and nothing says which band each is.\n"
        "Name them all, in the file's order, with --bands."
    )


def _no_photometry(columns: Columns) -> GmmzError:
    for name in columns:
        if columns[name].shape and quantity_of(name) and name in columns.errors:
            return _unnamed_vector(columns, name)
    return GmmzError(
        f"Found no photometry in {columns.name}. Looked for pairs such as flux_g and flux_err_g, or mag_g and "
        f"mag_err_g; it has {listing(columns, 20)}.\n"
        "Name the columns with --flux-column or --mag-column, and --error-column, as in 'f_{band}'."
    )


def missing_error(columns: Columns, measurement: Measurement, settings: Settings) -> GmmzError:
    """The message for a band that has a flux or magnitude but no error."""
    pattern = settings.get("error_column") or settings.get("ivar_column")
    example = re.sub("flux|mag", r"\g<0>_err", measurement.value.column, count=1, flags=re.IGNORECASE)
    example = example if example != measurement.value.column else f"{example}_err"
    looked = pattern.replace("{band}", measurement.band) if pattern else f"names such as {example}"
    word = re.compile(rf"(?<![^\W_]){re.escape(measurement.band)}(?![^\W_])", re.IGNORECASE)
    near = [name for name in columns if word.search(name) and name != measurement.value.column]
    guess = word.sub("{band}", near[0], count=1) if near else "err_{band}"
    return GmmzError(
        f"{columns.name} has no error column for band {measurement.band!r}. Looked for {looked}"
        f"{'; found ' + listing(near, 5) if near else ''}.\n"
        f"Name the errors with --error-column '{guess}', or leave the band out with --bands."
    )
