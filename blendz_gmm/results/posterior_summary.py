"""What `infer` and `merge` report about a posterior file, and how they tell runs apart."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.errors import GmmzWarning
from blendz_gmm.flags import Flag
from blendz_gmm.histogram import Histogram
from blendz_gmm.results.provenance import Provenance

#: A fair sample of the training set has 1 to 3% of its sources outside it.
_MANY_OUTSIDE = 0.05


@dataclass(frozen=True)
class PosteriorSummary:
    """`results` is the file's `provenance.results`; `reused` counts rows that an earlier run finished."""

    output: Path
    n_rows: int
    results: dict[str, Any]
    reused: int = 0
    workers: int = 0
    seconds: float = 0.0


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
    if count > _MANY_OUTSIDE * sources + 1:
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


def describe_run(provenance: Provenance, carried: tuple[str, ...]) -> dict[str, Any]:
    """All that decides the numbers in a posterior file, as plain data under the names users know."""
    settings = json.loads(str(provenance.to_attributes()["settings"]))
    return {
        "model": provenance.model_id,
        "catalogue": provenance.catalogue_id,
        "gmmz version": provenance.gmmz_version,
        "carried columns": list(carried),
        **settings,
    }


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Where two runs differ, such as "seed (0, then 1)"."""
    found = []
    for key in dict.fromkeys([*first, *second]):
        before, after = first.get(key), second.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            found += [f"{key} {change}" for change in differences(before, after)]
        elif json.dumps(before) != json.dumps(after):  # as text, so that NaN equals itself
            values = f" ({before}, then {after})"
            found.append(key + (values if len(values) < 80 else ""))
    return found
