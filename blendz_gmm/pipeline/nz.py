"""From posteriors and their training catalogue to the n(z) of each tomographic bin."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.atomic import check_outputs
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.evaluation.tomography_table import bin_concerns
from blendz_gmm.inference.blend_rule import BlendRule
from blendz_gmm.inference.cuts import Cut
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.resources import default_workers
from blendz_gmm.pipeline.inputs.model_origins import find_model, open_model, open_training, read_training
from blendz_gmm.pipeline.inputs.nz_inputs import Survey
from blendz_gmm.results.calibration_record import StoredCalibration
from blendz_gmm.results.posterior_file import check_ensemble_suffix
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import PDF, Format
from blendz_gmm.results.tomography_file import Tomography, write_bins, write_realisations, write_tomography
from blendz_gmm.training.threads import Threads
from blendz_gmm.training.tomography.assumed import dependence
from blendz_gmm.training.tomography.distribution import BinDistribution, bin_distribution, with_assumptions
from blendz_gmm.training.tomography.refits import held_out_posteriors
from blendz_gmm.training.tomography.settings import TomographySettings
from blendz_gmm.training.tomography.stacking import StackTally, bin_index

#: The held-out galaxies are matched to a sample of at most this many sources.
_SAMPLE = 200_000


def run_nz(
    posteriors: Sequence[Path],
    train: Any,
    output: Path | None,
    settings: TomographySettings,
    *,
    model: Model | Path | None = None,
    target: Any = None,
    reading: CatalogueOptions | None = None,
    bins: Path | None = None,
    realisations: Path | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Tomography:
    """Find each bin's n(z), and write the files that are named. `progress` is told of finished folds."""
    survey = Survey(posteriors, settings.weights, settings.cuts)
    id_type = survey.id_type() if bins and settings.first_id is None else np.dtype(np.int64)
    if settings.first_id is not None and not bins:
        warn_of_no_effect("--first-id", "without --bins")
    source = model or find_model(survey.record, survey.paths[0])
    model, recorded = open_model(source, survey.record, survey.paths[0])
    near = source if isinstance(source, Path) else survey.paths[0]
    inputs = open_training(train, reading or CatalogueOptions(), target, model, recorded, near)
    read = [*posteriors, *survey.paths, *inputs.paths, *([source] if isinstance(source, Path) else [])]
    outputs = {"-o": output, "--bins": bins, "--realisations": realisations}
    check_outputs(
        {option: (path, check_ensemble_suffix) for option, path in outputs.items()}, read, overwrite
    )
    galaxies, training = read_training(inputs, model, recorded)

    tally, edges = _stack(survey, settings), np.array(settings.edges)
    rule = _rule(posteriors[0], survey.record) if settings.cut else None
    with Threads(workers or default_workers()) as threads:
        held_out = held_out_posteriors(
            galaxies,
            model,
            training,
            survey.inference if rule else survey.inference.alone,
            survey.observed(model),
            with_shapes=survey.has_shapes,
            folds=settings.folds,
            seed=settings.seed,
            rule=rule,
            any_depth=not survey.record.settings.get("ignore_depth"),
            threads=threads,
            progress=progress,
        )
    held_out = _cut_alike(held_out, settings.cuts, survey.record)
    found = _distributions(
        survey, tally, held_out, settings, settings.realisation_count if realisations else 0
    )
    if model.shortfall and galaxies.target is not None:
        target = replace(galaxies.target, flux=np.where(survey.observed(model), galaxies.target.flux, np.nan))
        sources = _by_bin(dependence(model, survey.inference.alone, target), tally, settings)
        rng = np.random.default_rng([settings.seed, 8])
        found = [
            with_assumptions(survey.grid, tally.stack(index), tested, sources[index], rng)
            for index, tested in enumerate(found)
        ]

    asked = asdict(settings) | {
        "posteriors": list(map(str, survey.paths)),
        "train": inputs.catalogue.name,
        "train_id": inputs.catalogue.identity,
        "reading": inputs.catalogue.reading,
    }
    totals = {
        "sources": survey.n_rows,
        "binned": int(tally.counts.sum()),
        "held_out": len(held_out["redshift"]),
    }
    provenance = Provenance(
        Format.TOMOGRAPHY, asked, totals, settings.seed, model.identity, survey.catalogue_id, survey.catalogue
    )
    result = Tomography(
        survey.grid, np.array([each.pdf for each in found]), _columns(edges, tally, found), provenance
    )
    if bins:
        chunks = ((chunk.column("id"), survey.bins(chunk, settings)) for chunk in survey.chunks())
        write_bins(
            bins, replace(provenance, format=Format.BINS), survey.n_rows, id_type, chunks, settings.first_id
        )
    if realisations:
        draws = np.array([each.realisations for each in found])
        write_realisations(realisations, replace(provenance, format=Format.REALISATIONS), survey.grid, draws)
    if output:
        write_tomography(output, result)
    for concern in bin_concerns(result):
        warnings.warn(concern, GmmzWarning, stacklevel=2)
    return result


