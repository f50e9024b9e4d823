"""Figures of a sample's redshifts against the truth."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from blendz_gmm.arrays import FloatArray
from blendz_gmm.evaluation.figures.style import (
    ESTIMATE,
    GUIDE,
    SUBSCRIPTS,
    figure_kind,
    line_styles,
    panels,
    plain,
)
from blendz_gmm.evaluation.result_set import ResultSet
from blendz_gmm.evaluation.scoring import pdf_chunks
from blendz_gmm.inference.scores import IMAGE_BINS, RATIO_THRESHOLDS, RedshiftTally
from blendz_gmm.inference.summaries import OUTLIER_ERROR
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.registry import PDF, PDF_FORMATS, Format, pdf_path
from blendz_gmm.results.result_file import MissingInput
from blendz_gmm.results.table_file import TableFile

ERROR_LABEL = "(estimated z - true z) / (1 + true z)"
NZ_BINS = 60
_SAMPLE_TITLES = {
    "singles": "single galaxies",
    "blends": "brightest in each blend",
    "all": "brightest in each source",
    "constituents": "all constituents",
    **{f"z{c}": f"z{subscript}" for c, subscript in SUBSCRIPTS.items()},
}


@figure_kind("The redshift distribution of the sample", "truth")
def nz_figure(results: ResultSet) -> Figure:
    """All are scaled to unit area. In a folder, an n(z) table stands for the posteriors that it adds up."""
    files = results.take(*PDF_FORMATS, Format.NZ)
    if any(file.provenance.format == Format.NZ and not file.named for file in files):
        files = [file for file in files if file.named or file.provenance.format == Format.NZ]
    curves: dict[str, tuple[FloatArray, FloatArray]] = {}
    for file in files:
        if file.provenance.format == Format.NZ:
            with TableFile(file.path) as table:
                columns = table.read()
            curves[f"{results.label(file)}: counting every galaxy"] = columns["z"], columns["nz"]
            curves[f"{results.label(file)}: taking all as single"] = columns["z"], columns["nz_single"]
        else:
            curves[results.label(file)] = _stacked_pdfs(file.path)
    tops = [grid[np.searchsorted(np.cumsum(nz), 0.9995 * nz.sum())] for grid, nz in curves.values()]
    edges = np.linspace(0, max(*tops, 0.01), NZ_BINS + 1)
    true_counts = results.truth.histogram(edges) if results.truth else None
    figure, ((ax,),) = panels()
    if true_counts is not None and true_counts.any():
        density = true_counts / true_counts.sum() / np.diff(edges)
        ax.stairs(density, edges, fill=True, color="0.85", label="true, every galaxy")
    for (label, (grid, values)), style in zip(curves.items(), line_styles(), strict=False):
        area = np.trapezoid(values, grid)
        ax.plot(grid, values / (area or 1), label=plain(label), **style)
    ax.set(xlim=(0, edges[-1]), ylim=(0, None), xlabel="Redshift", ylabel="n(z), with unit area")
    ax.legend(frameon=False)
    return figure


def _stacked_pdfs(path: Path) -> tuple[FloatArray, FloatArray]:
    with PosteriorFile(path, *PDF_FORMATS) as posterior:
        total = np.zeros(len(posterior.grid))
        for name in [pdf_path(c) for c in posterior.numbers] or [PDF]:
            for rows in pdf_chunks(posterior):
                total += np.nansum(posterior.read(name, *rows), axis=0, dtype=float)
        return posterior.grid, total


@figure_kind("Estimated against true redshift", "truth", "estimate")
def redshifts_figure(results: ResultSet) -> Figure:
    """Densities, with a row of panels for each file, and another for the sources that its ratios keep."""
    rows: list[dict[str, RedshiftTally]] = []
    for evaluation in results.evaluations(points_suffice=True):
        blended = "constituents" in evaluation.samples
        names = [name for name in evaluation.samples if (name in ("singles", "blends", "all")) != blended]
        stem = results.label(evaluation.file)
        rows.append({f"{stem}: {_SAMPLE_TITLES[name]}": evaluation.samples[name] for name in names})
        if (ratios := results.ratios(evaluation.file)) and ratios.named:
            results.used.add(ratios)
            cut = f"ratio ≥ {ratios.provenance.settings['threshold']:g}"
            rows.append({f"{cut}: {_SAMPLE_TITLES[name]}": evaluation.kept[name] for name in names})
    figure, axes = panels(len(rows), max(map(len, rows)), (4.4, 3.8))
    for row_axes, row in zip(axes, rows, strict=True):
        for ax, (title, tally) in zip(row_axes, row.items(), strict=False):
            _density_panel(figure, ax, tally)
            ax.set_title(plain(title), fontsize="medium")
        for ax in row_axes[len(row) :]:
            ax.remove()
    return figure


def _density_panel(figure: Figure, ax: Axes, tally: RedshiftTally) -> None:
    filled = np.flatnonzero(tally.image.any(axis=0) | tally.image.any(axis=1)).max(initial=0) + 1
    merge = max(1, int(filled // np.clip(1.5 * np.sqrt(len(tally)), 50, 160)))
    starts = np.arange(0, filled, merge)
    counts = np.add.reduceat(np.add.reduceat(tally.image, starts, axis=0), starts, axis=1)
    top = len(starts) * merge * tally.z_max / IMAGE_BINS
    image = ax.imshow(
        np.ma.masked_equal(counts.T, 0),
        origin="lower",
        extent=(0, top, 0, top),
        norm=LogNorm(1, max(counts.max(), 10)),
        cmap="viridis",
        interpolation="nearest",
    )
    ticks = LogLocator(subs=(1, 3) if counts.max() < 1000 else (1,))
    figure.colorbar(
        image, label="Redshifts in a pixel", shrink=0.85, ticks=ticks, format="{x:,.0f}"
    ).minorticks_off()
    z = np.array([0, top])
    ax.plot(z, z, **{**ESTIMATE, "linewidth": 0.6})
    for sign in (-1, 1):
        ax.plot(z, z + sign * OUTLIER_ERROR * (1 + z), **GUIDE)
    scores = tally.scores()
    note = f"RMS {scores['rms']:.3f}\noutliers {scores['outlier_rate']:.1%}" if len(tally) else "no sources"
    ax.text(
        0.03, 0.97, note, transform=ax.transAxes, va="top", bbox={"fc": "white", "ec": "none", "alpha": 0.8}
    )
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="True redshift", ylabel="Estimated redshift")


def _headlines(results: ResultSet) -> dict[str, RedshiftTally]:
    return {
        f"{results.label(each.file)}: {_SAMPLE_TITLES[each.headline]}": each.samples[each.headline]
        for each in results.evaluations()
    }


@figure_kind("The distribution of redshift errors", "truth", "estimate")
def errors_figure(results: ResultSet) -> Figure:
    """Histograms of the scaled error: its core, and its tails on a log scale."""
    samples = _headlines(results)
    figure, ((core, tails),) = panels(1, 2, (5, 4))
    low, below, above, high = np.transpose(
        [[tally.errors.quantile(level) for level in (0.001, 0.16, 0.84, 0.999)] for tally in samples.values()]
    )
    width = np.clip(3 * np.abs([below, above]).max(), 0.01, 0.3)
    ranges = ((-width, width), (min(1.1 * low.min(), -0.2), np.clip(1.1 * high.max(), 0.2, 3)))
    bins = 2 * int(np.clip(np.sqrt(min(map(len, samples.values()))) / 2, 10, 50)) + 1
    for ax, limits in zip((core, tails), ranges, strict=True):
        edges = np.linspace(*limits, bins + 1)
        for (label, tally), style in zip(samples.items(), line_styles(), strict=False):
            density = np.diff(tally.errors.cdf(edges)) / np.diff(edges)
            ax.stairs(density, edges, label=plain(label), linewidth=1.5, **style)
        ax.axvline(0, **ESTIMATE)
        for sign in (-1, 1):
            ax.axvline(sign * OUTLIER_ERROR, **GUIDE, label="outlier limit" if sign > 0 else None)
        ax.set(xlim=limits, xlabel=ERROR_LABEL, ylabel="Probability density")
    tails.set_yscale("log")
    tails.minorticks_off()
    figure.legend(*core.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


@figure_kind("Whether the posteriors have the right width", "truth")
def calibration_figure(results: ResultSet) -> Figure:
    """The highest-density-interval test, and the histogram of the PIT."""
    samples = _headlines(results)
    figure, ((coverage, pit),) = panels(1, 2, (5, 4.6))
    levels, edges, styles = np.linspace(0, 1, 201), np.linspace(0, 1, 21), line_styles()
    for label, tally in samples.items():
        style = next(styles)
        coverage.plot(levels, tally.credibility.cdf(levels), label=plain(label), **style)
        pit.stairs(
            np.diff(tally.pit.cdf(edges)) / np.diff(edges), edges, baseline=None, linewidth=1.5, **style
        )
        if tally.joint_credibility.total:
            coverage.plot(
                levels, tally.joint_credibility.cdf(levels), label=f"{plain(label)}, joint", **next(styles)
            )
    coverage.plot([0, 1], [0, 1], label="calibrated", **GUIDE)
    coverage.text(0.05, 0.92, "too wide", color="0.35")
    coverage.text(0.95, 0.05, "too narrow", color="0.35", ha="right")
    coverage.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel="Probability in the highest-density region",
        ylabel="Share of true redshifts inside it",
    )
    pit.axhline(1, **GUIDE)
    pit.set(
        xlim=(0, 1),
        ylim=(0, max(2, pit.get_ylim()[1])),
        xlabel="Probability below the true redshift (PIT)",
        ylabel="Probability density",
    )
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


@figure_kind("Scores against the density-ratio threshold", "truth", "estimate")
def threshold_figure(results: ResultSet) -> Figure:
    """The scatter, the outlier rate and the share kept, against the density-ratio threshold."""
    results.required_truth()
    tallies = {}
    for file in results.find(Format.POSTERIOR):
        if ratios := results.ratios(file):
            evaluation = results.evaluation(file)
            if evaluation.thresholds and evaluation.thresholds.scores()["count"][0]:
                tallies[results.label(file)] = evaluation.thresholds
                results.used.update([file, ratios])
    if not tallies:
        raise MissingInput(
            "There is no posterior with both true redshifts and a density-ratio table made from it.\n"
            "Name the posterior and the output of gmmz densityratio."
        )
    figure, axes = panels(3, 1, (6.4, 1.9), sharex=True)
    shown = (
        ("rms", 1, "RMS scatter"),
        ("outlier_rate", 100, "Outliers (%)"),
        ("kept", 100, "Sources kept (%)"),
    )
    for ax, (name, scale, label) in zip(axes[:, 0], shown, strict=True):
        for (stem, tally), style in zip(tallies.items(), line_styles(), strict=False):
            ax.plot(RATIO_THRESHOLDS, scale * tally.scores()[name], marker=".", label=plain(stem), **style)
        ax.set(ylabel=label, xlim=(0, 1), ylim=(0, 1.08 * ax.get_ylim()[1]))
    axes[-1, 0].set_xlabel("Density-ratio threshold")
    axes[-1, 0].legend(frameon=False)
    return figure
