"""Scores of redshift estimates, PDFs and blend detection.

Each is a running total in fixed memory, so that any number of sources can be scored a chunk at a time.
PDFs are piecewise linear between the points of a uniform `grid`, and zero outside it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.histogram import Histogram
from blendz_gmm.inference.summaries import OUTLIER_ERROR

#: The share of single galaxies called blends at which "found" is quoted.
FALSE_ALARM_RATE = 0.05
#: Turns a Gaussian's median absolute deviation into its standard deviation.
MAD_TO_SIGMA = 1.4826
IMAGE_BINS = 480  # about the pixels across a figure, with many divisors for coarser bins
RATIO_THRESHOLDS = np.arange(20) / 20


def scaled_error(z_estimate: FloatArray, z_true: FloatArray) -> FloatArray:
    """(z_estimate - z_true) / (1 + z_true)."""
    z_true = np.asarray(z_true, dtype=float)
    return (z_estimate - z_true) / (1 + z_true)


def density_at(grid: FloatArray, pdfs: FloatArray, z: FloatArray) -> FloatArray:
    """Each source's PDF at its own redshift `z`, shape (sources,)."""
    cell, fraction = _locate(grid, z)
    rows = np.arange(len(pdfs))
    inside = (z >= grid[0]) & (z <= grid[-1])
    density = pdfs[rows, cell] * (1 - fraction) + pdfs[rows, cell + 1] * fraction
    return density * inside


def cde_terms(grid: FloatArray, pdfs: FloatArray, z_true: FloatArray) -> FloatArray:
    """Each source's `integral p^2 - 2 p(z_true)`, by the trapezoid rule as is usual in the field."""
    return np.trapezoid(np.square(pdfs, dtype=float), grid, axis=1) - 2 * density_at(grid, pdfs, z_true)


def pit(grid: FloatArray, pdfs: FloatArray, z_true: FloatArray) -> FloatArray:
    """The probability below the true redshift, shape (sources,); uniform for calibrated PDFs."""
    cell, fraction = _locate(grid, z_true)
    rows = np.arange(len(pdfs))
    sums = np.cumsum(pdfs, axis=1, dtype=float)
    left, right = pdfs[rows, cell], pdfs[rows, cell + 1]
    below = sums[rows, cell] - (pdfs[:, 0] + left) / 2 + fraction * (left + fraction * (right - left) / 2)
    total = sums[:, -1] - (pdfs[:, 0] + pdfs[:, -1]) / 2
    return np.clip(below / np.where(total > 0, total, np.nan), 0, 1)


def credibility(grid: FloatArray, pdfs: FloatArray, z_true: FloatArray) -> FloatArray:
    """The probability inside the smallest highest-density region that holds each truth.

    It is uniform for calibrated PDFs, and piles up near 1 for overconfident ones (Wittman, Bhaskar and
    Tobin 2016).
    """
    level = density_at(grid, pdfs, z_true).astype(pdfs.dtype)[:, None]
    low, high = np.minimum(pdfs[:, 1:], pdfs[:, :-1]), np.maximum(pdfs[:, 1:], pdfs[:, :-1])
    cut = np.clip(level, low, high)
    share = np.divide(high - cut, high - low, out=(high > level).astype(pdfs.dtype), where=high > low)
    total = (high + low).sum(axis=1, dtype=float)
    return (share * (high + cut)).sum(axis=1, dtype=float) / np.where(total > 0, total, np.nan)


def _locate(grid: FloatArray, z: FloatArray) -> tuple[np.ndarray, FloatArray]:
    """The cell that holds each `z`, and how far along it `z` lies; clipped to the grid, NaN kept."""
    position = np.clip((z - grid[0]) / (grid[-1] - grid[0]), 0, 1) * (len(grid) - 1)
    cell = np.minimum(np.nan_to_num(position).astype(int), len(grid) - 2)
    return cell, position - cell


