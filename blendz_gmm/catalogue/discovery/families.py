"""Grouping a table's photometry into families: one kind of measurement in several bands.

A column with a matching error column is a band, unless its name, unit or values show that it is not light.
"""

from __future__ import annotations

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from blendz_gmm.catalogue.conversion.units import (
    is_magnitude_unit,
    is_other_unit,
    nanojanskys,
    resemble_magnitudes,
)
from blendz_gmm.catalogue.discovery.bands import (
    INSTRUMENTS,
    Tags,
    by_tags,
    guessed_wavelength,
    is_familiar,
    shared_words,
    short_names,
    split_band,
    wavelength,
    without_survey,
    without_words,
    words_of,
)
from blendz_gmm.catalogue.discovery.columns import ERROR_LIKE, Columns, Error, Ref, without_error_word
from blendz_gmm.catalogue.discovery.names import (
    REDSHIFT_LIKE,
    is_line,
    is_other_quantity,
    method_of,
    parse,
    quantity_of,
)

PLAIN = "flux_{band}"

_SDSS_VECTOR = re.compile(r"(c?model|petro|psf|fiber2?|dev|exp)(flux|mag)|nmgy", re.IGNORECASE)
#: No band of a galaxy is this many magnitudes from its others.
_WIDEST_COLOUR = 9


@dataclass(frozen=True)
class Measurement:
    """One band of "flux" or "mag".

    Attributes:
        label: The band as its column spells it.
        short: The label without the survey's name or the kind.
        pattern: What picks the column, with the others like it.
        guessed_error: Whether the error is named after another measurement, and was the only one to be had.
    """

    band: str
    label: str
    quantity: str
    value: Ref
    error: Error | None
    short: str = ""
    pattern: str = ""
    guessed_error: bool = False

    @property
    def spellings(self) -> tuple[str, ...]:
        return (self.label, self.band, self.short or self.band)


@dataclass(frozen=True, eq=False)
class Family:
    """`quantity` is "" if nothing shows whether the columns are fluxes or magnitudes.

    Attributes:
        borrowed: Whether the errors are not named after these very columns.
        last_resort: Whether it is read only when asked for, or when there is nothing else.
    """

    quantity: str
    members: tuple[Measurement, ...]
    borrowed: bool = False
    last_resort: bool = False

    @functools.cached_property
    def patterns(self) -> dict[str, list[Measurement]]:
        """The members that each pattern fits. Most families have one."""
        found = defaultdict(list)
        for member in self.members:
            found[member.pattern].append(member)
        return dict(sorted(found.items(), key=lambda item: -len(item[1])))

    @property
    def pattern(self) -> str:
        return next(iter(self.patterns), "")

    @property
    def is_plain(self) -> bool:
        return self.pattern.lower() == PLAIN

    @functools.cached_property
    def has_errors(self) -> bool:
        return any(member.error for member in self.members)

    @functools.cached_property
    def filters(self) -> set[Tags]:
        """Two families that share one of these are kinds of photometry of one band."""
        names = {name for member in self.members for name in member.spellings}
        return {words_of(spelling) for name in names for spelling in (name, without_survey(name))}

    @property
    def rank(self) -> tuple[bool, ...]:
        """Of two families that offer a band, the higher is read; equals are a choice for the user."""
        known = bool(self.quantity)
        return (not self.last_resort, len(self.members) > 1, known, not self.borrowed, self.is_plain)


def find_families(columns: Columns, vector_bands: Sequence[str] | None) -> list[Family]:
    """All that look like photometry, with or without errors, the largest first."""
    if vector_bands not in columns.cache:
        vectors = (
            vector_family(columns, name, quantity_of(name), vector_bands)
            for name in sorted(columns)
            if columns[name].shape and quantity_of(name) and _is_value(columns, name)
        )
        found = [*filter(None, vectors), *_scalar_families(columns)]
        columns.cache[vector_bands] = sorted(found, key=lambda f: (-len(f.members), f.pattern))
    return columns.cache[vector_bands]


def _is_value(columns: Columns, name: str) -> bool:
    other_axis = {"x_": "y_", "y_": "x_"}.get(name[:2].lower())
    if is_other_unit(columns[name].unit) or (other_axis and columns.find(other_axis + name[2:])):
        return False
    return name not in columns.error_columns and (name in columns.errors or not ERROR_LIKE.search(name))


