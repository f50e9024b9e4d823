"""Point estimates and intervals of gridded p(z)."""

from __future__ import annotations

import math

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.simd.compilation import lean_kernel
from blendz_gmm.simd.lanes import LANES, load, total

_LEVELS = {"lo95": 0.025, "lo68": 0.16, "median": 0.5, "hi68": 0.84, "hi95": 0.975}
SUMMARIES = ("mean", "median", "mode", "best", "std", "lo68", "hi68", "lo95", "hi95")
#: An estimate is an outlier if it is off by this times 1 + z.
OUTLIER_ERROR = 0.15


def summarise(grid: FloatArray, pdfs: FloatArray) -> dict[str, FloatArray]:
    """The `SUMMARIES` of each row of `pdfs`, taken as linear between the points of `grid`.

    "best" minimises the expected square of (estimate - z) / (1 + z). Rows of NaN give NaN.
    """
    grid, pdfs = np.array(grid, float), np.require(pdfs, np.result_type(pdfs, np.float32).type, ["C", "W"])
    moments, levels = np.empty((len(pdfs), 5)), np.empty((len(pdfs), len(_LEVELS)))
    _integrate(grid, pdfs, _moment_weights(grid), np.array([*_LEVELS.values()]), moments, levels)
    area, first, second, loss, loss_z = moments.T
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = first / area
        summaries = {
            "mean": mean,
            "mode": np.where(area > 0, grid[np.argmax(pdfs, axis=1)], np.nan),
            "best": loss_z / loss,
            "std": np.sqrt(second / area - mean**2),
            **dict(zip(_LEVELS, levels.T, strict=True)),
        }
    return {name: summaries[name] for name in SUMMARIES}


def _moment_weights(grid: FloatArray) -> FloatArray:
    """Rows that integrate p(z) times 1, z, z^2, 1/(1+z)^2 and z/(1+z)^2, by Gauss's two-point rule."""
    weights, step = np.zeros((5, len(grid))), np.diff(grid)
    for along in 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3):
        z = grid[:-1] + along * step
        values = 0.5 * step * np.array([np.ones_like(z), z, z**2, (1 + z) ** -2, z / (1 + z) ** 2])
        weights[:, :-1] += (1 - along) * values
        weights[:, 1:] += along * values
    return weights


@lean_kernel
def _integrate(
    grid: FloatArray,
    pdfs: FloatArray,
    weights: FloatArray,
    levels: FloatArray,
    moments: FloatArray,
    out: FloatArray,
) -> None:
    """Each row's sums under `weights`, and where its integral reaches the rising `levels` of the first."""
    whole = len(grid) & -LANES
    for source in range(len(pdfs)):
        pdf, point, below = pdfs[source], 0, 0.0
        for moment in range(len(weights)):
            sums = 0.0
            for start in range(0, whole, LANES):
                sums += load(weights[moment], start) * load(pdf, start)
            moments[source, moment] = total(sums)
            for rest in range(whole, len(grid)):
                moments[source, moment] += weights[moment, rest] * pdf[rest]
        for level in range(len(levels)):
            target = levels[level] * moments[source, 0]
            while point < len(grid) - 2:
                area = (0.5 * pdf[point] + 0.5 * pdf[point + 1]) * (grid[point + 1] - grid[point])
                if below + area >= target:
                    break
                below += area
                point += 1
            left, step, short = np.float64(pdf[point]), grid[point + 1] - grid[point], target - below
            slope = (pdf[point + 1] - left) / step
            out[source, level] = grid[point] + 2 * short / (
                left + math.sqrt(abs(left * left + 2 * slope * short))
            )


def outlier_chance(grid: FloatArray, pdfs: FloatArray, estimate: FloatArray) -> FloatArray:
    """The probability that `estimate` is an outlier. `grid` is evenly spaced from 0."""
    below = np.cumsum(pdfs, axis=1, dtype=float) - 0.5 * (pdfs + pdfs[:, :1])

    def mass_below(z: FloatArray) -> FloatArray:
        place = np.clip(np.nan_to_num(z) / grid[1], 0, len(grid) - 1)
        left, rows = np.minimum(place.astype(int), len(grid) - 2), np.arange(len(pdfs))
        start, part = pdfs[rows, left], place - left
        return below[rows, left] + part * (start + 0.5 * part * (pdfs[rows, left + 1] - start))

    low, high = ((estimate + limit) / (1 - limit) for limit in (-OUTLIER_ERROR, OUTLIER_ERROR))
    inside = mass_below(high) - mass_below(low)
    return np.clip(1 - inside / below[:, -1], 0, 1)
