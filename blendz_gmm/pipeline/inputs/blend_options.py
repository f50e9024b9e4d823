"""What `select` and `reduce` are told of the priors, and how both settle them."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from blendz_gmm.arrays import Array, IntArray
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue, open_beside
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.inference.blend_rule import BlendRule
from blendz_gmm.inference.calibration import Calibration
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.inference.stars import StarShare
from blendz_gmm.pipeline.inputs.labels import Labels
from blendz_gmm.results.calibration_record import StoredCalibration, calibration_record

#: A fitted fraction with a larger error than this is a poor prior, unless its sample is as large as any.
_POORLY_MEASURED, _ENOUGH = 0.03, 20_000
_MOSTLY = 0.6


class Odds(Protocol):
    """A catalogue's evidences, whether they are read or computed."""

    name: str
    n_rows: int
    conditions: dict[str, Any]

    def sample(self) -> tuple[Evidences, Array | None]:
        """Those of a fair sample, and its sources' own priors if they have any."""

    def labelled(self, labels: Labels) -> Iterable[tuple[IntArray, Evidences]]:
        """Those of the sources that have labels, with their places among them, a chunk at a time."""


@dataclass(frozen=True, kw_only=True)
class BlendOptions:
    """Each field is the option of that name. `reading` is for the other catalogues that are named."""

    blend_prior: float | str | None = None
    blend_prior_column: str | None = None
    prior_catalogue: Sequence[Path] = ()
    labels: Any = None
    label_column: str | None = None
    bright_labels: bool = False
    calibration: Path | None = None
    threshold: float = 1.0
    ignore_depth: bool = False
    reading: CatalogueOptions = field(default_factory=CatalogueOptions)
    label_options: CatalogueOptions | None = None

    def __post_init__(self) -> None:
        prior = self.blend_prior
        if (isinstance(prior, str) and prior != "fit") or (
            isinstance(prior, Real) and not 0 < float(prior) < 1
        ):
            raise GmmzError(f"The blend prior is {prior!r}.\nGive a probability between 0 and 1, or 'fit'.")
        if not math.isfinite(self.threshold):
            raise GmmzError(f"The threshold is {self.threshold}.\nGive a finite ln odds, such as 1.")
        if (self.labels is None) != (self.label_column is None):
            raise GmmzError("--labels and --label-column go together.\nGive both, or neither.")
        if self.label_column and self.calibration:
            raise GmmzError("--labels and --calibration are alternatives.\nGive one of them.")
        if self.calibrated and (self.blend_prior_column or prior is not None):
            raise GmmzError(
                "--labels and --calibration give p_blend its prior, so they and a prior are alternatives.\n"
                "Leave out --blend-prior and --blend-prior-column."
            )
        if self.blend_prior_column and prior not in (None, 0.5):
            warn_of_no_effect("--blend-prior", "with --blend-prior-column")
        if self.bright_labels and not self.label_column:
            warn_of_no_effect("--bright-labels", "without --labels")

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> BlendOptions:
        """From a command's options, or a function's keywords."""
        given = {name: options[name] for name in cls.__dataclass_fields__ if options.get(name) is not None}
        if "calibration" in given:
            given["calibration"] = Path(given["calibration"])
        return cls(**given)

    @property
    def calibrated(self) -> bool:
        return bool(self.label_column or self.calibration)

    @functools.cached_property
    def stored(self) -> StoredCalibration | None:
        return StoredCalibration(self.calibration) if self.calibration else None

    @functools.cached_property
    def _labelled(self) -> Catalogue | None:
        if self.label_column is None:
            return None
        reading = self.label_options or self.reading
        return open_beside(self.labels, reading, extra_columns=[self.label_column], photometry=False)

    @property
    def column(self) -> str | None:
        """The one with each source's own prior."""
        return self.stored.column if self.stored else self.blend_prior_column

    @property
    def paths(self) -> list[Path]:
        labelled = self._labelled.paths if self._labelled else ()
        return [*self.prior_catalogue, *labelled, *filter(None, [self.calibration])]

    @property
    def record(self) -> dict[str, Any]:
        """What a header says was asked for. Files are known by their content."""
        labels = self._labelled and [
            self._labelled.identity_with_extras,
            self.label_column,
            self.bright_labels,
        ]
        return {
            "blend_prior": None if self.column or self.calibrated else self.blend_prior,
            "blend_prior_column": self.column,
            "labels": labels,
            "calibration": self.stored and self.stored.identity,
            "threshold": self.threshold,
            "ignore_depth": self.ignore_depth,
        }

    def settle(self, odds: Odds) -> tuple[BlendRule, dict[str, Any]]:
        """The rule, and what the header says of it. With no prior of any kind, decisions are at even odds."""
        if self.stored:
            self.stored.check(odds.conditions, odds.name)
            return BlendRule(self.stored.calibration, self.threshold), self.stored.record
        sample, own = odds.sample()
        stars = None if sample.as_star is None else StarShare.fit(*sample.as_star.T)
        fitted, scores = None, dict[str, Any]()
        if self._labelled:
            labels = Labels(self._labelled, odds.name, odds.n_rows)
            fitted, scores = labels.fit(odds.labelled(labels), stars, bright=self.bright_labels)
        chance = own if self.column else None if isinstance(self.blend_prior, str) else self.blend_prior
        calibration, fraction = Calibration.fit(sample, chance, stars, fitted)
        found = calibration_record(calibration, odds.conditions) | scores
        if self._labelled:
            found["calibration"]["labels"] = self._labelled.name
        if sample.usable.any():
            found |= fraction.record(
                shapes=bool(odds.conditions["shapes"]), labels=bool(fitted and not fitted.bright)
            )
            error = max(fraction.error, 0.3 / odds.n_rows**0.5)  # that of counting a tenth of the sources
            if chance is None and not fitted and error > _POORLY_MEASURED and odds.n_rows < _ENOUGH:
                message = (
                    f"The blend fraction of {odds.name} is poorly measured, at {fraction.value:.0%} +/- "
                    f"{error:.0%}, and p_blend leans on it. Give the table of a larger part of the "
                    "survey as --calibration, or give --blend-prior."
                )
                warnings.warn(message, GmmzWarning, stacklevel=3)
            if fraction.value > _MOSTLY and chance is None and not fitted:
                message = (
                    f"The fit takes {fraction.value:.0%} of {odds.name} for blends, which no survey has. "
                    "Unless it is a list of blends, it is unlike the training set, or is cut in another "
                    "band: train with it as --target, or give --blend-prior."
                )
                warnings.warn(message, GmmzWarning, stacklevel=3)
        even = self.blend_prior is None and not (self.column or fitted)
        return BlendRule(calibration, self.threshold, even), found

    def warn_of_bad_priors(self, count: int) -> None:
        if count:
            message = (
                f"{count:,} values of {self.column!r} are not from 0 to 1. Those sources have the flag "
                "BAD_PRIOR, NaN for p_blend, and the redshifts of one galaxy."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)


def check_prior_column(name: str, dtype: np.dtype, origin: str) -> None:
    if dtype.kind not in "biuf":
        raise GmmzError(
            f"Column {name!r} of {origin} is not one number a row.\nName a column of probabilities."
        )
