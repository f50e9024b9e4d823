"""Laying a mixture out in tiles, under the levels of groups that the search opens one after another."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import IntArray
from blendz_gmm.inference.kernels.bundles import WINDOW, Tree
from blendz_gmm.mixture.gaussians import Mixture, concatenate
from blendz_gmm.mixture.packing import as_rows, as_tiles, pad_columns
from blendz_gmm.simd.elementary import LN_ZERO
from blendz_gmm.simd.lanes import LANES

#: A group's Gaussian counts its members by their weights to this power, so that it covers the rare ones too.
_EVENING = 0.75
#: Components without groups are tiled in bins of this much ln flux.
_FLUX_BIN = 0.2


def build_tree(mixture: Mixture, bands: int, reference: int, levels: list[IntArray]) -> tuple[Mixture, Tree]:
    """A Gaussian for each node, with weight 0 for padding, and the tree of their first `bands` coordinates.

    `levels` gives each component's group at each level, from the coarsest. Groups nest.
    """
    mean, sigma = mixture.means[:, reference], np.sqrt(mixture.covariances[:, reference, reference])
    reach = np.column_stack([mean - WINDOW * sigma, mean + WINDOW * sigma])
    if levels:
        order = np.argsort(summaries(mixture, levels[0]).means[:, reference])
        reach = np.array(
            [[own[:, 0].min(), own[:, 1].max()] for own in (reach[levels[0] == top] for top in order)]
        )
    else:  # tiles of like reach can mostly be skipped whole; going back and forth joins the bins up
        flux_bin = np.floor(np.log(np.maximum(reach[:, 1], 1e-10)) / _FLUX_BIN)
        order = np.lexsort((reach[:, 0] * (-1) ** flux_bin, flux_bin))
        reach = reach[order]

    parts, sizes, families = [], [], [order]
    for depth, labels in enumerate([*levels, np.arange(len(mixture))]):
        slots = np.concatenate([_whole_tiles(family) for family in families])
        real = np.concatenate([np.arange(len(_whole_tiles(family))) < len(family) for family in families])
        nodes = (summaries(mixture, labels) if depth < len(levels) else mixture)[slots]
        nodes.weights[~real] = 0
        parts.append(nodes)
        sizes += [-(-len(family) // LANES) for family in families]
        if depth < len(levels):
            below = levels[depth + 1] if depth + 1 < len(levels) else np.arange(len(mixture))
            parents = labels[np.unique(below, return_index=True)[1]]
            families = [
                np.flatnonzero((parents == slot) & own) for slot, own in zip(slots, real, strict=True)
            ]

    nodes = concatenate(parts)
    with np.errstate(divide="ignore"):
        ln_weights = np.maximum(np.log(nodes.weights), LN_ZERO)
    rows = as_rows(ln_weights, nodes.means[:, :bands], nodes.covariances[:, :bands, :bands])
    tiled = reach[_whole_tiles(np.arange(len(reach)))].reshape(-1, LANES, 2)
    low, high = tiled[:, :, 0], tiled[:, :, 1]
    tile_reach = np.full((3, len(tiled) + -len(tiled) % LANES), np.nan)
    tile_reach[:, : len(tiled)] = low.min(axis=1), high.max(axis=1), 1 / (high - low).min(axis=1)
    return nodes, Tree(
        pad_columns(rows), as_tiles(rows), len(reach), len(levels), np.cumsum(sizes), reach, tile_reach
    )


def summaries(mixture: Mixture, labels: IntArray) -> Mixture:
    """A Gaussian for each group, with the weight of its members."""
    merged = Mixture(mixture.weights**_EVENING, mixture.means, mixture.covariances).merged(labels)
    return Mixture(np.bincount(labels, mixture.weights).astype(float), merged.means, merged.covariances)


def _whole_tiles(indices: IntArray) -> IntArray:
    return np.concatenate([indices, np.repeat(indices[-1:], -len(indices) % LANES)])
