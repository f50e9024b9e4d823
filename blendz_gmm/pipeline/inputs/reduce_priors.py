"""The prior of a blend in `reduce`, which is settled on a sample before the catalogue is worked through."""

from __future__ import annotations

import warnings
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
from blendz_gmm.training.threads import SERIAL, Threads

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
        first = catalogue.read(0, 1)
        none = _evidences(engines, first, np.arange(0), SERIAL)
        conditions = calibration_conditions(provenance, provenance, none, engines.any_depth)
        if self.calibration:
            return stored_calibration(self.calibration, conditions, catalogue.name)
        assert labels
        labelled, found = Labelled(labels, catalogue.name, catalogue.n_rows, first.ids), []
        engines.compile()
        with Threads(workers) as threads:
            for run in row_ranges(catalogue.n_rows):
                sources = catalogue.read(*run)
                rows, places = labelled.find(sources.ids)
                found.append((places, _evidences(engines, sources, rows, threads)))
        return labelled.calibration(found, conditions)

    def rule(
        self, engines: BothHypotheses, catalogue: Catalogue, calibration: Calibration | None, workers: int
    ) -> tuple[BlendRule, dict[str, Any]]:
        """The rule, and what the header says of the blend fraction. Every shard gets the same."""
        if self.column:
            check_prior_column(self.column, catalogue.extra_dtypes[self.column], catalogue.name)
        prior: BlendPrior = calibration or self.record["blend_prior"]
        fitted = prior == "fit" or calibration or "ln_bayes_star" in engines.single.layout
        sources = catalogue.sample(_TO_FIT if fitted else _TO_CHECK, _RUNS)
        photometry, band = sources.photometry, engines.single.settings.selection_band
        if engines.any_depth and 2 * photometry.observed[:, photometry.bands.index(band)].sum() < len(
            photometry
        ):
            message = (
                f"{catalogue.name} mostly lacks the selection band, {band}, so p_blend holds only if it has "
                "the training set's depth. Give another --selection-band to allow for any depth."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)
        engines.compile()
        with Threads(workers) as threads:
            sample = _evidences(engines, sources, np.arange(len(photometry)), threads, rough=True)
        rule = BlendRule(sample, sources.extra[self.column] if self.column else prior, self.threshold)
        return rule, rule.about_stars | (rule.fraction.record if sample.usable.any() else {})


def _evidences(
    engines: BothHypotheses, sources: Sources, rows: IntArray, threads: Threads, *, rough: bool = False
) -> Evidences:
    """Of some `rows` of `sources`, a block to each thread."""

    def of_block(run: tuple[int, int]) -> Evidences:
        own = rows[slice(*run)]
        return engines.evidences(
            engines.results(sources.photometry[own], sources.ids[own], sources.flags[own], rough=rough)
        )

    return Evidences.join(list(threads.fits(of_block, row_ranges(len(rows), _BLOCK_ROWS))))
