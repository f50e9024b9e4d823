"""gmmz's RAIL stages. They need the extra `rail`."""

from __future__ import annotations

import shutil
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.atomic import atomic_output
from blendz_gmm.catalogue.rail_parameters import SharedParameters, band_names
from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.catalogue.scale import check_scale
from blendz_gmm.errors import GmmzError, GmmzWarning, missing_extra
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.summaries import summarise
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry
from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
from blendz_gmm.pipeline.train import run_train
from blendz_gmm.results.model_file import read_model, write_model
from blendz_gmm.results.posterior_summary import warn_outside_training
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import Format, by_path, column_names
from blendz_gmm.training.settings import TrainingSettings

try:
    import qp
    from ceci.config import StageParameter
    from rail.core.common_params import SHARED_PARAMS, lsst_def_maglims, lsst_mag_cols, lsst_mag_err_cols
    from rail.core.data import ModelHandle
    from rail.estimation.estimator import CatEstimator
    from rail.estimation.informer import CatInformer
except ImportError as error:
    raise ImportError(str(missing_extra("blendz_gmm.rail", "rail"))) from error

__all__ = ["GmmzEstimator", "GmmzInformer"]

#: RAIL's own defaults describe its DC2 files. Until a user or a catalogue tag sets one, the input decides.
_STOCK = {
    "bands": lsst_mag_cols,
    "err_bands": lsst_mag_err_cols,
    "mag_limits": lsst_def_maglims,
    "nondetect_val": 99.0,
    "nonobserved_val": -99.0,
    "ref_band": "mag_i_lsst",
    "redshift_col": "redshift",
}
#: Text ids are stored in at least this many bytes, since the first chunk fixes the width for all.
_ID_BYTES = 64
_SHARED = {
    **{name: SHARED_PARAMS.get(name).copy() for name in _STOCK},
    "reading": StageParameter(dict, {}, msg="How to read the catalogue: gmmz's options, by Python name"),
    "seed": StageParameter(int, 0, msg="The random seed"),
}


class GmmzModelHandle(ModelHandle):
    """Keeps the model in gmmz's own file, which the command reads too, instead of a pickle."""

    suffix = "hdf5"

    @classmethod
    def _read(cls, path: str, **_: Any) -> Model:
        asked, usual = Path(path), Path(path).with_suffix(f".{cls.suffix}")
        return read_model(
            usual if asked.suffix == ".pkl" and not asked.exists() and usual.exists() else asked
        )

    @classmethod
    def _write(cls, data: Model, path: str, **_: Any) -> None:
        write_model(Path(path), data, Provenance(Format.MODEL, **data.record.get("origin", {})))


def _current_options(options: dict[str, Any], kept: tuple[str, ...] = ()) -> dict[str, Any]:
    """A stage's options with the defaults of the catalogue tag now in force, and None for stock ones."""
    current = {name: SHARED_PARAMS.get(name).copy() for name in options if name in SHARED_PARAMS}
    for name, stock in _STOCK.items():
        if name not in kept and (shared := current[name]).default == stock:
            current[name] = StageParameter(shared.dtype, None, required=False, msg=shared.msg)
    return options | current


def _shared_parameters(config: Any, **own: Any) -> SharedParameters:
    given = {entry.name: config[entry.name] for entry in fields(SharedParameters) if entry.name in _STOCK}
    if given["err_bands"] and not given["bands"]:
        given["bands"] = lsst_mag_cols
    if given["mag_limits"] is None and (given["bands"] or given["nondetect_val"] is not None):
        given["mag_limits"] = lsst_def_maglims
    return SharedParameters(**given | own)


