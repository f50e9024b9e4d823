"""From weighted draws to the samples that are kept, which have equal weights and come in random order."""

from __future__ import annotations

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.inference.kernels.bundles import Draws
from blendz_gmm.inference.kernels.streams import pick_evenly, uniform
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.lanes import LANES, load, total


@block
def _shuffled_picks(weights: FloatArray, states: Array, source: int, picks: IntArray) -> bool:
    """Systematic sampling, in random order. Say if there was any weight."""
    sums = 0.0
    for start in range(0, len(weights), LANES):
        sums += load(weights, start)
    pick_evenly(weights, total(sums), uniform(states, source), picks)
    for pick in range(len(picks)):
        place = int(uniform(states, source) * (pick + 1))
        picks[pick], picks[place] = picks[place], picks[pick]
    return total(sums) > 0


@lean_kernel
def resample(
    draws: Draws,
    states: Array,
    by_redshift: bool,
    scale: FloatArray,
    rows: IntArray,
    picks: IntArray,
    redshifts: FloatArray,
    fluxes: FloatArray,
) -> None:
    """Fill the `rows` of `redshifts` (sources, samples, constituents) and of `fluxes` (the same, and bands).

    Args:
        by_redshift: Whether each sample's constituents are sorted.
        scale: What each band's fluxes are multiplied by. It is empty if constituents have no fluxes.
        picks: Scratch, with an entry for each sample.
    """
    n = redshifts.shape[2]
    for source in range(len(rows)):
        if not _shuffled_picks(draws.weight[source], states, source, picks):
            continue
        drawn, row = draws.redshift[source], rows[source]
        for part in range(n):
            for sample in range(len(picks)):
                pick, place = picks[sample], 0 if by_redshift else part
                for other in range(n if by_redshift else 0):
                    tie = other < part and drawn[other, pick] == drawn[part, pick]
                    place += (drawn[other, pick] < drawn[part, pick]) | tie
                redshifts[row, sample, place] = drawn[part, pick]
                for band in range(len(scale)):
                    fluxes[row, sample, place, band] = draws.flux[source, part, band, pick] * scale[band]
