"""What the posteriors of a source say of how many galaxies it holds, before any prior.

Arrays of evidences and flags have shape (sources, hypotheses), where hypothesis k has k + 1 constituents.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.stars import StarShare

#: The flags that a source has only if every hypothesis has them: a blend is a poor single galaxy.
_UNANIMOUS = Flag.POOR_FIT | Flag.OUTSIDE_TRAINING
EVIDENCE_COLUMNS = (
    *("ln_evidence", "ln_brightness_evidence", "ln_shape_evidence"),
    *("flags", "fit_probability", "ln_fit_ratio", "companion_share", "p_bright_companion"),
    *("ln_bayes_star", "reference_flux"),
)
#: Against a star, a source is a blend with this prior, whatever the catalogue's share turns out to be.
_USUAL_BLENDS = 0.1
LABEL_COLUMNS = ("flux_1", "flux_2", "zmean")


@dataclass(frozen=True)
class Evidences:
    """What the posteriors of the same sources say, under one, two and perhaps three constituents.

    Attributes:
        ln_brightness: The ln evidence of the flux in the selection band alone. Zeros take the catalogue
            to have the model's own depth.
        companion_share: Of the light, under each hypothesis but the first; None if that is unknown.
        ln_shape: The part of `ln_evidence` that is owed to the shapes, if the model has them.
        flux_and_redshift: If labels need them: the whole source's reference flux, and its mean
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

        With `reference`, the number of that band, it reads `LABEL_COLUMNS` too.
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

    def p_star(self, stars: StarShare | None) -> FloatArray:
        """0 without a model of stars."""
        if stars is None or self.as_star is None:
            return np.zeros(len(self.flags))
        return np.where(self.source_flags & NOT_FITTED, np.nan, stars.p_star(*self.as_star.T))

    def features(self) -> dict[str, FloatArray]:
        """What `LabelOdds` may use. The parts of the ln Bayes factor have their tails drawn in."""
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
