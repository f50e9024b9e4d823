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
#: With only the faintest left to open, the summaries are good. 2/3 of the width then do, down to this.
_FEWEST = 128
#: The tails that `_share_out` can give the weights. Under the last, every tuple has the same.
_GAUSSIAN, _STUDENT, _TEMPERED, _FLAT = range(4)
#: By the number of orderings that a sorted tuple has, which is at most 3! = 6.
_LN_COUNT = (LN_ZERO, *(math.log(count) for count in range(1, 7)))


class Beam(NamedTuple):
    """Scratch space. Scored tuples are kept by tile: in a tile, one constituent's node varies."""

    #: (capacity, constituents): the nodes of each tile's first lane.
    nodes: IntArray
    #: (capacity,): the ln of the weight that a tile is owed for earlier thinnings.
    ln_carried: FloatArray
    #: (capacity, 2, LANES): the outputs of `score`. To stay in the cache, the ln weights are then replaced by
    #: shares, and chi^2 by the running total of the chances within the tile.
    scored: FloatArray
    #: For `_pick`: the sum of the chances before each tile, and the tile of each pick.
    levels: FloatArray
    owners: IntArray
    #: The tuples that survived the last thinning, their shares, and the ln weights that they carry.
    survivors: IntArray
    share: FloatArray
    ln_survivor: FloatArray
    #: The arguments of `score`.
    base: FloatArray
    work: FloatArray

    @classmethod
    def sized(cls, tree: Tree, constituents: int, bands: int, capacity: int, survivors: int) -> Beam:
        """Room to list `capacity` tiles at a step, and for `survivors` tuples to come of them."""
        zeros = functools.partial(aligned_zeros, dtype=tree.rows.dtype)
        return cls(
            nodes=np.zeros((capacity, constituents), np.int32),
            ln_carried=zeros(capacity),
            scored=zeros(capacity, 2, LANES),
            levels=np.zeros(capacity),
            owners=np.zeros(survivors + 1, np.int32),
            survivors=np.zeros((survivors, constituents), np.int32),
            share=zeros(survivors + LANES),
            ln_survivor=zeros(survivors + LANES),
            base=zeros(tree.rows.shape[1]),
            work=work_array(bands, dtype=tree.rows.dtype),
        )