def _scalar_families(columns: Columns) -> Iterator[Family]:
    groups: dict[tuple, list[Measurement]] = defaultdict(list)
    for column in sorted(columns):
        name = parse(column) if _is_value(columns, column) and not columns[column].shape else None
        if name is None:
            continue
        member = Measurement(name.label, name.label, name.quantity, Ref(column), columns.errors.get(column))
        if is_other_quantity(name) and not (member.error and _in_plain_layout(member)):
            # One that says flux or magnitude is still listed, and can be asked for. The m of mu_max does not.
            if name.quantity and member.error and "m" not in name.kind:
                groups[name.quantity, name.kind, True].append(member)
        elif name.quantity:
            groups[name.quantity, name.kind, False].append(member)
        elif member.error or is_familiar(name.label):
            groups["", name.kind, not member.error].append(member)
    columns.fetch(member.value.column for key, members in groups.items() if not key[0] for member in members)
    for (quantity, _, set_aside), members in groups.items():
        members, of_constituents = _apart_from_constituents(members)
        yield from (Family(quantity, tuple(part), last_resort=True) for part in of_constituents)
        for kind in _split_kinds(members):
            for part in [kind] if quantity else _by_values(columns, kind):
                family = named_family(columns, part)
                labels = [member.label for member in part]
                doubtful = set_aside if quantity else not any(map(guessed_wavelength, labels))
                if doubtful or (family.quantity != "mag" and all(map(is_line, labels))):
                    family = replace(family, last_resort=True)
                yield family


def _in_plain_layout(member: Measurement) -> bool:
    return not member.error or member.error.ref.column.lower() == f"flux_err_{member.label}".lower()


def _apart_from_constituents(members: list[Measurement]) -> tuple[list[Measurement], list[list[Measurement]]]:
    """Beside a source's plain fluxes, `flux_g_1` and `flux_g_2` are those of the galaxies in it."""
    numbered = defaultdict(list)
    for member in members:
        found = re.fullmatch(r"(.+)_([123])", member.label)
        if found and member.error and _in_plain_layout(member) and split_band(found[1]):
            numbered[found[2]].append(replace(member, pattern=f"{PLAIN}_{found[2]}"))
    apart = {member.value for part in numbered.values() for member in part}
    rest = [member for member in members if member.value not in apart]
    if len(numbered) > 1 and any(member.error for member in rest):
        return rest, list(numbered.values())
    return members, []


def _split_kinds(members: list[Measurement]) -> Iterator[list[Measurement]]:
    """Unfamiliar words or endings that repeat the same bands are kinds: `f_g_inner` and `f_g_outer`."""
    kinds, errorless = _repeating_words(members)
    endings = _repeating_endings(member.label for member in members)
    parts: dict[object, list[Measurement]] = defaultdict(list)
    for member in members:
        marks = _word_marks(member)
        if not member.error and marks and marks[0] in errorless:
            parts[marks[0], "no errors"].append(
                replace(member, short=without_words(member.label, _kind(marks[0])))
            )
        elif words := next((_kind(tags) for tags in marks if _kind(tags) in kinds), None):
            parts[words].append(replace(member, short=without_words(member.label, words)))
        elif not split_band(member.label) and member.label[-1] in endings and member.label[:-1]:
            parts[member.label[-1]].append(replace(member, band=member.label[:-1], short=member.label[:-1]))
        else:
            parts[None].append(member)
    for part in parts.values():
        if len({member.label for member in part}) == len(part):
            yield part
        else:  # mag_g and gmag
            spelt = defaultdict(list)
            for member in part:
                spelt[next(_patterns_of(member, member.label), member.value.column)].append(member)
            yield from spelt.values()


def _kind(tags: Tags) -> Tags:
    return tuple(word for word in tags if word not in INSTRUMENTS)


def _word_marks(member: Measurement) -> list[Tags]:
    """The words beside the band; in an unfamiliar label, any one word may be the band."""
    found, words = split_band(member.label), words_of(member.label)
    return [found[1]] if found else [words[:k] + words[k + 1 :] for k in range(len(words)) if len(words) > 1]


def _repeating_words(members: Sequence[Measurement]) -> tuple[set[Tags], set[Tags]]:
    """The sets of words that mark a kind, and those that come with repeated bands and no errors."""
    groups = by_tags(member.label for member in members)
    with_errors = {member.label for member in members if member.error}
    bands = {tags: {band.lower() for band in group.values()} for tags, group in groups.items()}
    holders = defaultdict(list)
    for tags in groups:
        for band in bands[tags]:
            holders[band].append(tags)
    kinds, errorless = set(), set()
    for tags, group in groups.items():
        rivals = min((holders[band] for band in bands[tags]), key=len)
        repeats = (other for other in rivals if other != tags and bands[tags] <= bands[other])
        qualified = not members[0].quantity and all(label.startswith(band) for label, band in group.items())
        qualified &= bands[tags] < bands.get((), set())  # as Ks_tot is, beside J and Ks
        if with_errors.isdisjoint(group):
            if any(_kind(tags + other) or not with_errors.isdisjoint(groups[other]) for other in repeats):
                errorless.add(tags)
        elif (len(group) > 1 and next(repeats, None) is not None) or qualified:
            kinds.add(_kind(tags))
    return kinds - {()}, errorless


