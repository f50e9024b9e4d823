"""Finding a catalogue's rows by id."""

from __future__ import annotations

import numpy as np

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.errors import GmmzError

#: No source holds this many galaxies, but 99, 127, 255 and 999 all stand for no label.
_LEAST_MARKER = 50


class IdIndex:
    """The ids of the catalogue called `name`, for looking up others of the same type as `example`."""

    def __init__(self, ids: Array, example: Array, name: str) -> None:
        ids, _ = comparable(ids, example)
        self._order = np.argsort(ids)
        self._ids = ids[self._order]
        repeated = self._ids[1:][self._ids[1:] == self._ids[:-1]]
        if len(repeated):
            raise GmmzError(
                f"{name} has the id {id_text(repeated[0])} more than once, so its rows cannot be "
                "matched.\nRemove the repeats, or name unique ids with --id-column."
            )

    def rows(self, ids: Array) -> IntArray:
        """The row of each id, or -1."""
        if not len(self._ids):
            return np.full(len(ids), -1)
        known, ids = comparable(self._ids, ids)
        place = np.minimum(np.searchsorted(known, ids), len(known) - 1)
        return np.where(known[place] == ids, self._order[place], -1)


def id_text(value: object) -> str:
    """An id, or any other entry of a table, as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def comparable(first: Array, second: Array) -> tuple[Array, Array]:
    """Ids of different kinds as text, since numpy would compare signed and unsigned ones as floats."""
    if first.dtype.kind == second.dtype.kind:
        return first, second
    return first.astype("S", copy=False), second.astype("S", copy=False)


def galaxy_counts(values: Array, column: str, name: str) -> FloatArray:
    """A column of labels as numbers of galaxies. A marker, or anything under 1, is no label: 0."""
    counts = values.astype(float) if values.dtype.kind in "iuf" and values.ndim == 1 else np.array([0.5])
    counts[np.isfinite(counts) & (counts >= _LEAST_MARKER)] = 0
    if (np.nan_to_num(counts[counts > 0], posinf=0.5) % 1).any():
        raise GmmzError(
            f"Column {column!r} of {name} does not hold whole numbers.\n"
            "Give --label-column the number of galaxies in each source: 1 if single, 2 or more if a blend."
        )
    return np.where(counts >= 1, counts, 0.0)
