"""What each column of a table means, in a line that fits on a FITS card."""

from __future__ import annotations

import re
from collections.abc import Iterable

from blendz_gmm.results.registry import EVIDENCE_FORMATS, Format

_SUMMARIES = {
    "mean": "Mean",
    "median": "Median",
    "mode": "Mode",
    "best": "Estimate of least squared dz / (1 + z)",
    "std": "Standard deviation",
    "lo68": "16th percentile",
    "hi68": "84th percentile",
    "lo95": "2.5th percentile",
    "hi95": "97.5th percentile",
}
#: By a pattern for the name.
_MEANINGS = {
    "id": "The source's id in the catalogue, or else its row from 0",
    "flags": "Sum of bits, such as 512 for outside training; see the manual",
    **{f"z{name}": f"{text}: brightest galaxy's redshift" for name, text in _SUMMARIES.items()},
    **{f"z1_{name}": f"{text}: lower redshift of a likely blend" for name, text in _SUMMARIES.items()},
    **{f"z2_{name}": f"{text}: higher redshift of a likely blend" for name, text in _SUMMARIES.items()},
    "p_outlier": "Probability that zmean is off by 0.15 (1 + z) or more",
    "ln_bayes": "ln Bayes factor of two galaxies against one",
    "ln_bayes_flux": "The part of ln_bayes that is owed to the fluxes",
    "ln_bayes_shape": "The part of ln_bayes that is owed to the shape",
    r"ln_evidence_(\d)": r"ln evidence with \1 constituents",
    r"fit_probability_(\d)": r"Chance of a larger chi squared with \1 constituents",
    "p_blend": "Probability of more than one galaxy",
    "p_triple": "Probability of three galaxies",
    "p_bright_companion": "Probability of a companion within two magnitudes",
    "p_star": "Probability of a star",
    "n_constituents": "Number of galaxies decided on; 0 if undecided, or a star",
    "companion_share": "Expected share of the reference flux that is a companion's",
    "light_share_1": "Share of the reference flux of the galaxy at z1",
    r"ratio_(\d)": r"Density of training over this catalogue's, at constituent \1",
    "keep": "Whether every ratio reaches the threshold",
    "z": "Redshift",
    "nz": "Galaxies per unit redshift, counting every constituent",
    "nz_single": "Galaxies per unit redshift, taking each source as one",
    "redshift": "The redshift in the training catalogue",
    "p_wrong": "Probability that this redshift is wrong",
}
#: In a table of odds, columns of these names can only have been carried.
_NOT_OF_SOURCES = ("z", "nz", "keep", "redshift")


def describe(kind: str, names: Iterable[str]) -> dict[str, str]:
    """For the columns of a table of sources or redshifts in the format `kind`."""
    if kind not in (*EVIDENCE_FORMATS, Format.DENSITY_RATIO, Format.NZ, Format.SUSPECTS):
        return {}

    def meaning(name: str) -> str:
        own = kind not in EVIDENCE_FORMATS or name not in _NOT_OF_SOURCES
        found = (match.expand(text) for key, text in _MEANINGS.items() if (match := re.fullmatch(key, name)))
        return (own and next(found, "")) or "Copied from the catalogue"

    return {name: meaning(name) for name in names}
