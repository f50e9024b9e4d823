"""Finding the column names, and the first row of data, at the top of a text catalogue."""

from __future__ import annotations

import contextlib
import json
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from blendz_gmm.errors import GmmzError
from blendz_gmm.tables.numbers import is_missing, is_number
from blendz_gmm.tables.table import UNNAMED_INDEX, Column, parse_astropy_header
from blendz_gmm.tables.text.dialect import Dialect, common_width, fixed_width, is_comment, rank_dialects

_SAMPLE_ROWS = 60
_FAMILIAR = re.compile(r"flux|mag|err|redshift|spec|id$|^[fe](_|\d)|^(ra|dec|zs?)$", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?(.?jy|(nano)?magg(y|ies)|nmgy|(ab ?)?mag|deg)[\])]?", re.IGNORECASE)
_UNIT_IN_NAME = re.compile(r"(.+?)\s*[\[(]([^\d\[(][^\[(]*)[\])]")
_NAME_THEM = "Correct the header, or name every column in order with --column-names A,B,..."


@dataclass(frozen=True)
class TextHeader:
    """`skip` counts the records before the data; `line` is the row of names, which may come again later."""

    dialect: Dialect
    names: list[str]
    skip: int
    line: str = ""
    declared: dict[str, Column] = field(default_factory=dict)


def read_header(records: Sequence[str], name: str, given: Sequence[str] | None) -> TextHeader:
    """The header of the file `name`, from its first records. Names that are `given` replace its own."""
    if records and records[0].startswith("# %ECSV"):
        return _ecsv_header(records, name)
    rows = [record for record in records if not is_comment(record)]
    dialects = rank_dialects(rows[-_SAMPLE_ROWS:]) if rows else []
    if not dialects and len(rows) <= 1:
        return TextHeader(Dialect(" "), [], len(records))
    if not dialects:
        raise GmmzError(
            f"{name} is text, but not a table of numbers; it starts {rows[0][:40]!r}.\n"
            "Give a catalogue, with commas, semicolons, tabs or spaces between its columns."
        )
    errors = []
    for dialect in dialects:
        for aligned in _fixed_width_dialects(records, dialect):
            with contextlib.suppress(GmmzError):
                return _header(records, rows[-_SAMPLE_ROWS:], aligned, name, given)
        try:
            return _header(records, rows[-_SAMPLE_ROWS:], dialect, name, given)
        except GmmzError as error:
            errors.append(error)
    raise errors[0]


def _fixed_width_dialects(records: Sequence[str], dialect: Dialect) -> Iterator[Dialect]:
    """With the line of names, since a column may be blank in all these rows, and then by the rows alone."""
    if dialect.delimiter == " ":
        counts = [0 if is_comment(record) else dialect.count_numbers(record) for record in records]
        places = [place for place, count in enumerate(counts) if 3 * count > max(counts)]
        rows = [records[place] for place in places]
        above = [line for line in records[: places[0]] if re.search(r"\w", line)][-1:] if places else []
        yield from filter(None, (fixed_width(dialect, rows, names) for names in (*above, "")))


def _header(
    records: Sequence[str], sample: Sequence[str], dialect: Dialect, name: str, given: Sequence[str] | None
) -> TextHeader:
    width = common_width(dialect, sample)
    full = [row for row in map(dialect.fields, sample) if len(row) == width and any(map(is_number, row))]
    filled = max((len(_trimmed(row)) for row in full), default=width)  # rows may end in a delimiter
    filled = width if dialect.spans else filled
    typical = statistics.median_high(map(dialect.count_numbers, sample))
    first = next(
        index
        for index, record in enumerate(records)
        if not is_comment(record) and 2 * dialect.count_numbers(record) >= typical
    )
    index, names = _line_of_names(records[:first], dialect, range(filled, width + 1))
    skip, units = first, [""] * len(names)
    if index is not None:
        skip, units = _after_names(records, index, first, dialect, units)
    if given:
        if not filled <= len(given) <= width:
            raise GmmzError(
                f"--column-names has {len(given)} names, but {name} has {filled} columns.\nName each."
            )
        names, units = list(given), [""] * len(given)
    elif (index is None or is_comment(records[index])) and (numbered := _numbered(records[:first], filled)):
        names, units = numbered
    if not names:
        raise GmmzError(f"{name} has no header to name its {filled} columns.\n{_NAME_THEM}")
    if len(names) < filled or len(names) > width:
        raise GmmzError(f"The header of {name} has {len(names)} names for {filled} columns.\n{_NAME_THEM}")
    names[0] = names[0] or UNNAMED_INDEX  # as pandas writes it
    pairs = [_name_and_unit(label or f"col{k + 1}", units[k]) for k, label in enumerate(names)]
    declared = {label: Column(None, unit=unit) for label, unit in pairs}
    return TextHeader(
        dialect, [label for label, _ in pairs], skip, "" if index is None else records[index], declared
    )


def _trimmed(fields: list[str]) -> list[str]:
    return fields[: max((index + 1 for index, value in enumerate(fields) if value), default=0)]


