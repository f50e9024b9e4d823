"""The files of a reduction, told apart by what they hold."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.results.provenance import Provenance, find_hdf5, identify, read_provenance
from blendz_gmm.results.redshift_files import pz_of
from blendz_gmm.results.registry import EVIDENCE_FORMATS, PDF_FORMATS, SURVEY_FORMATS, Format

#: What figures and reports are made from, in the order of a reduction's steps.
_ORDER = (Format.CROSSVAL, Format.MODEL, *SURVEY_FORMATS, Format.TOMOGRAPHY)


class MissingInput(GmmzError):
    """A figure or score needs a file that was not given."""


@dataclass(frozen=True, eq=False)
class ResultFile:
    """`named` tells a file that the user named from one that was found in a folder."""

    path: Path
    provenance: Provenance
    named: bool = True

    @classmethod
    def named_by_user(cls, path: Path, *formats: str) -> ResultFile:
        """The file at `path`, which must have one of `formats`."""
        return cls(path, identify(path, *formats, if_catalogue="; a catalogue goes with --truth"))

    @property
    def constituents(self) -> int:
        """How many galaxies a posterior file takes each source to be."""
        return int(self.provenance.settings.get("constituents", 1))

    def same_catalogue(self, other: ResultFile) -> bool:
        return self.provenance.catalogue_id == other.provenance.catalogue_id

    def same_run(self, other: ResultFile) -> bool:
        """Whether both came from one catalogue and one model."""
        return self.same_catalogue(other) and self.provenance.model_id == other.provenance.model_id

    def check_same_run(self, other: ResultFile) -> None:
        """Refuse `other` unless it came from this file's catalogue and model."""
        if not self.same_run(other):
            cause = "models" if self.same_catalogue(other) else "catalogues"
            raise GmmzError(
                f"{self.path} and {other.path} come from different {cause}.\nGive the files of one run."
            )


def evidence_file(path: Path | None) -> ResultFile | None:
    return ResultFile.named_by_user(path, *EVIDENCE_FORMATS) if path else None


def find_results(paths: Sequence[Path], catalogue_id: str | None = None) -> list[ResultFile]:
    """The files named and gmmz's results in the folders named, in the order of a reduction's steps.

    Where a folder holds the results of several catalogues, those of `catalogue_id` are taken.
    """
    files: dict[Path, ResultFile] = {}
    for path in paths:
        found = _in_folder(path, catalogue_id) if path.is_dir() else [ResultFile.named_by_user(path, *_ORDER)]
        for file in found:
            files.setdefault(file.path.resolve(), file)
    if not files:
        folders = ", ".join(str(path.resolve()) for path in paths)
        raise GmmzError(
            f"There are no gmmz results in {folders}.\nName the files, or the folder that holds them."
        )
    return sorted(files.values(), key=_place)


def _place(file: ResultFile) -> tuple[int, int]:
    return _ORDER.index(file.provenance.format), file.constituents


def with_their_own(files: Sequence[ResultFile]) -> list[ResultFile]:
    """With the model and the p(z) of a redshift table, if there are none and they can be found."""
    kinds, added = {file.provenance.format for file in files}, []
    for table in [file for file in files if file.provenance.format == Format.REDSHIFTS][:1]:
        if Format.MODEL not in kinds:
            added.append(model_of(table.provenance, table.path))
        with contextlib.suppress(GmmzError):
            added += [] if kinds & set(PDF_FORMATS) else [pz_of(table.path)]
    return sorted(
        [*files, *(ResultFile(path, identify(path), named=False) for path in added if path)], key=_place
    )


def model_of(record: Provenance, path: Path) -> Path | None:
    """The model that made the file `path`, if it is in the working folder or beside that."""
    wanted = Format.MODEL, record.model_id
    found = (
        find_hdf5(folder, lambda own: (own.format, own.model_id) == wanted, "model")
        for folder in (Path(), path.parent)
    )
    return next(filter(None, found), None)


def _in_folder(folder: Path, catalogue_id: str | None) -> list[ResultFile]:
    files = []
    for path in sorted(folder.iterdir()):
        try:
            provenance = None if path.name.startswith(".") else read_provenance(path)
        except GmmzError as error:
            warnings.warn(f"Left out: {str(error).splitlines()[0]}", GmmzWarning, stacklevel=2)
            continue
        if provenance and provenance.format in _ORDER:
            files.append(ResultFile(path, provenance, named=False))
    survey = [file for file in files if file.provenance.format in SURVEY_FORMATS]
    if any(file.provenance.catalogue_id == catalogue_id for file in survey):
        return [file for file in files if file not in survey or file.provenance.catalogue_id == catalogue_id]
    return files


def check_one_catalogue(files: Sequence[ResultFile]) -> None:
    """Refuse results that describe more than one inferred catalogue."""
    survey = [file for file in files if file.provenance.format in SURVEY_FORMATS]
    for file in survey:
        if not file.same_catalogue(survey[0]):
            raise GmmzError(
                f"{survey[0].path} and {file.path} come from different catalogues "
                f"({survey[0].provenance.catalogue} and {file.provenance.catalogue}).\n"
                "Name the files of one of them."
            )
