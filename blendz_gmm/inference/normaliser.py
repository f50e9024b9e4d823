"""The integral of the prior over its bounds, which divides the evidence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import BoolArray, FloatArray, IntArray
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.clustering import ClosePairs
from blendz_gmm.inference.kernels.bundles import Draws
from blendz_gmm.inference.kernels.streams import systematic_picks
from blendz_gmm.inference.prior import Prior
from blendz_gmm.mixture.gaussians import Mixture

#: These many draws, each paired this many times, give a normaliser to a few parts in a thousand.
_DRAWS, _PAIRINGS = 100_000, 16


class PriorDraws(NamedTuple):
    """Draws from the unbounded mixture, with the component of each and whether it is inside the bounds."""

    values: FloatArray
    components: IntArray
    inside: BoolArray


def prior_draws(prior: Prior) -> PriorDraws:
    """Stratified by component, and the same in every run."""
    mixture, rng = prior.mixture, np.random.default_rng(0)
    (components,) = systematic_picks(mixture.weights[None], np.array([0.5]), _DRAWS)
    factors, counts = np.linalg.cholesky(mixture.covariances), np.bincount(components, minlength=len(mixture))
    values = np.repeat(mixture.means.T, counts, axis=1)
    normals = rng.standard_normal((mixture.dimensions, _DRAWS))
    for row, column in zip(*np.tril_indices(mixture.dimensions), strict=True):
        values[row] += np.repeat(factors[:, row, column], counts) * normals[column]
    return PriorDraws(
        values.T, components, values[: prior.bands if prior.logarithmic else None].min(axis=0) > 0
    )


def normaliser(
    prior: Prior, draws: PriorDraws, selection_flux: float | None, close_pairs: ClosePairs | None
) -> tuple[float, float]:
    """ln of the prior's mass that is positive and bright enough in total, and the part that close pairs add.

    Constituents are not sorted here, because no draw is lost to sorting in the evidence either.
    """
    rng, inside = np.random.default_rng(1), draws.inside
    values, components = draws.values[inside], draws.components[inside]

    kept, with_close = [1.0], [1.0]
    if inside.any() and (selection_flux or close_pairs or prior.half_noticed):
        limit = (selection_flux or 0.0) / prior.scale[prior.reference]
        if close_pairs:
            centre, width = redshift_given_flux(prior.mixture, components, values)
        kept, with_close = [], []
        orders = [rng.permutation(len(values)) for _ in range(prior.parts)]
        reference = values[:, prior.reference].copy()
        for pairing in range(_PAIRINGS if prior.parts > 1 else 1):
            tuples = np.array([np.roll(order, part * pairing) for part, order in enumerate(orders)])
            light = reference[None, tuples]
            weight = (light.sum(axis=1) > limit) * prior.blend_weight(light)
            kept.append(weight.sum() / len(values))
            if close_pairs:
                gaussians = centre[None, tuples], width[None, tuples]
                pairs = Draws(weight, values[None, tuples, -1], *gaussians, *gaussians, weight)
                weight = close_pairs.add_close_pairs(pairs).weight
            with_close.append(weight.sum(dtype=float) / len(values))
    mass = inside.mean() ** prior.parts * np.mean(kept)
    if not mass > 0:
        raise GmmzError(
            "The model gives no probability to positive fluxes and redshifts.\n"
            "Check the training catalogue with 'gmmz inspect', and train again."
        )
    return float(np.log(mass)), float(np.mean(with_close) / np.mean(kept) - 1)


def redshift_given_flux(
    mixture: Mixture, components: IntArray, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean and width of the last coordinate given the others, for draws from `components`."""
    used, position = np.unique(components, return_inverse=True)
    precision = np.linalg.inv(mixture.covariances[used])[position, -1]
    pull = np.einsum("ni,ni->n", precision, values - mixture.means[components])
    return values[:, -1] - pull / precision[:, -1], precision[:, -1] ** -0.5
