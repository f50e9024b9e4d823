"""The prior of a blend in `reduce`, which is settled on a sample before the catalogue is worked through."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import IntArray, row_ranges
from blendz_gmm.catalogue.reader import Catalogue, Sources
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.blend_rule import BlendPrior, BlendRule, Evidences, check_rule
from blendz_gmm.inference.labels import Calibration
from blendz_gmm.inference.reducer import BothHypotheses
from blendz_gmm.pipeline.inputs.labels import Labelled, stored_calibration
from blendz_gmm.pipeline.inputs.select_inputs import calibration_conditions, check_prior_column
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.training.threads import Threads

#: The first many sources fit a fraction to about half a point. A given prior needs only their brightnesses,
#: and the second many also show if it is far out.
_TO_FIT, _TO_CHECK = 20_000, 1500
#: The sample is in this many runs, so that a catalogue in any order is represented to half a point too.
_RUNS = 250
_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Priors:
    """One of `share`, `column`, `calibration` and `labels` may be given. With none, the share is fitted."""

    share: float | str | None = None
    column: str | None = None
    calibration: Path | None = None
    threshold: float = 1.0
    ignore_depth: bool = False
    #: A catalogue, and its column with the number of galaxies.
    labels: Any = None
    label_column: str | None = None

    def __post_init__(self) -> None:
        check_rule(self.share, self.threshold)
        if sum(given is not None for given in (self.share, self.column, self.calibration, self.labels)) > 1:
            raise GmmzError(
                "--blend-prior, --blend-prior-column, --labels and --calibration are alternatives.\n"
                "Give one of them."
            )

    @property
    def record(self) -> dict[str, Any]:
        """What the header says was asked for."""
        share = None if self.column or self.calibration or self.label_column else self.share or "fit"
        return {
            "blend_prior": share,
            "blend_prior_column": self.column,
            "threshold": self.threshold,
            "ignore_depth": self.ignore_depth,
        }

    def calibrate(
        self,
        engines: BothHypotheses,
        catalogue: Catalogue,
        labels: Catalogue | None,
        provenance: Provenance,
        workers: int,
    ) -> tuple[Calibration | None, dict[str, Any]]:
        """The stored calibration, or that on the opened `labels`, and what the header says of it."""
        if not (self.calibration or labels):
            return None, {}
        engines.compile()

        def evidences(sources: Sources, rows: IntArray) -> Evidences:
            return engines.evidences(
                engines.results(sources.photometry[rows], sources.ids[rows], sources.flags[rows])
            )

        first = catalogue.read(0, 1)
        conditions = calibration_conditions(
            provenance, provenance, evidences(first, np.arange(0)), engines.any_depth
        )
        if self.calibration:
            return stored_calibration(self.calibration, conditions, catalogue.name)
        assert labels
        labelled = Labelled(labels, catalogue.name, catalogue.n_rows, first.ids)

        def found(threads: Threads) -> Iterator[tuple[IntArray, Evidences]]:
            for run in row_ranges(catalogue.n_rows):
                sources = catalogue.read(*run)
                rows, places = labelled.find(sources.ids)
                blocks = [rows[start:stop] for start, stop in row_ranges(len(rows), _BLOCK_ROWS)]
                yield (
                    places,
                    Evidences.join(list(threads.fits(functools.partial(evidences, sources), blocks))),
                )

        with Threads(workers) as threads:
            return labelled.calibration(found(threads), conditions)

    def rule(
        self, engines: BothHypotheses, catalogue: Catalogue, calibration: Calibration | None, workers: int
    ) -> tuple[BlendRule, dict[str, Any]]:
        """The rule, and what the header says of the blend fraction. Every shard gets the same."""
        if self.column:
            check_prior_column(self.column, catalogue.extra_dtypes[self.column], catalogue.name)
        prior: BlendPrior = calibration or self.record["blend_prior"]
        sources = catalogue.sample(_TO_FIT if prior == "fit" or calibration else _TO_CHECK, _RUNS)
        photometry, band = sources.photometry, engines.single.settings.selection_band
        if engines.any_depth and 2 * photometry.observed[:, photometry.bands.index(band)].sum() < len(
            photometry
        ):
            message = (
                f"{catalogue.name} mostly lacks the selection band, {band}, so p_blend holds only if it has "
                "the training set's depth. Give another --selection-band to allow for any depth."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)

        def evidences(run: tuple[int, int]) -> Evidences:
            rows = slice(*run)
            return engines.evidences(
                engines.results(photometry[rows], sources.ids[rows], sources.flags[rows], rough=True)
            )

        engines.compile()
        with Threads(workers) as threads:
            sample = Evidences.join(list(threads.fits(evidences, row_ranges(len(photometry), _BLOCK_ROWS))))
        rule = BlendRule(sample, sources.extra[self.column] if self.column else prior, self.threshold)
        return rule, rule.fraction.record if sample.usable.any() else {}
