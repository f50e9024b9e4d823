"""The Python interface. It runs the same pipeline as the commands, and so gives the same numbers.

A catalogue is a path, a list of paths, an astropy, pandas or Arrow table, or a mapping of arrays. Keyword
options are the command's own, spelt with underscores.
"""

from __future__ import annotations

import contextlib
import functools
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.catalogue.shapes import THIRD, THIRD_NAMES
from blendz_gmm.cli.reference import split_options, with_options_of
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.frames import reduce_frame as reduce_frame
from blendz_gmm.inference.settings import Correlation as Correlation
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model as Model
from blendz_gmm.pipeline.executors.local import local_executor
from blendz_gmm.pipeline.executors.resumable import Job
from blendz_gmm.pipeline.infer import run_infer
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
from blendz_gmm.pipeline.inputs.own_model import OwnTraining
from blendz_gmm.pipeline.inputs.training_inputs import TrainingInputs
from blendz_gmm.pipeline.nz import run_nz
from blendz_gmm.pipeline.reduce import run_reduce
from blendz_gmm.pipeline.select import run_select
from blendz_gmm.pipeline.train import run_train
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.provenance import identify
from blendz_gmm.results.registry import PDF, PDF_FORMATS, Format, column_path
from blendz_gmm.results.table_file import TableFile
from blendz_gmm.results.tomography_file import Tomography, read_tomography
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.tomography.settings import TomographySettings

PathLike = str | os.PathLike[str]
_OF_TRAINING_ALONE = TrainingSettings.__dataclass_fields__.keys() - InferenceSettings.__dataclass_fields__


