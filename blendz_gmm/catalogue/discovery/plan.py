"""Which columns of a table are read, and as what."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from blendz_gmm.catalogue.conversion.covariance import Entries, find_covariance
from blendz_gmm.catalogue.conversion.recipes import Recipe
from blendz_gmm.catalogue.conversion.to_nanojansky import make_recipes
from blendz_gmm.catalogue.discovery.band_columns import choose_measurements
from blendz_gmm.catalogue.discovery.bands import match_bands
from blendz_gmm.catalogue.discovery.columns import Columns, Error, Fixable, Ref, listing
from blendz_gmm.catalogue.discovery.explanations import bands_on_offer, missing_error, picking
from blendz_gmm.catalogue.discovery.families import Family, Measurement, find_families
from blendz_gmm.catalogue.discovery.id_and_redshift import (
    find_ids,
    find_positions,
    find_redshift_errors,
    find_redshifts,
    redshift_candidates,
)
from blendz_gmm.catalogue.options import CatalogueOptions, Settings
from blendz_gmm.catalogue.presets import Preset, load_preset
from blendz_gmm.catalogue.shapes import ShapeColumns, find_shapes, flag_columns, shape_candidates
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.limits import MAX_BANDS

#: Surveys such as VVDS write these where they found no redshift.
USUAL_UNKNOWN_REDSHIFTS = (9.999, 9.9999, 9.99999)
_MAP_THEM = "If a band has another name there, give --map-band BAND=NAME."


@dataclass(frozen=True)
class Request:
    """What the caller wants from a catalogue; see `open_catalogue`."""

    options: CatalogueOptions
    model_bands: tuple[str, ...] | None = None
    extra_columns: tuple[str, ...] = ()
    photometry: bool = True
    trained: Mapping[str, Any] | None = None
    copied: str = ""
    may_be_empty: bool = False


@dataclass(frozen=True)
class Plan:
    """How one table is read.

    Attributes:
        recipes: It lacks the bands that the table lacks.
        unknown_redshifts: The markers among redshifts that are otherwise possible.
        empty: Bands that are left out because they hold no measurement.
    """

    bands: tuple[str, ...]
    recipes: dict[str, Recipe]
    ids: tuple[str, ...]
    redshifts: tuple[Ref, ...]
    redshift_errors: tuple[Error, ...]
    extra: dict[str, str]
    covariance: Entries = field(default_factory=dict)
    unknown_redshifts: tuple[float, ...] = ()
    redshift_candidates: tuple[str, ...] = ()
    empty: tuple[Measurement, ...] = ()
    bad_error_costs_row: bool = False
    shapes: ShapeColumns = field(default_factory=dict)
    shape_candidates: tuple[str, ...] = ()

    @property
    def flux_unit(self) -> str | None:
        return "nJy" if any(recipe.scale for recipe in self.recipes.values()) else None

    @property
    def number_columns(self) -> list[str]:
        refs = [ref for recipe in self.recipes.values() for ref in recipe.refs]
        refs += [*self.covariance.values(), *self.redshifts, *(error.ref for error in self.redshift_errors)]
        refs += [ref for own in self.shapes.values() for ref in own]
        return list(dict.fromkeys(ref.column for ref in refs))

    @property
    def flag_columns(self) -> list[str]:
        of_bands = (ref.column for recipe in self.recipes.values() for ref in recipe.flags)
        return list(dict.fromkeys([*of_bands, *flag_columns(self.shapes)]))

    @property
    def column_names(self) -> list[str]:
        return list(
            dict.fromkeys([*self.ids, *self.number_columns, *self.flag_columns, *self.extra.values()])
        )

    def record(self) -> dict[str, Any]:
        """As plain data, for a file's provenance."""
        return {
            "id": list(self.ids),
            "redshift": [str(ref) for ref in self.redshifts],
            "redshift_error": [str(error.ref) for error in self.redshift_errors],
            "covariance": sorted({ref.column for ref in self.covariance.values()}),
            "bands": {band: _recipe_record(recipe) for band, recipe in self.recipes.items()},
            **(
                {"shapes": {option: list(map(str, refs)) for option, refs in self.shapes.items()}}
                if self.shapes
                else {}
            ),
        }


def _recipe_record(recipe: Recipe) -> dict[str, Any]:
    measurement = recipe.measurement
    record: dict[str, Any] = {measurement.quantity: str(measurement.value), "unit": recipe.unit}
    if measurement.error:
        record[measurement.error.kind] = str(measurement.error.ref)
    if recipe.dust:
        record[recipe.dust.kind] = str(recipe.dust)
    if recipe.limit:
        record["limit"] = str(recipe.limit)
    if recipe.flags:
        record["flags"] = list(map(str, recipe.flags))
    return record


