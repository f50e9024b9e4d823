"""Turning a mixture in colour into a mixture in linear flux."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.gaussians import Mixture

OVERLAP = 0.55
REACH = 4.0
NEGLIGIBLE = 1e-5


def slice_mixture(colours: Mixture, axis: int, spacing: FloatArray, rng: np.random.Generator) -> Mixture:
    """Cut each component into Gaussians that are narrow in coordinate `axis`, and add up to it."""
    variance = colours.covariances[:, axis, axis]
    between = np.sqrt(np.maximum(variance - (OVERLAP * spacing) ** 2, 0.0))
    whole = between < 0.5 * spacing
    reach = int(np.ceil(REACH * (between / spacing).max()))
    offsets = (
        np.arange(-reach, reach + 1) + np.where(whole, 0.0, rng.uniform(-0.5, 0.5, len(colours)))[:, None]
    ) * spacing[:, None]
    distance = offsets / np.where(whole, 1e-10, between)[:, None]
    shares = np.where(abs(distance) < REACH, np.exp(-0.5 * distance**2), 0.0)
    shares /= shares.sum(axis=1, keepdims=True)
    between = (shares * offsets**2).sum(axis=1)

    parent, index = np.nonzero(shares)
    slope = colours.covariances[:, axis] / variance[:, None]
    covariances = colours.covariances - between[:, None, None] * slope[:, :, None] * slope[:, None, :]
    means = colours.means[parent] + slope[parent] * offsets[parent, index][:, None]
    return Mixture(colours.weights[parent] * shares[parent, index], means, covariances[parent])


def linearise(slices: Mixture, redshifts: int, axis: int) -> Mixture:
    """Each slice in (z, flux), to first order about its mean."""
    amplitude = np.exp(slices.means[:, [axis]])
    means = slices.means.copy()
    means[:, axis] = 1
    means[:, redshifts:] *= amplitude
    jacobian = np.tile(np.eye(slices.dimensions), (len(slices), 1, 1))
    jacobian[:, redshifts:] *= amplitude[:, :, None]
    jacobian[:, redshifts:, axis] = means[:, redshifts:]
    covariances = jacobian @ slices.covariances @ jacobian.transpose(0, 2, 1)
    return Mixture(slices.weights, means, 0.5 * (covariances + covariances.transpose(0, 2, 1)))
