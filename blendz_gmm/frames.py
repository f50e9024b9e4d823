"""`reduce` for a table in memory that is one part of a survey, as LSDB and Dask hand it over."""

from __future__ import annotations

import functools
import os
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blendz_gmm.arrays import Array, row_ranges
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue
from blendz_gmm.catalogue.scale import check_scale
from blendz_gmm.cli.reference import split_options, with_options_of
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.reducer import BothHypotheses, Reducer
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.resumable import Job
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
from blendz_gmm.pipeline.inputs.rough_pass import RoughPass, choose_sample
from blendz_gmm.pipeline.inputs.survey_inputs import open_survey, run_provenance, with_selection_band
from blendz_gmm.results.calibration_record import conditions_of
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_file import apart_from
from blendz_gmm.results.registry import Format
from blendz_gmm.tables.table import file_stamp
from blendz_gmm.training.threads import SERIAL

_CHUNK_ROWS = 2048
#: A worker keeps the engines of this many models or settings, the latest last.
_KEPT = 4
_engines: dict[object, BothHypotheses] = {}
_preparing = threading.Lock()


@with_options_of(
    "reduce", InferenceSettings, CatalogueOptions, without=("constituents", "keep_samples", "resolved")
)
def reduce_frame(
    frame: Any,
    model: Model | str | os.PathLike[str],
    *,
    calibration: str | os.PathLike[str] | None = None,
    blend_prior: float | str | None = None,
    threshold: float = 1.0,
    ignore_depth: bool = False,
    carry: Sequence[str] = (),
    **options: Any,
) -> Any:
    """The columns of `reduce` for one partition, with its index, order and positions. It uses one core.

    Args:
        frame: A pandas DataFrame or a pyarrow Table, which may be empty. The result is of the same kind.
        model: A Model, or its file.
        correlation: A Correlation, to let the galaxies of a blend be clustered.
    """
    if not (
        isinstance(frame, pa.Table)
        or (hasattr(frame, "reset_index") and hasattr(frame, "iloc") and frame.ndim == 2)
    ):
        raise GmmzError(
            f"reduce_frame cannot take a {type(frame).__name__}.\n"
            "Give it a pandas DataFrame or a pyarrow Table; gmmz.reduce takes files and other tables."
        )
    reading, settings = split_options(
        options, functools.partial(InferenceSettings, constituents=2, keep_samples=0)
    )
    asked = {"calibration": calibration, "threshold": threshold, "ignore_depth": ignore_depth}
    blends = BlendOptions.among(asked | {"blend_prior": blend_prior if calibration else blend_prior or "fit"})
    if not calibration:
        message = (
            "Without a calibration, each partition gets its own prior, so p_blend and zmean depend on how "
            "the survey is split. Reduce a sample of it once, and give that table as calibration."
        )
        warnings.warn(message, GmmzWarning, stacklevel=3)
    if not isinstance(model, Model):
        path = Path(model).absolute()
        model = _stored_model(path, file_stamp(path) if path.is_file() else None)
    names = [carry] if isinstance(carry, str) else list(carry)
    job = Job(source=frame, reading=reading, carry=names, ignore_scale=True, may_be_empty=True)
    catalogue = open_survey(job, model, settings, blends.column, positions=True)
    _check_scale(catalogue, model, blends)
    return _like(frame, catalogue, _reduce(catalogue, model, settings, blends, job), blends.column)


@functools.lru_cache(_KEPT)
def _stored_model(path: Path, _stamp: object) -> Model:
    return read_model(path)


def _check_scale(catalogue: Catalogue, model: Model, blends: BlendOptions) -> None:
    """A partition may be all bright galaxies, so it is not refused. A calibration shows how to read it."""
    if blends.stored:
        theirs, ours = blends.stored.reading.get("bands", {}), catalogue.plan.recipes
        units = {own["unit"] for band, own in theirs.items() if band in ours and "flux" in own} - {
            "nJy",
            "unknown",
        }
        if units and not catalogue.flux_unit:
            message = (
                f"The frame gives no flux unit, so nJy is taken, but {blends.calibration} was read in "
                f"{min(units)}. Give flux_unit or zero_point."
            )
            warnings.warn(message, GmmzWarning, stacklevel=4)
        return
    try:
        check_scale(catalogue, model)
    except GmmzError as error:
        warnings.warn(str(error).split(" If the fluxes are right")[0], GmmzWarning, stacklevel=4)


def _prepared(model: Model, settings: InferenceSettings, any_depth: bool) -> BothHypotheses:
    if model.n_redshifts > 1:
        raise GmmzError("The model was trained on blends.\nGive one that was trained on single galaxies.")
    key = model.identity, model.error_floor, model.z_max, model.grid_points, settings, any_depth
    with _preparing:
        _engines[key] = _engines.pop(key) if key in _engines else BothHypotheses(model, settings, any_depth)
        for old in list(_engines)[:-_KEPT]:
            del _engines[old]
        return _engines[key]


def _reduce(
    catalogue: Catalogue, model: Model, settings: InferenceSettings, blends: BlendOptions, job: Job
) -> dict[str, Array]:
    sampled, sample = choose_sample(catalogue, model, blends, job)
    settings = blends.stored.applied_to(settings) if blends.stored else settings
    engines = _prepared(
        model, with_selection_band(settings, catalogue, model, sample), not blends.ignore_depth
    )
    if not catalogue.n_rows:
        layout = Reducer.layout(engines, compact=False)
        return {name: np.zeros(0, kind) for name, (_, kind) in layout.items()}
    record = run_provenance(Format.REDSHIFTS, engines.blended.settings, catalogue, None, model)
    odds = RoughPass(
        engines,
        catalogue,
        sampled,
        sample,
        blends.column,
        SERIAL,
        conditions_of(record, record, engines.any_depth),
    )
    reducer = Reducer(engines, blends.settle(odds)[0], compact=False)
    finished = odds.finish(reducer, range(catalogue.n_rows))
    chunks = [
        finished.with_the_rest(reducer, range(*run), catalogue.read(*run), blends.column)
        for run in row_ranges(catalogue.n_rows, _CHUNK_ROWS)
    ]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _like(frame: Any, catalogue: Catalogue, results: dict[str, Array], prior_column: str | None) -> Any:
    """Ids and carried columns are taken from `frame`, so that every partition has them in one type."""
    table, plan = catalogue.tables[0]
    ids = [table.stored_name(name) for name in plan.ids if name not in table.index]
    own = {"id": frame[ids[0]]} if len(ids) == 1 else {}
    carried = [
        *ids[len(own) :],
        *(table.stored_name(name) for key, name in plan.extra.items() if key != prior_column),
    ]
    columns = own | results
    columns |= apart_from(
        columns, {name: frame[name] for name in carried if name not in table.index}, fold=str
    )
    if isinstance(frame, pa.Table):
        return pa.table(columns)
    return type(frame)(
        {name: getattr(values, "array", values) for name, values in columns.items()}, index=frame.index
    )
