"""Text catalogues as people save them. Opening passes over the file once, to note where blocks start."""

from __future__ import annotations

import bisect
import itertools
import json
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.limits import MAX_COLUMNS
from blendz_gmm.tables.numbers import MISALIGNED, UNREADABLE, as_numbers
from blendz_gmm.tables.streams import FileBytes
from blendz_gmm.tables.table import (
    TWICE,
    UNNAMED_INDEX,
    Chunk,
    Column,
    RawTable,
    check_width,
    join_columns,
)
from blendz_gmm.tables.text.dialect import (
    MAX_QUOTED_LINES,
    is_comment,
    split_records,
    with_decimal_point,
)
from blendz_gmm.tables.text.header import read_header

_MAX_LINE_BYTES = 2**23
_MAX_HEADER_BLOCKS = 64
_HEADER_SAMPLE_ROWS = 200
_FOOTER = re.compile(r'\s*("?(totals?|sum|mean|average)\b|[-=`_+| ]+$|\(\d+ rows?\))', re.IGNORECASE)
# Text that a spreadsheet would run. Apostrophes before it count, so that the guard can be undone exactly.
FORMULA = r"('*[=+\-@\t\r])"
_GUARDED = re.compile(f"^'(?={FORMULA})")


class TextTable(RawTable):
    """Values come back as text, unless an ECSV header gives their type. `names` has any repeated ones."""

    def __init__(self, path: Path, content: FileBytes, given_names: Sequence[str] | None) -> None:
        super().__init__(path)
        self._content = content
        opening = self._opening()
        self.format = "ECSV" if opening[:1] and opening[0].startswith("# %ECSV") else "text"
        self._header = read_header(opening, self.name, given_names)
        self.names = names = self._header.names
        self.index = (UNNAMED_INDEX,) if UNNAMED_INDEX in names else ()
        self._positions = {name: position for position, name in enumerate(names)}
        self.columns = dict(self._header.declared)
        for name in (name for name, count in Counter(names).items() if count > 1):
            self.columns[name] = Column(None, problem=TWICE)
        self._ours = self._take_units(sidecar_path(path))
        self._index()

    def _take_units(self, sidecar: Path) -> bool:
        """gmmz keeps the units of its own CSV files beside them."""
        if not sidecar.is_file():
            return False
        try:
            units = json.loads(sidecar.read_bytes())["units"]
        except (ValueError, KeyError, TypeError) as error:
            raise GmmzError(f"{sidecar} is damaged.\nRemove it, and give --flux-unit.") from error
        for name in units.keys() & self.columns.keys():
            self.columns[name] = replace(self.columns[name], unit=units[name])
        return True

    def _blocks(self) -> Iterator[bytes]:
        """The whole file, cut at ends of lines, and outside quotes if that is possible nearby."""
        held = b""
        for piece in self._content.pieces():
            held += piece
            if cut := _block_end(held):
                yield held[:cut]
            held = held[cut:]
            if len(held) > _MAX_LINE_BYTES:
                raise GmmzError(
                    f"{self.name} has a line of over 8 MB, so it is not a table.\nGive a catalogue."
                )
        yield held

    def _opening(self) -> list[str]:
        """The records down to the first few hundred rows of data."""
        records, rows = [], 0
        for block in itertools.islice(self._blocks(), _MAX_HEADER_BLOCKS):
            for record in split_records(block):
                records.append(record)
                if len(record) > MAX_COLUMNS and not is_comment(record):
                    check_width(self.name, len(re.findall(r"[^\s,;|]+", record)))
                rows += not is_comment(record)
                if rows == _HEADER_SAMPLE_ROWS:
                    return records
        return records

    def _rows(self, records: list[str], skip: int) -> list[str]:
        names = self._header.line  # it comes again where files were joined end to end
        return [row for row in records[skip:] if row != names and not ("#" in row and is_comment(row))]

    def _index(self) -> None:
        self._offsets, self._first_rows, self._skips = [0], [0], []
        skip, rows, last = self._header.skip, [], ""
        for block in self._blocks():
            records = split_records(block)
            rows = self._rows(records, skip)
            last = rows[-1] if rows else last
            self._skips.append(skip)
            self._offsets.append(self._offsets[-1] + len(block))
            self._first_rows.append(self._first_rows[-1] + len(rows))
            skip = max(0, skip - len(records))
        self.n_rows = self._first_rows[-1]
        if _FOOTER.match(last):
            self.n_rows -= 1
            message = f"The last line of {self.name} is not a source, and is left out: {last[:40]!r}."
            warnings.warn(message, GmmzWarning, stacklevel=2)
            return
        unfinished = rows and not block.endswith((b"\n", b"\r"))
        if unfinished and (count := len(replace(self._header.dialect, spans=()).split(last))) < len(
            self._header.names
        ):
            raise GmmzError(
                f"{self.name} is truncated: its last line has {count} of {len(self._header.names)} values.\n"
                "Copy it again, or delete that line."
            )

    def _read(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        pieces = []
        for block in range(bisect.bisect_right(self._first_rows, start) - 1, len(self._offsets) - 1):
            first, offset = self._first_rows[block], self._offsets[block]
            if first >= stop:
                break
            if self._first_rows[block + 1] > first:
                data = self._content.read(offset, self._offsets[block + 1] - offset)
                pieces.append(self._parse(data, block, names, slice(max(start - first, 0), stop - first)))
        return join_columns(pieces)

    def _parse(self, data: bytes, block: int, names: Sequence[str], rows: slice) -> Chunk:
        table = [self._split(row) for row in self._rows(split_records(data), self._skips[block])[rows]]
        return {name: self._values(name, table) for name in names}

    def _split(self, row: str) -> list[str]:
        """In a row with too few or too many values, only the first is in its column, if it can be an id."""
        fields, width = self._header.dialect.split(row), len(self._header.names)
        if len(fields) == width or (len(fields) > width and not "".join(fields[width:]).strip()):
            return fields
        first = fields[0] if fields and re.search(r"\d", fields[0]) else MISALIGNED
        return [first, *[MISALIGNED] * (width - 1)]

    def _values(self, name: str, table: list[list[str]]) -> Array:
        position, column = self._positions[name], self.columns[name]
        texts = [fields[position].strip() for fields in table]
        if self._header.dialect.decimal_comma:
            texts = [with_decimal_point(text) for text in texts]
        if self._ours:
            texts = [_GUARDED.sub("", text) for text in texts]
        if column.shape:
            return np.array([_vector(text, column.shape) for text in texts]).reshape(-1, *column.shape)
        values = np.array(texts, dtype=object)
        if column.dtype is None or column.dtype.kind == "O":
            return values
        if column.dtype.kind == "b":
            return np.isin(values, ["True", "true", "1"])
        with np.errstate(over="ignore"):
            return as_numbers(values).astype(column.dtype)


def _block_end(data: bytes) -> int:
    """The last end of a line that is outside quotes, if one is near; 0 to wait for more data."""
    cut = last = _last_line_end(data, len(data))
    for _ in range(MAX_QUOTED_LINES):
        if data.count(b'"', 0, cut) % 2 == 0:
            return cut
        cut = _last_line_end(data, cut - 1)
    return last


def _last_line_end(data: bytes, before: int) -> int:
    return max(data.rfind(b"\n", 0, before), data.rfind(b"\r", 0, before)) + 1


def _vector(text: str, shape: tuple[int, ...]) -> Array:
    """An ECSV array, such as [1.0,null]."""
    values = as_numbers(np.array(re.sub(r"[\[\]]", "", text).split(","), dtype=object))
    if len(values) == math.prod(shape):
        return values
    return np.full(math.prod(shape), UNREADABLE if text else np.nan)


def sidecar_path(path: Path) -> Path:
    """Where the header of a CSV table is kept."""
    return path.with_name(f"{path.name}.gmmz.json")
