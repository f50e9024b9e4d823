"""The share of a catalogue's sources that are blends, whatever its selection in brightness.

Let hypothesis k have the prior weight w_k before any selection. A source with the flux F_s in the selection
band then has the prior q_k, in proportion to w_k E_k(F_s), and the posterior p_k, in proportion to
w_k E_k(F). Neither depends on a cut in F_s, but a catalogue's share, the mean of q, does.

Arrays have the shape (sources, hypotheses), and hold logarithms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # its optimize module is slow to import, and loads on first use
from scipy.special import log_softmax, softmax

from blendz_gmm.arrays import FloatArray

#: No weight is more than e^this from the first hypothesis's, far beyond what a catalogue can show.
_EXTREME = 30.0
#: Real fields whose odds promised a lower AUC than this gave fractions that were out by up to five times.
LEAST_AUC = 0.7
#: A catalogue of single galaxies alone gives a fraction of up to this.
_BY_CHANCE = 0.01
#: The share of blends in deep ground-based surveys, from well below ZFOURGE's 6% to above Rubin's 18%.
_USUAL = (0.03, 0.2)
#: The true fraction can be this many times the fitted one, with shapes and without, since blends in the
#: training set hide the survey's. It can be half of it, and the range never spans more than the last factor.
_ABOVE_WITH_SHAPES, _ABOVE, _BELOW, _WIDEST = 2.5, 5.0, 2.0, 7.5


@dataclass(frozen=True)
class BlendFraction:
    """A fit to a catalogue.

    Attributes:
        shares: The fraction of its sources with 1, 2, ... constituents.
        error: That of `value`.
        ln_weights: What each ln evidence needs added to become a ln posterior.
        auc: The chance that a blend outranks a single galaxy, if those posteriors are right.
    """

    shares: tuple[float, ...]
    error: float
    ln_weights: tuple[float, ...]
    auc: float = 0.5

    @property
    def value(self) -> float:
        """The fraction with more than one constituent."""
        return 1 - self.shares[0]

    def record(self, *, shapes: bool, labels: bool) -> dict[str, object]:
        """What a table's header says of it. Its range allows for the error of the model too."""
        value, error = self.value, self.error
        measured = labels or (self.auc >= LEAST_AUC and value > _BY_CHANCE + 2 * error)
        if labels:
            low, high = value - 2 * error, value + 2 * error
        elif measured:
            high = min(
                (_ABOVE_WITH_SHAPES if shapes else _ABOVE) * (value + error), value + error + _USUAL[1]
            )
            low = max((value - error) / _BELOW, high / _WIDEST)
        else:
            low, high = _USUAL
        return {
            "blend_fraction": value,
            "blend_fraction_error": error,
            "blend_fraction_range": [max(min(low, value) if measured else low, 0.0), min(high, 1.0)],
            "blend_fraction_measured": measured,
            "expected_auc": self.auc,
            "shares": self.shares,
        }


def fit_blend_fraction(ln_evidence: FloatArray, ln_brightness: FloatArray) -> BlendFraction:
    """Maximise the likelihood given the brightnesses: the product of w . E(F) / w . E(F_s).

    One certain source of each kind is added (Laplace's rule), so that no share is ever 0 or 1.
    The error comes from the curvature at the maximum.
    """
    count, kinds = ln_evidence.shape
    if not count:
        return BlendFraction((1 / kinds,) * kinds, 0.5, (0.0,) * kinds)
    likelihood, brightness = softmax(ln_evidence, axis=1), softmax(ln_brightness, axis=1)

    def shares(free: FloatArray) -> FloatArray:
        return _reweigh(brightness, free)[1].mean(axis=0)

    def cost(free: FloatArray) -> tuple[float, FloatArray]:
        (above, posterior), (below, prior) = _reweigh(likelihood, free), _reweigh(brightness, free)
        mean = prior.mean(axis=0)
        laplace = 1 - (prior.T @ prior / count) @ (1 / mean)
        gradient = posterior.sum(axis=0) - count * mean + laplace
        return below - above - np.log(mean).sum(), -gradient[1:]

    start = weights_for_shares(np.zeros((1, kinds)), ln_brightness)[1:]
    best = _minimise(cost, start)
    curvature = np.atleast_2d(scipy.optimize.approx_fprime(best, lambda free: cost(free)[1], 1e-4))
    slope = scipy.optimize.approx_fprime(best, lambda free: shares(free)[0], 1e-4)
    variance = slope @ np.linalg.pinv(curvature) @ slope
    error = float(np.sqrt(variance)) if 0 < variance < 0.25 else 0.5
    single = np.sort(_reweigh(likelihood, best)[1][:, 0])[::-1]
    auc = (1 - single) @ (np.cumsum(single) - single / 2) / max(single.sum() * (1 - single).sum(), 1e-300)
    return BlendFraction(tuple(shares(best).tolist()), error, (0.0, *best.tolist()), float(auc))


def weights_for_shares(ln_shares: FloatArray, ln_brightness: FloatArray) -> FloatArray:
    """What to add to `ln_shares` so that the sources' priors given their brightness still average to them.

    `ln_shares` has a row for each source, or one for all.
    """
    if not len(ln_brightness):
        return np.zeros(ln_brightness.shape[1])
    wanted = len(ln_brightness) * np.exp(log_softmax(ln_shares, axis=1)).mean(axis=0)
    priors = softmax(ln_shares + ln_brightness, axis=1)

    def cost(free: FloatArray) -> tuple[float, FloatArray]:
        total, moved = _reweigh(priors, free)
        return total - wanted[1:] @ free, (moved.sum(axis=0) - wanted)[1:]

    return np.r_[0.0, _minimise(cost, np.zeros(len(wanted) - 1))]


def _reweigh(chances: FloatArray, free: FloatArray) -> tuple[float, FloatArray]:
    """With the weights e^(0, *free): the sum of the rows' ln totals, and the rows normalised."""
    weights = np.exp(np.r_[0.0, free])
    totals = chances @ weights
    return float(np.log(totals).sum()), chances * weights / totals[:, None]


def _minimise(cost: Callable[[FloatArray], tuple[float, FloatArray]], start: FloatArray) -> FloatArray:
    bounds = [(-_EXTREME, _EXTREME)] * len(start)
    return scipy.optimize.minimize(
        cost, start, jac=True, bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-6}
    ).x
