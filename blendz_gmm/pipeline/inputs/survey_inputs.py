"""The catalogue that `infer` and `reduce` work through, and what their outputs record of it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from blendz_gmm.arrays import Layout, row_ranges
from blendz_gmm.catalogue.id_index import id_text
from blendz_gmm.catalogue.options import SHAPE_OPTIONS
from blendz_gmm.catalogue.reader import Catalogue, Sources, open_catalogue
from blendz_gmm.catalogue.sampling import least_hashed
from blendz_gmm.catalogue.scale import check_scale
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.inference.engine import check_compatible
from blendz_gmm.inference.members import observed_bands
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.pipeline.executors.chunks import Shard
from blendz_gmm.pipeline.executors.resumable import Job
from blendz_gmm.results.posterior_file import apart_from
from blendz_gmm.results.posterior_partial import PartialPosterior
from blendz_gmm.results.posterior_summary import warn_outside_training
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import column_names, column_path
from blendz_gmm.training.sample import choose_reference, cut_band

#: The rows that are searched for a cut in some band. With under an eighth of them, noise could pass for one.
BAND_SAMPLE = 4000
_BAND_AMONG = 200_000
#: Ids are searched for repeats, all of them or a fair sample of this many.
_IDS_CHECKED = 1_000_000
#: A blend fraction is biased if training's test of it gave under this part of the truth, by three sigma.
_BIASED = 0.8


def open_survey(
    job: Job,
    model: Model,
    settings: InferenceSettings,
    prior_column: str | None = None,
    *,
    positions: bool = False,
) -> Catalogue:
    """The catalogue, in the bands that the model and any resolved members need."""
    reading, extra = job.reading, list(dict.fromkeys([*job.carry, *filter(None, [prior_column])]))
    check_compatible(model, settings)
    if settings.constituents > 1 and not settings.resolved:
        warn_if_coarse(model)
    if model.shapes is None or settings.resolved:
        if reading.shapes or reading.given().keys() & set(SHAPE_OPTIONS):
            cause = "with --resolved" if model.shapes else "with a model that was trained without them"
            warn_of_no_effect("Reading shapes", cause)
        reading = replace(reading, shapes=False)
    bands = observed_bands(model.bands, settings.resolved)
    catalogue = open_catalogue(
        job.source,
        reading,
        model_bands=bands,
        extra_columns=extra,
        trained=model.reading,
        copied="positions" if positions else "ids",
        may_be_empty=job.may_be_empty,
    )
    for band in (band for band in bands if band not in (*model.bands, *catalogue.plan.recipes)):
        raise GmmzError(
            f"{catalogue.name} has no flux of member {band[-1]} in the band {band[:-2]}.\n"
            f"Name the columns flux_{band} and flux_err_{band}, or give --map-band {band}=COLUMN,ERROR."
        )
    if not settings.resolved:  # the members' sums are left unread on purpose
        catalogue.warn_of_unread()
    if not job.ignore_scale:
        check_scale(catalogue, model)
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


def with_selection_band(
    settings: InferenceSettings, catalogue: Catalogue, model: Model, sample: Sources | None = None
) -> InferenceSettings:
    """Unless named: the band that the catalogue is plainly cut in, else the reference band if it has it."""
    if settings.selection_band is not None or settings.resolved:
        return settings
    photometry = (sample or catalogue.fair_sample(BAND_SAMPLE, _BAND_AMONG)[1]).photometry[:BAND_SAMPLE]
    band = cut_band(photometry, shallow=True) if len(photometry) >= BAND_SAMPLE // 8 else None
    if band is None and 2 * photometry.observed[:, model.reference_index].sum() < len(photometry):
        band = choose_reference(photometry)
    return replace(settings, selection_band=model.reference_band if band is None else model.bands[band])


def to_carry(job: Job, catalogue: Catalogue, prior_column: str | None = None) -> list[str]:
    """The columns that were asked for, and those that are carried unasked."""
    return [*job.carry, *(name for name in catalogue.extra_dtypes if name not in (*job.carry, prior_column))]


def with_catalogue_columns(
    results: Layout, catalogue: Catalogue, carry: Sequence[str]
) -> tuple[Layout, dict[str, str]]:
    """The layout `results`, which is by path, with the ids and carried columns; and `InferTask.carried`."""
    layout = {**results, column_path("id"): ((), catalogue.id_dtype)}
    for name in carry:
        if carry.count(name) > 1:
            raise GmmzError(f"--carry names {name!r} twice.\nName each column once.")
        if "/" in name or name == ".":
            raise GmmzError(f"Cannot carry {name!r}: HDF5 reads that name as a path.\nRename or drop it.")
    carried = apart_from(column_names(layout), {name: name for name in carry}, fold=str)
    dtypes = {column_path(name): catalogue.extra_dtypes[own] for name, own in carried.items()}
    return layout | {path: (dtype.shape, dtype.base) for path, dtype in dtypes.items()}, carried


def carried_units(catalogue: Catalogue, carried: Mapping[str, str]) -> dict[str, str]:
    return {name: catalogue.extra_units[own] for name, own in carried.items() if own in catalogue.extra_units}


def warn_of_results(partial: PartialPosterior, results: Mapping[str, Any], model: Model, name: str) -> None:
    """Say what the finished rows show to be amiss with the catalogue `name`."""
    n_rows, band = partial.byte_map.n_rows, model.reference_band
    outside = results.get("galaxies_outside", results["flags"]["OUTSIDE_TRAINING"])
    warn_outside_training(outside, n_rows, name, extended=bool(model.shortfall))
    if 2 * results["unobserved"].get(band, 0) > n_rows:
        message = (
            f"Most sources of {name} have no flux in {band}, the model's reference band. Their redshifts are "
            "wider, and nothing flags those that are fainter than the training set. Train with another "
            "--reference-band if the survey lacks this one."
        )
        warnings.warn(message, GmmzWarning, stacklevel=3)
    chunks = ((np.arange(*rows), partial.read(column_path("id"), *rows)) for rows in row_ranges(n_rows))
    rows, keys = least_hashed(chunks, _IDS_CHECKED)
    if len(repeats := rows[1:][keys[1:] == keys[:-1]]):
        (example,) = partial.read(column_path("id"), repeats.min(), repeats.min() + 1)
        message = (
            f"{name} repeats ids, such as {id_text(example)}, in {'at least ' * (n_rows > len(rows))}"
            f"{len(repeats):,} of its rows, so the results cannot be matched by id. Remove the repeats, or "
            "name unique ids with --id-column."
        )
        warnings.warn(message, GmmzWarning, stacklevel=3)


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
