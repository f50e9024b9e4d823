"""The largest problems that gmmz accepts. All are well above real use."""

import math
import warnings
from dataclasses import fields
from typing import Any

from blendz_gmm.errors import GmmzError, GmmzWarning

MAX_BANDS = 100
MAX_COLUMNS = 20_000
#: Of a table in a format that cannot be read a piece at a time.
MAX_LOADED_BYTES = 2**29
MAX_CONFIG_DEPTH = 20
MAX_COMPONENTS = 2_000
MAX_FITS = 64
MAX_CONSTITUENTS = 3
MAX_GRID_POINTS = 20_001
MAX_DRAWS = 1_000_000
MAX_KEPT_SAMPLES = 100_000
MAX_SEARCH_WIDTH = 100_000
MAX_PHYSICAL_PAIRS = 0.99
MAX_REDSHIFT = 100
MAX_SEED = 2**63 - 1
MIN_TRAINING_ROWS = 20
#: Fewer cannot trace their locus.
FEWEST_STARS = 100
MAX_TRAINING_BLEND_FRACTION = 0.6


def require_range(option: str, value: float | None, low: float, high: float) -> None:
    """Refuse a value that is given and is outside [low, high]."""
    if value is not None and not low <= value <= high:
        raise GmmzError(
            f"{option} is {value}, which is out of range.\nGive a value from {low:,} to {high:,}."
        )


def as_switch(value: Any) -> bool:
    """A switch given from Python, where the text "no" would count as true."""
    if isinstance(value, str) and value.lower() not in ("true", "yes", "on", "1", ""):
        raise ValueError("give True or False")
    return bool(value)


def settle_types(settings: Any) -> None:
    """Give a frozen dataclass's counts and switches the types that the command line would."""
    for entry in fields(settings):
        given, option = getattr(settings, entry.name), "--" + entry.name.replace("_", "-")
        if given is None or entry.type not in ("bool", "int", "int | None"):
            continue
        try:
            value = (
                as_switch(given)
                if entry.type == "bool"
                else int(given)
                if given == int(given)
                else math.ceil(given)
            )
        except (TypeError, ValueError, OverflowError) as error:
            wanted = "True or False" if entry.type == "bool" else "a whole number"
            raise GmmzError(f"{option} cannot be {given!r}.\nGive {wanted}.") from error
        if entry.type != "bool" and value != given:
            warnings.warn(f"{option} is {given}, and is taken as {value}.", GmmzWarning, stacklevel=4)
        object.__setattr__(settings, entry.name, value)
