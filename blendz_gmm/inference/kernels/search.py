"""The sum over all tuples of components, by a stochastic beam search.

Components are gathered in groups, each summarised by one Gaussian, and those may be gathered in turn.
Every tuple of the coarsest groups that can give the observed reference flux is scored. Then, one constituent
at a time, the list is thinned and each survivor's group is opened. A tuple that survives with probability p
carries the weight 1/p, so the sum is unbiased however rough the summaries are.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.inference.kernels.bundles import RETRY_CHI2, Observations, Tree
from blendz_gmm.inference.kernels.streams import uniform
from blendz_gmm.mixture.kernels import work_array
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.elementary import LN_ZERO, exp, log, maximum, minimum
from blendz_gmm.simd.lanes import (
    LANES,
    Lanes,
    first_lane,
    get,
    if_less,
    lane_numbers,
    lanes_less,
    largest,
    load,
    put,
    running_total,
    store,
    total,
)
from blendz_gmm.simd.routines import run

#: Members can lie far out in their group's Gaussian, so thinning takes it for a Student's t of this degree.
_FREEDOM = 15.0
#: That cannot rank the tuples of a source that all of them fit badly. Its chi^2 is scaled by this instead.
_TEMPERING = 0.7
#: Past this chi^2 the tails are Gaussian again, since cancelling a larger one would leave only rounding.
_MOST_CHI2 = 1e4
#: Tuples this far below the best, with those tails, hardly add to the sum, so are not sure to survive.
_CERTAIN_RATIO = 1e5
#: With only the faintest left to open, the summaries are good. Half the width then does, down to this many.
_FEWEST_HALVED = 128
#: By the number of orderings that a sorted tuple has, which is at most 3! = 6.
_LN_COUNT = (LN_ZERO, *(math.log(count) for count in range(1, 7)))


class Beam(NamedTuple):
    """Scratch space. Scored tuples are kept by tile: in a tile, one constituent's node varies."""

    #: (capacity, constituents): the nodes of each tile's first lane.
    nodes: IntArray
    #: (capacity, 2, LANES): the outputs of `score`.
    scored: FloatArray
    #: (capacity, LANES) each. `ln_carried` is the weight that is owed to thinning and to counting orderings.
    share: FloatArray
    ln_carried: FloatArray
    #: The tuples that survived the last thinning, their chances of that, and the ln weights that they had.
    survivors: IntArray
    chance: FloatArray
    ln_survivor: FloatArray
    #: For `_pick`: the sum of the shares within each tile and before it, and the tile of each pick.
    running: FloatArray
    levels: FloatArray
    owners: IntArray
    #: The arguments of `score`.
    base: FloatArray
    work: FloatArray

    @classmethod
    def sized(cls, tree: Tree, constituents: int, bands: int, capacity: int, survivors: int) -> Beam:
        """Room to list `capacity` tiles at a step, and for `survivors` tuples to come of them."""
        zeros = functools.partial(aligned_zeros, dtype=tree.rows.dtype)
        return cls(
            nodes=np.zeros((capacity, constituents), np.int32),
            scored=zeros(capacity, 2, LANES),
            share=zeros(capacity, LANES),
            ln_carried=zeros(capacity, LANES),
            survivors=np.zeros((survivors, constituents), np.int32),
            chance=zeros(survivors + LANES),
            ln_survivor=zeros(survivors + LANES),
            running=zeros(capacity, LANES),
            levels=np.zeros(capacity),
            owners=np.zeros(survivors + 1, np.int32),
            base=zeros(tree.rows.shape[1]),
            work=work_array(bands, dtype=tree.rows.dtype),
        )


@block
def _ln_orderings(a: Lanes, b: int, c: int, n: int) -> Lanes:
    """How many tuples each sorted tuple (a, b, c) stands for."""
    tied, distinct = (1, 2) if n == 2 else (1, 3) if b == c else (3, 6)
    return if_less(a, b, _LN_COUNT[distinct], if_less(b, a, LN_ZERO, _LN_COUNT[tied]))


