"""The two methods: what each fits, and how its fits become a mixture in linear flux."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.gaussians import Mixture, concatenate
from blendz_gmm.training import counts
from blendz_gmm.training.deconvolution import Fit
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.slices import NoiseLevels, cut_slices, linearise, posterior_widths
from blendz_gmm.training.spaces import Space, colour_coordinates, colour_space, expansion_points, flux_space

#: The broad fit has this many times fewer components than the others, and this share of the prior.
_BROADER, _BROAD_SHARE = 8, 0.01


class Method(ABC):
    """A method, set up for one set of galaxies."""

    space: Space

    def __init__(self, galaxies: TrainingSet) -> None:
        self.galaxies = galaxies
        self._redshifts = galaxies.redshift.shape[1]
        self._axis = self._redshifts + galaxies.reference
        points = expansion_points(galaxies)
        self._colours, self._colour_noise = colour_coordinates(galaxies, points)
        self._ln_flux = np.log(points[:, galaxies.reference])
        self._noise_levels = NoiseLevels.of(self._colours, self._colour_noise, galaxies.reference)
        #: The ln of the reference flux at which the galaxies end.
        self.edge = counts.training_limit(self._ln_flux)

    @abstractmethod
    def plan(self, components: int, fits: int | None) -> list[int]:
        """The size of each fit to make."""

    @abstractmethod
    def combine(self, fits: Sequence[Fit], rng: np.random.Generator) -> Mixture:
        """The prior, in redshift and linear flux."""

    @abstractmethod
    def in_colour(self, fits: Sequence[Fit]) -> Mixture:
        """The prior in the colour coordinates, at least roughly."""

    def faint_copies(self, fits: Sequence[Fit], faintest: float) -> tuple[list[Mixture], float]:
        """What to add to the prior so that it reaches the ln flux `faintest`, and the slope of the counts."""
        slope = counts.counts_slope(self._ln_flux, self.galaxies.weights)
        if faintest >= self.edge:
            return [], slope
        copies = counts.faint_copies(self.in_colour(fits), self._axis, self.edge, faintest, slope)
        return [linearise(copies, self._redshifts, self._axis)], slope

    def finest_width(self, fits: Sequence[Fit]) -> float:
        """The sigma in z below which a tenth of the components' posteriors lie."""
        colours = self.in_colour(fits)
        widths: FloatArray = posterior_widths(colours, colours.means[:, self._axis], self._noise_levels)
        if self.galaxies.logarithmic:
            widths = widths * np.exp(colours.means[:, 0])
        return float(np.quantile(widths, 0.1, weights=colours.weights, method="inverted_cdf"))


class FluxMethod(Method):
    """The paper's: one mixture in linear flux, the likeliest of several starts."""

    def __init__(self, galaxies: TrainingSet) -> None:
        super().__init__(galaxies)
        self.space = flux_space(galaxies)

    def plan(self, components: int, fits: int | None) -> list[int]:
        return [components] * (fits or 2)

    def combine(self, fits: Sequence[Fit], rng: np.random.Generator) -> Mixture:
        return self._likeliest(fits)

    def in_colour(self, fits: Sequence[Fit]) -> Mixture:
        mixture, axis, first = self._likeliest(fits), self._axis, self._redshifts
        amplitude = np.maximum(mixture.means[:, [axis]], np.sqrt(mixture.covariances[:, [axis], [axis]]))
        means = mixture.means.copy()
        means[:, first:] /= amplitude
        jacobian = np.tile(np.eye(mixture.dimensions), (len(mixture), 1, 1))
        jacobian[:, first:, axis] = -means[:, first:]
        jacobian[:, axis, axis] = 1
        jacobian[:, first:] /= amplitude[:, :, None]
        means[:, axis] = np.log(amplitude[:, 0])
        return Mixture(mixture.weights, means, jacobian @ mixture.covariances @ jacobian.transpose(0, 2, 1))

    def _likeliest(self, fits: Sequence[Fit]) -> Mixture:
        return max(fits, key=lambda fit: fit.history[-1]).mixture


class ColourMethod(Method):
    """The average of several mixtures in colour, cut into slices of brightness.

    A small share goes to a broad fit, which covers the rare galaxies that fall between narrow components.
    """

    def __init__(self, galaxies: TrainingSet) -> None:
        super().__init__(galaxies)
        self.space = colour_space(galaxies, self._colours, self._colour_noise)

    def plan(self, components: int, fits: int | None) -> list[int]:
        """Small fits are noisier and cheaper, so there are more of them. The broad fit comes last."""
        count = fits or int(np.clip(256 // components, 4, 10))
        return [components] * count + [max(1, components // _BROADER)]

    def combine(self, fits: Sequence[Fit], rng: np.random.Generator) -> Mixture:
        slices = cut_slices(self.in_colour(fits), self._axis, self._noise_levels, rng)
        slices = counts.match_counts(slices, self._axis, self._ln_flux, self.galaxies.weights)
        return linearise(slices, self._redshifts, self._axis)

    def in_colour(self, fits: Sequence[Fit]) -> Mixture:
        shares = [(1 - _BROAD_SHARE) / (len(fits) - 1)] * (len(fits) - 1) + [_BROAD_SHARE]
        mixtures = zip((fit.mixture for fit in fits), shares, strict=True)
        return concatenate([replace(mixture, weights=share * mixture.weights) for mixture, share in mixtures])


def make_method(name: str, galaxies: TrainingSet) -> Method:
    """The method that `--method` calls `name`."""
    return {"paper": FluxMethod, "colour": ColourMethod}[name](galaxies)
