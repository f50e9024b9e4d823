"""Gathering alike components into the groups that the search scores first."""

from __future__ import annotations

import heapq
import math

import numpy as np

from blendz_gmm.arrays import FloatArray, IntArray, row_ranges
from blendz_gmm.inference.tree import summaries
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.simd.lanes import LANES

#: Differences below this part of a flux, about the best that is measured, do not keep components apart.
_BLUR = 0.015
_STEPS = 8  # rough groups cost only noise
#: With this many members on average, most groups fit one tile. Their number is kept in the second's range.
_MEMBERS, _GROUPS = 11, (96, 1024)
#: The first step may list this many tiles per unit of width.
_MOST_FIRST_STEP = 3
#: With fewer groups of groups than this, a bright source's best pairs can be lost.
_COARSE_GROUPS = 32


def group_levels(fluxes: Mixture, reference: int, parts: int, width: int) -> list[IntArray]:
    """Each component's group at each level, from the coarsest, for a search of tuples of `parts`.

    A narrow search is less noisy with fewer, larger groups. Groups of groups come on top of them if trying
    all their tuples would outweigh the later steps.
    """
    count = int(np.clip(min(len(fluxes) // _MEMBERS, 3 * width), *_GROUPS))
    labels = group_components(fluxes, reference, count)
    if not 0 < _MOST_FIRST_STEP * width < math.comb(count + parts - 1, parts) / LANES:
        return [labels]
    coarse = max(count // _MEMBERS, min(count // 4, _COARSE_GROUPS))
    return [group_components(summaries(fluxes, labels), reference, coarse)[labels], labels]


def group_components(fluxes: Mixture, reference: int, n_groups: int) -> IntArray:
    """A label for each component, from 0 up with none unused; there are at most `n_groups`.

    This is k-means with the Kullback-Leibler divergence for its distance (Goldberger and Roweis
    2004). It affects only the search's noise, never its expectation.
    """
    size = np.sqrt(fluxes.means**2 + np.einsum("kii->ki", fluxes.covariances))
    covariances = fluxes.covariances + (_BLUR * size[:, :, None]) ** 2 * np.eye(fluxes.dimensions)
    blurred = Mixture(np.sqrt(fluxes.weights), fluxes.means, covariances)
    features = np.log(size / size[:, [reference]])
    features[:, reference] = 0.5 * np.log(size[:, reference])
    labels = _bisect(features, blurred.weights, n_groups)

    i, j = np.tril_indices(fluxes.dimensions)
    second_moments = covariances[:, i, j] + fluxes.means[:, i] * fluxes.means[:, j]
    moments = np.column_stack([np.ones(len(fluxes)), fluxes.means, second_moments])
    for _ in range(_STEPS):
        groups = blurred.merged(labels)
        precision = np.linalg.inv(groups.covariances)
        pull = np.einsum("gij,gj->gi", precision, groups.means)
        constant = np.linalg.slogdet(groups.covariances)[1] + np.einsum("gi,gi->g", pull, groups.means)
        terms = np.column_stack(
            [constant, -2 * pull, (precision * (2 - np.eye(fluxes.dimensions)))[:, i, j]]
        ).T
        nearest = [
            (moments[start:stop] @ terms).argmin(axis=1) for start, stop in row_ranges(len(moments), 128)
        ]
        labels = np.unique(np.concatenate(nearest), return_inverse=True)[1]
    return labels


def _bisect(features: FloatArray, weights: FloatArray, n_groups: int) -> IntArray:
    """Start by cutting the most scattered group in two, again and again."""

    def entry(members: IntArray) -> tuple[float, int, IntArray, IntArray]:
        """Minus the scatter, a number that breaks ties, and the two halves."""
        own, share = features[members], weights[members]
        offsets = own - share @ own / share.sum()
        variances = share @ offsets**2
        upper = offsets[:, variances.argmax()] > 0
        halves = members[upper], members[~upper]
        return (-variances.sum() if all(map(len, halves)) else 0.0), members[0], *halves

    groups = [entry(np.arange(len(features)))]
    while len(groups) < n_groups and groups[0][0] < 0:
        for half in heapq.heappop(groups)[2:]:
            heapq.heappush(groups, entry(half))
    labels = np.empty(len(features), np.intp)
    for label, (*_, upper, lower) in enumerate(groups):
        labels[upper] = labels[lower] = label
    return labels
