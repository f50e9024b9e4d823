"""What `nz` reads: the posteriors of one survey, the model that made them, and its training galaxies."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import BoolArray, FloatArray, IntArray, row_ranges
from blendz_gmm.catalogue.files import digest
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.errors import GmmzError, warn_of_no_effect
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.stacking import FEATURES, bin_index
from blendz_gmm.inference.stars import StarShare
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.provenance import Provenance, find_hdf5, identify
from blendz_gmm.results.registry import PDF_FORMATS, Format, column_path
from blendz_gmm.training.repeats import one_row_each
from blendz_gmm.training.sample import TrainingSet, column_quantiles
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.tomography_settings import TomographySettings

#: A chunk holds about this many values of p(z).
_CHUNK_VALUES = 2_000_000
#: The columns from which the share of stars is fitted, on at most about this many sources.
_AS_STAR, _STAR_SAMPLE = ("ln_bayes_star", "reference_flux"), 200_000


class Survey:
    """Posterior files that can be stacked together. Only one is open at a time.

    Attributes:
        record: The first file's provenance.
        features: Those of the `FEATURES` that mean the same in every file.
    """

    def __init__(self, paths: Sequence[Path], weights: str | None) -> None:
        if not paths:
            raise GmmzError("There are no posteriors to stack.\nGive one or more files from gmmz infer.")
        self.paths, self._weights, self.n_rows = tuple(paths), weights, 0
        records: list[Provenance] = []
        id_types, selection_bands = [], set()
        for file in self._files():
            _check_file(file, weights)
            if not records:
                self.record, self.grid, traits = file.provenance, file.grid, _traits(file)
            for name, value in _traits(file).items():
                if value != traits[name]:
                    raise GmmzError(
                        f"{paths[0]} and {file.path} differ in {name}.\n"
                        "Give posteriors that were made alike, or run gmmz nz on each kind."
                    )
            records.append(file.provenance)
            self.n_rows += file.n_rows
            id_types.append(file.layout[column_path("id")][1])
            selection_bands.add(FEATURES[0] in file.columns and file.provenance.settings["selection_band"])
        _check_no_repeats(paths, [(record.catalogue_id, record.settings.get("shard")) for record in records])
        self.features = FEATURES if len(selection_bands) == 1 and all(selection_bands) else FEATURES[1:]
        self._id_types = id_types
        catalogues = {record.catalogue_id: record.catalogue for record in records}
        self.catalogue, self.catalogue_id = self.record.catalogue, self.record.catalogue_id
        if len(catalogues) > 1:
            self.catalogue += f" and {len(catalogues) - 1} more"
            self.catalogue_id = digest(each.encode() for each in sorted(catalogues))

    def id_type(self) -> np.dtype:
        """A type that holds every file's ids."""
        common = np.result_type(*set(self._id_types))
        if any(
            (each.kind in "iu", each.kind == "S") != (common.kind in "iu", common.kind == "S")
            for each in self._id_types
        ):
            raise GmmzError(
                f"The ids of {self.paths[0]} and the other posteriors are of different kinds.\n"
                "Leave out --bins, or run gmmz infer with the same --id-column for all."
            )
        return common

    def inference(self) -> InferenceSettings:
        """How the single posteriors were made. A file from `select` tells only its grid."""
        made = self.record.settings | {"constituents": 1, "correlation": None, "physical_pairs": 0.0}
        grid: dict[str, Any] = {"z_max": float(self.grid[-1]), "grid_points": len(self.grid)}
        return InferenceSettings(**_known(InferenceSettings, made) | grid)

    def observed(self, model: Model) -> BoolArray:
        """Which of the model's bands the survey has."""
        return np.isin(model.bands, list(self.record.settings.get("reading", {}).get("bands", model.bands)))

    @property
    def has_shapes(self) -> bool:
        """Whether any shapes that the model has were used; a file from `select` does not say."""
        reading = self.record.settings.get("reading")
        return reading is None or bool(reading.get("shapes"))

    def chunks(self) -> Iterator[tuple[PosteriorFile, int, int]]:
        """Each run of rows, and the open file that it is in."""
        for file in self._files():
            for start, stop in row_ranges(file.n_rows, max(1, _CHUNK_VALUES // len(self.grid))):
                yield file, start, stop

    def bins(self, file: PosteriorFile, start: int, stop: int, settings: TomographySettings) -> IntArray:
        """Each source's bin, or -1; a likely star is in none."""
        if self._star_share:
            star = self._star_share.likely(*(file.column(name, start, stop) for name in _AS_STAR))
        else:
            star = file.column("flags", start, stop) & Flag.STAR > 0
        return np.where(star, -1, bin_index(file.column(settings.by, start, stop), np.array(settings.edges)))

    @functools.cached_property
    def _star_share(self) -> StarShare | None:
        """For single posteriors under a model with stars. Blend-aware ones have theirs flagged already."""
        samples, stride = [], 1 + self.n_rows // _STAR_SAMPLE
        for file, *rows in self.chunks():
            if not set(_AS_STAR) <= set(file.columns) - set(file.carried):
                return None
            samples.append([file.column(name, *rows)[::stride].copy() for name in _AS_STAR])
        return StarShare.fit(*np.concatenate(samples, axis=1))

    def weights(self, file: PosteriorFile, start: int, stop: int) -> FloatArray:
        if self._weights is None:
            return np.ones(stop - start)
        weights = file.column(self._weights, start, stop).astype(float)
        fitted = file.column("flags", start, stop) & NOT_FITTED == 0
        if (bad := fitted & ~((weights >= 0) & (weights < 1e100))).any():
            raise GmmzError(
                f"{self._weights!r} is {weights[bad][0]:g} in row {start + bad.argmax()} of {file.path}.\n"
                "Weights must be finite and not negative. Give 0 to a source that should not count."
            )
        return weights

    def _files(self) -> Iterator[PosteriorFile]:
        for path in self.paths:
            with PosteriorFile(path, *PDF_FORMATS) as file:
                yield file


def _check_file(file: PosteriorFile, weights: str | None) -> None:
    if file.constituents > 1:
        raise GmmzError(
            f"{file.path} takes every source to be a blend.\n"
            "Give a single posterior, or the blend-aware one from gmmz select --pz."
        )
    if weights is not None and weights not in file.carried:
        raise GmmzError(
            f"{file.path} carries no column {weights!r}; it carries {', '.join(file.carried) or 'none'}.\n"
            f"Run gmmz infer with --carry {weights}."
        )
    if weights is not None:
        shape, dtype = file.layout[column_path(weights)]
        if shape or dtype.kind not in "biuf":
            raise GmmzError(
                f"Column {weights!r} of {file.path} does not hold one number a row.\n"
                "Give --weights a numeric column."
            )


def _traits(file: PosteriorFile) -> dict[str, Any]:
    record = file.provenance
    return {
        "kind": record.format,
        "model": record.model_id,
        "redshift grid": file.grid.tolist(),
        "bands": sorted(record.settings.get("reading", {}).get("bands", ())),
        "error floor": record.settings.get("error_floor"),
    }


def _check_no_repeats(paths: Sequence[Path], origins: Sequence[tuple[str, Mapping[str, int] | None]]) -> None:
    """Files of one catalogue must be shards that do not overlap."""
    spans = sorted(
        (catalogue, (shard["index"] - 1) / shard["count"], shard["index"] / shard["count"], str(path))
        if shard
        else (catalogue, 0.0, 1.0, str(path))
        for path, (catalogue, shard) in zip(paths, origins, strict=True)
    )
    for (catalogue, _, end, path), (other, start, _, other_path) in itertools.pairwise(spans):
        if catalogue == other and start < end:
            raise GmmzError(f"{path} and {other_path} hold the same sources.\nGive each source once.")


def _known(kind: type, recorded: Mapping[str, Any]) -> dict[str, Any]:
    return {entry.name: recorded[entry.name] for entry in fields(kind) if entry.name in recorded}


def find_model(survey: Survey) -> Path:
    """The survey's model, if it is in the working folder or beside the first posterior."""
    wanted = Format.MODEL, survey.record.model_id
    for folder in (Path(), survey.paths[0].parent):
        if found := find_hdf5(folder, lambda record: (record.format, record.model_id) == wanted, "model"):
            return found
    raise GmmzError(
        f"The model that made {survey.paths[0]} is neither beside it nor in this folder.\n"
        "Name it with --model."
    )


def open_model(source: Model | Path, survey: Survey) -> tuple[Model, dict[str, Any]]:
    """The model, and the settings that it was trained with."""
    if isinstance(source, Model):
        name, model, recorded = "The model", source, source.record.get("settings", {})
    else:
        name, model, recorded = str(source), read_model(source), identify(source).settings
        recorded = recorded if "method" in recorded else model.record.get("settings", {})
    if model.identity != survey.record.model_id:
        raise GmmzError(f"{name} is not the one that made {survey.paths[0]}.\nGive that one with --model.")
    if "method" not in recorded or "components" not in model.record:
        raise GmmzError(f"{name} does not record how it was trained.\nGive the file that gmmz train wrote.")
    return model, recorded


def open_training(
    source: Any, reading: CatalogueOptions, target: Any, model: Model, recorded: Mapping[str, Any]
) -> TrainingInputs:
    """The training catalogue, read as the model records unless `reading` says otherwise."""
    if recorded.get("target") and target is None:
        raise GmmzError(
            f"The model was trained with --target {recorded['target']}.\nGive that catalogue with --target."
        )
    if target is not None and not recorded.get("target"):
        warn_of_no_effect("--target", "on a model that was trained without one")
        target = None
    markers = {
        name: value for name, value in _known(CatalogueOptions, model.reading).items() if name != "bands"
    }
    as_trained: dict[str, Any] = {
        "bands": model.bands,
        "redshift_column": model.reading.get("redshift") or None,
        "redshift_error_column": model.reading.get("redshift_error") or None,
    }
    weight_column = recorded.get("weight_column")
    options = CatalogueOptions(
        **as_trained | {name: value or None for name, value in markers.items()} | reading.given()
    )
    catalogue = open_catalogue(
        source, options, extra_columns=[weight_column] if weight_column else [], trained=model.reading
    )
    if target is not None:
        target = open_catalogue(target, reading, model_bands=model.bands, trained=catalogue.reading)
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
