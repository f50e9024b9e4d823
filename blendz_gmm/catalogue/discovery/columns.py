"""Looking columns up by name, and pairing measurements with their errors."""

from __future__ import annotations

import difflib
import functools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.catalogue.options import Settings
from blendz_gmm.errors import GmmzError
from blendz_gmm.tables.numbers import as_numbers
from blendz_gmm.tables.table import TWICE, Column, RawTable

PEEK_ROWS = 500
#: Longer names are not searched for photometry, since pairing them with errors takes their length squared.
_LONGEST_NAME = 200

#: The words that make a column an error, and what kind of error, with the preferred first.
_ERROR_WORDS = (
    (r"errors?|errs?|uncertainty|uncert|unc|sigcom|sigma|sig|stddev|std", "sigma"),
    (r"^[ed]_|_e(?=_|$)|^[ed]", "sigma"),
    (r"inv_?var|ivar", "ivar"),
    (r"variance|var", "variance"),
    (r"(?<=...)e$", "sigma"),
)
ERROR_LIKE = re.compile(r"err|ivar|(?<![a-z])(unc|sig|sigma|std|var|cov|e)(?![a-z])", re.IGNORECASE)


class Fixable(GmmzError):
    """A problem that other options may solve. Each suggestion is tried, and only those that work are shown.

    Attributes:
        otherwise: The remedy if none of them works.
    """

    def __init__(self, cause: str, suggestions: Sequence[Settings] = (), otherwise: str = "") -> None:
        super().__init__(f"{cause}\n{otherwise}")
        self.cause, self.suggestions, self.otherwise = cause, suggestions, otherwise


class Ref(NamedTuple):
    """A column, or one element of a vector column."""

    column: str
    element: int | None = None

    def __str__(self) -> str:
        return self.column if self.element is None else f"{self.column}[{self.element}]"


class Error(NamedTuple):
    """Where an error is, and whether it is a "sigma", an "ivar" or a "variance"."""

    ref: Ref
    kind: str = "sigma"


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def element(values: FloatArray, ref: Ref) -> FloatArray:
    """The part of a column that `ref` means."""
    return values.reshape(len(values), math.prod(values.shape[1:]))[:, ref.element or 0]


