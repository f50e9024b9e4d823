"""Filling a partial file chunk by chunk, or going on with what an interrupted run left."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from blendz_gmm.arrays import row_ranges
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.pipeline.executors import Executor
from blendz_gmm.pipeline.executors.chunks import gaps, plan_chunks, rows_in_memory
from blendz_gmm.pipeline.executors.infer_task import InferTask, input_checksum
from blendz_gmm.pipeline.executors.local import local_executor
from blendz_gmm.results.posterior_bytes import row_bytes
from blendz_gmm.results.posterior_partial import PartialPosterior, Receipt
from blendz_gmm.results.posterior_summary import differences, file_results
from blendz_gmm.results.registry import column_path

#: Sources in a chunk, by the number of constituents: a fraction of a second's work.
_CHUNK_ROWS = {1: 8192, 2: 1536, 3: 512}


@dataclass(frozen=True)
class Execution:
    """How a run is carried out. None of it changes the results.

    Attributes:
        progress: Called with the number of rows finished and the total.
    """

    executor: Executor = field(default_factory=local_executor)
    chunk_size: int | None = None
    progress: Callable[[int, int], None] = lambda done, total: None


def fill(
    partial: PartialPosterior,
    task: InferTask,
    run: dict[str, Any],
    execution: Execution,
    *,
    resume: bool,
    overwrite: bool,
) -> tuple[dict[str, Any], int, int]:
    """Finish every row. Return the file's `results`, the rows that were reused, and the workers."""
    _begin(
        partial, task, {**run, "file layout": partial.byte_map.offsets}, resume=resume, overwrite=overwrite
    )
    reused = _rows_done(partial)
    workers = _compute(partial, task, execution)
    results = file_results(
        lambda name: (partial.read(column_path(name), *rows) for rows in row_ranges(partial.byte_map.n_rows)),
        run if column_path("effective_samples") in partial.byte_map.layout else {},
        _band_counts(partial.receipts, task.catalogue.bands),
    )
    return results, reused, workers


def check_same_run(output: Path, earlier: dict[str, Any], run: dict[str, Any]) -> None:
    """Refuse to take the complete `output` of the run `earlier` for that of another."""
    if changes := differences(earlier, run):
        raise GmmzError(
            f"{output} is complete, but this run differs from it in: {'; '.join(changes)}.\n"
            "Add --overwrite to replace it, or choose another output with -o."
        )


def _begin(
    partial: PartialPosterior, task: InferTask, run: dict[str, Any], *, resume: bool, overwrite: bool
) -> None:
    """Continue the earlier run, start afresh, or refuse to do either."""
    if partial.earlier_run is not None and resume:
        changes = _changes(partial, task, run)
        if not changes:
            partial.resume()
            return
        problem = f"Cannot resume {partial.path}: this run differs from it in: {'; '.join(changes)}."
        if not overwrite:
            raise GmmzError(f"{problem}\nRepeat the first command, or add --overwrite to start again.")
        warnings.warn(f"{problem} Starting again.", GmmzWarning, stacklevel=3)
    elif partial.earlier_run is not None and not overwrite:
        raise GmmzError(
            f"{partial.path} holds the work of an interrupted run.\n"
            "Add --resume to continue it, or --overwrite to start again."
        )
    partial.start(run)


def _changes(partial: PartialPosterior, task: InferTask, run: dict[str, Any]) -> list[str]:
    changes = differences(partial.earlier_run or {}, run)
    if changes:  # the layout follows from the rest, so it is worth naming only alone
        return [change for change in changes if not change.startswith("file layout")] or ["file layout"]
    for receipt in partial.receipts:  # a catalogue's identity samples it; this reads every finished row
        _, sources = task.read(range(receipt.start, receipt.stop))
        if input_checksum(sources) != receipt.input_checksum:
            return [f"catalogue rows {task.first_row + receipt.start} to {task.first_row + receipt.stop - 1}"]
    return []


def _compute(partial: PartialPosterior, task: InferTask, execution: Execution) -> int:
    executor, total, done = execution.executor, partial.byte_map.n_rows, _rows_done(partial)
    missing = gaps(range(total), [range(receipt.start, receipt.stop) for receipt in partial.receipts])
    size = _chunk_rows(task, execution.chunk_size)
    chunks = plan_chunks(missing, size, 1 if execution.chunk_size else executor.workers)

    def finished(receipt: Receipt) -> None:
        nonlocal done
        partial.record(receipt)
        done += receipt.stop - receipt.start
        execution.progress(done, total)

    if chunks:
        execution.progress(done, total)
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