class GmmzInformer(CatInformer):
    """`gmmz train` as a stage."""

    name = "GmmzInformer"
    entrypoint_function = "inform"
    interactive_function = "gmmz_informer"
    outputs: ClassVar = [("model", GmmzModelHandle)]
    config_options = CatInformer.config_options.copy()
    config_options.update(
        training=StageParameter(dict, {}, msg="Options of gmmz train, by Python name"), **_SHARED
    )

    def __init__(self, args: Any, **kwargs: Any) -> None:
        self.config_options = _current_options(self.config_options)
        super().__init__(args, **kwargs)

    def run(self) -> None:
        config, data = self.config, self.get_data("input")
        data = data[config.hdf5_groupname] if config.hdf5_groupname else data
        options = dict(config.training)
        others = {name: options.pop(name, None) for name in ("weight_column", "target", "stars")}
        suspects = options.pop("suspects", None)
        if unknown := options.keys() - TrainingSettings.__dataclass_fields__:
            raise GmmzError(f"training has no option {min(unknown)!r}.\nSee gmmz train --help-all.")
        inputs = TrainingInputs.open(*_shared_parameters(config).apply(data, config.reading), **others)
        chosen = {"seed": config.seed, "reference_band": self._reference_band(inputs.catalogue.reading)}
        settings = TrainingSettings(**chosen | options)
        self.model = run_train(inputs, None, settings, suspects=suspects and Path(suspects), overwrite=True)
        origin = {
            "settings": self.model.record["settings"] | {"reading": inputs.catalogue.reading},
            "seed": settings.seed,
            "catalogue_id": inputs.catalogue.identity,
        }
        self.model.record["origin"] = origin
        self.add_data("model", self.model)

    def finalize(self) -> None:
        """rail_projects looks for the model of a stage inform_NAME as a .pkl, so it gets that name too."""
        super().finalize()
        path = Path(self.get_output(self.get_aliased_tag("model"), final_name=True))
        if self.instance_name.startswith("inform_") and path.suffix == ".hdf5" and path.is_file():
            with atomic_output(path.with_suffix(".pkl")) as copy:
                shutil.copyfile(path, copy)

    def _reference_band(self, reading: dict[str, Any]) -> str | None:
        """The band in the column `ref_band`; None lets training choose."""
        bands = {own.get("mag") or own.get("flux"): band for band, own in reading["bands"].items()}
        column = self.config.ref_band
        if column is None or "reference_band" in self.config.training:
            return bands.get(_STOCK["ref_band"]) if self.config.bands else None
        if column not in bands and column == SHARED_PARAMS["ref_band"]:
            message = f"RAIL's default ref_band, {column}, is not among the bands, so training chooses one."
            warnings.warn(message, GmmzWarning, stacklevel=2)
        elif column not in bands:
            raise GmmzError(f"ref_band is {column!r}, which is not read.\nGive one of {', '.join(bands)}.")
        return bands.get(column)


