"""The two methods: what each fits, and how its fits become a mixture in linear flux."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.mixture.gaussians import Mixture, concatenate
from blendz_gmm.training import counts
from blendz_gmm.training.bounds import make_up_for_bounds, settle_dropouts
from blendz_gmm.training.deconvolution import Fit
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.slices import NoiseLevels, cut_slices, linearise, posterior_widths
from blendz_gmm.training.spaces import Space, colour_coordinates, colour_space, expansion_points, flux_space

#: The broad fit has this many times fewer components than the others, and this share of the prior.
#: That covers the rare galaxies between narrow components, and is too little to widen any other's p(z).
_BROADER, _BROAD_SHARE = 8, 0.01
#: Fits are enlarged only up to this size, beyond which inference slows more than p(z) improves.
_CHEAP_SIZE = 64
#: The target's weights are compared within this many bins of brightness, each a fraction of a magnitude.
_RATIO_BINS = 12


class Method(ABC):
    """A method, set up for one set of galaxies."""

    space: Space
    #: Whether the fits are averaged, so that each may see other galaxies.
    averages: bool

    def __init__(self, galaxies: TrainingSet) -> None:
        self.galaxies = galaxies
        self._redshifts = galaxies.redshift.shape[1]
        self._axis = self._redshifts + galaxies.reference
        points = expansion_points(galaxies)
        self._colours, self._colour_noise = colour_coordinates(galaxies, points)
        self._noise_levels = NoiseLevels.of(self._colours, self._colour_noise, galaxies.reference)
        self.brightness = counts.Sample(np.log(points[:, galaxies.reference]), galaxies.weights)

    @abstractmethod
    def usual_fits(self, components: int) -> int:
        """How many fits to make by default."""

    def plan(self, components: int, fits: int) -> list[int]:
        """The size of each fit to make."""
        return [components] * fits

    def enlarged(self, components: int) -> int:
        """The size to use, given the best size of a lone fit."""
        return components

    @abstractmethod
    def carriers(self, fits: Sequence[Fit]) -> Sequence[Fit]:
        """The fits that make up nearly all of the prior."""

    @abstractmethod
    def combine(
        self, fits: Sequence[Fit], faint: counts.FaintCounts, faintest: float | None, rng: np.random.Generator
    ) -> Mixture:
        """The prior, in redshift and linear flux. It is extended to the ln flux `faintest`, if given."""

    @abstractmethod
    def in_colour(self, fits: Sequence[Fit]) -> Mixture:
        """The prior in the colour coordinates, at least roughly."""

    @abstractmethod
    def aimed(self, fit: Fit) -> Fit:
        """`fit` with its components in the proportions that the target catalogue has them."""

    def _faint_copies(
        self, colours: Mixture, slices: Mixture, parents: IntArray, slope: float, faintest: float | None
    ) -> list[Mixture]:
        """Copies of `colours`, in the proportions that its `slices` have in the last magnitude."""
        edge = self.brightness.edge
        if faintest is None or faintest >= edge:
            return []
        last = np.bincount(parents, counts.last_magnitude(slices, self._axis, edge), len(colours)).astype(
            float
        )
        return [counts.faint_copies(colours, last, self._axis, edge, faintest, slope)]

    def finest_width(self, fits: Sequence[Fit]) -> float:
        """The sigma in z below which a tenth of the components' posteriors lie."""
        colours = self.in_colour(fits)
        widths: FloatArray = posterior_widths(colours, colours.means[:, self._axis], self._noise_levels)
        if self.galaxies.logarithmic:
            widths = widths * np.exp(colours.means[:, 0])
        return float(np.quantile(widths, 0.1, weights=colours.weights, method="inverted_cdf"))


class FluxMethod(Method):
    """The paper's: one mixture in linear flux, the likeliest of several starts."""

    averages = False

    def __init__(self, galaxies: TrainingSet) -> None:
        super().__init__(galaxies)
        self.space = flux_space(galaxies)

    def usual_fits(self, components: int) -> int:
        return 2

    def carriers(self, fits: Sequence[Fit]) -> Sequence[Fit]:
        return [max(fits, key=lambda fit: fit.history[-1])]

    def combine(
        self, fits: Sequence[Fit], faint: counts.FaintCounts, faintest: float | None, rng: np.random.Generator
    ) -> Mixture:
        mixture, colours = self.carriers(fits)[0].mixture, self.in_colour(fits)
        for copies in self._faint_copies(colours, colours, np.arange(len(colours)), faint.slope, faintest):
            mixture = concatenate([mixture, linearise(copies, self._redshifts, self._axis)]).normalised()
        return mixture

    def aimed(self, fit: Fit) -> Fit:
        ratio = self.galaxies.target_ratio
        return fit if ratio is None else replace(fit, mixture=self.space.reweighted(fit.mixture, ratio))

    def in_colour(self, fits: Sequence[Fit]) -> Mixture:
        mixture, axis, first = self.carriers(fits)[0].mixture, self._axis, self._redshifts
        amplitude = np.maximum(mixture.means[:, [axis]], np.sqrt(mixture.covariances[:, [axis], [axis]]))
        means = mixture.means.copy()
        means[:, first:] /= amplitude
        jacobian = np.tile(np.eye(mixture.dimensions), (len(mixture), 1, 1))
        jacobian[:, first:, axis] = -means[:, first:]
        jacobian[:, axis, axis] = 1
        jacobian[:, first:] /= amplitude[:, :, None]
        means[:, axis] = np.log(amplitude[:, 0])
        return Mixture(mixture.weights, means, jacobian @ mixture.covariances @ jacobian.transpose(0, 2, 1))


