"""What a source's third moments say of a companion.

The moments are Rubin's: under a Gaussian weight, in coordinates that make the source round and of unit size
without rotating it. Noise and clumps skew one galaxy alike in every direction. Two unequal galaxies are also
skewed along the line that joins them, which is about the source's major axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.photometry import ANGLE, THIRD_MOMENTS, Photometry

#: Galaxies with the shares f1 and f2 of the light have an RMS skew of this times f1 f2 (f1 - f2). It is the
#: middle of the range that suits the training half of the simulated images.
PAIR_SKEW = 1.2
#: The scatter follows the residual of ln size only this far.
_RESIDUALS = (-0.5, 1.0)


class SkewScatter(NamedTuple):
    """One galaxy's skew along any axis is a Student's t with this many `degrees` of freedom.

    Its scale is hypot(`floor`, `noise` / signal-to-noise), times e^(`size_slope` x residual of ln size).
    """

    floor: float
    noise: float
    size_slope: float
    degrees: float

    def scale(self, signal_to_noise: FloatArray, residual: FloatArray) -> FloatArray:
        larger = np.exp(self.size_slope * np.clip(np.nan_to_num(residual), *_RESIDUALS))
        return np.hypot(self.floor, self.noise / np.maximum(signal_to_noise, 1.0)) * larger

    def given(self, across: FloatArray, scale: FloatArray) -> FloatArray:
        """The scale along the major axis, once the skew `across` it has shown how ragged the source is."""
        return np.sqrt((self.degrees * scale**2 + across**2) / (self.degrees + 1))

    def odds(self, along: FloatArray, scale: FloatArray, shares: FloatArray) -> FloatArray:
        """The likelihood of a skew for each draw of a blend, over that for one galaxy; 1 where it is NaN.

        `scale` is from `given`. `shares` of the light have the shape (sources, constituents, draws).
        """
        brightest, degrees = shares.max(axis=1, keepdims=True), self.degrees + 1
        added = np.square(PAIR_SKEW * brightest * shares * (brightest - shares)).sum(axis=1)
        wider, squared = 1 + added / scale[:, None] ** 2, (along / scale)[:, None] ** 2 / degrees
        ratio = ((1 + squared) / (1 + squared / wider)) ** ((degrees + 1) / 2) / np.sqrt(wider)
        return np.where(np.isnan(squared), 1.0, ratio)


def image_signal(photometry: Photometry, reference: int) -> FloatArray:
    """The signal-to-noise in the reference band, or in the best band where that is unobserved."""
    ratios = photometry.signal_to_noise
    return np.where(photometry.observed[:, reference], ratios[:, reference], ratios.max(axis=1))


def skews(photometry: Photometry) -> tuple[FloatArray, FloatArray]:
    """Each source's third moment along its major axis, and across it."""
    if photometry.shapes is None or photometry.shapes.shape[1] <= ANGLE:
        return np.full(len(photometry), np.nan), np.full(len(photometry), np.nan)
    m30, m21, m12, m03 = photometry.shapes[:, THIRD_MOMENTS].T

    def towards(x: FloatArray, y: FloatArray) -> FloatArray:
        return x * x * (x * m30 + 3 * y * m21) + y * y * (3 * x * m12 + y * m03)

    x, y = np.cos(photometry.shapes[:, ANGLE]), np.sin(photometry.shapes[:, ANGLE])
    return towards(x, y), towards(-y, x)
