"""The CSV and ECSV files that gmmz writes. CSV has no place for a header, so a JSON file has that."""

from __future__ import annotations

import contextlib
import hashlib
import io
import itertools
import json
import warnings
from collections.abc import Iterator, Sequence
from csv import QUOTE_ALL, QUOTE_MINIMAL, writer
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.atomic import atomic_output
from blendz_gmm.errors import GmmzWarning
from blendz_gmm.tables.streams import PIECE_BYTES, FileBytes
from blendz_gmm.tables.table import (
    Append,
    Chunk,
    Column,
    RawTable,
    Schema,
    parse_astropy_header,
)
from blendz_gmm.tables.text.reader import FORMULA, TextTable, sidecar_path


class ExactTextTable(TextTable):
    """A CSV or ECSV file as `write` left it. No type or line is in doubt, so Arrow parses it."""

    def __init__(self, path: Path) -> None:
        RawTable.__init__(self, path)
        self._content = FileBytes(path)
        header, offset = _ecsv_header(path)
        self._ours, self._delimiter = not header, header.get("delimiter", " ") if header else ","
        types = {
            entry["name"]: entry["datatype"].replace("string", "S") for entry in header.get("datatype", ())
        }
        units = {entry["name"]: entry.get("unit", "") for entry in header.get("datatype", ())}
        if not header:
            types, units = map(json.loads(sidecar_path(path).read_bytes()).get, ("columns", "units"))
        self.columns = {
            name: Column(np.dtype(kind), unit=units.get(name, "")) for name, kind in types.items()
        }
        with path.open("rb") as stream:
            stream.seek(offset)
            stream.readline()
            self._offsets, self._first_rows = [stream.tell()], [0]
            while block := stream.read(PIECE_BYTES) + stream.readline():
                quotes = block.count(b'"')
                while quotes % 2 and (line := stream.readline()):  # the cut fell inside a quoted value
                    block, quotes = block + line, quotes + line.count(b'"')
                if not block.endswith(b"\n"):
                    raise EOFError("it ends in the middle of a row")
                self._offsets.append(stream.tell())
                self._first_rows.append(self._first_rows[-1] + b"".join(block.split(b'"')[::2]).count(b"\n"))
        self.n_rows = self._first_rows[-1]

    def _parse(self, data: bytes, block: int, names: Sequence[str], rows: slice) -> Chunk:
        from pyarrow import BufferReader, csv

        from blendz_gmm.tables.parquet import to_arrow, to_numpy

        types = {name: to_arrow(np.empty(0, self.columns[name].dtype)).type for name in names}
        table = csv.read_csv(
            BufferReader(data),
            csv.ReadOptions(column_names=list(self.columns), use_threads=False),
            csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True),
            csv.ConvertOptions(column_types=types, include_columns=names, null_values=[""]),
        )[rows]
        arrays = {name: table[name].combine_chunks() for name in names}
        return {
            name: to_numpy(
                _replace(array, f"^'{FORMULA}", r"\1") if self._ours else array, self.columns[name]
            )
            for name, array in arrays.items()
        }


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _replace(array: Any, pattern: str, new: str) -> Any:
    from pyarrow.compute import replace_substring_regex

    return replace_substring_regex(array, pattern, new) if array.type == "string" else array


@contextlib.contextmanager
def write(temporary: Path, schema: Schema) -> Iterator[Append]:
    """ECSV or CSV, as the name says. Each number has the fewest digits that give it back exactly."""
    import pyarrow as pa
    import pyarrow.compute
    import pyarrow.csv

    from blendz_gmm.tables.parquet import to_arrow

    is_csv, n_rows, guarded = schema.path.suffix.lower() == ".csv", 0, False

    def guard(array: Any) -> Any:
        return _replace(array, f"^{FORMULA}", r"'\1") if is_csv else array

    def append(columns: Chunk) -> None:
        nonlocal n_rows, guarded
        arrays = [to_arrow(values) for values in columns.values()]
        arrays = [pyarrow.compute.if_else(a, "True", "False") if a.type == pa.bool_() else a for a in arrays]
        safe = [guard(array) for array in arrays]
        guarded |= any(new is not old and new != old for new, old in zip(safe, arrays, strict=True))
        n_rows += len(safe[0])
        rows = pa.BufferOutputStream()
        pyarrow.csv.write_csv(
            pa.table(safe, list(columns)), rows, pyarrow.csv.WriteOptions(include_header=False)
        )
        stream.write(rows.getvalue())

    top, names = io.StringIO(), guard(pa.array(schema.dtypes.keys())).to_pylist()
    if not is_csv:
        top.writelines(f"# {line}\n" for line in ["%ECSV 1.0", "---", *schema.astropy_header(delimiter=",")])
    lines = writer(top, lineterminator="\n", quoting=QUOTE_ALL if names[0].startswith("#") else QUOTE_MINIMAL)
    lines.writerow(names)
    with temporary.open("wb") as stream:
        stream.write(top.getvalue().encode())
        yield append
    if is_csv:
        _write_sidecar(schema, n_rows, _digest(temporary))
    if guarded:
        warnings.warn(
            f"In {schema.path}, text that starts with =, +, - or @ has an apostrophe before it, so that "
            "spreadsheets do not run it as a formula. The other table formats keep it unchanged.",
            GmmzWarning,
            stacklevel=2,
        )


def _write_sidecar(schema: Schema, n_rows: int, digest: str) -> None:
    """The digest ties the header to exactly these rows."""
    header = {
        "provenance": schema.attributes,
        "columns": {name: "S" if dtype.kind == "S" else dtype.name for name, dtype in schema.dtypes.items()},
        "units": schema.units,
        "rows": n_rows,
        "sha256": digest,
    }
    with atomic_output(sidecar_path(schema.path)) as sidecar:
        sidecar.write_text(json.dumps(header, indent=1) + "\n")


def _ecsv_header(path: Path) -> tuple[dict[str, Any], int]:
    """The parsed header, which is empty in a CSV file, and its length in bytes."""
    with path.open("rb") as stream:
        if not stream.peek().startswith(b"# %ECSV"):
            return {}, 0
        lines = list(itertools.takewhile(lambda line: line.startswith(b"#"), stream))
    header = parse_astropy_header(line[2:].decode().rstrip("\r\n") for line in lines[1:])
    return dict(header or {}), sum(map(len, lines))


def attributes(path: Path) -> dict[str, Any]:
    """ECSV's `meta`, or the provenance in a CSV's header file, unless that describes other rows."""
    header, _ = _ecsv_header(path)
    if header or not sidecar_path(path).is_file():
        return dict(header.get("meta") or {})
    header = json.loads(sidecar_path(path).read_bytes())
    return header["provenance"] if header["sha256"] == _digest(path) else {}
