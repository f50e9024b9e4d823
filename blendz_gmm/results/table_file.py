"""Result tables in FITS, HDF5, Parquet, ECSV or CSV, written and read a chunk at a time.

Columns hold one value a row. Text is fixed-width UTF-8 bytes in memory, whatever the format.
"""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, row_ranges
from blendz_gmm.atomic import atomic_output
from blendz_gmm.errors import GmmzError
from blendz_gmm.results.descriptions import describe
from blendz_gmm.results.provenance import Provenance, identify
from blendz_gmm.results.registry import Format
from blendz_gmm.tables import formats
from blendz_gmm.tables.numbers import as_numbers
from blendz_gmm.tables.table import Append, Chunk, Schema


class TableWriter:
    """Adds rows to a table. The first chunk, which may be empty, fixes the columns and their types."""

    def __init__(self, path: Path, start: Callable[[dict[str, np.dtype]], Append]) -> None:
        self._path = path
        self._start = start
        self._write: Append | None = None
        self.dtypes: dict[str, np.dtype] = {}

    def append(self, columns: Mapping[str, Any]) -> None:
        """Add one chunk of rows."""
        chunk = {name: self._storable(name, np.asarray(values)) for name, values in columns.items()}
        if len({len(values) for values in chunk.values()}) != 1:
            raise ValueError("a table needs columns of one length")
        if self._write is None:
            self.dtypes = {name: values.dtype for name, values in chunk.items()}
            self._write = self._start(self.dtypes)
        if chunk.keys() != self.dtypes.keys():
            raise ValueError(f"columns changed from {list(self.dtypes)} to {list(chunk)}")
        self._write(
            {name: chunk[name].astype(t, casting="safe", copy=False) for name, t in self.dtypes.items()}
        )

    def _storable(self, name: str, values: Array) -> Array:
        if values.dtype.kind in "UOT":
            width = values.dtype.itemsize // 4 if values.dtype.kind == "U" else 1
            encoded = np.array([str(value).encode(errors="backslashreplace") for value in values], dtype="S")
            values = encoded.astype(f"S{max(width, encoded.dtype.itemsize)}")
        if values.ndim != 1 or values.dtype.kind not in "biufS":
            raise GmmzError(
                f"Cannot write column {name!r} to {self._path}: it is not one number or text a row.\n"
                "Leave the column out."
            )
        if values.dtype.kind == "f":
            return values.astype("f4" if values.dtype.itemsize <= 4 else "f8", copy=False)
        return values.astype(values.dtype.newbyteorder("="), copy=False)


@contextlib.contextmanager
def table_writer(
    path: Path, provenance: Provenance, units: Mapping[str, str] | None = None
) -> Iterator[TableWriter]:
    """Write the format that the suffix names. `path` appears only if the block succeeds.

    `units` is looked at when the first chunk comes.
    """
    formats.check_table_suffix(path)
    with atomic_output(path) as temporary, contextlib.ExitStack() as stack:

        def start(dtypes: dict[str, np.dtype]) -> Append:
            known = {name: unit for name, unit in (units or {}).items() if unit and name in dtypes}
            schema = Schema(
                path, dtypes, known, provenance.to_attributes(), describe(provenance.format, dtypes)
            )
            return stack.enter_context(formats.write(temporary, schema))

        writer = TableWriter(path, start)
        yield writer
        if not writer.dtypes:
            raise ValueError("a table needs at least one chunk, which may be empty")


def write_table(
    path: Path, columns: Mapping[str, Any], provenance: Provenance, units: Mapping[str, str] | None = None
) -> None:
    """Write a whole table at once."""
    with table_writer(path, provenance, units) as writer:
        writer.append(columns)


def check_column_names(path: Path, names: Iterable[str]) -> None:
    """Refuse, before any work is done, names that would not come back from a table like `path`."""
    for name in names:
        with tempfile.TemporaryDirectory(prefix="gmmz-") as folder, warnings.catch_warnings(action="ignore"):
            trial = Path(folder, f"trial{path.suffix}")
            with contextlib.suppress(GmmzError, ValueError):
                write_table(trial, {"_": [0], name: [1]}, Provenance(Format.REDSHIFTS))
                if TableFile(trial).read([name])[name].tolist() == [1]:
                    continue
        raise GmmzError(
            f"Cannot carry {name!r}: the format of {path} cannot hold that name.\n"
            "Rename or drop the column, or write Parquet."
        )


def scalar_columns(columns: dict[str, Array]) -> dict[str, Array]:
    """A vector column becomes the columns `name[0]`, `name[1]` and so on."""
    return {
        name + "".join(f"[{i}]" for i in index): values[:, *index]
        for name, values in columns.items()
        for index in np.ndindex(values.shape[1:])
    }


class TableFile:
    """A table that gmmz wrote, if it has one of the formats `expected` (any, when none is given)."""

    def __init__(self, path: Path, *expected: str) -> None:
        self.path, self.provenance = path, identify(path, *expected)
        self._table = formats.tables_in(path, exact=True)[0]
        self.n_rows, self.columns = self._table.n_rows, tuple(self._table.columns)
        self.units = {name: column.unit for name, column in self._table.columns.items() if column.unit}

    def __enter__(self) -> TableFile:
        return self

    def __exit__(self, *_: object) -> None:
        """No file is held open between reads."""

    def read(self, names: Sequence[str] | None = None, start: int = 0, stop: int | None = None) -> Chunk:
        """Rows `start` to `stop` of the named columns. Reading in order is fast in every format."""
        wanted = self.columns if names is None else tuple(dict.fromkeys(names))
        for name in wanted:
            if name not in self.columns:
                raise GmmzError(
                    f"{self.path} has no column {name!r}.\nChoose from: {', '.join(self.columns)}."
                )
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        if stop <= start:
            return {name: _plain(np.empty(0, self._table.columns[name].dtype)) for name in wanted}
        found = self._table.read(wanted, start, stop)
        return {name: _plain(found[name]) for name in wanted}

    def column(self, name: str, start: int = 0, stop: int | None = None) -> Array:
        return self.read([name], start, stop)[name]

    def chunks(self, names: Sequence[str] | None = None, rows: int = 100_000) -> Iterator[Chunk]:
        """The whole table, `rows` at a time."""
        return (self.read(names, *run) for run in row_ranges(self.n_rows, rows))


def _plain(values: Array) -> Array:
    """Text as bytes, and numbers in the machine's byte order, with NaN for any null."""
    if values.dtype.kind == "O":
        return np.array(list(map(str.encode, values.tolist())), dtype="S")
    if np.ma.is_masked(values):
        return as_numbers(values)
    return np.asarray(values).astype(values.dtype.newbyteorder("=").str, copy=False)
