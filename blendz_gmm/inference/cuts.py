"""Cuts on the columns of a redshift table."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from blendz_gmm.errors import GmmzError

if TYPE_CHECKING:
    from blendz_gmm.arrays import Array, BoolArray

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}


@dataclass(frozen=True)
class Cut:
    """A column, a comparison and a number. NaN passes no cut."""

    column: str
    comparison: str
    value: float

    @classmethod
    def parse(cls, text: str) -> Cut:
        match = re.fullmatch(rf"\s*([^<>=!]*[^<>=!\s])\s*({'|'.join(_COMPARISONS)})(.+)", str(text))
        try:
            if match and math.isfinite(float(match[3])):
                return cls(match[1], match[2], float(match[3]))
        except ValueError:
            pass
        raise GmmzError(
            f"--cut cannot be {text!r}.\nGive a column, one of {' '.join(_COMPARISONS)} and a number, in "
            "quotes: --cut 'p_outlier<0.05'. Repeat --cut for more."
        )

    def __str__(self) -> str:
        return f"{self.column}{self.comparison}{self.value:g}"

    def keeps(self, columns: Mapping[str, Array]) -> BoolArray:
        values = columns[self.column]
        return _COMPARISONS[self.comparison](values, self.value) & (values == values)
