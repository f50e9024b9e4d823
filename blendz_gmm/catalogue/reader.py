"""Opening a catalogue and reading its rows."""

from __future__ import annotations

import bisect
import functools
import itertools
import os
import shlex
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, row_ranges
from blendz_gmm.catalogue.discovery.columns import listing
from blendz_gmm.catalogue.discovery.plan import Request
from blendz_gmm.catalogue.files import content_bytes, digest, expand
from blendz_gmm.catalogue.labels import as_labels, join_labels, joined_dtype, label_dtype
from blendz_gmm.catalogue.opening import PlannedTable, Unread, choose_table, plan_tables
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.sources import Sources, join_sources, make_sources
from blendz_gmm.errors import GmmzWarning
from blendz_gmm.photometry import Photometry, join_photometry
from blendz_gmm.tables.memory import MemoryTable

__all__ = ["Catalogue", "Sources", "open_catalogue"]

_MARKER_OPTIONS = (
    "nan_means",
    "undetected_value",
    "unobserved_value",
    "limiting_mag",
    "preset",
    "column_names",
    "bad_error_costs",
    "unknown_redshift",
)
_SAMPLE_RUNS = 8
#: A fair sample is drawn from this many runs of this many rows, or from every row if those are fewer.
_FAIR_RUNS, _FAIR_RUN_ROWS = 400, 5000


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
    ) -> None:
        self.name, self.paths, self.tables = name, tuple(paths), tuple(tables)
        self.unread, self._bands_named = tuple(unread), options.bands is not None
        self._first_rows = [0, *itertools.accumulate(table.n_rows for table, _ in tables)]
        self.plan = plan = tables[0].plan
        self.n_rows, self.n_redshifts = self._first_rows[-1], len(plan.redshifts)
        self.bands, self.flux_unit = plan.bands, plan.flux_unit
        given = {name: value for name, value in options.given().items() if name in _MARKER_OPTIONS}
        self.reading = plan.record() | {k: list(v) if isinstance(v, tuple) else v for k, v in given.items()}
        self._id_dtypes = [
            label_dtype([(table, own.ids[index]) for table, own in tables], is_id=True)
            for index in range(len(plan.ids))
        ]
        dtypes = self._id_dtypes or [np.dtype(np.int64)]
        self.id_dtype = dtypes[0] if len(dtypes) == 1 else joined_dtype(dtypes)
        self.extra_dtypes = {
            name: label_dtype([(table, own.extra[name]) for table, own in tables], is_id=False)
            for name in plan.extra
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
        if isinstance(table, MemoryTable) and not self.paths:
            plan = self.tables[0].plan
            return digest(table.content_bytes([*plan.ids, *plan.number_columns]))
        files = [table.path for table, _ in self.tables]
        return digest(itertools.chain([table.location.encode()], content_bytes(files)))

    @property
    def identity_with_extras(self) -> str:
        """As `identity`, which for a table in memory leaves out the extra columns."""
        table, plan = self.tables[0]
        if isinstance(table, MemoryTable) and not self.paths:
            return digest(table.content_bytes(plan.column_names))
        return self.identity

    def read(self, start: int = 0, stop: int | None = None) -> Sources:
        """Rows `start` to `stop`, as in a slice."""
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        if stop <= start:
            return self._read_table(0, 0, 0)
        first, last = (bisect.bisect_right(self._first_rows, row) - 1 for row in (start, stop - 1))
        return join_sources([self._read_table(index, start, stop) for index in range(first, last + 1)])

    def sample(self, rows: int, runs: int = _SAMPLE_RUNS) -> Sources:
        """About `rows` rows, in runs spread through the catalogue, since catalogues are often sorted."""
        if self.n_rows <= rows:
            return self.read()
        size = max(1, rows // runs)
        starts = ((self.n_rows - size) * run // (runs - 1) for run in range(runs))
        return join_sources([self.read(start, start + size) for start in starts])

    def fair_photometry(self, rows: int) -> Photometry:
        """That of at most `rows` measured sources, chosen and ordered by a hash of their fluxes.

        Up to two million rows, the order of the catalogue makes no difference. Beyond that, a run of rows is
        read from the middle of each of 400 equal parts.
        """
        runs = row_ranges(self.n_rows)
        if self.n_rows > _FAIR_RUNS * _FAIR_RUN_ROWS:
            middles = (self.n_rows * (2 * run + 1) // (2 * _FAIR_RUNS) for run in range(_FAIR_RUNS))
            runs = ((row - _FAIR_RUN_ROWS // 2, row + _FAIR_RUN_ROWS // 2) for row in middles)
        kept = [self.read(0, 0).photometry]
        for run in runs:
            kept.append(self.read(*run).photometry)
            if sum(map(len, kept)) > 2 * rows:
                kept = [_least_hashed(kept, rows)]
        return _least_hashed(kept, rows)

    def _read_table(self, index: int, start: int, stop: int) -> Sources:
        (table, plan), offset = self.tables[index], self._first_rows[index]
        start, stop = max(start - offset, 0), min(stop - offset, table.n_rows)
        raw = table.read(plan.column_names, start, max(stop, start + 1))  # no rows still need their types
        raw = {name: values[: stop - start] for name, values in raw.items()}
        labels = [as_labels(raw[name], dtype) for name, dtype in zip(plan.ids, self._id_dtypes, strict=True)]
        ids: Array = np.arange(offset + start, offset + stop, dtype=np.int64)
        if labels:
            ids = labels[0] if len(labels) == 1 else join_labels(labels, self.id_dtype)
        extra = {name: as_labels(raw[plan.extra[name]], dtype) for name, dtype in self.extra_dtypes.items()}
        return make_sources(plan, raw, ids, extra)


def _least_hashed(pieces: Sequence[Photometry], rows: int) -> Photometry:
    photometry = join_photometry(pieces)
    photometry = photometry[(photometry.observed & (photometry.flux != 0)).any(axis=1)]
    keys = np.zeros(len(photometry), np.uint64)
    for bits in np.nan_to_num(photometry.flux).view(np.uint64).T:
        keys = (keys ^ bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash
        keys ^= keys >> 29
    return photometry[np.argsort(keys, kind="stable")[:rows]]


def open_catalogue(
    source: Any,
    options: CatalogueOptions | None = None,
    *,
    model_bands: Sequence[str] | None = None,
    extra_columns: Sequence[str] = (),
    photometry: bool = True,
    trained: Mapping[str, Any] | None = None,
) -> Catalogue:
    """Find out how to read `source`: a path, several paths, or a table or mapping of arrays in memory.

    Args:
        model_bands: Read exactly these bands, in this order. Those that the catalogue lacks are unobserved.
        extra_columns: Columns to hand over unchanged, in `Sources.extra`.
        photometry: False if only ids, redshifts and extra columns are wanted.
        trained: A model's `reading`. Its columns come first; differences are warned of.
    """
    options = options or CatalogueOptions()
    request = Request(
        options, tuple(model_bands) if model_bands else None, tuple(extra_columns), photometry, trained
    )
    if hasattr(source, "keys") or getattr(getattr(source, "dtype", None), "names", None):
        table = MemoryTable(source)
        return Catalogue(table.name, (), *plan_tables([table], request, table.name), options)
    given = [Path(path) for path in ([source] if isinstance(source, str | os.PathLike) else source)]
    files = expand(given)
    name = str(given[0]) + (f" and {len(given) - 1} more" if len(given) > 1 else "")
    tables = (choose_table(file, request) for file in files)
    return Catalogue(name, files, *plan_tables(tables, request, name), options)
