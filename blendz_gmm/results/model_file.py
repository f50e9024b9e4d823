"""The model file."""

from __future__ import annotations

import io
import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from blendz_gmm.atomic import atomic_output
from blendz_gmm.errors import GmmzError
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.mixture.model import Model
from blendz_gmm.mixture.shapes import ShapeModel
from blendz_gmm.mixture.training_range import Shortfall, TrainingRange
from blendz_gmm.results.provenance import Provenance, identify
from blendz_gmm.results.registry import Format
from blendz_gmm.tables.hdf5 import open_file


def write_model(path: Path, model: Model, provenance: Provenance) -> None:
    """Write `model` atomically."""
    image = io.BytesIO()  # built in memory, because HDF5 does not recover from a full disk
    with h5py.File(image, "w") as file:
        file.attrs.update(replace(provenance, model_id=model.identity).to_attributes())
        _write(file, model)
    with atomic_output(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def _write(file: h5py.Group, model: Model) -> None:
    file.attrs.update(
        reference_band=model.reference_band,
        flux_unit=model.flux_unit or "",
        z_max=model.z_max,
        grid_points=model.grid_points,
        log_redshift=int(model.log_redshift),
        selection_flux=model.selection_flux or 0.0,
        error_floor=model.error_floor,
        error_scale=model.error_scale,
        half_noticed=model.half_noticed,
        sharpening=model.sharpening,
        alike_pairs=model.alike_pairs,
    )
    file.create_dataset("bands", data=list(model.bands), dtype=h5py.string_dtype())
    file["mixture/weights"] = model.mixture.weights
    file["mixture/means"] = model.mixture.means
    file["mixture/covariances"] = model.mixture.covariances
    file["training/flux_quantiles"] = model.flux_quantiles
    if model.training_range:
        file.attrs["faintest_flux"] = model.training_range.faintest_flux
        file.attrs["brightest_flux"] = model.training_range.brightest_flux
        file["training/colour_limits"] = model.training_range.colour_limits
    for name, values in vars(model.shortfall).items() if model.shortfall else ():
        file.create_dataset(f"shortfall/{name}", data=values, compression="gzip")
    for name, values in model.shapes.arrays().items() if model.shapes else ():
        file[f"shapes/{name}"] = values
    if model.odds_correction:
        file.attrs["odds_correction"] = model.odds_correction
    file["training/record"] = json.dumps(model.record)
    if model.stars:
        _write(file.create_group("stars"), model.stars)


def read_model(path: Path) -> Model:
    """The model stored in `path`."""
    provenance = identify(path, Format.MODEL)
    catalogue_id = provenance.catalogue_id
    origin = {"catalogue_id": catalogue_id} if catalogue_id else {}  # the first release had it only there
    try:
        with open_file(path) as file:
            model = _read(file)
    except (KeyError, OSError, TypeError, ValueError, IndexError, RuntimeError) as error:
        raise GmmzError(f"{path} is a damaged model: {error}.\nCopy or train it again.") from error
    return replace(model, reading=provenance.settings.get("reading") or {}, record=origin | model.record)


def _read(file: h5py.Group) -> Model:
    arrays = (file[f"mixture/{name}"][:].astype(float) for name in ("weights", "means", "covariances"))
    model = Model(
        mixture=Mixture(*arrays),
        bands=tuple(file["bands"].asstr()[:]),
        reference_band=str(file.attrs["reference_band"]),
        flux_unit=str(file.attrs["flux_unit"]) or None,
        flux_quantiles=file["training/flux_quantiles"][:],
        z_max=float(file.attrs["z_max"]),
        grid_points=int(file.attrs["grid_points"]),
        log_redshift=bool(file.attrs["log_redshift"]),
        selection_flux=float(file.attrs["selection_flux"]) or None,
        error_floor=float(file.attrs["error_floor"]),
        error_scale=float(file.attrs.get("error_scale", 1.0)),
        half_noticed=float(file.attrs.get("half_noticed", 0.0)),
        sharpening=float(file.attrs.get("sharpening", 1.0)),
        alike_pairs=float(file.attrs.get("alike_pairs", 0.0)),
        record=json.loads(file["training/record"][()]),
    )
    model = replace(model, training_range=_training_range(file, model))
    if "shapes" in file:
        stored = {name: np.asarray(dataset[()], float) for name, dataset in file["shapes"].items()}
        model = replace(model, shapes=ShapeModel(**stored))
    if "odds_correction" in file.attrs:
        slope, intercept = map(float, file.attrs["odds_correction"])
        model = replace(model, odds_correction=(slope, intercept))
    _check(model)
    return replace(model, stars=_read(file["stars"])) if "stars" in file else model


def _training_range(file: h5py.Group, model: Model) -> TrainingRange | None:
    if "faintest_flux" in file.attrs:
        limits = file["training/colour_limits"][:].astype(float).reshape(-1, len(model.bands))
        stored = {name: dataset[:].astype(float) for name, dataset in file.get("shortfall", {}).items()}
        brightest = float(file.attrs.get("brightest_flux", np.inf))
        return TrainingRange(
            float(file.attrs["faintest_flux"]), limits, brightest, Shortfall(**stored) if stored else None
        )
    if file.file.attrs["format_version"] > 1 or model.reference_band not in model.bands:
        return None
    # Version 1 has only the flux that 1% of the galaxies are below. A sharp limit is within a tenth of it.
    return TrainingRange(
        0.9 * model.flux_quantiles[0, model.reference_index], np.zeros((0, len(model.bands)))
    )


def _check(model: Model) -> None:
    mixture = model.mixture
    shape = (len(mixture), mixture.dimensions)
    if mixture.means.shape != shape or mixture.covariances.shape != (*shape, shape[1]):
        raise ValueError("its weights, means and covariances differ in shape")
    if model.n_redshifts not in (1, 2) or model.reference_band not in model.bands:
        raise ValueError("its bands do not match its mixture")
    if not all(np.isfinite(values).all() for values in (mixture.weights, mixture.means, mixture.covariances)):
        raise ValueError("it holds numbers that are not finite")
    if (mixture.weights < 0).any() or not mixture.weights.any():
        raise ValueError("its weights are not positive")
    if not (model.error_scale > 0 and model.sharpening > 0 and model.half_noticed >= 0):
        raise ValueError("its error_scale, sharpening or half_noticed is impossible")
    if not 0 <= model.alike_pairs < 1 or (model.shapes and model.shapes.skew.shape not in ((0,), (4,))):
        raise ValueError("its alike_pairs or its scatter of skews is impossible")
    if (table := model.shortfall) and table.values.shape != (len(table.ln_flux), len(table.redshifts)):
        raise ValueError("its table of what is assumed does not match its axes")
    np.linalg.cholesky(mixture.covariances)
