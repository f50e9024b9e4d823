"""Names for array types, and the loop over chunks of rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
#: For each array that has an entry for each source: the shape of an entry, and its type.
Layout = dict[str, tuple[tuple[int, ...], np.dtype[Any]]]


def row_ranges(n_rows: int, size: int = 100_000) -> Iterator[tuple[int, int]]:
    """The start and stop of each chunk of `size` rows. There is one even if there are no rows."""
    return ((start, min(start + size, n_rows)) for start in range(0, max(n_rows, 1), size))
