"""How many galaxies a source holds, from the evidence for each number.

Arrays of evidences, flags and probabilities have shape (sources, hypotheses), where hypothesis k has
k + 1 constituents.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import softmax

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.blend_fraction import BlendFraction, EvidenceHistogram

#: A probability, one for each source, "fit", or the result of an earlier fit.
BlendPrior = float | FloatArray | str | BlendFraction


@dataclass(frozen=True)
class Evidences:
    """What the posteriors of the same sources say, under one, two and perhaps three constituents."""

    ln_evidence: FloatArray
    flags: IntArray
    fit_probability: FloatArray

    @classmethod
    def stack(
        cls, ln_evidence: Sequence[Array], flags: Sequence[Array], fit_probability: Sequence[Array]
    ) -> Evidences:
        """From one array of shape (sources,) for each hypothesis."""
        return cls(*(np.stack(arrays, axis=1) for arrays in (ln_evidence, flags, fit_probability)))

    @property
    def hypotheses(self) -> int:
        return self.ln_evidence.shape[1]

    @property
    def source_flags(self) -> IntArray:
        """The flags of any hypothesis, but POOR_FIT only if all have it: a blend is a poor single."""
        of_any = np.bitwise_or.reduce(self.flags, axis=1) & ~int(Flag.POOR_FIT)
        of_all = np.bitwise_and.reduce(self.flags, axis=1)
        unexplained = ~np.isfinite(self.ln_evidence.max(axis=1)) & (of_any & NOT_FITTED == 0)
        return (of_any | of_all | unexplained * int(Flag.FAILED)).astype(np.int32)

    @property
    def usable(self) -> BoolArray:
        """The sources whose evidences say something about the number of galaxies."""
        return self.source_flags & (NOT_FITTED | Flag.POOR_FIT) == 0


def doubt_blends(flags: IntArray, ln_fit_ratio: FloatArray) -> IntArray:
    """A blend's flags, with POOR_FIT also where the featureless prior explains the source better.

    That matters only to a source that one galaxy does not fit. Two nearly always fit it less badly,
    so they must be a positively good explanation before it counts as a blend.
    """
    return flags | (ln_fit_ratio < 0) * np.int32(Flag.POOR_FIT)


def fit_blend_fraction(chunks: Iterable[Evidences], hypotheses: int) -> BlendFraction:
    """The blend fraction of the usable sources of a catalogue, given in any number of chunks."""
    histogram = EvidenceHistogram(hypotheses)
    for evidences in chunks:
        histogram.add(evidences.ln_evidence[evidences.usable])
    return histogram.fit()


def check_selection(blend_prior: BlendPrior, threshold: float) -> None:
    """Refuse a prior or threshold that means nothing."""
    wrong_word = isinstance(blend_prior, str) and blend_prior != "fit"
    if wrong_word or (isinstance(blend_prior, Real) and not 0 < float(blend_prior) < 1):
        raise GmmzError(f"The blend prior is {blend_prior!r}.\nGive a probability between 0 and 1, or 'fit'.")
    if not math.isfinite(threshold):
        raise GmmzError(f"The threshold is {threshold}.\nGive a finite ln odds, such as 1.")


def _prior_shares(evidences: Evidences, blend_prior: BlendPrior) -> FloatArray:
    """The prior of each hypothesis; NaN for a source whose own prior is not a probability."""
    shape = evidences.ln_evidence.shape
    if isinstance(blend_prior, str):
        blend_prior = fit_blend_fraction([evidences], evidences.hypotheses)
    if isinstance(blend_prior, BlendFraction):
        return np.broadcast_to(blend_prior.shares, shape)
    chance: FloatArray = np.ma.filled(np.ma.asarray(blend_prior, float), np.nan)
    if chance.shape not in ((), shape[:1]):
        raise GmmzError(f"There are {chance.size} blend priors for {shape[0]} sources.\nGive one for each.")
    chance = np.where((chance >= 0) & (chance <= 1), chance, np.nan)
    # A blend holds a third galaxy with the same chance that a galaxy has of being in a blend.
    shares = [1 - chance, chance] if shape[1] == 2 else [1 - chance, chance * (1 - chance), chance**2]
    return np.broadcast_to(np.stack(shares, axis=-1), shape)


def select_blends(
    evidences: Evidences, *, blend_prior: BlendPrior = 0.5, threshold: float = 1.0
) -> dict[str, Array]:
    """The columns of the evidence table, all but `id`.

    A source is a blend if its ln posterior odds against a single exceed `threshold`, and a triple if those
    against a pair do too. One that no hypothesis fits keeps its prior, and has `n_constituents` 0.
    """
    check_selection(blend_prior, threshold)
    prior, flags = _prior_shares(evidences, blend_prior), evidences.source_flags
    flags = flags | (np.isnan(prior[:, 0]) * np.int32(Flag.BAD_PRIOR))
    ln_evidence, fitted, usable = evidences.ln_evidence, flags & NOT_FITTED == 0, evidences.usable
    with np.errstate(divide="ignore", invalid="ignore"):
        ln_posterior = np.log(prior) + np.where(usable[:, None], ln_evidence, 0.0)
        probability = np.where(fitted[:, None], softmax(ln_posterior, axis=1), np.nan)
        is_blend = np.logaddexp.reduce(ln_posterior[:, 1:], axis=1) - ln_posterior[:, 0] > threshold
        is_triple = is_blend & (ln_posterior[:, 2:] - ln_posterior[:, 1:2] > threshold).any(axis=1)
        ln_bayes = np.where(fitted, ln_evidence[:, 1] - ln_evidence[:, 0], np.nan)
    decided = usable & np.isfinite(probability[:, 0])
    return {
        **{f"ln_evidence_{k}": values for k, values in enumerate(ln_evidence.T, 1)},
        "ln_bayes": ln_bayes,
        "p_blend": np.minimum(probability[:, 1:].sum(axis=1), 1.0),
        **({"p_triple": probability[:, 2]} if evidences.hypotheses == 3 else {}),
        "n_constituents": np.where(decided, 1 + is_blend + is_triple, 0).astype(np.int16),
        "flags": flags,
        **{f"fit_probability_{k}": values for k, values in enumerate(evidences.fit_probability.T, 1)},
    }


def average_over_hypotheses(selection: dict[str, Array], densities: Sequence[FloatArray]) -> FloatArray:
    """Weight one (sources, grid) array for each hypothesis by its posterior, from `select_blends`.

    Given each posterior's p(z), this is the blend-aware p(z) of the brightest galaxy.
    """
    blend = selection["p_blend"]
    triple = selection.get("p_triple", np.zeros_like(blend))
    weights = (1 - blend, np.maximum(blend - triple, 0.0), triple)
    return np.sum([weights[k][:, None] * density for k, density in enumerate(densities)], axis=0)


def redshift_counts(
    selection: dict[str, Array], marginals: Sequence[Sequence[FloatArray]]
) -> dict[str, FloatArray]:
    """Galaxies per unit redshift: `nz` counts every constituent, `nz_single` takes each source as one.

    `marginals` has, for each hypothesis, the p(z) of each constituent. Undecided sources are left out.
    """
    decided = selection["n_constituents"] > 0
    galaxies = average_over_hypotheses(selection, [np.sum(pdfs, axis=0) for pdfs in marginals])
    return {
        "nz": galaxies[decided].sum(axis=0),
        "nz_single": marginals[0][0][decided].sum(axis=0, dtype=float),
    }


@dataclass
class SelectionTally:
    """Totals over the chunks of an evidence table. The expectations hold if the prior is right."""

    sources: int = 0
    singles: int = 0
    blends: int = 0
    triples: int = 0
    poor_fit: int = 0
    not_fitted: int = 0
    bad_prior: int = 0
    expected_singles: float = 0.0
    expected_false_alarms: float = 0.0

    def add(self, selection: dict[str, Array]) -> None:
        """Count one chunk. `blends` includes the triples."""
        number, flags, p_single = selection["n_constituents"], selection["flags"], 1 - selection["p_blend"]
        self.sources += len(number)
        self.singles += int((number == 1).sum())
        self.blends += int((number > 1).sum())
        self.triples += int((number == 3).sum())
        self.poor_fit += int(np.count_nonzero(flags & Flag.POOR_FIT))
        self.not_fitted += int(np.count_nonzero(flags & NOT_FITTED))
        self.bad_prior += int(np.count_nonzero(flags & Flag.BAD_PRIOR))
        self.expected_singles += float(p_single[number > 0].sum())
        self.expected_false_alarms += float(p_single[number > 1].sum())
