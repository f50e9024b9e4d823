"""Telling when a catalogue's fluxes are on another scale than a model's.

Real catalogues differ from their training sets: blends are twice as bright, deep surveys ten times as faint,
and a few rows can be anything. Only what no such difference explains stops a run. A wrong unit scales the
errors too, which tells it from a sample of bright galaxies.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.catalogue.conversion.recipes import Recipe
from blendz_gmm.catalogue.conversion.units import FLUX_UNITS, resemble_magnitudes
from blendz_gmm.catalogue.discovery.columns import listing
from blendz_gmm.catalogue.reader import Catalogue
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS, Model
from blendz_gmm.mixture.shapes import ShapeModel
from blendz_gmm.photometry import Photometry, magnitude_of_flux

#: A typical blend is this much larger in ln size than a single galaxy. The median of so many is good to 0.03.
_SIZE_OFFSET, _FEWEST_SIZES = 0.12, 100
#: A survey's median ellipticity is above this share of the training galaxies', even if all are blends.
_ROUNDER = (0.15, 0.88)
_SHAPE_REMEDIES = {
    "sizes": "check their unit, give both catalogues' seeing with --psf-size-column",
    "ellipticities": "check that the column is the axis ratio a / b or b / a, and not 1 - b / a",
}
_SAMPLE_ROWS = 4000
_MANY_ROWS = 200
_OVERRIDE = "If the fluxes are right, add --ignore-scale."


@dataclass(frozen=True)
class _Band:
    """One band of the catalogue, in units of the training set's typical flux.

    Attributes:
        at_most: The median of flux or error, whichever is larger, since noise hides anything fainter.
        at_least: The median flux, less what noise could have added to it.
        faint_end, bright_end: The 16th and 99th percentiles of the training set.
    """

    name: str
    rows: int
    at_most: float
    at_least: float
    error: float
    faint_end: float
    bright_end: float
    like_magnitudes: bool


class TrainingFluxes(NamedTuple):
    """The fields of a `Model` that are known before it is fitted."""

    bands: tuple[str, ...]
    flux_unit: str | None
    flux_quantiles: FloatArray


def check_scale(catalogue: Catalogue, model: Model) -> None:
    """As `check_fluxes`, with a warning of shapes that are on another scale."""
    photometry = check_fluxes(catalogue, TrainingFluxes(model.bands, model.flux_unit, model.flux_quantiles))
    if model.shapes and photometry.bands == model.bands:
        for option, cause in unlike_shapes(photometry, model.shapes, model.reference_index).items():
            message = (
                f"The {option} in {catalogue.name} {cause}, which will bias the odds of a blend. Unless most "
                f"sources are blends or stars, {_SHAPE_REMEDIES[option]}, or give --no-shapes."
            )
            warnings.warn(message, GmmzWarning, stacklevel=2)


def unlike_shapes(photometry: Photometry, shapes: ShapeModel, reference: int) -> dict[str, str]:
    """How the "sizes" and the "ellipticities" differ from the training galaxies', if either plainly does."""
    measured, found = shapes.measure(photometry, reference), {}
    within = (measured.magnitude > shapes.magnitude_range[0]) & (
        measured.magnitude < shapes.magnitude_range[1]
    )
    residual, ellipticity = (values[within & np.isfinite(values)] for values in measured[:2])
    if len(residual) >= _FEWEST_SIZES and abs(offset := np.median(residual) - shapes.median) > _SIZE_OFFSET:
        found["sizes"] = f"are {np.exp(offset):.2f} times those of training galaxies with the same fluxes"
    if len(ellipticity) >= _FEWEST_SIZES:
        rounder = shapes.weights @ -np.expm1(-0.5 * (np.median(ellipticity) / shapes.ellipticities) ** 2)
        if not _ROUNDER[0] < rounder < _ROUNDER[1]:
            found["ellipticities"] = (
                f"have a median that {1 - rounder:.0%} of the training galaxies exceed, where half should"
            )
    return found


def check_fluxes(catalogue: Catalogue, model: TrainingFluxes) -> Photometry:
    """Refuse fluxes that are plainly not on the training set's scale, naming the likely cause.

    Return the sample that was judged.
    """
    photometry = catalogue.sample(_SAMPLE_ROWS).photometry
    recipes, bands = catalogue.plan.recipes, []
    for index, name in enumerate(photometry.bands):
        if name not in model.bands:  # a resolved member's, which is only a part of the source's flux
            continue
        seen = photometry.observed[:, index]
        quantiles = dict(
            zip(FLUX_QUANTILE_LEVELS, model.flux_quantiles[:, model.bands.index(name)], strict=True)
        )
        typical = max(quantiles[0.5], (quantiles[0.84] - quantiles[0.16]) / 4)
        if seen.any() and typical > 0 and name in recipes:
            flux, error = photometry.flux[seen, index], photometry.error[seen, index]
            bands.append(_compare(recipes[name], flux, error, quantiles, typical))
    if problem := bands and _problem(bands, recipes, catalogue, model):
        raise GmmzError(f"{problem} {_OVERRIDE}")
    if catalogue.flux_unit != model.flux_unit:
        unknown = (
            f"{catalogue.name} gives no flux unit" if model.flux_unit else "The model's flux unit is unknown"
        )
        warnings.warn(f"{unknown}; taking it to be nJy. --flux-unit states it.", GmmzWarning, stacklevel=2)
    return photometry


