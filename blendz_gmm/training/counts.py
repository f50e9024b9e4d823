"""The prior's number counts: where they end, and their continuation to fainter companions.

Counts are dN / d ln F, and a slope s means that they go as F^-s, or as 10^(0.4 s m) in magnitude.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.special import ndtr

from blendz_gmm.arrays import FloatArray, IntArray
from blendz_gmm.mixture.gaussians import Mixture, concatenate
from blendz_gmm.photometry import POGSON
from blendz_gmm.training.slices import COARSEST, OVERLAP, slice_at

#: 10^(0.31 m), the slope of the CFHTLS's i-band counts, which Jones and Heavens (2019) simulate.
TYPICAL_SLOPE = 0.31 / 0.4
#: No population's counts rise more slowly than 10^(0.12 m), so a sample that does is incomplete.
_SHALLOWEST = 0.3
#: The faintest 15% of a sharply cut power law span 0.32 of what the next 34% do, and those of a Gaussian 1.3.
_TAPERED = 0.55
#: Counts are trusted over the fit where there are more than about this many galaxies to a unit of ln flux.
_TRUSTED_DENSITY = 50
#: Counts are compared in bins half as wide as the narrowest slice, and this many passes match them to 1%.
_STEP, _PASSES = 0.02, 8


@dataclass(frozen=True)
class Sample:
    """The ln reference fluxes of some sources, with weights."""

    ln_flux: FloatArray
    weights: FloatArray

    def quantile(self, levels: FloatArray | list[float]) -> FloatArray:
        return np.quantile(self.ln_flux, levels, weights=self.weights, method="inverted_cdf")

    @property
    def edge(self) -> float:
        """The ln flux at which the sources end."""
        return float(np.quantile(self.ln_flux, 0.01))

    @property
    def last(self) -> float:
        """The ln flux past which a source is fainter than these.

        A taper has no end, so its sparse last 1.5% count as past it. A sharp limit lies a little beyond the
        faintest sources, and further if they are few.
        """
        if self.tapers:
            return float(np.quantile(self.ln_flux, 0.015))
        return float(np.quantile(self.ln_flux, 0.001)) - 0.01 - 5 / len(self.ln_flux)

    @property
    def first(self) -> float:
        """The ln flux past which a source is brighter than these, a little beyond all but a few."""
        return float(np.quantile(self.ln_flux, 0.999)) + 0.01 + 5 / len(self.ln_flux)

    @property
    def tapers(self) -> bool:
        """Whether the counts turn over and dwindle, rather than rise up to a sharp limit."""
        last, inner, middle = self.quantile([0.01, 0.16, 0.5])
        return inner - last > _TAPERED * (middle - inner) or self.slope(self.edge) < _SHALLOWEST

    def slope(self, faintest: float) -> float:
        """The likeliest over the two magnitudes above `faintest`, up to the Euclidean 1.5."""
        above = self.ln_flux - faintest
        span = min(2 * POGSON, above.max())
        inside = (above >= 0) & (above <= span)
        if not span > 0:
            return 0.0
        mean = np.average(above[inside], weights=self.weights[inside])

        def minus_ln_likelihood(slope: float) -> float:
            return slope * mean + np.log(-np.expm1(-slope * span) / slope)

        return float(minimize_scalar(minus_ln_likelihood, bounds=(1e-3, 1.5), method="bounded").x)

    def turnover(self, slope: float) -> float:
        """Where the counts fall behind a power law: the point at which it touches the cumulative counts."""
        brighter = np.linspace(0.05, 0.99, 95)
        ln_flux = self.quantile(1 - brighter)
        return float(ln_flux[np.argmax(np.log(brighter) + slope * ln_flux)])


@dataclass(frozen=True)
class FaintCounts:
    """The true counts, below the ln flux `complete` at which the training set stops following them.

    Attributes:
        limit: The ln flux at which the catalogue to be fitted is taken to end.
        origin: Where the slope came from: "training", "target" or "typical".
    """

    complete: float
    slope: float
    limit: float
    origin: str


def faint_counts(training: Sample, target: Sample | None) -> FaintCounts:
    """From the training set if it ends sharply, unless the target goes deeper; else from the target."""
    tapers, edge = training.tapers, training.edge
    if target is not None and (tapers or target.edge < edge - 0.5 * POGSON):
        # A survey's own counts taper at its detection limit, so only its brighter half is trusted then.
        slope = target.slope(target.quantile([0.5])[0] if target.tapers else target.edge)
        found = FaintCounts(edge, slope, target.edge, "target")
        if slope < _SHALLOWEST:
            found = replace(found, slope=TYPICAL_SLOPE, origin="typical")
    elif tapers:
        found = FaintCounts(edge, TYPICAL_SLOPE, edge, "typical")
    else:
        found = FaintCounts(edge, training.slope(edge), edge, "training")
    return replace(found, complete=training.turnover(found.slope)) if tapers else found


def _binned(slices: Mixture, axis: int) -> tuple[FloatArray, FloatArray]:
    """The edges of bins in ln flux, and each slice's share in each bin."""
    centres, sigmas = slices.means[:, [axis]], np.sqrt(slices.covariances[:, [axis], [axis]])
    edges = np.arange(centres.min() - 1, centres.max() + 1, max(_STEP, float(np.ptp(centres)) / 600))
    return edges, np.diff(ndtr((edges - centres) / sigmas), axis=1)


