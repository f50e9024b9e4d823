"""Flux units and magnitude systems."""

from __future__ import annotations

import functools
import math
import re
import warnings

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.photometry import NANOJANSKY_ZERO_POINT

MAGGY = 10 ** (0.4 * NANOJANSKY_ZERO_POINT)
#: SDSS's softening b, in maggies.
ASINH_SOFTENING = {"u": 1.4e-10, "g": 0.9e-10, "r": 1.2e-10, "i": 1.8e-10, "z": 7.4e-10}

#: The usual units, in nJy.
FLUX_UNITS = {
    "nJy": 1.0,
    "uJy": 1e3,
    "nanomaggies": MAGGY * 1e-9,
    "mJy": 1e6,
    "Jy": 1e9,
    "maggies": MAGGY,
    "erg/s/cm2/Hz": 1e32,
}
_SPELLINGS = (
    (r"(?i)n(ano)?[ -]?(jy|janskys?|janskies)", "nJy"),
    (r"(?i)(u|mu|micro|\u00b5|\u03bc)[ -]?(jy|janskys?|janskies)", "uJy"),
    (r"m[Jj]y|(?i:milli[ -]?(jy|janskys?|janskies))", "mJy"),  # MJy is another unit
    (r"(?i)jy|janskys?|janskies", "Jy"),
    (r"(?i)nano[ -]?magg(y|ys|ies?)|nmgy|nmaggy", "nanomaggies"),
    (r"(?i)magg(y|ys|ies?)|mgy", "maggies"),
    (r"cgs|erg/s/cm2/Hz", "erg/s/cm2/Hz"),
)
_OF_THE_SKY = frozenset(
    [
        "pix",
        "pixel",
        "pixels",
        "px",
        "deg",
        "degree",
        "degrees",
        "rad",
        "radian",
        "arcsec",
        "arcmin",
        "mas",
        "sr",
        "steradian",
    ]
)
_NO_LIGHT = frozenset(
    [
        "m",
        "km",
        "cm",
        "nm",
        "um",
        "aa",
        "angstrom",
        "pc",
        "kpc",
        "mpc",
        "s",
        "d",
        "day",
        "yr",
        "gyr",
        "myr",
        "k",
        "solmass",
        "msun",
        "dex",
        "log",
        "%",
    ]
)


def is_magnitude_unit(unit: str) -> bool:
    """Whether a column with this unit holds magnitudes."""
    return re.fullmatch(r"(ab|st|vega)?[ _]?mag(nitude)?s?[ _]?\(?(ab|st|vega)?\)?", unit.lower()) is not None


def is_other_unit(unit: str) -> bool:
    """Whether a column with this unit holds a position, a size, a surface brightness or the like."""
    words = set(re.findall("[a-z%]+", unit.lower()))
    if words & _OF_THE_SKY:
        return True
    return bool(words - {"s"}) and words <= _NO_LIGHT  # counts per second may be written 1 / s


@functools.cache
def nanojanskys(unit: str) -> float | None:
    """The size of a unit of flux density per frequency; None for anything else, such as counts."""
    unit = unit.strip()
    for pattern, name in _SPELLINGS:
        if re.fullmatch(pattern, unit):
            return FLUX_UNITS[name]
    if not re.search("Jy|Hz|mgy", unit):  # spares a slow import
        return None
    from astropy import units

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for form in ("generic", "fits", "cds", "vounit"):
            try:
                size = float(units.Unit(unit, format=form).to(units.nJy))
            except (ValueError, TypeError):
                continue
            return size if 0 < size < math.inf else None
    return None


def resemble_magnitudes(values: FloatArray) -> bool:
    """Whether nearly all values, markers aside, lie in the narrow range of galaxies' magnitudes."""
    values = values[np.isfinite(values) & (values != 0)]
    values = values[(np.abs(np.abs(values) - 99) > 2) & (values > -900)]
    return len(values) > 0 and bool(np.mean((values > 8) & (values < 38)) >= 0.9)
