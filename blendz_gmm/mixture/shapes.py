"""The sizes and ellipticities of single galaxies, and of their blends.

Given its fluxes and redshift, a galaxy's ln size is a regression plus a residual. The residual and the
ellipticity vector follow a small Gaussian mixture with no preferred direction.

Second moments add by flux. Two galaxies with the shares f1 and f2 of the light, a distance d apart, have
their own mean size^2 times 1 + x, where x = f1 f2 d^2 / (2 sigma^2) is the *stretch*. Their ellipticity is
their own plus x along the line that joins them, over 1 + x.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from blendz_gmm.arrays import BoolArray, FloatArray
from blendz_gmm.mixture.skew import SkewScatter, image_signal, skews
from blendz_gmm.photometry import Photometry

#: Colours and redshifts are held within this many spreads of the training set's, so as not to extrapolate.
FARTHEST = 3.0
#: Sizes go nearly as a power of the redshift; the offset keeps that finite at z = 0.
REDSHIFT_OFFSET = 0.05
#: A source this near the PSF's size is unresolved: PSF models are good to about a per cent.
_LIKE_THE_PSF = 1.03
#: Deblenders need a dip between two peaks, and so miss pairs whose d^2 is up to this many times that at which
#: one first appears. It was set with labelled blends.
DEBLENDER = 1.3


class MeasuredShapes(NamedTuple):
    """Sources as the `ShapeModel` sees them, each of shape (sources,). NaN is unobserved."""

    #: ln size, less what the fluxes predict.
    residual: FloatArray
    ellipticity: FloatArray
    magnitude: FloatArray
    #: If the model has third moments: the skew along the major axis, and its scale for one galaxy.
    skew: FloatArray | None = None
    skew_scale: FloatArray | None = None


@dataclass(frozen=True)
class ShapeModel:
    """p(ln size, ellipticity | observed fluxes, redshift). Every field is an array.

    Attributes:
        learnt: 1 for each of size and ellipticity that training had, and NaN for one that it lacked.
        psf_size: The PSF to which sizes are brought, or NaN if training had none.
        softening, typical, spread: For each band: of its asinh magnitude, and the spread of its colour.
        magnitude_range: The training set's, in the units of `features`.
        redshift_scale: The centre and spread of ln(z + offset).
        flux_terms, redshift_terms: The coefficients of `features` and of `redshift_features`.
        scatter_slope: How the ln of the residual's scatter changes with magnitude.
        weights, means, sigmas, ellipticities: The mixture's. The last is the sigma along either axis.
        median: Of the training galaxies' `MeasuredShapes.residual`; it shows up sizes on another scale.
        smallest: Magnitudes, and the ln size below which there are hardly any galaxies at each.
        skew: The fields of a `SkewScatter`; empty if training had no third moments.
    """

    learnt: FloatArray
    psf_size: FloatArray
    softening: FloatArray
    typical: FloatArray
    spread: FloatArray
    magnitude_range: FloatArray
    redshift_scale: FloatArray
    flux_terms: FloatArray
    redshift_terms: FloatArray
    scatter_slope: FloatArray
    weights: FloatArray
    means: FloatArray
    sigmas: FloatArray
    ellipticities: FloatArray
    median: FloatArray
    smallest: FloatArray
    skew: FloatArray = dataclasses.field(default_factory=lambda: np.zeros(0))

    def arrays(self) -> dict[str, FloatArray]:
        return dataclasses.asdict(self)

    def at_common_seeing(self, photometry: Photometry) -> tuple[FloatArray, FloatArray]:
        """ln size and ellipticity, with each source's PSF exchanged for `psf_size` where both are known."""
        if photometry.shapes is None:
            return np.full(len(photometry), np.nan), np.full(len(photometry), np.nan)
        size, ellipticity, psf = (photometry.shapes[:, :3] * np.r_[self.learnt, 1.0]).T
        # Noise can leave a source far smaller than its PSF; a quarter of the common PSF keeps that positive.
        squared = np.maximum(size**2 - psf**2 + self.psf_size**2, (0.25 * self.psf_size) ** 2)
        gain = np.where(np.isfinite(squared), squared / size**2, 1.0)
        return np.log(size) + 0.5 * np.log(gain), np.minimum(ellipticity / gain, 1.0)

    def features(self, photometry: Photometry, reference: int) -> FloatArray:
        """1, the reference magnitude (larger is brighter), its square, and each band's colour."""
        offsets = (
            np.arcsinh(np.where(photometry.observed, photometry.flux, 0.0) / self.softening) - self.typical
        )
        seen = photometry.observed
        mean = (offsets * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        colours = np.clip(seen * (offsets - mean[:, None]) / self.spread, -FARTHEST, FARTHEST)
        magnitude = np.clip(np.where(seen[:, reference], offsets[:, reference], mean), *self.magnitude_range)
        return np.column_stack([np.ones(len(mean)), magnitude, magnitude**2, colours])

    def redshift_features(self, redshift: FloatArray, magnitude: FloatArray) -> list[FloatArray]:
        """u, u^2 and u times the magnitude, where u is the standardised ln redshift."""
        centre, spread = self.redshift_scale
        u = np.clip((ln_redshift(redshift) - centre) / spread, -FARTHEST, FARTHEST)
        return [u, u * u, u * magnitude]

    def measure(self, photometry: Photometry, reference: int) -> MeasuredShapes:
        """What `likelihood` needs of each source."""
        (ln_size, ellipticity), features = (
            self.at_common_seeing(photometry),
            self.features(photometry, reference),
        )
        residual = ln_size - np.einsum("sf,f->s", features, self.flux_terms)
        measured = MeasuredShapes(residual, ellipticity, features[:, 1])
        if not self.skew.size:
            return measured
        scatter, (along, across) = SkewScatter(*self.skew), skews(photometry)
        scale = scatter.given(across, scatter.scale(image_signal(photometry, reference), residual))
        return measured._replace(skew=along, skew_scale=scale)

    def too_small(self, photometry: Photometry, reference: int) -> BoolArray:
        """Which sources are no larger than the PSF, or smaller than nearly all galaxies as bright."""
        if photometry.shapes is None:
            return np.zeros(len(photometry), bool)
        size, _, psf = photometry.shapes[:, :3].T
        least = np.interp(self.features(photometry, reference)[:, 1], *self.smallest)
        return (size < _LIKE_THE_PSF * psf) | (self.at_common_seeing(photometry)[0] < least)

    def likelihood(
        self,
        shapes: MeasuredShapes,
        redshift: FloatArray,
        shares: FloatArray | None = None,
        distance: FloatArray | None = None,
    ) -> FloatArray:
        """Of each shape, per unit of ln size and of area in the plane of ellipticity: (sources, draws).

        One galaxy's skew says nothing of its redshift, so only a blend's odds from the skew are included.
        Inference uses `kernels.shapes`, which is tested against this.

        Args:
            redshift: Shape (sources or 1, constituents, draws).
            shares: For a blend, each constituent's share of the light, in the same shape.
            distance: For a blend, each constituent's d^2 from the brightest, as a part of the most at which
                the two would still be taken for one; shape (constituents, draws).
        """
        residual, ellipticity, magnitude = (values[:, None] for values in shapes[:3])
        terms = zip(self.redshift_terms, self.redshift_features(redshift, magnitude[:, None]), strict=True)
        offsets = functools.reduce(np.add, (coefficient * feature for coefficient, feature in terms))
        if shares is None or distance is None:
            return self.component_densities(residual - offsets[:, 0], ellipticity, magnitude).sum(axis=0)
        stretches = distance * _greatest_stretch(shares)
        grown = 1 + stretches.sum(axis=1)
        residual = residual - 0.5 * np.log((shares * np.exp(2 * offsets)).sum(axis=1) * grown)
        pull = np.sqrt(np.square(stretches).sum(axis=1))  # separate companions lie in unrelated directions
        density = self.component_densities(residual, ellipticity, magnitude, grown, pull).sum(axis=0)
        if shapes.skew is None or shapes.skew_scale is None:
            return density
        return density * SkewScatter(*self.skew).odds(shapes.skew, shapes.skew_scale, shares)

    def component_densities(
        self,
        residual: FloatArray,
        ellipticity: FloatArray,
        magnitude: FloatArray,
        grown: FloatArray | float = 1.0,
        pull: FloatArray | float = 0.0,
    ) -> FloatArray:
        """Each component's weighted density, on a new first axis. What is NaN is marginalised."""
        scale, densities = np.exp(self.scatter_slope * magnitude), []
        has_size, has_ellipticity = np.isfinite(residual), np.isfinite(ellipticity)
        own = (
            ellipticity * grown
        )  # the pull is added to the galaxies' own ellipticity before both are diluted
        for weight, mean, sigma, spread in zip(
            self.weights, self.means, self.sigmas, self.ellipticities, strict=True
        ):
            size = np.exp(-0.5 * ((residual / scale - mean) / sigma) ** 2) / (
                np.sqrt(2 * np.pi) * sigma * scale
            )
            density = weight * np.where(has_size, size, 1.0)
            if has_ellipticity.any():
                rice = np.exp(-0.5 * ((own - pull) / spread) ** 2) * i0e(own * pull / spread**2)
                density = density * np.where(has_ellipticity, rice * grown**2 / (2 * np.pi * spread**2), 1.0)
            densities.append(density)
        return np.array(densities) + 1e-300


def ln_redshift(redshift: FloatArray) -> FloatArray:
    """The coordinate in which sizes depend on redshift."""
    return np.log(np.maximum(redshift, 0.0) + REDSHIFT_OFFSET)


def _greatest_stretch(shares: FloatArray) -> FloatArray:
    """Of each constituent with the brightest (axis 1), at the distance where they would be told apart.

    Two like Gaussians show two peaks beyond d^2 / sigma^2 = 4 if they are equal, and beyond about
    4 + 3 ln(f1 / f2) otherwise: a faint companion can hide further out.
    """
    brightest = shares.max(axis=1, keepdims=True)
    is_companion = np.arange(shares.shape[1])[:, None] != shares.argmax(axis=1, keepdims=True)
    return is_companion * DEBLENDER * 0.5 * brightest * shares * (4 + 3 * np.log(brightest / shares))