def plan_reading(columns: Columns, request: Request) -> Plan:
    """Work out how to read a table, or say what the user must add."""
    settings = request.options.given()
    preset = load_preset(settings["preset"]) if "preset" in settings else None
    recipes, covariance = _photometry(columns, request, preset) if request.photometry else ({}, {})
    complete = [f for f in find_families(columns, request.options.bands) if f.has_errors]
    used = {recipe.measurement.value.column for recipe in recipes.values()}
    photometric = used | {
        m.value.column for f in complete if f.quantity and not f.borrowed for m in f.members
    }
    redshifts = find_redshifts(columns, settings, preset, photometric, needed=request.model_bands is None)
    trained_shapes = (request.trained or {}).get("shapes", {})
    extra = {name: columns.require(name, "Check the name.") for name in request.extra_columns}
    usual = [*filter(columns.find, preset.carried if preset and request.copied else ())]
    usual += find_positions(columns) if request.copied == "positions" else ()
    extra |= {name: columns.require(name, "") for name in usual if columns.find(name) not in extra.values()}
    plan = Plan(
        (request.model_bands if request.photometry else None) or tuple(recipes),
        recipes,
        find_ids(columns, settings, preset),
        redshifts,
        find_redshift_errors(columns, settings, redshifts),
        extra,
        covariance,
        settings.get("unknown_redshift", USUAL_UNKNOWN_REDSHIFTS),
        () if redshifts or request.model_bands else redshift_candidates(columns, photometric),
        bad_error_costs_row=settings.get("bad_error_costs") == "row",
        shapes=find_shapes(columns, settings, preset, trained_shapes) if request.photometry else {},
        shape_candidates=shape_candidates(columns, preset),
    )
    for name in plan.number_columns + plan.flag_columns:
        columns.require(name, "Correct the file, or choose other columns.")
    return plan


def _photometry(
    columns: Columns, request: Request, preset: Preset | None
) -> tuple[dict[str, Recipe], Entries]:
    settings, wanted = request.options.given(), _wanted(request)
    settings = {**_preset_columns(columns, settings, preset, request.trained or {}), **settings}
    chosen, families = choose_measurements(columns, settings, wanted, (request.trained or {}).get("bands"))
    _check_bands(columns, request, wanted, chosen, families)
    chosen, covariance = find_covariance(columns, chosen, families, request.options.bands)
    if not all(measurement.error for measurement in chosen.values()):
        raise missing_error(columns, list(chosen.values()), settings)
    native = [member.value for family in families[:1] for member in family.members]
    recipes = make_recipes(columns, list(chosen.values()), settings, preset, native)
    return dict(zip(chosen, recipes, strict=True)), covariance


def _preset_columns(
    columns: Columns, settings: Settings, preset: Preset | None, trained: Mapping[str, Any]
) -> Settings:
    """The preset's first choice that the table has, after the user's own and that of a model."""
    if preset is None or "flux_column" in settings or "mag_column" in settings:
        return {}
    known = {str(own.get("flux") or own.get("mag")).lower() for own in trained.get("bands", {}).values()}

    def is_new(choice: Settings) -> bool:
        pattern = choice.get("flux_column") or choice["mag_column"]
        return (
            known.isdisjoint(map(str.lower, columns.matching(pattern).values()))
            if "{band}" in pattern
            else True
        )

    for choice in sorted(preset.photometry, key=is_new):
        if "error_column" in settings or "ivar_column" in settings:
            choice = {name: value for name, value in choice.items() if name in ("flux_column", "mag_column")}
        try:
            chosen, _ = choose_measurements(columns, {**choice, **settings, "map_band": {}}, None)
        except GmmzError:
            continue
        if any(measurement.error for measurement in chosen.values()):
            return choice
    patterns = [choice.get("flux_column") or choice["mag_column"] for choice in preset.photometry]
    raise Fixable(
        f"--preset {preset.name} looks for {listing(dict.fromkeys(patterns))}, with errors, but "
        f"{columns.name} has {listing(columns)}.",
        list(
            picking(family for family in find_families(columns, settings.get("bands")) if family.has_errors)
        ),
        "Leave the preset out.",
    )


def _wanted(request: Request) -> tuple[str, ...] | None:
    """The bands to look for. With a model, --bands can only narrow them."""
    asked, model = request.options.bands, request.model_bands
    if model is None or asked is None:
        return model or asked
    found = match_bands(model, [(band,) for band in asked])
    if not found:
        raise GmmzError(
            f"--bands names none of the model's bands, which are {listing(model, 40)}.\n{_MAP_THEM}"
        )
    if others := [band for index, band in enumerate(asked) if index not in found.values()]:
        warnings.warn(f"--bands names {listing(others)}, which the model lacks.", GmmzWarning, stacklevel=2)
    return tuple(band for band in model if band in found)


def _check_bands(
    columns: Columns,
    request: Request,
    wanted: Sequence[str] | None,
    chosen: dict[str, Measurement],
    families: Sequence[Family],
) -> None:
    if len(chosen) > MAX_BANDS:
        raise GmmzError(
            f"{columns.name} has {len(chosen)} bands; the limit is {MAX_BANDS}.\nChoose some with --bands."
        )
    if unused := [band for band in request.options.map_band or () if band not in chosen]:
        raise GmmzError(
            f"--map-band names {listing(unused)}, but the bands are {listing(wanted or chosen, 40)}.\n"
            "Correct it."
        )
    values = [measurement.value for measurement in chosen.values()]
    if not request.options.map_band:  # which may give several bands one error on purpose
        values += [measurement.error.ref for measurement in chosen.values() if measurement.error]
    if len(set(values)) < len(values):
        twice = max(values, key=values.count)
        raise GmmzError(
            f"The column {twice} of {columns.name} is given to two bands.\nCorrect --map-band or --bands."
        )
    missing = [band for band in wanted or () if band not in chosen]
    if not missing:
        return
    offer = bands_on_offer(families)
    if request.model_bands is None:
        raise GmmzError(
            f"{columns.name} has no band {listing(missing)}. {offer}\nCorrect --bands. {_MAP_THEM}"
        )
    if not chosen:
        raise GmmzError(
            f"{columns.name} has none of the model's bands ({listing(missing, 40)}). {offer}\n{_MAP_THEM}"
        )
    message = f"{columns.name} lacks the model's {listing(missing, 40)}, which will be marginalised."
    warnings.warn(f"{message} {offer} {_MAP_THEM}", GmmzWarning, stacklevel=2)
