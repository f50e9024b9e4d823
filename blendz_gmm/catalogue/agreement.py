"""Whether two tables are read alike: a survey and a model's training set, or two files of one catalogue."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from blendz_gmm.catalogue.advice import sound_readings, typed
from blendz_gmm.catalogue.conversion.to_nanojansky import is_dereddened
from blendz_gmm.catalogue.discovery.bands import split_band
from blendz_gmm.catalogue.discovery.columns import Columns, listing
from blendz_gmm.catalogue.discovery.explanations import picking
from blendz_gmm.catalogue.discovery.families import find_families
from blendz_gmm.catalogue.discovery.names import method_of, parse
from blendz_gmm.catalogue.discovery.plan import Plan, Request
from blendz_gmm.catalogue.options import Settings
from blendz_gmm.catalogue.presets import preset_names
from blendz_gmm.errors import GmmzWarning

#: How one band was read, from `Plan.record`.
Record = Mapping[str, Any]


class Difference(NamedTuple):
    """In one `trait`: the bands that differ, and how the first of them is read on each side."""

    trait: str
    bands: list[str]
    first: str
    second: str


def _column(record: Record) -> str:
    return str(record.get("flux") or record.get("mag"))


def _dust(record: Record) -> str:
    return record.get("extinction") or record.get("transmission") or ""


def is_corrected(record: Record) -> bool:
    """Whether the band is free of Galactic dust, by gmmz's doing or the survey's."""
    return bool(_dust(record)) or is_dereddened(_column(record))


def _dust_text(record: Record) -> str:
    if _dust(record):
        return f"{_column(record)} corrected by {_dust(record)}"
    return _column(record) + (", already corrected" if is_corrected(record) else " with no correction")


def _differ_in_dust(band: str, first: Record, second: Record) -> bool:
    if is_corrected(first) != is_corrected(second):
        return True
    factors = [_dust(record).partition(" x ") for record in (first, second)]
    return all(times for _, times, _ in factors) and factors[0][0] != factors[1][0]


def _differ_in_kind(band: str, first: Record, second: Record) -> bool:
    """A name that says nothing of the kind, such as flux_g, agrees with any."""
    methods = [method_of(_column(record), band) for record in (first, second)]
    return all(methods) and methods[0] != methods[1]


def _differ_in_filter(band: str, first: Record, second: Record) -> bool:
    """As `u*` does from `u`, in files whose columns are otherwise named alike."""
    names = [parse(_column(record)) for record in (first, second)]
    if not names[0] or not names[1] or names[0][:2] != names[1][:2]:
        return False
    found = [split_band(name.label) for name in names if name]
    return bool(
        found[0]
        and found[1]
        and found[0][0].lower() != found[1][0].lower()
        and found[0][0][0].lower() == found[1][0][0].lower()
    )


def _differ_in_system(band: str, first: Record, second: Record) -> bool:
    return "mag" in first and first["mag"] == second.get("mag") and first.get("unit") != second.get("unit")


_TRAITS: dict[str, tuple[Callable[[str, Record, Record], bool], Callable[[Record], str]]] = {
    "kind of photometry": (_differ_in_kind, _column),
    "filter": (_differ_in_filter, _column),
    "magnitude system": (_differ_in_system, lambda record: f"{_column(record)} as {record.get('unit')}"),
    "dust correction": (_differ_in_dust, _dust_text),
}


def differences(first: Mapping[str, Record], second: Mapping[str, Record]) -> list[Difference]:
    """Where two readings of the same bands would give one galaxy different fluxes."""
    found = []
    for trait, (differ, text) in _TRAITS.items():
        if bands := [band for band in first if band in second and differ(band, first[band], second[band])]:
            found.append(Difference(trait, bands, text(first[bands[0]]), text(second[bands[0]])))
    return found


def warn_unlike_training(columns: Columns, request: Request, plan: Plan) -> None:
    """Say how a table is read unlike the model's training set, and which options would make them agree."""
    trained = (request.trained or {}).get("bands", {})
    for trait, bands, first, second in differences(trained, plan.record()["bands"]):
        mending = (
            options
            for options, other in sound_readings(columns, request, _suggestions(columns, request, trait))
            if len(other.recipes) == len(plan.recipes)
            if trait not in (found.trait for found in differences(trained, other.record()["bands"]))
        )
        options = next(mending, None)
        remedy = f"Give {typed(options)} to read them alike." if options else "Make the two alike."
        if trait == "dust correction":
            remedy += " All is well if the uncorrected one is free of dust already."
        warnings.warn(
            f"{columns.name} and the model's training set differ in {trait} for {listing(bands)}, which "
            f"biases the redshifts: the model was trained on {first}, and this reads {second}. {remedy}",
            GmmzWarning,
            stacklevel=2,
        )


def _suggestions(columns: Columns, request: Request, trait: str) -> Iterator[Settings]:
    reading = request.trained or {}
    trained = reading["bands"]
    if reading.get("preset") in preset_names():
        yield {"preset": reading["preset"]}
    if trait == "dust correction":
        yield from ({"deredden": False}, {"deredden": True})
        terms = {band: _dust(record).partition(" x ") for band, record in trained.items()}
        if scaled := {band: term for band, term in terms.items() if term[1]}:
            coefficients = ",".join(f"{band}={term[0]}" for band, term in scaled.items())
            for name in (next(iter(scaled.values()))[2], "ebv"):
                yield {"ebv_column": name, "ebv_coefficients": coefficients}
        for band, record in list(trained.items())[:1]:
            for kind in ("extinction", "transmission") & record.keys():
                before, _, after = record[kind].rpartition(band)
                yield {f"{kind}_column": f"{before}{{band}}{after}"}
    elif trait == "magnitude system":
        offsets = {band: record["unit"].split()[-1] for band, record in trained.items()}
        softenings = {band: record["unit"].partition("b = ")[2] for band, record in trained.items()}
        yield {"softening": ",".join(f"{band}={b.split()[0]}" for band, b in softenings.items() if b)}
        yield {"ab_offset": ",".join(f"{band}={text}" for band, text in offsets.items() if text[0] in "+-")}
        yield from ({"mag_system": "asinh"}, {"mag_system": "ab"})
    if trait != "magnitude system":
        band, record = next(iter(trained.items()))
        method = method_of(_column(record), band)
        families = [family for family in find_families(columns, request.options.bands) if family.has_errors]
        yield from picking(
            f for f in families if method_of(f.members[0].value.column, f.members[0].short) == method
        )
