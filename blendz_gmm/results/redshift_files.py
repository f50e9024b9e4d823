"""What `reduce` leaves: the redshift table, and the blend-aware p(z) in compact form."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from blendz_gmm.arrays import Array, row_ranges
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.blend_rule import BESIDE_PZ
from blendz_gmm.inference.summaries import SUMMARIES
from blendz_gmm.results.compact_file import write_compact
from blendz_gmm.results.posterior_file import apart_from
from blendz_gmm.results.provenance import Provenance, find_hdf5, read_provenance
from blendz_gmm.results.registry import GAUSSIANS, Format, column_path
from blendz_gmm.results.run import Run
from blendz_gmm.results.table_file import scalar_columns, table_writer

#: Gives rows `start` to `stop` of the array at a path.
Reader = Callable[[str, int, int], Array]
#: The rows that are deflated together. Reading one source inflates them all.
COMPACT_ROWS = 16_384


def write_redshifts(
    path: Path,
    provenance: Provenance,
    read: Reader,
    n_rows: int,
    names: Sequence[str],
    units: Mapping[str, str],
) -> None:
    """The table of the columns `names`, and then of the carried ones, whose `units` are given."""
    renamed_units: dict[str, str] = {}
    with table_writer(path, provenance, renamed_units) as writer:
        for rows in row_ranges(n_rows):
            columns = {name: read(column_path(name), *rows) for name in names}
            for name in provenance.settings["carry"]:
                added = apart_from(columns, scalar_columns({name: read(column_path(name), *rows)}))
                renamed_units |= dict.fromkeys(added, units.get(name, ""))
                columns |= added
            writer.append(columns)


def write_pz(
    path: Path,
    provenance: Provenance,
    read: Reader,
    n_rows: int,
    columns: Collection[str],
    attributes: Mapping[str, Any],
) -> None:
    """The p(z), with those of the `columns` that a blend-aware posterior has."""
    names = (
        "id",
        *(name for name in BESIDE_PZ if name in columns),
        *(f"z{name}" for name in SUMMARIES),
        "cdf_error",
    )
    paths = [*GAUSSIANS.values(), *map(column_path, (*names, *provenance.settings["carry"]))]
    chunks = ({name: read(name, *rows) for name in paths} for rows in row_ranges(n_rows, COMPACT_ROWS))
    write_compact(path, n_rows, chunks, lambda: {**provenance.to_attributes(), **attributes})


def pz_of(path: Path) -> Path:
    """For a redshift table, the p(z) that was written with it; any other file is its own."""
    table = read_provenance(path)
    if not table or table.format != Format.REDSHIFTS:
        return path
    run = Run.of(table)

    def wanted(record: Provenance) -> bool:
        return record.format == Format.BLEND_AWARE and not run.differences(Run.of(record))

    if found := find_hdf5(path.parent, wanted, "pz"):
        return found
    raise GmmzError(
        f"{path} holds no p(z), and none is beside it.\nGive the file that gmmz reduce --pz writes."
    )
