"""Tomographic bins in words, the same in the terminal and in the report."""

from __future__ import annotations

from collections.abc import Iterator

from blendz_gmm.evaluation.text_tables import TextTable
from blendz_gmm.results.tomography_file import Tomography

#: With more than this share outside the training set, a bin's error is too small.
_MANY_OUTSIDE = 0.1
_STYLES = {
    "bin_idx": ("bin", "d"),
    "z_low": ("from", "g"),
    "z_high": ("to", "g"),
    "n_objects": ("sources", ",d"),
    "zmean": ("mean z", ".4f"),
    "zmean_err": ("error", ".4f"),
    "zmean_err_prior": ("from the prior", ".4f"),
    "zmean_stacked": ("stacked mean", ".4f"),
    "n_held_out": ("held out", ",.0f"),
    "outside_training": ("outside training", ".1%"),
}


def bins_table(title: str, result: Tomography) -> TextTable:
    """A row for each bin."""
    shown = dict(_STYLES)
    if not result.columns["zmean_err_prior"].any():
        del shown["zmean_err_prior"]
    cells = [[format(value, style) for value in result.columns[name]] for name, (_, style) in shown.items()]
    return TextTable(title, [heading for heading, _ in shown.values()], list(zip(*cells, strict=True)))


def bin_concerns(result: Tomography) -> Iterator[str]:
    """The bins whose n(z) the training set cannot vouch for."""
    columns = result.columns
    for index, share in enumerate(columns["outside_training"]):
        name = f"Bin {index} ({columns['z_low'][index]:g} to {columns['z_high'][index]:g})"
        if share > _MANY_OUTSIDE:
            advice = (
                "Its n(z) rests on templates and an assumed p(z | m), which its error covers only roughly."
                if columns["zmean_err_prior"][index]
                else "Its n(z) may be wrong by far more than its error. Cut those sources from the "
                "catalogue, or train with --target and --filters."
            )
            yield (
                f"{name} lies {'mostly' if share > 0.5 else 'partly'} outside the training set: "
                f"{share:.0%} of it has a brightness, colour or redshift that the set lacks. {advice}"
            )
        if not columns["n_held_out"][index]:
            yield (
                f"{name} has too few training galaxies to test its stack, so it is not corrected, and its "
                "error is its whole width. Widen the bin, or train on more galaxies."
            )
