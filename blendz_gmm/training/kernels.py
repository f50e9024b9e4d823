"""The expectation step of extreme deconvolution."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.mixture.kernels import assemble, back_substitute, factorise, packed, work_array
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.compilation import lean_kernel
from blendz_gmm.simd.elementary import LN_ZERO, exp, log, maximum
from blendz_gmm.simd.lanes import LANES, Reals, get, largest, put
from blendz_gmm.simd.routines import run

#: A component adds to the sums of a tile if a responsibility there is above e^this: 1e-4 of a galaxy.
LN_RESPONSIBLE = -9.0
#: A component stays `active` for a tile while a responsibility there is above e^this. The factor
#: of 150 leaves it room to grow before all components are tried again.
LN_ACTIVE = -14.0


def add_moments(sizes: tuple[int], tile: Reals, base: Reals, shares: Reals, sums: Reals, work: Reals) -> None:
    """A routine: add share * (1, u, u u^T - S^-1) to `sums`, with u = S^-1 (value - mean)."""
    size, share = sizes[0], get(shares, 0)
    assemble(tile, base, size, work)
    factorise(work, size, size + 1)
    back_substitute(work, size, size)
    put(sums, 0, get(sums, 0) + share)
    for i in range(size - 1, -1, -1):
        weighted = share * get(work, size * size + i)
        put(sums, 1 + i, get(sums, 1 + i) - weighted)
        # Takahashi's recurrence builds S^-1 in the unused upper triangle, from the last row up.
        for j in range(size - 1, i - 1, -1):
            inverse = get(work, i * size + i) if i == j else 0.0
            for k in range(i + 1, size):
                inverse -= get(work, k * size + i) * get(work, min(k, j) * size + max(k, j))
            put(work, i * size + j, inverse)
            slot = 1 + size + packed(j, i)
            put(sums, slot, get(sums, slot) + weighted * get(work, size * size + j) - share * inverse)


def expectation(
    routines: tuple[int, int],
    size: int,
    tiles: FloatArray,
    weights: FloatArray,
    components: FloatArray,
    active: BoolArray,
    ln_likelihood: FloatArray,
) -> FloatArray:
    """Fill in each galaxy's likelihood, and return the sums from which the maximisation step follows.

    Args:
        routines: The addresses of `score` and `add_moments` for `size` dimensions.
        tiles: (tiles, columns, LANES): the `measurement_rows` of 16 galaxies. Alike galaxies share
            a tile, so that most components can be skipped for all of them.
        weights, ln_likelihood: (tiles, LANES).
        components: (components, columns): ln weight, mean and covariance. The sums have the same shape.
        active: (tiles, components): which pairs to compute. Negligible ones are switched off.
    """
    scores, sums = aligned_zeros(len(components), 2, LANES), aligned_zeros(*components.shape, LANES)
    _expect(routines, tiles, weights, components, active, work_array(size), scores, ln_likelihood, sums)
    return np.einsum("kcl->kc", sums)


@lean_kernel
def _expect(
    routines: tuple[int, int],
    tiles: FloatArray,
    weights: FloatArray,
    components: FloatArray,
    active: BoolArray,
    work: FloatArray,
    scores: FloatArray,
    ln_likelihood: FloatArray,
    sums: FloatArray,
) -> None:
    for t in range(len(tiles)):
        best, density = LN_ZERO, 0.0
        for k in range(len(components)):
            if active[t, k]:
                run(routines[0], (tiles[t], components[k], scores[k], work))
                best = maximum(get(scores, 2 * k), best)
        for k in range(len(components)):
            if active[t, k]:
                density += exp(get(scores, 2 * k) - best)
        ln_density = best + log(density)
        put(ln_likelihood, t, ln_density)
        for k in range(len(components)):
            if active[t, k]:
                ln_share = get(scores, 2 * k) - ln_density
                strongest = largest(ln_share)
                active[t, k] = strongest > LN_ACTIVE
                if strongest > LN_RESPONSIBLE:
                    put(scores, 2 * k, exp(ln_share) * get(weights, t))
                    run(routines[1], (tiles[t], components[k], scores[k], sums[k], work))
