"""Opening a catalogue and reading its rows."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import Flag
from blendz_gmm.photometry import Photometry


@dataclass(frozen=True)
class Sources:
    ids: Array
    photometry: Photometry
    flags: Array
    redshift: FloatArray
    redshift_error: FloatArray | None
    extra: dict[str, Array]


class Catalogue:
    def __init__(
        self,
        name: str,
        paths: tuple[Path, ...],
        columns: dict[str, Array],
        bands: Sequence[str],
        extra: Sequence[str],
    ) -> None:
        self.name, self.paths, self._columns, self.bands = name, paths, columns, tuple(bands)
        self.n_rows = len(next(iter(columns.values())))
        columns.setdefault("id", np.arange(self.n_rows))
        self.flux_unit: str | None = "nJy"
        self.identity = hashlib.sha256(b"".join(c.tobytes() for c in columns.values())).hexdigest()[:16]
        self.reading: dict[str, Any] = {"bands": list(bands)}
        self.id_dtype = columns["id"].dtype
        self.extra_dtypes = {key: columns[key].dtype for key in extra}
        self._redshifts = [f"redshift_{k}" for k in "123" if f"redshift_{k}" in columns]
        self._redshifts = self._redshifts or [key for key in ["redshift"] if key in columns]
        self.n_redshifts = len(self._redshifts)

    def read(self, start: int = 0, stop: int | None = None) -> Sources:
        raw = {key: values[start:stop] for key, values in self._columns.items()}
        n = len(raw["id"])

        def stack(names: Sequence[str]) -> FloatArray:
            return (
                np.array([raw.get(key, np.full(n, np.nan)) for key in names], float)
                .reshape(len(names), n)
                .T.copy()
            )

        photometry = Photometry(
            self.bands, stack([f"flux_{b}" for b in self.bands]), stack([f"flux_err_{b}" for b in self.bands])
        )
        seen = photometry.observed
        flags = np.where(seen.all(1), 0, np.where(seen.any(1), Flag.MISSING_BANDS, Flag.NO_DATA)).astype(
            np.int32
        )
        return Sources(
            raw["id"],
            photometry,
            flags,
            stack(self._redshifts),
            None,
            {key: raw[key] for key in self.extra_dtypes},
        )


def open_catalogue(
    source: Any,
    options: CatalogueOptions = CatalogueOptions(),
    *,
    model_bands: Sequence[str] | None = None,
    extra_columns: Sequence[str] = (),
    photometry: bool = True,
) -> Catalogue:
    from astropy.table import Table, vstack

    paths: tuple[Path, ...] = ()
    if not isinstance(source, Mapping | Table):
        paths = (Path(source),) if isinstance(source, str | Path) else tuple(map(Path, source))
        if not paths:
            raise GmmzError("No catalogue was given.\nName one on the command line, or in gmmz.toml.")
        if paths[0].suffix == ".hdf5":
            import h5py

            with h5py.File(paths[0]) as file:
                source = {key: file[key][:] for key in file}
        else:
            source = vstack([Table.read(path) for path in paths])
    columns = {key: np.asarray(source[key]) for key in source.keys()}
    columns = {
        key: v.astype("S" if v.dtype.kind == "U" else v.dtype.newbyteorder("=")) for key, v in columns.items()
    }
    found = [key[9:] for key in columns if key.startswith("flux_err_")] if photometry else []
    return Catalogue(
        str(paths[0]) if paths else "the table",
        paths,
        columns,
        model_bands or options.bands or found,
        extra_columns,
    )