def _repeating_endings(labels: Iterable[str]) -> set[str]:
    """The letters that, as in GAMA's `gt` and `gc`, follow three or more of the same familiar bands."""
    bands = defaultdict(set)
    for label in labels:
        if label[-1].isalpha() and not wavelength(label) and wavelength(label[:-1]):
            bands[label[-1]].add(label[:-1])
    return {a for a in bands for b in bands if a != b and len(bands[a] & bands[b]) > 2}


def _by_values(columns: Columns, members: list[Measurement]) -> Iterator[list[Measurement]]:
    """Columns with no word for flux or magnitude. Their values tell a band from a redshift or a position."""
    tagged = Counter(found[1] for member in members if (found := split_band(member.label)))
    members = [member for member in members if _may_be_light(columns, member, tagged)]
    typical = {member: value for member in members if (value := _typical(columns, member.value)) is not None}
    voters = [member for member in typical if guessed_wavelength(member.label)] or list(typical)
    votes = Counter(guess_quantity(columns, member.value) for member in voters)
    quantity = next((kind for kind in ("flux", "mag") if 2 * votes[kind] > len(voters)), "")
    if quantity == "mag":
        level = float(np.median([typical[member] for member in voters]))
        odd = {m: value for m, value in typical.items() if not _among_magnitudes(columns, m, value, level)}
        members = [member for member in members if member not in odd]
        if apart := [m for m in odd if m.error and guessed_wavelength(m.label) and m.label.lower() != "z"]:
            yield apart
    else:  # a colour is named after two bands
        members = [m for m in members if sum(bool(wavelength(word)) for word in words_of(m.label)) < 2]
    shared = shared_words([member.label for member in members])
    if members and (members[0].error or quantity):
        yield [
            replace(m, quantity=quantity, short=without_words(m.short or m.label, shared)) for m in members
        ]


def _may_be_light(columns: Columns, member: Measurement, tagged: Mapping[Tags, int]) -> bool:
    """`tagged` counts the familiar bands with each set of words: beside `u_phot`, `z_phot` is a band."""
    label, found = member.label.lower(), split_band(member.label)
    unit, known = columns[member.value.column].unit, guess_quantity(columns, member.value)
    if not known and unit and not re.search("count|ct|adu", unit.lower()):
        return False
    if not known and label == "y" and columns.find("x") in columns.errors:
        return False
    alone = not found or tagged[found[1]] == 1
    return not (alone and (label == "z" or REDSHIFT_LIKE.search(label)) and is_small(columns, member.value))


def _among_magnitudes(columns: Columns, member: Measurement, typical: float, level: float) -> bool:
    """Whether a column belongs with magnitudes around `level`. A familiar name needs less proof."""
    if member.label.lower() == "z":
        return not is_small(columns, member.value)
    if guessed_wavelength(member.label):
        return 3 < typical < 40
    return abs(typical - level) < _WIDEST_COLOUR and guess_quantity(columns, member.value) == "mag"


def _typical(columns: Columns, ref: Ref) -> float | None:
    """The median of the first values that are no magnitude's marker, if there are any."""
    values = columns.peek(ref)
    values = values[np.isfinite(values) & (values != 0) & (np.abs(np.abs(values) - 99) > 2) & (values > -900)]
    return float(np.median(values)) if len(values) else None


def is_small(columns: Columns, ref: Ref) -> bool:
    """Whether the values are too small to be a galaxy's magnitudes, as redshifts are."""
    values = columns.peek(ref)
    values = values[(values > 0) & (values < 90) & (np.abs(values - 9.95) > 0.06)]  # 9.9999 is a marker
    return len(values) > 0 and bool(np.median(values) < 8)


def guess_quantity(columns: Columns, ref: Ref) -> str:
    """Which of "flux" and "mag" a column's unit, name or values show; empty if none of them does."""
    unit = columns[ref.column].unit
    if is_magnitude_unit(unit) or nanojanskys(unit):
        return "mag" if is_magnitude_unit(unit) else "flux"
    return quantity_of(ref.column) or ("mag" if resemble_magnitudes(columns.peek(ref)) else "")


