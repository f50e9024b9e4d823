"""What can be chosen about inference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from blendz_gmm import limits
from blendz_gmm.errors import GmmzError
from blendz_gmm.limits import require_range


@dataclass(frozen=True, kw_only=True)
class Correlation:
    """The two-point correlation function (r / r0)^-gamma, flat inside `r_min` and 0 beyond `r_max`.

    Lengths are comoving, in Mpc. `cosmology` names one of astropy's built-in cosmologies.
    """

    r0: float = 5.0
    gamma: float = 1.77
    r_min: float = 0.1
    r_max: float = 200.0
    cosmology: str = "Planck18"

    def __post_init__(self) -> None:
        require_range("--r0", self.r0, 1e-3, 1e4)
        require_range("--gamma", self.gamma, 0, 5)
        require_range("--r-min", self.r_min, 1e-4, 1e4)
        require_range("--r-max", self.r_max, self.r_min, 1e5)


@dataclass(frozen=True, kw_only=True)
class InferenceSettings:
    """Where a setting is None, the model supplies it."""

    constituents: int = 1
    draws: int = 1000
    keep_samples: int = 100
    seed: int = 0
    z_max: float | None = None
    grid_points: int | None = None
    error_floor: float | None = None
    #: How many tuples survive each step of the search over components; 0 sums over all of them.
    search_width: int = 384
    correlation: Correlation | None = None
    #: The band in which the catalogue was selected, whose flux alone gets an evidence too.
    selection_band: str | None = None
    #: The share of blends whose two galaxies are at one redshift.
    physical_pairs: float = 0.0
    #: The bands in which each member of a blend has its own flux: a sequence, or text with commas.
    resolved: Sequence[str] = ()

    def __post_init__(self) -> None:
        limits.settle_types(self)
        if self.correlation and not isinstance(self.correlation, Correlation):
            raise GmmzError(f"correlation cannot be {self.correlation!r}.\nGive Correlation(), or None.")
        require_range("--constituents", self.constituents, 1, limits.MAX_CONSTITUENTS)
        require_range("--draws", self.draws, 16, limits.MAX_DRAWS)
        require_range("--keep-samples", self.keep_samples, 0, limits.MAX_KEPT_SAMPLES)
        require_range("--seed", self.seed, 0, limits.MAX_SEED)
        require_range("--z-max", self.z_max, 1e-3, limits.MAX_REDSHIFT)
        require_range("--grid-points", self.grid_points, 11, limits.MAX_GRID_POINTS)
        require_range("--error-floor", self.error_floor, 0, 1)
        require_range("--search-width", self.search_width, 0, limits.MAX_SEARCH_WIDTH)
        require_range("--physical-pairs", self.physical_pairs, 0, limits.MAX_PHYSICAL_PAIRS)
        names = self.resolved.split(",") if isinstance(self.resolved, str) else self.resolved
        object.__setattr__(self, "resolved", tuple(dict.fromkeys(name.strip() for name in names)))
        for option, given in (("--physical-pairs", self.physical_pairs), ("--resolved", self.resolved)):
            if given and self.constituents != 2:
                raise GmmzError(
                    f"{option} applies only to blends of two galaxies.\nUse --blended, or leave it out."
                )
        if self.correlation and self.physical_pairs:
            raise GmmzError("--correlation and --physical-pairs are alternatives.\nGive one of them.")
        if self.correlation and self.constituents != 2:
            raise GmmzError(
                "The correlation function applies only to blends of two galaxies.\n"
                "Use --blended, or leave out --correlation."
            )

    @classmethod
    def recorded(cls, settings: Mapping[str, Any]) -> InferenceSettings:
        """From a file's header."""
        known = {name: settings[name] for name in cls.__dataclass_fields__ if settings.get(name) is not None}
        if "correlation" in known:
            known["correlation"] = Correlation(**known["correlation"])
        return cls(**known)

    @property
    def alone(self) -> InferenceSettings:
        """The same, for single galaxies."""
        return replace(self, constituents=1, correlation=None, physical_pairs=0.0)
