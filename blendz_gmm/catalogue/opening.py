"""Opening the files of a catalogue, and checking that they belong together."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blendz_gmm.catalogue.advice import checked_plan, unread_photometry
from blendz_gmm.catalogue.agreement import differences, is_corrected, warn_unlike_training
from blendz_gmm.catalogue.discovery.affixes import without_affix
from blendz_gmm.catalogue.discovery.columns import Columns, listing
from blendz_gmm.catalogue.discovery.families import find_families
from blendz_gmm.catalogue.discovery.plan import Plan, Request, plan_reading
from blendz_gmm.catalogue.markers import empty_bands, redshift_markers, without_bands
from blendz_gmm.catalogue.options import SHAPE_OPTIONS, flag
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.limits import MAX_BANDS
from blendz_gmm.results.provenance import read_provenance
from blendz_gmm.tables.formats import tables_in
from blendz_gmm.tables.memory import EmptyTable
from blendz_gmm.tables.numbers import as_text
from blendz_gmm.tables.renamed import RenamedTable
from blendz_gmm.tables.table import UNNAMED_INDEX, Column, RawTable

#: Unread photometry is looked for in the first files with this many different headers.
_EXAMPLES = 5
#: This many values of an index are checked for repeats.
_INDEX_ROWS = 200_000


class PlannedTable(NamedTuple):
    """One table of a catalogue, and how it is read."""

    table: RawTable
    plan: Plan


class Unread(NamedTuple):
    """The photometry of one table that is not read, in words: all, and that which no option has declined."""

    name: str
    text: str
    unasked: str


def choose_table(path: Path, request: Request) -> RawTable:
    """The table that --table names, or else the only one, or else the only one with photometry."""
    options = request.options
    tables = tables_in(path, options.column_names and tuple(options.column_names))
    tables = [_as_meant(table, request) for table in tables]
    if tables[0].format == "HDF5" and tables[0].location != "/table" and (record := read_provenance(path)):
        raise GmmzError(f"{path} is a gmmz {record.kind} file.\nGive a catalogue here.")
    if options.column_names and tables[0].format != "text":
        warnings.warn(f"--column-names has no effect on {tables[0].format} files.", GmmzWarning, stacklevel=2)
    if options.table is not None and not tables[0].location:
        warnings.warn(f"--table has no effect on {tables[0].format} files.", GmmzWarning, stacklevel=2)
    elif options.table is not None:
        asked = options.table.lower().rstrip("/") or "/"
        named = [table for table in tables if asked in map(str.lower, (table.location, *table.aliases))]
        if len(named) != 1:
            found = "several tables" if named else "no table"
            raise GmmzError(f"{path} has {found} called {options.table!r}.\n{_pick(tables)}")
        return named[0]
    if len(tables) == 1:
        return tables[0]
    photometric = [table for table in tables if _has_photometry(table, request)]
    if len(photometric) != 1:
        raise GmmzError(f"{path} has {len(tables)} tables.\n{_pick(photometric or tables)}")
    return photometric[0]


def _as_meant(table: RawTable, request: Request) -> RawTable:
    """One row of vectors is one source if the vectors are of bands, and otherwise a table kept by column."""
    source = table.as_one_row() if request.photometry and table.n_rows <= MAX_BANDS else None
    if source is None or any(
        len(f.members) > 1 for f in find_families(Columns(table), request.options.bands)
    ):
        return table
    return source


def _has_photometry(table: RawTable, request: Request) -> bool:
    families = find_families(Columns(table), request.options.bands) if table.n_rows else []
    return any(family.has_errors for family in families)


def _pick(tables: Sequence[RawTable]) -> str:
    lines = ["Pick one of these:"]
    for table in tables[:20]:
        title = "".join(f"{alias}, " for alias in table.aliases if alias not in table.location)
        lines.append(f"  --table {table.location}  {title}{table.n_rows:,} rows: {listing(table.columns, 5)}")
    return "\n".join(lines)


def plan_tables(
    tables: Iterable[RawTable], request: Request, name: str
) -> tuple[list[PlannedTable], list[Unread]]:
    """The tables that have rows, and what is not read of them. Those with the same header share one plan."""
    planned: list[PlannedTable] = []
    plans: dict[tuple, Plan] = {}
    examples: list[tuple[int, Columns]] = []
    affixes: dict[tuple, RawTable] = {}
    for table in tables:
        if table.n_rows == 0:
            continue
        header = tuple(table.columns.items())
        if header not in affixes:
            table = affixes[header] = without_affix(table)
        elif isinstance(first := affixes[header], RenamedTable):
            table = first.alike(table)
        if header not in plans:
            plans[header] = checked_plan(columns := Columns(table), request)
            warn_unlike_training(columns, request, plans[header])
            examples += [(len(planned), columns)] * (len(examples) < _EXAMPLES)
        if examples[-1][0] != len(planned):
            table.keep(plans[header].column_names)
        planned.append(PlannedTable(table, plans[header]))
    if not planned and request.may_be_empty:
        return [_empty(table, request)], []
    if not planned:
        raise GmmzError(f"{name} has no rows of data.\nCheck the query or the step that made it.")
    planned = _settled(planned, request, name)
    unread = []
    for place, columns in examples:
        if request.photometry:
            unread.append(Unread(columns.name, *unread_photometry(columns, request, planned[place].plan)))
        columns.table.keep(planned[place].plan.column_names)
    return planned, unread


def _empty(table: RawTable, request: Request) -> PlannedTable:
    """A table with no rows. Where only values could tell its bands, it is given the plain layout's."""
    bands = request.model_bands or ()
    plain = {f"flux_{kind}{band}": Column(np.dtype(float)) for band in bands for kind in ("", "err_")}
    with warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(GmmzError):
            empty = without_affix(EmptyTable(table))
            return PlannedTable(empty, plan_reading(Columns(empty), request))
        empty = EmptyTable(table, plain)
        return PlannedTable(empty, plan_reading(Columns(empty), request))


