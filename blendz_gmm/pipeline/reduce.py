"""From a catalogue and a model to one table of redshifts and odds."""

from __future__ import annotations

import contextlib
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blendz_gmm.arrays import row_ranges
from blendz_gmm.atomic import check_outputs, claimed
from blendz_gmm.catalogue.reader import Catalogue
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.blend_rule import DecisionTally
from blendz_gmm.inference.outlook import OUTLOOK_COLUMNS, add_outlooks, outlook_of
from blendz_gmm.inference.reducer import BothHypotheses, Reducer
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.infer_task import ReduceTask
from blendz_gmm.pipeline.executors.resumable import Job, fill
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions, check_prior_column
from blendz_gmm.pipeline.inputs.rough_pass import RoughPass, choose_sample
from blendz_gmm.pipeline.inputs.survey_inputs import (
    carried_units,
    open_survey,
    run_provenance,
    to_carry,
    warn_of_results,
    with_catalogue_columns,
    with_selection_band,
)
from blendz_gmm.results.calibration_record import conditions_of, with_own_fraction
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_bytes import ByteMap
from blendz_gmm.results.posterior_file import check_ensemble_suffix, posterior_attributes
from blendz_gmm.results.posterior_partial import PartialPosterior
from blendz_gmm.results.posterior_summary import PosteriorSummary
from blendz_gmm.results.provenance import Provenance, identify, read_provenance
from blendz_gmm.results.redshift_files import write_pz, write_redshifts
from blendz_gmm.results.registry import GAUSSIANS, Format, by_path, column_path
from blendz_gmm.results.run import Run
from blendz_gmm.results.table_file import check_column_names
from blendz_gmm.tables.formats import check_table_suffix
from blendz_gmm.training.threads import Threads

if TYPE_CHECKING:
    from blendz_gmm.pipeline.inputs.own_model import OwnTraining

#: What the verdict needs of a model's record.
_OF_TRAINING = ("catalogue", "galaxies", "held_out", "wrong_redshifts", "stars", "blend_fraction", "unused")


