"""The posteriors of one survey, as `nz` reads them."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray, row_ranges
from blendz_gmm.catalogue.files import digest
from blendz_gmm.catalogue.id_index import IdIndex, comparable
from blendz_gmm.catalogue.sampling import hashed
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.cuts import Cut
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.stars import StarShare
from blendz_gmm.mixture.model import Model
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.redshift_files import pz_of
from blendz_gmm.results.registry import PDF_FORMATS, column_path
from blendz_gmm.results.table_file import TableFile
from blendz_gmm.training.tomography.settings import TomographySettings
from blendz_gmm.training.tomography.stacking import FEATURES, bin_index

#: A chunk holds about this many values of p(z).
_CHUNK_VALUES = 2_000_000
#: The columns from which the share of stars is fitted, on at most about this many sources.
_AS_STAR, _STAR_SAMPLE = ("ln_bayes_star", "reference_flux"), 200_000


class Chunk(NamedTuple):
    """Those of some rows of an open file that are `kept`."""

    file: PosteriorFile
    start: int
    stop: int
    kept: slice | BoolArray

    def read(self, name: str) -> Array:
        return self.file.read(name, self.start, self.stop)[self.kept]

    def column(self, name: str) -> Array:
        return self.read(column_path(name))


def rows_in_table(
    path: Path, pz: PosteriorFile, cuts: Sequence[Cut]
) -> tuple[BoolArray | None, BoolArray | None]:
    """Which rows of `pz` its redshift table still has, and which pass the `cuts`; None stands for all."""
    table, passing = TableFile(path), None
    if cuts:
        passing = np.concatenate(
            [_passing(chunk, cuts, path) for chunk in table.chunks([cut.column for cut in cuts])]
            or [np.zeros(0, bool)]
        )
    pairs = (comparable(table.column("id", *run), pz.column("id", *run)) for run in row_ranges(pz.n_rows))
    if table.n_rows == pz.n_rows and all(itertools.starmap(np.array_equal, pairs)):
        return None, passing
    index = IdIndex(table.column("id"), pz.column("id", 0, 1), str(path))
    rows = np.concatenate([index.rows(ids) for ids in pz.chunks("id")])
    if (kept := rows >= 0).sum() != table.n_rows:
        raise GmmzError(
            f"{path} has {table.n_rows:,} rows, but {kept.sum():,} of {pz.path} have their ids.\n"
            "Give each table that gmmz reduce wrote by itself, with no rows added and with unique ids."
        )
    if not kept.all():
        message = (
            f"{path} has {kept.sum():,} of the {len(kept):,} sources of its run, and only those are used. "
            "The held-out galaxies cannot be cut alike, so their correction may be off; --cut cuts both."
        )
        warnings.warn(message, GmmzWarning, stacklevel=4)
    return kept, None if passing is None else np.r_[passing, False][rows]


def _passing(columns: Mapping[str, Array], cuts: Sequence[Cut], path: Path) -> BoolArray:
    for cut in (cut for cut in cuts if columns[cut.column].dtype.kind not in "biuf"):
        raise GmmzError(
            f"Column {cut.column!r} of {path} does not hold numbers.\nGive --cut a numeric column."
        )
    return np.all([cut.keeps(columns) for cut in cuts], axis=0)


class Survey:
    """Posterior files that can be stacked together, or their redshift tables. Only one is open at a time.

    Attributes:
        record: The first file's provenance.
        features: Those of the `FEATURES` that mean the same in every file.
    """

    def __init__(self, paths: Sequence[Path], weights: str | None, cuts: Sequence[Cut] = ()) -> None:
        if not paths:
            raise GmmzError("There are no posteriors to stack.\nGive one or more files from gmmz infer.")
        self.paths, self._weights, self.n_rows = tuple(map(pz_of, paths)), weights, 0
        self._kept: dict[Path, tuple[BoolArray | None, BoolArray | None]] = {}
        records: list[Provenance] = []
        id_types, selection_bands = [], set()
        for given, file in zip(paths, self._files(), strict=True):
            _check_file(file, weights)
            if not records:
                self.record, self.grid, traits = file.provenance, file.grid, _traits(file)
            for name, value in _traits(file).items():
                if value != traits[name]:
                    raise GmmzError(
                        f"{paths[0]} and {file.path} differ in {name}.\n"
                        "Give posteriors that were made alike, or run gmmz nz on each kind."
                    )
            records.append(file.provenance)
            if cuts and given == file.path:
                raise GmmzError(
                    f"--cut is on a redshift table, and {given} is none.\nGive the table from gmmz reduce."
                )
            kept, _ = self._kept[file.path] = (
                (None, None) if given == file.path else rows_in_table(given, file, cuts)
            )
            self.n_rows += file.n_rows if kept is None else int(kept.sum())
            id_types.append(file.layout[column_path("id")][1])
            selection_bands.add(FEATURES[0] in file.columns and file.provenance.settings["selection_band"])
        _check_no_repeats(paths, [(record.catalogue_id, record.settings.get("shard")) for record in records])
        if "reading" not in self.record.settings:
            message = (
                f"{paths[0]} does not record its bands, so the correction takes it to have all of the "
                "model's. If it has not, run gmmz select again."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)
        self.features = FEATURES if len(selection_bands) == 1 and all(selection_bands) else FEATURES[1:]
        self._id_types = id_types
        catalogues = {record.catalogue_id: record.catalogue for record in records}
        self.catalogue, self.catalogue_id = self.record.catalogue, self.record.catalogue_id
        if len(catalogues) > 1:
            self.catalogue += f" and {len(catalogues) - 1} more"
            self.catalogue_id = digest(each.encode() for each in sorted(catalogues))

    def id_type(self) -> np.dtype:
        """A type that holds every file's ids."""
        common = np.result_type(*set(self._id_types))
        if any(
            (each.kind in "iu", each.kind == "S") != (common.kind in "iu", common.kind == "S")
            for each in self._id_types
        ):
            raise GmmzError(
                f"The ids of {self.paths[0]} and the other posteriors are of different kinds.\n"
                "Leave out --bins, or run gmmz infer with the same --id-column for all."
            )
        return common

    @property
    def inference(self) -> InferenceSettings:
        """How the posteriors were made. Version 0.1's `select` kept only the grid."""
        made = self.record.settings | {"z_max": float(self.grid[-1]), "grid_points": len(self.grid)}
        pairs = {"constituents": 2} if made.get("correlation") or made.get("physical_pairs") else {}
        return InferenceSettings.recorded(made | pairs)

    def observed(self, model: Model) -> BoolArray:
        """Which of the model's bands the survey has."""
        return np.isin(model.bands, list(self.record.settings.get("reading", {}).get("bands", model.bands)))

    @property
    def has_shapes(self) -> bool:
        """Whether any shapes that the model has were used."""
        reading = self.record.settings.get("reading")
        return reading is None or bool(reading.get("shapes"))

    def chunks(self) -> Iterator[Chunk]:
        for file in self._files():
            for start, stop in row_ranges(file.n_rows, max(1, _CHUNK_VALUES // len(self.grid))):
                kept, _ = self._kept[file.path]
                yield Chunk(file, start, stop, slice(None) if kept is None else kept[start:stop])

    def bins(self, chunk: Chunk, settings: TomographySettings) -> IntArray:
        """Each source's bin, or -1; a likely star is in none, nor is a source that is cut."""
        if self._star_share:
            left_out = self._star_share.likely(*map(chunk.column, _AS_STAR))
        else:
            left_out = chunk.column("flags") & Flag.STAR > 0
        if (passing := self._kept[chunk.file.path][1]) is not None:
            left_out |= ~passing[chunk.start : chunk.stop][chunk.kept]
        return np.where(left_out, -1, bin_index(chunk.column(settings.by), np.array(settings.edges)))

    @functools.cached_property
    def _star_share(self) -> StarShare | None:
        """For single posteriors under a model with stars. Blend-aware ones have theirs flagged already."""
        samples, stride = [], 1 + self.n_rows // _STAR_SAMPLE
        for chunk in self.chunks():
            if not set(_AS_STAR) <= set(chunk.file.columns) - set(chunk.file.carried):
                return None
            chosen = (hashed(chunk.column("id")) >> 32) % stride == 0
            samples.append([chunk.column(name)[chosen] for name in _AS_STAR])
        return StarShare.fit(*np.concatenate(samples, axis=1))

    def weights(self, chunk: Chunk) -> FloatArray:
        fitted = chunk.column("flags") & NOT_FITTED == 0
        weights = chunk.column(self._weights).astype(float) if self._weights else np.ones(len(fitted))
        if (bad := fitted & ~((weights >= 0) & (weights < 1e100))).any():
            row = np.arange(chunk.start, chunk.stop)[chunk.kept][bad][0]
            raise GmmzError(
                f"{self._weights!r} is {weights[bad][0]:g} in row {row} of {chunk.file.path}.\n"
                "Weights must be finite and not negative. Give 0 to a source that should not count."
            )
        return weights

    def _files(self) -> Iterator[PosteriorFile]:
        for path in self.paths:
            with PosteriorFile(path, *PDF_FORMATS) as file:
                yield file


def _check_file(file: PosteriorFile, weights: str | None) -> None:
    if file.constituents > 1:
        raise GmmzError(
            f"{file.path} takes every source to be a blend.\n"
            "Give a single posterior, or the blend-aware one from gmmz select --pz."
        )
    if weights is not None and weights not in file.carried:
        raise GmmzError(
            f"{file.path} carries no column {weights!r}; it carries {', '.join(file.carried) or 'none'}.\n"
            f"Run gmmz infer with --carry {weights}."
        )
    if weights is not None:
        shape, dtype = file.layout[column_path(weights)]
        if shape or dtype.kind not in "biuf":
            raise GmmzError(
                f"Column {weights!r} of {file.path} does not hold one number a row.\n"
                "Give --weights a numeric column."
            )


def _traits(file: PosteriorFile) -> dict[str, Any]:
    record = file.provenance
    return {
        "kind": record.format,
        "model": record.model_id,
        "redshift grid": file.grid.tolist(),
        "bands": sorted(record.settings.get("reading", {}).get("bands", ())),
        "error floor": record.settings.get("error_floor"),
    }


def _check_no_repeats(paths: Sequence[Path], origins: Sequence[tuple[str, Mapping[str, int] | None]]) -> None:
    """Files of one catalogue must be shards that do not overlap."""
    spans = sorted(
        (catalogue, (shard["index"] - 1) / shard["count"], shard["index"] / shard["count"], str(path))
        if shard
        else (catalogue, 0.0, 1.0, str(path))
        for path, (catalogue, shard) in zip(paths, origins, strict=True)
    )
    for (catalogue, _, end, path), (other, start, _, other_path) in itertools.pairwise(spans):
        if catalogue == other and start < end:
            raise GmmzError(f"{path} and {other_path} hold the same sources.\nGive each source once.")
