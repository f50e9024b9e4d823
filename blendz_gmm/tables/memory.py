"""Tables that are already in memory."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.errors import GmmzError
from blendz_gmm.tables.table import UNNAMED_INDEX, Chunk, Column, RawTable, check_width, typed_column


class MemoryTable(RawTable):
    """An astropy, pandas or Arrow table, a structured array, or a mapping from names to arrays."""

    format = "memory"

    def __init__(self, data: Any, path: Path | None = None) -> None:
        super().__init__(path)
        names = (
            data.keys() if hasattr(data, "keys") else getattr(data, "column_names", None) or data.dtype.names
        )
        check_width(self.name, len(names))
        self._values = {str(name): _array(data[name]) for name in names}
        lengths = {len(values) if values.ndim else -1 for values in self._values.values()}
        if len(lengths) != 1 or -1 in lengths:
            raise GmmzError(
                "The table's columns are not arrays of one length.\nGive one row for each source."
            )
        self.n_rows = lengths.pop()
        self.columns = {}
        for name, values in zip(names, self._values.values(), strict=True):
            unit = _unit(data, name)
            self.columns[str(name)] = typed_column(
                values.dtype, values.shape[1:], unit, hasattr(values, "mask")
            )
        if hasattr(data, "reset_index"):  # a pandas frame
            for level, name in enumerate(data.index.names):
                name = str(name or UNNAMED_INDEX)
                if name not in self.columns:
                    self._values[name] = values = _array(data.index.get_level_values(level))
                    self.columns[name] = typed_column(values.dtype, (), "", hasattr(values, "mask"))
                    self.index += (name,)

    def _read(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        return {name: self._values[name][start:stop] for name in names}

    def keep(self, names: Iterable[str]) -> None:
        super().keep(names)
        self._values = {name: self._values[name] for name in self.columns}


class EmptyTable(RawTable):
    """The columns of a table that has no rows, and some `more`."""

    def __init__(self, table: RawTable, more: Mapping[str, Column] | None = None) -> None:
        super().__init__(None)
        self.name, self.path, self.format, self.n_rows = table.name, table.path, table.format, 0
        self.columns, self.index = {**table.columns, **(more or {})}, table.index

    def _read(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        return {name: np.zeros((0, *self.columns[name].shape), self.columns[name].dtype) for name in names}


def _unit(data: Any, name: str) -> str:
    if hasattr(data, "column_names"):
        return ((data.schema.field(name).metadata or {}).get(b"unit") or b"").decode()
    return "" if hasattr(data, "reset_index") else str(getattr(data[name], "unit", None) or "")


def _array(column: Any) -> Array:
    """NumPy would turn integers into floats at the first null, so pandas's own types go through Arrow."""
    if hasattr(column, "null_count") or hasattr(getattr(column, "array", None), "__arrow_array__"):
        from blendz_gmm.tables.parquet import from_arrow

        return from_arrow(getattr(column, "array", column))
    mask = getattr(column, "mask", None)
    values = np.asarray(getattr(column, "unmasked", column))
    return np.ma.masked_where(mask, values) if isinstance(mask, np.ndarray) and mask.any() else values
