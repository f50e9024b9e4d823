"""The labels that `select` and `reduce` fit their odds to."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, IntArray
from blendz_gmm.catalogue.id_index import IdIndex, galaxy_counts
from blendz_gmm.catalogue.reader import Catalogue
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.inference.labels import FEWEST_OF_EACH, LabelOdds, cross_validated_scores, fit_label_odds
from blendz_gmm.inference.stars import LIKELY_STAR, StarShare

#: An AUC this many standard errors above a half is no accident.
_SIGNIFICANT = 2.5


class Labels:
    """The catalogue `labels`, whose one extra column is a number of galaxies, for the sources of `name`."""

    def __init__(self, labels: Catalogue, name: str, n_rows: int) -> None:
        self._labels, self._name, rows = labels, name, labels.read()
        ((self._column, values),) = rows.extra.items()
        if not labels.plan.ids and labels.n_rows != n_rows:
            raise GmmzError(
                f"{labels.name} has no ids to match its labels by.\nName them with --id-column, which "
                "reduce takes in --label-options."
            )
        self._counts, self._ids = np.r_[galaxy_counts(values, self._column, labels.name), 0], rows.ids
        self._index: IdIndex | None = None

    def find(self, ids: Array) -> tuple[IntArray, IntArray]:
        """Where the labelled ones are among `ids`, and where among the labels."""
        self._index = self._index or IdIndex(self._ids, ids, self._labels.name)
        places = self._index.rows(ids)
        rows = np.flatnonzero(self._counts[places] > 0)
        return rows, places[rows]

    def fit(
        self, found: Iterable[tuple[IntArray, Evidences]], stars: StarShare | None, *, bright: bool
    ) -> tuple[LabelOdds, dict[str, Any]]:
        """From chunks of places among the labels with their evidences. With the odds come their scores."""
        labels, (places, chunks) = self._labels, zip(*found, strict=True)
        order = np.argsort(np.concatenate(places))  # so that the catalogue's own order is no matter
        evidences, place = Evidences.join(chunks)[order], np.concatenate(places)[order]
        if bright and evidences.p_bright is None:
            raise GmmzError(
                f"--bright-labels needs p_bright_companion, which the blends of {self._name} lack.\n"
                "Run gmmz infer --blended again, with a model of single galaxies."
            )
        kept = evidences.usable & np.isfinite(evidences.ln_evidence.sum(axis=1))
        kept &= ~(evidences.p_star(stars) > LIKELY_STAR)
        matched = place[kept]
        if len(np.unique(matched)) < len(matched):
            raise GmmzError(
                f"Several sources of {self._name} share an id that {labels.name} labels.\n"
                "Read their catalogue again with an --id-column that is unique."
            )
        features, is_blend = evidences[kept].features(), self._counts[matched] > 1
        blends, singles = int(is_blend.sum()), int((~is_blend).sum())
        if min(blends, singles) < FEWEST_OF_EACH:
            raise GmmzError(
                f"{labels.name} labels {blends:,} blends and {singles:,} single galaxies among the usable "
                f"sources of {self._name}, and a calibration needs {FEWEST_OF_EACH} of each.\nCheck that "
                f"the ids match and that {self._column!r} is the number of galaxies, or give more labels."
            )
        auc, recall = cross_validated_scores(features, is_blend)
        if auc < 0.5 + _SIGNIFICANT * np.sqrt((1 / blends + 1 / singles) / 12):
            message = (
                f"The evidences predict the labels of {labels.name} no better than chance (AUC {auc:.2f}), "
                "so p_blend says little. Check that its ids stand for the same sources."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)
        odds = replace(fit_label_odds(features, is_blend), bright=bright)
        return odds, {"labels_auc": auc, "labels_recall": recall}
