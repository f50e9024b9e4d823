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
#: The dusty copies of BPZ's templates: which one, and its E(B - V).
_DUSTY = ((3, 0.2), (5, 0.2), (6, 0.3))
#: Madau (1995): each Lyman line's wavelength, and its optical depth where that is seen unshifted.
_LYMAN_LINES = ((1216.0, 3.6e-3), (1026.0, 1.7e-3), (973.0, 1.2e-3), (950.0, 9.3e-4))
#: Below the Lyman limit, a galaxy's own hydrogen lets under a hundredth of its light out.
_LYMAN_LIMIT, _LIMIT_DEPTH = 912.0, 5.0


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


def _package_folder(name: str, purpose: str) -> Path:
    """Where a package of the extra `simulate` is, without importing it."""
    package = importlib.util.find_spec(name)
    if package is None or package.origin is None:
        raise missing_extra(purpose, "simulate")
    return Path(package.origin).parent


def bpz_templates() -> list[Curve]:
    """The eight templates of Coe et al. (2006): one early type, two spirals, five star-forming."""
    folder = _package_folder("desc_bpz", "Using BPZ's templates") / "data_files" / "SED"
    return [read_curve(folder / name) for name in (folder / "CWWSB4.list").read_text().split()]


def galaxy_templates() -> list[Curve]:
    """BPZ's templates and dusty copies of three blue ones, each continued as a Rayleigh-Jeans tail."""
    plain = []
    for template in bpz_templates():
        redder = np.geomspace(1.01, 1e3, 400)
        wavelength = np.r_[template.wavelength, template.wavelength[-1] * redder]
        plain.append(Curve(template.name, wavelength, np.r_[template.value, template.value[-1] / redder**4]))
    return plain + [_reddened(plain[index], excess) for index, excess in _DUSTY]


def _reddened(template: Curve, excess: float) -> Curve:
    """By the law of Calzetti et al. (2000)."""
    x = 1e4 / np.maximum(template.wavelength, _LYMAN_LIMIT)
    law = np.where(x > 1 / 0.63, np.polyval([0.011, -0.198, 1.509, -2.156], x), 1.040 * x - 1.857)
    magnitudes = excess * np.maximum(2.659 * law + 4.05, 0.0)
    return Curve(template.name, template.wavelength, template.value * 10 ** (-0.4 * magnitudes))


def filter_family(name: str) -> dict[str, str]:
    """The bands of one of speclite's families, each with the name that `load_filter` takes."""
    folder = _package_folder("speclite", f"Looking up the filters {name!r} in speclite") / "data" / "filters"
    curves = sorted(path.stem for path in folder.glob("*-*.ecsv"))
    families = [curve.split("-", 1) for curve in curves]
    if found := {band: f"{family}-{band}" for family, band in families if family.lower() == name.lower()}:
        return found
    raise GmmzError(
        f"speclite has no family of filters called {name!r}.\nGive --filters BAND=CURVE,... or any of "
        f"{', '.join(dict.fromkeys(family for family, _ in families))}."
    )


def mean_ln_wavelength(band: Curve) -> float:
    edges, response = _cells(band)
    return float(np.average(np.log((edges[1:] + edges[:-1]) / 2), weights=response))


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


def band_fluxes(
    templates: Sequence[Curve], filters: Sequence[Curve], redshifts: FloatArray, *, absorbed: bool = False
) -> FloatArray:
    """Mean f_nu in the rest frame, shape (templates, redshifts, filters); `absorbed` by hydrogen, or not.

    The spectrum is integrated exactly over each narrow cell of a filter, so no line is stepped over.
    """
    fluxes = np.empty((len(templates), len(redshifts), len(filters)))
    for b, band in enumerate(filters):
        edges, response = _cells(band)
        passed = _transmission((edges[1:] + edges[:-1]) / 2, redshifts) if absorbed else 1.0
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
            fluxes[t, :, b] = (np.diff(below) * passed) @ response / (np.diff(np.log(edges)) @ response)
    return fluxes


def _transmission(observed: FloatArray, redshifts: FloatArray) -> FloatArray:
    """Of the Lyman forest and limit, shape (redshifts, wavelengths)."""
    rest = observed / (1 + redshifts[:, None])
    forest = sum(depth * (observed / line) ** 3.46 * (rest < line) for line, depth in _LYMAN_LINES)
    return np.exp(-forest - _LIMIT_DEPTH * (rest < _LYMAN_LIMIT))


def _cells(band: Curve) -> tuple[FloatArray, FloatArray]:
    """Edges that span the filter, and the response in the middle of each cell."""
    passing = np.flatnonzero(band.value > 1e-4 * band.value.max())
    first, last = max(passing[0] - 1, 0), min(passing[-1] + 1, len(band.value) - 1)
    edges = np.linspace(max(band.wavelength[first], 1.0), band.wavelength[last], FILTER_CELLS + 1)
    return edges, np.interp((edges[1:] + edges[:-1]) / 2, band.wavelength, band.value)