class Posterior:
    """A posterior file, from `infer` or `load_posterior`. Arrays are read when they are asked for.

    Attributes:
        path: The file, which `qp.read` opens too.
        grid: The redshifts at which p(z) is given.
        constituents: The number of galaxies that each source was taken to be.
        bands: The bands, in the order of all flux arrays.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()
        with self._open() as file:
            self.grid: FloatArray = file.grid
            self.constituents: int = file.constituents
            self.bands: tuple[str, ...] = file.bands
            self._units = file.carried_units
            self._rows, self._columns = file.n_rows, file.columns

    def __len__(self) -> int:
        return self._rows

    def __repr__(self) -> str:
        return f"<Posterior: sources={self._rows}, constituents={self.constituents}>"

    def __getitem__(self, name: str) -> Array:
        """A column of `table`, or any dataset by its path, such as "samples/z"."""
        return self.read(name)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Array:
        """Rows `start` to `stop` of `self[name]`."""
        with self._open() as file:
            return file.read(name if "/" in name else column_path(name), start, stop)

    @property
    def pdf(self) -> FloatArray:
        """p(z), shape (sources, grid); for a blend, that of the brightest constituent."""
        return self[PDF]

    @property
    def table(self) -> Table:
        """Ids, flags, evidences, point estimates and intervals."""
        return Table(
            {name: self[name] for name in sorted(self._columns, key=lambda name: name != "id")},
            units=self._units,
        )

    def _open(self) -> PosteriorFile:
        return PosteriorFile(self.path, *PDF_FORMATS)


@with_options_of("train", CatalogueOptions)
def load_catalogue(catalogue: Any, **reading: Any) -> Table:
    """A catalogue as gmmz reads it, in the plain layout. Unobserved bands and bad rows hold NaN.

    Args:
        catalogue: A path, a list of paths, an astropy, pandas or Arrow table, or a mapping of arrays.
    """
    opened = open_catalogue(catalogue, CatalogueOptions(**reading))
    opened.warn_of_unread()
    sources, table = opened.read(), Table()
    table["id"] = sources.ids
    for place in range(opened.n_redshifts):
        suffix = f"_{place + 1}" if opened.n_redshifts > 1 else ""
        table[f"redshift{suffix}"] = sources.redshift[:, place]
        if sources.redshift_error is not None:
            table[f"redshift_err{suffix}"] = sources.redshift_error[:, place]
    photometry = sources.photometry
    for index, band in enumerate(opened.bands):
        for name, values in ((f"flux_{band}", photometry.flux), (f"flux_err_{band}", photometry.error)):
            table[name] = table.Column(values[:, index], unit=opened.flux_unit)
    if photometry.covariance is not None:
        table["flux_cov"] = photometry.covariance
    if photometry.shapes is not None:
        size, ellipticity, psf, angle, *third = photometry.shapes.T
        table["size"], table["psf_size"] = size, psf
        table["elongation"] = np.exp(np.arctanh(np.minimum(ellipticity, 1 - 1e-9)))
        if THIRD in opened.plan.shapes:
            table.update({"position_angle": np.degrees(angle), **dict(zip(THIRD_NAMES, third, strict=True))})
    return table


@with_options_of("train", TrainingSettings, CatalogueOptions)
def train(
    catalogue: Any,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    weight_column: str | None = None,
    target: Any = None,
    stars: Any = None,
    suspects: PathLike | None = None,
    workers: int | None = None,
    **options: Any,
) -> Model:
    """Fit a model, as `gmmz train` does, and save it if `output` is given.

    Args:
        catalogue: A path, a list of paths, an astropy, pandas or Arrow table, or a mapping of arrays.
        components: The number of components in each fit; it is chosen on held-out galaxies by default.
    """
    reading, settings = split_options(options, TrainingSettings)
    _check_workers(workers)
    inputs = TrainingInputs.open(catalogue, reading, weight_column, target, stars)
    model, listed = _path(output), _path(suspects)
    return run_train(inputs, model, settings, suspects=listed, workers=workers, overwrite=overwrite)


@with_options_of(
    "reduce",
    InferenceSettings,
    TrainingSettings,
    CatalogueOptions,
    without=("constituents", "keep_samples", "resolved"),
)
def reduce(
    catalogue: Any,
    model: Model | PathLike | None = None,
    *,
    train: Any = None,
    train_options: Mapping[str, Any] | None = None,
    label_options: Mapping[str, Any] | None = None,
    weight_column: str | None = None,
    target: Any = None,
    stars: Any = None,
    suspects: PathLike | None = None,
    blend_prior: float | str | None = None,
    blend_prior_column: str | None = None,
    labels: Any = None,
    label_column: str | None = None,
    bright_labels: bool = False,
    calibration: PathLike | None = None,
    threshold: float = 1.0,
    ignore_depth: bool = False,
    output: PathLike | None = None,
    pz: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    carry: Sequence[str] = (),
    ignore_scale: bool = False,
    workers: int = 1,
    **options: Any,
) -> Table:
    """The table of redshifts and odds, as `gmmz reduce` makes it. Its `meta` has the totals.

    Args:
        catalogue: A path, a list of paths, an astropy, pandas or Arrow table, or a mapping of arrays.
        model: A Model, or its file.
        train: Instead of a model: a catalogue to fit one to. That is kept beside `output`, if there is one.
        train_options: The training catalogue's own reading options, by name.
        label_options: The same for the labels.
        correlation: A Correlation, to let the galaxies of a blend be clustered.
        workers: How many processes to use.
    """
    given = dict(locals())
    if (model is None) == (train is None):
        raise GmmzError("A reduction needs a model or a training catalogue.\nGive --model or --train.")
    of_training = {name: options.pop(name) for name in options.keys() & _OF_TRAINING_ALONE}
    reading, settings = split_options(
        options, functools.partial(InferenceSettings, constituents=2, keep_samples=0)
    )
    given |= {
        name: CatalogueOptions(**given[name])
        for name in ("train_options", "label_options")
        if given[name] is not None
    }
    source: Model | Path | OwnTraining
    if model is None:
        source = OwnTraining.among(given, TrainingSettings(seed=settings.seed, **of_training))
    else:
        source = model if isinstance(model, Model) else Path(model)
        named = (
            name
            for name in ("train_options", "weight_column", "target", "stars", "suspects")
            if given[name] is not None
        )
        for name in (*of_training, *named):
            warn_of_no_effect(name, "without train")
    with tempfile.TemporaryDirectory(prefix="gmmz-") as folder:
        path = Path(folder, "redshifts.hdf5") if output is None else Path(output)
        blends = BlendOptions.among(given | {"reading": reading})
        run_reduce(
            _job(reading, given), source, path, settings, blends, _path(pz), keep_pz=output is not None
        )
        return load_table(path)


@with_options_of("infer", InferenceSettings, CatalogueOptions)
def infer(
    catalogue: Any,
    model: Model | PathLike,
    *,
    blended: bool = False,
    calibration: PathLike | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    carry: Sequence[str] = (),
    ignore_scale: bool = False,
    workers: int = 1,
    **options: Any,
) -> Posterior:
    """Compute posteriors, as `gmmz infer` does.

    Args:
        catalogue: A path, a list of paths, an astropy, pandas or Arrow table, or a mapping of arrays.
        model: A Model, or its file.
        output: The file to write. Without it they go to a temporary file, which lasts as long as the result.
        correlation: A Correlation, to let the galaxies of a blend be clustered.
        workers: How many processes to use.
    """
    if blended and options.setdefault("constituents", 2) != 2:
        raise TypeError("blended=True means constituents=2; give one of them")
    reading, settings = split_options(options, InferenceSettings)
    job = _job(reading, locals())
    with contextlib.ExitStack() as on_failure:
        if temporary := output is None:
            output = Path(tempfile.mkdtemp(prefix="gmmz-")) / "posterior.hdf5"
            on_failure.callback(shutil.rmtree, output.parent)
        assert output is not None
        source = model if isinstance(model, Model) else Path(model)
        run_infer(job, source, Path(output), settings, _path(calibration))
        posterior = Posterior(output)
        on_failure.pop_all()
    if temporary:
        weakref.finalize(posterior, shutil.rmtree, posterior.path.parent, ignore_errors=True)
    return posterior


@with_options_of("select")
def select(
    single: Posterior | PathLike,
    blended: Posterior | PathLike,
    triple: Posterior | PathLike | None = None,
    *,
    blend_prior: float | str | None = None,
    blend_prior_column: str | None = None,
    labels: Any = None,
    label_column: str | None = None,
    bright_labels: bool = False,
    calibration: PathLike | None = None,
    threshold: float = 1.0,
    ignore_depth: bool = False,
    output: PathLike | None = None,
    pz: PathLike | None = None,
    nz: PathLike | None = None,
    overwrite: bool = False,
) -> Table:
    """The evidence table, as `gmmz select` makes it. Its `meta` has the totals and the blend fraction.

    Args:
        single: The sources' Posterior as one galaxy, or its file.
        blended: The same as two galaxies.
        triple: The same as three.
    """
    blends, given = (
        BlendOptions.among(locals()),
        (single, blended) if triple is None else (single, blended, triple),
    )
    with tempfile.TemporaryDirectory(prefix="gmmz-") as folder:
        path = Path(folder, "evidence.hdf5") if output is None else Path(output)
        posteriors = [each.path if isinstance(each, Posterior) else Path(each) for each in given]
        run_select(posteriors, path, blends, pz=_path(pz), nz=_path(nz), overwrite=overwrite)
        return load_table(path)


@with_options_of("nz", TomographySettings, CatalogueOptions)
def nz(
    posteriors: Posterior | PathLike | Sequence[Posterior | PathLike],
    train: Any = None,
    *,
    edges: Sequence[float] | str,
    model: Model | PathLike | None = None,
    target: Any = None,
    output: PathLike | None = None,
    bins: PathLike | None = None,
    realisations: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    **options: Any,
) -> Table:
    """The n(z) of each tomographic bin, as `gmmz nz` finds it: a row for each, with `pdf` on `meta["grid"]`.

    Args:
        posteriors: Redshift tables, or single or blend-aware posteriors, from one model.
        edges: The edges of the bins.
        model: A Model or its file, which by default is looked for here and beside the first posterior.
    """
    reading, settings = split_options(options | {"edges": edges}, TomographySettings)
    _check_workers(workers)
    if "realisation_count" in options and realisations is None:
        warn_of_no_effect("realisation_count", "without realisations")
    given = [posteriors] if isinstance(posteriors, Posterior | str | os.PathLike) else list(posteriors)
    result = run_nz(
        [each.path if isinstance(each, Posterior) else Path(each) for each in given],
        train,
        _path(output),
        settings,
        model=model if model is None or isinstance(model, Model) else Path(model),
        target=target,
        reading=reading,
        bins=_path(bins),
        realisations=_path(realisations),
        workers=workers,
        overwrite=overwrite,
    )
    return _table_of_bins(result)


def _table_of_bins(result: Tomography) -> Table:
    return Table(result.columns | {"pdf": result.pdf}, meta=result.provenance.results | {"grid": result.grid})


def load_model(path: PathLike) -> Model:
    """A model that `train` saved."""
    return read_model(Path(path))


def load_posterior(path: PathLike) -> Posterior:
    """A file from `infer`, or a blend-aware p(z) from `select`."""
    return Posterior(path)


def load_table(path: PathLike) -> Table:
    """Any table that gmmz wrote, with its results for the file as a whole in `meta`."""
    if identify(Path(path)).format == Format.TOMOGRAPHY:
        return _table_of_bins(read_tomography(Path(path)))
    with TableFile(Path(path)) as file:
        return Table(file.read(), meta=file.provenance.results, units=file.units)


def _path(given: PathLike | None) -> Path | None:
    return None if given is None else Path(given)


def _job(reading: CatalogueOptions, given: Mapping[str, Any]) -> Job:
    """From the arguments that `infer` and `reduce` share."""
    _check_workers(given["workers"])
    if given["resume"] and given["output"] is None:
        warn_of_no_effect("resume", "without output")
    executor, carry = local_executor(given["workers"]), given["carry"]
    return Job(
        source=given["catalogue"],
        reading=reading,
        carry=[name.strip() for name in carry.split(",")] if isinstance(carry, str) else carry,
        may_be_empty=True,
        executor=executor,
        threads=executor.workers,
        **{name: given[name] for name in ("resume", "overwrite", "ignore_scale")},
    )


def _check_workers(workers: int | None) -> None:
    if workers is not None and workers < 1:
        message = f"workers={workers} is not a number of cores, so {'one is' if workers else 'all are'} used."
        warnings.warn(message, GmmzWarning, stacklevel=3)
