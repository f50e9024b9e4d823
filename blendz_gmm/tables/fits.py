"""FITS tables, read and written straight as bytes.

astropy would map the file, which stays resident, or load all of a compressed one; it cannot append rows; and
it is slow to import. It is used only for headers that hold long text.
"""

from __future__ import annotations

import contextlib
import math
import re
import shutil
import string
import tempfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, quote_from_bytes, unquote, unquote_to_bytes

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.tables.numbers import as_numbers
from blendz_gmm.tables.streams import FileBytes
from blendz_gmm.tables.table import (
    TWICE,
    Append,
    Chunk,
    Column,
    RawTable,
    Schema,
    check_width,
    join_columns,
    row_blocks,
    to_records,
    typed_column,
)

_RECORD, _CARD = 2880, 80
_TYPES = {"L": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_UNREAD_BYTES = {"X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}  # bits, complex numbers, ragged arrays

_KEYWORDS = {
    "format": "GMMZFMT",
    "format_version": "GMMZFMTV",
    "gmmz_version": "GMMZVERS",
    "command": "GMMZCMD",
    "settings": "GMMZSET",
    "results": "GMMZRES",
    "seed": "GMMZSEED",
    "model_id": "GMMZMOD",
    "catalogue": "GMMZCAT",
    "catalogue_id": "GMMZCID",
}
_FORMS = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D"}
# Headers hold only ASCII, and readers disagree about quotes and ampersands in continued strings.
_SAFE = "".join(sorted(set(string.punctuation) - set("%'&"))) + " "

#: With a column's number, the keyword which says that its text is percent-encoded UTF-8.
_ESCAPED = "GMMZE"
_PRINTABLE = bytes([0, *range(32, 127)])

Header = dict[str, str]


@dataclass(frozen=True)
class _Field:
    """Where a column lies in a row, and how its stored values become real ones."""

    offset: int
    stored: np.dtype
    scale: float = 1.0
    zero: float = 0.0
    null: str | None = None
    escaped: bool = False

    @property
    def unsigned(self) -> bool:
        """Whether this is FITS's way of storing an unsigned integer."""
        base = self.stored.base
        return base.kind == "i" and self.scale == 1 and self.zero == 2 ** (8 * base.itemsize - 1)

    @property
    def scaled(self) -> bool:
        return (self.scale, self.zero) != (1, 0) and not self.unsigned

    def decode(self, stored: Array, dtype: np.dtype) -> Array:
        if dtype.kind == "b":
            return stored == ord("T")
        if dtype.kind == "S":
            words = np.strings.rstrip(stored, b" ")
            return np.array(list(map(unquote_to_bytes, words.tolist())), dtype) if self.escaped else words
        if stored.dtype.kind == "S":  # a number in an ASCII table
            text = np.strings.strip(stored)
            null = (text == b"") | (text == (self.null or "").encode())
            text = np.where(null, b"0", text)
            values = as_numbers(text) if dtype.kind == "f" else text.astype(dtype)
        else:
            null = stored == int(self.null) if self.null and stored.dtype.kind in "iu" else np.False_
            values = stored.astype(dtype)
        if self.unsigned:
            values += dtype.type(int(self.zero))
        elif self.scaled:
            values = values * self.scale + self.zero
        return np.ma.masked_where(null, values) if null.any() else values


class FitsTable(RawTable):
    """One binary or ASCII table extension."""

    format = "FITS"

    def __init__(
        self, path: Path, content: FileBytes, header: Header, number: int, offset: int, fold: bool = True
    ) -> None:
        super().__init__(path)
        self._content, self._offset = content, offset
        self._row_bytes, self.n_rows = int(header["NAXIS1"]), int(header["NAXIS2"])
        self.location, self.aliases = str(number), (header["EXTNAME"],) if header.get("EXTNAME") else ()
        self.columns, self._fields = {}, {}
        position, n_columns = 0, _count_columns(header, self.name)
        self.n_rows = (folded := fold and _rows_in_one_row(header, n_columns)) or self.n_rows
        self._by_column, self._header = bool(folded), header if folded else None
        for index in range(1, n_columns + 1):
            field, column = _describe(header, index, position, folded or 1)
            position = field.offset + field.stored.itemsize * (folded or 1)
            name = header.get(f"TTYPE{index}") or f"col{index}"
            self.columns[name] = replace(column, problem=TWICE) if name in self.columns else column
            self._fields[name] = field
        if header["XTENSION"] != "TABLE" and position != self._row_bytes:
            raise ValueError(f"its columns take {position} bytes, but its rows have {self._row_bytes}")

    def as_one_row(self) -> RawTable | None:
        if self._header is None:
            return None
        return type(self)(
            Path(self.name), self._content, self._header, int(self.location), self._offset, fold=False
        )

    def _read(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        if self._by_column:
            return {name: self._column(name, start, stop) for name in names}
        return join_columns([self._block(names, *rows) for rows in row_blocks(start, stop, self._row_bytes)])

    def _column(self, name: str, start: int, stop: int) -> Array:
        field = self._fields[name]
        size = field.stored.itemsize
        data = self._content.read(self._offset + field.offset + start * size, (stop - start) * size)
        return field.decode(np.ndarray(stop - start, field.stored, data), np.dtype(self.columns[name].dtype))

    def _block(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        size = (stop - start) * self._row_bytes
        data = self._content.read(self._offset + start * self._row_bytes, size)
        if len(data) < size:
            raise EOFError(f"it ends before row {stop:,}")
        values = {}
        for name in names:
            field = self._fields[name]
            stored = np.ndarray(stop - start, field.stored, data, field.offset, (self._row_bytes,))
            values[name] = field.decode(stored, np.dtype(self.columns[name].dtype))
        return values


def tables(path: Path) -> list[RawTable]:
    """Every table in the file."""
    content = FileBytes(path)
    found: list[RawTable] = []
    for number, (header, offset) in enumerate(_extensions(content)):
        if header.get("ZTABLE") == "T":
            raise GmmzError(f"{path} holds a tile-compressed table.\nExpand it with funpack; gzip is fine.")
        if header.get("XTENSION") in ("BINTABLE", "A3DTABLE", "TABLE") and header.get("ZIMAGE") != "T":
            found.append(FitsTable(path, content, header, number, offset))
    if not found:
        raise GmmzError(f"{path} is a FITS file with no table in it.\nGive a catalogue, not an image.")
    return found


def _extensions(content: FileBytes) -> Iterator[tuple[Header, int]]:
    """The header of each HDU, and where its data start."""
    offset = 0
    while (start := content.read(offset, 8)) and start in (b"SIMPLE  ", b"XTENSION"[: len(start)]):
        header, offset = _header(content, offset)
        axes = [int(header[f"NAXIS{axis + 1}"]) for axis in range(int(header["NAXIS"]))]
        values = (
            int(header.get("GCOUNT", 1)) * (int(header.get("PCOUNT", 0)) + math.prod(axes)) if axes else 0
        )
        size = abs(int(header["BITPIX"])) // 8 * values
        if size < 0 or (size and not content.read(offset + size - 1, 1)):
            raise EOFError(f"it ends before the {size:,} bytes of data that its header promises")
        yield header, offset
        offset += -(-size // _RECORD) * _RECORD


def _header(content: FileBytes, offset: int) -> tuple[Header, int]:
    header: Header = {}
    while len(record := content.read(offset, _RECORD).decode("latin-1")) == _RECORD:
        offset += _RECORD
        for card in (record[start : start + _CARD] for start in range(0, _RECORD, _CARD)):
            if card[:8] == "END     ":
                return header, offset
            if card[8] == "=" or card.startswith("HIERARCH XT "):
                key, _, rest = card.removeprefix("HIERARCH ").partition("=")
                text = re.match(r"\s*'((?:[^']|'')*)'", rest)
                value = text[1].replace("''", "'") if text else rest.split("/")[0]
                header.setdefault(key.strip(), value.strip())
    raise EOFError("it ends in the middle of a header")


def _count_columns(header: Header, name: str) -> int:
    """FITS allows 999. TOPCAT packs any more into the last, with keywords that here replace that column's."""
    if "XT_ICOL" not in header:
        return int(header["TFIELDS"])
    container, count = header["XT_ICOL"], int(header["XT_NCOL"])
    check_width(name, count)
    if f"XT TFORM{container}" not in header:
        raise GmmzError(
            f"{name} is a wide FITS table, with its last columns in a form that is not read.\n"
            "Save it as Parquet, or with fewer than 999 columns."
        )
    header.pop(f"TDIM{container}", None)
    header.update({key.removeprefix("XT "): value for key, value in header.items() if key.startswith("XT ")})
    return count


def _rows_in_one_row(header: Header, n_columns: int) -> int:
    """TOPCAT's colfits, and IDL, keep a table as one row of vectors. Their length, if this is one."""
    if header["NAXIS2"] != "1" or n_columns < 4:  # fewer may be one source's vectors of bands
        return 0
    lengths = set()
    for index in range(1, n_columns + 1):
        repeat = re.findall(r"^\d+(?=[B-Z])", header[f"TFORM{index}"])
        lengths.add(int((re.findall(r"\d+", header.get(f"TDIM{index}", "")) or repeat or [1])[-1]))
    return max(lengths) if len(lengths) == 1 and max(lengths) > 1 else 0


def _describe(header: Header, index: int, position: int, rows: int) -> tuple[_Field, Column]:
    """Column `index`, which in a binary table starts at byte `position` of a row and holds `rows` rows."""
    form = header[f"TFORM{index}"].upper()
    pieces = re.match(r"(\d*)([A-Z])(\d*)", form)
    if pieces is None:
        raise ValueError(f"column {index} has the unknown format {form!r}")
    repeat, code = int(pieces[1] or 1), pieces[2]
    shape = tuple(int(size) for size in re.findall(r"\d+", header.get(f"TDIM{index}", "")))[::-1]
    if rows > 1:
        repeat, shape = repeat // rows, shape[1:]
    if header["XTENSION"] == "TABLE":
        position, stored = int(header[f"TBCOL{index}"]) - 1, np.dtype(f"S{pieces[3]}")
        dtype = stored if code == "A" else np.dtype("i8" if code == "I" else "f8")
    elif code in _UNREAD_BYTES or repeat == 0 or (code == "A" and len(shape) > 1):
        size = math.ceil(repeat * (_UNREAD_BYTES.get(code, 1)))
        return _Field(position, np.dtype(f"V{size}")), Column(None, problem=f"has the FITS format {form}")
    elif code == "A":
        dtype = stored = np.dtype(f"S{repeat}")
    else:
        shape = () if repeat == 1 else shape if math.prod(shape) == repeat else (repeat,)
        stored, dtype = np.dtype((_TYPES[code], shape)), np.dtype(bool if code == "L" else _TYPES[code])
    scale, zero = (
        float(header.get(f"{key}{index}", default).upper().replace("D", "E"))
        for key, default in (("TSCAL", "1"), ("TZERO", "0"))
    )
    field = _Field(position, stored, scale, zero, header.get(f"TNULL{index}"), f"{_ESCAPED}{index}" in header)
    if field.unsigned or (field.scaled and dtype.kind in "iuf"):
        dtype = np.dtype(f"u{dtype.itemsize}" if field.unsigned else "f8")
    nullable = field.null is not None or header["XTENSION"] == "TABLE"
    return field, typed_column(dtype, stored.shape, header.get(f"TUNIT{index}", ""), nullable)


def _escape(value: str | int) -> str | int:
    if not isinstance(value, str):
        return value
    text = quote(value, safe=_SAFE)
    return text[:-1] + "%20" if text.endswith(" ") else text


def _stored(values: Array) -> Array:
    """The values as FITS keeps them: logicals as T and F, unsigned integers offset to signed ones."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind == "b":
        return np.where(values, b"T", b"F")
    if kind == "u" and size > 1:
        return (values ^ values.dtype.type(1 << (8 * size - 1))).view(f"i{size}")
    return values.astype("i2") if (kind, size) == ("i", 1) else values


def _check_name(name: str, path: Path) -> None:
    if (
        not (name.isascii() and name.isprintable() and 0 < len(name) <= 68 and name == name.strip())
        or "'" in name
    ):
        raise GmmzError(
            f"Cannot write {path}: FITS does not allow the column name {name!r}.\n"
            "Write a .parquet, .hdf5 or .ecsv table instead."
        )


def _describe_columns(header: Any, schema: Schema, row: np.dtype) -> None:
    header["NAXIS1"], header["TFIELDS"] = row.itemsize, len(schema.dtypes)
    for number, (name, dtype) in enumerate(schema.dtypes.items(), 1):
        _check_name(name, schema.path)
        header[f"TTYPE{number}"] = name
        text_form = "L" if dtype.kind == "b" else f"{dtype.itemsize}A"
        header[f"TFORM{number}"] = _FORMS.get(row[name].str[1:], text_form)
        if dtype.kind == "u" and dtype.itemsize > 1:
            header[f"TZERO{number}"] = 1 << (8 * dtype.itemsize - 1)
        if name in schema.units:
            header[f"TUNIT{number}"] = _escape(re.sub("[\u00b5\u03bc]", "u", schema.units[name])[:68])
        if name in schema.descriptions:
            header[f"TCOMM{number}"] = schema.descriptions[name]
    header["LONGSTRN"] = "OGIP 1.0"
    for key, keyword in _KEYWORDS.items():
        header[keyword] = _escape(schema.attributes[key])


@contextlib.contextmanager
def write(temporary: Path, schema: Schema) -> Iterator[Append]:
    """FITS text is printable ASCII. If any is not, the table is written again with that column escaped."""
    texts = [name for name, dtype in schema.dtypes.items() if dtype.kind == "S"]
    widths: dict[str, int] = {}
    with tempfile.TemporaryFile(dir=temporary.parent) as spool:
        with temporary.open("wb") as stream, _rows_to(stream, schema, ()) as append:

            def watch(columns: Chunk) -> None:
                for name in texts:
                    if columns[name].tobytes().translate(None, _PRINTABLE):
                        widths[name] = 3 * schema.dtypes[name].itemsize
                append(columns)

            yield watch
        if not widths:
            return
        (table,) = tables(temporary)
        wider = schema.dtypes | {name: np.dtype(f"S{width}") for name, width in widths.items()}
        with _rows_to(spool, replace(schema, dtypes=wider), widths) as append:
            for rows in row_blocks(0, table.n_rows, 8 * len(wider) + sum(widths.values())):
                columns = table.read(wider, *rows)
                for name in widths:
                    escaped = [quote_from_bytes(text, _SAFE + "'&") for text in columns[name].tolist()]
                    columns[name] = np.array(escaped, wider[name])
                append(columns)
        spool.seek(0)
        with temporary.open("wb") as stream:
            shutil.copyfileobj(spool, stream)
    warnings.warn(
        f"FITS holds only ASCII, so in {schema.path} the other letters of {', '.join(widths)} are written as "
        "in a web address, such as %C3%A9. gmmz reads them back; other table formats keep them unchanged.",
        GmmzWarning,
        stacklevel=2,
    )


@contextlib.contextmanager
def _rows_to(stream: IO[bytes], schema: Schema, escaped: Collection[str]) -> Iterator[Append]:
    """Append rows as they come, then go back and put their number in the header."""
    from astropy.io import fits

    stored = [(name, _stored(np.empty(0, dtype)).dtype) for name, dtype in schema.dtypes.items()]
    row, header = np.dtype(stored).newbyteorder(">"), fits.BinTableHDU().header
    _describe_columns(header, schema, row)
    for number, name in enumerate(schema.dtypes, 1):
        if name in escaped:
            header[f"{_ESCAPED}{number}"] = (True, "the text is percent-encoded UTF-8")

    def append(columns: Chunk) -> None:
        records = to_records({name: _stored(values) for name, values in columns.items()}, row)
        stream.write(records.tobytes())
        header["NAXIS2"] += len(records)

    primary = fits.PrimaryHDU().header.tostring().encode()
    stream.write(primary + header.tostring().encode())
    yield append
    stream.write(bytes(-stream.tell() % _RECORD))
    stream.seek(len(primary))
    stream.write(header.tostring().encode())


def attributes(path: Path) -> dict[str, Any]:
    """What `write` put in the header of the first extension."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:  # a short file fails when read
        header = hdus[:2][-1].header
        found = {key: header[keyword] for key, keyword in _KEYWORDS.items() if keyword in header}
    return {key: unquote(value) if isinstance(value, str) else value for key, value in found.items()}
