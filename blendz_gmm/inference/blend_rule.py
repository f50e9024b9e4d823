"""From evidences and priors to each source's probabilities and its number of galaxies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.calibration import Calibration, prior_shares
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.inference.stars import LIKELY_STAR

#: The columns that a blend-aware p(z) has beside it, where there are such.
BESIDE_PZ = ("flags", "p_blend", "p_bright_companion", "p_star", "p_outlier", "n_constituents")


@dataclass(frozen=True)
class BlendRule:
    """A source is a blend if its ln posterior odds against a single exceed `threshold`, and a triple if those
    against a pair do too. With `even_odds`, as in the paper, those decisions ignore the prior.
    """

    calibration: Calibration
    threshold: float = 1.0
    even_odds: bool = False

    def __call__(self, evidences: Evidences, own_prior: FloatArray | None = None) -> dict[str, Array]:
        """The columns of the evidence table, all but `id`. `own_prior` is for a calibration with no shares.

        A source that no hypothesis fits keeps its prior, and has `n_constituents` 0. One that is too small
        is no blend. Nor is a likely star, which holds no galaxy.
        """
        hypotheses, ln_evidence = evidences.hypotheses, evidences.ln_evidence
        p_star = evidences.p_star(self.calibration.stars)
        star = p_star > LIKELY_STAR
        usable = evidences.usable & ~star
        prior = self.calibration.prior(hypotheses, own_prior)
        flags = evidences.source_flags | (np.isnan(prior[:, 0]) * np.int32(Flag.BAD_PRIOR))
        flags |= star * np.int32(Flag.STAR)
        fitted, small = flags & NOT_FITTED == 0, flags & (Flag.TOO_SMALL | Flag.STAR) > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            ln_posterior, p_bright = self.calibration.ln_posterior(evidences, prior)
            ln_posterior = np.where(usable[:, None], ln_posterior, np.log(prior))
            ln_posterior[small] = np.where(
                np.isnan(ln_posterior[small]), np.nan, np.log(np.arange(hypotheses) == 0)
            )
            probability = np.where(fitted[:, None], softmax(ln_posterior, axis=1), np.nan)
            even = np.log(prior_shares(0.5, hypotheses)) + ln_evidence
            odds = even if self.even_odds else ln_posterior
            is_blend = usable & (np.logaddexp.reduce(odds[:, 1:], axis=1) - odds[:, 0] > self.threshold)
            is_triple = is_blend & (odds[:, 2:] - odds[:, 1:2] > self.threshold).any(axis=1)
            ln_bayes = np.where(fitted, ln_evidence[:, 1] - ln_evidence[:, 0], np.nan)
        decided = (flags & (Flag.POOR_FIT | Flag.STAR) == 0) & np.isfinite(probability[:, 0])
        columns = {
            **{f"ln_evidence_{k}": values for k, values in enumerate(ln_evidence.T, 1)},
            "ln_bayes": ln_bayes,
            "p_blend": np.minimum(probability[:, 1:].sum(axis=1), 1.0),
            **({"p_triple": probability[:, 2]} if hypotheses == 3 else {}),
            **({"p_star": p_star} if self.calibration.stars else {}),
            "n_constituents": np.where(decided, 1 + is_blend + is_triple, 0).astype(np.int16),
            "flags": flags,
            **{f"fit_probability_{k}": values for k, values in enumerate(evidences.fit_probability.T, 1)},
        }
        given = {"companion_share": evidences.companion_share, "p_bright_companion": p_bright}
        for name, values in given.items():
            if values is not None:
                columns[name] = np.minimum((probability[:, 1:] * values).sum(axis=1), 1).astype(np.float32)
        if evidences.ln_shape is not None:
            shape = evidences.ln_shape[:, 1] - evidences.ln_shape[:, 0]
            columns |= {"ln_bayes_flux": ln_bayes - shape, "ln_bayes_shape": shape}
        return columns


def average_over_hypotheses(decisions: dict[str, Array], densities: Sequence[FloatArray]) -> FloatArray:
    """Weight one (sources, grid) array for each hypothesis by its posterior, from a `BlendRule`.

    Given each posterior's p(z), this is the blend-aware p(z) of the brightest galaxy. A source with no usable
    prior is taken as one galaxy.
    """
    lacks_prior = decisions["flags"] & (NOT_FITTED | Flag.BAD_PRIOR) == Flag.BAD_PRIOR
    blend, triple = (np.where(lacks_prior, 0.0, decisions.get(name, 0.0)) for name in ("p_blend", "p_triple"))
    weights = (1 - blend, np.maximum(blend - triple, 0.0), triple)
    average = weights[0][:, None] * densities[0]
    for weight, density in zip(weights[1:], densities[1:], strict=False):
        average += weight[:, None] * density
    return average


def redshift_counts(
    decisions: dict[str, Array], marginals: Sequence[Sequence[FloatArray]]
) -> dict[str, FloatArray]:
    """Galaxies per unit redshift: `nz` counts every constituent, `nz_single` takes each source as one.

    `marginals` has, for each hypothesis, the p(z) of each constituent. Undecided sources are left out.
    """
    decided = decisions["n_constituents"] > 0
    galaxies = average_over_hypotheses(decisions, [np.sum(pdfs, axis=0) for pdfs in marginals])
    return {
        "nz": galaxies[decided].sum(axis=0),
        "nz_single": marginals[0][0][decided].sum(axis=0, dtype=float),
    }


@dataclass
class DecisionTally:
    """Totals over the chunks of an evidence table. The expectations hold if the prior is right."""

    sources: int = 0
    singles: int = 0
    blends: int = 0
    triples: int = 0
    poor_fit: int = 0
    not_fitted: int = 0
    bad_prior: int = 0
    too_small: int = 0
    stars: int = 0
    galaxies_outside: int = 0
    expected_singles: float = 0.0
    expected_false_alarms: float = 0.0
    expected_bright_companions: float = 0.0

    def add(self, decisions: dict[str, Array]) -> None:
        """Count one chunk. `blends` includes the triples."""
        number, flags, p_single = decisions["n_constituents"], decisions["flags"], 1 - decisions["p_blend"]
        self.sources += len(number)
        self.singles += int((number == 1).sum())
        self.blends += int((number > 1).sum())
        self.triples += int((number == 3).sum())
        self.stars += int(np.count_nonzero(flags & Flag.STAR))
        # Being a star explains a poor fit or a small size.
        flags = np.where(flags & Flag.STAR, flags & Flag.BAD_PRIOR, flags)
        self.galaxies_outside += int(np.count_nonzero(flags & Flag.OUTSIDE_TRAINING))
        self.poor_fit += int(np.count_nonzero(flags & Flag.POOR_FIT))
        self.not_fitted += int(np.count_nonzero(flags & NOT_FITTED))
        self.bad_prior += int(np.count_nonzero(flags & Flag.BAD_PRIOR))
        self.too_small += int(np.count_nonzero(flags & Flag.TOO_SMALL))
        self.expected_singles += float(p_single[number > 0].sum())
        self.expected_false_alarms += float(p_single[number > 1].sum())
        if "p_bright_companion" in decisions:
            self.expected_bright_companions += np.nansum(
                decisions["p_bright_companion"][number > 0], dtype=float
            ).item()
