"""Rows of a catalogue, as the rest of gmmz sees them."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.catalogue.conversion.covariance import assemble
from blendz_gmm.catalogue.conversion.recipes import Values, convert, standard_deviation
from blendz_gmm.catalogue.discovery.columns import element
from blendz_gmm.catalogue.discovery.plan import Plan
from blendz_gmm.catalogue.shapes import read_shapes
from blendz_gmm.flags import Flag
from blendz_gmm.photometry import Photometry, join_photometry
from blendz_gmm.tables.numbers import as_numbers, as_switches

#: A redshift of 0 or less, or above this, is a marker.
HIGHEST_REDSHIFT = 30.0
#: The Galaxy's stars move at under 600 km/s.
_AT_REST = 0.002


@dataclass(frozen=True)
class Sources:
    """Rows of a catalogue.

    Attributes:
        ids: Row numbers, from 0, if the catalogue has none.
        photometry: All NaN in a row that is flagged as bad.
        flags: NO_DATA, BAD_PHOTOMETRY or MISSING_BANDS.
        redshift: Shape (sources, redshifts); NaN where it is unusable.
        redshift_error: The same shape, with 0 where it is unusable; None if the catalogue has none.
        extra: The columns that were asked for by name.
        undetected: Shape (sources, bands): where a marker of non-detection became a flux of zero.
        at_rest: Which sources have one redshift, and that of a star.
    """

    ids: Array
    photometry: Photometry
    flags: IntArray
    redshift: FloatArray
    redshift_error: FloatArray | None
    extra: dict[str, Array]
    undetected: BoolArray
    at_rest: BoolArray

    def __getitem__(self, rows: slice | Array) -> Sources:
        arrays = {
            name: values for name, values in vars(self).items() if name != "extra" and values is not None
        }
        extra = {name: values[rows] for name, values in self.extra.items()}
        return replace(self, extra=extra, **{name: values[rows] for name, values in arrays.items()})


def numbers_in(raw: Mapping[str, Array], flags: Collection[str] = ()) -> Values:
    """Look-up of raw columns as numbers, converting each once."""
    column = functools.cache(lambda name: (as_switches if name in flags else as_numbers)(raw[name]))
    return lambda ref: element(column(ref.column), ref)


def make_sources(plan: Plan, raw: Mapping[str, Array], ids: Array, extra: dict[str, Array]) -> Sources:
    """Interpret raw columns."""
    values, size = numbers_in(raw, plan.flag_columns), len(ids)
    photometry, undetected, bad = _photometry(plan, values, size)
    observed = photometry.observed
    flags = np.select(
        [bad, observed.all(axis=1), observed.any(axis=1)],
        [Flag.BAD_PHOTOMETRY, 0, Flag.MISSING_BANDS],
        Flag.NO_DATA,
    )
    redshift = _stack([values(ref) for ref in plan.redshifts], size)
    at_rest = (abs(redshift) <= _AT_REST).any(axis=1) & (redshift.shape[1] == 1)
    at_rest &= 0 not in plan.unknown_redshifts
    redshift[~((redshift > 0) & (redshift <= HIGHEST_REDSHIFT))] = np.nan
    for marker in plan.unknown_redshifts:
        redshift[np.abs(redshift - marker) <= 3e-7 * marker] = np.nan  # single precision moves it
    error = None
    if plan.redshift_errors:
        error = _stack([standard_deviation(values(ref), kind) for ref, kind in plan.redshift_errors], size)
        error[~((error > 0) & (error <= HIGHEST_REDSHIFT))] = 0.0
    return Sources(ids, photometry, flags.astype(np.int32), redshift, error, extra, undetected, at_rest)


def _stack(columns: Sequence[FloatArray], size: int) -> FloatArray:
    return np.stack(columns, axis=1) if columns else np.empty((size, 0))


def _photometry(plan: Plan, values: Values, size: int) -> tuple[Photometry, BoolArray, BoolArray]:
    shape = (size, len(plan.bands))
    flux, error = np.full(shape, np.nan), np.full(shape, np.nan)
    undetected, bad, factors = np.zeros(shape, bool), np.zeros(size, bool), {}
    for band, recipe in plan.recipes.items():
        index, converted = plan.bands.index(band), convert(recipe, values)
        flux[:, index], error[:, index] = converted.flux, converted.error
        undetected[:, index], factors[band] = converted.undetected, converted.factor
        bad |= converted.bad | (converted.bad_error & plan.bad_error_costs_row)
    covariance = None
    if plan.covariance:
        off_diagonal = np.zeros((*shape, shape[1]))
        with np.errstate(all="ignore"):
            for (a, b), ref in plan.covariance.items():
                off_diagonal[:, plan.bands.index(a), plan.bands.index(b)] = (
                    values(ref) * factors[a] * factors[b]
                )
        covariance, invalid = assemble(off_diagonal, error)
        bad |= invalid
        covariance[bad] = 0.0
    flux[bad], error[bad], undetected[bad] = np.nan, np.nan, False
    shapes = read_shapes(plan.shapes, values, size) if plan.shapes else None
    return Photometry(plan.bands, flux, error, covariance, shapes), undetected, bad


def join_sources(pieces: Sequence[Sources]) -> Sources:
    """Several runs of rows as one."""
    if len(pieces) == 1:
        return pieces[0]

    def joined(name: str) -> Array:
        return np.concatenate([getattr(piece, name) for piece in pieces])

    first = pieces[0]
    return Sources(
        joined("ids"),
        join_photometry([piece.photometry for piece in pieces]),
        joined("flags"),
        joined("redshift"),
        None if first.redshift_error is None else joined("redshift_error"),
        {name: np.concatenate([piece.extra[name] for piece in pieces]) for name in first.extra},
        joined("undetected"),
        joined("at_rest"),
    )