@block
def _ln_orderings(a: Lanes, nodes: IntArray, row: int) -> Lanes:
    """How many tuples each sorted tuple (a, b, c) stands for, with b and c from a row of `nodes`."""
    n = nodes.shape[1]
    if n == 1:
        return 0 * a
    b, c = nodes[row, 1], nodes[row, n - 1]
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
            for tile in range(b // LANES + 1 if n > 1 else tree.members[0]):
                if least + tree.tile_reach[0, tile] <= high and most + tree.tile_reach[1, tile] >= low:
                    for position in range(n):
                        beam.nodes[count, position] = (tile * LANES, b, c)[position]
                    count += 1
    return count


@block
def _list_members(tree: Tree, survivors: int, position: int, beam: Beam) -> int:
    """List the tiles that replace each survivor's group at `position` by its members."""
    count = 0
    for survivor in range(survivors):
        group = beam.survivors[survivor, position]
        for tile in range(tree.members[group], tree.members[group + 1]):
            _copy_tuple(beam.survivors, survivor, beam.nodes, count)
            beam.nodes[count, position], beam.ln_carried[count] = tile * LANES, beam.ln_survivor[survivor]
            count += 1
    return count


@block
def _copy_tuple(source: IntArray, row: int, target: IntArray, place: int) -> None:
    """There are at most three constituents, and a loop over so few would be slow."""
    last = source.shape[1] - 1
    target[place, 0], target[place, last >> 1], target[place, last] = (
        source[row, 0],
        source[row, last >> 1],
        source[row, last],
    )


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
def _share_out(beam: Beam, count: int, first: bool, tails: int, bands: int) -> tuple[float, float, float]:
    """Turn the scores into weights over the largest. Return ln largest, their sum and their mean chi^2."""
    best, scored = LN_ZERO, beam.scored
    for entry in range(count):
        ln_weight, own = get(scored, 2 * entry), get(scored, 2 * entry + 1)
        if first:
            ln_weight += _ln_orderings(lane_numbers(scored) + beam.nodes[entry, 0], beam.nodes, entry)
        else:
            ln_weight += beam.ln_carried[entry]
        if tails == _STUDENT:
            own = minimum(own, _MOST_CHI2)
            ln_weight += 0.5 * own - 0.5 * (_FREEDOM + bands) * log(1 + own * (1 / _FREEDOM))
        elif tails == _TEMPERED:
            ln_weight += 0.5 * (1 - _TEMPERING) * own
        elif tails == _FLAT:
            ln_weight = if_less(0.5 * LN_ZERO, ln_weight, 0.0, LN_ZERO)
        put(scored, 2 * entry, ln_weight)
        best = maximum(ln_weight, best)
    ln_best, shares, chi2 = largest(best), 0.0, 0.0
    for entry in range(count):
        share = exp(get(scored, 2 * entry) - ln_best)
        put(scored, 2 * entry, share)
        shares += share
        chi2 += share * get(scored, 2 * entry + 1)
    return ln_best, total(shares), total(chi2) / total(shares)


@block
def _scale_to_fill(beam: Beam, count: int, shares: float, width: int) -> float:
    """The scale at which the chances of survival, min(1, scale * share), sum to at most `width`."""
    scale = min(width / shares, _CERTAIN_RATIO)
    for _ in range(8):  # every round leaves valid chances, so stopping early only wastes some width
        certain, rest = 0.0, 0.0
        for entry in range(count):
            chance = scale * get(beam.scored, 2 * entry)
            certain += if_less(chance, 1.0, 0.0, 1.0)
            rest += if_less(chance, 1.0, chance, 0.0)
        room = width - total(certain)
        if total(rest) > 0.9 * room or room <= 0 or scale == _CERTAIN_RATIO:
            break
        scale = min(scale * room / total(rest), _CERTAIN_RATIO)
    return scale


@block
def _pick(beam: Beam, count: int, position: int, scale: float, cap: float, start: float, limit: int) -> int:
    """Systematic sampling: take a tuple min(`cap`, `scale` * share) times on average; `limit` at most."""
    # Each tile marks the first pick that could fall in it. So no branch depends on a share.
    owners, scored, level = beam.owners, beam.scored, -start
    for pick in range(limit + 1):
        owners[pick] = 0
    for entry in range(count):
        put(scored, 2 * entry + 1, running_total(minimum(scale * get(scored, 2 * entry), cap)))
    for entry in range(count):
        owners[min(int(level + 1), limit)], beam.levels[entry] = entry, level
        level += scored[entry, 1, LANES - 1]
    taken, entry = 0, 0
    for pick in range(min(int(level + 1), limit)):
        entry = max(entry, owners[pick])
        lanes = lanes_less(pick - beam.levels[entry], get(scored, 2 * entry + 1))
        lanes &= lanes_less(0.0, get(scored, 2 * entry))
        if not lanes:  # rounding put the pick in an empty lane
            continue
        lane = first_lane(lanes)
        _copy_tuple(beam.nodes, entry, beam.survivors, taken)
        beam.survivors[taken, position] = beam.nodes[entry, position] + lane
        beam.share[taken], beam.ln_survivor[taken] = scored[entry, 0, lane], beam.ln_carried[entry]
        taken += 1
    return taken


@block
def _reweight(beam: Beam, taken: int, first: bool, scale: float) -> None:
    """Give each survivor the weight that makes up for its chance."""
    for survivor in range(taken if first else 0):
        beam.ln_survivor[survivor] = _ln_orderings(
            float(beam.survivors[survivor, 0]), beam.survivors, survivor
        )
    for start in range(0, taken, LANES):
        chance = minimum(scale * load(beam.share, start), 1.0)
        store(beam.ln_survivor, start, load(beam.ln_survivor, start) - log(chance))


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
            tails = _GAUSSIAN if last else _FLAT if not width else _STUDENT if fits else _TEMPERED
            ln_best, shares, mean_chi2 = _share_out(beam, count, step == 0, tails, bands)
            if last and fits and not mean_chi2 < bands + RETRY_CHI2:
                step, position, fits = 0, 0, False
                count = _list_group_tuples(tree, n, -math.inf, math.inf, beam)
                continue

            room = (
                wanted if last else max(2 * width // 3, min(width, _FEWEST)) if step == steps - 1 else width
            )
            scale, cap, limit = 1.0, 1.0, wanted if last else room + 1 if width else len(beam.survivors)
            if last and not distinct:
                scale, cap = wanted / shares, math.inf
            elif room:
                scale = _scale_to_fill(beam, count, shares, room)
            taken = _pick(
                beam, count if shares > 0 else 0, position, scale, cap, uniform(states, source), limit
            )
            if last:
                break
            _reweight(beam, taken, step == 0, scale)
            position = n - 1 - step % n  # the brightest first, since it constrains the others most
            step += 1
            count = _list_members(tree, taken, position, beam)

        ln_best += sources.ln_constant[source]
        ln_sum[source] = ln_best + math.log(shares) if ln_best > 0.5 * LN_ZERO else math.nan
        chi2[source] = mean_chi2
        for index in range(wanted):  # with nothing taken, a node that is left from before is as good as any
            _copy_tuple(beam.survivors, min(index, max(taken - 1, 0)), chosen[source], index)
        for index in range(wanted if distinct else 0):
            ln_weight = ln_best + math.log(max(beam.share[index], 1 / scale))
            ln_chosen[source, index] = ln_weight if index < taken else LN_ZERO
