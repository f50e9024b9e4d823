"""Ids and carried columns, which must come out exactly as they went in.

Outputs are laid out before any row is fitted, so each column needs one type for the whole catalogue.
Headers usually give it. Where they do not (text files, ragged strings, ids stored as floats), the column
is scanned once.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.tables.numbers import MISALIGNED, UNREADABLE, as_numbers, as_text, is_missing
from blendz_gmm.tables.table import RawTable

_SCAN_ROWS = 65_536
_MAX_TEXT_BYTES = 4096
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_WHOLE_FLOAT = re.compile(r"-?(0|[1-9]\d*)\.0+|-?\d\.\d+[eE]\+\d\d")  # 12.0, or numpy.savetxt's 1.2e+01
_PADDED = re.compile(r"[-+]?0\d.*|\+.*|[-\d]+")  # a number type would change 007, or a very long integer


@dataclass
class _Census:
    """What the values seen so far have in common."""

    integers: bool = True
    numbers: bool = True
    missing: bool = False
    rounded: bool = False
    low: int = 0
    high: int = 0
    width: int = 1

    def add(self, values: Array, is_id: bool, typed: bool) -> None:
        texts = _texts(values)
        self.width = max(self.width, *(len(text.encode()) for text in texts))
        present = [text for text in texts if not _absent(text)]
        self.missing |= len(present) < len(texts)
        if typed and values.dtype.kind in "SUOT":
            self.integers = self.numbers = False
            return
        integers = [_integer(text, is_id) for text in present]
        others = [text for text, integer in zip(present, integers, strict=True) if integer is None]
        found = [integer for integer in integers if integer is not None]
        self.low, self.high = min([self.low, *found]), max([self.high, *found])
        self.integers &= not others
        if self.numbers and others:
            unreadable = as_numbers(np.array(others, dtype=object)) == UNREADABLE
            self.numbers = not any(
                _PADDED.fullmatch(text) or "_" in text or (bad and text != "-inf")
                for text, bad in zip(others, unreadable, strict=True)
            )
        if values.dtype.kind == "f":
            self.rounded |= max(-self.low, self.high) > 2 ** (np.finfo(values.dtype).nmant + 1)
        else:
            self.rounded |= any(_lost_digits(text) for text in present if "+" in text)

    def dtype(self, is_id: bool) -> np.dtype:
        if self.integers and (is_id or not self.missing):
            for kind in (np.int64, np.uint64):
                if np.iinfo(kind).min <= self.low and self.high <= np.iinfo(kind).max:
                    return np.dtype(kind)
        exact = max(-self.low, self.high) <= 2**53
        return np.dtype(np.float64 if self.numbers and exact and not is_id else f"S{self.width}")


def _absent(text: str) -> bool:
    return is_missing(text) or text.lower() == "nan"


def _integer(text: str, is_id: bool) -> int | None:
    if _INTEGER.fullmatch(text):
        return int(text)
    if is_id and _WHOLE_FLOAT.fullmatch(text) and (number := Decimal(text)) == number.to_integral_value():
        return int(number)
    return None


def _lost_digits(text: str) -> bool:
    """Whether `text` is like a spreadsheet's 1.65075E+18, or otherwise beyond what a float holds."""
    return bool(_WHOLE_FLOAT.fullmatch(text)) and abs(float(text)) > 2**53


def _texts(values: Array) -> list[str]:
    data = np.asarray(values).ravel()
    if data.dtype.kind == "f":
        texts = [f"{value:.1f}" if value.is_integer() else repr(value) for value in data.tolist()]
    else:
        texts = ["" if text == MISALIGNED else text for text in map(as_text, data.tolist())]
    if hasattr(values, "mask"):
        texts = [
            "" if hidden else text
            for text, hidden in zip(texts, np.ma.getmaskarray(values).flat, strict=True)
        ]
    return texts


def _chunks(table: RawTable, name: str) -> Iterator[Array]:
    for start in range(0, table.n_rows, _SCAN_ROWS):
        yield table.read([name], start, min(start + _SCAN_ROWS, table.n_rows))[name]


