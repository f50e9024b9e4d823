"""The posterior file: a qp ensemble with gmmz's record of where it came from."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from blendz_gmm.arrays import Array, FloatArray, Layout, row_ranges
from blendz_gmm.atomic import atomic_output
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.results.compact_file import on_grid
from blendz_gmm.results.posterior_bytes import ByteMap
from blendz_gmm.results.provenance import Provenance, identify
from blendz_gmm.results.registry import GAUSSIANS, GRID, PDF, Format, T, column_names, column_path, pdf_path
from blendz_gmm.tables.hdf5 import open_file

_DAMAGE = (KeyError, OSError, TypeError, ValueError, IndexError, RuntimeError)


def check_ensemble_suffix(path: Path) -> None:
    """Refuse an output name that qp would not open."""
    if path.suffix != ".hdf5":
        raise GmmzError(
            f"{path} does not end in .hdf5, which qp and RAIL need.\nName it {path.stem}.hdf5 with -o."
        )


def posterior_attributes(
    constituents: int,
    bands: Sequence[str],
    reference_band: str,
    flux_unit: str | None,
    carried: Sequence[str],
    units: Mapping[str, str] | None = None,
    order: str = "redshift",
) -> dict[str, Any]:
    """The root attributes that a posterior file has besides its provenance."""
    return {
        "constituents": constituents,
        "constituent_order": order,
        "bands": json.dumps(list(bands)),
        "reference_band": reference_band,
        "flux_unit": flux_unit or "",
        "carried": json.dumps(list(carried)),
        **({"carried_units": json.dumps(dict(units))} if units else {}),
    }


class PosteriorFile:
    """A posterior file, open for reading. Name `formats` to accept its relatives.

    Attributes:
        layout: The shape after the first axis and the type of each per-source dataset.
        carried: The catalogue columns that were copied.
        numbers: The constituents that have a p(z) of their own; none in a single posterior.
    """

    def __init__(self, path: Path | str, *formats: str) -> None:
        self.path = Path(path)
        self.provenance = identify(self.path, *(formats or (Format.POSTERIOR,)))
        self._file = open_file(self.path)
        try:
            self._describe()
        except _DAMAGE as error:
            self.close()
            raise self._damaged(error) from error

    def _describe(self) -> None:
        attributes = self._file.attrs
        self.constituents = int(attributes["constituents"])
        self.bands: tuple[str, ...] = tuple(json.loads(attributes["bands"]))
        self.reference_band = str(attributes["reference_band"])
        self.flux_unit = str(attributes["flux_unit"]) or None
        self.carried: tuple[str, ...] = tuple(json.loads(attributes["carried"]))
        self.constituent_order = str(attributes.get("constituent_order", "redshift"))
        self.carried_units: dict[str, str] = json.loads(attributes.get("carried_units", "{}"))
        #: Whether p(z) is stored as Gaussians, which `read` then puts on the grid.
        self.compact = GAUSSIANS["weights"] in self._file
        settings = self.provenance.settings
        self.grid: FloatArray = (
            np.linspace(0, settings["z_max"], settings["grid_points"])
            if self.compact
            else self._file[GRID][0]
        )
        self._datasets = {
            f"{group}/{name}": dataset
            for group, members in self._file.items()
            if group != "meta" and isinstance(members, h5py.Group)
            for name, dataset in members.items()
            if isinstance(dataset, h5py.Dataset)
        }
        self.layout: Layout = {name: (data.shape[1:], data.dtype) for name, data in self._datasets.items()}
        self.columns = column_names(self.layout)
        self.numbers = range(1, self.constituents + 1 if pdf_path(1) in self else 1)
        self.n_rows = len(self._datasets[column_path("id")])
        for name, dataset in self._datasets.items():
            if len(dataset) != self.n_rows:
                raise ValueError(f"{name} has {len(dataset)} rows, for {self.n_rows} ids")
        if not self.compact and self.layout[PDF][0] != self.grid.shape:
            raise ValueError(f"{PDF} does not match the grid")

    @property
    def attributes(self) -> dict[str, Any]:
        """The root attributes besides the provenance, for a file derived from this one."""
        return posterior_attributes(
            self.constituents,
            self.bands,
            self.reference_band,
            self.flux_unit,
            self.carried,
            self.carried_units,
            self.constituent_order,
        )

    def __contains__(self, name: str) -> bool:
        return name in self._datasets

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Array:
        """Rows `start` to `stop` of a per-source dataset, by its path."""
        if name == PDF and self.compact:
            return on_grid(self.grid, *(self.read(path, start, stop) for path in GAUSSIANS.values()))
        if name not in self:
            hint = " with --keep-samples above 0" if name.startswith("samples/") else ""
            raise GmmzError(f"{self.path} has no {name}.\nMake the file again{hint}.")
        try:
            return self._datasets[name][start:stop]
        except _DAMAGE as error:
            raise self._damaged(error) from error

    def column(self, name: str, start: int = 0, stop: int | None = None) -> Array:
        """Rows `start` to `stop` of a column, such as "zmean"."""
        return self.read(column_path(name), start, stop)

    def chunks(self, name: str) -> Iterator[Array]:
        """A whole column, a chunk at a time."""
        return (self.column(name, *rows) for rows in row_ranges(self.n_rows))

    def _damaged(self, error: Exception) -> GmmzError:
        return GmmzError(f"{self.path} is a damaged posterior file: {error}.\nCopy or make it again.")

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> PosteriorFile:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass
class EnsembleWriter:
    """Takes rows in any order."""

    _byte_map: ByteMap
    _descriptor: int

    def write(self, start: int, arrays: Mapping[str, Array]) -> None:
        """Write rows from `start` on, of the datasets named."""
        self._byte_map.write(self._descriptor, start, arrays)


@contextlib.contextmanager
def ensemble_writer(
    path: Path,
    provenance: Provenance,
    n_rows: int,
    layout: Layout,
    *,
    meta: Mapping[str, Any],
    attributes: Mapping[str, Any] | None = None,
) -> Iterator[EnsembleWriter]:
    """Write a qp ensemble atomically. `meta` has qp's `pdf_name` and, for "interp", the grid as `xvals`."""
    byte_map = ByteMap(n_rows, layout, meta)
    with atomic_output(path) as temporary, temporary.open("wb", buffering=0) as stream:
        byte_map.reserve(stream.fileno())
        yield EnsembleWriter(byte_map, stream.fileno())
        byte_map.finish(stream.fileno(), {**provenance.to_attributes(), **(attributes or {})})


def apart_from(
    own: Collection[str], carried: Mapping[str, T], fold: Callable[[str], str] = str.lower
) -> dict[str, T]:
    """The carried columns, renamed `catalogue_<name>` where the output has its `own` column of that name.

    Names are compared after `fold`, since FITS readers ignore case.
    """
    taken = set(map(fold, own))
    renamed: dict[str, T] = {}
    for name, values in carried.items():
        new = name
        while fold(new) in taken or (new != name and new in carried) or new in renamed:
            new = f"catalogue_{new}"
        if new != name:
            message = f"The output has its own {name!r}, so the carried column is named {new!r}."
            warnings.warn(message, GmmzWarning, stacklevel=2)
        renamed[new] = values
    return renamed
