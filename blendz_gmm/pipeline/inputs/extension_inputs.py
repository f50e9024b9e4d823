"""What extending a prior takes: each band's filter curve, the templates, and a user's own p(z | m)."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from blendz_gmm.catalogue.presets import load_preset, recognised_preset
from blendz_gmm.catalogue.reader import Catalogue
from blendz_gmm.catalogue.sources import HIGHEST_REDSHIFT
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.simulation import spectra
from blendz_gmm.tables.formats import tables_in
from blendz_gmm.tables.numbers import as_numbers
from blendz_gmm.training.density_ratio import share_beyond
from blendz_gmm.training.extension import Extension
from blendz_gmm.training.moving import Templates
from blendz_gmm.training.redshift_prior import REDSHIFTS, OwnPrior
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.settings import TrainingSettings

#: A survey reaches past a training set if, around over this share of its sources, the training galaxies have
#: under this part of their fair density.
_MANY_BEYOND, _SPARSE = 0.05, 0.2
_EXAMPLE = "--filters lsst2023, or --filters g=sdss2010-g,r=my_r.txt"


def open_extension(
    catalogue: Catalogue, galaxies: TrainingSet, settings: TrainingSettings
) -> tuple[Extension | None, dict[str, object]]:
    """What `galaxies` are to be extended with, if they can and need be, and what the model records of it."""
    asked = "--filters" if settings.filters else "--redshift-prior" if settings.redshift_prior else None
    obstacles = {
        "with --no-extend": not settings.extend,
        "with --method paper": settings.method == "paper",
        "in a model of blends": galaxies.redshift.shape[1] > 1,
        "with --target-weights galaxies": settings.target_weights == "galaxies",
        "without --target, the survey whose magnitudes are to be filled in": galaxies.target is None,
    }
    for circumstance in (name for name, holds in obstacles.items() if holds):
        if asked:
            warn_of_no_effect(asked, circumstance)
        return None, {}
    assert galaxies.target is not None
    prior = read_redshift_prior(Path(settings.redshift_prior)) if settings.redshift_prior else None
    beyond = share_beyond(galaxies.photometry, galaxies.target, _SPARSE, seed=settings.seed)
    record: dict[str, object] = {"target_beyond": beyond}
    if beyond <= _MANY_BEYOND and not settings.filters:
        return None, record
    try:
        curves = band_curves(settings.filters or _preset_filters(catalogue), galaxies.photometry.bands)
        templates = _templates(curves, catalogue)
    except GmmzError as error:
        if settings.filters:
            raise
        message = (
            f"{beyond:.0%} of the target has few training galaxies like it, so its redshifts can be "
            f"confidently wrong. The prior was not extended there. {' '.join(str(error).splitlines())}"
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
        return None, record
    if beyond <= _MANY_BEYOND:
        return None, record
    return Extension(templates, prior), record | {"filters": curves}


def _preset_filters(catalogue: Catalogue) -> str:
    """Those of the preset that was named, and of any survey whose columns were recognised."""
    columns = catalogue.tables[0].table.columns
    presets = [load_preset(str(catalogue.reading["preset"]))] if "preset" in catalogue.reading else []
    for recipe in catalogue.plan.recipes.values():
        presets += filter(None, [recognised_preset(recipe.measurement.value.column, columns)])
    if filters := ",".join(dict.fromkeys(preset.filters for preset in presets if preset.filters)):
        return filters
    raise GmmzError(f"That takes the bands' filter curves.\nGive them, as in {_EXAMPLE}.")


def band_curves(filters: str | Mapping[str, str], bands: Sequence[str]) -> dict[str, str]:
    """The file or speclite name of each band's curve. A band's own comes before the first family's."""
    if isinstance(filters, str):
        items = [[part.strip() for part in item.split("=", 1)] for item in filters.split(",")]
    else:
        items = [[band, str(curve)] for band, curve in filters.items()]
    if not all(map(all, items)):
        raise GmmzError(f"--filters cannot be {filters!r}.\nWrite it as in {_EXAMPLE}.")
    own = {item[0]: item[1] for item in items if len(item) == 2}
    offers = [(name, curve, "") for name, curve in own.items() if name not in bands]  # in another case
    for family in (item[0] for item in items if len(item) == 1):
        offers += [(band, curve, family) for band, curve in spectra.filter_family(family).items()]

    matched: dict[str, str] = {}
    for band in (band for band in bands if band not in own):
        found = [(bool(kin), name != band, curve) for name, curve, kin in offers if _is(band, name, kin)]
        if found:
            curve = min(found, key=lambda each: each[:2])[2]
            for twin in (twin for twin, taken in matched.items() if taken == curve):
                raise GmmzError(f"{twin} and {band} both match {curve}.\nAdd {band}=CURVE to --filters.")
            matched[band] = curve
    if missing := [band for band in bands if band not in own | matched]:
        known = ", ".join(dict.fromkeys([*own, *(name for name, _, _ in offers)]))
        raise GmmzError(
            f"There is no filter curve for {', '.join(missing)}; there are curves for {known}.\n"
            f"Add {missing[0]}=CURVE to --filters, with a text file or one of speclite's names, or leave "
            "the band out with --bands."
        )
    return {band: (own | matched)[band] for band in bands}


