"""What a column's name says about it.

A name is split into the word that says flux or magnitude, the words that say what kind, and the rest, which
is the band's label.
"""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from blendz_gmm.catalogue.discovery.bands import INSTRUMENTS, TOKEN, split_band, wavelength, words_of

_FLUX, _MAGNITUDE = "flux(?:es)?|fnu|maggies|nmgy", "mag(?:nitude|s)?|lupt(?:itude)?|mpro"
_KEYWORD = re.compile(rf"(.*?)(?:({_FLUX})|({_MAGNITUDE}))(.*)", re.IGNORECASE)
_DEREDDENED = "dered(?:dened)?|(?:ext|dust)corr?"
#: Words of a kind that do not say how the light was measured.
_INCIDENTAL = re.compile(rf"{_DEREDDENED}|corr?|corrected|true|obs|mean|best|forced|ab|vega|hyp|[num]?jy")
_KIND = re.compile(
    r"auto|ap(er)?\d*|psf|c?model|petro(sian)?|kron|iso(cor)?|gaap\w*|tot(al)?|fib(er|re)|wavg|sersic|bdf"
    r"|segment"
    rf"|[sm]of|cm|ext|dev|exp|\dfwhm|templfit|[a-z]{{3,}}flux|{_INCIDENTAL.pattern}",
    re.IGNORECASE,
)
_JOINED_KIND = re.compile(r"(ks|[a-z])(mean|forced|psf|kron|petro|ap(er)?|c?model|auto)+", re.IGNORECASE)
#: Other things that catalogues give with errors, or once for each band.
_NOT_LIGHT = re.compile(
    r"id|(ra|de[cl]*)(j2000|deg)?|alpha|delta|gl(on|at)|i?[xy]{2}|e[12]|pm(ra|dec?)?|parallax|plx|centroid"
    r"|pos|offset|redshift|zspec|zphot|photoz|specz|dist\w*|vel\w*|vdisp|(log|l)?(s?sfr|m?mass|mstar|age)"
    r"|lum\w*|metallicity|av|ebv|ew|index|radius|rad|reff|re|r[59]0|size|shape\w*|elongation|ellip\w*|theta|pa"
    r"|mu|sb|area|fwhm|ratio|snr|sn|flags?|weight|wht|frac\w*|colou?r|extinction|kcorr|abs\w*|rest|\w*lim(it)?"
    r"|depth|spread|max|win|stack|detection|segmentation|to|chi2?|logm"
)
_LINE = re.compile(
    r"line|h(a|b|alpha|beta|gamma|delta)|ly(a|alpha)|(o|n|s|ne|mg|he|c)(i{2,3}|iv|[23])(\d{4})?|pa(a|b|beta)"
)
#: A column that may hold redshifts: `z_best`, `photoz`, `ZHELIO`.
REDSHIFT_LIKE = re.compile(
    r"redshift|(?<![a-z])(spec|photo?|true|best|c)_?z(?![a-z])"
    r"|(?<![a-z])z_?(s|sp|spec|ph|phot|true|best|mean|med(ian)?|mode|peak|ml|b|hel(io)?|cmb|grism|obs)(?![a-z])",
    re.IGNORECASE,
)


class Name(NamedTuple):
    """`quantity` is "flux", "mag", or empty if the name says neither."""

    quantity: str
    kind: tuple[str, ...]
    label: str


def quantity_of(name: str) -> str:
    """Which of "flux" and "mag" the name says; empty if neither."""
    return next((word[0] for token in TOKEN.findall(name) if (word := _keyword(token))), "")


