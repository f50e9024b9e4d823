"""The bounded posterior and its integral, by the cheapest route that is accurate for each source.

1. A single galaxy is done analytically, unless several bounds matter at once.
2. Otherwise draws outside the bounds are rejected.
3. If few are left, there are more draws.
4. If almost none are left, they are drawn inside the bounds and weighted.

Sources are done in single precision if their errors are large enough, and in double if that fits them badly.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.inference.clustering import ClosePairs
from blendz_gmm.inference.kernels import condition as analytic
from blendz_gmm.inference.kernels.bundles import Draws, Grid, Observations
from blendz_gmm.inference.kernels.resample import resample
from blendz_gmm.inference.kernels.tally import (
    BEYOND,
    BRIGHT,
    COMPANIONS,
    MASS,
    SQUARES,
    tally,
    widening_allowed,
)
from blendz_gmm.inference.members import Members
from blendz_gmm.inference.observations import subset
from blendz_gmm.inference.prior import Prior
from blendz_gmm.inference.sampler import Sampler, whole_vectors
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.shape_weights import ShapeWeights
from blendz_gmm.inference.truncated import draw_truncated

#: The analytic result stands if it is as good as 1,000 draws: the last two are parts of the mass inside.
_LEAST_INSIDE, _MOST_ERROR, _MOST_CUT = 0.1, 0.03, 0.1
#: Each round of rejection: its multiple of `draws`, and the acceptance that leaves it over 100 samples.
_ROUNDS = ((1, 0.3), (6, 0.02))
#: How many tuples the truncated sampler considers.
_CANDIDATES = 256
#: Batches hold about this many numbers: enough that Python's share of the time is small.
_BATCH_VALUES = 800_000
#: With chi^2 this far above the number of bands, the rounding of single precision could show in the evidence.
_MOST_SINGLE_CHI2 = 200.0


class Solution:
    """Results for some sources, in the prior's units; the densities are not normalised.

    With resolved members, a place is a member's number, and fluxes are in the model's bands.
    """

    def __init__(self, count: int, prior: Prior, bands: int, grid: Grid, kept: int, places: int) -> None:
        #: ln of the integral of prior times the fluxes' likelihood, inside the bounds.
        self.ln_integral = np.full(count, np.nan)
        #: ln of the shapes' likelihood, averaged over the posterior that the fluxes give.
        self.ln_shape = np.zeros(count)
        self.chi2 = np.full(count, np.nan)
        self.effective_samples = np.full(count, np.inf)
        self.fell_back = np.zeros(count, bool)
        self.beyond_grid = np.zeros(count)
        #: As in `Tally`.
        self.pdfs = np.zeros((count, min(places, 2), places, grid.size), np.float32)
        #: By [source, power - 1, place in redshift, band].
        self.flux_moments = np.zeros((count, 2, prior.parts, bands))
        #: The mean share of the reference flux that is not the brightest constituent's.
        self.companion_share = np.zeros(count)
        self.p_bright_companion = np.zeros(count)
        self.redshift_samples = np.zeros((count, kept, prior.redshifts), np.float32)
        #: These alone are in the model's unit.
        self.flux_samples = np.zeros((count, kept, prior.parts, bands), np.float32)


class Solver:
    """Not to be shared between threads. `by_place` is as `tally` takes it."""

    def __init__(
        self,
        prior: Prior,
        grid: Grid,
        close_pairs: ClosePairs | None,
        members: Members | None,
        settings: InferenceSettings,
        by_place: bool,
    ) -> None:
        self._places = prior.redshifts if by_place or members else 1
        self._prior, self._grid, self._close_pairs, self._members = prior, grid, close_pairs, members
        self._shapes: ShapeWeights | None = None
        self._kept, self._width = settings.keep_samples, settings.search_width
        self._draws = whole_vectors(max(settings.draws, 2 * self._kept))
        self._scale = prior.scale[: len(members.bands) if members else None]
        self._samplers: dict[int, Sampler] = {}

    def solve(self, sources: Observations, states: Array, shapes: ShapeWeights | None = None) -> Solution:
        """The posterior of each source; `states` holds their random streams."""
        result = Solution(len(states), self._prior, len(self._scale), self._grid, self._kept, self._places)
        self._shapes = shapes
        order = np.argsort(sources.window[:, 1])  # neighbours then find the same components in the cache
        outside = self._solve(sources, states, order[sources.coarse[order]], 32, result)
        sound = np.isfinite(result.ln_integral)
        sound[outside] = True
        sound &= result.chi2 < _MOST_SINGLE_CHI2 + sources.n_observed
        outside = np.r_[
            outside[sound[outside]], self._solve(sources, states, order[~sound[order]], 64, result)
        ]
        for rows in self._batches(outside, max(self._draws, _CANDIDATES)):
            self._truncate(subset(sources, rows), states[rows], rows, result)
        return result

    def _sampler(self, bits: int) -> Sampler:
        if bits not in self._samplers:
            most_draws = max(self._draws * _ROUNDS[-1][0], _CANDIDATES)
            self._samplers[bits] = Sampler(self._prior, self._width, most_draws, bits)
        return self._samplers[bits]

    def _solve(
        self, sources: Observations, states: Array, pending: IntArray, bits: int, result: Solution
    ) -> IntArray:
        """Take the `pending` rows by the first three routes, and return those that need the fourth."""
        if not len(pending):
            return pending
        sampler = self._sampler(bits)
        if self._prior.redshifts == 1:
            done = self._condition(sampler, subset(sources, pending), states[pending], pending, result)
            pending = pending[~done]
        # Where fluxes add up to zero, one of them is all but sure to be drawn negative.
        acceptance = np.where(sources.zeroed & (self._prior.parts > 1), 0.0, 1.0)
        for multiple, least in _ROUNDS:
            hopeful = pending[acceptance[pending] >= 0.5 * _ROUNDS[-1][1]]
            acceptance[hopeful] = self._reject(
                sampler, sources, states, hopeful, multiple * self._draws, least, result
            )
            pending = pending[acceptance[pending] < least]
        return pending

    def _condition(
        self, sampler: Sampler, sources: Observations, states: Array, rows: IntArray, result: Solution
    ) -> BoolArray:
        """Fill in those of the `rows` that need no draws, and say which they are. The sources are theirs."""
        wanted = whole_vectors(math.ceil(self._kept * (3 if self._shapes else 1.1)))
        room = min(8 * wanted, _ROUNDS[-1][0] * self._draws)
        pdfs, totals, nodes = sampler.condition(sources, states, self._grid, wanted, room)
        inside = totals[:, analytic.INSIDE]
        done = (
            (inside > _LEAST_INSIDE)
            & (totals[:, analytic.INSIDE_ERROR] < _MOST_ERROR * inside)
            & (totals[:, analytic.VARIANCE_CUT] < _MOST_CUT * inside)
        )
        result.ln_integral[rows] = np.where(done, totals[:, analytic.LN_SUM] + np.log(inside), np.nan)
        result.chi2[rows] = totals[:, analytic.CHI2]
        result.beyond_grid[rows] = totals[:, analytic.BEYOND] / inside
        result.effective_samples[rows] = np.inf
        if self._shapes:
            result.ln_shape[rows] = self._shapes.on_grid(rows, self._grid, pdfs)
        result.pdfs[rows, 0, 0] = pdfs[:, : self._grid.size]
        counts = np.where(done, totals[:, analytic.CHOSEN], 0).astype(int)
        for count in np.unique(counts[counts > 0]):
            for batch in self._batches(np.flatnonzero(counts == count), count):
                streams = states[batch]
                draws = sampler.draw(subset(sources, batch), streams, nodes[batch, :count, None])
                if self._shapes:
                    self._shapes.of_draws(rows[batch], draws)
                self._keep(draws, streams, rows[batch], result)
        return done

    def _reject(
        self,
        sampler: Sampler,
        sources: Observations,
        states: Array,
        pending: IntArray,
        count: int,
        least: float,
        result: Solution,
    ) -> FloatArray:
        """Fill in the sources whose acceptance reaches `least`. Return all acceptances; NaN is a failure."""
        acceptances = [np.zeros(0)]
        for rows in self._batches(pending, count):
            batch, streams = subset(sources, rows), states[rows]
            found = sampler.search(batch, streams, count)
            draws = sampler.draw(batch, streams, found.tuples)
            states[rows] = streams
            acceptances.append(np.where(np.isfinite(found.ln_sum), draws.weight.mean(axis=1), np.nan))
            draws.weight[~(acceptances[-1] >= least)] = 0
            self._record(draws, found.ln_sum, streams, rows, result)
            result.chi2[rows] = found.chi2
        return np.concatenate(acceptances)

    def _truncate(self, sources: Observations, states: Array, rows: IntArray, result: Solution) -> None:
        sampler = self._sampler(64)
        found = sampler.search(sources, states, _CANDIDATES, distinct=True)
        draws, ln_factor = draw_truncated(
            sampler, sources, states, found.tuples, found.ln_weights, self._draws
        )
        self._record(draws, np.where(np.isfinite(found.ln_sum), ln_factor, np.nan), states, rows, result)
        # Being pushed inside the bounds costs likelihood, which counts against the fit.
        result.chi2[rows] = found.chi2 + 2 * np.maximum(found.ln_sum - result.ln_integral[rows], 0.0)
        result.fell_back[rows] = True

    def _record(
        self, draws: Draws, ln_factor: Array, streams: Array, rows: IntArray, result: Solution
    ) -> None:
        """Store what follows from `draws`, whose mean weight times e^ln_factor is the integral."""
        count = draws.weight.shape[1]
        if self._members:
            draws = self._members.in_order(draws)
        if self._prior.half_noticed and self._prior.parts > 1:
            draws.weight[:] *= self._prior.blend_weight(draws.flux[:, :, self._prior.reference])
        if self._close_pairs:
            draws = self._close_pairs.add_close_pairs(draws)
        result.ln_integral[rows] = ln_factor + np.log(draws.weight.astype(float).sum(axis=1) / count)
        if self._shapes:
            result.ln_shape[rows] = self._shapes.of_draws(rows, draws)
        add_up = Members.tally if self._members else functools.partial(tally, by_place=self._places > 1)
        widening = widening_allowed(draws.weight[:, :count])  # the twins of close pairs are not widened
        pdfs, sums, moments = add_up(draws, widening, self._prior.reference, self._grid, streams)
        mass = sums[:, MASS]
        result.effective_samples[rows] = mass**2 / sums[:, SQUARES]
        result.pdfs[rows] = pdfs[..., : self._grid.size]
        result.beyond_grid[rows] = sums[:, BEYOND] / mass
        result.companion_share[rows] = sums[:, COMPANIONS] / mass
        result.p_bright_companion[rows] = sums[:, BRIGHT] / mass
        result.flux_moments[rows] = moments / mass[:, None, None, None]
        if self._kept:
            self._keep(draws, streams, rows, result)

    def _keep(self, draws: Draws, streams: Array, rows: IntArray, result: Solution) -> None:
        """Resample to equal weights, with constituents sorted unless they are members."""
        scale, picks = self._scale[: None if self._prior.has_fluxes else 0], np.zeros(self._kept, np.intp)
        resample(
            draws,
            streams,
            not self._members,
            scale,
            rows,
            picks,
            result.redshift_samples,
            result.flux_samples,
        )

    def _batches(self, rows: IntArray, count: int) -> Iterator[IntArray]:
        size = max(1, _BATCH_VALUES // (count * self._prior.redshifts * (self._prior.bands + 4)))
        return (rows[start : start + size] for start in range(0, len(rows), size))
