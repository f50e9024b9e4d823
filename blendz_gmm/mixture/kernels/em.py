"""The expectation step of extreme deconvolution."""

from __future__ import annotations

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.mixture.compilation import block, lean_kernel
from blendz_gmm.mixture.kernels.elementary import LN_ZERO, exp, log, maximum
from blendz_gmm.mixture.kernels.factor import back_substitute, factorise, get, inner, packed, put
from blendz_gmm.mixture.kernels.lanes import Lanes, largest, spread

#: A component adds to the sums of a tile if a responsibility there is above e^this.
LN_RESPONSIBLE = -9.0
#: A component stays `active` for a tile while a responsibility there is above e^this.
LN_ACTIVE = -14.0


@block
def _add_moments(work: FloatArray, size: int, share: Lanes, sums: FloatArray) -> None:
    """Add share * (1, u, u u^T - S^-1), with u = S^-1 r, from a factorised array."""
    back_substitute(work, size, size)
    put(sums, 0, get(sums, 0) + share)
    for i in range(size - 1, -1, -1):
        weighted = share * get(work, size * size + i)
        put(sums, 1 + i, get(sums, 1 + i) + weighted)
        # Takahashi's recurrence builds S^-1 in the unused upper triangle, from the last row up.
        for j in range(size - 1, i - 1, -1):
            inverse = get(work, i * size + i) if i == j else spread(0.0)
            for k in range(i + 1, size):
                inverse -= get(work, k * size + i) * get(work, min(k, j) * size + max(k, j))
            put(work, i * size + j, inverse)
            slot = 1 + size + packed(j, i)
            put(sums, slot, get(sums, slot) + weighted * get(work, size * size + j) - share * inverse)


@lean_kernel
def expectation(
    tiles: FloatArray,
    components: FloatArray,
    size: int,
    active: BoolArray,
    work: FloatArray,
    scores: FloatArray,
    ln_likelihood: FloatArray,
    sums: FloatArray,
) -> None:
    """Each galaxy's likelihood, and the sums from which the maximisation step follows.

    Args:
        tiles: (tiles, 1 + size + triangle, LANES): weight, values and noise of 16 galaxies. Alike
            galaxies share a tile, so that most components can be skipped for all of them.
        components: (components, 1 + size + triangle): ln weight, mean and covariance.
        active: (tiles, components): which pairs to compute. Negligible ones are switched off.
        work: (components, (size + 1) * size, LANES).
        scores: (components, LANES).
        ln_likelihood: (tiles, LANES), without the factors of 2 pi.
        sums: (components, 1 + size + triangle, LANES), added to: see `_add_moments`.
    """
    for t in range(len(tiles)):
        tile = tiles[t]
        best = spread(LN_ZERO)
        used = 0
        for k in range(len(components)):
            if not active[t, k]:
                continue
            component, matrix = components[k], work[used]
            slot = 1 + size
            for i in range(size):
                put(matrix, size * size + i, get(tile, 1 + i) - component[1 + i])
                for j in range(i + 1):
                    put(matrix, i * size + j, get(tile, slot) + component[slot])
                    slot += 1
            ln_det = factorise(matrix, size, size + 1)
            score = component[0] - 0.5 * (ln_det + inner(matrix, size, size, size))
            put(scores, used, score)
            best = maximum(score, best)
            used += 1

        density = spread(0.0)
        for position in range(used):
            density += exp(get(scores, position) - best)
        ln_density = best + log(density)
        put(ln_likelihood, t, ln_density)

        used = 0
        for k in range(len(components)):
            if not active[t, k]:
                continue
            ln_share = get(scores, used) - ln_density
            strongest = largest(maximum(ln_share, LN_ZERO))
            active[t, k] = strongest > LN_ACTIVE
            if strongest > LN_RESPONSIBLE:
                _add_moments(work[used], size, exp(ln_share) * get(tile, 0), sums[k])
            used += 1
