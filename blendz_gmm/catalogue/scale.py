"""Telling when a catalogue's fluxes are on another scale than a model's."""

from __future__ import annotations

import numpy as np

from blendz_gmm.catalogue.reader import Catalogue
from blendz_gmm.errors import GmmzError
from blendz_gmm.mixture.model import Model


def check_scale(catalogue: Catalogue, model: Model) -> None:
    """Refuse fluxes that are plainly not on the scale of the model's training set."""
    flux = catalogue.read(0, 5000).photometry.flux[:, model.reference_index]
    flux = flux[np.isfinite(flux)]
    if len(flux) and not 0.01 < np.median(flux) / model.flux_quantiles[2, model.reference_index] < 100:
        raise GmmzError(f"{catalogue.name} has another flux scale.\nGive --flux-unit, or --ignore-scale.")