def _compare(
    recipe: Recipe, flux: FloatArray, error: FloatArray, quantiles: dict[float, float], typical: float
) -> _Band:
    noise, median = float(np.median(error)), float(np.median(flux))
    stored = flux / (recipe.scale or 1.0)
    low, high = np.quantile(stored, [0.16, 0.84])
    like_magnitudes = (
        recipe.measurement.quantity == "flux"
        and resemble_magnitudes(stored)
        and high < 1.3 * low
        and noise < 0.05 * median
        and not (len(flux) < 20 and quantiles[0.01] < median < quantiles[0.99])
        and not quantiles[0.84] < 1.5 * quantiles[0.16] < 3 * median < 6 * quantiles[0.84]
    )
    return _Band(
        recipe.measurement.band,
        len(flux),
        float(np.median(np.maximum(flux, error))) / typical,
        (median - 3 * noise / math.sqrt(len(flux))) / typical,
        noise / typical,
        quantiles[0.16] / typical,
        quantiles[0.99] / typical,
        like_magnitudes,
    )


def _too_faint(band: _Band) -> bool:
    return band.at_most < 1 / 30 and (band.faint_end <= 0 or band.at_most < band.faint_end / 10)


def _too_bright(band: _Band) -> bool:
    beyond = band.at_least / band.bright_end
    noisy = (band.error > 10 and beyond > 2) or (band.error > 1.5 and 20 < band.at_least < 40 * band.error)
    return noisy or beyond > (5 if band.rows >= _MANY_ROWS else 60)


def _nearby(band: _Band) -> bool:
    """Whether these could be a few of the very brightest galaxies, which are measured to better than 1%."""
    return (
        band.rows < _MANY_ROWS
        and 1 < band.at_least < 500 * band.bright_end
        and band.error < band.at_least / 100
    )


def _odd_one(band: _Band, others: list[_Band]) -> float | None:
    """The factor by which one band departs from the rest, if no galaxies have such colours."""
    if not others:
        return None
    common = float(np.median([other.at_most for other in others]))
    limit = 20 if band.rows >= _MANY_ROWS else 100
    if band.at_least > limit * common or (band.at_most < common / limit and band.at_most < 0.2):
        return band.at_most / common
    return None


def _problem(
    bands: list[_Band], recipes: dict[str, Recipe], catalogue: Catalogue, model: TrainingFluxes
) -> str | None:
    magnitudes = [band for band in bands if band.like_magnitudes]
    if len(magnitudes) == len(bands) or any(band.rows >= 20 for band in magnitudes):
        names = listing(recipes[band.name].measurement.value for band in magnitudes)
        return (
            f"In {catalogue.name}, {names} look like magnitudes but are read as fluxes.\n"
            "Name them with --mag-column."
        )
    odd = {
        b.name: factor for b in bands if (factor := _odd_one(b, [other for other in bands if other is not b]))
    }
    if odd and len(odd) == len(bands):  # two camps: blame the one further from the training set
        shifts = {band.name: band.at_most for band in bands}
        worst = max(abs(math.log(shift)) for shift in shifts.values())
        odd = {name: shift for name, shift in shifts.items() if abs(math.log(shift)) > worst / 2}
    if odd:
        name, factor = max(odd.items(), key=lambda item: abs(math.log(item[1])))
        return (
            f"In {catalogue.name}, the fluxes in {listing(odd)} are {_times(factor)} than the other "
            f"bands and the model imply.\n{_cause(recipes[name], factor, catalogue, model, name)}"
        )
    far = max(sum(map(_too_faint, bands)), sum(map(_too_bright, bands)))
    if 2 * far > len(bands) and not all(map(_nearby, bands)):
        factor = float(np.median([band.at_most for band in bands]))
        return (
            f"The fluxes of {catalogue.name} are {_times(factor)} than those the model was trained on.\n"
            f"{_cause(recipes[bands[0].name], factor, catalogue, model, None)}"
        )
    return None


def _times(factor: float) -> str:
    return f"about {float(f'{max(factor, 1 / factor):.2g}'):,g} times {'larger' if factor > 1 else 'smaller'}"


def _near_units(size: float) -> list[str]:
    distance = {name: abs(math.log(value / size)) for name, value in FLUX_UNITS.items()}
    return sorted((name for name in distance if distance[name] < math.log(4)), key=distance.__getitem__)


def _cause(
    recipe: Recipe, factor: float, catalogue: Catalogue, model: TrainingFluxes, band: str | None
) -> str:
    if catalogue.flux_unit and not model.flux_unit:
        guess = "".join(f" (perhaps {unit})" for unit in _near_units(factor)[:1])
        return (
            f"The training set's flux unit was unknown{guess}: train again with --flux-unit or --zero-point."
        )
    if not model.flux_unit:
        return "Neither has a known flux unit: give --flux-unit or --zero-point here and in training."
    if recipe.measurement.quantity == "mag":
        offset = f"{band + '=' if band else ''}{recipe.ab_offset + 2.5 * math.log10(factor):.1f}"
        return (
            f"They may not be AB magnitudes, or not the same kind of galaxy: --ab-offset {offset} would fit."
        )
    size = (recipe.scale or 1.0) / factor
    units, zero_point = _near_units(size), f"{magnitude_of_flux(size):.1f}"
    guess = f"{' or '.join(units)}, or " if units else ""
    option = f"--zero-point {band}=MAG" if band else f"--flux-unit {units[0]}" if units else "--zero-point"
    cause = f"Their unit is read as {recipe.unit}, but looks like {guess}a zero point near {zero_point}."
    if recipe.scale:
        return (
            f"{cause} Give {option} if so; otherwise the model's unit is wrong, or it is of other galaxies."
        )
    return f"{cause} Give {option}."
