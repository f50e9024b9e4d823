"""What `infer`, `reduce` and `merge` report about the file that they made."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.errors import GmmzWarning
from blendz_gmm.flags import Flag
from blendz_gmm.histogram import Histogram
from blendz_gmm.results.provenance import Provenance

#: A fair sample of the training set has 1 to 3% of its sources outside it.
MANY_OUTSIDE = 0.05


@dataclass(frozen=True)
class PosteriorSummary:
    """`record` is the file's header; `reused` counts rows that an earlier run finished."""

    output: Path
    n_rows: int
    record: Provenance
    reused: int = 0
    workers: int = 0
    seconds: float = 0.0
    #: The files that go with it, by what they hold.
    files: Mapping[str, Path | None] = field(default_factory=dict)


def count_flags(flags: Iterator[Array]) -> dict[str, int]:
    """How many sources have each flag."""
    counts = np.zeros(len(Flag), int)
    for block in flags:
        counts += [np.count_nonzero(block & flag.value) for flag in Flag]
    return {str(flag.name): int(count) for flag, count in zip(Flag, counts, strict=True)}


def streaming_median(blocks: Iterator[Array]) -> float | None:
    """The lower median of the finite values that are not negative, to 0.1%, in constant memory."""
    # The edges are all the finite float32 with 10 bits of fraction.
    bit_patterns = np.arange(0, 0x7F80_0000, 1 << 13, dtype=np.int32)
    histogram = Histogram(bit_patterns.view(np.float32).astype(float))
    for block in blocks:
        histogram.add(block[np.isfinite(block) & (block >= 0)])
    return float(histogram.edges[histogram.edges <= histogram.quantile(0.5)][-1]) if histogram.total else None


def file_results(
    columns: Callable[[str], Iterator[Array]], settings: Mapping[str, Any], band_counts: Mapping[str, Any]
) -> dict[str, Any]:
    """The `results` of a posterior file. `columns` gives the blocks of a column."""
    results = {"flags": count_flags(columns("flags")), **band_counts}
    if settings.get("correlation"):
        results["median_effective_samples"] = streaming_median(columns("effective_samples"))
    return results


def warn_outside_training(count: int, sources: int, name: str, *, extended: bool) -> None:
    """Warn if many more sources are outside the training set than a fair sample of it would have."""
    if count > MANY_OUTSIDE * sources + 1:
        advice = (
            "rest on templates and an assumed p(z | m). The flag OUTSIDE_TRAINING (512) marks them."
            if extended
            else "are extrapolations, and can be confidently wrong. Train with --target and --filters to "
            "extend the prior there, or cut on the flag OUTSIDE_TRAINING (512)."
        )
        message = (
            f"{count / sources:.0%} of the sources in {name} are fainter or brighter than the training set, "
            f"or have colours that it lacks. Their redshifts {advice}"
        )
        warnings.warn(message, GmmzWarning, stacklevel=3)
