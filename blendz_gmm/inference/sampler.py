"""Searching the components and drawing from them: the kernels' scratch space and calls."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.errors import GmmzError, warn_of_no_effect
from blendz_gmm.inference.kernels import condition as analytic
from blendz_gmm.inference.kernels import truncated
from blendz_gmm.inference.kernels.bundles import Draws, Grid, Observations
from blendz_gmm.inference.kernels.draw import Scratch, draw, move_draws
from blendz_gmm.inference.kernels.search import Beam, search
from blendz_gmm.inference.kernels.streams import normal_table
from blendz_gmm.inference.observations import subset
from blendz_gmm.inference.prior import Prior
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.kernels import score
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.lanes import LANES
from blendz_gmm.simd.routines import routine_address

#: A listed tile takes nearly 300 bytes, so this many take 6 GB.
_MOST_TILES = 20_000_000
#: Past this many components, the search is widened.
_LARGE = 8000


class Found(NamedTuple):
    """The outputs of `kernels.search.search`."""

    tuples: IntArray
    ln_weights: FloatArray
    ln_sum: FloatArray
    chi2: FloatArray


class Conditioned(NamedTuple):
    """The outputs of `kernels.condition.condition`."""

    pdfs: FloatArray
    totals: FloatArray
    nodes: IntArray


def whole_vectors(count: int) -> int:
    """`count` rounded up to a multiple of the number of lanes."""
    return -(-count // LANES) * LANES


def survivors(prior: Prior, width: int) -> int:
    """How many tuples survive a step. A large model has narrow components, which are easier to miss."""
    return round(width * max(1.0, len(prior.mixture) / _LARGE) ** 0.5)


def beam_capacity(prior: Prior, width: int) -> int:
    """The most tiles that one step of the search can list."""
    tree = prior.tree
    first = math.comb(tree.n_groups + prior.parts - 2, prior.parts - 1) * int(tree.members[0])
    if not tree.depth:
        return first
    if width:
        return max(first, (survivors(prior, width) + 2) * int(np.diff(tree.members).max()))
    exhaustive = len(prior.mixture) ** (prior.parts - 1) * len(tree.tiles)
    if exhaustive > _MOST_TILES:
        raise GmmzError(
            f"A model of {len(prior.mixture):,} components is too large for an exhaustive sum over "
            f"{prior.parts} constituents.\nGive --search-width a large number instead of 0."
        )
    return max(first, exhaustive)


def warn_of_idle_settings(prior: Prior, settings: InferenceSettings) -> None:
    """Say when a setting that was changed from its default will not be used."""
    usual = InferenceSettings()
    if settings.search_width not in (0, usual.search_width) and not prior.tree.depth:
        circumstance = f"with a model of only {len(prior.mixture):,} components, which are all summed"
        warn_of_no_effect(
            "--search-width", circumstance if prior.parts > 1 else "where no galaxies are added up"
        )
    if usual.draws != settings.draws < 2 * settings.keep_samples:
        warn_of_no_effect(
            f"--draws {settings.draws}", f"below twice --keep-samples ({settings.keep_samples})"
        )


class Sampler:
    """The kernels in one precision, of 32 or 64 `bits`. Not to be shared between threads."""

    def __init__(self, prior: Prior, width: int, most_draws: int, bits: int = 64) -> None:
        self.prior, self._width, self._most_draws = prior, width, most_draws
        self._survivors = survivors(prior, width)
        self._bits, self._dtype = bits, np.dtype(f"float{bits}")
        rows, tiles = (prior.rounded(name, bits) for name in ("tree.rows", "tree.tiles"))
        self._tree = prior.tree._replace(rows=rows, tiles=tiles)
        self._sizes = prior.bands, prior.parts, prior.nodes.dimensions
        self._score = routine_address(score, prior.bands, bits=bits)
        self._buffer = aligned_zeros(0, dtype=np.float32)

    def condition(
        self, sources: Observations, states: Array, grid: Grid, wanted: int, room: int
    ) -> Conditioned:
        """The analytic posteriors of single galaxies, with up to `room` nodes for `wanted` draws of each."""
        size, (components, scratch) = len(states), self._for_condition
        pdfs = aligned_zeros(size, len(grid.coordinate), dtype=np.float32)
        out = Conditioned(pdfs, np.zeros((size, len(analytic.COLUMNS))), np.empty((size, room), np.int32))
        routines = self._score, routine_address(analytic.posterior_moments, self.prior.bands, bits=self._bits)
        sources = self._rounded(sources)
        analytic.condition(routines, self._tree, components, sources, states, wanted, grid, scratch, *out)
        return out

    def search(self, sources: Observations, states: Array, count: int, *, distinct: bool = False) -> Found:
        """`count` tuples for each source. `states` moves on."""
        size = len(states)
        tuples = np.empty((size, count, self.prior.parts), np.int32)
        found = Found(tuples, np.empty((size, count * distinct)), np.empty(size), np.empty(size))
        search(
            self._score,
            self._tree,
            self._rounded(sources),
            states,
            self._survivors,
            distinct,
            self._beam,
            *found,
        )
        return found

    def draw(self, sources: Observations, states: Array, tuples: IntArray) -> Draws:
        """A draw from each tuple. The next call overwrites the result."""
        prior, draws = self.prior, self._empty_draws(tuples)
        scratch = Scratch.sized(*self._sizes, self._dtype)
        move, rows = routine_address(move_draws, *self._sizes, bits=self._bits), self._rounded(sources).rows
        factors = prior.rounded("factors", self._bits)
        draw(move, factors, tuples, rows, states, normal_table(), prior.logarithmic, scratch, draws)
        return draws

    def draw_inside(
        self, sources: Observations, states: Array, tuples: IntArray, orders: IntArray
    ) -> tuple[Draws, FloatArray, FloatArray]:
        """The outputs of `kernels.truncated.draw_inside`, which needs double precision."""
        out = (
            self._empty_draws(tuples),
            np.empty(tuples.shape[:2]),
            np.empty((*orders.shape, tuples.shape[1])),
        )
        fixed = normal_table(), self.prior.logarithmic, truncated.Scratch.sized(*self._sizes)
        truncated.draw_inside(self.prior.factors, tuples, sources.rows, orders, states, *fixed, *out)
        return out

    def compile(self, sources: Observations, grid: Grid) -> None:
        """Compile every kernel that sources like these can need, or load it from the cache."""
        none, states = subset(sources, np.zeros(0, int)), np.zeros(0, np.uint64)
        if self.prior.redshifts == 1:
            self.condition(none, states, grid, 0, 0)
        self.draw(none, states, self.search(none, states, LANES).tuples)

    def _empty_draws(self, tuples: IntArray) -> Draws:
        prior, (size, count, _) = self.prior, tuples.shape
        shapes = [
            (size, count),
            *[(size, prior.redshifts, count)] * 5,
            (size, prior.parts, prior.bands, count),
        ]
        stops = np.cumsum([math.prod(shape) for shape in shapes])
        if len(self._buffer) < stops[-1]:
            self._buffer = aligned_zeros(stops[-1], dtype=np.float32)
        pieces = np.split(self._buffer, stops)[:-1]
        return Draws(*(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)))

    def _rounded(self, sources: Observations) -> Observations:
        return sources._replace(rows=sources.rows.astype(self._dtype, copy=False))

    @functools.cached_property
    def _for_condition(self) -> tuple[FloatArray, analytic.Scratch]:
        components = self.prior.rounded("components", self._bits)
        return components, analytic.Scratch.sized(self._tree, self.prior.bands, components.shape[1])

    @functools.cached_property
    def _beam(self) -> Beam:
        capacity = beam_capacity(self.prior, self._width)
        most = max(self._most_draws, self._survivors + 2 if self._width else capacity)
        return Beam.sized(self._tree, self.prior.parts, self.prior.bands, capacity, most)
