"""What every file records about where it came from, by which gmmz tells its own files."""

from __future__ import annotations

import contextlib
import json
import shlex
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from blendz_gmm.errors import GmmzError
from blendz_gmm.results.registry import FORMAT_VERSIONS, PREFIX, Format, kind_of
from blendz_gmm.tables.formats import table_attributes
from blendz_gmm.tables.text import sidecar_path
from blendz_gmm.version import __version__


def _command_line() -> str:
    program = Path(sys.argv[0])
    if program.name == "gmmz" or program.parent.name == "blendz_gmm":
        return shlex.join(["gmmz", *sys.argv[1:]])
    return "python"


@dataclass(frozen=True)
class Provenance:
    """`settings` holds what was asked for, and `results` what was found for the file as a whole."""

    format: str
    settings: dict[str, Any] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    model_id: str = ""
    catalogue_id: str = ""
    catalogue: str = ""
    command: str = field(default_factory=_command_line)
    gmmz_version: str = __version__

    def to_attributes(self) -> dict[str, str | int]:
        """Flat strings and integers, for HDF5 attributes or a table's header."""
        attributes: dict[str, str | int] = {"format_version": FORMAT_VERSIONS[self.format]}
        for name in (entry.name for entry in fields(self)):
            value = getattr(self, name)
            if isinstance(value, dict):
                value = json.dumps(value, default=_plain, sort_keys=True)
            if isinstance(value, str):  # file names need not be valid Unicode
                value = value.encode(errors="backslashreplace").decode()
            attributes[name] = value
        return attributes

    def derived(self, name: str, settings: dict[str, Any], results: dict[str, Any]) -> Provenance:
        """The record of a file of format `name` made from this one, with its seed, model and catalogue."""
        return Provenance(
            name, settings, results, self.seed, self.model_id, self.catalogue_id, self.catalogue
        )

    @property
    def kind(self) -> str:
        return kind_of(self.format)

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any], path: Path) -> Provenance:
        """Read the record of `path`, refusing newer versions."""
        name = str(attributes["format"])
        try:
            version = int(attributes["format_version"])
            if version > FORMAT_VERSIONS.get(name, 0):
                raise GmmzError(
                    f"{path} has version {version} of the {name} format, which is newer than "
                    f"gmmz {__version__} reads.\nUpgrade gmmz to open it."
                )
            texts = ("model_id", "catalogue_id", "catalogue", "command", "gmmz_version")
            return cls(
                name,
                json.loads(attributes["settings"]),
                json.loads(attributes["results"]),
                int(attributes["seed"]),
                **{key: str(attributes[key]) for key in texts},
            )
        except (KeyError, TypeError, ValueError) as error:
            raise GmmzError(f"{path} has a damaged header ({error}).\nMake the file again.") from error


def read_provenance(path: Path) -> Provenance | None:
    """The record in any file that gmmz wrote; None for any other file, or a folder.

    A file that is too damaged to tell, or of a newer format version, is an error.
    """
    attributes = table_attributes(path) if path.is_file() else {}
    is_ours = str(attributes.get("format", "")).startswith(PREFIX)
    return Provenance.from_attributes(attributes, path) if is_ours else None


def find_hdf5(folder: Path, wanted: Callable[[Provenance], bool], hint: str) -> Path | None:
    """A file in `folder` whose record is `wanted`. Those with `hint` in their name are tried first."""
    for path in sorted(folder.glob("*.hdf5"), key=lambda path: (hint not in path.name, path)):
        with contextlib.suppress(GmmzError):
            if (record := read_provenance(path)) and wanted(record):
                return path
    return None


def identify(path: Path, *formats: str, if_catalogue: str = "") -> Provenance:
    """The record in `path`, which gmmz must have written, in one of `formats` if any is given.

    `if_catalogue` is added to the remedy when the file may be a catalogue.
    """
    wanted = kind_of(*formats)
    if not path.is_file():
        raise GmmzError(f"There is no file {path}.\nCheck the name, or make the {wanted} file first.")
    provenance = read_provenance(path)
    if provenance and (provenance.format in formats or not formats):
        return provenance
    if provenance:
        cause = f"is a gmmz {provenance.kind} file"
    elif not path.stat().st_size:
        cause = "is empty"
    elif path.suffix.lower() == ".csv":
        cause = f"was not written by gmmz, or was edited or parted from {sidecar_path(path).name}"
    else:
        cause = "was not written by gmmz"
    advice = if_catalogue if not provenance or provenance.format == Format.SIMULATION else ""
    raise GmmzError(f"{path} {cause}.\nGive a gmmz {wanted} file here{advice}.")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