class Columns:
    """A table's columns. A name matches exactly if it can, and otherwise in any letter case."""

    def __init__(self, table: RawTable) -> None:
        self.table, self.name = table, table.name
        self._folded: dict[str, list[str]] = defaultdict(list)
        for name in table.columns:
            self._folded[name.lower()].append(name)
        self._first_values: dict[str, FloatArray] = {}
        #: What has been worked out about them, since checking advice asks for it many times.
        self.cache: dict[Any, Any] = {}

    def __iter__(self) -> Iterator[str]:
        return (
            name for name in self.table.columns if not name.endswith(".mask") and len(name) <= _LONGEST_NAME
        )

    def __getitem__(self, name: str) -> Column:
        return self.table.columns[name]

    def find(self, name: str) -> str | None:
        """The column's own spelling of `name`."""
        name = name if name in self.table.columns else self.table.own_name(name)
        matches = [name] if name in self.table.columns else self._folded.get(name.lower(), [])
        return matches[0] if len(matches) == 1 else None

    def first(self, names: Iterable[str]) -> str | None:
        """The first of `names` that is there."""
        return next(filter(None, map(self.find, names)), None)

    def require(self, name: str, remedy: str) -> str:
        """As `find`, but a missing or unreadable column is an error."""
        found = self.find(name)
        if found is None:
            close = difflib.get_close_matches(name.lower(), self._folded, n=5)
            near = [spelling for key in close for spelling in self._folded[key]]
            there = f"The nearest are {listing(near)}" if near else f"It has {listing(self)}"
            raise GmmzError(f"{self.name} has no column {name!r}. {there}.\n{remedy}")
        if problem := self[found].problem:
            renamed = self._renamings(found) if problem == TWICE else []
            raise Fixable(f"The column {found!r} of {self.name} {problem}.", renamed, remedy)
        return found

    def _renamings(self, name: str) -> list[Settings]:
        """A text file's header with no name repeated, for each column that might keep `name`."""
        names: list[str] = getattr(self.table, "names", [])
        other = "redshift" if name.lower() == "z" and not self.find("redshift") else ""
        options = []
        for kept in [place for place, label in enumerate(names) if label == name][:2]:
            seen, renamed = Counter([name]), []
            for place, label in enumerate(names):
                seen[label] += place != kept
                new = other if other and (label, seen[label]) == (name, 2) else f"{label}_{seen[label]}"
                renamed.append(label if place == kept or seen[label] == 1 else new)
            options.append({"column_names": ",".join(renamed)})
        return options

    def ref(self, text: str, remedy: str) -> Ref:
        """One number a row: a column's name, or `NAME[2]` for the third element of a vector."""
        indexed = None if self.find(text) else re.fullmatch(r"(.+)\[(\d+)\]", text)
        name = self.require(indexed[1] if indexed else text, remedy)
        size = math.prod(self[name].shape)
        if size <= int(indexed[2]) if indexed else size > 1:
            raise GmmzError(
                f"The column {name!r} of {self.name} has {size} values a row, from {name}[0].\n{remedy}"
            )
        return Ref(name, int(indexed[2]) if indexed else None)

    def fetch(self, names: Iterable[str]) -> None:
        """Read the first values of many columns at once, which in text costs no more than one."""
        new = [name for name in names if name not in self._first_values and not self[name].problem]
        for name, values in self.table.read(new, 0, min(self.table.n_rows, PEEK_ROWS)).items():
            self._first_values[name] = as_numbers(values)

    def peek(self, ref: Ref) -> FloatArray:
        """The first values; none if the column cannot be read."""
        self.fetch([ref.column])
        return (
            element(self._first_values[ref.column], ref) if ref.column in self._first_values else np.empty(0)
        )

    def matching(self, pattern: str) -> dict[str, str]:
        """The columns that fit a pattern, by what stands for `{band}` in each."""
        regex = re.compile("(.+)".join(map(re.escape, pattern.split("{band}", 1))), re.IGNORECASE)
        return {match[1]: name for name in self if (match := regex.fullmatch(name))}

    @functools.cached_property
    def error_columns(self) -> set[str]:
        return {error.ref.column for error in self.errors.values()}

    @functools.cached_property
    def errors(self) -> dict[str, Error]:
        """The error of each column that has one, going by their names."""
        pairs: dict[str, Error] = {}
        for words, kind in _ERROR_WORDS:
            for name in sorted(self):
                value = self.first(_value_names(name, words))
                if value and value != name and (self[value].shape == self[name].shape or self[name].problem):
                    pairs.setdefault(value, Error(Ref(name), kind))
        return pairs


def without_error_word(name: str) -> tuple[str, str] | None:
    """The name less the word that makes it an error, and what kind of error that is."""
    for words, kind in _ERROR_WORDS[:3:2]:
        rest, count = re.subn(words, "", name, count=1, flags=re.IGNORECASE)
        if count:
            return rest, kind
    return None


def _value_names(name: str, words: str) -> Iterator[str]:
    """What `name` could be the error of: itself without the word for error, or with "flux" in its place."""
    for word in re.finditer(words, name, re.IGNORECASE):
        before, after = name[: word.start()], name[word.end() :]
        replaced = [before + re.sub(r"[^\W_]+", new, word[0]) + after for new in ("flux", "mag", "f", "m")]
        if (
            word.start() == 0 and word[0].lower().rstrip("_") == "e"
        ):  # e_X goes with f_X, even if there is an X
            yield replaced[2]
        yield before + after
        yield before + after[1:] if after[:1] in tuple("_.- ") else ""
        yield before[:-1] + after if before[-1:] in tuple("_.- ") else ""
        yield from replaced if len(word[0].strip("_")) > 1 or "_" in word[0] else ()
        yield before.rstrip("_") + "mag" + after
