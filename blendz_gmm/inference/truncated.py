"""Draws for sources whose posteriors lie almost wholly outside the bounds.

A few trial draws from each candidate tuple show how much of it is inside, and which bounds are the tightest.
The tuples are then chosen by what they have inside, and the tightest bounds are met first.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp, softmax

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.inference.kernels.bundles import Draws, Observations
from blendz_gmm.inference.kernels.streams import scramble, systematic_picks
from blendz_gmm.inference.sampler import Sampler

#: A trial is one noisy draw, so tuples are chosen by their weights to this power.
_TEMPERING = 0.7


def draw_truncated(
    sampler: Sampler,
    sources: Observations,
    states: Array,
    tuples: IntArray,
    ln_weights: FloatArray,
    count: int,
) -> tuple[Draws, FloatArray]:
    """`count` draws for each source, and the ln of the factor by which their weights were divided.

    `tuples` (sources, candidates, parts) and `ln_weights` are the unbounded posterior's components.
    """
    unknowns = sampler.prior.parts * sampler.prior.nodes.dimensions
    orders, chance = np.tile(np.arange(unknowns), (len(states), 1)), softmax(ln_weights, axis=1)
    for _ in range(2):  # the first trial is in no useful order
        _, ln_inside, tightness = sampler.draw_inside(sources, states, tuples, orders)
        orders = np.argsort(-np.einsum("suc,sc->su", tightness, chance), axis=1, stable=True)
        ln_chance = _TEMPERING * np.nan_to_num(ln_weights + ln_inside, nan=-1e30)
        ln_chance -= logsumexp(ln_chance, axis=1, keepdims=True)
        chance = np.exp(ln_chance)

    picks = systematic_picks(chance, (scramble(~states) >> np.uint64(11)) * 2.0**-53, count)
    chosen = np.take_along_axis(tuples, picks[:, :, None], axis=1)
    draws, ln_inside, _ = sampler.draw_inside(sources, states, chosen, orders)
    ln_weight = np.take_along_axis(ln_weights - ln_chance, picks, axis=1) + ln_inside
    ln_factor = ln_weight.max(axis=1)
    draws.weight[:] = np.exp(ln_weight - ln_factor[:, None])
    return draws._replace(wide_mean=draws.mean, wide_sigma=draws.sigma), ln_factor
