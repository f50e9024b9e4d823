"""From photometry to each source's p(z), evidence, summaries and samples."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray, Layout
from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.brightness import Brightness
from blendz_gmm.inference.clustering import ClosePairs, Clustering, PhysicalPairs
from blendz_gmm.inference.fit_quality import featureless_model, judge_fits, ln_featureless_evidence
from blendz_gmm.inference.kernels.bundles import Grid
from blendz_gmm.inference.kernels.streams import start_streams
from blendz_gmm.inference.members import Members
from blendz_gmm.inference.normaliser import PriorDraws, normaliser, prior_draws
from blendz_gmm.inference.posterior import Solver
from blendz_gmm.inference.prior import Prior
from blendz_gmm.inference.sampler import Sampler, beam_capacity, warn_of_idle_settings, whole_vectors
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.shape_weights import ShapeWeights
from blendz_gmm.inference.sharpening import sample_weights, sharpened
from blendz_gmm.inference.summaries import SUMMARIES, summarise
from blendz_gmm.mixture.model import Model
from blendz_gmm.mixture.packing import aligned
from blendz_gmm.photometry import Photometry
from blendz_gmm.simd.compilation import one_compiler_at_a_time
from blendz_gmm.simd.lanes import LANES

#: Fewer samples leave an evidence uncertain by over 14%; more than this off the grid shifts a 95% interval.
_FEW_SAMPLES, _OFF_GRID = 50, 0.01
#: A source is outside the training set if over this part of its p(z) is assumed.
_MOSTLY = 0.5
#: Few sources need draws as stars, and those are far from being one.
_STAR_DRAWS = 64
#: A source whose chi^2 as a star has less than this chance gets at most these ln odds of being one.
_LEAST_AS_STAR, _NO_STAR = 1e-6, -10.0
#: Galaxies of rare colours would pass for stars despite their size, so beside shapes the colours' ln odds
#: count for this much. It gives the least logistic loss in cross-validation on CFHTLenS.
_BESIDE_SHAPES = 0.7
#: Sources are done in blocks of about this many numbers, which bounds the working memory.
_BLOCK_VALUES = 2_000_000


class Inference:
    """Posteriors and evidences under one model. It can be pickled and sent to workers.

    `single` is the same model's engine for one galaxy, if it is at hand.
    """

    def __init__(self, model: Model, settings: InferenceSettings, single: Inference | None = None) -> None:
        check_compatible(model, settings)
        selection_band = settings.selection_band or model.reference_band
        self.settings = settings = replace(
            settings,
            selection_band=selection_band,
            z_max=settings.z_max or model.z_max,
            grid_points=settings.grid_points or model.grid_points,
            error_floor=model.error_floor if settings.error_floor is None else settings.error_floor,
        )
        self.constituents = settings.constituents
        self.grid: FloatArray = np.linspace(0, settings.z_max or 0, settings.grid_points or 0)
        if (
            settings.resolved
        ):  # the source is known to be a blend, and its shape adds nothing to the members' own
            model = replace(model, shapes=None, half_noticed=0.0, odds_correction=None, alike_pairs=0.0)
        self._model, self._by_place = model, self.constituents > 1
        self._shortfall = model.shortfall and model.shortfall.on(self.grid)
        self._members = members = Members(model.bands, settings.resolved) if settings.resolved else None
        #: The bands that `run` needs.
        self.bands = members.observed if members else model.bands

        prior = Prior(model, settings.constituents // model.n_redshifts)
        draws = prior_draws(prior)
        self.brightness = Brightness(prior, draws, model.bands.index(selection_band))
        self._close_pairs = _close_pairs(settings, draws, model.log_redshift)
        self._ln_plain_normaliser, close = normaliser(prior, draws, model.selection_flux, self._close_pairs)
        if isinstance(self._close_pairs, PhysicalPairs):
            odds = settings.physical_pairs / (1 - settings.physical_pairs)
            self._close_pairs.strength, close = odds / close, odds
        self._ln_normaliser = (
            self._ln_plain_normaliser + np.log1p(close) + (Members.LN_EXCESS if members else 0)
        )

        featureless = featureless_model(model)
        self._any_width = Prior(members.widened(model), 2, members.scale(prior.scale)) if members else prior
        self._prior = self._any_width.for_width(settings.search_width)
        featureless, parts = (members.widened(featureless), 2) if members else (featureless, 1)
        self._featureless = Prior(featureless, parts, self._prior.scale)
        beam_capacity(self._prior, settings.search_width)  # refuses a search that is too large
        shared = {name: getattr(settings, name) for name in ("draws", "seed", "error_floor")}
        alone = InferenceSettings(**shared, keep_samples=0, grid_points=11, selection_band=selection_band)
        self._as_single = self._as_star = None
        if (model.odds_correction or model.alike_pairs) and prior.parts > 1:
            self._as_single = single or Inference(replace(model, shapes=None, stars=None), alone)
        if model.stars and self.constituents == 1:
            self._as_star = Inference(model.stars, replace(alone, draws=min(alone.draws, _STAR_DRAWS)))

        points = np.arange(whole_vectors(len(self.grid))) * self.grid[1]
        coordinate, jacobian = points, np.ones_like(points)
        if model.log_redshift:
            coordinate, jacobian = np.r_[-1e3, np.log(points[1:])], np.r_[0.0, 1 / points[1:]]
        arrays = (aligned(each, np.float32) for each in (coordinate, jacobian))
        self._grid = Grid(float(self.grid[1]), len(self.grid), model.log_redshift, *arrays)

    @property
    def layout(self) -> Layout:
        """The shape of one source's entry in each array that `run` returns, and its type."""
        n, kept, bands = self.constituents, self.settings.keep_samples, len(self._model.bands)
        scalars = [
            *(f"z{name}" for name in SUMMARIES),
            "chi2",
            "fit_probability",
            "ln_fit_ratio",
            "effective_samples",
            "ln_brightness_evidence",
            *(["companion_share", "p_bright_companion"] if self._prior.parts > 1 else []),
            *(["ln_shape_evidence"] if self._model.shapes else []),
            *(["ln_bayes_star", "reference_flux"] if self._as_star else []),
        ]
        shapes: dict[str, tuple[int, ...]] = {"pdf": self.grid.shape}
        shapes |= dict.fromkeys(scalars, ())
        for place in range(1, n + 1) if n > 1 else ():
            if self._by_place:
                shapes[f"pdf_{place}"] = self.grid.shape
                shapes |= {f"z{place}_{name}": () for name in SUMMARIES}
            if self._prior.has_fluxes:
                shapes[f"flux_{place}"] = shapes[f"flux_err_{place}"] = (bands,)
        if kept:
            shapes |= {"sample_z": (kept, n), "sample_weight": (kept,)}
            if self._prior.has_fluxes:
                shapes["sample_flux"] = (kept, n, bands)
        others = {"flags": "i4", "ln_evidence": "f8", "n_bands": "i2"}
        layout: Layout = {name: ((), np.dtype(kind)) for name, kind in others.items()}
        return layout | {name: (shape, np.dtype("f4")) for name, shape in shapes.items()}

    def with_effort(self, draws: int, search_width: int) -> Inference:
        """The same prior and normaliser, with no more than this much work for each source.

        Of the constituents' redshifts, it gives only the brightest one's.
        """
        other, own = copy.copy(self), self.settings
        other._by_place = False
        width = min(search_width, own.search_width or search_width)
        other.settings = replace(own, draws=min(draws, own.draws), search_width=width)
        if self._prior.tree.depth < 2:  # groups of groups suit any width
            other._prior = self._any_width.for_width(width)
        return other

    def warn_of_idle_settings(self) -> None:
        """Say which of the settings this model leaves unused."""
        warn_of_idle_settings(self._prior, self.settings)

    def compile(self) -> None:
        """Compile the kernels, or load them from the cache."""
        flux = -100 * self._prior.scale[None, : len(self.bands)]  # so far out that it takes every route
        source = Photometry(self.bands, flux, 0.01 * abs(flux))
        observed = self._prior.observe(self._members.tagged(source) if self._members else source)
        with one_compiler_at_a_time():
            for bits in (32, 64):
                Sampler(self._prior, self.settings.search_width, LANES, bits).compile(observed, self._grid)
            self.run(source, np.arange(1))
        if self._as_single:
            self._as_single.compile()

    def run(
        self,
        photometry: Photometry,
        ids: Array,
        flags: IntArray | None = None,
        single: Mapping[str, Array] | None = None,
    ) -> dict[str, Array]:
        """The arrays of `layout`. A source's result depends only on its photometry, its id and the seed.

        `single` has the sources' results as one galaxy, if they are at hand. Corrected odds need them.
        """
        if photometry.bands != self.bands:
            raise GmmzError(f"The photometry has the bands {photometry.bands}; the model needs {self.bands}.")
        layout = self.layout
        out = {name: np.empty((len(photometry), *shape), kind) for name, (shape, kind) in layout.items()}
        n_bands = out["n_bands"][:] = photometry.observed.sum(axis=1)
        marks = out["flags"]
        marks[:] = 0 if flags is None else flags
        marks[(n_bands == 0) & (marks & NOT_FITTED == 0)] |= Flag.NO_DATA
        marks[(n_bands > 0) & (n_bands < len(self.bands))] |= Flag.MISSING_BANDS

        solver = Solver(
            self._prior, self._grid, self._close_pairs, self._members, self.settings, self._by_place
        )
        states = start_streams(np.asarray(ids), self.settings.seed)
        usable = np.flatnonzero(marks & NOT_FITTED == 0)
        noise = 4 * len(self.bands) ** 2  # a source's covariance and its factor, in a few copies
        size = max(1, _BLOCK_VALUES // (noise + sum(int(np.prod(shape)) for shape, _ in layout.values())))
        with np.errstate(all="ignore"):  # sources that overflow end as NaN, and are flagged
            for rows in (usable[start : start + size] for start in range(0, len(usable), size)):
                columns = self._columns(self._with_errors(photometry[rows]), solver, states[rows])
                if self._as_single:
                    alone = {name: values[rows] for name, values in (single or {}).items()}
                    alone = alone or self._as_single.run(photometry[rows], np.asarray(ids)[rows])
                    self._correct_odds(columns, alone, photometry[rows])
                if self._as_star:
                    columns |= self._against_stars(columns, photometry[rows], np.asarray(ids)[rows])
                marks[rows] |= columns.pop("flags")
                unbroken = rows[-1] - rows[0] < len(rows)
                where = slice(rows[0], rows[-1] + 1) if unbroken else rows  # a slice is quicker
                for name, values in columns.items():
                    out[name][where] = values
        unfitted = np.flatnonzero(marks & NOT_FITTED)
        for values in out.values():
            if values.dtype.kind == "f":
                values[unfitted] = np.nan
        return out

    def ln_brightness_evidence(self, photometry: Photometry) -> FloatArray:
        """That column of `run` alone, for sources in the model's own bands."""
        return self._ln_brightness(self._with_errors(photometry)).astype(np.float32)

    def _ln_brightness(self, photometry: Photometry) -> FloatArray:
        return np.nan_to_num(self.brightness.ln_integral(photometry) - self._ln_plain_normaliser)

    def _with_errors(self, photometry: Photometry) -> Photometry:
        scaled = photometry.with_error_scale(self._model.error_scale)
        return scaled.with_error_floor(self.settings.error_floor or 0.0)

    def _columns(self, photometry: Photometry, solver: Solver, states: Array) -> dict[str, Array]:
        prior, model, members, shapes = self._prior, self._model, self._members, self._model.shapes
        fitted, whole = (
            (members.tagged(photometry), members.summed(photometry)) if members else (photometry,) * 2
        )
        weights = None
        if shapes and whole.shapes is not None:
            weights = ShapeWeights(
                shapes, shapes.measure(whole, prior.reference), prior.reference, prior.logarithmic
            )
        sources = prior.observe(fitted)
        result = solver.solve(sources, states, weights)

        ln_ratio = result.ln_integral - ln_featureless_evidence(self._featureless, sources)
        probability, poor = judge_fits(result.chi2, photometry.observed.sum(axis=1), ln_ratio)
        columns = {
            "ln_evidence": result.ln_integral - self._ln_normaliser + result.ln_shape,
            "ln_brightness_evidence": self._ln_brightness(whole),
            "chi2": result.chi2,
            "fit_probability": probability,
            "ln_fit_ratio": ln_ratio,
            "effective_samples": result.effective_samples,
        }
        if prior.parts > 1:
            columns["companion_share"] = result.companion_share
            columns["p_bright_companion"] = result.p_bright_companion
        if shapes:
            columns["ln_shape_evidence"] = result.ln_shape
        outside = model.training_range.excludes(whole, prior.reference) if model.training_range else False
        scale, pdfs = prior.scale[: len(model.bands)], result.pdfs
        density = pdfs[:, 0].sum(axis=1) if self._by_place else pdfs[:, 0, 0]
        power = model.sharpening if self.constituents == 1 else 1.0
        columns |= self._described(sharpened(density, power), "pdf", "z")
        if self._shortfall:
            flux = np.where(whole.observed, whole.flux, np.nan)[:, prior.reference]
            outside |= self._shortfall.assumed(flux, columns["pdf"]) > _MOSTLY
        for place in range(self.constituents) if self.constituents > 1 else ():
            if self._by_place:
                names = (f"pdf_{place + 1}", f"z{place + 1}_")
                columns |= self._described(pdfs[:, 0, place] + pdfs[:, 1, place], *names)
            if prior.has_fluxes:
                mean, square = result.flux_moments[:, 0, place], result.flux_moments[:, 1, place]
                columns[f"flux_{place + 1}"] = mean * scale
                columns[f"flux_err_{place + 1}"] = np.sqrt(np.maximum(square - mean**2, 0)) * scale
        if kept := self.settings.keep_samples:
            samples = result.redshift_samples
            columns |= {
                "sample_z": np.exp(samples) if prior.logarithmic else samples,
                "sample_weight": np.array(1 / kept),
            }
            if power != 1:
                columns["sample_weight"] = sample_weights(
                    self.grid, density, columns["sample_z"][:, :, 0], power
                )
            if prior.has_fluxes:
                columns["sample_flux"] = result.flux_samples

        columns["flags"] = (
            Flag.BOUNDS_FALLBACK.value * result.fell_back
            | Flag.FEW_SAMPLES.value * (result.effective_samples < _FEW_SAMPLES)
            | Flag.POOR_FIT.value * poor
            | Flag.OFF_GRID.value * (result.beyond_grid > _OFF_GRID)
            | Flag.OUTSIDE_TRAINING.value * outside
            | Flag.TOO_SMALL.value * (shapes.too_small(whole, prior.reference) if shapes else False)
            | Flag.FAILED.value * ~np.isfinite(columns["ln_evidence"] + columns["zmean"])
        ).astype(np.int32)
        return columns

    def _correct_odds(
        self, blend: dict[str, Array], single: dict[str, Array], photometry: Photometry
    ) -> None:
        """Correct the ln odds of the colours at the source's brightness, as training found necessary."""
        (slope, intercept), alike = self._model.odds_correction or (1.0, 0.0), self._model.alike_pairs
        ln_odds = _ln_colour_evidence(blend) - _ln_colour_evidence(single)
        corrected = slope * ln_odds + intercept
        if alike and photometry.shapes is not None:  # only its shape tells such a pair from one galaxy
            mixed = np.logaddexp(np.log(alike), np.log1p(-alike) + corrected)
            corrected = np.where(np.isfinite(photometry.shapes[:, :2]).any(axis=1), mixed, corrected)
        has_colours = np.isfinite(ln_odds) & (single["n_bands"] > 1)
        blend["ln_evidence"] += np.where(has_colours, corrected - ln_odds, 0.0)

    def _against_stars(
        self, galaxy: dict[str, Array], photometry: Photometry, ids: Array
    ) -> dict[str, Array]:
        """The ln odds of a star against one galaxy, from the colours and shape at the source's brightness.

        A source beyond the training stars' brightness is scaled to the nearest that they have. One that is
        far from all their colours is no star, however badly it fits a galaxy.
        """
        assert self._as_star and self._model.stars
        stars, band = self._model.stars, self.bands.index(str(self.settings.selection_band))
        flux = np.where(photometry.observed, photometry.flux, np.nan)
        own, (faintest, *_, brightest) = flux[:, band], stars.flux_quantiles[:, band]
        lit = (own > 3 * photometry.error[:, band]) & (faintest > 0)
        factor = np.where(lit, np.clip(own, faintest, brightest) / own, 1.0)
        star = self._as_star.run(photometry.scaled(factor), ids)
        ln_odds = (
            _ln_colour_evidence(star) + (star["n_bands"] - 1) * np.log(factor) - _ln_colour_evidence(galaxy)
        )
        if stars.shapes:
            ln_odds = _BESIDE_SHAPES * ln_odds + star["ln_shape_evidence"] - galaxy["ln_shape_evidence"]
        fits = star["fit_probability"] > _LEAST_AS_STAR
        return {
            "ln_bayes_star": np.where(fits, ln_odds, np.fmin(ln_odds, _NO_STAR)),
            "reference_flux": flux[:, self._model.reference_index],
        }

    def _described(self, density: FloatArray, pdf: str, prefix: str) -> dict[str, Array]:
        """A normalised p(z) and its summaries. One that is wholly above the grid piles up at its end."""
        area = density.sum(axis=1) - 0.5 * (density[:, 0] + density[:, -1])
        empty = area < 1e-30
        density[empty, -1] = 2.0
        density *= (1 / (np.where(empty, 1.0, area) * self._grid.step))[:, None]
        return {pdf: density} | {
            prefix + name: values for name, values in summarise(self.grid, density).items()
        }


def _ln_colour_evidence(columns: Mapping[str, Array]) -> FloatArray:
    """That of the fluxes alone, given the one in the selection band."""
    return columns["ln_evidence"] - columns.get("ln_shape_evidence", 0.0) - columns["ln_brightness_evidence"]


def _close_pairs(settings: InferenceSettings, draws: PriorDraws, logarithmic: bool) -> ClosePairs | None:
    if settings.physical_pairs:
        return PhysicalPairs(draws.values[draws.inside, -1], logarithmic, sorted_later=not settings.resolved)
    return Clustering(settings.correlation, logarithmic) if settings.correlation else None


def check_compatible(model: Model, settings: InferenceSettings) -> None:
    """Refuse settings that the model cannot serve."""
    for option, bands in (("--selection-band", [settings.selection_band]), ("--resolved", settings.resolved)):
        for band in (band for band in bands if band not in (None, *model.bands)):
            raise GmmzError(
                f"The model has no band {band!r}.\nGive {option} any of {', '.join(model.bands)}."
            )
    if model.n_redshifts > 1 and settings.constituents != model.n_redshifts:
        raise GmmzError(
            "The model was trained on blends of two galaxies, and describes nothing else.\n"
            "Use it with --blended, or give a model trained on single galaxies."
        )
    if model.n_redshifts > 1 and (settings.correlation or settings.physical_pairs):
        option = "--correlation" if settings.correlation else "--physical-pairs"
        raise GmmzError(f"A model trained on blends has learnt their clustering.\nLeave out {option}.")
    if model.n_redshifts > 1 and settings.resolved:
        raise GmmzError(
            "A model trained on blends knows nothing of each member's fluxes.\n"
            "Give --resolved a model trained on single galaxies."
        )
