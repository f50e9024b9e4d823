"""What a user can say about how a catalogue is to be read."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from blendz_gmm.errors import GmmzError
from blendz_gmm.limits import MAX_BANDS, as_switch

#: One number for all bands, or one for each: 25, {"j": 0.91, "h": 1.39} or "j=0.91,h=1.39".
PerBand = Mapping[str, float] | float | str
#: A list, or text with commas.
Names = Sequence[str] | str

#: The options that are set, by name.
Settings = dict[str, Any]

ALL_BANDS = "*"
NAN_MEANINGS = ("unobserved", "undetected")
MAGNITUDE_SYSTEMS = ("ab", "asinh")
ERROR_COSTS = ("band", "row")

#: At most one option of each group applies, so one of them that is given displaces the others.
ALTERNATIVES = (
    ("flux_column", "mag_column"),
    ("error_column", "ivar_column"),
    ("flux_unit", "zero_point"),
    ("extinction_column", "transmission_column", "ebv_column"),
    ("size_column", "moment_columns"),
    ("elongation_column", "moment_columns"),
    ("psf_size_column", "psf_moment_columns"),
)
SHAPE_OPTIONS = (
    "size_column",
    "elongation_column",
    "moment_columns",
    "psf_size_column",
    "psf_moment_columns",
)


@dataclass(frozen=True)
class CatalogueOptions:
    """Each field is the command-line option of the same name; None leaves it to the file.

    In a column pattern, `{band}` stands for each band's name. Values may be written as on the command
    line; they are stored as tuples and dictionaries.
    """

    bands: tuple[str, ...] | None = None
    preset: str | None = None
    table: str | None = None
    column_names: Names | None = None
    id_column: Names | None = None
    redshift_column: Names | None = None
    redshift_error_column: Names | None = None
    flux_column: str | None = None
    mag_column: str | None = None
    error_column: str | None = None
    ivar_column: str | None = None
    map_band: Mapping[str, Names] | Sequence[str] | None = None
    flux_unit: str | None = None
    zero_point: PerBand | None = None
    mag_system: str | None = None
    ab_offset: PerBand | None = None
    deredden: bool | None = None
    extinction_column: str | None = None
    transmission_column: str | None = None
    ebv_column: str | None = None
    ebv_coefficients: PerBand | None = None
    nan_means: str | None = None
    undetected_value: Sequence[float] | float | str | None = None
    unobserved_value: Sequence[float] | float | str | None = None
    limiting_mag: PerBand | None = None
    softening: PerBand | None = None
    flag_column: Names | None = None
    bad_error_costs: str | None = None
    unknown_redshift: Sequence[float] | float | str | None = None
    shapes: bool | None = None
    size_column: str | None = None
    elongation_column: str | None = None
    moment_columns: Names | None = None
    psf_size_column: str | None = None
    psf_moment_columns: Names | None = None
    upper_limits: bool | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            try:
                object.__setattr__(self, name, _PARSERS.get(name, str)(value))
            except (TypeError, ValueError) as error:
                raise GmmzError(f"{flag(name)} cannot be {value!r}: {error}.") from error
        for group in ALTERNATIVES:
            clash = [flag(name) for name in group if getattr(self, name) is not None]
            if len(clash) > 1:
                raise GmmzError(f"{' and '.join(clash)} are alternatives.\nGive one of them.")
        for name, choices in (
            ("nan_means", NAN_MEANINGS),
            ("mag_system", MAGNITUDE_SYSTEMS),
            ("bad_error_costs", ERROR_COSTS),
        ):
            if getattr(self, name) not in (None, *choices):
                raise GmmzError(f"{flag(name)} is {' or '.join(choices)}, not {getattr(self, name)!r}.")
        if self.softening is not None and self.mag_system == "ab":
            raise GmmzError("--softening is for asinh magnitudes, not --mag-system ab.\nGive one of them.")
        if not all(0 < value < 1e-3 for value in self.given().get("softening", {}).values()):
            raise GmmzError("--softening is out of range.\nGive each band's b in maggies, such as 1.4e-10.")
        if self.bands and len(self.bands) > MAX_BANDS:
            raise GmmzError(f"--bands names {len(self.bands)} bands; the limit is {MAX_BANDS}.")

    def given(self) -> Settings:
        """The options that are set, by name."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    return "--" + name.replace("_", "-")


def _items(value: Any) -> list[str]:
    items = value.split(",") if isinstance(value, str) else value if hasattr(value, "__iter__") else [value]
    return [str(item).strip() for item in items]


def _names(value: Names) -> tuple[str, ...]:
    names = _items(value)
    if not names or not all(names):
        raise ValueError("a name is empty")
    if len(set(names)) < len(names):
        raise ValueError(f"{max(names, key=names.count)!r} is there twice")
    return tuple(names)


def _moments(value: Names) -> tuple[str, ...]:
    if len(names := _names(value)) != 3:
        raise ValueError("write it as XX,YY,XY")
    return names


def _number(value: Any) -> float:
    try:
        number = float(value)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{value!r} is not a number")
    return number


def _numbers(value: Any) -> tuple[float, ...]:
    return () if value == "none" else tuple(map(_number, _items(value)))


def _pairs(items: Sequence[str], example: str) -> dict[str, str]:
    pairs = [[part.strip() for part in item.split("=", 1)] for item in items]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise ValueError(f"write it as {example}")
    return dict(zip(_names([band for band, _ in pairs]), (value for _, value in pairs), strict=True))


def _per_band(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        items = _items(value)
        single = len(items) == 1 and "=" not in items[0]
        value = {ALL_BANDS: items[0]} if single else _pairs(items, "one number, or j=0.91,h=1.39")
    return {str(band): _number(number) for band, number in value.items()}


def _band_map(value: Any) -> dict[str, tuple[str, ...]]:
    example = "BAND=NAME or BAND=COLUMN,ERROR_COLUMN, once for each band"
    if not isinstance(value, Mapping):
        value = _pairs([value] if isinstance(value, str) else value, example)
    mapping = {str(band): _names(names) for band, names in value.items()}
    if any(len(names) > 2 or "=" in names[-1] for names in mapping.values()):
        raise ValueError(f"write it as {example}")
    return mapping


_PARSERS: dict[str, Any] = {
    **dict.fromkeys(
        ("bands", "column_names", "id_column", "redshift_column", "redshift_error_column", "flag_column"),
        _names,
    ),
    **dict.fromkeys(("zero_point", "ab_offset", "ebv_coefficients", "limiting_mag", "softening"), _per_band),
    **dict.fromkeys(("undetected_value", "unobserved_value", "unknown_redshift"), _numbers),
    "map_band": _band_map,
    **dict.fromkeys(("deredden", "shapes", "upper_limits"), as_switch),
    **dict.fromkeys(("moment_columns", "psf_moment_columns"), _moments),
}
