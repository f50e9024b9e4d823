"""From a catalogue and a model to a posterior file."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from blendz_gmm.atomic import check_output
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.scale import check_scale
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.chunks import Shard
from blendz_gmm.pipeline.executors.infer_task import InferTask
from blendz_gmm.pipeline.executors.resumable import Execution, check_same_run, fill
from blendz_gmm.pipeline.inputs.survey_inputs import (
    open_survey,
    run_provenance,
    with_catalogue_columns,
    with_selection_band,
)
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_bytes import ByteMap
from blendz_gmm.results.posterior_file import PosteriorFile, check_ensemble_suffix, posterior_attributes
from blendz_gmm.results.posterior_partial import PartialPosterior
from blendz_gmm.results.posterior_summary import PosteriorSummary, describe_run, warn_outside_training
from blendz_gmm.results.registry import Format, by_path


def run_infer(
    source: Any,
    model: Model | Path,
    output: Path,
    *,
    settings: InferenceSettings,
    reading: CatalogueOptions | None = None,
    carry: Sequence[str] = (),
    shard: Shard | None = None,
    execution: Execution | None = None,
    resume: bool = False,
    overwrite: bool = False,
    ignore_scale: bool = False,
) -> PosteriorSummary:
    """Write the posterior of each row of `source` (what `open_catalogue` takes), or of one shard of it."""
    started, execution = time.monotonic(), execution or Execution()
    check_ensemble_suffix(output)
    inputs = [model] if isinstance(model, Path) else []
    model = read_model(model) if isinstance(model, Path) else model
    catalogue = open_survey(source, reading or CatalogueOptions(), model, settings, carry)
    check_output(output, overwrite=overwrite or resume, inputs=[*inputs, *catalogue.paths])
    if not ignore_scale:
        check_scale(catalogue, model)
    engine = Inference(model, with_selection_band(settings, catalogue, model))
    engine.warn_of_idle_settings()
    rows = shard.rows(catalogue.n_rows) if shard else range(catalogue.n_rows)
    layout = with_catalogue_columns(by_path(engine.layout), catalogue, carry)
    byte_map = ByteMap(len(rows), layout, {"pdf_name": "interp", "xvals": engine.grid})
    provenance = run_provenance(Format.POSTERIOR, engine.settings, catalogue, shard, model)
    run = describe_run(provenance, tuple(carry))
    if resume and not overwrite and output.exists():
        with PosteriorFile(output) as earlier:
            check_same_run(output, describe_run(earlier.provenance, earlier.carried), run)
            return PosteriorSummary(output, earlier.n_rows, earlier.provenance.results, reused=earlier.n_rows)

    with contextlib.closing(PartialPosterior(output, byte_map)) as partial:
        # Again, now that no other run can finish the output.
        check_output(output, overwrite=overwrite, inputs=catalogue.paths)
        task = InferTask(catalogue, engine, rows.start, partial.store)
        results, reused, workers = fill(partial, task, run, execution, resume=resume, overwrite=overwrite)
        attributes = posterior_attributes(
            engine.constituents,
            model.bands,
            model.reference_band,
            model.flux_unit,
            carry,
            catalogue.extra_units,
            "member" if settings.resolved else "redshift",
        )
        partial.publish({**replace(provenance, results=results).to_attributes(), **attributes})
    warn_outside_training(
        results["flags"]["OUTSIDE_TRAINING"], len(rows), catalogue.name, extended=bool(model.shortfall)
    )
    return PosteriorSummary(output, len(rows), results, reused, workers, time.monotonic() - started)
