"""From the paths a user gives to the files of a catalogue, and their identity."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from blendz_gmm.errors import GmmzError

#: Catalogues up to this size are hashed whole; larger ones by their sizes and evenly spread samples.
WHOLE_HASH_BYTES = 2**29
_SAMPLE_BYTES = 2**14
_SAMPLES = 4096


def expand(paths: Sequence[Path]) -> list[Path]:
    """The files that `paths` name, in order. A path may be a file, a folder of Parquet files or a pattern."""
    if not paths:
        raise GmmzError('No catalogue was given.\nName one, or put catalogue = "FILE" in gmmz.toml.')
    files = [file for path in paths for match in _matches(path) for file in _files(match)]
    seen: dict[Path, Path] = {}
    for file in files:
        if seen.setdefault(file.resolve(), file) is not file:
            raise GmmzError(f"{file} is given twice, so its sources would be repeated.\nName each file once.")
    roots = {root for file in files for root in file.absolute().parents[:5] if root.name == "dataset"}
    margins = sorted(root.parent for root in roots if not _holds_objects(root.parent))
    if margins and len(margins) < len(roots):
        raise GmmzError(
            f"{margins[0]} is a HATS margin or index, which repeats the catalogue's objects.\n"
            "Give the catalogue's folder instead of a list of files."
        )
    return files


def _natural_order(path: Path) -> list[int | str]:
    """Sorts part2 before part10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))]


def _matches(path: Path) -> list[Path]:
    if path.exists():
        return [path]
    matches = sorted(map(Path, glob.glob(str(path))), key=_natural_order)
    if not matches:
        raise GmmzError(f"There is no file {path}.\nCheck the name.")
    return matches


def _files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise GmmzError(
            f"{path} is a pipe or a device, and a catalogue is read more than once.\nSave it to a file."
        )
    primary = (
        _properties(path).get("hats_primary_table_url") if (path / "collection.properties").exists() else None
    )
    folder = path / Path(primary).name if primary and (path / Path(primary).name).is_dir() else path
    files = sorted(_parquet_files(folder), key=_natural_order)
    if not files:
        raise GmmzError(
            f"{path} is a folder with no Parquet files.\nName the files in it, as in {path}/*.fits."
        )
    roots = sorted(
        {str(root.parent) for file in files for root in file.parents[:5] if root.name == "dataset"}
    )
    if len(roots) > 1:
        raise GmmzError(f"{path} holds several HATS catalogues: {', '.join(roots[:4])}.\nName one of them.")
    return files


def _properties(folder: Path) -> dict[str, str]:
    """What a HATS catalogue or collection says of itself; nothing for any other folder."""
    for name in ("collection.properties", "hats.properties", "properties"):
        if (folder / name).is_file():
            text = (folder / name).read_text(errors="replace")
            return dict(re.findall(r"^\s*(\w+)\s*[=:]\s*(.*?)\s*$", text, re.MULTILINE))
    return {}


def _holds_objects(folder: Path) -> bool:
    return _properties(folder).get("dataproduct_type") not in ("margin", "index", "association")


def _parquet_files(folder: Path) -> Iterator[Path]:
    if (folder / "dataset").is_dir():  # HATS keeps thumbnails and statistics as Parquet too
        yield from (file for part in (folder / "dataset").glob("Norder=*") for file in _parquet_files(part))
        if any((folder / "dataset").glob("Norder=*")):
            return
    for entry in folder.iterdir():
        if entry.name.startswith((".", "_")):
            continue
        if entry.is_dir():
            if _holds_objects(entry) and not folder.resolve().is_relative_to(entry.resolve()):
                yield from _parquet_files(entry)
        elif entry.suffix.lower() in (".parquet", ".pq", ".parq") or _starts_as_parquet(entry):
            yield entry


def _starts_as_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def content_bytes(files: Sequence[Path]) -> Iterator[bytes]:
    """The bytes on which the identity of `files` rests."""
    sizes = [file.stat().st_size for file in files]
    whole = sum(sizes) <= WHOLE_HASH_BYTES
    for file, size in zip(files, sizes, strict=True):
        yield str(size).encode()
        with file.open("rb") as stream:
            if whole:
                yield from iter(lambda: stream.read(2**20), b"")
                continue
            count, last = max(2, _SAMPLES // len(files)), max(size - _SAMPLE_BYTES, 0)
            for sample in range(count):
                yield os.pread(stream.fileno(), _SAMPLE_BYTES, last * sample // (count - 1))


def digest(pieces: Iterable[bytes]) -> str:
    """A short name for some bytes."""
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece)
    return state.hexdigest()[:16]
