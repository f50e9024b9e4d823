"""From a result back to its model, and to the very galaxies that the model was fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import open_catalogue, reopen
from blendz_gmm.errors import GmmzError, warn_of_no_effect
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.provenance import Provenance, identify
from blendz_gmm.results.result_file import model_of
from blendz_gmm.training.repeats import one_row_each
from blendz_gmm.training.sample import TrainingSet, column_quantiles
from blendz_gmm.training.settings import TrainingSettings


def _known(kind: type, recorded: Mapping[str, Any]) -> dict[str, Any]:
    return {entry.name: recorded[entry.name] for entry in fields(kind) if entry.name in recorded}


def find_model(record: Provenance, path: Path) -> Path:
    """That of the file `path`, whose header is `record`."""
    if found := model_of(record, path):
        return found
    raise GmmzError(
        f"The model that made {path} is neither beside it nor in this folder.\nName it with --model."
    )


def open_model(source: Model | Path, record: Provenance, path: Path) -> tuple[Model, dict[str, Any]]:
    """The model that made that file, and the settings that it was trained with."""
    if isinstance(source, Model):
        name, model, recorded = "The model", source, source.record.get("settings", {})
    else:
        name, model, recorded = str(source), read_model(source), identify(source).settings
        recorded = recorded if "method" in recorded else model.record.get("settings", {})
    if model.identity != record.model_id:
        raise GmmzError(f"{name} is not the one that made {path}.\nGive that one with --model.")
    if "method" not in recorded or "components" not in model.record:
        raise GmmzError(f"{name} does not record how it was trained.\nGive the file that gmmz train wrote.")
    return model, recorded


def open_training(
    source: Any, reading: CatalogueOptions, target: Any, model: Model, recorded: Mapping[str, Any], near: Path
) -> TrainingInputs:
    """The training catalogue, read as the model records unless `reading` says otherwise.

    It and the target are looked for where they were, and beside `near`, unless they are given.
    """
    origins, weight_column = model.record.get("origins", {}), recorded.get("weight_column")
    weights = [weight_column] if weight_column else []
    if target is not None and not recorded.get("target"):
        warn_of_no_effect("--target", "on a model that was trained without one")
        target = None
    catalogue = reopen(origins.get("train"), near, extra_columns=weights) if source is None else None
    if source is None and catalogue is None:
        raise GmmzError(
            f"The model's training catalogue, {model.record.get('catalogue', 'unnamed')}, is not where it "
            "was, or has changed.\nGive it with --train."
        )
    if catalogue is None:
        markers = _known(CatalogueOptions, model.reading) | {"bands": model.bands}
        for name in ("redshift", "redshift_error"):
            markers[f"{name}_column"] = model.reading.get(name)
        options = {name: value or None for name, value in markers.items()}
        options = options if reading.given() else origins.get("train", {}).get("options", {}) | options
        catalogue = open_catalogue(
            source,
            CatalogueOptions(**options | reading.given()),
            extra_columns=weights,
            trained=model.reading,
        )
    alike: dict[str, Any] = {"model_bands": model.bands, "trained": catalogue.reading}
    if target is not None:
        own = CatalogueOptions(**reading.given() or origins.get("target", {}).get("options", {}))
        target = open_catalogue(target, own, **alike)
    elif recorded.get("target") and not (target := reopen(origins.get("target"), near, **alike)):
        raise GmmzError(
            f"The model was trained with --target {recorded['target']}.\nGive that catalogue with --target."
        )
    return TrainingInputs(catalogue, weight_column, target)


def read_training(
    inputs: TrainingInputs, model: Model, recorded: Mapping[str, Any]
) -> tuple[TrainingSet, TrainingSettings]:
    """The very galaxies that the model was fitted to, and its settings."""
    before_the_options: dict[str, Any] = {"screen": False, "learn_stars": False}
    before_the_options |= {"target_weights": "galaxies"} if recorded.get("target") else {}
    known = before_the_options | _known(TrainingSettings, recorded)
    settings = replace(TrainingSettings(**known), reference_band=model.reference_band)
    galaxies, _ = inputs.read(settings)
    if len(galaxies) != model.record["galaxies"]:
        cause = f"it has {len(galaxies):,} usable galaxies, not {model.record['galaxies']:,}"
    elif galaxies.photometry.bands != model.bands or galaxies.redshift.shape[1] != model.n_redshifts:
        cause = "its bands or redshift columns differ"
    elif not _same_fluxes(galaxies, model, settings):
        cause = "its fluxes differ"
    elif "screen" in recorded:
        return galaxies, settings
    else:  # its repeats are in the model, but need not leak between the folds
        return galaxies[one_row_each(galaxies.photometry, galaxies.redshift, galaxies.ids)], settings
    raise GmmzError(
        f"{inputs.catalogue.name} is not what the model was trained on: {cause}.\n"
        "Give --train that catalogue, with the same reading options; gmmz inspect on the model names it."
    )


def _same_fluxes(galaxies: TrainingSet, model: Model, settings: TrainingSettings) -> bool:
    """Whether the quantiles are those in the model, as far as rounding and the removal of blends allow."""
    quantiles = column_quantiles(galaxies.photometry.flux, FLUX_QUANTILE_LEVELS)[1:-1]
    allowed = (0.5 if settings.blend_fraction else 1e-3) * np.ptp(quantiles, axis=0)
    return bool((abs(quantiles - model.flux_quantiles[1:-1]) <= allowed).all())
