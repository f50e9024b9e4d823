"""How many galaxies a source holds, from the evidence for each number.

Arrays of evidences, flags and probabilities have shape (sources, hypotheses), where hypothesis k has
k + 1 constituents.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from numbers import Real

import numpy as np
from scipy.special import log_softmax, softmax

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.blend_fraction import BlendFraction, fit_blend_fraction, weights_for_shares
from blendz_gmm.inference.labels import Calibration
from blendz_gmm.inference.stars import LIKELY_STAR, StarShare

#: The catalogue's share of blends, each source's own chance, "fit", what labels gave, or None.
BlendPrior = float | FloatArray | str | Calibration | None
#: The flags that a source has only if every hypothesis has them: a blend is a poor single galaxy.
_UNANIMOUS = Flag.POOR_FIT | Flag.OUTSIDE_TRAINING
EVIDENCE_COLUMNS = (
    *("ln_evidence", "ln_brightness_evidence", "ln_shape_evidence"),
    *("flags", "fit_probability", "ln_fit_ratio", "companion_share", "p_bright_companion"),
    *("ln_bayes_star", "reference_flux"),
)
#: Against a star, a source is a blend with this prior, whatever the catalogue's share turns out to be.
_USUAL_BLENDS = 0.1
CALIBRATION_COLUMNS = ("flux_1", "flux_2", "zmean")


@dataclass(frozen=True)
class Evidences:
    """What the posteriors of the same sources say, under one, two and perhaps three constituents.

    Attributes:
        ln_brightness: The ln evidence of the flux in the selection band alone. Zeros take the catalogue
            to have the model's own depth.
        companion_share: Of the light, under each hypothesis but the first; None if that is unknown.
        ln_shape: The part of `ln_evidence` that is owed to the shapes, if the model has them.
        flux_and_redshift: If a calibration needs them: the whole source's reference flux, and its mean
            redshift as one galaxy.
        as_star: If the model has stars: the ln Bayes factor for one against galaxies, and the reference flux.
        p_bright: The chance of a companion within two magnitudes, as `companion_share` is given.
    """

    ln_evidence: FloatArray
    flags: IntArray
    fit_probability: FloatArray
    ln_brightness: FloatArray
    companion_share: FloatArray | None = None
    ln_shape: FloatArray | None = None
    flux_and_redshift: FloatArray | None = None
    as_star: FloatArray | None = None
    p_bright: FloatArray | None = None

    def __getitem__(self, rows: Array) -> Evidences:
        columns = (getattr(self, entry.name) for entry in fields(self))
        return Evidences(*(None if values is None else values[rows] for values in columns))  # type: ignore[arg-type]

    @classmethod
    def of(cls, results: Sequence[Mapping[str, Array]], any_depth: bool, reference: int | None) -> Evidences:
        """From each hypothesis's columns, of which it reads `EVIDENCE_COLUMNS`.

        With `reference`, the number of that band, it reads `CALIBRATION_COLUMNS` too.
        """

        def column(name: str, first: int = 0) -> Array:
            return np.column_stack([each[name] for each in results[first:]])

        def optional(name: str, first: int = 0) -> Array | None:
            return (
                column(name, first).astype(float) if all(name in each for each in results[first:]) else None
            )

        ln_evidence, flags, known = column("ln_evidence"), column("flags"), None
        flags[:, 1:] = doubt_blends(flags[:, 1:], column("ln_fit_ratio", 1))
        brightness = column("ln_brightness_evidence") if any_depth else np.zeros_like(ln_evidence)
        if reference is not None and "flux_1" in results[1]:
            flux = sum(results[1][f"flux_{number}"][:, reference].astype(float) for number in (1, 2))
            known = np.column_stack([flux, results[0]["zmean"]])
        share, shape = optional("companion_share", 1), optional("ln_shape_evidence")
        as_star = None
        if "ln_bayes_star" in results[0]:
            with np.errstate(invalid="ignore"):
                ln_blend = np.nan_to_num(np.diff(ln_evidence - brightness)[:, 0], nan=-np.inf)
                ln_galaxy = np.logaddexp(np.log1p(-_USUAL_BLENDS), np.log(_USUAL_BLENDS) + ln_blend)
            as_star = np.column_stack([results[0]["ln_bayes_star"] - ln_galaxy, results[0]["reference_flux"]])
        fits, bright = column("fit_probability"), optional("p_bright_companion", 1)
        return cls(ln_evidence, flags, fits, brightness.astype(float), share, shape, known, as_star, bright)

    @classmethod
    def join(cls, chunks: Sequence[Evidences]) -> Evidences:
        """The sources of all the chunks."""
        columns = ([getattr(chunk, entry.name) for chunk in chunks] for entry in fields(cls))
        return cls(*(None if arrays[0] is None else np.concatenate(arrays) for arrays in columns))  # type: ignore[arg-type]

    @property
    def hypotheses(self) -> int:
        return self.ln_evidence.shape[1]

    @property
    def source_flags(self) -> IntArray:
        """The flags of any hypothesis, but those of `_UNANIMOUS` only if all have them."""
        of_any = np.bitwise_or.reduce(self.flags, axis=1) & ~int(_UNANIMOUS)
        of_all = np.bitwise_and.reduce(self.flags, axis=1)
        unexplained = ~np.isfinite(self.ln_evidence.max(axis=1)) & (of_any & NOT_FITTED == 0)
        return (of_any | of_all | unexplained * int(Flag.FAILED)).astype(np.int32)

    @property
    def usable(self) -> BoolArray:
        """The sources whose evidences say something about the number of galaxies."""
        return self.source_flags & (NOT_FITTED | Flag.POOR_FIT | Flag.TOO_SMALL) == 0

    def features(self) -> dict[str, FloatArray]:
        """What a `Calibration` may use. The parts of the ln Bayes factor have their tails drawn in."""
        with np.errstate(invalid="ignore"):
            whole, brightness = (
                values[:, 1] - values[:, 0] for values in (self.ln_evidence, self.ln_brightness)
            )
            shape = 0.0 if self.ln_shape is None else self.ln_shape[:, 1] - self.ln_shape[:, 0]
        features = {
            "colour_odds": np.arcsinh(whole - brightness - shape),
            "brightness_odds": np.arcsinh(brightness),
        }
        if self.ln_shape is not None:
            features["shape_odds"] = np.arcsinh(shape)
        if self.companion_share is not None:
            features["ln_companion_share"] = np.log(self.companion_share[:, 0] + 1e-4)
        if self.flux_and_redshift is not None:
            flux, redshift = self.flux_and_redshift.T
            features |= {"ln_flux": np.log(flux + 1e-300), "ln_1_plus_z": np.log1p(redshift)}
        return features


def doubt_blends(flags: IntArray, ln_fit_ratio: FloatArray) -> IntArray:
    """A blend's flags, with POOR_FIT also where the featureless prior explains the source better.

    That matters only to a source that one galaxy does not fit. Two nearly always fit it less badly,
    so they must be a positively good explanation before it counts as a blend.
    """
    return flags | (ln_fit_ratio < 0) * np.int32(Flag.POOR_FIT)


def check_rule(blend_prior: BlendPrior, threshold: float) -> None:
    """Refuse a prior or threshold that means nothing."""
    wrong_word = isinstance(blend_prior, str) and blend_prior != "fit"
    if wrong_word or (isinstance(blend_prior, Real) and not 0 < float(blend_prior) < 1):
        raise GmmzError(f"The blend prior is {blend_prior!r}.\nGive a probability between 0 and 1, or 'fit'.")
    if not math.isfinite(threshold):
        raise GmmzError(f"The threshold is {threshold}.\nGive a finite ln odds, such as 1.")


def _prior_shares(chance: float | FloatArray, hypotheses: int) -> FloatArray:
    """The prior of each hypothesis, a row for each chance; NaN where that is not a probability."""
    chance = np.ma.filled(np.ma.asarray(chance, float), np.nan).reshape(-1)
    chance = np.where((chance >= 0) & (chance <= 1), chance, np.nan)
    # A blend holds a third galaxy with the same chance that a galaxy has of being in a blend.
    shares = [1 - chance, chance] if hypotheses == 2 else [1 - chance, chance * (1 - chance), chance**2]
    return np.stack(shares, axis=-1)


class BlendRule:
    """Turns evidences into probabilities and decisions, given a fair `sample` of the catalogue.

    A source is a blend if its ln posterior odds against a single exceed `threshold`, and a triple if those
    against a pair do too. With no `blend_prior`, the probabilities use the fitted fraction, but the
    decisions use even odds, as in the paper. An array is the prior of each source of `sample`, and a
    `Calibration` gives the odds by itself.
    """

    def __init__(self, sample: Evidences, blend_prior: BlendPrior = None, threshold: float = 1.0) -> None:
        check_rule(blend_prior, threshold)
        self.threshold, self._even_decisions = threshold, blend_prior is None
        self.stars = None if sample.as_star is None else StarShare.fit(*sample.as_star.T)
        usable = sample.usable & ~(self._p_star(sample) > LIKELY_STAR)
        self.fraction = fit_blend_fraction(sample.ln_evidence[usable], sample.ln_brightness[usable])
        self._calibration = blend_prior if isinstance(blend_prior, Calibration) else None
        with np.errstate(divide="ignore"):
            if blend_prior is None or isinstance(blend_prior, str | Calibration):
                self._shares = np.array([self.fraction.shares])
                self._for_depth = self.fraction.ln_weights - np.log(self._shares[0])
            else:
                self._shares = _prior_shares(blend_prior, sample.hypotheses)
                shares = np.broadcast_to(self._shares, sample.ln_evidence.shape)
                rows = usable & np.isfinite(shares[:, 0])
                self._for_depth = weights_for_shares(np.log(shares[rows]), sample.ln_brightness[rows])
        if self._calibration and usable.any():
            shares = softmax(self._ln_posterior(sample[usable]), axis=1).mean(axis=0)
            error = math.sqrt(shares[0] * (1 - shares[0]) / self._calibration.labelled)
            self.fraction = BlendFraction(tuple(shares.tolist()), error, self.fraction.ln_weights)
            self._shares, self._for_depth = shares[None], self.fraction.ln_weights - np.log(shares)

    @property
    def about_stars(self) -> dict[str, object]:
        """What a table's header says of their share."""
        return {"star_share": asdict(self.stars)} if self.stars else {}

    def _p_star(self, evidences: Evidences) -> FloatArray:
        if self.stars is None or evidences.as_star is None:
            return np.zeros(len(evidences.flags))
        return np.where(evidences.source_flags & NOT_FITTED, np.nan, self.stars.p_star(*evidences.as_star.T))

    def _ln_posterior(self, evidences: Evidences, prior: FloatArray | None = None) -> FloatArray:
        """Of each hypothesis, up to a constant."""
        ln_posterior = (
            np.log(self._shares if prior is None else prior) + self._for_depth + evidences.ln_evidence
        )
        if self._calibration:  # it says whether a source is a blend, and the evidences of how many galaxies
            ln_odds = self._calibration.ln_odds(evidences.features())
            ln_posterior[:, 1:] = log_softmax(ln_posterior[:, 1:], axis=1) + ln_odds[:, None]
            ln_posterior[:, 0] = 0.0
        return ln_posterior

    def __call__(self, evidences: Evidences, own_prior: FloatArray | None = None) -> dict[str, Array]:
        """The columns of the evidence table, all but `id`. `own_prior` is needed if the sample had one.

        A source that no hypothesis fits keeps its prior, and has `n_constituents` 0. One that is too small
        is no blend. Nor is a likely star, which holds no galaxy.
        """
        hypotheses, ln_evidence, p_star = evidences.hypotheses, evidences.ln_evidence, self._p_star(evidences)
        star = p_star > LIKELY_STAR
        usable = evidences.usable & ~star
        prior = self._shares if own_prior is None else _prior_shares(own_prior, hypotheses)
        flags = evidences.source_flags | (np.isnan(prior[:, 0]) * np.int32(Flag.BAD_PRIOR))
        flags |= star * np.int32(Flag.STAR)
        fitted, small = flags & NOT_FITTED == 0, flags & (Flag.TOO_SMALL | Flag.STAR) > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            ln_posterior = np.where(usable[:, None], self._ln_posterior(evidences, prior), np.log(prior))
            ln_posterior[small] = np.where(
                np.isnan(ln_posterior[small]), np.nan, np.log(np.arange(hypotheses) == 0)
            )
            probability = np.where(fitted[:, None], softmax(ln_posterior, axis=1), np.nan)
            even = np.log(_prior_shares(0.5, hypotheses)) + ln_evidence
            odds = even if self._even_decisions else ln_posterior
            is_blend = usable & (np.logaddexp.reduce(odds[:, 1:], axis=1) - odds[:, 0] > self.threshold)
            is_triple = is_blend & (odds[:, 2:] - odds[:, 1:2] > self.threshold).any(axis=1)
            ln_bayes = np.where(fitted, ln_evidence[:, 1] - ln_evidence[:, 0], np.nan)
        decided = (flags & (Flag.POOR_FIT | Flag.STAR) == 0) & np.isfinite(probability[:, 0])
        columns = {
            **{f"ln_evidence_{k}": values for k, values in enumerate(ln_evidence.T, 1)},
            "ln_bayes": ln_bayes,
            "p_blend": np.minimum(probability[:, 1:].sum(axis=1), 1.0),
            **({"p_triple": probability[:, 2]} if hypotheses == 3 else {}),
            **({"p_star": p_star} if self.stars else {}),
            "n_constituents": np.where(decided, 1 + is_blend + is_triple, 0).astype(np.int16),
            "flags": flags,
            **{f"fit_probability_{k}": values for k, values in enumerate(evidences.fit_probability.T, 1)},
        }
        given = {"companion_share": evidences.companion_share, "p_bright_companion": evidences.p_bright}
        for name, values in given.items():
            if values is not None:
                columns[name] = np.minimum((probability[:, 1:] * values).sum(axis=1), 1).astype(np.float32)
        if evidences.ln_shape is not None:
            shape = evidences.ln_shape[:, 1] - evidences.ln_shape[:, 0]
            columns |= {"ln_bayes_flux": ln_bayes - shape, "ln_bayes_shape": shape}
        return columns


def average_over_hypotheses(decisions: dict[str, Array], densities: Sequence[FloatArray]) -> FloatArray:
    """Weight one (sources, grid) array for each hypothesis by its posterior, from a `BlendRule`.

    Given each posterior's p(z), this is the blend-aware p(z) of the brightest galaxy.
    """
    blend = decisions["p_blend"]
    triple = decisions.get("p_triple", np.zeros_like(blend))
    weights = (1 - blend, np.maximum(blend - triple, 0.0), triple)
    return np.sum([weights[k][:, None] * density for k, density in enumerate(densities)], axis=0)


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
