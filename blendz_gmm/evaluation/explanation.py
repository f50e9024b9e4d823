"""One source of a redshift table, worked out again from its catalogue and its model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, row_ranges
from blendz_gmm.catalogue.id_index import comparable
from blendz_gmm.catalogue.reader import Catalogue, Sources, reopen
from blendz_gmm.errors import GmmzError
from blendz_gmm.evaluation.result_set import ResultSet
from blendz_gmm.evaluation.source_lookup import chosen_rows, first_fitted, likeliest_blends, source_title
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.registry import Format
from blendz_gmm.results.result_file import MissingInput
from blendz_gmm.results.table_file import TableFile
from blendz_gmm.training.flux_space import FluxSpace

_ALIKE, _TRAINING_ROWS = 30, 200_000


@dataclass(frozen=True)
class Explanation:
    """`row` is the source's in the table, and `single` and `blend` its results under each hypothesis.

    `alike` has the redshifts of the training galaxies that are most like it; None if those were not found.
    """

    title: str
    row: dict[str, Any]
    model: Model
    photometry: Photometry
    grid: FloatArray
    single: dict[str, Array]
    blend: dict[str, Array]
    alike: FloatArray | None


def explain(results: ResultSet) -> Explanation:
    """For the source that is asked for, or else the likeliest blend."""
    if len(results.ids) + len(results.rows) > 1:
        raise GmmzError("This figure shows one source.\nGive one --id or --row.")
    file = results.take_one(results.find(Format.REDSHIFTS), "redshifts")
    record, table = file.provenance, TableFile(file.path)
    models = [each for each in results.find(Format.MODEL) if each.provenance.model_id == record.model_id]
    if not models:
        raise MissingInput(f"The model that made {file.path} is not beside it.\nName its file too.")
    model = read_model(results.take_one(models[:1], "model").path)
    rows = chosen_rows(table, results.ids, results.rows) or likeliest_blends(file, 1)["row"].tolist()
    (row,) = rows or first_fitted(table, 1)
    values = table.read(None, row, row + 1)

    def find(origin: Any, name: str, identity: str, given: Sequence[Path], near: Path) -> Catalogue | None:
        origin = origin or {"paths": [name], "id": identity, "options": results.reading.given()}
        places = (origin | {"paths": given}, origin) if given else (origin,)
        found = (reopen(place, near, model_bands=model.bands, trained=model.reading) for place in places)
        return next(filter(None, found), None)

    survey = find(
        record.results.get("origin"), record.catalogue, record.catalogue_id, results.catalogue, file.path
    )
    if survey is None:
        raise MissingInput(
            f"The catalogue of {file.path}, {record.catalogue}, is not where it was, or has changed.\n"
            "Give it with --catalogue."
        )
    source = _source(survey, values["id"], row)
    trained = models[0].provenance
    origin = model.record.get("origins", {}).get("train")
    training = find(origin, trained.catalogue, trained.catalogue_id, results.train, models[0].path)
    if results.train and training is None:
        raise GmmzError(
            f"{results.train[0]} did not train {models[0].path}.\nGive --train {trained.catalogue}."
        )

    settings = InferenceSettings.recorded(record.settings)
    settings = replace(settings, keep_samples=min(settings.draws // 2, 200))  # more would add draws
    engines = [Inference(model, each) for each in (settings.alone, settings)]
    single, blend = (
        {name: array[0] for name, array in engine.run(source.photometry, source.ids, source.flags).items()}
        for engine in engines
    )
    alike = _most_alike(training, source.photometry) if training else None
    own = {name: column[0] for name, column in values.items()}
    return Explanation(
        source_title(table, row), own, model, source.photometry, engines[0].grid, single, blend, alike
    )


def _source(catalogue: Catalogue, wanted: Array, row: int) -> Sources:
    """It is at `row`, unless the table is a shard or has been cut."""
    for run in ((row, row + 1), *row_ranges(catalogue.n_rows)):
        sources = catalogue.read(*run)
        if len(matches := np.flatnonzero(np.equal(*comparable(sources.ids, wanted)))):
            return sources[matches[:1]]
    raise GmmzError(f"{catalogue.name} has no source with that id.\nGive the table as gmmz wrote it.")


def _most_alike(training: Catalogue, photometry: Photometry) -> FloatArray | None:
    galaxies = training.sample(_TRAINING_ROWS)
    if not training.n_redshifts:
        return None
    galaxies = galaxies[np.isfinite(galaxies.redshift[:, 0]) & galaxies.photometry.observed.any(axis=1)]
    space = FluxSpace(galaxies.photometry)
    known, own = (np.where(each.observed, each.flux, np.nan) for each in (galaxies.photometry, photometry))
    # A source beyond most of the galaxies' brightness is brought within it, so that its colours decide.
    light, lights = np.nansum(own), np.nansum(known[:, photometry.observed[0]], axis=1)
    own *= np.clip(light, *np.quantile(lights, [0.2, 0.98])) / light if light > 0 else 1.0
    known, own = space(known), space(own)
    return galaxies.redshift[np.argsort(np.square(known - own).sum(axis=1))[:_ALIKE], 0]
