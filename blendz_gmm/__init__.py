"""Photometric redshifts for single and blended galaxies, from Gaussian mixtures.

The names in `__all__` and the stages in `blendz_gmm.rail` are the public interface. All other
modules are internal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.flags import Flag
from blendz_gmm.version import __version__

if TYPE_CHECKING:
    from blendz_gmm.api import (
        Correlation,
        Model,
        Posterior,
        infer,
        load_catalogue,
        load_model,
        load_posterior,
        load_table,
        nz,
        reduce,
        reduce_frame,
        select,
        train,
    )

__all__ = [
    "Correlation",
    "Flag",
    "GmmzError",
    "GmmzWarning",
    "Model",
    "Posterior",
    "__version__",
    "infer",
    "load_catalogue",
    "load_model",
    "load_posterior",
    "load_table",
    "nz",
    "reduce",
    "reduce_frame",
    "select",
    "train",
]


def __getattr__(name: str) -> Any:
    """Import the heavy libraries on first use, so that the command starts quickly."""
    if name in __all__:
        from blendz_gmm import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
