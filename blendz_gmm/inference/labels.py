"""Calibrating the chance of a blend on sources whose number of galaxies is known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.logistic import fit_logistic
from blendz_gmm.inference.scores import detection_scores

#: Several labelled blends are needed for each parameter, and as many single galaxies.
FEWEST_OF_EACH = 30
#: The shares of all sources, the likeliest blends first, at which the recall is reported.
REJECTED = (0.05, 0.1, 0.2, 0.3, 0.5)
_FOLDS = 10
#: No feature is extrapolated beyond these quantiles of the labelled sources'.
_RANGE = (0.005, 0.995)
#: The prior sigma of each coefficient: the best feature of real blends earns about this much.
_PRIOR_SIGMA = 2.0

#: Detection depends on brightness in no simple way, so this feature gets a square too.
_CURVED = "ln_flux"

#: What is known of each source, by name: arrays of shape (sources,).
Features = Mapping[str, FloatArray]


@dataclass(frozen=True)
class LabelOdds:
    """ln odds of a blend = `intercept` + a term in t for each feature; t runs from -1 to 1 over its range.

    It is plain data, so that a table's header can hold it.

    Attributes:
        terms: For each feature's name: the ends of its range, and the coefficients of t and t^2.
        labelled, blends: How many sources it was fitted to, and how many of them are blends.
        bright: Whether the labels, and so the odds, count only companions within two magnitudes.
    """

    intercept: float
    terms: dict[str, list[float]]
    labelled: int
    blends: int
    bright: bool = False

    def ln_odds(self, features: Features) -> FloatArray:
        """A feature that is NaN takes the middle of its range."""
        if lacking := self.terms.keys() - features.keys():
            raise GmmzError(
                f"The calibration uses {', '.join(sorted(lacking))}, which these posteriors do not give.\n"
                "Run gmmz infer again as for the labelled sources."
            )
        ln_odds = self.intercept
        for name, (low, high, slope, curvature) in self.terms.items():
            place = _place(features[name], low, high)
            ln_odds = ln_odds + slope * place + curvature * place**2
        return np.asarray(ln_odds)


def _place(values: FloatArray, low: float, high: float) -> FloatArray:
    return np.nan_to_num(np.clip((2 * values - low - high) / max(high - low, 1e-6), -1, 1))


def fit_label_odds(features: Features, is_blend: BoolArray) -> LabelOdds:
    """The logistic regression of `is_blend` on `features`, which are finite."""
    ranges = {name: np.quantile(values, _RANGE).tolist() for name, values in features.items()}
    places = {name: _place(values, *ranges[name]) for name, values in features.items()}
    squares = [place**2 * (name == _CURVED) for name, place in places.items()]
    (intercept, *terms), _ = fit_logistic(
        np.column_stack([*places.values(), *squares]), is_blend, prior_sigma=_PRIOR_SIGMA
    )
    coefficients = np.reshape(terms, (2, -1)).T.tolist()
    found = {name: ranges[name] + pair for name, pair in zip(features, coefficients, strict=True)}
    return LabelOdds(float(intercept), found, len(is_blend), int(is_blend.sum()))


def cross_validated_scores(features: Features, is_blend: BoolArray) -> tuple[float, dict[str, float]]:
    """The AUC, and the share of blends among each of the shares `REJECTED`, with each source held out."""
    # Dealing each kind in turn gives every fold the same share of blends, and so comparable odds.
    order = np.lexsort((np.random.default_rng(0).random(len(is_blend)), is_blend))
    fold, ln_odds = np.argsort(order) % _FOLDS, np.empty(len(is_blend))
    for held in (fold == number for number in range(_FOLDS)):
        fitted = fit_label_odds({name: values[~held] for name, values in features.items()}, is_blend[~held])
        ln_odds[held] = fitted.ln_odds({name: values[held] for name, values in features.items()})
    found = np.cumsum(is_blend[np.argsort(-ln_odds)]) / is_blend.sum()
    recall = {f"{share:g}": float(found[round(share * len(found)) - 1]) for share in REJECTED}
    return detection_scores(ln_odds[~is_blend], ln_odds[is_blend])["auc"], recall