@dataclass(frozen=True)
class Comparison:
    """Posteriors set against the truth: one entry for each source, NaN where either is missing."""

    z_true: FloatArray
    z_estimate: FloatArray
    cde: FloatArray
    pit: FloatArray
    credibility: FloatArray

    @classmethod
    def of(cls, grid: FloatArray, pdfs: FloatArray, z_estimate: FloatArray, z_true: FloatArray) -> Comparison:
        """Compare the sources whose `z_true` is finite."""
        known = np.isfinite(z_true) & np.isfinite(z_estimate)
        pdfs, values = pdfs[known], np.full((3, len(z_true)), np.nan)
        values[:, known] = [measure(grid, pdfs, z_true[known]) for measure in (cde_terms, pit, credibility)]
        return cls(z_true, np.asarray(z_estimate, dtype=float), *values)

    @classmethod
    def of_points(cls, z_estimate: FloatArray, z_true: FloatArray) -> Comparison:
        """Compare estimates that come without a p(z)."""
        return cls(z_true, np.asarray(z_estimate, dtype=float), *np.full((3, len(z_true)), np.nan))

    @property
    def error(self) -> FloatArray:
        return scaled_error(self.z_estimate, self.z_true)


class RedshiftTally:
    """The accuracy and calibration of one sample of redshifts.

    `image` counts (true, estimated) redshifts on a square from 0 to `z_max`.
    """

    def __init__(self, z_max: float) -> None:
        self.z_max = z_max
        self.errors = Histogram.around_zero(1e-3)
        self.pit = Histogram.of_probabilities()
        self.credibility = Histogram.of_probabilities()
        self.joint_credibility = Histogram.of_probabilities()
        self.image = np.zeros((IMAGE_BINS, IMAGE_BINS), dtype=np.int64)
        self._outliers = 0
        self._squares = self._core_squares = self._cde = 0.0
        self._moments = np.zeros((3, 3))

    def __len__(self) -> int:
        return self.errors.total

    def add(self, comparison: Comparison, rows: BoolArray) -> None:
        """Count the `rows` of `comparison` that have both a posterior and a truth."""
        rows = rows & np.isfinite(comparison.error)
        error = comparison.error[rows]
        core = error[np.abs(error) < OUTLIER_ERROR]
        self.errors.add(error)
        self.pit.add(comparison.pit[rows])
        self.credibility.add(comparison.credibility[rows])
        self._outliers += len(error) - len(core)
        self._squares += float(error @ error)
        self._core_squares += float(core @ core)
        self._cde += float(np.nansum(comparison.cde[rows]))
        points = np.array([comparison.z_true[rows], comparison.z_estimate[rows], np.ones(len(error))])
        self._moments += points @ points.T
        pixels = np.clip(points[:2] / self.z_max * IMAGE_BINS, 0, IMAGE_BINS - 1).astype(int)
        np.add.at(self.image, tuple(pixels), 1)

    def correlation(self) -> float:
        """Pearson's correlation of the estimates with the truth."""
        moments = self._moments / max(len(self), 1)
        covariance = moments[:2, :2] - np.outer(moments[2, :2], moments[2, :2])
        spread = covariance[0, 0] * covariance[1, 1]
        return float(covariance[0, 1] / np.sqrt(spread)) if spread > 0 else np.nan

    def scores(self) -> dict[str, float]:
        """`rms_core` leaves the outliers out. A score of no sources is NaN."""
        n = len(self)
        scores = {
            "count": n,
            "rms": np.sqrt(_ratio(self._squares, n)),
            "rms_core": np.sqrt(_ratio(self._core_squares, n - self._outliers)),
            "mad": MAD_TO_SIGMA * self.errors.median_deviation(),
            "bias": self.errors.quantile(0.5),
            "outlier_rate": _ratio(self._outliers, n),
            "cde_loss": _ratio(self._cde, n if self.pit.total else 0),
            "pit_ks": self.pit.ks_distance(),
            "hdi_ks": self.credibility.ks_distance(),
        }
        if self.joint_credibility.total:
            scores["joint_hdi_ks"] = self.joint_credibility.ks_distance()
        return {name: float(value) for name, value in scores.items()}


