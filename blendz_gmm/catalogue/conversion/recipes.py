"""From one band's numbers in a file to a flux and its error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.catalogue.conversion.units import MAGGY
from blendz_gmm.catalogue.discovery.columns import Ref
from blendz_gmm.catalogue.discovery.families import Measurement
from blendz_gmm.photometry import POGSON, flux_of_magnitude
from blendz_gmm.tables.numbers import UNREADABLE

#: Beyond these, a number is a fill value or a fault in any unit, and its square would overflow.
_HUGE, _TINY = 1e30, 1e-60
_FLUX_MARKERS = (-99.0, -999.0, -9999.0, -99999.0)

Values = Callable[[Ref], FloatArray]


@dataclass(frozen=True)
class Markers:
    """The values that are not measurements. None means the usual ones."""

    undetected: Sequence[float] | None = None
    unobserved: Sequence[float] | None = None
    nan_is_undetected: bool = False
    unobserved_below: float | None = None
    negative_error_is_limit: bool = False
    #: Whether the error column of magnitudes holds the limit of a non-detection, as in BPZ.
    error_holds_limit: bool = True


@dataclass(frozen=True)
class Dust:
    """A column of "transmission", or one that gives the "extinction" when multiplied by `coefficient`."""

    kind: str
    ref: Ref
    coefficient: float = 1.0

    def __str__(self) -> str:
        return str(self.ref) if self.coefficient == 1 else f"{self.coefficient:g} x {self.ref}"

    def correction(self, values: Values) -> FloatArray:
        """The factor on the flux; NaN where the column is impossible."""
        column = values(self.ref)
        extinction = -2.5 * np.log10(column) if self.kind == "transmission" else self.coefficient * column
        return np.where((extinction > -1) & (extinction < 50), np.exp(POGSON * extinction), np.nan)


@dataclass(frozen=True)
class Recipe:
    """All that is needed to read one band.

    Attributes:
        unit: In words.
        scale: nJy for each unit of the column; None if that is not known.
        error_scale: The error's unit over the flux's.
        softening: The b of asinh magnitudes, in nJy.
        depth: The error in nJy of a non-detection that has none of its own.
        limit: A column of 1-sigma limiting magnitudes, which comes before that.
        flags: The band is unobserved where any of these is set.
    """

    measurement: Measurement
    unit: str
    scale: float | None
    error_scale: float = 1.0
    softening: float | None = None
    ab_offset: float = 0.0
    dust: Dust | None = None
    markers: Markers = field(default_factory=Markers)
    depth: float | None = None
    flags: tuple[Ref, ...] = ()
    limit: Ref | None = None

    @property
    def refs(self) -> list[Ref]:
        error = self.measurement.error
        return [
            self.measurement.value,
            *([error.ref] if error else []),
            *([self.dust.ref] if self.dust else []),
            *([self.limit] if self.limit else []),
        ]


class Converted(NamedTuple):
    """Flux and error are NaN where the band is unobserved or its value or error is bad.

    `factor` took them from the file's unit.
    """

    flux: FloatArray
    error: FloatArray
    factor: FloatArray | float
    undetected: BoolArray
    no_depth: BoolArray
    bad: BoolArray
    bad_error: BoolArray


def convert(recipe: Recipe, values: Values) -> Converted:
    """One band of some rows."""
    measurement, markers = recipe.measurement, recipe.markers
    is_magnitude = measurement.quantity == "mag"
    assert measurement.error is not None
    with np.errstate(all="ignore"):
        value, stored = values(measurement.value), values(measurement.error.ref)
        sigma = standard_deviation(stored, measurement.error.kind) * recipe.error_scale
        undetected = _undetected(value, markers, is_magnitude)
        if markers.negative_error_is_limit and not is_magnitude:
            limited = (value > 0) & (stored < 0) & ~_is_marker(stored, _FLUX_MARKERS, False)
            undetected, sigma = undetected | limited, np.where(limited, -sigma, sigma)
        unobserved = ~undetected & _unobserved(value, stored, sigma, markers, is_magnitude)
        for ref in recipe.flags:
            failed = np.abs(values(ref)) > 0
            undetected, unobserved = undetected & ~failed, unobserved | failed
        flux, error = _from_magnitude(value, sigma, recipe.softening) if is_magnitude else (value, sigma)
        unit = (recipe.scale or 1.0) * 10 ** (-0.4 * recipe.ab_offset)
        no_depth = undetected
        if undetected.any():
            limits = values(recipe.limit) if recipe.limit else stored * markers.error_holds_limit
            limit = _limit(limits, sigma, is_magnitude, (recipe.depth or np.nan) / unit)
            flux, error = np.where(undetected, 0.0, flux), np.where(undetected, limit, error)
            no_depth = undetected & np.isnan(limit)
            unobserved |= no_depth
        factor = unit * recipe.dust.correction(values) if recipe.dust else unit
        flux, error = flux * factor, error * factor
        bad = (~(np.abs(flux) < _HUGE) & ~unobserved) | (value == UNREADABLE)
        bad_error = ~bad & ((~((error > _TINY) & (error < _HUGE)) & ~unobserved) | (stored == UNREADABLE))
    absent = unobserved | bad | bad_error
    flux[absent] = error[absent] = np.nan
    return Converted(flux, error, factor, undetected & ~absent, no_depth, bad, bad_error)


def standard_deviation(stored: FloatArray, kind: str) -> FloatArray:
    """From an error of any kind. It is negative, and so impossible, where the stored value is."""
    if kind == "sigma":
        return stored
    root = np.sqrt(np.abs(stored))
    with np.errstate(divide="ignore"):
        return np.where(stored < 0, -1.0, root if kind == "variance" else 1 / root)


def _is_marker(value: FloatArray, markers: Sequence[float], is_magnitude: bool) -> BoolArray:
    """Dereddening moves a magnitude's marker, so one far from any real magnitude need not be exact."""
    found = np.zeros(value.shape, bool)
    for marker in markers:
        found |= np.abs(value - marker) <= (9 if is_magnitude and abs(marker) > 80 else 1e-6 * abs(marker))
    return found


