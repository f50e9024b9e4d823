"""How a survey and its training catalogue are to be read, so that they have the same bands and shapes."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from blendz_gmm.catalogue.options import SHAPE_OPTIONS, CatalogueOptions, Settings
from blendz_gmm.catalogue.reader import Catalogue, open_beside, open_catalogue
from blendz_gmm.catalogue.scale import TrainingFluxes, check_fluxes, unlike_shapes
from blendz_gmm.errors import GmmzError
from blendz_gmm.mixture.model import FLUX_QUANTILE_LEVELS
from blendz_gmm.pipeline.executors.resumable import Job
from blendz_gmm.training.sample import TrainingSet, choose_reference, column_quantiles
from blendz_gmm.training.shapes import FEWEST_SHAPES, fit_shapes

#: The options that mean nothing for a survey.
NO_REDSHIFTS: dict[str, Any] = {"redshift_column": None, "redshift_error_column": None}
_NO_UNITS: dict[str, Any] = {"flux_unit": None, "zero_point": None}
#: These reach the training catalogue even if it has options of its own.
_ALWAYS_SHARED = ("bands", "shapes", *NO_REDSHIFTS)
#: This many sources tell whether the two agree.
_COMPARED = 4000
_OWN_OPTIONS = (
    "The training catalogue can have its own reading options, as in --train-options '--flux-unit nJy'."
)
#: The options that give each kind of shape.
_GIVING = {
    "sizes": {"size_column", "moment_columns"},
    "ellipticities": {"elongation_column", "moment_columns"},
}


class TwoCatalogues:
    """The job's survey, and the training catalogue `source`, which may have its `own` options.

    Attributes:
        of_survey: The survey's options.
        unused: What `settle` has left out, and why.
    """

    def __init__(self, job: Job, source: Any, own: CatalogueOptions | None) -> None:
        self._job, self._source, self._own = job, source, own
        self.of_survey, self.unused = replace(job.reading, **NO_REDSHIFTS), list[str]()

    def settle(self, reference_band: str | None) -> CatalogueOptions:
        """The training catalogue's options. Fluxes on two scales are refused now, and not after training."""
        reading = self._options()
        try:
            catalogue = open_beside(self._source, reading)
        except GmmzError as error:
            misled = self._own is None and self.of_survey.given()
            raise GmmzError(f"{error}\n{_OWN_OPTIONS}" if misled else str(error)) from error
        survey, sample = self._survey(catalogue, shapes=False), catalogue.sample(_COMPARED).photometry
        if not self._job.ignore_scale and sample.observed.any(axis=0).all():
            quantiles = column_quantiles(sample.flux, FLUX_QUANTILE_LEVELS)
            try:
                check_fluxes(survey, TrainingFluxes(catalogue.bands, catalogue.flux_unit, quantiles))
            except GmmzError as error:
                raise GmmzError(str(error) if catalogue.flux_unit else f"{error}\n{_OWN_OPTIONS}") from error
        lacking = [band for band in catalogue.bands if band not in survey.plan.recipes]
        if lacking and reference_band not in lacking and reading.bands is None:
            reading = replace(reading, bands=tuple(survey.plan.recipes))
            self.unused.append(f"the training set's {', '.join(lacking)}, which the survey lacks")
        asked = (reading.given() | self.of_survey.given()).keys() & {"shapes", *SHAPE_OPTIONS}
        return (
            reading
            if asked or catalogue.n_redshifts != 1
            else replace(reading, **self._shapes(reading, catalogue))
        )

    def _options(self) -> CatalogueOptions:
        shared = self._job.reading
        if self._own is not None:
            kept = {name: getattr(shared, name) for name in _ALWAYS_SHARED}
            return CatalogueOptions(**kept | self._own.given())
        if shared.given().keys() & _NO_UNITS:  # they are the survey's alone, if only that lacks a unit
            with contextlib.suppress(GmmzError):
                catalogue = open_beside(self._source, replace(shared, **_NO_UNITS))
                if catalogue.flux_unit and not self._survey(catalogue, shapes=False, **_NO_UNITS).flux_unit:
                    return replace(shared, **_NO_UNITS)
        return shared

    def _survey(self, catalogue: Catalogue, **changes: Any) -> Catalogue:
        reading = replace(self.of_survey, **changes)
        return open_catalogue(
            self._job.source, reading, model_bands=catalogue.bands, trained=catalogue.reading
        )

    def _shapes(self, reading: CatalogueOptions, catalogue: Catalogue) -> Settings:
        """The options for those of the usual columns of shapes that both have, and measure alike."""
        survey = None
        with contextlib.suppress(GmmzError):
            catalogue = open_beside(self._source, replace(reading, shapes=True))
        with contextlib.suppress(GmmzError):
            survey = self._survey(catalogue, shapes=True)
        ours, theirs = _named_shapes(catalogue), _named_shapes(survey)
        common = {option for option in ours if ours[option].lower() == theirs.get(option, "").lower()}
        for owner, found, other in (("training set", ours, "survey"), ("survey", theirs, "training set")):
            if names := [found[option].replace(",", ", ") for option in found if option not in common]:
                self.unused.append(f"the {owner}'s {', '.join(names)}, which the {other} lacks")
        for kind, cause in _disagreements(catalogue, survey).items() if survey and common else ():
            self.unused.append(f"the survey's {kind}, which {cause}")
            common -= _GIVING.get(kind, common)
        if not common & set.union(*_GIVING.values()):
            return {}
        return {"shapes": True} if common == ours.keys() else {option: ours[option] for option in common}


def _named_shapes(catalogue: Catalogue | None) -> dict[str, str]:
    found = catalogue.plan.shapes if catalogue else {}
    return {option: ",".join(map(str, found[option])) for option in SHAPE_OPTIONS if option in found}


def _disagreements(catalogue: Catalogue, survey: Catalogue) -> dict[str, str]:
    sources = catalogue.sample(_COMPARED)
    sources = sources[np.isfinite(sources.redshift[:, 0]) & sources.photometry.observed.any(axis=1)]
    photometry = sources.photometry
    if photometry.shapes is None or np.isfinite(photometry.shapes[:, :2]).sum(axis=0).max() < FEWEST_SHAPES:
        return {"shapes": "too few training galaxies have"}
    reference = choose_reference(photometry)
    fitted = fit_shapes(TrainingSet.plain(photometry, sources.redshift, reference, False))
    return unlike_shapes(survey.sample(_COMPARED).photometry, fitted, reference)
