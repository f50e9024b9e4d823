"""The files of `nz`: the bins' n(z) and its realisations, as qp ensembles, and each source's bin."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.atomic import atomic_output
from blendz_gmm.errors import GmmzError
from blendz_gmm.results.posterior_file import ensemble_writer
from blendz_gmm.results.provenance import Provenance, identify
from blendz_gmm.results.registry import GRID, PDF, Format, column_path, columns_by_path
from blendz_gmm.tables.hdf5 import create_file, open_file

#: Each has one number for each bin, since qp cannot index an ensemble with any other kind.
COLUMNS = (
    "bin_idx",
    "z_low",
    "z_high",
    "n_objects",
    "weight",
    "zmean",
    "zmean_err",
    "zmean_err_prior",
    "zmean_stacked",
    "n_held_out",
    "outside_training",
)


@dataclass(frozen=True)
class Tomography:
    """`pdf`, of shape (bins, grid), is each bin's n(z). `columns` has the `COLUMNS`."""

    grid: FloatArray
    pdf: FloatArray
    columns: dict[str, Array]
    provenance: Provenance


def write_tomography(path: Path, result: Tomography) -> None:
    _write_ensemble(path, result.provenance, result.grid, result.pdf, result.columns)


def write_realisations(path: Path, provenance: Provenance, grid: FloatArray, pdfs: FloatArray) -> None:
    """`pdfs` has shape (bins, realisations, grid). The layout is that of the DESC's n(z) challenge."""
    bins, draws = np.indices(pdfs.shape[:2]).reshape(2, -1)
    columns = {"bin_idx": bins, "i_realization": draws}
    _write_ensemble(path, provenance, grid, pdfs.reshape(-1, len(grid)), columns)


def _write_ensemble(
    path: Path, provenance: Provenance, grid: FloatArray, pdfs: FloatArray, columns: Mapping[str, Array]
) -> None:
    arrays = {PDF: pdfs, **columns_by_path(columns)}
    layout = {name: (values.shape[1:], values.dtype) for name, values in arrays.items()}
    meta = {"pdf_name": "interp", "xvals": grid}
    with ensemble_writer(path, provenance, len(pdfs), layout, meta=meta) as writer:
        writer.write(0, arrays)


def write_bins(
    path: Path,
    provenance: Provenance,
    n_rows: int,
    id_type: np.dtype,
    chunks: Iterable[tuple[Array, IntArray]],
    first_id: int | None = None,
) -> None:
    """Consecutive chunks of ids and bins. Each column is a dataset, which is how RAIL reads tables.

    With `first_id`, the rows are numbered from it instead.
    """
    with atomic_output(path) as temporary, create_file(temporary, path) as file:
        file.attrs.update(provenance.to_attributes())
        ids = file.create_dataset("object_id", (n_rows,), id_type)
        bins = file.create_dataset("tomo_bin_index", (n_rows,), np.int32)
        start = 0
        for own_ids, own_bins in chunks:
            rows = slice(start, start := start + len(own_ids))
            own_ids = own_ids if first_id is None else first_id + np.arange(rows.start, rows.stop)
            ids[rows], bins[rows] = own_ids.astype(id_type), own_bins


def read_tomography(path: Path) -> Tomography:
    provenance = identify(path, Format.TOMOGRAPHY)
    try:
        with open_file(path) as file:
            # Version 1 is from before priors were extended.
            absent = ("zmean_err_prior",) if file.attrs["format_version"] == 1 else ()
            columns = {
                name: np.zeros(len(file[PDF])) if name in absent else file[column_path(name)][:]
                for name in COLUMNS
            }
            result = Tomography(file[GRID][0], file[PDF][:], columns, provenance)
        if any(result.pdf.shape != (*values.shape, len(result.grid)) for values in columns.values()):
            raise ValueError("its datasets differ in length")
    except (KeyError, OSError, TypeError, ValueError, IndexError, RuntimeError) as error:
        raise GmmzError(f"{path} is a damaged tomography file: {error}.\nCopy or make it again.") from error
    return result
