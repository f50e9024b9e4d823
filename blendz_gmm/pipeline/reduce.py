"""From a catalogue and a model to one table of redshifts and odds."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from blendz_gmm.arrays import row_ranges
from blendz_gmm.atomic import check_outputs
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue
from blendz_gmm.catalogue.scale import check_scale
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.blend_rule import DecisionTally
from blendz_gmm.inference.reducer import BothHypotheses, Reducer
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.chunks import Shard
from blendz_gmm.pipeline.executors.infer_task import ReduceTask
from blendz_gmm.pipeline.executors.resumable import Execution, check_same_run, fill
from blendz_gmm.pipeline.inputs.labels import open_labels
from blendz_gmm.pipeline.inputs.reduce_priors import Priors
from blendz_gmm.pipeline.inputs.survey_inputs import (
    open_survey,
    run_provenance,
    with_catalogue_columns,
    with_selection_band,
)
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_bytes import ByteMap
from blendz_gmm.results.posterior_file import check_ensemble_suffix, posterior_attributes
from blendz_gmm.results.posterior_partial import PartialPosterior
from blendz_gmm.results.posterior_summary import PosteriorSummary, describe_run, warn_outside_training
from blendz_gmm.results.provenance import Provenance, identify
from blendz_gmm.results.redshift_files import write_pz, write_redshifts
from blendz_gmm.results.registry import GAUSSIANS, Format, by_path, column_path
from blendz_gmm.tables.formats import check_table_suffix
from blendz_gmm.training.settings import TrainingSettings

_TRAINING_ONLY = ("redshift_column", "redshift_error_column")


def run_reduce(
    source: Any,
    output: Path,
    *,
    model: Model | Path | None = None,
    train: Any = None,
    settings: InferenceSettings,
    priors: Priors,
    pz: Path | None = None,
    reading: CatalogueOptions | None = None,
    carry: Sequence[str] = (),
    shard: Shard | None = None,
    execution: Execution | None = None,
    threads: int = 1,
    resume: bool = False,
    overwrite: bool = False,
    ignore_scale: bool = False,
) -> PosteriorSummary:
    """Write the redshift table of `source`, or of one shard of it. `settings` are those of the blends.

    The model is given, or fitted to the catalogue `train`. That and the priors take `threads` cores here.
    """
    execution, reading = execution or Execution(), reading or CatalogueOptions()
    outputs = {"-o": (output, check_table_suffix), "--pz": (pz, check_ensemble_suffix)}
    inputs = [path for path in (model, priors.calibration) if isinstance(path, Path)]
    labels = open_labels(priors.labels, priors.label_column, priors.calibration, reading)
    check_outputs(outputs, [*inputs, *(labels.paths if labels else ())], overwrite or resume)
    if (model is None) == (train is None):
        raise GmmzError("A reduction needs a model or a training catalogue.\nGive --model or --train.")
    if model is None:  # training is slow to import, and each tile of a survey would pay for it
        from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
        from blendz_gmm.pipeline.train import trained

        training = TrainingInputs.open(train, reading, None, None)
        check_outputs(outputs, training.paths, overwrite or resume)
        model = trained(training, TrainingSettings(seed=settings.seed), threads)
        reading = replace(reading, **dict.fromkeys(_TRAINING_ONLY))
    model = read_model(model) if isinstance(model, Path) else model
    if model.n_redshifts > 1:
        raise GmmzError("The model was trained on blends.\nGive one that was trained on single galaxies.")

    started = time.monotonic()
    extra = [*carry, *({priors.column} - {None, *carry})]
    catalogue = open_survey(source, reading, model, settings, [str(name) for name in extra])
    check_outputs(outputs, catalogue.paths, overwrite or resume)
    if not ignore_scale:
        check_scale(catalogue, model)
    engines = BothHypotheses(model, with_selection_band(settings, catalogue, model), not priors.ignore_depth)
    engines.blended.warn_of_idle_settings()
    asked = priors.record | {
        "carry": list(carry),
        "pz": pz is not None,
        "reference_band": model.reference_band,
    }
    provenance = run_provenance(Format.REDSHIFTS, engines.blended.settings, catalogue, shard, model, asked)
    calibration, found = priors.calibrate(engines, catalogue, labels, provenance, threads)
    rows = shard.rows(catalogue.n_rows) if shard else range(catalogue.n_rows)
    run = _describe(replace(provenance, results=found))
    if resume and not overwrite and output.exists():
        earlier = identify(output, Format.REDSHIFTS)
        check_same_run(output, _describe(earlier), run)
        if pz is None or pz.exists():
            return PosteriorSummary(output, len(rows), earlier.results, reused=len(rows))

    rule, fraction = priors.rule(engines, catalogue, calibration, threads)
    reducer = Reducer(engines, rule, compact=pz is not None)
    layout = with_catalogue_columns(by_path(reducer.layout), catalogue, carry)
    with contextlib.closing(PartialPosterior(output, ByteMap(len(rows), layout, {}))) as partial:
        # A run that was stopped between its two files has left the p(z), and all its rows.
        check_outputs(outputs, [], overwrite or (resume and bool(partial.receipts or output.exists())))
        task = ReduceTask(catalogue, engines.blended, rows.start, partial.store, reducer, priors.column)
        results, reused, workers = fill(partial, task, run, execution, resume=resume, overwrite=overwrite)
        tally = DecisionTally()
        for chunk in row_ranges(len(rows)):
            names = ("n_constituents", "flags", "p_blend", "p_bright_companion")
            tally.add({name: partial.read(column_path(name), *chunk) for name in names})
        provenance = replace(provenance, results=results | asdict(tally) | found | fraction)
        _write(partial, pz, provenance, reducer, model, catalogue)
    warn_outside_training(
        results["flags"]["OUTSIDE_TRAINING"], len(rows), catalogue.name, extended=bool(model.shortfall)
    )
    if tally.bad_prior:
        message = (
            f"{tally.bad_prior:,} values of {priors.column!r} are not from 0 to 1: their results are NaN."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return PosteriorSummary(
        output, len(rows), provenance.results, reused, workers, time.monotonic() - started
    )


def _describe(record: Provenance) -> dict[str, Any]:
    """All that decides the numbers, of which a calibration is known by its terms and not by its file."""
    return describe_run(record, ()) | {"calibration": record.results.get("calibration")}


def _write(
    partial: PartialPosterior,
    pz: Path | None,
    provenance: Provenance,
    reducer: Reducer,
    model: Model,
    catalogue: Catalogue,
) -> None:
    """The table comes last, so that a Makefile can take it to mean that all is done."""
    n_rows, carry = partial.byte_map.n_rows, provenance.settings["carry"]
    units = {name: unit for name, unit in catalogue.extra_units.items() if name in carry}
    if pz:
        attributes = posterior_attributes(1, model.bands, model.reference_band, model.flux_unit, carry, units)
        write_pz(pz, replace(provenance, format=Format.BLEND_AWARE), partial.read, n_rows, attributes)
    names = ["id", *(name for name in reducer.layout if name not in (*GAUSSIANS, "cdf_error"))]
    write_redshifts(partial.output, provenance, partial.read, n_rows, names, units)
    partial.discard()
