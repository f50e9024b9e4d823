"""Reading the galaxies that `train` and `crossval` fit."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.catalogue.files import content_bytes, digest
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue, open_catalogue
from blendz_gmm.errors import GmmzError, warn_of_no_effect
from blendz_gmm.limits import FEWEST_STARS, MIN_TRAINING_ROWS
from blendz_gmm.photometry import Photometry
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.training.preparation import prepare
from blendz_gmm.training.sample import TrainingSet, cut_band
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.stars import usable_stars
from blendz_gmm.training.wrong_redshifts import FEWEST_TO_SCREEN, screen_redshifts
from blendz_gmm.version import __version__

#: A target is represented by the first many sources, chosen among at most the second many.
_TARGET_ROWS, _TARGET_AMONG = 200_000, 2_000_000


@dataclass(frozen=True)
class TrainingInputs:
    """A training catalogue, and what weights its rows: a column, or the catalogue it should resemble."""

    catalogue: Catalogue
    weight_column: str | None = None
    target: Catalogue | None = None
    #: A catalogue of stars, to learn them from.
    stars: Catalogue | None = None

    def __post_init__(self) -> None:
        for other in (self.target, self.stars):
            if other and other.flux_unit != self.catalogue.flux_unit:
                raise GmmzError(
                    f"Only one of {self.catalogue.name} and {other.name} has a known flux unit.\n"
                    "Give the other's with --flux-unit or --zero-point."
                )

    @classmethod
    def open(
        cls,
        source: Any,
        reading: CatalogueOptions,
        weight_column: str | None = None,
        target: Any = None,
        stars: Any = None,
    ) -> TrainingInputs:
        catalogue = open_catalogue(source, reading, extra_columns=[weight_column] if weight_column else [])
        catalogue.warn_of_unread()
        alike: dict[str, Any] = {"model_bands": catalogue.bands, "trained": catalogue.reading}
        if target is not None:  # only its fluxes are used
            target = open_catalogue(target, replace(reading, shapes=False), **alike)
        if stars is not None:  # which has shapes if it has the training set's columns
            own = dict.fromkeys(("redshift_column", "redshift_error_column", "id_column", "shapes"))
            stars = open_catalogue(stars, replace(reading, **own), **alike)
        return cls(catalogue, weight_column, target, stars)

    @property
    def paths(self) -> Sequence[Path]:
        return [path for each in (self.catalogue, self.target, self.stars) if each for path in each.paths]

    def read(self, settings: TrainingSettings) -> tuple[TrainingSet, dict[str, int]]:
        """The usable galaxies, and how many rows were left out for each reason."""
        name = self.catalogue.name
        if not self.catalogue.n_redshifts:
            raise GmmzError(f"{name} has no redshift column to train on.\n{self.catalogue.redshift_advice}")
        if settings.target_weights == "galaxies" and not self.target:
            warn_of_no_effect("--target-weights", "without --target")
        sources, weights = self.catalogue.read(), None
        if self.weight_column:
            (weights,) = sources.extra.values()
            if weights.dtype.kind not in "biuf" or weights.ndim != 1:
                raise GmmzError(
                    f"Column {self.weight_column!r} of {name} does not hold one number a row.\n"
                    "Give --weight-column a numeric column."
                )
            weights = weights.astype(float)
        options: dict[str, Any] = {"redshift_error": sources.redshift_error, "weights": weights, "name": name}
        galaxies, left_out = prepare(
            sources.photometry,
            sources.redshift,
            settings,
            ids=sources.ids,
            at_rest=sources.at_rest,
            **options,
        )
        singles = galaxies.redshift.shape[1] == 1
        if settings.screen and settings.method == "colour" and singles and len(galaxies) >= FEWEST_TO_SCREEN:
            galaxies = screen_redshifts(galaxies, settings.seed)
        if self.target:
            galaxies = self._aimed(self.target, galaxies, settings)
        return galaxies, left_out

    def read_stars(self, galaxies: TrainingSet) -> Photometry | None:
        """Those of the stars' catalogue, if there is one, in the bands of `galaxies`."""
        if not self.stars:
            return None
        if galaxies.redshift.shape[1] > 1:
            raise GmmzError("Stars are learnt beside single galaxies.\nLeave out --stars to train on blends.")
        stars = usable_stars(_in_bands_of(galaxies, _fair_photometry(self.stars)), galaxies.reference)
        for band, count in zip(stars.bands, stars.observed.sum(axis=0), strict=True):
            if count < FEWEST_STARS:
                raise GmmzError(
                    f"{self.stars.name} has {count} stars with a flux in {band}, too few.\n"
                    f"Give --stars {FEWEST_STARS} or more, or leave that band out with --bands."
                )
        return stars

    def provenance(
        self, kind: str, settings: TrainingSettings, results: dict[str, Any], **more: Any
    ) -> Provenance:
        """The record for a file made from these inputs."""
        asked = (
            asdict(settings) | more | {"reading": self.catalogue.reading, "weight_column": self.weight_column}
        )
        asked["target"] = self.target.name if self.target else None
        asked |= {"stars": self.stars.name} if self.stars else {}
        source = self.catalogue
        return Provenance(
            kind, asked, results, settings.seed, catalogue_id=source.identity, catalogue=source.name
        )

    def identity(self, settings: TrainingSettings, crossval: Path | None) -> str:
        """A digest of all that decides the model."""
        catalogues = [
            each and (each.identity_with_extras, each.reading)
            for each in (self.catalogue, self.target, self.stars)
        ]
        asked = json.dumps(
            [__version__, asdict(settings), self.weight_column, catalogues], default=str, sort_keys=True
        )
        files = [Path(path) for path in (crossval, settings.redshift_prior) if path and Path(path).is_file()]
        return digest([asked.encode(), *content_bytes(files)])

    @property
    def origins(self) -> dict[str, Any]:
        """Where the catalogues are, for `nz` and `plot` to find them."""
        own = {"train": self.catalogue, "target": self.target}
        return {role: catalogue.origin for role, catalogue in own.items() if catalogue}

    def _aimed(self, target: Catalogue, galaxies: TrainingSet, settings: TrainingSettings) -> TrainingSet:
        from blendz_gmm.training.density_ratio import training_weights

        survey = _fair_photometry(target)
        ratio = training_weights(galaxies.photometry, survey, seed=settings.seed)
        if settings.target_weights == "galaxies":
            return replace(galaxies, weights=galaxies.weights * ratio)
        survey = _in_bands_of(galaxies, survey)
        # Counts and limits mean most in the band that the survey was selected in.
        if settings.reference_band is None and (band := cut_band(survey)) is not None:
            galaxies = replace(galaxies, reference=band)
        survey = survey.positive_in(galaxies.reference)
        return replace(
            galaxies, target=survey if len(survey) >= MIN_TRAINING_ROWS else None, target_ratio=ratio
        )


def _fair_photometry(catalogue: Catalogue) -> Photometry:
    return catalogue.fair_sample(_TARGET_ROWS, _TARGET_AMONG, by_id=False)[1].photometry


def _in_bands_of(galaxies: TrainingSet, photometry: Photometry) -> Photometry:
    """Without the bands that training has dropped."""
    return photometry.in_bands(np.array([photometry.bands.index(band) for band in galaxies.photometry.bands]))
