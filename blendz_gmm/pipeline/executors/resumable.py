"""Filling a partial file chunk by chunk, or going on with what an interrupted run left."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from blendz_gmm.arrays import row_ranges
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.pipeline.executors import Executor
from blendz_gmm.pipeline.executors.chunks import Shard, gaps, plan_chunks, rows_in_memory
from blendz_gmm.pipeline.executors.infer_task import InferTask, input_checksum
from blendz_gmm.pipeline.executors.local import local_executor
from blendz_gmm.results.posterior_bytes import row_bytes
from blendz_gmm.results.posterior_partial import PartialPosterior, Receipt
from blendz_gmm.results.posterior_summary import file_results
from blendz_gmm.results.registry import column_path
from blendz_gmm.results.run import Run

#: Sources in a chunk, by the number of constituents: a fraction of a second's work.
_CHUNK_ROWS = {1: 8192, 2: 1536, 3: 512}


@dataclass(frozen=True, kw_only=True)
class Job:
    """What `infer` or `reduce` is to work through, and how.

    Attributes:
        source: What `open_catalogue` takes.
        threads: The cores for what this process does itself.
        progress: Called with the number of rows finished and the total.
    """

    source: Any
    reading: CatalogueOptions = field(default_factory=CatalogueOptions)
    carry: Sequence[str] = ()
    shard: Shard | None = None
    resume: bool = False
    overwrite: bool = False
    ignore_scale: bool = False
    may_be_empty: bool = False
    executor: Executor = field(default_factory=local_executor)
    threads: int = 1
    chunk_size: int | None = None
    progress: Callable[[int, int], None] = lambda done, total: None

    def rows(self, n_rows: int) -> range:
        """Its own, of a catalogue's."""
        return self.shard.rows(n_rows) if self.shard else range(n_rows)


def fill(partial: PartialPosterior, task: InferTask, run: Run, job: Job) -> tuple[dict[str, Any], int, int]:
    """Finish every row. Return the file's `results`, the rows that were reused, and the workers."""
    _begin(partial, task, run.having(**{"file layout": partial.byte_map.offsets}), job)
    reused = _rows_done(partial)
    workers = _compute(partial, task, job)
    results = file_results(
        lambda name: (partial.read(column_path(name), *rows) for rows in row_ranges(partial.byte_map.n_rows)),
        run.traits if column_path("effective_samples") in partial.byte_map.layout else {},
        _band_counts(partial.receipts, task.catalogue.bands),
    )
    return results, reused, workers


def _begin(partial: PartialPosterior, task: InferTask, run: Run, job: Job) -> None:
    """Continue the earlier run, start afresh, or refuse to do either."""
    if partial.earlier_run is not None and job.resume:
        changes = _changes(partial, task, run)
        if not changes:
            partial.resume()
            return
        problem = f"Cannot resume {partial.path}: this run differs from it in: {'; '.join(changes)}."
        if not job.overwrite:
            raise GmmzError(f"{problem}\nRepeat the first command, or add --overwrite to start again.")
        warnings.warn(f"{problem} Starting again.", GmmzWarning, stacklevel=3)
    elif partial.earlier_run is not None and not job.overwrite:
        raise GmmzError(
            f"{partial.path} holds the work of an interrupted run.\n"
            "Add --resume to continue it, or --overwrite to start again."
        )
    partial.start(run.traits)


def _changes(partial: PartialPosterior, task: InferTask, run: Run) -> list[str]:
    changes = Run(partial.earlier_run or {}).differences(run)
    if changes:  # the layout follows from the rest, so it is worth naming only alone
        return [change for change in changes if not change.startswith("file layout")] or ["file layout"]
    for receipt in partial.receipts:  # a catalogue's identity samples it; this reads every finished row
        _, sources = task.read(range(receipt.start, receipt.stop))
        if input_checksum(sources) != receipt.input_checksum:
            return [f"catalogue rows {task.first_row + receipt.start} to {task.first_row + receipt.stop - 1}"]
    return []


def _compute(partial: PartialPosterior, task: InferTask, job: Job) -> int:
    executor, total, done = job.executor, partial.byte_map.n_rows, _rows_done(partial)
    missing = gaps(range(total), [range(receipt.start, receipt.stop) for receipt in partial.receipts])
    size = _chunk_rows(task, job.chunk_size)
    chunks = plan_chunks(missing, size, 1 if job.chunk_size else executor.workers)

    def finished(receipt: Receipt) -> None:
        nonlocal done
        partial.record(receipt)
        done += receipt.stop - receipt.start
        job.progress(done, total)

    if chunks:
        job.progress(done, total)
        try:
            executor.run(task, chunks, finished)
        except BaseException:
            if done:
                message = (
                    f"{done:,} of {total:,} sources are saved in {partial.path}. Add --resume to continue."
                )
                warnings.warn(message, GmmzWarning, stacklevel=3)
            raise
    return min(executor.workers, len(chunks))


def _chunk_rows(task: InferTask, asked: int | None) -> int:
    noise_bytes = 8 * len(task.catalogue.bands) ** 2
    most = rows_in_memory(row_bytes(task.destination.byte_map.layout) + noise_bytes)
    if asked is not None:
        if asked > most:
            message = f"--chunk-size {asked} would take too much memory; using {most}."
            warnings.warn(message, GmmzWarning, stacklevel=4)
        return min(asked, most)
    settings, usual = task.engine.settings, InferenceSettings()
    effort = max(1, settings.draws / usual.draws)
    if settings.constituents > 1:
        effort *= max(1, settings.search_width / usual.search_width) if settings.search_width else 32
    return max(1, min(most, int(_CHUNK_ROWS[settings.constituents] / effort)))


def _rows_done(partial: PartialPosterior) -> int:
    return sum(receipt.stop - receipt.start for receipt in partial.receipts)


def _band_counts(receipts: list[Receipt], bands: tuple[str, ...]) -> dict[str, dict[str, int]]:
    return {
        kind: {
            band: sum(getattr(receipt, kind)[index] for receipt in receipts)
            for index, band in enumerate(bands)
        }
        for kind in ("unobserved", "undetected")
    }
