"""Parquet files."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from blendz_gmm.arrays import Array
from blendz_gmm.tables.numbers import UNREADABLE
from blendz_gmm.tables.streams import take
from blendz_gmm.tables.table import (
    TWICE,
    UNNAMED_INDEX,
    Append,
    Chunk,
    Column,
    RawTable,
    Schema,
    astropy_units,
    check_width,
    join,
)

_BATCH_ROWS = 16_384


class ParquetTable(RawTable):
    """A row group can be as large as the file, so it is decoded a batch at a time."""

    format = "Parquet"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            self._edges = [0, *itertools.accumulate(sizes)]
            self.n_rows, self.columns = self._edges[-1], {}
            schema = file.schema_arrow
            check_width(self.name, len(schema))
            units = astropy_units((schema.metadata or {}).get(b"table_meta_yaml", b"").decode().split("\n"))
            for field in schema:
                own = field.metadata or {}
                unit = (own.get(b"unit") or own.get(b"units") or b"").decode() or units.get(field.name, "")
                twice = Column(None, problem=TWICE)
                self.columns[field.name] = twice if field.name in self.columns else _column(file, field, unit)

        self._counted: dict[str, range] = {}
        self._take_index((schema.pandas_metadata or {}).get("index_columns", ()))

    def _take_index(self, entries: Sequence[str | dict[str, Any]]) -> None:
        """pandas stores an index as columns or, if it is evenly spaced, only describes it."""
        for entry in entries:
            if isinstance(entry, dict):
                name, labels = (
                    str(entry["name"] or UNNAMED_INDEX),
                    range(*map(entry.__getitem__, ("start", "stop", "step"))),
                )
                if len(labels) == self.n_rows and name not in self.columns:
                    self._counted[name], self.columns[name] = labels, Column(np.dtype(np.int64))
                    self.index += (name,)
            elif entry in self.columns:
                self.index += (entry,)

    def _open(self) -> pq.ParquetFile:
        return pq.ParquetFile(self.path, pre_buffer=False, buffer_size=2**18)

    def _batches(self, group: int, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with self._open() as file:
            yield from file.iter_batches(_BATCH_ROWS, [group], list(names), use_threads=False)

    def _read(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        counted = {name: self._counted[name][start:stop] for name in names if name in self._counted}
        stored = [name for name in names if name not in counted]
        values = self._stored(stored, start, stop) if stored else {}
        return values | {name: np.arange(run.start, run.stop, run.step) for name, run in counted.items()}

    def _stored(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        batches = []
        for group, (first, last) in enumerate(itertools.pairwise(self._edges)):
            if max(start, first) < min(stop, last):
                pieces = functools.partial(self._batches, group, names)
                rows = max(start, first) - first, min(stop, last) - first
                batches += take(self.path, (group, *names), pieces, *rows)
        if sum(map(len, batches)) != stop - start:
            raise EOFError("it has fewer rows than its footer says")
        return {
            name: join([to_numpy(batch[name], self.columns[name]) for batch in batches]) for name in names
        }


def tables(path: Path) -> list[RawTable]:
    """A Parquet file holds one."""
    return [ParquetTable(path)]


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _dtype(kind: pa.DataType) -> np.dtype | None:
    if pa.types.is_dictionary(kind):
        return _dtype(kind.value_type)
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
        return np.dtype(f"{letter}{kind.bit_width // 8}")
    if pa.types.is_null(kind) or (pa.types.is_decimal(kind) and kind.scale):
        return np.dtype(float)
    if pa.types.is_decimal(kind):  # how databases export 64-bit ids
        return np.dtype(np.int64)
    return None if pa.types.is_nested(kind) else np.dtype(object)


def _column(file: pq.ParquetFile, field: pa.Field, unit: str) -> Column:
    kind, depth = field.type, 0
    while _is_list(kind):
        kind, depth = kind.value_type, depth + 1
    dtype = _dtype(kind)
    if dtype is None or (depth and dtype.kind not in "iuf"):
        return Column(None, problem=f"has the Parquet type {str(field.type)[:40]}")
    if depth == 0:
        return Column(dtype, (), unit, field.nullable)
    shape = []  # a list's length is not declared, so it is taken from the first rows
    for batch in itertools.islice(file.iter_batches(100, columns=[field.name], use_threads=False), 1):
        values = batch[field.name]
        for _ in range(depth):
            lengths = values.value_lengths().drop_null().to_pylist()
            shape.append(max(sorted(set(lengths) - {0}), key=lengths.count, default=0))
            values = values.flatten()
    return Column(
        np.dtype(float), tuple(shape), unit, problem="" if all(shape) else "starts with empty lists"
    )


def from_arrow(values: Any) -> Array:
    """A column in memory. A nested one, other than lists of numbers, becomes a type that nothing reads."""
    array = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    if _is_list(array.type) and pa.types.is_floating(array.type.value_type):
        return _vectors(array, (max(array.value_lengths().drop_null().to_pylist(), default=1),))
    if (dtype := _dtype(array.type)) is None:
        return np.zeros(len(array), "V1")
    return to_numpy(array, Column(dtype))


def to_numpy(array: pa.Array, column: Column) -> Array:
    """One column, in the type that `column` declares."""
    dtype = np.dtype(column.dtype)
    if column.shape:
        return _vectors(array, column.shape)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if dtype.kind == "S":
        return np.array(array.cast(pa.large_binary()).to_pylist(), dtype="S")
    if dtype.kind == "O":
        return np.array(["" if value is None else value for value in array.to_pylist()], dtype=object)
    if array.type != pa.from_numpy_dtype(dtype):
        array = array.cast(pa.from_numpy_dtype(dtype))
    if dtype.kind == "b":
        array = array.cast(pa.uint8())
    # Arrow's own conversion imports pandas, and rounds 64-bit integers through floats if any is null.
    present, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data, dtype, rows.stop)[rows].copy()
    if not array.null_count:
        return values
    return np.ma.masked_where(
        np.unpackbits(np.frombuffer(present, "u1"), bitorder="little")[rows] == 0, values
    )


def _vectors(array: pa.Array, shape: tuple[int, ...]) -> Array:
    """Lists as floats. A null list is NaN, and one of the wrong length is unreadable."""
    if not shape:
        return np.ma.filled(to_numpy(array, Column(np.dtype(float))), np.nan)
    lengths = np.ma.filled(to_numpy(array.value_lengths(), Column(np.dtype(np.int64))), 0)
    inner = _vectors(array.flatten(), shape[1:])
    values = np.full((len(array), *shape), np.nan)
    values[lengths > 0] = UNREADABLE
    values[lengths == shape[0]] = inner[np.repeat(lengths == shape[0], lengths)].reshape(-1, *shape)
    return values


def to_arrow(values: Array) -> pa.Array:
    """One column. Bytes that are not UTF-8 are spelt out as escapes."""
    if values.dtype.kind == "S":
        return pa.array([value.decode(errors="backslashreplace") for value in values.tolist()], pa.string())
    return pa.array(values)


def _arrow_schema(schema: Schema) -> pa.Schema:
    metadata = {"gmmz": json.dumps(schema.attributes), "table_meta_yaml": "\n".join(schema.astropy_header())}
    fields = []
    for name, dtype in schema.dtypes.items():
        unit = {"unit": schema.units[name]} if name in schema.units else None
        fields.append(pa.field(name, to_arrow(np.empty(0, dtype)).type, metadata=unit))
        if dtype.kind == "S":  # astropy wants the width of text
            metadata[f"table::len::{name}"] = str(dtype.itemsize)
    return pa.schema(fields, metadata)


@contextlib.contextmanager
def write(temporary: Path, schema: Schema) -> Iterator[Append]:
    """Each chunk becomes a row group."""
    fields = _arrow_schema(schema)
    with temporary.open("wb") as stream, pq.ParquetWriter(stream, fields) as writer:

        def append(columns: Chunk) -> None:
            writer.write_table(pa.table([to_arrow(values) for values in columns.values()], schema=fields))

        yield append


def attributes(path: Path) -> dict[str, Any]:
    """The `gmmz` entry of the schema's metadata."""
    with path.open("rb") as stream:
        return json.loads((pq.read_schema(stream).metadata or {}).get(b"gmmz", "{}"))
