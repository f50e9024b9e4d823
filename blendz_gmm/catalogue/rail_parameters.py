"""RAIL's shared parameters, such as `bands` and `nondetect_val`, as gmmz's reading options."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn

from blendz_gmm.catalogue.discovery.bands import match_bands, short_names
from blendz_gmm.catalogue.discovery.columns import listing
from blendz_gmm.catalogue.discovery.names import parse
from blendz_gmm.catalogue.options import CatalogueOptions, Settings
from blendz_gmm.errors import GmmzError
from blendz_gmm.mixture.model import Model

#: Any of these in a stage's `reading` chooses the photometry, in place of `bands` and `err_bands`.
_CHOOSE_PHOTOMETRY = {"bands", "map_band", "flux_column", "mag_column"}
#: An infinite magnitude is a non-detection to gmmz, so this marker is put in its place.
_UNOBSERVED = -99.0
#: RAIL's `mag_limits` are 5-sigma depths, and gmmz's are 1-sigma ones.
_FIVE_TO_ONE = 2.5 * math.log10(5)


@dataclass(frozen=True, kw_only=True)
class SharedParameters:
    """Each field is RAIL's parameter of that name; None leaves it to the table."""

    bands: Sequence[str] | None = None
    err_bands: Sequence[str] | None = None
    mag_limits: Mapping[str, float] | None = None
    nondetect_val: float | None = None
    nonobserved_val: float | None = None
    redshift_col: str | None = None
    id_col: str | None = None

    def apply(
        self, table: Any, reading: Settings, model: Model | None = None
    ) -> tuple[Any, CatalogueOptions]:
        """The table and the options with which to read it. Those in `reading` come first."""
        options: Settings = {"redshift_column": self.redshift_col, "id_column": self.id_col}
        if self.bands and not _CHOOSE_PHOTOMETRY & reading.keys():
            columns = self._band_columns(table, model)
            options |= {"bands": list(columns), "map_band": columns}
            table = _with_magnitudes(table, self.bands)
            names = {own[0]: band for band, own in columns.items()}
        else:
            present = [column for column in self.mag_limits or () if column in list(table.keys())]
            names = dict(zip(present, band_names(present, model), strict=True))
        limits = {
            names[column]: limit + _FIVE_TO_ONE
            for column, limit in (self.mag_limits or {}).items()
            if column in names
        }
        options["limiting_mag"] = limits or None
        if self.nondetect_val is not None and math.isnan(self.nondetect_val):
            options["nan_means"] = "undetected"
        elif self.nondetect_val not in (None, math.inf):
            options["undetected_value"] = self.nondetect_val
        if self.nonobserved_val is not None and math.isinf(self.nonobserved_val):
            table = _with_marker(table, self.nonobserved_val)
        elif self.nonobserved_val is not None and not math.isnan(self.nonobserved_val):
            options["unobserved_value"] = self.nonobserved_val
        return table, CatalogueOptions(**options | reading)

    def _band_columns(self, table: Any, model: Model | None) -> dict[str, tuple[str, ...]]:
        """Each band's column, and its error's if that was named."""
        bands, errors = list(self.bands or ()), list(self.err_bands or ())
        if errors and len(errors) != len(bands):
            raise GmmzError(
                f"bands names {len(bands)} columns, but err_bands names {len(errors)}.\n"
                "Give one error column for each band, in the same order."
            )
        if missing := [name for name in bands + errors if name not in list(table.keys())]:
            raise GmmzError(
                f"The stage's input has no column {listing(missing)}. It has {listing(list(table.keys()))}.\n"
                "Correct bands and err_bands, or apply the catalogue tag that fits the input."
            )
        names = band_names(bands, model)
        if model and (
            unknown := [c for c, name in zip(bands, names, strict=True) if name not in model.bands]
        ):
            raise GmmzError(
                f"bands names {listing(unknown)}, but the model's bands are {listing(model.bands, 40)}.\n"
                "Give the estimator the informer's bands, or pair them with map_band in `reading`."
            )
        return {name: (bands[k], *errors[k : k + 1]) for k, name in enumerate(names)}


def band_names(columns: Sequence[str], model: Model | None = None) -> list[str]:
    """What gmmz calls the bands in these columns: the model's names, where it has those bands."""
    labels = [_label(column) for column in columns]
    short = short_names(labels)
    names = [short[label] for label in labels]
    if len({name.lower() for name in names}) < len(names):
        names = list(columns)
    if model:
        trained = {
            own.get("mag") or own.get("flux"): band for band, own in model.reading.get("bands", {}).items()
        }
        others = [band for band in model.bands if band not in map(trained.get, columns)]
        for band, index in match_bands(others, list(zip(names, labels, columns, strict=True))).items():
            names[index] = band
        names = [trained.get(column, name) for column, name in zip(columns, names, strict=True)]
    return names


def _is_flux(column: str) -> bool:
    return "flux" in column.lower()


def _label(column: str) -> str:
    """The column's name without its words for the kind of measurement. The F of F184 is not one."""
    name = parse(column)
    return name.label if name and (name.quantity == "flux") == _is_flux(column) else column


def _with_magnitudes(table: Any, bands: Sequence[str]) -> dict[str, Any]:
    """RAIL's bands are magnitudes. Neither a name such as LSST_obs_u nor a few rows would show that."""
    columns = {name: table[name] for name in list(table.keys())}
    for name in bands:
        if not _is_flux(name) and not getattr(columns[name], "unit", None):
            kind = MaskedColumn if np.ma.isMaskedArray(columns[name]) else Column
            columns[name] = kind(columns[name], unit="mag", copy=False)
    return columns


def _with_marker(table: Any, infinity: float) -> Any:
    """A copy in which gmmz's marker for an unobserved band takes the place of `infinity`."""
    table = table.copy()
    for name in list(table.keys()):
        values = np.asarray(table[name])
        if values.dtype.kind == "f" and not _is_flux(str(name)) and (values == infinity).any():
            column = table[name].copy()
            column[values == infinity] = _UNOBSERVED
            table[name] = column
    return table
