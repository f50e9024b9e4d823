"""Galaxies drawn from the paper's priors, and observed alone or blended."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.photometry import flux_of_magnitude
from blendz_gmm.simulation.mock import MockSources, brightest_redshifts
from blendz_gmm.simulation.shapes import observe_shapes
from blendz_gmm.simulation.spectra import Curve, band_fluxes, bpz_templates
from blendz_gmm.simulation.surveys import Survey
from blendz_gmm.training.redshift_prior import bpz_type_shares

BRIGHT_LIMIT = 20.0
COUNTS_SLOPE = 0.31
#: Single galaxies are drawn this far past the magnitude limit, so that noise can scatter them in.
SCATTER_MARGIN = 0.5
REDSHIFT_STEP = 0.004
MAX_REDSHIFT = 6.0


def draw_magnitudes(shape: tuple[int, ...], faint_limit: float, rng: np.random.Generator) -> FloatArray:
    """From P(m) proportional to 10^(0.31 m), between magnitude 20 and `faint_limit`."""
    span = 10 ** (COUNTS_SLOPE * (faint_limit - BRIGHT_LIMIT)) - 1
    return BRIGHT_LIMIT + np.log10(1 + span * rng.random(shape)) / COUNTS_SLOPE


def draw_redshifts(magnitude: FloatArray, z_max: float, rng: np.random.Generator) -> FloatArray:
    """From P(z | m) proportional to z^2 exp(-z / z0(m)), below `z_max`."""
    scale = 0.0417 * magnitude - 0.744
    redshift = rng.gamma(3.0, scale)
    while (beyond := redshift >= z_max).any():
        redshift[beyond] = rng.gamma(3.0, scale[beyond])
    return redshift


def draw_bpz_types(magnitude: FloatArray, rng: np.random.Generator) -> IntArray:
    """Indices into `bpz_templates()`, from the type fractions of Benitez (2000)."""
    early, spiral, _ = bpz_type_shares(magnitude)
    kind, member = rng.random(magnitude.shape), rng.integers(10, size=magnitude.shape)
    return np.select([kind < early, kind < early + spiral], [0, 1 + member % 2], 3 + member % 5)


class Population:
    """The sources that `survey` measures to be brighter than `magnitude_limit`.

    The constituents of blends reach down to `companion_limit`. `templates` are equally likely;
    without them, BPZ's are used with its type fractions. `shapes` adds sizes and elongations, and
    `resolved` each constituent's own flux in those bands, in order of redshift.
    """

    def __init__(
        self,
        survey: Survey,
        templates: Sequence[Curve] = (),
        *,
        magnitude_limit: float = 25.0,
        companion_limit: float = 25.0,
        shapes: bool = False,
        resolved: Sequence[str] = (),
    ) -> None:
        names = [band.name for band in survey.bands]
        for band in (band for band in resolved if band not in names):
            raise GmmzError(f"The survey has no band {band!r}.\nGive --resolved any of {', '.join(names)}.")
        self._shapes, self._resolved = shapes, {band: names.index(band) for band in resolved}
        self.survey = survey
        self.magnitude_limit = magnitude_limit
        self.companion_limit = companion_limit
        self._own_templates = bool(templates)
        redshifts = np.arange(0, MAX_REDSHIFT + REDSHIFT_STEP / 2, REDSHIFT_STEP)
        fluxes = band_fluxes(
            templates or bpz_templates(), [band.response for band in survey.bands], redshifts
        )
        reference = fluxes[:, :, survey.reference, None]
        visible = np.logical_and.accumulate((reference > 0).all(axis=(0, 2)))
        self._z_max = float(redshifts[visible].max(initial=0))
        if self._z_max < 1:
            raise GmmzError(
                f"A template has no flux in band {survey.bands[survey.reference].name} beyond redshift "
                f"{self._z_max:.2f}.\nGive --templates that reach further into the ultraviolet."
            )
        self._colours = fluxes[:, visible] / reference[:, visible]

    def observe(self, blended: BoolArray, constituents: int, rng: np.random.Generator) -> MockSources:
        """One source for each entry of `blended`, with `constituents` galaxies where it is true."""
        magnitude = np.full((len(blended), constituents), np.nan)
        noise = rng.standard_normal((len(blended), len(self.survey.bands)))
        kinds = (
            (~blended, 1, self.magnitude_limit + SCATTER_MARGIN),
            (blended, constituents, self.companion_limit),
        )
        for rows, n, faint_limit in kinds:
            magnitude[rows, :n], noise[rows, self.survey.reference] = self._select(
                rows.sum(), n, faint_limit, rng
            )
        present = np.isfinite(magnitude)
        redshift = np.full(magnitude.shape, np.nan)
        parts = np.zeros((*magnitude.shape, len(self.survey.bands)))
        redshift[present], parts[present] = self._galaxies(magnitude[present], rng)
        flux = parts.sum(axis=1)
        error = self.survey.errors(flux)
        others = self._members(np.take_along_axis(parts, np.argsort(redshift)[:, :, None], axis=1), rng)
        if self._shapes:
            band = self.survey.reference
            others |= observe_shapes(redshift, parts[:, :, band], flux[:, band] / error[:, band], rng)
        return MockSources(
            redshift, brightest_redshifts(redshift, parts), flux + error * noise, error, others
        )

    def _members(self, parts: FloatArray, rng: np.random.Generator) -> dict[str, Array]:
        """The resolved bands of the fluxes (sources, constituents, bands), each with its own noise."""
        columns = {}
        for number, flux in enumerate(parts.swapaxes(0, 1) if self._resolved else (), 1):
            flux = np.where(flux.any(axis=1, keepdims=True), flux, np.nan)
            error = self.survey.errors(flux)
            measured = flux + error * rng.standard_normal(flux.shape)
            for band, index in self._resolved.items():
                columns[f"flux_{band}_{number}"] = measured[:, index].astype(np.float32)
                columns[f"flux_err_{band}_{number}"] = error[:, index].astype(np.float32)
        return columns

    def _select(
        self, size: int, n: int, faint_limit: float, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Magnitudes (size, n) and reference-band noise, in sigmas, of sources that pass the cut."""
        band = self.survey.bands[self.survey.reference]
        magnitudes, noises = np.empty((0, n)), np.empty(0)
        while len(noises) < size:
            batch = max(size, 1000)
            magnitude, noise = draw_magnitudes((batch, n), faint_limit, rng), rng.standard_normal(batch)
            flux = flux_of_magnitude(magnitude).sum(axis=1)
            passed = flux + noise * band.error(flux) > flux_of_magnitude(self.magnitude_limit)
            magnitudes, noises = np.r_[magnitudes, magnitude[passed]], np.r_[noises, noise[passed]]
        return magnitudes[:size], noises[:size]

    def _galaxies(self, magnitude: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """A redshift and true fluxes for each magnitude."""
        redshift = draw_redshifts(magnitude, self._z_max, rng)
        template: IntArray
        if self._own_templates:
            template = rng.integers(len(self._colours), size=len(magnitude))
        else:
            template = draw_bpz_types(magnitude, rng)
        position = redshift / REDSHIFT_STEP
        cell = np.minimum(position.astype(int), self._colours.shape[1] - 2)
        below, above = self._colours[template, cell], self._colours[template, cell + 1]
        colours = below + (position - cell)[:, None] * (above - below)
        return redshift, colours * flux_of_magnitude(magnitude)[:, None]