def _name_and_unit(label: str, unit: str) -> tuple[str, str]:
    match = _UNIT_IN_NAME.fullmatch(label)
    return (match[1], match[2]) if match else (label, unit)


def _names(line: str, dialect: Dialect) -> list[str]:
    line = re.sub(r"^\s*#+ *", "", line)
    if dialect.delimiter == " ":  # "flux [nJy]" is one name
        line = re.sub(r"\s+(?=[\[(])", "", line)
    names = Dialect(dialect.delimiter).fields(line)
    if len(names) == 1:  # the names have a delimiter of their own, as from numpy.savetxt or ANNz
        names = re.split(r"\s*[;,|]\s*" if re.search("[;,|]", line) else r"\s+", line.strip())
    if all(re.match(r"[A-Z]{1,2}:.", label) for label in names):  # ANNz puts a type before each
        names = [label.partition(":")[2] for label in names]
    return _trimmed([label.strip("'") for label in names])


def _line_of_names(lines: Sequence[str], dialect: Dialect, widths: range) -> tuple[int | None, list[str]]:
    """Of the lines above the data, the one most like a header, even if it has too few or too many names."""
    best: tuple[tuple[bool, int, bool], int | None, list[str]] = ((False, 0, False), None, [])
    for index, line in enumerate(lines):
        names = _names(line, dialect)
        distinct = {label for label in names if re.search(r"[^\W\d_]", label) and not is_number(label)}
        if 2 * len(distinct) > max(len(names), widths.start, 2) and not _is_units(names):
            familiar = sum(bool(_FAMILIAR.search(label)) for label in distinct)
            score = (len(names) in widths, familiar, not is_comment(line))
            if score > best[0] or (score == best[0] and not familiar):
                best = (score, index, names)
    return best[1], best[2]


def _is_units(fields: Sequence[str]) -> bool:
    return not any(map(is_number, fields)) and sum(bool(_UNIT.fullmatch(value)) for value in fields) > 1


def _has_only_words(fields: Sequence[str]) -> bool:
    words = [value for value in fields if not is_missing(value) and re.search(r"\w", value)]
    return len(words) > 1 and not any(map(is_number, fields)) and not re.search(r"\d", fields[0])


def _after_names(
    records: Sequence[str], index: int, first: int, dialect: Dialect, units: list[str]
) -> tuple[int, list[str]]:
    """Where the data start, and the units if a row under the names gives them."""
    for position in range(index + 1, first):
        fields = dialect.fields(re.sub(r"^\s*#+ *", "", records[position]))
        wordy = not is_comment(records[position]) and _has_only_words(fields)
        if (wordy or _is_units(fields)) and len(_trimmed(fields)) <= len(units) <= len(fields):
            units = ["" if is_missing(unit) else unit.strip("[]()") for unit in fields]
        elif not is_comment(records[position]) and re.search(r"\w", records[position]):
            return position, units  # a row with few numbers is still a source
    return first, units


def _numbered(lines: Sequence[str], width: int) -> tuple[list[str], list[str]] | None:
    """SExtractor's header: `# 3 FLUX_APER a description [unit]`. A gap in the numbers is a vector."""
    entries: dict[int, tuple[str, str]] = {}
    for line in lines:
        match = re.match(
            r"\s*#\s*(?:col(?:umn)?\s*)?(\d+)[.:)]?\s+(\S+).*?(?:\[(.*)\])?\s*$", line, re.IGNORECASE
        )
        if match and int(match[1]) == 1:
            entries = {}
        if match and int(match[1]) > max(entries, default=0):
            entries[int(match[1])] = (match[2], match[3] or "")
    if 1 not in entries or 2 * len(entries) < width or max(entries) > 10 * width:
        return None
    names, units, last = [], [], 1
    for number in range(1, max(entries) + 1):
        last = number if number in entries else last
        names.append(entries[last][0] + (f"_{number - last}" if number > last else ""))
        units.append(entries[last][1])
    return names, units


def _ecsv_header(records: Sequence[str], name: str) -> TextHeader:
    index = next((index for index, record in enumerate(records) if not is_comment(record)), None)
    if index is None:
        raise EOFError("it ends inside its ECSV header")
    header = parse_astropy_header(line[2:] for line in records[1:index] if not line.startswith("##"))
    dialect = Dialect(header.get("delimiter", " "))
    declared = {str(entry["name"]): _ecsv_column(entry) for entry in header["datatype"]}
    if dialect.fields(records[index]) != [label.strip() for label in declared]:
        raise GmmzError(f"The ECSV header of {name} does not match its row of names.\nMake the file again.")
    return TextHeader(dialect, list(declared), index + 1, records[index], declared)


def _ecsv_column(entry: dict) -> Column:
    kind, unit = entry["datatype"], str(entry.get("unit") or "")
    if vector := re.fullmatch(r"(?:float|u?int)\d+(\[[\d, ]+\])", entry.get("subtype", "")):
        return Column(np.dtype(float), tuple(json.loads(vector[1])), unit)
    if kind == "string":
        return Column(np.dtype(object), unit=unit)
    return Column(np.dtype(kind) if kind in ("bool", "float32", "float64") else None, unit=unit)
