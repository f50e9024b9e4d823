"""Choosing the rows to train on, and refusing sets that cannot be trained on."""

from __future__ import annotations

import warnings

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.limits import FEWEST_STARS, MAX_REDSHIFT, MIN_TRAINING_ROWS
from blendz_gmm.photometry import Photometry
from blendz_gmm.training.repeats import one_row_each
from blendz_gmm.training.sample import TrainingSet, choose_reference
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.shapes import FEWEST_SHAPES

#: Fluxes and errors over this many times a band's typical value are corrupt: that is 30 magnitudes.
_ABSURD = 1e12
#: A band needs this many fluxes for a mean and a spread.
_FEWEST_FLUXES = 5


def prepare(
    photometry: Photometry,
    redshift: FloatArray,
    settings: TrainingSettings,
    *,
    redshift_error: FloatArray | None = None,
    weights: FloatArray | None = None,
    ids: Array | None = None,
    at_rest: BoolArray | None = None,
    name: str = "The training set",
) -> tuple[TrainingSet, dict[str, int]]:
    """The usable galaxies, and how many rows were left out for each reason."""
    if redshift.shape[1] > 2:
        raise GmmzError(f"{name} has {redshift.shape[1]} redshifts a source.\nTrain on singles or on pairs.")
    weights = np.ones(len(redshift)) if weights is None else weights
    error = np.zeros_like(redshift) if redshift_error is None else np.nan_to_num(redshift_error)
    order = np.argsort(redshift, axis=1)
    redshift, error = np.take_along_axis(redshift, order, axis=1), np.take_along_axis(error, order, axis=1)

    photometry = _measured_bands(photometry, np.isfinite(redshift.sum(axis=1)), name)
    size = np.where(photometry.observed, np.maximum(abs(photometry.flux), photometry.error), 0.0)
    typical = np.median(size[size > 0]) if size.any() else 1.0
    lowest = np.finfo(float).tiny if settings.log_redshift else 0.0
    sound = photometry.observed.any(axis=1) & (size < _ABSURD * typical).all(axis=1)
    if (
        at_rest is None
        or at_rest.sum() < FEWEST_STARS
        or not settings.learn_stars
        or settings.method == "paper"
    ):
        at_rest = np.zeros(len(redshift), bool)
    tests = {
        "redshift 0": ~at_rest,
        "no usable redshift": ((redshift >= lowest) & (redshift <= MAX_REDSHIFT)).all(axis=1),
        "no usable photometry": sound,
        "no positive weight": np.isfinite(weights) & (weights > 0),
    }
    keep, left_out = np.ones(len(redshift), bool), {}
    for reason, passed in tests.items():
        if (keep & ~passed).any():
            left_out[reason] = int((keep & ~passed).sum())
        keep &= passed
    if settings.screen and (usable := keep.sum()):
        keep[keep] = one_row_each(photometry[keep], redshift[keep], None if ids is None else ids[keep])
        if keep.sum() < usable:
            left_out["the same galaxy as another row"] = int(usable - keep.sum())
    if keep.sum() < MIN_TRAINING_ROWS:
        reasons = "".join(f"; {count:,} have {reason}" for reason, count in left_out.items())
        raise GmmzError(
            f"{name} has only {keep.sum()} rows to train on{reasons}.\n"
            f"Training needs {MIN_TRAINING_ROWS} or more. 'gmmz inspect' shows how the file is read."
        )
    if redshift.shape[1] == 2 and np.isnan(redshift[:, 1]).any():
        message = f"{name} mixes singles and blends. Only its blends are used, so the model is one of blends."
        warnings.warn(message, GmmzWarning, stacklevel=2)

    set_aside = photometry[at_rest & sound] if at_rest.any() else None
    photometry = photometry[keep].with_error_floor(settings.error_floor)
    _check_shapes(photometry, name)
    reference = _reference(photometry, settings.reference_band, name)
    columns = (redshift[keep], error[keep], weights[keep] / weights[keep].mean())
    ids = None if ids is None else ids[keep]
    return TrainingSet(
        photometry, *columns, reference, settings.log_redshift, ids=ids, at_rest=set_aside
    ), left_out


def _measured_bands(photometry: Photometry, rows: BoolArray, name: str) -> Photometry:
    """`photometry` without the bands that `rows` say nothing about."""
    measured = (photometry.observed & (photometry.flux > 0))[rows].sum(axis=0) >= _FEWEST_FLUXES
    if measured.all() or rows.sum() < MIN_TRAINING_ROWS:
        return photometry
    empty = ", ".join(np.array(photometry.bands)[~measured])
    problem = f"{name} has fewer than {_FEWEST_FLUXES} positive fluxes in {empty}."
    if not measured.any():
        raise GmmzError(f"{problem}\n'gmmz inspect' shows how the file is read.")
    warnings.warn(f"{problem} The model is trained on the other bands.", GmmzWarning, stacklevel=3)
    return photometry.in_bands(np.flatnonzero(measured))


def _check_shapes(photometry: Photometry, name: str) -> None:
    """Refuse shapes of which too few are measured to learn from."""
    if photometry.shapes is None:
        return
    measured = np.isfinite(photometry.shapes[:, :2]).sum(axis=0)
    if measured.max() < FEWEST_SHAPES:
        raise GmmzError(
            f"Only {measured.max()} training galaxies of {name} have a usable shape; it takes "
            f"{FEWEST_SHAPES}.\nCheck that the columns hold sizes and axis ratios, or give --no-shapes."
        )
    photometry.shapes[:, np.flatnonzero(measured < FEWEST_SHAPES)] = np.nan


def _reference(photometry: Photometry, band: str | None, name: str) -> int:
    if band is None:
        return choose_reference(photometry)
    for spelling in (str, str.lower):
        matches = [index for index, known in enumerate(photometry.bands) if spelling(known) == spelling(band)]
        if len(matches) == 1:
            return matches[0]
    raise GmmzError(
        f"{name} has no band {band!r}.\nGive --reference-band one of {', '.join(photometry.bands)}."
    )
