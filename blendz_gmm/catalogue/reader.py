"""Opening a catalogue and reading its rows."""

from __future__ import annotations

import bisect
import contextlib
import functools
import itertools
import os
import shlex
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, IntArray, row_ranges
from blendz_gmm.catalogue.discovery.columns import listing
from blendz_gmm.catalogue.discovery.plan import Request
from blendz_gmm.catalogue.files import content_bytes, digest, expand
from blendz_gmm.catalogue.ids import as_stored, join_ids, joined_dtype, stored_dtype
from blendz_gmm.catalogue.opening import PlannedTable, Unread, choose_table, plan_tables
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.sampling import by_run, least_hashed
from blendz_gmm.catalogue.sources import Sources, join_sources, make_sources
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.tables.memory import MemoryTable

__all__ = ["Catalogue", "Sources", "open_beside", "open_catalogue", "reopen"]

_MARKER_OPTIONS = (
    "nan_means",
    "undetected_value",
    "unobserved_value",
    "limiting_mag",
    "preset",
    "column_names",
    "bad_error_costs",
    "upper_limits",
    "unknown_redshift",
)
_SAMPLE_RUNS = 8
#: A catalogue that is too long to be sampled whole is sampled from this many runs.
_FAIR_RUNS = 400


class Catalogue:
    """One or more tables, read as one. It holds no rows and no open files, so it is cheap to send to workers.

    Attributes:
        paths: Every file that is read; none for a table in memory.
        plan: How the first table is read.
        flux_unit: "nJy", or None if the fluxes are in an unknown unit of their own.
        reading: Plain data that say how the columns are interpreted.
        id_dtype, extra_dtypes: Text is UTF-8 bytes, wide enough for every row. A vector's type has a shape.
    """

    def __init__(
        self,
        name: str,
        paths: Sequence[Path],
        tables: Sequence[PlannedTable],
        unread: Sequence[Unread],
        options: CatalogueOptions,
        named: Sequence[Path] = (),
    ) -> None:
        self._named, self._options = named, options
        self.name, self.paths, self.tables = name, tuple(paths), tuple(tables)
        self.unread, self._bands_named = tuple(unread), options.bands is not None
        self._first_rows = [0, *itertools.accumulate(table.n_rows for table, _ in tables)]
        self.plan = plan = tables[0].plan
        self.n_rows, self.n_redshifts = self._first_rows[-1], len(plan.redshifts)
        self.bands, self.flux_unit = plan.bands, plan.flux_unit
        given = {name: value for name, value in options.given().items() if name in _MARKER_OPTIONS}
        self.reading = plan.record() | {k: list(v) if isinstance(v, tuple) else v for k, v in given.items()}
        self._id_dtypes = [
            stored_dtype([(table, own.ids[index]) for table, own in tables], is_id=True)
            for index in range(len(plan.ids))
        ]
        dtypes = self._id_dtypes or [np.dtype(np.int64)]
        self.id_dtype = dtypes[0] if len(dtypes) == 1 else joined_dtype(dtypes)
        self.extra_dtypes = {
            name: stored_dtype([(table, own.extra[name]) for table, own in tables], is_id=False)
            for name in plan.extra
            if all(name in own.extra for _, own in tables)
        }
        units = {name: tables[0].table.columns[own].unit for name, own in plan.extra.items()}
        self.extra_units = {name: unit for name, unit in units.items() if unit}

    def warn_of_unread(self) -> None:
        """Say what photometry is not read, and if there is only one band."""
        for name, _, text in self.unread:
            if text:
                warnings.warn(f"Not read from {name}: {text}.", GmmzWarning, stacklevel=2)
        if len(self.plan.recipes) == 1 and not self._bands_named:
            message = (
                f"{self.name} gives only one band, {listing(self.plan.recipes)}. Redshifts need colours."
            )
            warnings.warn(message, GmmzWarning, stacklevel=2)

    @property
    def redshift_advice(self) -> str:
        """For a catalogue in which no redshift was found: the columns that might hold one."""
        candidates = self.plan.redshift_candidates
        if not candidates:
            return "No column looks like one; --redshift-column names it."
        others = f", or another of {listing(candidates[1:])}" if candidates[1:] else ""
        return f"Give --redshift-column {shlex.quote(candidates[0])}{others}, if it holds true redshifts."

    @functools.cached_property
    def identity(self) -> str:
        """A digest of the content, which does not depend on where the files are or how they are read."""
        table = self.tables[0].table
        if not self.paths:
            plan = self.tables[0].plan
            return digest(table.content_bytes([*plan.ids, *plan.number_columns]))
        files = [table.path for table, _ in self.tables]
        return digest(itertools.chain([table.location.encode()], content_bytes(files)))

    @property
    def identity_with_extras(self) -> str:
        """As `identity`, which for a table in memory leaves out the extra columns."""
        table, plan = self.tables[0]
        if not self.paths:
            return digest(table.content_bytes(plan.column_names))
        return self.identity

    @property
    def origin(self) -> dict[str, Any]:
        """Plain data from which `reopen` finds it, and reads it alike."""
        return {"paths": list(map(str, self._named)), "id": self.identity, "options": self._options.given()}

    def read(self, start: int = 0, stop: int | None = None) -> Sources:
        """Rows `start` to `stop`, as in a slice."""
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        return join_sources([self._read_table(*piece) for piece in self._pieces(start, stop)])

    def sample(self, rows: int) -> Sources:
        """For a quick look: about `rows` rows, in a few runs spread through the catalogue."""
        if self.n_rows <= rows:
            return self.read()
        size = max(1, rows // _SAMPLE_RUNS)
        starts = ((self.n_rows - size) * run // (_SAMPLE_RUNS - 1) for run in range(_SAMPLE_RUNS))
        return join_sources([self.read(start, start + size) for start in starts])

    def fair_sample(
        self, count: int, among: int | None = None, *, by_id: bool = True
    ) -> tuple[IntArray, Sources]:
        """At most `count` sources and their row numbers, chosen and ordered by a hash of their ids.

        Without `by_id` the hash is of the fluxes, and sources that have none are left out. The order of the
        catalogue makes no difference, unless it has over `among` rows: then only so many are looked at.
        """
        runs = list(row_ranges(self.n_rows))
        if among and self.n_rows > among:
            middles = (self.n_rows * (2 * run + 1) // (2 * _FAIR_RUNS) for run in range(_FAIR_RUNS))
            runs = [(row - among // _FAIR_RUNS // 2, row + among // _FAIR_RUNS // 2) for row in middles]

        def chunk(start: int, stop: int) -> tuple[IntArray, Array]:
            if by_id:
                pieces = [self._ids(*piece) for piece in self._pieces(start, stop)]
                return np.arange(start, stop), np.concatenate(pieces)
            photometry = self.read(start, stop).photometry
            (measured,) = (photometry.observed & (photometry.flux != 0)).any(axis=1).nonzero()
            return start + measured, photometry.flux[measured]

        rows, _ = least_hashed(itertools.starmap(chunk, runs), count)
        pieces = [self.read(start, stop)[own] for start, stop, own in by_run(np.sort(rows), runs)]
        return rows, join_sources(pieces or [self.read(0, 0)])[np.argsort(np.argsort(rows))]

    def _pieces(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        """Each table that has some of those rows, and its own rows. There is one even if there are none."""
        if stop <= start:
            return [(0, 0, 0)]
        first, last = (bisect.bisect_right(self._first_rows, row) - 1 for row in (start, stop - 1))
        spans = enumerate(itertools.pairwise(self._first_rows[first : last + 2]), first)
        return [(index, max(start - low, 0), min(stop, high) - low) for index, (low, high) in spans]

    def _raw(self, index: int, names: Sequence[str], start: int, stop: int) -> dict[str, Array]:
        raw = self.tables[index].table.read(names, start, max(stop, start + 1))  # no rows still need types
        return {name: values[: stop - start] for name, values in raw.items()}

    def _ids(self, index: int, start: int, stop: int, raw: Mapping[str, Array] | None = None) -> Array:
        if not (names := self.tables[index].plan.ids):
            return self._first_rows[index] + np.arange(start, stop, dtype=np.int64)
        raw = raw or self._raw(index, names, start, stop)
        parts = [as_stored(raw[name], dtype) for name, dtype in zip(names, self._id_dtypes, strict=True)]
        return parts[0] if len(parts) == 1 else join_ids(parts, self.id_dtype)

    def _read_table(self, index: int, start: int, stop: int) -> Sources:
        plan = self.tables[index].plan
        raw = self._raw(index, plan.column_names, start, stop)
        extra = {name: as_stored(raw[plan.extra[name]], dtype) for name, dtype in self.extra_dtypes.items()}
        return make_sources(plan, raw, self._ids(index, start, stop, raw), extra)


def open_catalogue(
    source: Any,
    options: CatalogueOptions | None = None,
    *,
    model_bands: Sequence[str] | None = None,
    extra_columns: Sequence[str] = (),
    photometry: bool = True,
    trained: Mapping[str, Any] | None = None,
    copied: str = "",
    may_be_empty: bool = False,
) -> Catalogue:
    """Find out how to read `source`: a path, several paths, or a table or mapping of arrays in memory.

    Args:
        model_bands: Read exactly these bands, in this order. Those that the catalogue lacks are unobserved.
        extra_columns: Columns to hand over unchanged, in `Sources.extra`.
        photometry: False if only ids, redshifts and extra columns are wanted.
        trained: A model's `reading`. Its columns come first; differences are warned of.
        copied: "ids" makes extra columns of those that its preset wants in the output, and "positions" of
            any sky coordinates too.
        may_be_empty: Whether a catalogue with no rows is taken.
    """
    options = options or CatalogueOptions()
    request = Request(
        options,
        tuple(model_bands) if model_bands else None,
        tuple(extra_columns),
        photometry,
        trained,
        copied,
        may_be_empty,
    )
    if (
        hasattr(source, "keys")
        or hasattr(source, "column_names")
        or getattr(getattr(source, "dtype", None), "names", None)
    ):
        table = MemoryTable(source)
        return Catalogue(table.name, (), *plan_tables([table], request, table.name), options)
    try:
        given = [Path(path) for path in ([source] if isinstance(source, str | os.PathLike) else source)]
    except (TypeError, NotImplementedError) as error:
        raise GmmzError(
            f"A catalogue cannot be this {type(source).__name__}.\n"
            "Give a path, a list of paths, an astropy, pandas or Arrow table, or a mapping of arrays."
        ) from error
    files = expand(given)
    name = str(given[0]) + (f" and {len(given) - 1} more" if len(given) > 1 else "")
    tables = (choose_table(file, request) for file in files)
    return Catalogue(name, files, *plan_tables(tables, request, name), options, given)


def open_beside(source: Any, options: CatalogueOptions, **wanted: Any) -> Catalogue:
    """As `open_catalogue`, with options that are another catalogue's too: its ids may have another name."""
    try:
        return open_catalogue(source, options, **wanted)
    except GmmzError:
        with contextlib.suppress(GmmzError):
            other = open_catalogue(source, replace(options, id_column=None), **wanted)
            if other.plan.ids or wanted.get("photometry", True):
                return other
        raise


def reopen(origin: Mapping[str, Any] | None, near: Path, **wanted: Any) -> Catalogue | None:
    """The catalogue of a `Catalogue.origin`, if it is unchanged: under its name, or beside `near`."""
    if not origin:
        return None
    paths, folder = list(map(Path, origin["paths"])), near.parent
    for choice in (paths, [folder / path for path in paths], [folder / path.name for path in paths]):
        with contextlib.suppress(GmmzError):
            found = open_catalogue(choice, CatalogueOptions(**origin["options"]), **wanted)
            if found.identity == origin["id"]:
                return found
    return None