def _settled(planned: list[PlannedTable], request: Request, name: str) -> list[PlannedTable]:
    """The plans with what only the whole catalogue can decide, once its files are known to agree."""
    settings = request.options.given()
    examples = {id(plan): PlannedTable(table, plan) for table, plan in planned[::-1]}
    if "id_column" not in settings and not _index_holds_ids(planned):
        examples = {
            key: PlannedTable(t, replace(p, ids=()) if p.ids == t.index else p)
            for key, (t, p) in examples.items()
        }
    for other in examples.values():
        _check_alike(examples[id(planned[0].plan)], other)
    plans = {key: plan for key, (_, plan) in examples.items()}
    if request.model_bands is None:
        empty, markers = empty_bands(planned, settings), redshift_markers(planned, settings, name)
        plans = {key: replace(without_bands(p, empty), unknown_redshifts=markers) for key, p in plans.items()}
    return [PlannedTable(table, plans[id(plan)]) for table, plan in planned]


def _index_holds_ids(planned: Sequence[PlannedTable]) -> bool:
    """A pandas index with no name may hold ids, or only count the rows of each file."""
    if not any(plan.ids == (UNNAMED_INDEX,) or plan.ids == ("index",) for _, plan in planned):
        return True
    if any(len(plan.ids) != 1 for _, plan in planned):
        return False
    rows = max(1, _INDEX_ROWS // len(planned))
    labels = [
        as_text(label)
        for table, plan in planned
        for label in table.read(plan.ids, 0, min(rows, table.n_rows))[plan.ids[0]].tolist()
    ]
    return len(set(labels)) == len(labels) and labels[:rows] != list(map(str, range(len(labels[:rows]))))


def _traits(plan: Plan) -> dict[str, object]:
    return {
        "bands": listing(plan.bands, 40),
        "flux unit": "known" if plan.flux_unit else "unknown",
        "id columns": len(plan.ids),
        "redshift columns": len(plan.redshifts),
        "redshift error columns": len(plan.redshift_errors),
        "flux covariances": "present" if plan.covariance else "absent",
        "shape columns": listing([flag(name) for name in SHAPE_OPTIONS if name in plan.shapes] or ["none"]),
    }


def _check_alike(first: PlannedTable, other: PlannedTable) -> None:
    ours, theirs = _traits(first.plan), _traits(other.plan)
    records = [table.plan.record()["bands"] for table in (first, other)]
    if any(recipe.dust for table in (first, other) for recipe in table.plan.recipes.values()):
        for traits, bands in zip((ours, theirs), records, strict=True):
            traits["dust correction"] = "made" if any(map(is_corrected, bands.values())) else "not made"
    for trait in ours:
        if ours[trait] != theirs[trait]:
            raise GmmzError(
                f"{first.table.name} and {other.table.name} differ in {trait} "
                f"({ours[trait]}; {theirs[trait]}).\n"
                "Give the files of one catalogue, or options that make them agree, such as --bands."
            )
    for trait, bands, one, another in differences(*records):
        warnings.warn(
            f"{first.table.name} and {other.table.name} differ in {trait} for {listing(bands)}: one gives "
            f"{one}, and the other {another}. Give files with the same photometry.",
            GmmzWarning,
            stacklevel=2,
        )
