"""How far past the training set the prior reaches."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.photometry import POGSON, Photometry, flux_of_magnitude, magnitude_of_flux
from blendz_gmm.training.counts import FaintCounts, Sample, faint_counts
from blendz_gmm.training.sample import TrainingSet, cut_band
from blendz_gmm.training.settings import TrainingSettings

#: In magnitudes past the training set: how far companions go by default, and the most that can be asked for.
#: Past the first, a companion has under a sixth of any source's light.
_USUAL_REACH, _LONGEST_REACH = 2, 6


@dataclass(frozen=True)
class Depth:
    """In ln reference flux: where the training set ends, and where the prior does if it is extended."""

    counts: FaintCounts
    edge: float
    faintest: float | None = None
    #: The flux at which the catalogue is taken to be cut; only an extended prior needs one.
    selection_flux: float | None = None

    def describe(self, *, known_unit: bool) -> dict[str, Any]:
        """For the model's record, in magnitudes."""
        if self.faintest is None:
            return {}
        record = {
            "counts_slope": 0.4 * self.counts.slope,
            "counts_origin": self.counts.origin,
            "faint_reach": (self.edge - self.faintest) / POGSON,
        }
        limits = {"faint_limit": np.exp(self.faintest), "selection_limit": self.selection_flux}
        return record | {name: float(magnitude_of_flux(flux)) for name, flux in limits.items() if known_unit}


def choose_depth(galaxies: TrainingSet, brightness: Sample, settings: TrainingSettings) -> Depth:
    """The depth that `settings` asks for. `brightness` has the reference fluxes of `galaxies`."""
    reference, edge = np.array([galaxies.reference]), brightness.edge
    target = None if galaxies.target is None else galaxies.target.in_bands(reference)
    survey = None if target is None else Sample(np.log(target.flux[:, 0]), np.ones(len(target)))
    if galaxies.target is not None and cut_band(galaxies.target, shallow=True) not in (
        None,
        galaxies.reference,
    ):
        survey = None  # its counts in the reference band follow its cut in another, and not the sky
    counts = faint_counts(brightness, survey)
    if settings.faint_limit is None or galaxies.redshift.shape[1] > 1:
        return Depth(counts, edge)

    cut = None if settings.selection_limit is None else _ln_flux(settings.selection_limit)
    if settings.faint_magnitude is None:
        band = galaxies.photometry.in_bands(reference) if target is None else target
        last = min(edge, counts.limit if cut is None else cut)
        faintest = max(_five_sigma(band), last - _USUAL_REACH * POGSON, edge - _LONGEST_REACH * POGSON)
        faintest = min(faintest, edge)
    else:
        faintest = _ln_flux(settings.faint_magnitude)
        _check_reach(edge, faintest, galaxies.photometry.bands[galaxies.reference])
    cut = max(counts.limit, min(faintest, edge)) if cut is None else cut
    return Depth(counts, edge, faintest, float(np.exp(cut)))


def _five_sigma(band: Photometry) -> float:
    """The ln flux that is 5 sigma in a single band, from the errors of its faintest tenth."""
    flux, error = band.flux[band.observed], band.error[band.observed]
    return float(np.log(5 * np.median(error[flux <= np.quantile(flux, 0.1)]) + 1e-300))


def _check_reach(edge: float, faintest: float, band: str) -> None:
    end = f"{band} = {magnitude_of_flux(np.exp(edge)):.2f}"
    if faintest < edge - _LONGEST_REACH * POGSON:
        raise GmmzError(
            f"The training set ends at {end}, far above --faint-limit.\n"
            f"Give a limit within {_LONGEST_REACH} magnitudes of it."
        )
    if faintest >= edge:
        message = f"The training set already reaches {end}, so --faint-limit adds no galaxies."
        warnings.warn(message, GmmzWarning, stacklevel=3)


def _ln_flux(magnitude: float) -> float:
    return float(np.log(flux_of_magnitude(magnitude)))
