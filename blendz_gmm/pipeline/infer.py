"""From a catalogue and a model to a posterior file."""

from __future__ import annotations

import contextlib
import time
from dataclasses import replace
from pathlib import Path

from blendz_gmm.atomic import check_output
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.infer_task import InferTask
from blendz_gmm.pipeline.executors.resumable import Job, fill
from blendz_gmm.pipeline.inputs.survey_inputs import (
    carried_units,
    open_survey,
    run_provenance,
    to_carry,
    warn_of_results,
    with_catalogue_columns,
    with_selection_band,
)
from blendz_gmm.results.calibration_record import StoredCalibration
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_bytes import ByteMap
from blendz_gmm.results.posterior_file import PosteriorFile, check_ensemble_suffix, posterior_attributes
from blendz_gmm.results.posterior_partial import PartialPosterior
from blendz_gmm.results.posterior_summary import PosteriorSummary
from blendz_gmm.results.registry import Format, by_path
from blendz_gmm.results.run import Run


def run_infer(
    job: Job, model: Model | Path, output: Path, settings: InferenceSettings, calibration: Path | None = None
) -> PosteriorSummary:
    """Write the posterior of each row of the job. `calibration` is a table whose selection band to take."""
    started = time.monotonic()
    check_ensemble_suffix(output)
    inputs = [path for path in (model, calibration) if isinstance(path, Path)]
    model = read_model(model) if isinstance(model, Path) else model
    settings = StoredCalibration(calibration).applied_to(settings) if calibration else settings
    catalogue = open_survey(job, model, settings)
    check_output(output, overwrite=job.overwrite or job.resume, inputs=[*inputs, *catalogue.paths])
    engine = Inference(model, with_selection_band(settings, catalogue, model))
    engine.warn_of_idle_settings()
    rows = job.rows(catalogue.n_rows)
    layout, carried = with_catalogue_columns(by_path(engine.layout), catalogue, to_carry(job, catalogue))
    byte_map = ByteMap(len(rows), layout, {"pdf_name": "interp", "xvals": engine.grid})
    provenance = run_provenance(Format.POSTERIOR, engine.settings, catalogue, job.shard, model)
    run = Run.of(provenance, list(carried))
    if job.resume and not job.overwrite and output.exists():
        with PosteriorFile(output) as earlier:
            run.check_made(output, Run.of(earlier.provenance, earlier.carried))
            return PosteriorSummary(output, earlier.n_rows, earlier.provenance, reused=earlier.n_rows)

    with contextlib.closing(PartialPosterior(output, byte_map)) as partial:
        # Again, now that no other run can finish the output.
        check_output(output, overwrite=job.overwrite, inputs=catalogue.paths)
        task = InferTask(catalogue, engine, rows.start, partial.store, carried)
        results, reused, workers = fill(partial, task, run, job)
        attributes = posterior_attributes(
            engine.constituents,
            model.bands,
            model.reference_band,
            model.flux_unit,
            list(carried),
            carried_units(catalogue, carried),
            "member" if settings.resolved else "redshift",
        )
        provenance = replace(provenance, results=results)
        partial.publish({**provenance.to_attributes(), **attributes})
        warn_of_results(partial, results, model, catalogue.name)
    return PosteriorSummary(output, len(rows), provenance, reused, workers, time.monotonic() - started)
