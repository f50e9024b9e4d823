"""The evidence of the flux in one band alone.

Dividing a source's evidence by it gives the evidence of the colours at that brightness, which no
selection in that band can change.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, softmax

from blendz_gmm.arrays import FloatArray
from blendz_gmm.inference.normaliser import PriorDraws
from blendz_gmm.inference.prior import Prior
from blendz_gmm.mixture.model import noticed
from blendz_gmm.photometry import Photometry

#: The counts are tabulated at this step in ln flux, which resolves the narrowest slice...
_STEP = 0.02
#: ...from this far below the faintest component's size. A galaxy fainter still adds no light.
_BELOW = 7.0
#: The share of draws inside the other bounds is smoothed over this much ln flux.
_SMOOTHING = 0.3
#: The noise is integrated over these deviates.
_DEVIATES = np.linspace(-4.5, 4.5, 37)
_TINY = 1e-300


class Brightness:
    """The density of the total flux in `band` under a prior, before it is divided by the normaliser."""

    def __init__(self, prior: Prior, draws: PriorDraws, band: int) -> None:
        self._band, self._scale, self._half_noticed = band, prior.scale[band], prior.half_noticed
        flux = prior.mixture.marginal([self._band])
        mean, sigma = flux.means, np.sqrt(flux.covariances[:, 0])
        brightest = prior.parts * (abs(mean) + 8 * sigma).max()
        edges = np.arange(np.log(np.hypot(mean, sigma).min()) - _BELOW, np.log(brightest), _STEP)
        self._ln_flux = 0.5 * (edges[1:] + edges[:-1])
        one = _binned(flux.weights, mean, sigma, np.exp(edges)) * _share_inside(draws, self._band, edges)
        total: FloatArray = one
        for _ in range(1, prior.parts):
            total = self._add(total, one)
        self._ln_density = np.log(np.maximum(total / _STEP, _TINY)) - self._ln_flux

    def ln_integral(self, photometry: Photometry) -> FloatArray:
        """Of the observed flux, per unit of flux. It is NaN where the band is unobserved."""
        flux, error = (
            values[:, [self._band]] / self._scale for values in (photometry.flux, photometry.error)
        )
        ln_true = np.log(np.maximum(flux + error * _DEVIATES, _TINY))
        density = np.exp(np.interp(ln_true, self._ln_flux, self._ln_density, left=-np.inf))
        weights = np.exp(-0.5 * _DEVIATES**2)
        density = np.einsum("sd,d->s", density, weights / weights.sum())
        return np.where(photometry.observed[:, self._band], np.log(density / self._scale + _TINY), np.nan)

    def companion_share(self, flux: FloatArray, level: FloatArray) -> FloatArray:
        """The quantile `level` of the fainter one's share, when two of these sources add up to `flux`."""
        ln_share = np.linspace(-_BELOW, np.log(0.5), 200)
        ln_flux = np.log(flux / self._scale)[:, None] + [[ln_share], [np.log1p(-np.exp(ln_share))]]
        ln_density = np.interp(ln_flux, self._ln_flux, self._ln_density).sum(axis=0) + ln_share
        ln_density += np.log(noticed(1 / np.expm1(-ln_share), self._half_noticed))
        below = np.cumsum(softmax(ln_density, axis=1), axis=1)
        return np.exp(ln_share[np.minimum((below < level[:, None]).sum(axis=1), len(ln_share) - 1)])

    def _add(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """The binned distribution of the sum of two fluxes.

        On a logarithmic grid, how far the sum lies above the brighter depends only on the gap between them.
        """
        size = len(first)
        total = np.zeros(2 * size)
        for gap in range(size):
            pairs = first[gap:] * second[: size - gap] + (gap > 0) * second[gap:] * first[: size - gap]
            pairs *= noticed(np.exp(-gap * _STEP), self._half_noticed)
            whole, part = divmod(np.log1p(np.exp(-gap * _STEP)) / _STEP, 1)
            start = gap + int(whole)
            total[start : start + len(pairs)] += (1 - part) * pairs
            total[start + 1 : start + 1 + len(pairs)] += part * pairs
        return total[:size]


def _binned(weights: FloatArray, mean: FloatArray, sigma: FloatArray, edges: FloatArray) -> FloatArray:
    """The mass of a mixture between each two edges. Components of like size are done together."""
    # Beyond these limits, the upper tail is 1 or 0 in double precision.
    low, high, mass = mean - 8 * sigma, mean + 38 * sigma, np.zeros(len(edges) - 1)
    for k in np.array_split(np.lexsort((high[:, 0], low[:, 0] > 0)), 1 + len(weights) // 100):
        first, last = np.searchsorted(edges, [low[k].min(), high[k].max()])
        first = max(first - 1, 0)
        # Upper tails, since a difference of probabilities near 1 would lose the rare bright galaxies.
        mass[first:last] -= np.diff(weights[k] @ ndtr((mean[k] - edges[first : last + 1]) / sigma[k]))
    return mass


def _share_inside(draws: PriorDraws, band: int, edges: FloatArray) -> FloatArray:
    """In each bin of ln flux, the share of the mixture that is inside the bounds."""
    ln_flux = np.log(np.maximum(draws.values[:, band], _TINY))
    # This is scipy.ndimage's Gaussian filter, whose import would add a twentieth to a short run.
    reach = round(4 * _SMOOTHING / _STEP)
    kernel = softmax(-0.5 * (np.arange(-reach, reach + 1) * _STEP / _SMOOTHING) ** 2)
    inside, drawn = (
        np.convolve(np.pad(np.histogram(values, edges)[0], reach, "symmetric"), kernel, "valid")
        for values in (ln_flux[draws.inside], ln_flux)
    )
    # Where there are few draws, this leans on the prior's own average.
    return (inside + 0.1 * draws.inside.mean()) / (drawn + 0.1)
