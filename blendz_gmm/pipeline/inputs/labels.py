"""The labels that `select` and `reduce` calibrate on, and a calibration that an earlier run stored."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, IntArray
from blendz_gmm.catalogue.id_index import IdIndex, galaxy_counts
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue, open_catalogue
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.blend_rule import Evidences
from blendz_gmm.inference.labels import FEWEST_OF_EACH, Calibration, calibrate, cross_validated_scores
from blendz_gmm.inference.stars import StarShare
from blendz_gmm.pipeline.inputs.select_inputs import Hypotheses
from blendz_gmm.results.posterior_summary import differences
from blendz_gmm.results.registry import EVIDENCE_FORMATS
from blendz_gmm.results.table_file import TableFile

#: An AUC this many standard errors above a half is no accident.
_SIGNIFICANT = 2.5


def open_labels(
    labels: Any, column: str | None, calibration: Path | None, reading: CatalogueOptions
) -> Catalogue | None:
    """The catalogue `labels`, with `column` as its one extra column, if there is one."""
    if (labels is None) != (column is None):
        raise GmmzError("--labels and --label-column go together.\nGive both, or neither.")
    if column is None:
        return None
    if calibration:
        raise GmmzError("--labels and --calibration are alternatives.\nGive one of them.")
    return open_catalogue(labels, reading, extra_columns=[column], photometry=False)


class Labelled:
    """Finds the sources of `name` that have labels. `first_id` shows what kind of ids they have."""

    def __init__(self, labels: Catalogue, name: str, n_rows: int, first_id: Array) -> None:
        self._labels, self._name, rows = labels, name, labels.read()
        ((self._column, values),) = rows.extra.items()
        if not labels.plan.ids and labels.n_rows != n_rows:
            raise GmmzError(f"{labels.name} has no ids to match its labels by.\nName them with --id-column.")
        self._counts = np.r_[galaxy_counts(values, self._column, labels.name), 0]
        self._index = IdIndex(rows.ids, first_id, labels.name)

    def find(self, ids: Array) -> tuple[IntArray, IntArray]:
        """Where the labelled ones are among `ids`, and where among the labels."""
        places = self._index.rows(ids)
        rows = np.flatnonzero(self._counts[places] > 0)
        return rows, places[rows]

    def calibration(
        self, found: Iterable[tuple[IntArray, Evidences]], conditions: dict[str, Any]
    ) -> tuple[Calibration, dict[str, Any]]:
        """From chunks of places among the labels with their evidences. With it, what the header says."""
        labels, (places, chunks) = self._labels, zip(*found, strict=True)
        evidences = Evidences.join(chunks)
        kept = evidences.usable & np.isfinite(evidences.ln_evidence.sum(axis=1))
        if evidences.as_star is not None:
            kept &= ~StarShare.fit(*evidences.as_star.T).likely(*evidences.as_star.T)
        matched = np.concatenate(places)[kept]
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
        calibration = calibrate(features, is_blend)
        record = {**asdict(calibration), "labels": labels.name, "holds_for": conditions}
        return calibration, {"calibration": record, "labels_auc": auc, "labels_recall": recall}


def calibrate_on_posteriors(hypotheses: Hypotheses, labels: Catalogue) -> tuple[Calibration, dict[str, Any]]:
    """`Labelled.calibration`, with the evidences in posterior files."""
    single = hypotheses.single
    labelled = Labelled(labels, str(single.path), single.n_rows, single.column("id", 0, 1))

    def found(start: int, stop: int) -> tuple[IntArray, Evidences]:
        rows, places = labelled.find(single.column("id", start, stop))
        return places, hypotheses.evidences(start, stop)[rows]

    return labelled.calibration(itertools.starmap(found, hypotheses.chunks()), hypotheses.conditions)


def stored_calibration(
    path: Path, conditions: dict[str, Any], name: str
) -> tuple[Calibration, dict[str, Any]]:
    """As `Labelled.calibration`, from a header. It must hold for the `conditions` of the file `name`."""
    with TableFile(path, *EVIDENCE_FORMATS) as table:
        results = table.provenance.results
    if "calibration" not in results:
        raise GmmzError(f"{path} holds no calibration.\nGive a table that was made with --labels.")
    try:
        record = results["calibration"]
        terms = {str(key): [float(term[k]) for k in range(4)] for key, term in record["terms"].items()}
        calibration = Calibration(
            float(record["intercept"]), terms, int(record["labelled"]), int(record["blends"])
        )
        changes = differences(record["holds_for"], conditions)
        kept = {key: results[key] for key in ("calibration", "labels_auc", "labels_recall")}
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise GmmzError(f"{path} has a damaged calibration ({error}).\nMake the file again.") from error
    if changes:
        raise GmmzError(
            f"The calibration in {path} was fitted to other odds than those of {name}: "
            f"{'; '.join(changes)}.\nRun gmmz infer as for the labelled sources, or calibrate again."
        )
    return calibration, kept
