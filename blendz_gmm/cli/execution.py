"""What `infer` and `reduce` share: the options for working through a catalogue, and the summary of a run."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from blendz_gmm.cli.infer_settings import settle_clash
from blendz_gmm.cli.options import Function, overwrite_option, quiet_option, stacked, workers_option
from blendz_gmm.cli.progress import progress_bar
from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import MEANINGS, Flag
from blendz_gmm.pipeline.executors.chunks import Shard

if TYPE_CHECKING:
    from blendz_gmm.pipeline.executors import Executor
    from blendz_gmm.pipeline.executors.resumable import Job
    from blendz_gmm.results.posterior_summary import PosteriorSummary

_PASSED_ON = ("reading", "carry", "shard", "resume", "overwrite", "ignore_scale", "chunk_size")


def _shard(_: click.Context, __: click.Parameter, text: str | None) -> Shard | None:
    try:
        return None if text is None else Shard.parse(text)
    except GmmzError as error:
        raise click.BadParameter(str(error)) from error


def _column_names(_: click.Context, __: click.Parameter, text: str | None) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(",")) if text else ()
    if not all(names):
        raise click.BadParameter("a name is empty.")
    return names


def execution_options(function: Function) -> Function:
    """Add the options that `running` reads."""
    options = [
        click.option(
            "--carry",
            metavar="COL,COL",
            callback=_column_names,
            help="Catalogue columns to copy to the output.",
        ),
        click.option(
            "--ignore-scale", is_flag=True, help="Go on even if the fluxes are far from the training set's."
        ),
        click.option(
            "--resume", is_flag=True, help="Continue an interrupted run, or start if there is none."
        ),
        click.option(
            "--shard",
            metavar="I/N",
            callback=_shard,
            help="Do only part I of N, from 1/N to N/N; see `gmmz merge`.",
        ),
        workers_option,
        click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
        click.option("--mpi", is_flag=True, help="Run on the ranks of `mpiexec -n N gmmz ... --mpi`."),
        click.option(
            "--chunk-size",
            type=click.IntRange(min=1),
            metavar="ROWS",
            help="Sources that a worker takes at a time.",
        ),
        overwrite_option,
        quiet_option,
    ]
    return stacked(*options)(function)


@contextlib.contextmanager
def running(source: Any, options: dict[str, Any]) -> Iterator[Job | None]:
    """The job that the options describe; None on an MPI rank that has done its part."""
    _trim_overheads()
    settle_clash(options, "workers", "scheduler", "mpi")
    with _executor(options) as executor, progress_bar(options["quiet"]) as progress:
        if executor is None:
            yield None
            return
        from blendz_gmm.pipeline.executors.resources import default_workers
        from blendz_gmm.pipeline.executors.resumable import Job

        threads, given = options["workers"] or default_workers(), {name: options[name] for name in _PASSED_ON}
        yield Job(source=source, executor=executor, threads=threads, progress=progress, **given)


def _executor(options: dict[str, Any]) -> contextlib.AbstractContextManager[Executor | None]:
    if options["mpi"]:
        from blendz_gmm.pipeline.executors.mpi import mpi_executor

        return mpi_executor()
    if options["scheduler"] is not None:
        from blendz_gmm.pipeline.executors.dask import dask_executor

        return dask_executor(options["scheduler"])
    from blendz_gmm.pipeline.executors.local import local_executor

    return contextlib.nullcontext(local_executor(options["workers"]))


def _trim_overheads() -> None:
    """Spare a short run threads that it never uses."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def headline(summary: PosteriorSummary) -> str:
    """What was written, and how fast."""
    if not summary.seconds:
        return f"{summary.output} is already complete: {summary.n_rows:,} sources."
    rate = (summary.n_rows - summary.reused) / summary.seconds
    workers = "1 worker" if summary.workers == 1 else f"{summary.workers} workers"
    reused = f" ({summary.reused:,} from the interrupted run)" if summary.reused else ""
    return (
        f"Wrote {summary.output}: {summary.n_rows:,} sources{reused} "
        f"in {summary.seconds:,.1f} s, {rate:,.0f} per second on {workers}."
    )


def describe_results(summary: PosteriorSummary) -> list[str]:
    """A line for each flag that is set and for each other count that is not zero."""
    results = summary.record.results
    lines = [
        f"  {name}: {count:,} ({count / summary.n_rows:.1%}); {MEANINGS[Flag[name]]}"
        for name in Flag.__members__
        if (count := results["flags"].get(name))
    ] or ["  No source is flagged."]
    for kind in ("unobserved", "undetected"):
        if counts := [f"{band} {count:,}" for band, count in results[kind].items() if count]:
            lines.append(f"  {kind.capitalize()}, by band: {', '.join(counts)}")
    if results.get("median_effective_samples") is not None:
        lines.append(f"  Median effective sample size: {results['median_effective_samples']:,.0f}")
    return lines