def match_counts(slices: Mixture, parents: IntArray, axis: int, galaxies: Sample) -> Mixture:
    """Reweight slices so that their number counts follow those of the galaxies.

    Counts end abruptly at a survey's limit, which Gaussians cannot follow. Their tails would
    stand for faint companions that the training set does not have. Each of the components
    `parents` keeps its weight, however much of it lay in such a tail.
    """
    edges, shapes = _binned(slices, axis)
    fitted = slices.weights @ shapes
    counted = np.histogram(galaxies.ln_flux, edges, weights=galaxies.weights / galaxies.weights.sum())[0]
    cushion = _TRUSTED_DENSITY * (edges[1] - edges[0]) / len(galaxies.ln_flux)
    target = fitted * (gaussian_filter1d(counted, 1.5) + cushion) / (gaussian_filter1d(fitted, 1.5) + cushion)
    shares, totals = slices.weights, np.bincount(parents, slices.weights)
    for _ in range(_PASSES):
        shares = shares * (totals / np.maximum(np.bincount(parents, shares), 1e-300))[parents]
        shares = shares * (shapes @ (target / np.maximum(shares @ shapes, 1e-300)))
    return Mixture(shares, slices.means, slices.covariances).normalised()


def continue_counts(
    slices: Mixture, parents: IntArray, axis: int, counts: FaintCounts, faintest: float
) -> Mixture:
    """Reweight slices so that the counts rise without a break from `counts.complete` to `faintest`.

    Raising a faint slice spills its kind of galaxy into brighter bins. So each of the components `parents`
    is then given back the share that it had at each brightness.
    """
    edges, shapes = _binned(slices, axis)
    centres, target = 0.5 * (edges[1:] + edges[:-1]), slices.weights @ shapes
    law = np.exp(-counts.slope * (centres - counts.complete))
    # The training set's edge is blurred over a slice, so the law takes over that much earlier.
    start = counts.complete + OVERLAP * COARSEST
    anchor = (centres >= start) & (centres < start + POGSON)
    target = np.where(centres < start, law * target[anchor].sum() / law[anchor].sum(), target)
    # Likewise the counts cannot end sharply at `faintest`; its last slice is scaled as a whole.
    held = np.maximum(np.arange(len(centres)), np.searchsorted(centres, faintest + OVERLAP * COARSEST))
    shares = slices.weights
    for _ in range(_PASSES):
        shares = shares * (shapes @ (target / np.maximum(shares @ shapes, 1e-300))[held])

    def by_parent(weights: FloatArray) -> FloatArray:
        return csr_array((weights, (parents, np.arange(len(parents))))) @ shapes

    wanted = by_parent(slices.weights) * (shares @ shapes) / np.maximum(slices.weights @ shapes, 1e-300)
    for _ in range(_PASSES):
        shares = shares * np.einsum(
            "sb,sb->s", shapes, (wanted / np.maximum(by_parent(shares), 1e-300))[parents]
        )
    return Mixture(shares, slices.means, slices.covariances).normalised()


def last_magnitude(galaxies: Mixture, axis: int, edge: float) -> FloatArray:
    """Each component's weight in the magnitude above `edge`. Coordinate `axis` is ln F."""
    mean, sigma = galaxies.means[:, axis], np.sqrt(galaxies.covariances[:, axis, axis])
    return galaxies.weights * (ndtr((edge + POGSON - mean) / sigma) - ndtr((edge - mean) / sigma))


def faint_copies(
    galaxies: Mixture, last: FloatArray, axis: int, edge: float, faintest: float, slope: float
) -> Mixture:
    """The galaxies of the last magnitude above `edge`, repeated down to `faintest` as the counts rise.

    `last` has each component's weight in that magnitude, and sets the scale of the copies' weights.
    """
    mean, sigma = galaxies.means[:, axis], np.sqrt(galaxies.covariances[:, axis, axis])
    present = last > 1e-3 * last.mean()
    edges = np.linspace(edge, faintest, int(np.ceil((edge - faintest) / COARSEST)) + 1)
    growth = np.diff(np.exp(slope * (edge - edges))) / -np.expm1(-slope * POGSON)

    typical = np.clip(edge + 0.4 * POGSON, mean - 2 * sigma, mean + 2 * sigma)
    width = np.full(len(galaxies), OVERLAP * (edges[0] - edges[1]))
    pattern = slice_at(galaxies, axis, last, typical, width)[present]
    copies = []
    for centre, factor in zip(0.5 * (edges[1:] + edges[:-1]), growth, strict=True):
        means = pattern.means.copy()
        means[:, axis] = centre
        copies.append(Mixture(pattern.weights * factor, means, pattern.covariances))
    return concatenate(copies)
