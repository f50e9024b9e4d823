"""What can be chosen about tomographic bins."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from blendz_gmm import limits
from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.cuts import Cut
from blendz_gmm.limits import require_range

#: The columns that can decide a source's bin.
ESTIMATES = ("zmean", "zmedian", "zmode", "zbest")
_MOST_BINS, _MOST_FOLDS, _MOST_REALISATIONS = 100, 100, 10_000


@dataclass(frozen=True, kw_only=True)
class TomographySettings:
    """Each field is the option of `gmmz nz` of that name. `edges` may be given as text with commas."""

    edges: Sequence[float] | str
    by: str = "zmean"
    weights: str | None = None
    #: One text such as "p_outlier<0.05", or several.
    cut: Sequence[str] = ()
    correct: bool = True
    folds: int = 5
    realisation_count: int = 100
    seed: int = 0
    first_id: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "edges", _edges(self.edges))
        limits.settle_types(self)
        object.__setattr__(self, "cut", (self.cut,) if isinstance(self.cut, str) else tuple(self.cut))
        for text in self.cut:
            Cut.parse(text)
        if self.by not in ESTIMATES:
            raise GmmzError(f"--by is {self.by!r}.\nGive one of {', '.join(ESTIMATES)}.")
        require_range("--folds", self.folds, 2, _MOST_FOLDS)
        require_range("--realisation-count", self.realisation_count, 1, _MOST_REALISATIONS)
        require_range("--first-id", self.first_id, 0, 2**62)
        require_range("--seed", self.seed, 0, limits.MAX_SEED)

    @property
    def cuts(self) -> list[Cut]:
        return list(map(Cut.parse, self.cut))


def _edges(given: Sequence[float] | str) -> tuple[float, ...]:
    try:
        edges = tuple(map(float, given.split(",") if isinstance(given, str) else given))
    except (TypeError, ValueError):
        edges = ()
    rising = all(0 <= low < high < math.inf for low, high in itertools.pairwise(edges))
    if not (rising and 2 <= len(edges) <= _MOST_BINS + 1):
        raise GmmzError(
            f"--edges cannot be {given!r}.\n"
            f"Give 2 to {_MOST_BINS + 1} rising redshifts, none below 0, as in 0,0.42,0.64,0.87,1.2,2.5."
        )
    return edges
