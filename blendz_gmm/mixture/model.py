"""A trained prior, with what is needed to apply it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.mixture.shapes import ShapeModel
from blendz_gmm.mixture.training_range import Shortfall, TrainingRange

#: The levels of `Model.flux_quantiles`.
FLUX_QUANTILE_LEVELS = (0.01, 0.16, 0.5, 0.84, 0.99)


def noticed(ratio: Any, half_noticed: float) -> Any:
    """The chance that a companion makes a source a blend, given its flux over the brightest galaxy's."""
    return ratio / (ratio + half_noticed) if half_noticed else np.ones_like(ratio)


@dataclass(frozen=True)
class Model:
    """The joint prior of redshift and flux.

    Attributes:
        mixture: Over (redshifts, fluxes). There are two redshifts if it was trained on blends.
        bands: The names of the flux coordinates.
        reference_band: The band in which "brighter" and "fainter" are meant.
        flux_unit: "nJy", or None if the training catalogue's unit was unknown.
        flux_quantiles: Of the training set, shape (levels, bands); they reveal wrong units.
        z_max: The upper end of the default redshift grid.
        reading: The columns that it was trained on, and how they were read.
        grid_points: The size of the default redshift grid.
        log_redshift: Whether the mixture's redshift coordinates are ln z.
        selection_flux: The reference flux above which sources are in the catalogue. It is set
            only when the prior reaches fainter than that.
        error_floor: The fractional error that training added to each flux.
        record: How the model was fitted and how the fit converged, as plain data.
        training_range: The fluxes outside which a source is flagged.
        shapes: The sizes and ellipticities of galaxies, if they were learnt.
        half_noticed: A companion with this part of the brightest galaxy's flux counts half of the time,
            and fainter ones more seldom; see `noticed`. At 0, every companion counts.
        error_scale: What the errors of well-detected fluxes are multiplied by.
        odds_correction: The slope and intercept that the ln odds of a blend's colours need, if any.
        alike_pairs: The share of blends whose colours are those of one galaxy, and that only shapes reveal.
        sharpening: The power to which a single galaxy's p(z) is raised.
        stars: A model of the stars, if they were learnt. Its redshift means nothing.
    """

    mixture: Mixture
    bands: tuple[str, ...]
    reference_band: str
    flux_unit: str | None
    flux_quantiles: FloatArray
    z_max: float
    reading: dict[str, Any] = field(default_factory=dict, kw_only=True)
    grid_points: int = 301
    log_redshift: bool = False
    selection_flux: float | None = None
    error_floor: float = 0.0
    record: dict[str, Any] = field(default_factory=dict)
    training_range: TrainingRange | None = None
    shapes: ShapeModel | None = None
    half_noticed: float = 0.0
    error_scale: float = 1.0
    odds_correction: tuple[float, float] | None = None
    sharpening: float = 1.0
    stars: Model | None = None
    alike_pairs: float = 0.0

    @property
    def shortfall(self) -> Shortfall | None:
        """Where the prior is assumed, if it was extended."""
        return self.training_range.shortfall if self.training_range else None

    @property
    def n_redshifts(self) -> int:
        return self.mixture.dimensions - len(self.bands)

    @property
    def reference_index(self) -> int:
        return self.bands.index(self.reference_band)

    @property
    def identity(self) -> str:
        """A digest of the prior, which files use to tell whether they belong together."""
        digest = hashlib.sha256(
            repr((self.bands, self.reference_band, self.log_redshift, self.selection_flux)).encode()
        )
        additions = [*(self.shapes.arrays().values() if self.shapes else ()), *(self.odds_correction or ())]
        additions += [self.half_noticed] if self.half_noticed else []
        additions += [self.error_scale] if self.error_scale != 1 else []
        additions += [-self.sharpening] if self.sharpening != 1 else []
        additions += [self.alike_pairs] if self.alike_pairs else []
        for values in (self.mixture.weights, self.mixture.means, self.mixture.covariances, *additions):
            digest.update(np.ascontiguousarray(values, "<f8").tobytes())
        digest.update(self.stars.identity.encode() if self.stars else b"")
        return digest.hexdigest()[:16]
