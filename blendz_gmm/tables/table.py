"""What all formats look like to the code that reads and writes them."""

from __future__ import annotations

import contextlib
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from lzma import LZMAError
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.errors import GmmzError
from blendz_gmm.limits import MAX_COLUMNS

#: Formats that store whole rows read at most this much at once, however wide the rows are.
BLOCK_BYTES = 2**23

#: Some rows of a table, by column.
Chunk = dict[str, Array]
#: Adds rows to a table that is being written.
Append = Callable[[Chunk], None]

UNNAMED_INDEX = "__index_level_0__"
TWICE = "is there twice"

_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, zlib.error, LZMAError)


@dataclass(frozen=True)
class Column:
    """What a header says of a column.

    Attributes:
        dtype: Object for text of any length; None in a text file, where values have no declared type.
        shape: Of one row's value.
        nullable: Whether an integer or logical column may come back masked.
        problem: Why the column cannot be read, if it cannot.
    """

    dtype: np.dtype | None
    shape: tuple[int, ...] = ()
    unit: str = ""
    nullable: bool = False
    problem: str = ""


@dataclass(frozen=True)
class Schema:
    """Everything about a table to be written, but its rows. `path` is its final name."""

    path: Path
    dtypes: dict[str, np.dtype]
    units: dict[str, str]
    attributes: dict[str, str | int]
    descriptions: dict[str, str] = field(default_factory=dict)

    def astropy_header(self, **extra: Any) -> list[str]:
        """The YAML lines from which astropy takes types, units and `meta` in HDF5, Parquet and ECSV."""
        from astropy.table import Column
        from astropy.table.meta import get_yaml_from_header

        columns = [
            Column(
                name=name,
                dtype="U1" if dtype.kind == "S" else dtype,
                unit=self.units.get(name),
                description=self.descriptions.get(name),
            )
            for name, dtype in self.dtypes.items()
        ]
        return get_yaml_from_header({"cols": columns, "meta": dict(self.attributes), **extra})


class RawTable(ABC):
    """One table in one file. It holds no open handle, so it can be pickled and used after a fork.

    Attributes:
        location: Which table of the file this is, as `--table` takes it.
        aliases: Other spellings of `location`.
        index: The columns that pandas labelled the rows with. One that had no name is `UNNAMED_INDEX`.
    """

    format: str
    n_rows: int
    columns: dict[str, Column]
    location = ""
    aliases: tuple[str, ...] = ()
    index: tuple[str, ...] = ()

    def __init__(self, path: Path | None) -> None:
        self.name = str(path or "the table")
        self.path = path.absolute() if path else Path()
        self._stamp = file_stamp(path) if path else None

    @abstractmethod
    def _read(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        """At least one row of at least one column. Nulls are NaN or masked."""

    def read(self, names: Iterable[str], start: int, stop: int) -> Chunk:
        """Rows `start` to `stop` of the named columns, with astropy's separate masks applied."""
        names = list(dict.fromkeys(names))
        if not names:
            return {}
        masks = {name: f"{name}.mask" for name in names if f"{name}.mask" in self.columns}
        with reading(self.name):
            if self._stamp is not None and file_stamp(self.path) != self._stamp:
                raise GmmzError(f"{self.name} changed while it was being read.\nRun the command again.")
            values = self._read(
                [*names, *(mask for mask in masks.values() if mask not in names)], start, stop
            )
        for name, mask in masks.items():
            hidden = values[mask] if values[mask].dtype == bool else values[mask].astype(str) == "True"
            values[name] = np.ma.masked_where(hidden, values[name])
        return values

    def own_name(self, name: str) -> str:
        """What it calls the column, or the pattern, that its file calls `name`."""
        return name

    def stored_name(self, name: str) -> str:
        """The reverse of that."""
        return name

    def as_one_row(self) -> RawTable | None:
        """If its file holds one row of vectors, which it reads as many rows: the other reading."""
        return None

    def content_bytes(self, names: Iterable[str]) -> Iterator[bytes]:
        """The content of some columns, on which the identity of a table in memory can rest."""
        for name, values in sorted(self._read(list(set(names)), 0, self.n_rows).items()):
            yield name.encode()
            yield repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes()

    def keep(self, names: Iterable[str]) -> None:
        """Forget all other columns, so that a catalogue of many wide files stays small."""
        wanted = {spelling for name in names for spelling in (name, f"{name}.mask")}
        self.columns = {name: column for name, column in self.columns.items() if name in wanted}


def file_stamp(path: Path) -> tuple[int, int]:
    """What changes when a file does."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the libraries' many ways of failing on a damaged file into one message."""
    try:
        yield
    except (PermissionError, FileNotFoundError) as error:
        raise GmmzError(f"Cannot read {name}: {error.strerror or error}.\nCheck the file.") from error
    except _DAMAGE as error:
        cause = " ".join(str(error).split()).rstrip(".")[:200]
        raise GmmzError(f"{name} is truncated or damaged: {cause}.\nCopy or make it again.") from error


def check_width(name: str, n_columns: int) -> None:
    """Refuse a table with more columns than any survey has."""
    if n_columns > MAX_COLUMNS:
        raise GmmzError(
            f"{name} has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}.\nSave only those that you need."
        )


def typed_column(dtype: np.dtype, shape: tuple[int, ...], unit: str = "", nullable: bool = False) -> Column:
    """The description of a column that is stored as a NumPy type."""
    shape, base = shape + dtype.shape, dtype.base
    if base.kind not in "biufSUOT":
        return Column(base, shape, problem="holds neither numbers nor text")
    base = np.dtype(object) if base.kind in "UOT" else np.dtype(base.str).newbyteorder("=")
    return Column(base, () if shape == (1,) else shape, unit.strip(), nullable)


def row_blocks(start: int, stop: int, row_bytes: int) -> Iterator[tuple[int, int]]:
    """Row ranges of about `BLOCK_BYTES`."""
    step = max(1, BLOCK_BYTES // max(1, row_bytes))
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


def join(arrays: Sequence[Array]) -> Array:
    """Concatenate, keeping any masks."""
    if len(arrays) == 1:
        return arrays[0]
    masked = any(hasattr(array, "mask") for array in arrays)
    return np.ma.concatenate(arrays) if masked else np.concatenate(arrays)


def join_columns(pieces: Sequence[Chunk]) -> Chunk:
    """Consecutive blocks of rows as one."""
    return {name: join([piece[name] for piece in pieces]) for name in pieces[0]}


def to_records(columns: Chunk, dtype: np.dtype) -> Array:
    """The columns as rows of the structured type `dtype`."""
    records = np.empty(len(next(iter(columns.values()))), dtype)
    for name, values in columns.items():
        records[name] = values
    return records


def parse_astropy_header(lines: Iterable[str]) -> dict:
    """The YAML in which astropy keeps types and units, in ECSV, HDF5 and Parquet files."""
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        return get_header_from_yaml(list(lines))
    except YamlParseError as error:
        raise ValueError("its YAML header cannot be parsed") from error


def astropy_units(lines: Sequence[str]) -> dict[str, str]:
    """The unit of each column that has one."""
    if not any("unit:" in line for line in lines):  # spares a slow import
        return {}
    return {entry["name"]: str(entry.get("unit") or "") for entry in parse_astropy_header(lines)["datatype"]}