def _is(band: str, name: str, family: str) -> bool:
    """Whether `band` is the filter `name`, alone or with its family's name, as in lsst_g and g_lsst."""
    survey = re.sub(r"\d.*", "", family.lower())
    words = [word for word in re.split(r"[_.-]", band.lower()) if word not in survey.split("_")]
    return name.lower() in (band.lower(), "_".join(words))


def _templates(curves: Mapping[str, str], catalogue: Catalogue) -> Templates:
    if catalogue.flux_unit is None:
        raise GmmzError(
            f"Extending a prior takes magnitudes, but the fluxes of {catalogue.name} have no known unit.\n"
            "Give it with --flux-unit or --zero-point."
        )
    filters = list(map(spectra.load_filter, curves.values()))
    fluxes = spectra.band_fluxes(spectra.galaxy_templates(), filters, REDSHIFTS, absorbed=True)
    fluxes /= fluxes[:, 0].max(axis=1)[:, None, None]
    return Templates(fluxes.transpose(1, 2, 0), np.array(list(map(spectra.mean_ln_wavelength, filters))))


def read_redshift_prior(path: Path) -> OwnPrior:
    """From a table with the columns magnitude and redshift, and perhaps weight."""
    remedy = "Give --redshift-prior a table with the columns magnitude (AB), redshift and, if wanted, weight."
    if not path.is_file():
        raise GmmzError(f"There is no file {path}.\n{remedy}")
    for table in tables_in(path):
        names = {name.lower(): name for name, column in table.columns.items() if not column.shape}
        if {"magnitude", "redshift"} <= names.keys() and table.n_rows:
            break
    else:
        raise GmmzError(f"{path} has no rows with the columns magnitude and redshift.\n{remedy}")
    wanted = [names[name] for name in ("magnitude", "redshift", "weight") if name in names]
    raw = table.read(wanted, 0, table.n_rows)
    magnitude, redshift, weight = [*(as_numbers(raw[name]) for name in wanted), np.ones(table.n_rows)][:3]
    usable = (magnitude > 5) & (magnitude < 40) & (redshift >= 0) & (redshift <= HIGHEST_REDSHIFT)
    usable &= (weight >= 0) & np.isfinite(weight)
    counted = usable & (weight > 0) & (redshift <= REDSHIFTS[-1])
    if 2 * usable.sum() <= len(usable) or not counted.any():
        raise GmmzError(f"Most rows of {path} lack a possible magnitude, redshift or weight.\n{remedy}")
    if not usable.all():
        message = (
            f"{(~usable).sum():,} rows of {path} lack a possible magnitude, redshift or weight: left out."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return OwnPrior(magnitude[counted], redshift[counted], weight[counted])
