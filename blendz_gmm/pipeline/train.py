"""From a training catalogue to a model file."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from blendz_gmm.atomic import check_outputs
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.flags import Flag
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry
from blendz_gmm.pipeline.executors.resources import default_workers
from blendz_gmm.pipeline.inputs.extension_inputs import open_extension
from blendz_gmm.pipeline.inputs.survey_inputs import warn_if_coarse
from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
from blendz_gmm.results.model_file import write_model
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import Format
from blendz_gmm.results.run import differences
from blendz_gmm.results.table_file import TableFile, write_table
from blendz_gmm.tables.formats import check_table_suffix
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.stars import judge_stars, usable_stars, with_stars
from blendz_gmm.training.threads import Threads
from blendz_gmm.training.trainer import fit_model
from blendz_gmm.training.wrong_redshifts import FEWEST_TO_SCREEN

#: Sound bands are within this of the templates in ln flux, and scatter about them by less than the last.
#: The bluest may be further off, since templates are least sure in the ultraviolet.
_FAR_OFF, _BLUEST_FAR_OFF, _SCATTERED = 0.2, 0.3, 0.12
#: This many sources of the target give the share of it that is assumed to 1%.
_JUDGED_ROWS = 3000
Progress = Callable[[int, int], None]
_SIZE_DEPENDS_ON = ("reading", "reference_band", "log_redshift", "error_floor", "weight_column", "target")


def run_train(
    inputs: TrainingInputs,
    output: Path | None,
    settings: TrainingSettings,
    *,
    crossval: Path | None = None,
    suspects: Path | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress = lambda done, total: None,
    unused: Sequence[str] = (),
) -> Model:
    """Fit a model, and write the files that are named.

    `crossval` is a table whose chosen number of components to take. `unused` is what the model is to say was
    left out of the catalogues.
    """
    others = [Path(path) for path in (crossval, settings.redshift_prior) if path]
    outputs = {"-o": (output, lambda path: None), "--suspects": (suspects, check_table_suffix)}
    check_outputs(outputs, [*inputs.paths, *others], overwrite)
    request = inputs.identity(settings, crossval)
    if crossval:
        settings = replace(settings, components=_chosen_components(crossval, inputs, settings))
    galaxies, left_out = inputs.read(settings)
    if suspects and galaxies.p_wrong is None:
        raise GmmzError(
            f"--suspects has nothing to list: the redshifts of {inputs.catalogue.name} are not screened.\n"
            f"That takes the colour method, {FEWEST_TO_SCREEN} single galaxies, and no --no-screen."
        )
    model = _fitted(inputs, galaxies, left_out, settings, workers, progress)
    unread = [f"the training set's {text}" for _, _, text in inputs.catalogue.unread if text]
    model.record.update(origins=inputs.origins, unused=[*unused, *unread], catalogue=inputs.catalogue.name)
    results = {"components": model.record["components"], "request": request}
    provenance = inputs.provenance(Format.MODEL, settings, results)
    if suspects:
        _write_suspects(suspects, galaxies, replace(provenance, model_id=model.identity), model)
    if output:
        write_model(output, model, provenance)
    return model


def _write_suspects(path: Path, galaxies: TrainingSet, provenance: Provenance, model: Model) -> None:
    """The galaxies whose redshifts are probably wrong, the likeliest first."""
    assert galaxies.p_wrong is not None
    results = model.record["wrong_redshifts"]
    found = galaxies[np.argsort(-galaxies.p_wrong, kind="stable")[: results["suspects"]]]
    columns = {"id": found.ids, "redshift": found.redshift[:, 0], "p_wrong": found.p_wrong}
    write_table(path, columns, replace(provenance, format=Format.SUSPECTS, results=results))


def _fitted(
    inputs: TrainingInputs,
    galaxies: TrainingSet,
    left_out: dict[str, int],
    settings: TrainingSettings,
    workers: int | None,
    progress: Progress,
) -> Model:
    """The model, with a record of how its galaxies were read."""
    extension, reach = open_extension(inputs.catalogue, galaxies, settings)
    stars = inputs.read_stars(galaxies)
    with Threads(workers or default_workers()) as threads:
        model = fit_model(galaxies, settings, inputs.catalogue.flux_unit, threads, progress, extension)
        model = _with_any_stars(model, stars, galaxies.at_rest, settings.seed, threads)
    model.record.update(reach)
    if extension and galaxies.target:
        _warn_of_unmatched_bands(model, int(extension.templates.ln_wavelengths.argmin()))
        model.record["extension"]["assumed"] = _share_outside(model, galaxies.target)
    if not model.record["converged"]:
        message = f"The fit had not converged after {settings.max_steps} steps. Raise --max-steps to go on."
        warnings.warn(message, GmmzWarning, stacklevel=2)
    warn_if_coarse(model)
    if settings.alike_pairs and not model.shapes:
        warn_of_no_effect("--alike-pairs", "without shapes")
    stated, found = settings.blend_fraction, model.record.get("blend_fraction_found", 0.0)
    if abs(stated - found) > max(0.5 * stated, 0.03):
        message = (
            f"--blend-fraction is {stated:g}, but the fluxes and redshifts of {inputs.catalogue.name} "
            f"suggest {found:.2f}. Too high a value takes unusual galaxies out of the prior, and too low a "
            "value leaves blends in."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    asked = json.loads(str(inputs.provenance(Format.MODEL, settings, {}).to_attributes()["settings"]))
    model.record["settings"] = {name: value for name, value in asked.items() if name != "reading"}  # for `nz`
    return replace(
        model,
        reading=inputs.catalogue.reading,
        record=model.record | {"left_out": left_out, "catalogue_id": inputs.catalogue.identity},
    )


def _with_any_stars(
    model: Model, given: Photometry | None, at_rest: Photometry | None, seed: int, threads: Threads
) -> Model:
    """With the stars that were `given`, or else the rows `at_rest`, unless those only lack a redshift."""
    stars = given or (at_rest and usable_stars(at_rest, model.reference_index))
    if not stars:
        return model
    doubt = judge_stars(model, stars, seed, threads)
    if given and doubt == "like galaxies":
        message = "The sources of --stars look like the galaxies, so p_star will say little. Are they stars?"
        warnings.warn(message, GmmzWarning, stacklevel=2)
    model.record["stars"] = {"rows": len(stars), "doubt": doubt}
    return with_stars(model, stars, seed, threads) if given or not doubt else model


def _share_outside(model: Model, target: Photometry) -> float:
    sample = target[:_JUDGED_ROWS]
    engine = Inference(replace(model, stars=None), InferenceSettings(keep_samples=0))
    flags = engine.run(sample, np.arange(len(sample)))["flags"]
    return float(np.mean(flags & Flag.OUTSIDE_TRAINING > 0))


def _warn_of_unmatched_bands(model: Model, bluest: int) -> None:
    """One wrong band pulls its neighbours' fits off too, so the worst is named first."""
    factors, scatter = (
        np.array(model.record["extension"][name]) for name in ("zero_points", "template_scatter")
    )
    allowed = np.where(np.arange(len(factors)) == bluest, _BLUEST_FAR_OFF, _FAR_OFF)
    misfit = np.maximum(abs(np.log(factors)) / allowed, scatter / _SCATTERED)
    if unmatched := [index for index in np.argsort(-misfit) if misfit[index] > 1]:
        listed = "; ".join(
            f"{model.bands[index]}, which has {factors[index]:.2f} times their flux, "
            f"with {scatter[index]:.0%} of scatter"
            for index in unmatched
        )
        worst = model.bands[unmatched[0]]
        message = (
            f"The templates cannot match the band {listed}. Check that {model.record['filters'][worst]} is "
            f"the filter of {worst}, and that its unit, magnitude system and aperture are the other bands'; "
            "or leave it out with --bands."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)