def _rule(table: Path, record: Provenance) -> BlendRule | None:
    """That by which the redshift table was made, unless it needs what training galaxies lack."""
    if "priors" not in record.results or record.settings["blend_prior_column"]:
        return None
    return BlendRule(StoredCalibration(table).calibration, record.settings["threshold"])


def _cut_alike(held_out: dict[str, Array], cuts: Sequence[Cut], record: Provenance) -> dict[str, Array]:
    own = held_out.keys() - {
        "redshift",
        "weight",
        "ln_brightness_evidence",
        *record.settings.get("carry", ()),
    }
    for cut in cuts:
        if cut.column in own:
            kept = cut.keeps(held_out)
            held_out = {name: values[kept] for name, values in held_out.items()}
        else:
            message = (
                f"The held-out galaxies have no {cut.column!r}, so they cannot be cut by {cut} as the survey "
                "is. If that cut depends on redshift, the bins' means can be off by more than their errors."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)
    return held_out


def _stack(survey: Survey, settings: TomographySettings) -> StackTally:
    edges = np.array(settings.edges)
    tally = StackTally(
        len(edges) - 1, len(survey.grid), survey.features, max(1, math.ceil(survey.n_rows / _SAMPLE))
    )
    for chunk in survey.chunks():
        columns = {name: chunk.column(name) for name in {"flags", *survey.features}}
        tally.add(survey.bins(chunk, settings), survey.weights(chunk), chunk.read(PDF), columns)
    for index in np.flatnonzero(tally.weights == 0):
        lacking = "with a weight above 0 " if tally.counts[index] else ""
        raise GmmzError(
            f"No source of {survey.catalogue} {lacking}has {settings.by} from {edges[index]:g} to "
            f"{edges[index + 1]:g}.\nChange --edges{' or --cut' * bool(settings.cut)} so that no bin is "
            "empty."
        )
    return tally


def _distributions(
    survey: Survey, tally: StackTally, held_out: Mapping[str, Array], settings: TomographySettings, draws: int
) -> list[BinDistribution]:
    return [
        bin_distribution(
            survey.grid,
            tally.stack(index),
            own,
            np.random.default_rng([settings.seed, 7, index]),
            correct=settings.correct,
            realisations=draws,
        )
        for index, own in enumerate(_by_bin(held_out, tally, settings))
    ]


def _by_bin(
    columns: Mapping[str, Array], tally: StackTally, settings: TomographySettings
) -> list[dict[str, Array]]:
    """The rows of each bin, with their `features` in one array."""
    bins = bin_index(columns[settings.by], np.array(settings.edges))
    columns = {**columns, "features": np.column_stack([columns[name] for name in tally.features])}
    return [
        {name: values[bins == index] for name, values in columns.items()}
        for index in range(len(tally.counts))
    ]


def _columns(edges: Array, tally: StackTally, found: Sequence[BinDistribution]) -> dict[str, Array]:
    return {
        "bin_idx": np.arange(len(found)),
        "z_low": edges[:-1],
        "z_high": edges[1:],
        "n_objects": tally.counts,
        "weight": tally.weights,
        "zmean": np.array([each.mean for each in found]),
        "zmean_err": np.array([each.error for each in found]),
        "zmean_err_prior": np.array([each.prior_error for each in found]),
        "zmean_stacked": np.array([each.stacked_mean for each in found]),
        "n_held_out": np.array([each.effective_held_out for each in found]),
        "outside_training": tally.outside / tally.weights,
    }
