"""The likelihood of one source under 16 components at once, each with the same companions."""

from __future__ import annotations

from typing import NamedTuple

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.mixture.compilation import block
from blendz_gmm.mixture.kernels.elementary import LN_ZERO, maximum
from blendz_gmm.mixture.kernels.factor import factorise, get, inner, packed, put
from blendz_gmm.mixture.kernels.lanes import Lanes

#: Components are skipped when the reference flux is more than this many sigma from theirs...
WINDOW = 4.5
#: ...unless chi^2 then exceeds the number of bands by this much, and all of them are tried.
RETRY_CHI2 = 14.0


class Observations(NamedTuple):
    """Sources in the prior's units.

    `rows` has the layout of a component (`packing.as_rows`) with minus the flux for its mean and
    the noise for its covariance. Adding components' rows to it gives the residual and S.
    """

    rows: FloatArray
    #: (sources, bands): the indices of the observed bands, in order, and then padding.
    observed: IntArray
    n_observed: IntArray
    #: (sources, 2): the range of true reference fluxes that is worth trying.
    window: FloatArray


@block
def assemble(tile: FloatArray, base: FloatArray, observed: IntArray, size: int, work: FloatArray) -> None:
    """Put S and, below it, minus the residual in `work`, for the first `size` bands of `observed`."""
    first_covariance = 1 + len(observed)
    for i in range(size):
        put(work, size * size + i, get(tile, 1 + observed[i]) + base[1 + observed[i]])
        row = first_covariance + packed(observed[i], 0)
        for j in range(i + 1):
            put(work, i * size + j, get(tile, row + observed[j]) + base[row + observed[j]])


@block
def score(
    tile: FloatArray, base: FloatArray, observed: IntArray, size: int, work: FloatArray
) -> tuple[Lanes, Lanes]:
    """ln(weight * likelihood) without the factors of 2 pi, and chi^2."""
    assemble(tile, base, observed, size, work)
    ln_det = factorise(work, size, size + 1)
    chi2 = inner(work, size, size, size)
    return maximum(get(tile, 0) + base[0] - 0.5 * (ln_det + chi2), LN_ZERO), chi2
