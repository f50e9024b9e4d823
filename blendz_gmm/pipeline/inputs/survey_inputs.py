"""The catalogue that `infer` and `reduce` work through, and what their outputs record of it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from blendz_gmm.arrays import Shapes
from blendz_gmm.catalogue.options import SHAPE_OPTIONS, CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue, open_catalogue
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.inference.engine import check_compatible
from blendz_gmm.inference.members import observed_bands
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.pipeline.executors.chunks import Shard
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import column_path
from blendz_gmm.training.sample import choose_reference, cut_band

#: The rows that are searched for a cut in some band. With under an eighth of them, noise could pass for one.
_BAND_SAMPLE = 4000
#: A blend fraction is biased if training's test of it gave under this part of the truth, by three sigma.
_BIASED = 0.8


def open_survey(
    source: Any, reading: CatalogueOptions, model: Model, settings: InferenceSettings, carry: Sequence[str]
) -> Catalogue:
    """The catalogue, in the bands that the model and any resolved members need."""
    check_compatible(model, settings)
    if settings.constituents > 1 and not settings.resolved:
        warn_if_coarse(model)
    if model.shapes is None or settings.resolved:
        if reading.shapes or reading.given().keys() & set(SHAPE_OPTIONS):
            cause = "with --resolved" if model.shapes else "with a model that was trained without them"
            warn_of_no_effect("Reading shapes", cause)
        reading = replace(reading, shapes=False)
    bands = observed_bands(model.bands, settings.resolved)
    catalogue = open_catalogue(source, reading, model_bands=bands, extra_columns=carry, trained=model.reading)
    for band in (band for band in bands if band not in (*model.bands, *catalogue.plan.recipes)):
        raise GmmzError(
            f"{catalogue.name} has no flux of member {band[-1]} in the band {band[:-2]}.\n"
            f"Name the columns flux_{band} and flux_err_{band}, or give --map-band {band}=COLUMN,ERROR."
        )
    if not settings.resolved:  # the members' sums are left unread on purpose
        catalogue.warn_of_unread()
    return catalogue


def warn_if_coarse(model: Model) -> None:
    """Say if the model is so broad that blends pass for single galaxies."""
    test = model.record.get("blend_test")
    if test and test["found"] < min(_BIASED * test["true"], test["true"] - 3 * test["error"]):
        chosen = "held_out_ln_likelihood" in model.record
        remedy = "Train on more galaxies" if chosen else "Train with more --components, or leave that out"
        message = (
            f"The model's {model.record['components']} components are too few for the blend fraction and "
            f"p_blend, which will be too low: on held-out galaxies with {test['true']:.0%} of blends, it "
            f"finds {test['found']:.1%} +/- {test['error']:.1%}. {remedy}."
        )
        warnings.warn(message, GmmzWarning, stacklevel=3)


def with_selection_band(settings: InferenceSettings, catalogue: Catalogue, model: Model) -> InferenceSettings:
    """Unless named: the band that the catalogue is plainly cut in, else the reference band if it has it."""
    if settings.selection_band is not None or settings.resolved:
        return settings
    photometry = catalogue.sample(_BAND_SAMPLE).photometry
    band = cut_band(photometry, shallow=True) if len(photometry) >= _BAND_SAMPLE // 8 else None
    if band is None and 2 * photometry.observed[:, model.reference_index].sum() < len(photometry):
        band = choose_reference(photometry)
    return replace(settings, selection_band=model.reference_band if band is None else model.bands[band])


def with_catalogue_columns(results: Shapes, catalogue: Catalogue, carry: Sequence[str]) -> Shapes:
    """The layout `results`, which is by path, with the ids and the carried columns."""
    layout = {**results, column_path("id"): ((), catalogue.id_dtype)}
    for name in carry:
        if carry.count(name) > 1:
            raise GmmzError(f"--carry names {name!r} twice.\nName each column once.")
        if "/" in name or name == ".":
            raise GmmzError(f"Cannot carry {name!r}: HDF5 reads that name as a path.\nRename or drop it.")
        if column_path(name) in layout:
            raise GmmzError(
                f"Cannot carry {name!r}: the output has its own column of that name.\nRename or drop it."
            )
        dtype = catalogue.extra_dtypes[name]
        layout[column_path(name)] = (dtype.shape, dtype.base)
    return layout


def run_provenance(
    kind: str,
    asked: InferenceSettings,
    catalogue: Catalogue,
    shard: Shard | None,
    model: Model,
    more: Mapping[str, Any] | None = None,
) -> Provenance:
    """The record of a file of the format `kind`, with `more` settings, before it has results."""
    settings = {
        **asdict(asked),
        **(more or {}),
        "reading": catalogue.reading,
        "blend_trained": model.n_redshifts > 1,
    }
    if training_id := model.record.get("catalogue_id"):
        medians = model.flux_quantiles[FLUX_QUANTILE_LEVELS.index(0.5)]
        settings["training"] = {"catalogue_id": training_id, "median_flux": medians.tolist()}
    if (table_id := catalogue.identity_with_extras) != catalogue.identity:
        settings["table_id"] = table_id
    if shard:
        settings["shard"] = {**asdict(shard), "catalogue_rows": catalogue.n_rows}
    return Provenance(
        kind,
        settings,
        seed=asked.seed,
        model_id=model.identity,
        catalogue_id=catalogue.identity,
        catalogue=catalogue.name,
    )
