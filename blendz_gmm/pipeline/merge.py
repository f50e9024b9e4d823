"""From the shards of a run to the file that an unsharded run would have written."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from blendz_gmm.arrays import Array, row_ranges
from blendz_gmm.atomic import check_output
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.blend_rule import DecisionTally
from blendz_gmm.inference.outlook import add_outlooks
from blendz_gmm.pipeline.executors.chunks import REDSHIFT_TABLE, Shard, default_output, gaps, rows_in_memory
from blendz_gmm.results.calibration_record import with_own_fraction
from blendz_gmm.results.compact_file import write_compact
from blendz_gmm.results.posterior_bytes import row_bytes
from blendz_gmm.results.posterior_file import PosteriorFile, check_ensemble_suffix, ensemble_writer
from blendz_gmm.results.posterior_summary import PosteriorSummary, file_results
from blendz_gmm.results.provenance import Provenance, read_provenance
from blendz_gmm.results.redshift_files import COMPACT_ROWS
from blendz_gmm.results.registry import PDF_FORMATS, Format
from blendz_gmm.results.run import Run
from blendz_gmm.results.table_file import TableFile, table_writer
from blendz_gmm.tables.formats import check_table_suffix


@dataclass(frozen=True)
class _ShardFile:
    """A shard file. It is opened only while in use, since there may be thousands."""

    path: Path
    shard: Shard
    rows: range
    run: Run
    provenance: Provenance


def run_merge(
    paths: Sequence[Path], output: Path | None = None, *, overwrite: bool = False
) -> PosteriorSummary:
    """Join a complete set of shards, given in any order. The default output is that of an unsharded run."""
    shards = sorted(map(_read_shard, paths), key=lambda each: each.shard.index)
    _check_one_run(shards)
    _check_complete(shards)
    first = shards[0].provenance
    join, default = {
        Format.POSTERIOR: (_join_posteriors, default_output(first.settings["constituents"])),
        Format.BLEND_AWARE: (_join_compact, Path("pz.hdf5")),
        Format.REDSHIFTS: (_join_tables, REDSHIFT_TABLE),
    }[Format(first.format)]
    output = output or default
    (check_table_suffix if first.format == Format.REDSHIFTS else check_ensemble_suffix)(output)
    check_output(output, overwrite=overwrite, inputs=paths)
    provenance = _merged_provenance(first, shards)
    join(shards, output, provenance)
    return PosteriorSummary(output, shards[-1].rows.stop, provenance)


def _chunks(shards: list[_ShardFile], rows: int | None = None) -> Iterator[tuple[int, dict[str, Array]]]:
    """Each run of rows of some HDF5 shards, and its place in the whole."""
    for each in shards:
        with PosteriorFile(each.path, *PDF_FORMATS) as file:
            for start, stop in row_ranges(file.n_rows, rows or rows_in_memory(row_bytes(file.layout))):
                yield each.rows.start + start, {name: file.read(name, start, stop) for name in file.layout}


def _join_posteriors(shards: list[_ShardFile], output: Path, provenance: Provenance) -> None:
    with PosteriorFile(shards[0].path) as first:
        layout, meta, attributes = first.layout, {"pdf_name": "interp", "xvals": first.grid}, first.attributes
    n_rows = shards[-1].rows.stop
    with ensemble_writer(output, provenance, n_rows, layout, meta=meta, attributes=attributes) as writer:
        for start, arrays in _chunks(shards):
            writer.write(start, arrays)


def _join_compact(shards: list[_ShardFile], output: Path, provenance: Provenance) -> None:
    with PosteriorFile(shards[0].path, Format.BLEND_AWARE) as first:
        attributes = provenance.to_attributes() | first.attributes
    chunks = (arrays for _, arrays in _chunks(shards, COMPACT_ROWS))
    write_compact(output, shards[-1].rows.stop, chunks, lambda: attributes)


def _join_tables(shards: list[_ShardFile], output: Path, provenance: Provenance) -> None:
    first = TableFile(shards[0].path)
    empty = first.read(stop=0)
    texts = [name for name, values in empty.items() if values.dtype.kind == "S"]
    for each in shards if texts else ():  # most formats do not keep the width of a text column
        for chunk in TableFile(each.path).chunks(texts):
            empty |= {name: np.concatenate([empty[name], chunk[name][:0]]) for name in texts}
    with table_writer(output, provenance, first.units) as writer:
        writer.append(empty)
        for each in shards:
            for chunk in TableFile(each.path).chunks():
                writer.append(chunk)


def _read_shard(path: Path) -> _ShardFile:
    provenance = read_provenance(path)
    if provenance and "posteriors" in provenance.settings:
        raise GmmzError(
            f"{path} was made from posteriors, and not with --shard.\n"
            "Merge the posteriors' shards first; gmmz nz also takes its files unmerged."
        )
    if provenance and provenance.format == Format.REDSHIFTS:
        table, carried = TableFile(path), tuple[str, ...]()
        n_rows, datasets = table.n_rows, dict.fromkeys(table.columns, "")
    else:
        with PosteriorFile(path, *PDF_FORMATS) as file:
            provenance, n_rows, carried = file.provenance, file.n_rows, file.carried
            datasets = {name: f"{shape} {dtype}" for name, (shape, dtype) in file.layout.items()}
    record = provenance.settings.get("shard")
    if record is None:
        raise GmmzError(f"{path} is a whole run, not a shard.\nMerge only files made with --shard.")
    shard = Shard(record["index"], record["count"])
    rows = shard.rows(record["catalogue_rows"])
    if n_rows != len(rows):
        raise GmmzError(f"{path} has {n_rows} rows, where shard {shard} has {len(rows)}.\nMake it again.")
    traits = {"kind of file": provenance.kind, "number of shards": shard.count, "dataset": datasets}
    return _ShardFile(path, shard, rows, Run.of(provenance, carried).having(shard=None, **traits), provenance)


def _check_one_run(shards: list[_ShardFile]) -> None:
    if not shards:
        raise GmmzError("There are no shards to merge.\nName the files made with --shard.")
    for each in shards[1:]:
        if changes := shards[0].run.differences(each.run):
            causes = [change for change in changes if not change.startswith("dataset ")] or changes
            raise GmmzError(
                f"{shards[0].path} and {each.path} are shards of different runs. "
                f"They differ in: {'; '.join(causes)}.\nMerge the shards of one run at a time."
            )


def _check_complete(shards: list[_ShardFile]) -> None:
    count, files = shards[0].shard.count, defaultdict(list)
    for each in shards:
        files[each.shard.index].append(str(each.path))
    problems = [
        f"Shard {index}/{count} is repeated: {', '.join(paths)}."
        for index, paths in files.items()
        if paths[1:]
    ]
    if missing := gaps(range(1, count + 1), [range(index, index + 1) for index in files]):
        names = [f"{run[0]}/{count}" + (f" to {run[-1]}/{count}" if run[1:] else "") for run in missing]
        problems.append(f"Missing shards: {', '.join(names)}.")
    if problems:
        remedy = f"Give each of the {count} shards once; --shard I/{count} --resume makes a missing one."
        raise GmmzError("\n".join([*problems, remedy]))


def _merged_provenance(first: Provenance, shards: list[_ShardFile]) -> Provenance:
    def columns(name: str) -> Iterator[Array]:
        for each in shards:
            with PosteriorFile(each.path) as file:
                yield from file.chunks(name)

    settings = {key: value for key, value in first.settings.items() if key != "shard"}
    own = [each.provenance.results for each in shards]
    results = first.results | {
        kind: {name: sum(each[kind].get(name, 0) for each in own) for name in first.results[kind]}
        for kind in ("flags", "unobserved", "undetected")
    }
    if first.format == Format.POSTERIOR:
        results = file_results(
            columns, settings, {kind: results[kind] for kind in ("unobserved", "undetected")}
        )
    else:
        totals = (entry.name for entry in fields(DecisionTally) if entry.name in first.results)
        results |= {name: sum(each.get(name, 0) for each in own) for name in totals}
        results |= (
            {"outlook": add_outlooks([each["outlook"] for each in own])} if "outlook" in results else {}
        )
    return first.derived(first.format, settings, with_own_fraction(results))