@block
def _list_group_tuples(tree: Tree, n: int, low: float, high: float, beam: Beam) -> int:
    """List the tiles of tuples (a <= b <= c) that can have a reference flux between `low` and `high`."""
    count = 0
    for c in range(tree.n_groups if n > 2 else 1):
        for b in range(c + 1 if n > 2 else tree.n_groups if n > 1 else 1):
            least = (tree.reach[b, 0] if n > 1 else 0.0) + (tree.reach[c, 0] if n > 2 else 0.0)
            most = (tree.reach[b, 1] if n > 1 else 0.0) + (tree.reach[c, 1] if n > 2 else 0.0)
            for tile in range(b // LANES + 1 if n > 1 else len(tree.tile_reach)):
                if least + tree.tile_reach[tile, 0] <= high and most + tree.tile_reach[tile, 1] >= low:
                    for position in range(n):
                        beam.nodes[count, position] = (tile * LANES, b, c)[position]
                    a = lane_numbers(beam.share) + tile * LANES
                    put(beam.ln_carried, count, _ln_orderings(a, b, c, n) if n > 1 else 0.0)
                    count += 1
    return count


@block
def _list_members(tree: Tree, survivors: int, position: int, beam: Beam) -> int:
    """List the tiles that replace each survivor's group at `position` by its members."""
    count = 0
    for survivor in range(survivors):
        group = beam.survivors[survivor, position]
        for tile in range(tree.members[group], tree.members[group + 1]):
            for other in range(beam.nodes.shape[1]):
                beam.nodes[count, other] = beam.survivors[survivor, other]
            beam.nodes[count, position] = tile * LANES
            put(beam.ln_carried, count, beam.ln_survivor[survivor])
            count += 1
    return count


@block
def _score_listed(score: int, tree: Tree, source: FloatArray, count: int, position: int, beam: Beam) -> None:
    nodes, n, columns = beam.nodes, beam.nodes.shape[1], len(beam.base)
    first, second = (position + 1) % n, (position + 2) % n  # the companions, as far as there are any
    for entry in range(count):
        for start in range(0, columns, LANES):
            base = load(source, start)
            if n > 1:
                base += load(tree.rows, nodes[entry, first] * columns + start)
            if n > 2:
                base += load(tree.rows, nodes[entry, second] * columns + start)
            store(beam.base, start, base)
        run(score, (tree.tiles[nodes[entry, position] // LANES], beam.base, beam.scored[entry], beam.work))


@block
def _share_out(beam: Beam, count: int, bands: int, exact: bool, fits: bool) -> tuple[float, float, float]:
    """Set `share` to the weights over the largest. Return ln largest, their sum and their mean chi^2.

    Unless they are `exact` they have heavy tails, of the kind for a source that `fits` or one that does not.
    """
    best = LN_ZERO
    for entry in range(count):
        ln_weight, own = (
            get(beam.scored, 2 * entry) + get(beam.ln_carried, entry),
            get(beam.scored, 2 * entry + 1),
        )
        if not exact and fits:
            own = minimum(own, _MOST_CHI2)
            ln_weight += 0.5 * own - 0.5 * (_FREEDOM + bands) * log(1 + own * (1 / _FREEDOM))
        elif not exact:
            ln_weight += 0.5 * (1 - _TEMPERING) * own
        put(beam.share, entry, ln_weight)
        best = maximum(ln_weight, best)
    ln_best = largest(best)
    shares, chi2 = 0.0, 0.0
    for entry in range(count):
        share = exp(get(beam.share, entry) - ln_best)
        put(beam.share, entry, share)
        shares += share
        chi2 += share * get(beam.scored, 2 * entry + 1)
    return ln_best, total(shares), total(chi2) / total(shares)


@block
def _cap_shares(beam: Beam, count: int, shares: float, width: int) -> None:
    """Turn `share` into chances of survival, min(1, scale * share), that sum to at most `width`."""
    scale = min(width / shares, _CERTAIN_RATIO)
    for _ in range(8):  # every round leaves valid chances, so stopping early only wastes some width
        certain, rest = 0.0, 0.0
        for entry in range(count):
            chance = scale * get(beam.share, entry)
            certain += if_less(chance, 1.0, 0.0, 1.0)
            rest += if_less(chance, 1.0, chance, 0.0)
        room = width - total(certain)
        if total(rest) > 0.9 * room or room <= 0 or scale == _CERTAIN_RATIO:
            break
        scale = min(scale * room / total(rest), _CERTAIN_RATIO)
    for entry in range(count):
        put(beam.share, entry, minimum(scale * get(beam.share, entry), 1.0))


@block
def _pick(beam: Beam, count: int, position: int, step: float, start: float, limit: int, exact: bool) -> int:
    """Systematic sampling: take a tuple each time the running sum of `share` passes another `step`.

    Each survivor's `ln_survivor` is what it carries or, if `exact`, its whole weight.
    """
    # Each tile marks the first pick that could fall in it. So no branch depends on a share.
    owners, level, per_step = beam.owners, -start, 1 / step
    for pick in range(limit + 1):
        owners[pick] = 0
    for entry in range(count):
        put(beam.running, entry, running_total(get(beam.share, entry) * per_step))
    for entry in range(count):
        owners[min(int(level + 1), limit)], beam.levels[entry] = entry, level
        level += beam.running[entry, LANES - 1]
    taken, entry = 0, 0
    for pick in range(min(int(level + 1), limit)):
        entry = max(entry, owners[pick])
        lanes = lanes_less(pick - beam.levels[entry], get(beam.running, entry))
        lanes &= lanes_less(0.0, get(beam.share, entry))
        if not lanes:  # rounding put the pick in an empty lane
            continue
        lane = first_lane(lanes)
        for other in range(beam.nodes.shape[1]):
            beam.survivors[taken, other] = beam.nodes[entry, other]
        beam.survivors[taken, position] += lane
        if step == 1:
            beam.chance[taken] = beam.share[entry, lane]
            beam.ln_survivor[taken] = beam.ln_carried[entry, lane] + (
                beam.scored[entry, 0, lane] if exact else 0
            )
        taken += 1
    for first in range(0, taken, LANES):
        store(beam.ln_survivor, first, load(beam.ln_survivor, first) - log(load(beam.chance, first)))
    return taken


@lean_kernel
def search(
    score: int,
    tree: Tree,
    sources: Observations,
    states: Array,
    width: int,
    distinct: bool,
    beam: Beam,
    chosen: IntArray,
    ln_chosen: FloatArray,
    ln_sum: FloatArray,
    chi2: FloatArray,
) -> None:
    """Sum weight * likelihood over tuples of components, and choose tuples from the posterior.

    Args:
        score: The address of the routine `score`.
        width: About how many tuples survive a thinning; 0 for all.
        distinct: If false, `chosen` holds tuples in proportion to their weight. If true it holds
            as many different ones as fit, with their ln weights in `ln_chosen`.
        chosen: (sources, tuples, constituents): nodes.
        ln_sum: (sources,).
        chi2: (sources,): the posterior mean.
    """
    n, wanted = chosen.shape[2], chosen.shape[1]
    steps = n * tree.depth
    for source in range(len(sources.rows)):
        bands, step, position, fits = sources.n_observed[source], 0, 0, True
        count = _list_group_tuples(tree, n, sources.window[source, 0], sources.window[source, 1], beam)
        while True:
            _score_listed(score, tree, sources.rows[source], count, position, beam)
            last = step == steps
            ln_best, shares, mean_chi2 = _share_out(beam, count, bands, last, fits)
            if last and fits and not mean_chi2 < bands + RETRY_CHI2:
                step, position, fits = 0, 0, False
                count = _list_group_tuples(tree, n, -math.inf, math.inf, beam)
                continue

            halved = max(width // 2, min(width, _FEWEST_HALVED))
            room = wanted if last else halved if step == steps - 1 else width
            spacing, limit = 1.0, wanted if last else room + 1 if width else len(beam.survivors)
            if last and not distinct:
                spacing = shares / wanted
            elif room:
                _cap_shares(beam, count, shares, room)
            else:
                for entry in range(count):
                    put(
                        beam.share,
                        entry,
                        get(beam.scored, 2 * entry) + get(beam.ln_carried, entry) > 0.5 * LN_ZERO,
                    )
            start = uniform(states, source)
            taken = _pick(beam, count if shares > 0 else 0, position, spacing, start, limit, last)
            if last:
                break
            position = n - 1 - step % n  # the brightest first, since it constrains the others most
            step += 1
            count = _list_members(tree, taken, position, beam)

        ln_best += sources.ln_constant[source]
        ln_sum[source] = ln_best + math.log(shares) if ln_best > 0.5 * LN_ZERO else math.nan
        chi2[source] = mean_chi2
        for index in range(wanted):
            for other in range(n):
                chosen[source, index, other] = beam.survivors[min(index, taken - 1), other] if taken else 0
        for index in range(wanted if distinct else 0):
            ln_chosen[source, index] = (
                beam.ln_survivor[index] + sources.ln_constant[source] if index < taken else LN_ZERO
            )
