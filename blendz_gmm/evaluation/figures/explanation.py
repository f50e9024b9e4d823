"""The figure that shows why a source got its answer."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import logit

from blendz_gmm.evaluation.explanation import Explanation, explain
from blendz_gmm.evaluation.figures.style import (
    BLUE,
    ESTIMATE,
    GREEN,
    GUIDE,
    ORANGE,
    PINK,
    SUBSCRIPTS,
    figure_kind,
    plain,
)
from blendz_gmm.evaluation.result_set import ResultSet
from blendz_gmm.flags import Flag

_MEMBERS = ((1, GREEN, "-."), (2, PINK, "--"))


@figure_kind("Why one source got its answer", "ids", "rows", "train", "catalogue", reads_photometry=True)
def source_figure(results: ResultSet) -> Figure:
    """Its fluxes against each hypothesis's fit, its p(z) under each, and the parts of the odds."""
    source = explain(results)
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic([["fluxes", "pz"], ["residuals", "odds"]], height_ratios=[2, 1])
    _draw_fluxes(axes["fluxes"], axes["residuals"], source)
    _draw_redshifts(axes["pz"], source)
    _draw_odds(axes["odds"], source)
    row = source.row
    chances = [
        f"{name} = {row[name]:.2f}"
        for name in ("p_outlier", "p_blend", "p_bright_companion", "p_star")
        if name in row
    ]
    flags = f"; flags {Flag(int(row['flags'])).name}" if row["flags"] else ""
    figure.suptitle(
        f"{plain(source.title)}{flags}\nzmean = {row['zmean']:.3f}, {', '.join(chances)}", fontsize="medium"
    )
    return figure


def _draw_fluxes(ax: Axes, below: Axes, source: Explanation) -> None:
    photometry, blend = source.photometry, source.blend
    places = np.arange(len(photometry.bands))
    flux, error = (
        np.where(photometry.observed, each, np.nan)[0] for each in (photometry.flux, photometry.error)
    )
    fits = (
        ("one galaxy", source.single["sample_flux"].mean(axis=(0, 1)), source.single, BLUE, "s"),
        ("two galaxies", blend["flux_1"] + blend["flux_2"], blend, ORANGE, "^"),
    )
    for name, fitted, result, colour, marker in fits:
        style: dict[str, Any] = {"color": colour, "marker": marker, "markerfacecolor": "none"}
        ax.plot(
            places,
            fitted,
            label=f"{name}: fit_probability {result['fit_probability']:.2g}",
            linewidth=1,
            **style,
        )
        below.plot(places, (flux - fitted) / np.where(error > 0, error, np.nan), linestyle="", **style)
    for c, colour, dashes in _MEMBERS:
        ax.plot(
            places,
            blend[f"flux_{c}"],
            color=colour,
            linestyle=dashes,
            linewidth=1,
            label=f"the one at z{SUBSCRIPTS[c]}",
        )
    ax.errorbar(
        places, flux, error, fmt="o", color="black", markersize=4, capsize=3, label="observed", zorder=5
    )
    ax.set_ylabel(f"Flux ({source.model.flux_unit})" if source.model.flux_unit else "Flux")
    ax.legend(frameon=False, fontsize="small")
    below.axhline(0, **GUIDE)
    below.set(ylabel="(Observed - fitted) / error", xlabel="Band")
    for each in (ax, below):
        each.set_xticks(places, map(plain, photometry.bands), rotation=90 * (len(places) > 10))


def _draw_redshifts(ax: Axes, source: Explanation) -> None:
    curves = [("one galaxy", source.single["pdf"], BLUE, "-")]
    curves += [
        (f"two galaxies: z{SUBSCRIPTS[c]}", source.blend[f"pdf_{c}"], colour, dashes)
        for c, colour, dashes in _MEMBERS
    ]
    for label, pdf, colour, dashes in curves:
        ax.plot(source.grid, pdf, color=colour, linestyle=dashes, label=label)
    ax.axvline(source.row["zmean"], label="zmean", **ESTIMATE)
    below = np.nancumsum([curve[1] for curve in curves], axis=1).mean(axis=0)
    top = max(np.interp(0.99 * below[-1], below, source.grid), source.row["zmean"])
    if source.alike is None:
        ax.plot([], [], " ", label="(--train adds the most alike galaxies)")
    else:
        label = f"the {len(source.alike)} most alike training galaxies"
        ax.plot(
            source.alike,
            0.04 + 0 * source.alike,
            "k|",
            markersize=12,
            transform=ax.get_xaxis_transform(),
            label=label,
        )
        top = max(top, source.alike.max())
    ax.set(
        xlim=(0, 1.1 * top),
        ylim=(0, 1.35 * ax.get_ylim()[1]),
        xlabel="Redshift",
        ylabel="Probability density",
    )
    ax.legend(frameon=False, fontsize="small", loc="upper right")


def _draw_odds(ax: Axes, source: Explanation) -> None:
    """The parts add up to the table's own odds, whose prior may come from labels."""
    row = source.row
    brightness = source.blend["ln_brightness_evidence"] - source.single["ln_brightness_evidence"]
    parts = {"brightness": brightness, "colours": row.get("ln_bayes_flux", row["ln_bayes"]) - brightness}
    parts |= {"shape": row["ln_bayes_shape"]} if "ln_bayes_shape" in row else {}
    # A source that is no candidate keeps the prior or 0, and rounding loses a certain one's odds.
    if row["n_constituents"] and 0 < row["p_blend"] < 1 - 1e-5:
        parts |= {"prior": logit(row["p_blend"]) - row["ln_bayes"], "in all": logit(row["p_blend"])}
    else:
        parts["before the prior"] = row["ln_bayes"]
    values = np.array(list(parts.values()), float)
    bars = ax.barh(list(parts), values, color=np.where(values > 0, ORANGE, BLUE))
    ax.bar_label(bars, fmt="%+.1f", padding=3)
    ax.axvline(0, **GUIDE)
    reach = 1.25 * max(abs(values).max(), 1)
    ax.set(xlim=(-reach, reach), xlabel="ln odds: one galaxy ← → two")
    ax.invert_yaxis()