def run_reduce(
    job: Job,
    model: Model | Path | OwnTraining,
    output: Path,
    settings: InferenceSettings,
    options: BlendOptions,
    pz: Path | None = None,
    *,
    keep_pz: bool = True,
) -> PosteriorSummary:
    """Write the redshift table of the job's rows. `settings` are those of the blends.

    A model that is trained here is kept beside the table. So is the p(z) then, unless it is not to be kept.
    """
    replacing, model_file = job.overwrite or job.resume, model if isinstance(model, Path) else None
    outputs = {"-o": (output, check_table_suffix), "--pz": (pz, check_ensemble_suffix)}
    check_outputs(outputs, [*options.paths, *filter(None, [model_file])], replacing)
    check_column_names(output, job.carry)
    if isinstance(model, Path):
        model = read_model(model)
    elif not isinstance(
        model, Model
    ):  # training is slow to import, and each tile of a survey would pay for it
        from blendz_gmm.pipeline.inputs.own_model import beside, own_model

        model, model_file, job = own_model(
            model, job, output, lambda read: check_outputs(outputs, read, replacing)
        )
        if keep_pz and pz is None:
            identity = model.identity
            pz = beside(output, "pz", Format.BLEND_AWARE, job, lambda record: record.model_id == identity)
            outputs["--pz"] = pz, check_ensemble_suffix
    started = time.monotonic()
    if model.n_redshifts > 1:
        raise GmmzError("The model was trained on blends.\nGive one that was trained on single galaxies.")
    if options.blend_prior is None and not (options.calibrated or options.column):
        options = replace(options, blend_prior="fit")
    catalogue = open_survey(job, model, settings, options.column, positions=True)
    check_outputs(outputs, catalogue.paths, replacing)
    if options.column:
        check_prior_column(options.column, catalogue.extra_dtypes[options.column], catalogue.name)

    sampled, sample = choose_sample(catalogue, model, options, job)
    settings = options.stored.applied_to(settings) if options.stored else settings
    settings = with_selection_band(settings, catalogue, model, None if options.stored else sample)
    engines = BothHypotheses(model, settings, not options.ignore_depth)
    engines.blended.warn_of_idle_settings()
    columns = Reducer.layout(engines, compact=pz is not None)
    layout, carried = with_catalogue_columns(
        by_path(columns), catalogue, to_carry(job, catalogue, options.column)
    )
    asked = options.record | {
        "carry": list(carried),
        "pz": pz is not None,
        "reference_band": model.reference_band,
    }
    provenance = run_provenance(
        Format.REDSHIFTS, engines.blended.settings, catalogue, job.shard, model, asked
    )
    rows, files = job.rows(catalogue.n_rows), {"p(z)": pz, "model": model_file}
    if job.resume and not job.overwrite and (earlier := _earlier(Run.of(provenance), output, pz)):
        return PosteriorSummary(output, len(rows), earlier, reused=len(rows), files=files)

    with claimed(pz), contextlib.closing(PartialPosterior(output, ByteMap(len(rows), layout, {}))) as partial:
        # Again, now that no other run can finish them.
        check_outputs(outputs, [], replacing)
        if job.resume and not job.overwrite:
            _earlier(Run.of(provenance), output, pz)
        with Threads(job.threads) as threads:
            conditions = conditions_of(provenance, provenance, engines.any_depth)
            odds = RoughPass(engines, catalogue, sampled, sample, options.column, threads, conditions)
            rule, found = options.settle(odds)
            reducer = Reducer(engines, rule, compact=pz is not None)
            finished = odds.finish(reducer, rows)
        task = ReduceTask(
            catalogue, engines.blended, rows.start, partial.store, carried, reducer, options.column, finished
        )
        results, reused, workers = fill(partial, task, Run.of(replace(provenance, results=found)), job)
        tally, outlook = DecisionTally(), list[dict[str, Any]]()
        for chunk in row_ranges(len(rows)):
            read = {
                name: partial.read(column_path(name), *chunk) for name in OUTLOOK_COLUMNS if name in columns
            }
            tally.add(read)
            outlook = [add_outlooks([*outlook, outlook_of(read)])]
        results |= asdict(tally) | found | {"outlook": outlook[0]} | _about_inputs(catalogue, model)
        provenance = replace(provenance, results=with_own_fraction(results))
        units = carried_units(catalogue, carried)
        if pz:
            about = posterior_attributes(
                1, model.bands, model.reference_band, model.flux_unit, list(carried), units
            )
            write_pz(
                pz, replace(provenance, format=Format.BLEND_AWARE), partial.read, len(rows), columns, about
            )
        # The table comes last, so that a Makefile can take it to mean that all is done.
        names = ["id", *(name for name in columns if name not in (*GAUSSIANS, "cdf_error"))]
        write_redshifts(output, provenance, partial.read, len(rows), names, units)
        partial.discard()
        warn_of_results(partial, results, model, catalogue.name)
    options.warn_of_bad_priors(tally.bad_prior)
    seconds = time.monotonic() - started
    return PosteriorSummary(output, len(rows), provenance, reused, workers, seconds, files)


def _about_inputs(catalogue: Catalogue, model: Model) -> dict[str, Any]:
    """For the verdict, and for the commands that look for the catalogue."""
    training = {name: model.record[name] for name in _OF_TRAINING if name in model.record}
    training |= {"redshift": model.reading.get("redshift"), "extended": bool(model.shortfall)}
    unused = [f"the survey's {text}" for _, _, text in catalogue.unread if text]
    told = any(
        note.startswith("the survey's") and "counts" not in note for note in training.get("unused", ())
    )
    if not (catalogue.plan.shapes or told) and (names := catalogue.plan.shape_candidates):
        unused.append(
            f"the survey's {', '.join(names)}{'' if model.shapes else ', since the model has no shapes'}"
        )
    return {"training": training, "unused": unused, "origin": catalogue.origin}


def _earlier(run: Run, output: Path, pz: Path | None) -> Provenance | None:
    """The table's header, if both files are complete. Either is refused if another run made it."""
    if pz and pz.exists():
        if not (record := read_provenance(pz)) or record.format != Format.BLEND_AWARE:
            check_outputs({"--pz": (pz, check_ensemble_suffix)}, [], overwrite=False)
        run.check_made(pz, Run.of(identify(pz)))
    if not output.exists():
        return None
    table = identify(output, Format.REDSHIFTS)
    run.check_made(output, Run.of(table))
    return table if pz is None or pz.exists() else None
