"""How the lines of a text catalogue divide into values."""

from __future__ import annotations

import bisect
import csv
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from blendz_gmm.tables.numbers import GROUPED, is_number

_DELIMITERS = (";", "\t", "|", ",", " ")
_COMMA_NUMBER = re.compile(r"[-+\u2212]?\d*,\d+([eEdD][-+]?\d+)?")
_PADDING = ' \t\f\v,;|"\x1a\ufeff\u00a0'
MAX_QUOTED_LINES = 20


@dataclass(frozen=True)
class Dialect:
    """A delimiter of " " is any run of white space.

    Attributes:
        spans: Where each column starts and stops, in a table of fixed width. They place blank cells.
        spaced_values: Whether some values have spaces in them, so that counting a row's words proves nothing.
    """

    delimiter: str
    decimal_comma: bool = False
    spans: tuple[tuple[int, int], ...] = ()
    spaced_values: bool = False

    def split(self, record: str) -> list[str]:
        """The values of one row, still with the spaces around them."""
        if '"' in record:
            record = record.strip().replace("\t", " ") if self.delimiter == " " else record
            try:
                return next(csv.reader([record], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                return [record]
        if self.delimiter == " ":
            record = record.partition(" # ")[0]
            words = record.split()
            in_doubt = self.spans and (self.spaced_values or len(words) != len(self.spans))
            return (self._cells(record) if in_doubt else None) or words
        return record.split(self.delimiter)

    def _cells(self, record: str) -> list[str] | None:
        """The words under each column; None if one lies under none, or under two."""
        cells = [""] * len(self.spans)
        for word in re.finditer(r"\S+", record):
            first = bisect.bisect_right(self.spans, word.start(), key=lambda span: span[1])
            if bisect.bisect_left(self.spans, word.end(), key=lambda span: span[0]) != first + 1:
                return None
            cells[first] = f"{cells[first]} {word[0]}".lstrip()
        return cells

    def fields(self, record: str) -> list[str]:
        """The values of one row, trimmed."""
        return [field.strip() for field in self.split(record)]

    def count_numbers(self, record: str) -> int:
        return sum(is_number(with_decimal_point(field)) for field in self.fields(record))


def with_decimal_point(value: str) -> str:
    """A number with a decimal comma, written with a point; anything else as it is."""
    return value.replace(",", ".") if _COMMA_NUMBER.fullmatch(value) else value


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A is a value."""
    line = line.lstrip(" \t\ufeff")
    return line.startswith("#") and not line.startswith("#N/A")


def split_records(block: bytes) -> list[str]:
    """The lines that are not blank. Line breaks inside a quoted value do not count."""
    text = block.decode(errors="surrogateescape").replace("\ufeff", "").replace("\x1a", "")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if '"' in text:
        lines = _join_quoted(lines)
    return [line for line in lines if line.strip(_PADDING)]


def _join_quoted(lines: list[str]) -> list[str]:
    records, index = [], 0
    while index < len(lines):
        end = _closing_line(lines, index) if lines[index].count('"') % 2 else index
        records.append("\n".join(lines[index : end + 1]))
        index = end + 1
    return records


def _closing_line(lines: list[str], index: int) -> int:
    """Where the value left open on line `index` ends. A stray quote must not swallow the rows after it."""
    opened = re.search(r'(^|[,;\t |])"([^"]|"")*$', lines[index])
    if opened and not is_comment(lines[index]):
        for end in range(index + 1, min(index + MAX_QUOTED_LINES, len(lines))):
            if re.match(r'([^"]|"")*"($|[,;\t |])', lines[end]) and lines[end].count('"') % 2:
                return end
            if '"' in lines[end].replace('""', "") or len(re.findall(r"\d[,;\t |]+[-\d]", lines[end])) > 2:
                break
    return index


def rank_dialects(rows: Sequence[str]) -> list[Dialect]:
    """The dialects under which `rows` are a table of numbers, likeliest first."""
    scores = {}
    for delimiter in _DELIMITERS:
        dialect = Dialect(delimiter)
        numbers = statistics.median_high(dialect.count_numbers(row) for row in rows)
        if numbers and common_width(dialect, rows) > 1:  # spaces also split names, so they need a clear lead
            scores[delimiter] = numbers + (1.5 if delimiter != " " else 0)
    best = max(scores.values(), default=0)
    ranked = sorted((key for key in scores if scores[key] >= best - 1.5), key=lambda key: -scores[key])
    return [Dialect(delimiter, _has_decimal_commas(Dialect(delimiter), rows)) for delimiter in ranked]


def fixed_width(dialect: Dialect, rows: Sequence[str], names: str = "") -> Dialect | None:
    """`dialect` with the columns that `rows` and a line of `names` are padded to line up in, if they are."""
    padded = any("  " in row.strip() for row in rows) and not any(re.search('["\t#]', row) for row in rows)
    if dialect.delimiter != " " or not padded:
        return None
    lines = itertools.zip_longest(names.replace("#", " "), *rows, fillvalue=" ")
    filled = "".join(" " if set(letters) == {" "} else "x" for letters in lines)
    runs: list[tuple[int, int]] = []
    for start, stop in (run.span() for run in re.finditer("x+", filled)):
        if names and runs and start == runs[-1][1] + 1 and not names[start:stop].strip():  # as in NGC 300
            start = runs.pop()[0]
        runs.append((start, stop))
    spans = tuple(runs)
    cells = [cell for row in rows for cell in replace(dialect, spans=spans, spaced_values=True).split(row)]
    spaced = [cell for cell in cells if " " in cell]
    if any(all(map(is_number, cell.split())) for cell in spaced):  # neighbours that do not line up
        return None
    return replace(dialect, spans=spans, spaced_values=bool(spaced))


def common_width(dialect: Dialect, rows: Sequence[str]) -> int:
    """How many values most rows have."""
    widths = Counter(len(dialect.split(row)) for row in rows if dialect.count_numbers(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _has_decimal_commas(dialect: Dialect, rows: Sequence[str]) -> bool:
    """Whether some value proves it: 0,123 does, but 1,234 may be a thousand."""
    values = [value for row in rows for value in dialect.fields(row)]
    commas = [value for value in values if _COMMA_NUMBER.fullmatch(value)]
    points = sum("." in value and is_number(value) for value in values)
    return len(commas) > points and not all(GROUPED.fullmatch(value) for value in commas)
