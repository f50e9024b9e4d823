"""What a redshift table's own probabilities lead one to expect of it. All are sums, so shards add up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.inference.cuts import Cut

#: The first keeps every source that has a redshift, and the second drops those outside training and stars.
CUTS = tuple(map(Cut.parse, ("zmean>=0", "flags<512", "p_outlier<0.2", "p_outlier<0.05", "p_blend<0.1")))
OUTLOOK_COLUMNS = ("zmean", "flags", "n_constituents", "p_outlier", "p_blend", "p_bright_companion", "p_star")


def outlook_of(columns: Mapping[str, Array]) -> dict[str, list[float]]:
    """For each of `CUTS`: the sources kept, and the outliers, blends and stars expected among them."""
    star = np.nan_to_num(columns.get("p_star", 0 * columns["zmean"])).astype(float)
    blend, outlier = (np.nan_to_num(columns[name]) * (1 - star) for name in ("p_blend", "p_outlier"))
    expected = np.array([np.isfinite(columns["zmean"]), outlier, blend, star])
    return {str(cut): expected[:, cut.keeps(columns)].sum(axis=1).tolist() for cut in CUTS}


def add_outlooks(parts: Sequence[Mapping[str, Sequence[float]]]) -> dict[str, list[float]]:
    return {name: np.sum([part[name] for part in parts], axis=0).tolist() for name in parts[0]}