class ColourMethod(Method):
    """The average of several mixtures in colour, cut into slices of brightness.

    A small share goes to a broad fit, which covers the rare galaxies that fall between narrow components.
    """

    averages = True

    def __init__(self, galaxies: TrainingSet) -> None:
        super().__init__(galaxies)
        self.space = colour_space(galaxies, self._colours, self._colour_noise)

    def usual_fits(self, components: int) -> int:
        """Small fits are noisier and cheaper, so there are more of them."""
        return int(np.clip(512 // components, 4, 10))

    def plan(self, components: int, fits: int) -> list[int]:
        """The broad fit comes last."""
        return [components] * fits + [max(1, components // _BROADER)]

    def enlarged(self, components: int) -> int:
        """Averaging cancels much of each fit's noise, so fits twice as large can give a better p(z)."""
        return min(2 * components, max(components, _CHEAP_SIZE), len(self.galaxies) // 10)

    def carriers(self, fits: Sequence[Fit]) -> Sequence[Fit]:
        return fits[:-1]

    def combine(
        self, fits: Sequence[Fit], faint: counts.FaintCounts, faintest: float | None, rng: np.random.Generator
    ) -> Mixture:
        return self.in_flux(self.slices(fits, faint, faintest, rng))

    def cut(self, colours: Mixture, rng: np.random.Generator) -> tuple[Mixture, Mixture, IntArray]:
        """`colours` with its dropouts settled, its slices for these galaxies' noise, and their parents."""
        noise = self._noise_levels.at(colours.means[:, self._axis])
        colours = settle_dropouts(colours, self._redshifts, self._axis, noise)
        return colours, *cut_slices(colours, self._axis, self._noise_levels, rng)

    def slices(
        self, fits: Sequence[Fit], faint: counts.FaintCounts, faintest: float | None, rng: np.random.Generator
    ) -> Mixture:
        """The prior in colour, with the right number counts."""
        (colours, slices, parents), axis = self.cut(self.in_colour(fits), rng), self._axis
        slices = counts.match_counts(slices, parents, axis, self.brightness)
        slices = concatenate([slices, *self._faint_copies(colours, slices, parents, faint.slope, faintest)])
        if faintest is None and self.galaxies.target is not None:
            faintest = max(faint.limit, self.brightness.edge)
        if faintest is not None and faintest < faint.complete:
            parents = np.r_[parents, np.full(len(slices) - len(parents), len(colours))]  # the copies are one
            slices = counts.continue_counts(slices, parents, axis, faint, faintest)
        return slices

    def in_flux(self, slices: Mixture) -> Mixture:
        """The prior that `slices` make."""
        linear = linearise(slices, self._redshifts, self._axis)
        return make_up_for_bounds(linear, self._redshifts, self.galaxies.logarithmic)

    def aimed(self, fit: Fit) -> Fit:
        """Only the ratio's dependence on colour is used, since `combine` sets the counts."""
        ratio, ln_flux, weights = self.galaxies.target_ratio, self.brightness.ln_flux, self.galaxies.weights
        if ratio is None:
            return fit
        bins = np.array_split(np.argsort(ln_flux), _RATIO_BINS)
        centres = [np.median(ln_flux[rows]) for rows in bins]
        typical = [np.log(np.average(ratio[rows], weights=weights[rows])) for rows in bins]
        in_colour = ratio / np.exp(np.interp(ln_flux, centres, typical))
        return replace(fit, mixture=self.space.reweighted(fit.mixture, in_colour))

    def in_colour(self, fits: Sequence[Fit]) -> Mixture:
        shares = [(1 - _BROAD_SHARE) / (len(fits) - 1)] * (len(fits) - 1) + [_BROAD_SHARE]
        mixtures = zip((fit.mixture for fit in fits), shares, strict=True)
        return concatenate([replace(mixture, weights=share * mixture.weights) for mixture, share in mixtures])


def make_method(name: str, galaxies: TrainingSet) -> Method:
    """The method that `--method` calls `name`."""
    return {"paper": FluxMethod, "colour": ColourMethod}[name](galaxies)