class GmmzEstimator(CatEstimator):
    """`gmmz infer` as a stage, on the grid that `zmin`, `zmax` and `nzbins` give."""

    name = "GmmzEstimator"
    entrypoint_function = "estimate"
    interactive_function = "gmmz_estimator"
    inputs: ClassVar = [("model", GmmzModelHandle), *CatEstimator.inputs[1:]]
    config_options = CatEstimator.config_options.copy()
    config_options.update(
        constituents=StageParameter(int, 1, msg="Galaxies in a source; p(z) is that of the brightest"),
        ignore_scale=StageParameter(bool, False, msg="Go on if the fluxes are far from the training set's"),
        fill_unfitted=StageParameter(bool, True, msg="Give unfitted rows a broad p(z) in place of NaN"),
        **_SHARED,
    )

    def __init__(self, args: Any, **kwargs: Any) -> None:
        self.config_options = _current_options(self.config_options, kept=("redshift_col",))
        super().__init__(args, **kwargs)
        self._engine: Inference | None = None

    def _initialize_run(self) -> None:
        super()._initialize_run()
        self._engine = None

    def _start_engine(self) -> Inference:
        config = self.config
        if not 0 <= config.zmin < config.zmax:
            raise GmmzError(f"zmin is {config.zmin}.\nGive one from 0 to below zmax, which is {config.zmax}.")
        if config.ref_band in (config.bands or ()):
            band = band_names(config.bands, self.model)[config.bands.index(config.ref_band)]
            if band != self.model.reference_band:
                message = (
                    f"ref_band is {band}, but the model's reference band, {self.model.reference_band}, holds."
                )
                warnings.warn(message, GmmzWarning, stacklevel=2)
        points = 1 + round((config.nzbins - 1) * config.zmax / (config.zmax - config.zmin))
        grid = {"z_max": config.zmax, "grid_points": points}
        settings = InferenceSettings(
            constituents=config.constituents, keep_samples=0, seed=config.seed, **grid
        )
        engine = Inference(self.model, settings)
        engine.compile()
        return engine

    def _process_chunk(self, start: int, end: int, data: Any, first: bool) -> None:
        config = self.config
        engine = self._engine = self._engine or self._start_engine()  # PZFactory starts here
        if isinstance(data, dict):
            data = {
                name: np.atleast_1d(values) if np.isscalar(values) else values
                for name, values in data.items()
            }
        named_ids = config.id_col in list(data.keys())
        shared = _shared_parameters(config, redshift_col=None, id_col=config.id_col if named_ids else None)
        catalogue = open_catalogue(
            *shared.apply(data, config.reading, self.model),
            model_bands=self.model.bands,
            trained=self.model.reading,
        )
        if first:
            catalogue.warn_of_unread()
        if first and not named_ids and config.id_col != "object_id":
            message = f"id_col is {config.id_col!r}, but the input has no such column."
            warnings.warn(message, GmmzWarning, stacklevel=2)
        if first and not config.ignore_scale:
            check_scale(catalogue, self.model)
        sources = catalogue.read()
        ids = sources.ids if catalogue.plan.ids else np.arange(start, end)
        arrays = engine.run(sources.photometry, ids, sources.flags)
        if first:
            warn_outside_training(
                int(np.count_nonzero(arrays["flags"] & Flag.OUTSIDE_TRAINING)),
                len(ids),
                "the input",
                extended=bool(self.model.shortfall),
            )
        if config.fill_unfitted:
            _fill_unfitted(arrays, engine, self.model)
        ancil = {name: arrays[name] for name in column_names(by_path(arrays))}
        ancil["id"] = ancil["object_id"] = self._storable(ids, first)
        grid = np.linspace(config.zmin, config.zmax, config.nzbins)
        pdfs = _regridded(arrays["pdf"], engine.grid, grid) if config.zmin else arrays["pdf"]
        ensemble = qp.Ensemble(qp.interp, data={"xvals": grid, "yvals": pdfs, "norm": False}, ancil=ancil)
        truth = {name: np.asarray(data[name]) for name in list(data.keys()) if name == config.redshift_col}
        self._do_chunk_output(ensemble, start, end, first, data=truth)

    def _storable(self, ids: Array, first: bool) -> Array:
        if ids.dtype.kind != "S":
            return ids
        if first:
            self._id_bytes = max(_ID_BYTES, ids.dtype.itemsize)
        if ids.dtype.itemsize > self._id_bytes:
            raise GmmzError(
                f"Some ids are longer than the {self._id_bytes} bytes that the first chunk allowed for.\n"
                "Raise chunk_size, or name shorter ids with id_col."
            )
        return ids.astype(f"S{self._id_bytes}")


def _fill_unfitted(arrays: dict[str, Array], engine: Inference, model: Model) -> None:
    """Give unfitted rows the p(z) of a galaxy of usual brightness and unknown colours, and its summaries.

    One NaN would spread through RAIL's n(z) and scores. `flags` still marks the rows.
    """
    unfitted = arrays["flags"] & NOT_FITTED != 0
    if not unfitted.any():
        return
    flux = np.full((3, len(model.bands)), np.nan)
    flux[:, model.reference_index] = model.flux_quantiles[1:4, model.reference_index]
    pdfs = engine.run(Photometry(model.bands, flux, 0.2 * abs(flux)), np.arange(3))["pdf"]
    arrays["pdf"][unfitted] = pdf = np.nanmean(pdfs, axis=0, keepdims=True, dtype=float)
    for name, value in summarise(engine.grid, pdf).items():
        arrays[f"z{name}"][unfitted] = value
    message = (
        "Some sources could not be fitted, and have the broad p(z) of a usual training galaxy. "
        f"Leave out those with flags & {NOT_FITTED.value}."
    )
    warnings.warn(message, GmmzWarning, stacklevel=2)


def _regridded(pdfs: FloatArray, old: FloatArray, new: FloatArray) -> FloatArray:
    """Normalised on a grid that starts higher. A p(z) that is wholly below it piles up at its start."""
    values = np.array([np.interp(new, old, pdf) for pdf in pdfs])
    values[values.sum(axis=1) == 0, 0] = 1.0
    return (values / np.trapezoid(values, new)[:, None]).astype(pdfs.dtype)