def _chosen_components(path: Path, inputs: TrainingInputs, settings: TrainingSettings) -> int:
    with TableFile(path, Format.CROSSVAL) as table:
        provenance = table.provenance
    if (method := provenance.settings["method"]) != settings.method:
        raise GmmzError(
            f"{path} chose a size for --method {method}, not {settings.method}.\n"
            f"Train with --method {method}, or give --components a number."
        )
    if provenance.catalogue_id != inputs.catalogue.identity:
        raise GmmzError(
            f"{path} was made from other galaxies ({provenance.catalogue}) than {inputs.catalogue.name}.\n"
            f"Run crossval on these, or give --components {provenance.results['components']}."
        )
    theirs = provenance.settings
    ours = json.loads(str(inputs.provenance(Format.MODEL, settings, {}).to_attributes()["settings"]))
    if (bands := theirs["reading"]["bands"].keys()) != ours["reading"]["bands"].keys():
        raise GmmzError(
            f"{path} was made in the bands {', '.join(bands)}, not {', '.join(inputs.catalogue.bands)}.\n"
            f"Run crossval with these bands, or give --components {provenance.results['components']}."
        )
    if changes := differences(
        *({name: own.get(name) for name in _SIZE_DEPENDS_ON} for own in (theirs, ours))
    ):
        message = f"{path} chose a size under other settings than these: {'; '.join(changes)}."
        warnings.warn(message, GmmzWarning, stacklevel=3)
    return int(provenance.results["components"])
