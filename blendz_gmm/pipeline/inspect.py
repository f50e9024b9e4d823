"""What is in a catalogue, or in a file that gmmz wrote."""

from __future__ import annotations

import itertools
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from blendz_gmm.catalogue.conversion.recipes import Recipe
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue, Sources, open_beside, open_catalogue
from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import Flag
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.provenance import Provenance, read_provenance
from blendz_gmm.results.registry import GRID, PDF, PDF_TYPE, Format, column_path
from blendz_gmm.results.table_file import TableFile
from blendz_gmm.tables.hdf5 import open_file

#: Larger catalogues are described from a sample of this many rows.
SAMPLE_ROWS = 200_000
#: The ensembles whose rows are not sources.
_BINNED = (Format.TOMOGRAPHY, Format.REALISATIONS)


@dataclass(frozen=True)
class BandSummary:
    """`flux` and `error` are medians; NaN if the band is never observed. Bad rows are not counted."""

    recipe: Recipe
    flux: float
    error: float
    undetected: int
    unobserved: int


@dataclass(frozen=True)
class CatalogueSummary:
    """The counts are of `rows_read` rows. `redshifts` has the least, the median and the greatest."""

    catalogue: Catalogue
    rows_read: int
    bands: tuple[BandSummary, ...]
    flags: dict[Flag, int]
    with_redshift: int
    redshifts: tuple[float, ...]
    repeated_ids: int


@dataclass(frozen=True)
class FileSummary:
    """`facts` is what matters most about this kind of file, and `contents` its columns or datasets."""

    path: Path
    provenance: Provenance
    facts: dict[str, Any]
    contents: tuple[str, ...]


def run_inspect(paths: Sequence[Path], *, reading: CatalogueOptions) -> list[CatalogueSummary | FileSummary]:
    """A summary of each file that gmmz wrote, then of the others: as one catalogue if they are alike."""
    summaries: list[CatalogueSummary | FileSummary] = []
    catalogue_paths = []
    for path in paths:
        provenance = read_provenance(path)
        if provenance is not None:
            summaries.append(_describe_file(path, provenance))
        if provenance is None or provenance.format == Format.SIMULATION:
            catalogue_paths.append(path)
    if not catalogue_paths and paths:
        return summaries
    kinds: dict[object, list[Path]] = {}
    with warnings.catch_warnings(action="ignore"):  # they come again below
        for path in catalogue_paths if catalogue_paths[1:] else ():
            try:
                kind: object = frozenset(open_beside(path, reading).tables[0].table.columns)
            except GmmzError:  # such as an empty tile, which the files that go with it excuse
                kind = next(iter(kinds), None)
            kinds.setdefault(kind, []).append(path)
    groups = (
        [kinds.pop(None, []) + next(iter(kinds.values()), []), *list(kinds.values())[1:]]
        if kinds
        else [catalogue_paths]
    )
    opened = map(open_beside if groups[1:] else open_catalogue, groups, itertools.repeat(reading))
    return [*summaries, *map(_describe_catalogue, opened)]


def _describe_catalogue(catalogue: Catalogue) -> CatalogueSummary:
    sources = catalogue.sample(SAMPLE_ROWS)
    redshifts = sources.redshift[np.isfinite(sources.redshift)]
    recipes = catalogue.plan.recipes
    flags = (Flag.NO_DATA, Flag.BAD_PHOTOMETRY, Flag.MISSING_BANDS)
    return CatalogueSummary(
        catalogue,
        len(sources.ids),
        tuple(_describe_band(recipes[band], sources, index) for index, band in enumerate(catalogue.bands)),
        {flag: int(np.count_nonzero(sources.flags & flag)) for flag in flags},
        int(np.isfinite(sources.redshift).any(axis=1).sum()),
        tuple(np.quantile(redshifts, [0, 0.5, 1])) if len(redshifts) else (),
        len(sources.ids) - len(np.unique(sources.ids)),
    )


def _describe_band(recipe: Recipe, sources: Sources, index: int) -> BandSummary:
    photometry = sources.photometry
    observed, bad = photometry.observed[:, index], sources.flags & Flag.BAD_PHOTOMETRY > 0
    flux, error = (
        float(np.median(values[observed, index])) if observed.any() else np.nan
        for values in (photometry.flux, photometry.error)
    )
    return BandSummary(
        recipe, flux, error, int(sources.undetected[:, index].sum()), int((~observed & ~bad).sum())
    )


def _describe_file(path: Path, provenance: Provenance) -> FileSummary:
    if provenance.format == Format.MODEL:
        return FileSummary(path, provenance, _model_facts(path), ())
    if h5py.is_hdf5(path):
        with open_file(path) as file:
            if column_path("id") in file or provenance.format in _BINNED:
                return _describe_ensemble(path, provenance, file)
    with TableFile(path) as table:
        return FileSummary(path, provenance, {"rows": table.n_rows}, table.columns)


def _model_facts(path: Path) -> dict[str, Any]:
    model = read_model(path)
    return {
        "bands": list(model.bands),
        "reference band": model.reference_band,
        "flux unit": model.flux_unit or "unknown",
        "components": len(model.mixture),
        "trained on": "single galaxies" if model.n_redshifts == 1 else "blends",
        "redshift grid": f"{model.grid_points} points from 0 to {model.z_max:g}",
        "fit": {name: value for name, value in model.record.items() if name not in ("settings", "origins")},
    }


def _describe_ensemble(path: Path, provenance: Provenance, file: h5py.File) -> FileSummary:
    names: list[str] = []
    binned = provenance.format in _BINNED
    try:
        file.visit(names.append)
        shapes = {name: file[name].shape for name in names if isinstance(file[name], h5py.Dataset)}
        facts: dict[str, Any] = {
            **({"rows": shapes[PDF][0]} if binned else {"sources": shapes[column_path("id")][0]}),
            "qp type": file[PDF_TYPE][0].decode(),
        }
        if "bands" in file.attrs:
            facts["bands"] = json.loads(file.attrs["bands"])
        if "constituents" in file.attrs:
            facts["constituents"] = int(file.attrs["constituents"])
        if file.attrs.get("constituent_order") == "member":
            facts["order"] = "constituent c is resolved member c, not the c-th in redshift"
        if GRID in shapes:
            grid = file[GRID][0]
            facts["redshift grid"] = f"{len(grid)} points from {grid[0]:g} to {grid[-1]:g}"
    except (KeyError, OSError, ValueError, IndexError, RuntimeError) as error:
        raise GmmzError(f"{path} is damaged: {error}.\nCopy or make it again.") from error
    contents = (
        name + (f"[{','.join(map(str, shape[1:]))}]" if shape[1:] else "")
        for name, shape in shapes.items()
        if not name.startswith("meta/")
    )
    return FileSummary(path, provenance, facts, tuple(contents))
