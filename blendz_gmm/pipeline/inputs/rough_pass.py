"""The evidences on which `reduce` settles its priors, before it works through the catalogue."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array, IntArray, row_ranges
from blendz_gmm.catalogue.reader import Catalogue, Sources
from blendz_gmm.errors import GmmzWarning
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.inference.reducer import BothHypotheses, Reducer
from blendz_gmm.mixture.model import Model
from blendz_gmm.pipeline.executors.infer_task import Finished
from blendz_gmm.pipeline.executors.resumable import Job
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
from blendz_gmm.pipeline.inputs.labels import Labels
from blendz_gmm.pipeline.inputs.survey_inputs import BAND_SAMPLE
from blendz_gmm.training.threads import Threads

#: This many sources fit a fraction to about half a point. A given prior needs only a few brightnesses.
_TO_FIT = 20_000
#: Reading more ids than this takes long enough to be done only once for a survey.
_MANY_IDS = 20_000_000
_BLOCK_ROWS = 1024
_Results = list[dict[str, Array]]


def choose_sample(
    catalogue: Catalogue, model: Model, options: BlendOptions, job: Job
) -> tuple[IntArray, Sources]:
    """The rows that the priors are fitted to, and their sources. Every shard has the same."""
    if options.stored:
        return np.zeros(0, int), catalogue.read(0, 0)
    if job.shard and job.shard.index > 1 and catalogue.n_rows > _MANY_IDS:
        message = (
            f"Each shard reads all {catalogue.n_rows:,} ids of {catalogue.name} to fit the same priors. To "
            "spare that, give one finished shard to the others as --calibration; they still merge."
        )
        warnings.warn(message, GmmzWarning, stacklevel=3)
    given = options.column or (options.blend_prior != "fit" and not options.calibrated)
    return catalogue.fair_sample(min(BAND_SAMPLE, _TO_FIT) if given and not model.stars else _TO_FIT)


@dataclass
class RoughPass:
    """`Odds` that are computed. Those of the sample, which is `sources` at `rows`, are kept for `finish`."""

    engines: BothHypotheses
    catalogue: Catalogue
    rows: IntArray
    sources: Sources
    column: str | None
    threads: Threads
    conditions: dict[str, Any]
    _blocks: list[tuple[IntArray, _Results]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name, self.n_rows = self.catalogue.name, self.catalogue.n_rows

    def sample(self) -> tuple[Evidences, Array | None]:
        photometry, band = self.sources.photometry, self.engines.single.settings.selection_band
        observed = photometry.observed[:, photometry.bands.index(band)]
        if self.engines.any_depth and 2 * observed.sum() < len(observed):
            message = (
                f"{self.name} mostly lacks the selection band, {band}, so p_blend holds only if it has "
                "the training set's depth. Give another --selection-band to allow for any depth."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)
        self.engines.compile()
        self._blocks = list(self._in_blocks(self.sources, rough=True))
        evidences = Evidences.join([self.engines.evidences(results) for _, results in self._blocks])
        return evidences, self.sources.extra.get(self.column or "")

    def labelled(self, labels: Labels) -> Iterator[tuple[IntArray, Evidences]]:
        for run in row_ranges(self.n_rows):
            sources = self.catalogue.read(*run)
            rows, places = labels.find(sources.ids)
            for own, results in self._in_blocks(sources[rows], rough=False):
                yield places[own], self.engines.evidences(results)

    def finish(self, reducer: Reducer, wanted: range) -> Finished:
        """The sample's rows that are `wanted`, counted from its start."""

        def of_block(block: tuple[IntArray, _Results]) -> dict[str, Array]:
            own, results = block
            kept = (self.rows[own] >= wanted.start) & (self.rows[own] < wanted.stop)
            sources = self.sources[own[kept]]
            results = [{name: values[kept] for name, values in each.items()} for each in results]
            prior = sources.extra.get(self.column or "")
            columns = reducer.run(sources.photometry, sources.ids, sources.flags, prior, results)
            return columns | {"row": self.rows[own[kept]] - wanted.start}

        blocks, self._blocks = list(self.threads.fits(of_block, self._blocks)), []
        blocks = blocks or [{"row": self.rows[:0]}]
        columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        rows = columns.pop("row")
        return Finished(np.sort(rows), {name: values[np.argsort(rows)] for name, values in columns.items()})

    def _in_blocks(self, sources: Sources, *, rough: bool) -> Iterator[tuple[IntArray, _Results]]:
        def of_block(run: tuple[int, int]) -> tuple[IntArray, _Results]:
            own = sources[slice(*run)]
            return np.arange(*run), self.engines.results(own.photometry, own.ids, own.flags, rough=rough)

        return iter(self.threads.fits(of_block, row_ranges(len(sources.ids), _BLOCK_ROWS)))
