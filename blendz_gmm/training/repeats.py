"""Finding the galaxies that a training set lists more than once, as a match to several spectra does."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from blendz_gmm.arrays import Array, BoolArray, FloatArray, IntArray
from blendz_gmm.photometry import Photometry
from blendz_gmm.training.sample import column_quantiles

#: Fluxes and errors are compared to this part of their size, so that a copy in single precision matches.
_PRECISION = 1e-4
#: With fewer measured fluxes, different galaxies match by chance, so the redshifts must be equal too.
_FEWEST_FLUXES = 3
#: Two measurements of one galaxy agree to this in ln(1 + z), and to this many sigma in every flux.
_SAME_REDSHIFT, _SIGMAS = 0.01, 4.0


def one_row_each(photometry: Photometry, redshift: FloatArray, ids: Array | None) -> BoolArray:
    """A row of each galaxy: the first of those whose redshift is nearest the median of its rows'.

    Rows are one galaxy if they have the same photometry. An id alone is not enough, since each field of a
    compilation may count from 1: the redshifts and fluxes must agree too.
    """
    pairs = [_same_photometry(photometry, redshift)]
    if ids is not None:
        pairs.append(_measured_twice(photometry, redshift, ids))
    first, second = np.concatenate(pairs, axis=1)
    links = coo_array((np.ones(len(first)), (first, second)), shape=(len(redshift),) * 2)
    count, galaxy = connected_components(links, directed=False)
    distance = abs(redshift[:, 0] - median(redshift[:, 0], galaxy, np.arange(count))[galaxy]).round(9)
    order = np.lexsort((distance, galaxy))
    keep = np.zeros(len(redshift), bool)
    keep[order[np.unique(galaxy[order], return_index=True)[1]]] = True
    return keep


def _same_photometry(photometry: Photometry, redshift: FloatArray) -> IntArray:
    """Each row, and the first that has its fluxes and errors; shape (2, rows)."""
    observed = photometry.observed
    flux, error = (np.where(observed, values, np.nan) for values in (photometry.flux, photometry.error))
    softening = np.maximum(column_quantiles(error, 0.5), _PRECISION * column_quantiles(abs(flux), 0.5))
    scaled = np.column_stack([flux, error]) / np.tile(np.where(softening > 0, softening, 1.0), 2)
    few = (observed & (flux != 0)).sum(axis=1, keepdims=True) < _FEWEST_FLUXES
    keys = np.column_stack([np.nan_to_num(np.arcsinh(scaled) / _PRECISION).round(), few * redshift])
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.array([np.arange(len(keys)), first[inverse.ravel()]])


def _measured_twice(photometry: Photometry, redshift: FloatArray, ids: Array) -> IntArray:
    """Pairs of rows with one id that agree within their errors; shape (2, pairs)."""
    order = np.lexsort((redshift[:, 0], ids))
    pairs = np.array([order[:-1], order[1:]])[:, ids[order[:-1]] == ids[order[1:]]]
    one, other = photometry[pairs[0]], photometry[pairs[1]]
    apart = abs(one.flux - other.flux) > _SIGMAS * np.hypot(one.error, other.error)
    near = abs(np.diff(np.log1p(redshift[pairs]), axis=0)[0]) < _SAME_REDSHIFT
    return pairs[:, near.all(axis=1) & ~apart.any(axis=1)]