def _declared_dtype(places: Sequence[tuple[RawTable, str]], is_id: bool) -> np.dtype | None:
    """The type, if the headers settle it."""
    columns = [table.columns[name] for table, name in places]
    dtypes = {column.dtype for column in columns if column.dtype is not None}
    kinds = {dtype.kind for dtype in dtypes}
    if len(kinds) != 1 or "O" in kinds or any(column.dtype is None for column in columns):
        return None
    dtype = np.result_type(*dtypes)
    if dtype.kind == "S" or (dtype.kind == "f" and not is_id):
        return dtype
    if is_id:
        return None if dtype.kind not in "iu" else dtype if dtype == np.uint64 else np.dtype(np.int64)
    masked = any(table.columns[name].nullable or f"{name}.mask" in table.columns for table, name in places)
    if masked and any(np.ma.is_masked(values) for place in places for values in _chunks(*place)):
        return np.dtype(np.float64) if dtype.itemsize < 8 else None
    return dtype


def stored_dtype(places: Sequence[tuple[RawTable, str]], *, is_id: bool) -> np.dtype:
    """One type for a column that lies in several tables; it has a shape if the column is a vector."""
    first, name = places[0]
    shapes = {table.columns[name].shape for table, name in places}
    if len(shapes) > 1 or (is_id and shapes != {()}):
        raise GmmzError(
            f"The column {name!r} of {first.name} is not one value a row.\nChoose another column."
        )
    dtype = _declared_dtype(places, is_id)
    if dtype is None:
        dtype = _scanned_dtype(places, is_id)
    elif is_id and dtype.kind != "S" and np.ma.is_masked(next(_chunks(first, name), None)):
        _warn_of_missing_ids(f"column {name!r} of {first.name}")
    return np.dtype((dtype, shapes.pop()))


def _scanned_dtype(places: Sequence[tuple[RawTable, str]], is_id: bool) -> np.dtype:
    census = _Census()
    for table, name in places:
        try:
            for values in _chunks(table, name):
                census.add(values, is_id, table.columns[name].dtype is not None)
        except UnicodeEncodeError as error:
            shown = error.object.encode(errors="surrogateescape")[:40]
            raise GmmzError(
                f"The column {name!r} of {table.name} is not UTF-8: {shown!r}.\nSave the file as UTF-8."
            ) from error
    what = f"column {places[0][1]!r} of {places[0][0].name}"
    if census.width > _MAX_TEXT_BYTES:
        raise GmmzError(f"The {what} has text of over {_MAX_TEXT_BYTES} bytes.\nChoose another column.")
    if is_id and census.rounded:
        message = f"The ids in {what} are floats too large to be exact, so they may have been rounded."
        warnings.warn(message, GmmzWarning, stacklevel=2)
    if is_id and census.missing and census.integers:
        _warn_of_missing_ids(what)
    return census.dtype(is_id)


def _warn_of_missing_ids(what: str) -> None:
    warnings.warn(f"Some rows have no id in {what}. They are given the id -1.", GmmzWarning, stacklevel=3)


def as_stored(values: Array, dtype: np.dtype) -> Array:
    """`values` in the type that `stored_dtype` chose. A missing integer is -1, and missing text is empty."""
    base, shape = dtype.base, (len(values), *dtype.shape)
    masked = hasattr(values, "mask")
    if base.kind == "f":
        numbers = as_numbers(values)
        if values.dtype.kind == "O":
            numbers[values == MISALIGNED] = np.nan
        return numbers.astype(base).reshape(shape)
    if base.kind == "S" and (masked or values.dtype.kind != "S"):
        return np.array([text.encode() for text in _texts(values)], dtype=base).reshape(shape)
    absent = np.array(-1).astype(base)
    if base.kind != "S" and values.dtype.kind not in "biu":
        integers = (_integer(text, True) for text in _texts(values))
        return np.array([absent if value is None else value for value in integers], dtype=base).reshape(shape)
    stored = np.asarray(values).astype(base)
    if masked:
        stored[np.ma.getmaskarray(values)] = absent
    return stored.reshape(shape)


def joined_dtype(columns: Iterable[np.dtype]) -> np.dtype:
    """The type of an id that is made of several columns."""
    return np.dtype(f"S{sum((column.itemsize if column.kind == 'S' else 20) + 1 for column in columns) - 1}")


def join_ids(columns: Sequence[Array], dtype: np.dtype) -> Array:
    """Several id columns as one, with underscores between them."""
    joined = columns[0].astype("S")
    for column in columns[1:]:
        joined = np.strings.add(np.strings.add(joined, b"_"), column.astype("S"))
    return joined.astype(dtype)
