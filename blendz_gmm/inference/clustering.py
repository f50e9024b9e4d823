"""Close pairs in the prior of a blend: from a correlation function, or as a stated share.

Either is a spike far narrower than any posterior, which draws would rarely hit. So the spike is integrated
separately: each draw gets a twin whose redshifts are moved together, and weighted by its density there.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from blendz_gmm.arrays import FloatArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.kernels.bundles import Draws
from blendz_gmm.inference.settings import Correlation
from blendz_gmm.limits import MAX_REDSHIFT

#: Multiples of these fall evenly between whole numbers, and independently of each other's.
_IRRATIONALS = ((np.sqrt(5) - 1) / 2, np.sqrt(2), np.sqrt(3), np.sqrt(7))
#: A redshift is taken to be at least this common, beside the commonest, so that no twin outweighs the rest.
_RAREST = 0.01
#: The redshifts of a physical pair are this far apart, only so that they can be sorted.
_TIE = 4e-6


def evenly_spread(count: int, sequence: int = 0) -> FloatArray:
    """Numbers between 0 and 1, of which any run is nearly uniform."""
    return np.arange(1, count + 1) * _IRRATIONALS[sequence] % 1


class Clustering:
    """The factor 1 + xi. A twin's second redshift is next to its first, at a separation drawn from xi."""

    def __init__(self, correlation: Correlation, logarithmic: bool) -> None:
        from astropy import cosmology
        from scipy.integrate import cumulative_trapezoid

        if correlation.cosmology not in cosmology.available:
            raise GmmzError(
                f"astropy has no cosmology named {correlation.cosmology!r}.\n"
                f"Give --cosmology one of {', '.join(cosmology.available)}."
            )
        universe = getattr(cosmology, correlation.cosmology)
        self._logarithmic = logarithmic
        self._redshift = np.expm1(np.linspace(0, np.log1p(MAX_REDSHIFT), 4001))
        self._per_redshift = universe.hubble_distance.to_value("Mpc") * universe.inv_efunc(self._redshift)
        self._distance = cumulative_trapezoid(self._per_redshift, self._redshift, initial=0)

        self._separation = np.r_[0.0, np.geomspace(correlation.r_min, correlation.r_max, 4000)]
        xi = (np.maximum(self._separation, correlation.r_min) / correlation.r0) ** -correlation.gamma
        self._xi_integral = cumulative_trapezoid(xi, self._separation, initial=0)

    def add_close_pairs(self, draws: Draws) -> Draws:
        """Twice as many draws, whose weights add up to those of `draws` times 1 + xi."""
        level = 2 * evenly_spread(draws.weight.shape[1]) - 1
        separation = np.sign(level) * np.interp(
            abs(level) * self._xi_integral[-1], self._xi_integral, self._separation
        )
        first = np.exp(draws.redshift[:, 0]) if self._logarithmic else draws.redshift[:, 0]
        distance = np.interp(first, self._redshift, self._distance) + separation
        second = np.maximum(np.interp(distance, self._distance, self._redshift), 1e-10)

        centre, width = draws.mean[:, 1].astype(float), draws.sigma[:, 1].astype(float)
        coordinate = np.log(second) if self._logarithmic else second
        density = np.exp(-0.5 * ((coordinate - centre) / width) ** 2) / (np.sqrt(2 * np.pi) * width)
        density /= second if self._logarithmic else np.maximum(ndtr(centre / width), 1e-300)
        per_distance = density / np.interp(second, self._redshift, self._per_redshift)
        weight = draws.weight * np.where(distance > 0, 2 * self._xi_integral[-1] * per_distance, 0.0)

        redshift = np.stack([draws.redshift[:, 0], coordinate], axis=1)
        return _with_twins(draws, weight, redshift, redshift, np.zeros_like(redshift))


class PhysicalPairs:
    """Pairs at one redshift, which is distributed as a lone galaxy's: 1 + strength delta(z1 - z2) / p(z).

    Args:
        redshifts: Draws from the prior, in its own coordinate.
        sorted_later: Whether the constituents will be sorted by redshift, which needs a twin's to be exact.
    """

    def __init__(self, redshifts: FloatArray, logarithmic: bool, *, sorted_later: bool) -> None:
        from scipy.ndimage import gaussian_filter1d

        self.strength, self._logarithmic, self._sorted_later = 1.0, logarithmic, sorted_later
        density, edges = np.histogram(redshifts, 200, density=True)
        density = gaussian_filter1d(density, 1.0)
        self._redshift, self._density = (
            0.5 * (edges[1:] + edges[:-1]),
            np.maximum(density, _RAREST * density.max()),
        )

    def add_close_pairs(self, draws: Draws) -> Draws:
        """Twice as many draws. A twin's redshift is drawn from the product of the two Gaussians."""
        (first, second), variances = (
            draws.mean.swapaxes(0, 1),
            np.maximum(draws.sigma, 1e-8, dtype=float) ** 2,
        )
        total, count = variances.sum(axis=1), draws.weight.shape[1]
        mean = (first * variances[:, 1] + second * variances[:, 0]) / total
        sigma = np.sqrt(variances.prod(axis=1) / total)
        shared = mean + sigma * ndtri(evenly_spread(count))
        density = np.exp(-0.5 * (first - second) ** 2 / total) / np.sqrt(2 * np.pi * total)
        if not self._logarithmic:  # the draws were already held to two positive redshifts
            density *= (shared > _TIE) / np.maximum(
                ndtr(draws.mean / np.sqrt(variances)).prod(axis=1), 1e-100
            )
        weight = draws.weight * density * self.strength / np.interp(shared, self._redshift, self._density)

        redshift = np.stack([shared, shared + _TIE * (-1) ** np.arange(count)], axis=1)
        spread = (redshift, np.zeros_like(redshift))
        if not self._sorted_later:
            spread = (np.stack([mean, mean], axis=1), np.stack([sigma, sigma], axis=1))
        return _with_twins(draws, weight, redshift, *spread)


ClosePairs = Clustering | PhysicalPairs


def _with_twins(
    draws: Draws, weight: FloatArray, redshift: FloatArray, mean: FloatArray, sigma: FloatArray
) -> Draws:
    twins = Draws(weight, redshift, mean, sigma, mean, sigma, draws.flux)
    return Draws(
        *(np.concatenate(both, axis=-1, dtype=np.float32) for both in zip(draws, twins, strict=True))
    )
