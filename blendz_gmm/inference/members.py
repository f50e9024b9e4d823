"""Blends whose two members have been measured apart in some bands.

The observation is still linear in the two galaxies, so it is written as an ordinary blend in more bands.
The prior gets two copies of each component. One puts its light in the resolved bands into member 1's
columns, and the other into member 2's. A last band, which tells the copies apart, is observed to have
exactly the value that one of each adds up to.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.inference.kernels.bundles import Draws, Grid
from blendz_gmm.inference.kernels.tally import Tally, tally
from blendz_gmm.mixture.gaussians import Mixture, concatenate
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry

#: A copy has this part of its flux in the other member's columns, since the kernels want it positive.
_TRACE = 1e-6
#: The last band has this value for each member. The sigma keeps a pair of like copies 70 sigma away.
_TAGS, _TAG_SIGMA = (1.0, 2.0), 0.01


def observed_bands(bands: Sequence[str], resolved: Sequence[str]) -> tuple[str, ...]:
    """What a catalogue must have: `bands`, with member 1's in place of the resolved ones, then member 2's."""
    first = (f"{band}_1" if band in resolved else band for band in bands)
    return (*first, *(f"{band}_2" for band in resolved))


class Members:
    """Between a model's bands and the wider problem."""

    #: What the ln evidence gains by the tag's density, and loses by the pairs of like copies.
    LN_EXCESS = float(-0.5 * np.log(4 * np.pi * _TAG_SIGMA**2) - np.log(2))

    def __init__(self, bands: Sequence[str], resolved: Sequence[str]) -> None:
        self.bands, self.observed = tuple(bands), observed_bands(bands, resolved)
        self._first = np.array([bands.index(band) for band in resolved])
        self._second = len(bands) + np.arange(len(resolved))

    def widened(self, model: Model) -> Model:
        """The prior of either member."""
        mixture, first, second = model.mixture, 1 + self._first, 1 + self._second
        doubled = mixture.marginal(np.r_[np.arange(mixture.dimensions), first, 0])
        size = np.hypot(mixture.means[:, first], np.sqrt(mixture.covariances[:, first, first]))
        copies = []
        for tag, absent in zip(_TAGS, (second, first), strict=True):
            own = np.ones(doubled.dimensions)
            own[[*absent, -1]] = 0
            copy = doubled.rescaled(own)
            copy.means[:, absent], copy.covariances[:, absent, absent] = (
                _TRACE * size,
                (0.1 * _TRACE * size) ** 2,
            )
            copy.means[:, -1], copy.covariances[:, -1, -1] = tag, _TAG_SIGMA**2
            copies.append(Mixture(mixture.weights / 2, copy.means, copy.covariances))
        bands = (*self.observed, "")
        return replace(
            model, mixture=concatenate(copies), bands=bands, reference_band=bands[model.reference_index]
        )

    def scale(self, typical: FloatArray) -> FloatArray:
        """The wider problem's units, from those of the model's bands. A band's two columns share one."""
        return np.r_[typical, typical[self._first], 1.0]

    def tagged(self, photometry: Photometry) -> Photometry:
        """`photometry`, in the `observed` bands, with the last band added."""
        after = ((0, 0), (0, 1))
        covariance = (
            None if photometry.covariance is None else np.pad(photometry.covariance, (*after, (0, 1)))
        )
        flux = np.pad(photometry.flux, after, constant_values=sum(_TAGS))
        return Photometry((*photometry.bands, ""), flux, np.pad(photometry.error, after), covariance)

    def summed(self, photometry: Photometry) -> Photometry:
        """The source as a whole, in the model's bands."""
        flux, error = (values[:, : len(self.bands)].copy() for values in (photometry.flux, photometry.error))
        flux[:, self._first] += photometry.flux[:, self._second]
        error[:, self._first] = np.hypot(error[:, self._first], photometry.error[:, self._second])
        return Photometry(self.bands, flux, error)

    def in_order(self, draws: Draws) -> Draws:
        """`draws` with member 1 first, and with fluxes in the model's bands."""
        swapped = draws.flux[:, :1, -1] > draws.flux[:, 1:, -1]
        flux = draws.flux[:, :, : len(self.bands)].copy()
        flux[:, :, self._first] += draws.flux[:, :, self._second]
        redshifts = (np.where(swapped, values[:, ::-1], values) for values in draws[1:-1])
        return Draws._make([draws.weight, *redshifts, np.where(swapped[:, :, None], flux[:, ::-1], flux)])

    @staticmethod
    def tally(draws: Draws, widening: FloatArray, reference: int, grid: Grid, states: Array) -> Tally:
        """As `kernels.tally.tally`, but with a place for each member, whatever its redshift."""
        brighter = draws.flux[:, :, reference].argmax(axis=1)
        sums = tally(draws, widening, reference, grid, states, by_place=False).sums
        pdfs = np.empty((len(sums), 2, 2, len(grid.coordinate)), np.float32)
        for role, member in np.ndindex(2, 2):
            own = (np.ascontiguousarray(values[:, [member]]) for values in draws[1:])
            alone = Draws(draws.weight * ((brighter != member) == role), *own)
            pdfs[:, role, member] = tally(alone, widening, reference, grid, states).pdfs[:, 0, 0]
        weight, flux = draws.weight.astype(float), draws.flux.astype(float)
        moments = [np.einsum("sd,scbd->scb", weight, flux**power) for power in (1, 2)]
        return Tally(pdfs, sums, np.stack(moments, axis=1))
