"""Surveys' conventions, shipped as TOML files in `surveys/`."""

from __future__ import annotations

import functools
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.errors import GmmzError

_FOLDER = Path(__file__).with_name("surveys")


@dataclass(frozen=True)
class Preset:
    """What is known of one survey's files.

    Attributes:
        photometry: Sets of column options; the first that fits the file is used.
        dust: Likewise, for the correction for Galactic dust.
        shapes: Likewise, for sizes and ellipticities, if --shapes asks for them.
        units: Options for the unit and magnitude system, used where the file does not give them.
        ids, redshifts: Column names, the preferred first.
        unobserved_below: Fluxes at or below this are markers.
        nan_means: As the option.
        flags: Pairs of a regular expression for a flux or magnitude column, and the replacement that makes it
            the name of a flag. The band is unobserved where any of these that the file has is set.
        dereddened: A regular expression for columns that the survey has corrected for dust already.
        recognise: A regular expression for flux or magnitude columns that only this survey has. They get
            `units` and `flags` even without `--preset`, if the file has one of any `recognise_with`.
        limits: Such a pair for the column of 1-sigma limiting magnitudes. The errors then hold no limits.
        carried: Columns that the output is to have too.
        filters: The bands' curves, as `train --filters` takes them.
    """

    name: str
    photometry: list[dict[str, Any]] = field(default_factory=list)
    dust: list[dict[str, Any]] = field(default_factory=list)
    shapes: list[dict[str, Any]] = field(default_factory=list)
    units: dict[str, Any] = field(default_factory=dict)
    ids: list[str] = field(default_factory=list)
    redshifts: list[str] = field(default_factory=list)
    unobserved_below: float | None = None
    nan_means: str | None = None
    flags: list[list[str]] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    carried: list[str] = field(default_factory=list)
    dereddened: str = ""
    recognise: str = ""
    filters: str = ""
    recognise_with: list[str] = field(default_factory=list)


@functools.cache
def preset_names() -> tuple[str, ...]:
    """What `--preset` accepts."""
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


@functools.cache
def load_preset(name: str) -> Preset:
    """The preset of that name, with its options parsed."""
    if name.lower() not in preset_names():
        raise GmmzError(f"There is no preset {name!r}.\nChoose from {', '.join(preset_names())}.")
    table = tomllib.loads((_FOLDER / f"{name.lower()}.toml").read_text(encoding="utf-8"))
    for key in ("photometry", "dust", "shapes"):
        table[key] = [CatalogueOptions(**entry).given() for entry in table.get(key, ())]
    table["units"] = CatalogueOptions(**table.get("units", {})).given()
    return Preset(name.lower(), **table)


def recognised_preset(column: str, columns: Iterable[str]) -> Preset | None:
    """The survey that a flux or magnitude column must be from, going by its name and those beside it."""
    for preset in map(load_preset, preset_names()):
        named = preset.recognise and re.fullmatch(preset.recognise, column, re.IGNORECASE)
        company = preset.recognise_with
        if named and (not company or any(name.lower() in company for name in columns)):
            return preset
    return None


def survey_dereddened(column: str) -> bool:
    """Whether this is a column that its survey has corrected for dust already."""
    patterns = (preset.dereddened for preset in map(load_preset, preset_names()))
    return any(re.fullmatch(pattern, column, re.IGNORECASE) for pattern in patterns)