def _undetected(value: FloatArray, markers: Markers, is_magnitude: bool) -> BoolArray:
    usual = (99.0,) if is_magnitude else ()
    found = _is_marker(value, usual if markers.undetected is None else markers.undetected, is_magnitude)
    if markers.undetected is None and markers.unobserved:  # 99 may be declared to mean unobserved
        found &= ~_is_marker(value, markers.unobserved, is_magnitude)
    if is_magnitude:
        found |= value == np.inf
    return found | np.isnan(value) if markers.nan_is_undetected else found


def _unobserved(
    value: FloatArray, stored: FloatArray, sigma: FloatArray, markers: Markers, is_magnitude: bool
) -> BoolArray:
    found = np.isnan(value) | np.isnan(sigma) | (sigma == 0) | (sigma >= _HUGE)
    if markers.unobserved is not None:
        negative = [marker for marker in markers.unobserved if marker < 0]
        return (
            found | _is_marker(value, markers.unobserved, is_magnitude) | _is_marker(stored, negative, False)
        )
    found |= stored <= -90
    if is_magnitude:
        return found | (value <= -80) | (value == 0) | (value >= 900)
    if markers.unobserved_below is not None:
        return found | (value <= markers.unobserved_below)
    low = np.flatnonzero(value < -97)
    found[low] |= _is_flux_marker(value[low], sigma[low])
    return found


def _is_flux_marker(flux: FloatArray, sigma: FloatArray) -> BoolArray:
    """In nJy, -99 can be a measurement. It is a marker only if noise could hardly have made it."""
    found = np.zeros(flux.shape, bool)
    for marker in _FLUX_MARKERS:
        implausible = (flux < -3 * sigma) | (sigma == -marker) | (marker < -9000)
        found |= ((flux == marker) & implausible) | ((np.abs(flux - marker) < 1.5) & (flux < -10 * sigma))
    return found


def _from_magnitude(
    magnitude: FloatArray, sigma: FloatArray, softening: float | None
) -> tuple[FloatArray, FloatArray]:
    """Errors are carried to first order, which is how surveys made them from the fluxes."""
    magnitude = np.where((magnitude > -30) & (magnitude < 60), magnitude, np.nan)
    if softening is None:
        flux = flux_of_magnitude(magnitude)
        return flux, POGSON * flux * sigma
    angle = -POGSON * magnitude - np.log(softening / MAGGY)
    return 2 * softening * np.sinh(angle), 2 * softening * np.cosh(angle) * POGSON * sigma


def _limit(stored: FloatArray, sigma: FloatArray, is_magnitude: bool, depth: float) -> FloatArray:
    """The error of a non-detection. With magnitudes, `stored` has the 1-sigma limit."""
    if is_magnitude:
        return np.where((stored > 10) & (stored < 45), flux_of_magnitude(stored), depth)
    return np.where((sigma > 0) & (sigma < _HUGE), sigma, depth)
