"""Mock sizes, elongations and third moments: Gaussian galaxies under a Gaussian PSF, in arcseconds."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.catalogue.shapes import THIRD_NAMES
from blendz_gmm.photometry import flux_of_magnitude

#: A Gaussian's half-light radius over its sigma.
_HALF_LIGHT = np.sqrt(np.log(4))
#: The median seeing, as a half-light radius (half the FWHM), and its scatter in ln between sources.
_SEEING, _SEEING_SCATTER = 0.35, 0.05
#: A galaxy's half-light radius at magnitude 24 and z = 1; its powers of flux and of 1 + z; its scatter in ln.
_RADIUS, _FLUX_POWER, _REDSHIFT_POWER, _SCATTER = 0.25, 0.25, -0.5, 0.35
#: The sigma of each component of a galaxy's ellipticity.
_ELLIPTICITY = 0.3
#: A companion lies anywhere within this distance of the brightest galaxy.
_FARTHEST = 1.0
#: The scatter of a skew: from a galaxy's clumps, and from noise at a signal-to-noise of 1.
_CLUMPS, _SKEW_NOISE = 0.02, 0.7
#: The adaptive weight has settled by this step.
_STEPS = 20


def observe_shapes(
    redshift: FloatArray, flux: FloatArray, signal_to_noise: FloatArray, rng: np.random.Generator
) -> dict[str, Array]:
    """The plain layout's columns of shapes, from the moments of each source's light.

    `redshift` and the reference `flux` have shape (sources, constituents); absent ones have no flux.
    """

    def complex_normal(shape: tuple[int, ...]) -> Array:
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    shares, count = flux / flux.sum(axis=1, keepdims=True), len(flux)
    radius = _RADIUS * (flux / flux_of_magnitude(24)) ** _FLUX_POWER * rng.lognormal(0, _SCATTER, flux.shape)
    variance = (radius * ((1 + np.nan_to_num(redshift)) / 2) ** _REDSHIFT_POWER / _HALF_LIGHT) ** 2
    ellipticity = _ELLIPTICITY * complex_normal(flux.shape)
    ellipticity /= np.hypot(1, abs(ellipticity))
    place = _FARTHEST * np.sqrt(rng.random(flux.shape)) * np.exp(2j * np.pi * rng.random(flux.shape))
    place[np.arange(count), flux.argmax(axis=1)] = 0
    place -= (shares * place).sum(axis=1, keepdims=True)

    # The mean of xx and yy, and (xx - yy) / 2 + i xy, are each averaged over the light.
    psf = _SEEING * rng.lognormal(0, _SEEING_SCATTER, count)
    mean = (shares * (variance + abs(place) ** 2 / 2)).sum(axis=1) + (psf / _HALF_LIGHT) ** 2
    stretch = (shares * (variance * ellipticity + place**2 / 2)).sum(axis=1)
    noise = 1 / np.maximum(signal_to_noise, 5.0)
    stretch = stretch / mean + 2 * noise * complex_normal((count,))
    measured = np.minimum(abs(stretch), 0.95)
    size = _HALF_LIGHT * np.sqrt(mean) * rng.lognormal(0, noise)
    columns = {"size": size, "elongation": np.sqrt((1 + measured) / (1 - measured)), "psf_size": psf}

    # Mixed moments scatter by a root of three less, so that no direction is preferred.
    scatter = np.hypot(_CLUMPS, _SKEW_NOISE * noise)[:, None] * np.sqrt([1, 1 / 3, 1 / 3, 1])
    third, blends = scatter * rng.normal(size=(count, 4)), shares.max(axis=1) < 1
    own, round_part = variance * ellipticity, variance + (psf[:, None] / _HALF_LIGHT) ** 2
    covariance = np.array([[round_part + own.real, own.imag], [own.imag, round_part - own.real]])
    centres = np.stack([place.real, place.imag], axis=-1)
    third[blends] += third_moments(shares[blends], centres[blends], covariance.transpose(2, 3, 0, 1)[blends])
    columns |= {"position_angle": np.degrees(np.angle(stretch) / 2)}
    columns |= dict(zip(THIRD_NAMES, third.T, strict=True))
    return {name: values.astype(np.float32) for name, values in columns.items()}


def third_moments(shares: FloatArray, centres: FloatArray, covariances: FloatArray) -> FloatArray:
    """xxx, xxy, xyy and yyy of sums of Gaussians, as Rubin measures them: shape (sources, 4).

    The arguments have the shape (sources, constituents), with one and two more axes for x and y. The weight
    is the Gaussian that has the weighted light's centroid, and twice its covariance.
    """
    weights, means, spreads = shares, centres, covariances
    for step in range(_STEPS):
        shift = np.einsum("sc,sci->si", weights, means)[:, None]
        centres, means = centres - shift, means - shift
        squares = spreads + means[..., None] * means[..., None, :]
        window = (2 if step else 1) * np.einsum("sc,scij->sij", weights, squares)[:, None]
        inverse = np.linalg.inv(covariances + window)
        distance = np.einsum("sci,scij,scj->sc", centres, inverse, centres)
        weights = shares * np.sqrt(np.linalg.det(inverse)) * np.exp(-0.5 * distance)
        weights /= weights.sum(axis=1, keepdims=True)
        means, spreads = np.einsum("scij,scj->sci", window @ inverse, centres), window @ inverse @ covariances
    values, vectors = np.linalg.eigh(window)
    whiten = vectors / np.sqrt(values)[..., None, :] @ vectors.swapaxes(-1, -2)
    m, v = (whiten @ means[..., None])[..., 0].T, (whiten @ spreads @ whiten).T
    cubes = [
        m[i] * m[j] * m[k] + m[i] * v[j, k] + m[j] * v[i, k] + m[k] * v[i, j]
        for i, j, k in ((0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1))
    ]
    return np.einsum("sc,kcs->sk", weights, cubes)