def named_family(columns: Columns, members: Sequence[Measurement], pattern: str | None = None) -> Family:
    """Give bands the names that other catalogues would know them by. The plain layout keeps its own."""
    borrowed = not any(member.error for member in members)
    members = _with_borrowed_errors(columns, members) if borrowed else members
    stems = {member: member.short or member.label for member in members}
    counted = [stems[member] for member in members if member.error] or list(stems.values())
    short = {stem: stem for stem in stems.values()} | short_names(counted)
    for group in by_tags(stems.values()).values():  # a band that lacks its error is named as the others are
        if any(short[stem] == band != stem for stem, band in group.items()):
            short.update(group)
    plain = pattern is None and all(map(_in_plain_layout, members))
    names = {member: member.band if plain else short[stems[member]] for member in members}
    uses, folded = Counter(names.values()), Counter(name.lower() for name in names.values())
    optical = set(folded) <= set("ugrizy")
    named = []
    for member, band in names.items():
        if uses[band] > 1:  # two filters never get one name
            band = member.label
        elif folded[band.lower()] == 1 and (optical or member.value.column.isupper()):
            band = band.lower()
        named.append(replace(member, band=band, short=short[stems[member]], pattern=pattern or ""))
    return Family(
        members[0].quantity, tuple(named if pattern else _with_patterns(named, stems.values())), borrowed
    )


def _patterns_of(member: Measurement, stem: str) -> Iterator[str]:
    """The column's name with `{band}` in each place where the band might be, the likeliest first."""
    name, found = member.value.column, split_band(member.label)
    for spelling in filter(None, (member.short, stem, found and found[0])):
        places = [
            (name[: place.start()], name[place.end() :]) for place in re.finditer(re.escape(spelling), name)
        ]
        places.sort(key=lambda sides: sides[0][-1:].isalnum() + sides[1][:1].isalnum())
        yield from ("{band}".join(sides) for sides in places)


def _with_patterns(members: Sequence[Measurement], stems: Iterable[str]) -> Iterator[Measurement]:
    """Each member with that of its patterns which fits the most of them. A stem is a label less its kind."""
    options = [
        list(dict.fromkeys(_patterns_of(m, stem))) or [m.value.column]
        for m, stem in zip(members, stems, strict=True)
    ]
    counts = Counter(
        pattern.lower()
        for member, patterns in zip(members, options, strict=True)
        for pattern in patterns
        if member.error or split_band(member.label)
    )
    spelt: dict[str, str] = {}
    for member, patterns in zip(members, options, strict=True):
        best = max(patterns, key=lambda pattern: counts[pattern.lower()])
        yield replace(member, pattern=spelt.setdefault(best.lower(), best))


def _with_borrowed_errors(columns: Columns, members: Sequence[Measurement]) -> Sequence[Measurement]:
    """Give `dered_u` the errors in `modelMagErr_u`, if one set of errors fits the bands and no other does."""
    sets: dict[tuple, dict[Measurement, Error]] = defaultdict(dict)
    for member in members:
        own = method_of(member.value.column, member.label)
        for name, method, error in _errors_by_label(columns).get(member.label.lower(), ()):
            spare = method < own and error.ref.column not in columns.error_columns
            if name.quantity in ("", member.quantity) and (own <= method or spare):
                sets[own == method, name.quantity, name.kind, error.kind][member] = error
    most = max(map(len, sets.values()), default=0)
    fitting = {key: errors for key, errors in sets.items() if len(errors) == most > max(1, len(members) / 2)}
    fitting = {key: errors for key, errors in fitting.items() if key[0]} or fitting
    if len(fitting) != 1:
        return members
    (((same_method, *_), errors),) = fitting.items()
    return [replace(m, error=errors.get(m), guessed_error=not same_method) for m in members]


def _errors_by_label(columns: Columns) -> dict[str, list]:
    if "errors" not in columns.cache:
        found = columns.cache["errors"] = defaultdict(list)
        for column in columns:
            rest = None if columns[column].shape else without_error_word(column)
            if rest and (name := parse(rest[0])) and len(found[name.label.lower()]) < 100:
                error = Error(Ref(column), rest[1])
                found[name.label.lower()].append((name, method_of(rest[0], name.label), error))
    return columns.cache["errors"]


def vector_family(columns: Columns, name: str, quantity: str, bands: Sequence[str] | None) -> Family | None:
    """A column with one element for each band. Only SDSS's order is known; otherwise `bands` gives it."""
    shape = columns[name].shape
    if shape == (5,) and _SDSS_VECTOR.fullmatch(name):
        bands = tuple("ugriz")
    if bands is None or shape != (len(bands),):
        return None
    error = columns.errors.get(name)
    members = (
        Measurement(
            band,
            band,
            quantity,
            Ref(name, k),
            error and Error(Ref(error.ref.column, k), error.kind),
            pattern=name,
        )
        for k, band in enumerate(bands)
    )
    return Family(quantity, tuple(members))
