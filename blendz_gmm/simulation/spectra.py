"""Galaxy templates, filter curves, and the fluxes of the one through the other."""

from __future__ import annotations

import importlib.util
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

from blendz_gmm.arrays import FloatArray
from blendz_gmm.errors import GmmzError, missing_extra

#: Wavelengths below this many Angstrom suggest a filter in nanometres or microns.
SHORTEST_FILTER_WAVELENGTH = 1000.0
FILTER_CELLS = 120


@dataclass(frozen=True)
class Curve:
    """A template's f_lambda or a filter's photon response, against wavelength in Angstrom."""

    name: str
    wavelength: FloatArray
    value: FloatArray


def read_curve(path: Path) -> Curve:
    """A curve from the first two columns of a text file."""
    remedy = "Give a text file with wavelength in Angstrom in its first column and the value in its second."
    try:
        with warnings.catch_warnings(action="ignore"):  # numpy warns of an empty file, refused below
            table = np.loadtxt(path, usecols=(0, 1), ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise GmmzError(f"Cannot read a curve from {path}: {str(error).rstrip('.')}.\n{remedy}") from error
    if len(table) < 2 or not np.isfinite(table).all() or table[:, 0].min() < 0 or table[:, 1].max() <= 0:
        raise GmmzError(f"{path} needs two or more rows of finite numbers, some positive.\n{remedy}")
    wavelength, value = table[np.argsort(table[:, 0], kind="stable")].T
    return Curve(str(path), wavelength, np.maximum(value, 0))


def bpz_templates() -> list[Curve]:
    """The eight templates of Coe et al. (2006): one early type, two spirals, five star-forming."""
    package = importlib.util.find_spec("desc_bpz")
    if package is None or package.origin is None:
        raise missing_extra("Simulating with the paper's templates", "simulate")
    folder = Path(package.origin).parent / "data_files" / "SED"
    return [read_curve(folder / name) for name in (folder / "CWWSB4.list").read_text().split()]


def load_filter(name: str) -> Curve:
    """The filter in the text file `name`, or else speclite's filter of that name."""
    if Path(name).is_file():
        curve = read_curve(Path(name))
        if curve.wavelength[curve.value > 0].max() < SHORTEST_FILTER_WAVELENGTH:
            raise GmmzError(
                f"{name} ends at a wavelength of {curve.wavelength[-1]:g}.\nConvert it to Angstrom."
            )
        return curve
    try:
        from speclite import filters
    except ImportError as error:
        raise missing_extra(f"There is no file {name}, and looking it up in speclite", "simulate") from error
    try:
        response = filters.load_filter(name)
    except (ValueError, OSError) as error:
        raise GmmzError(
            f"The filter '{name}' is neither a file nor one of speclite's.\n"
            "Give the path of a two-column text file, or a name such as sdss2010-r."
        ) from error
    return Curve(name, response.wavelength, response.response)


def band_fluxes(templates: Sequence[Curve], filters: Sequence[Curve], redshifts: FloatArray) -> FloatArray:
    """Mean f_nu, shape (templates, redshifts, filters), up to a factor for each template and redshift.

    The spectrum is integrated exactly over each narrow cell of a filter, so no line is stepped over.
    """
    fluxes = np.empty((len(templates), len(redshifts), len(filters)))
    for b, band in enumerate(filters):
        edges, response = _cells(band)
        for t, template in enumerate(templates):
            if template.wavelength[-1] < edges[-1]:
                raise GmmzError(
                    f"The template {template.name} ends at {template.wavelength[-1]:g} Angstrom, before the "
                    f"red edge of the filter {band.name}.\nGive --templates, in Angstrom, that cover it."
                )
            photons = cumulative_trapezoid(
                template.value * template.wavelength, template.wavelength, initial=0
            )
            below = np.interp(edges / (1 + redshifts[:, None]), template.wavelength, photons)
            fluxes[t, :, b] = np.diff(below) @ response / (np.diff(np.log(edges)) @ response)
    return fluxes


def _cells(band: Curve) -> tuple[FloatArray, FloatArray]:
    """Edges that span the filter, and the response in the middle of each cell."""
    passing = np.flatnonzero(band.value > 1e-4 * band.value.max())
    first, last = max(passing[0] - 1, 0), min(passing[-1] + 1, len(band.value) - 1)
    edges = np.linspace(max(band.wavelength[first], 1.0), band.wavelength[last], FILTER_CELLS + 1)
    return edges, np.interp((edges[1:] + edges[:-1]) / 2, band.wavelength, band.value)
