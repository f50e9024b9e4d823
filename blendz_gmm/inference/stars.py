"""The chance that a source is a star, with the stars' share at each brightness fitted to the catalogue."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # its optimize module is slow to import, and loads on first use
from scipy.special import expit

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.photometry import POGSON

#: A source is taken for a star above this chance.
LIKELY_STAR = 0.5
#: The ln odds of the share are linear between knots about a magnitude apart, and at most this many.
_MOST_KNOTS = 12
#: Stars' counts rise more slowly than galaxies', so those odds fall by about this per magnitude...
_USUAL_SLOPE = 0.5
#: ...and are held to that trend with this sigma, and near one star in twenty with this one.
_SLOPE_SIGMA, _USUAL_LN_ODDS, _LEVEL_SIGMA = 0.7, -3.0, 3.0


@dataclass(frozen=True)
class StarShare:
    """The ln odds that a source is a star given only its ln reference flux, at some knots."""

    ln_flux: list[float]
    ln_odds: list[float]

    @classmethod
    def fit(cls, ln_bayes: FloatArray, flux: FloatArray) -> StarShare:
        """The likeliest, given each source's ln Bayes factor for a star. Unlit sources are ignored."""
        known = ~np.isnan(ln_bayes) & (flux > 0)
        if not known.any():
            return cls([0.0], [_USUAL_LN_ODDS])
        ln_bayes, ln_flux = np.clip(ln_bayes[known], -50, 50), np.log(flux[known], dtype=float)
        low, high = np.quantile(ln_flux, [0.005, 0.995])
        knots = np.linspace(low, high, min(round((high - low) / POGSON) + 1, _MOST_KNOTS))
        hats = np.array([np.interp(ln_flux, knots, row) for row in np.eye(len(knots))])
        steps, middle = np.diff(np.eye(len(knots)), axis=0), hats.mean(axis=1)
        trend = _USUAL_SLOPE * np.diff(knots) / POGSON

        def cost(values: FloatArray) -> tuple[float, FloatArray]:
            prior = values @ hats
            bends, level = (
                (steps @ values - trend) / _SLOPE_SIGMA,
                (middle @ values - _USUAL_LN_ODDS) / _LEVEL_SIGMA,
            )
            misfit = np.sum(np.logaddexp(0, prior) - np.logaddexp(0, prior + ln_bayes))
            gradient = hats @ (expit(prior) - expit(prior + ln_bayes))
            gradient += bends @ steps / _SLOPE_SIGMA + level * middle / _LEVEL_SIGMA
            return misfit + 0.5 * (bends @ bends + level**2), gradient

        best = scipy.optimize.minimize(
            cost, np.full(len(knots), _USUAL_LN_ODDS), jac=True, options={"gtol": 1e-4}
        ).x
        return cls(knots.tolist(), best.tolist())

    def likely(self, ln_bayes: FloatArray, flux: FloatArray) -> BoolArray:
        """Which sources are taken for stars."""
        return self.p_star(ln_bayes, flux) > LIKELY_STAR

    def p_star(self, ln_bayes: FloatArray, flux: FloatArray) -> FloatArray:
        """A source with no positive reference flux has the share of the faintest."""
        ln_flux = np.log(np.where(flux > 0, flux, np.finfo(float).tiny), dtype=float)
        return expit(np.interp(ln_flux, self.ln_flux, self.ln_odds) + ln_bayes)
