"""The model that `reduce --train` fits for its survey, with whatever the two catalogues allow."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue, open_beside, open_catalogue
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.resumable import Job
from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
from blendz_gmm.pipeline.inputs.two_catalogues import NO_REDSHIFTS, TwoCatalogues
from blendz_gmm.pipeline.train import Progress, run_train
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.provenance import Provenance, read_provenance
from blendz_gmm.results.registry import Format
from blendz_gmm.training.settings import TrainingSettings

#: A smaller survey tells its counts and colours too roughly to be the target.
_FEWEST_AS_TARGET = 500


@dataclass(frozen=True, kw_only=True)
class OwnTraining:
    """What `train` would be told. `reading` is the training catalogue's, if it does not share the survey's.

    `target` is a catalogue, "none", or None for the survey.
    """

    source: Any
    settings: TrainingSettings = field(default_factory=TrainingSettings)
    reading: CatalogueOptions | None = None
    weight_column: str | None = None
    target: Any = None
    stars: Any = None
    crossval: Path | None = None
    suspects: Path | None = None
    progress: Progress = lambda done, total: None

    @classmethod
    def among(cls, options: Mapping[str, Any], settings: TrainingSettings, **more: Any) -> OwnTraining:
        """From a command's options, or a function's keywords."""
        given = {name: options[name] for name in ("weight_column", "target", "stars")}
        suspects = options["suspects"] and Path(options["suspects"])
        reading = options["train_options"]
        return cls(
            source=options["train"], settings=settings, reading=reading, suspects=suspects, **given, **more
        )


def beside(output: Path, prefix: str, kind: str, job: Job, ours: Callable[[Provenance], bool]) -> Path:
    """A name for a file that nobody named. It spares any other file, unless that is to be overwritten."""
    for number in itertools.count(1):
        path = output.with_name(f"{prefix}-{output.stem}{f'-{number}' * (number > 1)}.hdf5")
        with contextlib.suppress(GmmzError):
            record = read_provenance(path)
            if not path.exists() or (
                record and record.format == kind and (job.overwrite or (job.resume and ours(record)))
            ):
                return path
    raise AssertionError


def own_model(
    training: OwnTraining, job: Job, output: Path, check_outputs: Callable[[Sequence[Path]], None]
) -> tuple[Model, Path, Job]:
    """The model, its file beside `output`, and the job with the options that are the survey's.

    `check_outputs` is given the files that are read, before the work starts.
    """
    with warnings.catch_warnings(action="ignore", category=GmmzWarning):  # they come when the files are used
        pair = TwoCatalogues(job, training.source, training.reading)
        reading, notes = pair.settle(training.settings.reference_band), pair.unused
    job = replace(job, reading=pair.of_survey)
    weights = list(filter(None, [training.weight_column]))
    catalogue = open_beside(training.source, reading, extra_columns=weights)
    catalogue.warn_of_unread()
    alike: dict[str, Any] = {"model_bands": catalogue.bands, "trained": catalogue.reading}
    target = stars = None
    if not (isinstance(training.target, str | Path) and Path(training.target).name == "none"):
        source = job.source if training.target is None else training.target
        target = open_catalogue(source, replace(job.reading, shapes=False), **alike)
        if training.target is None and (cause := _why_no_target(target, catalogue)):
            target, notes = None, [*notes, f"the survey's counts and colours, since {cause}"]
    if training.stars is not None:
        stars = open_beside(training.stars, replace(reading, **NO_REDSHIFTS, shapes=None), **alike)
    inputs = TrainingInputs(catalogue, training.weight_column, target, stars)
    check_outputs(inputs.paths)

    asked = inputs.identity(training.settings, training.crossval)
    path = beside(output, "model", Format.MODEL, job, lambda record: record.results.get("request") == asked)
    if job.resume and (record := read_provenance(path)) and record.results.get("request") == asked:
        model = read_model(path)
    else:
        model = run_train(
            inputs,
            path,
            training.settings,
            crossval=training.crossval,
            suspects=training.suspects,
            workers=job.threads,
            overwrite=job.overwrite or job.resume,
            progress=training.progress,
            unused=notes,
        )
    return model, path, job


def _why_no_target(survey: Catalogue, catalogue: Catalogue) -> str:
    if survey.n_rows < _FEWEST_AS_TARGET:
        return f"it has under {_FEWEST_AS_TARGET} sources"
    return "only one catalogue has a known flux unit" if survey.flux_unit != catalogue.flux_unit else ""