class DetectionTally:
    """The log Bayes factors of sources known to be single, known to be blends, and of all."""

    def __init__(self) -> None:
        self.singles, self.blends, self.everything = (Histogram.around_zero(0.1) for _ in range(3))
        self._false_alarms = self._found = 0
        #: The same for the ln odds of `p_blend`, if labels calibrated that; it then ranks sources otherwise.
        self.calibrated: DetectionTally | None = None

    @property
    def has_both(self) -> bool:
        """Whether there are both singles and blends, which the scores need."""
        return bool(self.singles.total and self.blends.total)

    def add(self, ln_bayes: FloatArray, selected: BoolArray, single: BoolArray, blend: BoolArray) -> None:
        """Count sources; `selected` marks those that were called blends."""
        selected = selected & ~np.isnan(ln_bayes)
        self.singles.add(ln_bayes[single])
        self.blends.add(ln_bayes[blend])
        self._false_alarms += int((selected & single).sum())
        self._found += int((selected & blend).sum())

    def curve(self) -> tuple[FloatArray, FloatArray]:
        """The false-alarm rate and the share of blends found, as the threshold falls."""
        false_alarms, found = (1 - kind.cdf(kind.edges)[::-1] for kind in (self.singles, self.blends))
        return false_alarms, found

    def scores(self) -> dict[str, float]:
        """The area under the ROC curve, the share found at 5% false alarms, and the rates selected."""
        false_alarms, found = self.curve()
        within = np.flatnonzero(false_alarms <= FALSE_ALARM_RATE + 1e-12)[-1]
        return {
            "singles": self.singles.total,
            "blends": self.blends.total,
            "auc": float(np.trapezoid(found, false_alarms)),
            **({"auc_calibrated": self.calibrated.scores()["auc"]} if self.calibrated else {}),
            "found": float(found[within]),
            "selected_blends": _ratio(self._found, self.blends.total),
            "selected_singles": _ratio(self._false_alarms, self.singles.total),
        }


class ThresholdTally:
    """The scores of the sources that pass each of `RATIO_THRESHOLDS`."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, len(RATIO_THRESHOLDS)))

    def add(self, ratio: FloatArray, error: FloatArray) -> None:
        """Count sources by their lowest density ratio; `error` is (sources, constituents)."""
        known = np.isfinite(ratio) & np.isfinite(error).all(axis=1)
        error = error[known]
        terms = [np.ones(len(error)), (error**2).mean(axis=1), (np.abs(error) >= OUTLIER_ERROR).mean(axis=1)]
        self._sums += np.array(terms) @ (ratio[known, None] >= RATIO_THRESHOLDS)

    def scores(self) -> dict[str, FloatArray]:
        """Each score at each threshold; NaN where no source is left."""
        count, squares, outliers = self._sums
        divisor = np.where(count > 0, count, np.nan)
        return {
            "count": count,
            "kept": count / divisor[0],
            "rms": np.sqrt(squares / divisor),
            "outlier_rate": outliers / divisor,
        }


def _ratio(total: float, count: int) -> float:
    return total / count if count else np.nan


def point_scores(z_estimate: FloatArray, z_true: FloatArray) -> dict[str, float]:
    """The scores of `RedshiftTally` that need no PDFs, for arrays in memory."""
    z_estimate, z_true = (np.asarray(z, float).ravel() for z in np.broadcast_arrays(z_estimate, z_true))
    tally = RedshiftTally(1.0)
    tally.add(Comparison(z_true, z_estimate, *np.full((3, len(z_true)), np.nan)), np.isfinite(z_true))
    scores = tally.scores()
    return {name: scores[name] for name in ("rms", "rms_core", "mad", "bias", "outlier_rate")}


def cde_loss(grid: FloatArray, pdfs: FloatArray, z_true: FloatArray) -> float:
    """The conditional density estimation loss of the sources that have a PDF and a redshift."""
    terms = cde_terms(grid, pdfs, z_true)
    return _ratio(float(np.nansum(terms)), int(np.isfinite(terms).sum()))


def ks_distance(values: FloatArray) -> float:
    """The Kolmogorov-Smirnov distance of `values` from uniform on [0, 1], as `RedshiftTally` finds it."""
    return Histogram.of_probabilities().add(values).ks_distance()


def detection_scores(ln_bayes_singles: FloatArray, ln_bayes_blends: FloatArray) -> dict[str, float]:
    """The `auc` and `found` of `DetectionTally`, for arrays in memory."""
    tally = DetectionTally()
    tally.singles.add(ln_bayes_singles)
    tally.blends.add(ln_bayes_blends)
    return {name: tally.scores()[name] if tally.has_both else np.nan for name in ("auc", "found")}