def _keyword(token: str) -> tuple[str, int, int] | None:
    """The quantity that `token` names, and the span of a band that is joined to it, as in `umag` or `F12`."""
    match = None if token.lower() == "image" else _KEYWORD.fullmatch(token)
    if match:
        quantity = "flux" if match[2] else "mag"
        leading = re.match(r"([a-z])[A-Z]", match[1]) or _JOINED_KIND.fullmatch(match[1])  # gMeanPSFMag
        if leading and wavelength(leading[1]) and not _KIND.fullmatch(match[1]):
            return (quantity, *leading.span(1))
        joined = [
            k for k in (1, 4) if wavelength(match[k]) or (k == 4 and match[k].isdigit() and not match[1])
        ]
        return (quantity, *(match.span(joined[0]) if joined else (0, 0)))
    first, rest = token[0].lower(), token[1:]
    if first in "fm" and not wavelength(token) and (not rest or rest.isdigit() or wavelength(rest)):
        return ("flux" if first == "f" else "mag", 1, len(token))
    return None


def _vagueness(token: str) -> int:
    """A word such as "mag" says more than "psfflux" does, and that more than a mere "f"."""
    match = _KEYWORD.fullmatch(token)
    return 2 if not match else 1 if match[1] or match[4] else 0


def parse(name: str) -> Name | None:
    """None if no word is left to be a band's label."""
    tokens = list(TOKEN.finditer(name))
    ranked = sorted(tokens, key=lambda token: _vagueness(token[0]))
    key = next((token.start() for token in ranked if _keyword(token[0])), None)
    quantity, spans = "", []
    kind: list[str] = []
    for token, following in zip(tokens, [*TOKEN.findall(name)[1:], ""], strict=False):
        external = token[0].lower() == "ext" and following.lower() in INSTRUMENTS
        aperture = token[0].isdigit() and kind and kind[-1].lower() in ("aper", "ap")
        if token.start() == key and (word := _keyword(token[0])):
            quantity = word[0]
            kind.append(token[0][: word[1]] + token[0][word[2] :])
            spans += [(token.start() + word[1], token.start() + word[2])] if word[2] > word[1] else []
        elif aperture or (_KIND.fullmatch(token[0]) and not external):
            kind.append(token[0])
        else:
            spans.append(token.span())
    if not spans:
        return None
    label = name[spans[0][0] : spans[-1][1]]
    if any(TOKEN.search(name[left[1] : right[0]]) for left, right in itertools.pairwise(spans)):
        label = "_".join(name[start:stop] for start, stop in spans)
    return Name(quantity, tuple(word.lower() for word in kind), label)


def is_other_quantity(name: Name) -> bool:
    """Whether the column holds something else than a band's light, such as a position, a mass or a limit."""
    joined = (word for word in name.kind if re.search("abs|lim|frac|ratio|radius", word))
    words = words_of(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", name.label))  # petroRad is two
    symbol = not name.quantity and not {"m", "n", "t", "x"}.isdisjoint(words)  # though mag_M is a band
    return any(map(_NOT_LIGHT.fullmatch, words)) or any(joined) or symbol


def is_line(label: str) -> bool:
    """Whether this is how an emission line is named."""
    return any(map(_LINE.fullmatch, words_of(label)))


def says_dereddened(column: str) -> bool:
    """Whether the name says that the column is corrected for Galactic dust."""
    return re.search(_DEREDDENED, column, re.IGNORECASE) is not None


def method_of(column: str, band: str) -> frozenset[str]:
    """The words that say how the light was measured: `g_cModelFlux` and `cmodel_mag_g` both have "cmodel"."""
    name = parse(column) or Name("", words_of(column), "")
    words = [re.sub(rf"{_FLUX}|{_MAGNITUDE}|^[fm]$|^mean|^forced", "", word) for word in name.kind]
    own, found = words_of(band), split_band(name.label)
    if found:
        words += [word for word in found[1] if word not in own and word != "phot"]
    elif name.label.lower().startswith(band.lower()):  # GAMA's flux_ut
        words += words_of(name.label[len(band) :])
    kept = (word for word in words if word not in INSTRUMENTS - {"ext"} and not _INCIDENTAL.fullmatch(word))
    return frozenset(re.findall(r"[a-z]+|\d+", " ".join(kept)))
