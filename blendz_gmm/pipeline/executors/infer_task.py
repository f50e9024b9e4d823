"""What happens to one chunk of `infer` or `reduce`."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from blendz_gmm.arrays import Array, IntArray
from blendz_gmm.flags import Flag
from blendz_gmm.results.posterior_partial import Receipt, RowStore
from blendz_gmm.results.registry import by_path, columns_by_path

if TYPE_CHECKING:
    from blendz_gmm.catalogue.reader import Catalogue, Sources
    from blendz_gmm.inference.engine import Inference
    from blendz_gmm.inference.reducer import Reducer


@dataclass(frozen=True)
class ChunkResult:
    rows: range
    arrays: dict[str, Array]
    input_checksum: int
    unobserved: list[int]
    undetected: list[int]


@dataclass(frozen=True)
class InferTask:
    """Chunks are rows of the output, whose row 0 is `first_row` of the catalogue.

    `carried` has the catalogue's name for each column that is copied.
    """

    catalogue: Catalogue
    engine: Inference
    first_row: int
    destination: RowStore
    carried: dict[str, str]

    def prepare(self) -> None:
        self.engine.compile()

    def read(self, rows: range) -> tuple[range, Sources]:
        return rows, self.catalogue.read(self.first_row + rows.start, self.first_row + rows.stop)

    def compute(self, loaded: tuple[range, Sources]) -> ChunkResult:
        rows, sources = loaded
        checksum, photometry = input_checksum(sources), sources.photometry
        readable = ((sources.flags & Flag.BAD_PHOTOMETRY) == 0)[:, None]
        unobserved = (readable & ~photometry.observed).sum(axis=0).tolist()
        undetected = sources.undetected.sum(axis=0).tolist()
        copied = {name: sources.extra[own] for name, own in self.carried.items()} | {"id": sources.ids}
        arrays = by_path(self._results(rows, sources)) | columns_by_path(copied)
        return ChunkResult(rows, arrays, checksum, unobserved, undetected)

    def _results(self, rows: range, sources: Sources) -> dict[str, Array]:
        return self.engine.run(sources.photometry, sources.ids, sources.flags)

    def store(self, computed: ChunkResult) -> Receipt:
        rows = computed.rows
        checksum = self.destination.write(rows.start, computed.arrays)
        return Receipt(
            rows.start, rows.stop, checksum, computed.input_checksum, computed.unobserved, computed.undetected
        )


@dataclass(frozen=True)
class ReduceTask(InferTask):
    """`engine` is the reducer's for blends."""

    reducer: Reducer
    prior_column: str | None
    finished: Finished

    def prepare(self) -> None:
        self.reducer.compile()

    def _results(self, rows: range, sources: Sources) -> dict[str, Array]:
        return self.finished.with_the_rest(self.reducer, rows, sources, self.prior_column)


@dataclass(frozen=True)
class Finished:
    """The results of some sorted `rows` of the output, which were worked out for its priors."""

    rows: IntArray
    results: dict[str, Array]

    def with_the_rest(
        self, reducer: Reducer, rows: range, sources: Sources, prior_column: str | None
    ) -> dict[str, Array]:
        """The results of `sources`, which are at `rows`."""
        known = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]))
        places = self.rows[known] - rows.start
        others = np.delete(np.arange(len(rows)), places)
        rest, order = sources[others], np.argsort(np.r_[others, places])
        results = reducer.run(rest.photometry, rest.ids, rest.flags, rest.extra.get(prior_column or ""))
        return {
            name: np.concatenate([values, self.results.get(name, values)[known]])[order]
            for name, values in results.items()
        }


def input_checksum(sources: Sources) -> int:
    """The CRC-32 of everything in `sources` that reaches the output."""
    photometry = sources.photometry
    checksum = 0
    for values in (
        sources.ids,
        photometry.flux,
        photometry.error,
        photometry.covariance,
        photometry.shapes,
        *sources.extra.values(),
    ):
        if values is not None:
            checksum = zlib.crc32(np.ascontiguousarray(values).tobytes(), checksum)
    return checksum
