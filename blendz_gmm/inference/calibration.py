"""The priors that turn a source's evidences into probabilities: all that it owes to the other sources."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_expit, log_softmax, logsumexp, softmax

from blendz_gmm.arrays import FloatArray
from blendz_gmm.inference.blend_fraction import BlendFraction, fit_blend_fraction, weights_for_shares
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.inference.labels import LabelOdds
from blendz_gmm.inference.stars import LIKELY_STAR, StarShare

#: The draws tell the chance of a bright companion no nearer to 0 or 1 than this.
_LEAST_CHANCE = 1e-3


def prior_shares(chance: float | FloatArray, hypotheses: int) -> FloatArray:
    """The prior of each hypothesis, a row for each chance of a blend; NaN where that is not a probability."""
    chance = np.ma.filled(np.ma.asarray(chance, float), np.nan).reshape(-1)
    chance = np.where((chance >= 0) & (chance <= 1), chance, np.nan)
    # A blend holds a third galaxy with the same chance that a galaxy has of being in a blend.
    shares = [1 - chance, chance] if hypotheses == 2 else [1 - chance, chance * (1 - chance), chance**2]
    return np.stack(shares, axis=-1)


@dataclass(frozen=True)
class Calibration:
    """It is plain data, so that a table's header can hold it for other tiles.

    Attributes:
        shares: The prior of 1, 2, ... galaxies; None if each source has its own.
        for_depth: What each ln share needs added in a catalogue of this depth.
        labels: Odds that were fitted to known blends, and that replace the Bayes factor's.
    """

    shares: tuple[float, ...] | None
    for_depth: tuple[float, ...]
    stars: StarShare | None = None
    labels: LabelOdds | None = None

    @classmethod
    def fit(
        cls,
        sample: Evidences,
        chance: float | FloatArray | None = None,
        stars: StarShare | None = None,
        labels: LabelOdds | None = None,
    ) -> tuple[Calibration, BlendFraction]:
        """For the catalogue of which `sample` is a fair one, with that catalogue's blend fraction.

        `chance` is the share of blends, or the prior of each source. By default it is that fraction.
        """
        usable = sample.usable & ~(sample.p_star(stars) > LIKELY_STAR)
        fraction = fit_blend_fraction(sample.ln_evidence[usable], sample.ln_brightness[usable])

        def of(shares: tuple[float, ...]) -> Calibration:
            return cls(shares, tuple((fraction.ln_weights - np.log(shares)).tolist()), stars, labels)

        if chance is not None:
            given = prior_shares(chance, sample.hypotheses)
            each = np.broadcast_to(given, sample.ln_evidence.shape)
            rows = usable & np.isfinite(each[:, 0])
            with np.errstate(divide="ignore"):
                for_depth = weights_for_shares(np.log(each[rows]), sample.ln_brightness[rows])
            shares = None if np.ndim(chance) else tuple(given[0].tolist())
            return cls(shares, tuple(for_depth.tolist()), stars), fraction
        if labels and usable.any():
            ln_posterior, _ = of(fraction.shares).ln_posterior(sample[usable], np.array(fraction.shares))
            mean = softmax(ln_posterior, axis=1).mean(axis=0)
            error = fraction.error if labels.bright else math.sqrt(mean[0] * (1 - mean[0]) / labels.labelled)
            fraction = replace(fraction, shares=tuple(mean.tolist()), error=error)
        return of(fraction.shares), fraction

    def prior(self, hypotheses: int, own: FloatArray | None) -> FloatArray:
        """Of each hypothesis: a row for each of the sources' `own` chances, or one for all."""
        if self.shares is None:
            assert own is not None
            return prior_shares(own, hypotheses)
        fitted_alike = len(self.shares) == hypotheses
        return np.array([self.shares]) if fitted_alike else prior_shares(1 - self.shares[0], hypotheses)

    def ln_posterior(self, evidences: Evidences, prior: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Of each hypothesis, up to a constant. With it, `Evidences.p_bright` as the labels leave that."""
        for_depth = (*self.for_depth, self.for_depth[-1])[: evidences.hypotheses]
        ln_posterior, bright = np.log(prior) + for_depth + evidences.ln_evidence, evidences.p_bright
        if not self.labels:
            return ln_posterior, bright
        ln_odds = self.labels.ln_odds(evidences.features())[:, None]
        if not self.labels.bright:  # they say whether it is a blend, and the evidences of how many galaxies
            return np.c_[0 * ln_odds, log_softmax(ln_posterior[:, 1:], axis=1) + ln_odds], bright
        # They say whether it has a bright companion, and the evidences share out the chance on either side.
        assert bright is not None
        chance = np.c_[0 * ln_odds, np.clip(bright, _LEAST_CHANCE, 1 - _LEAST_CHANCE)]
        with np.errstate(divide="ignore"):
            sides = np.array([np.log(chance), np.log1p(-chance)]) + ln_posterior
        sides += log_expit([ln_odds, -ln_odds]) - logsumexp(sides, axis=2, keepdims=True)
        return np.logaddexp(*sides), softmax(sides, axis=0)[0, :, 1:]
