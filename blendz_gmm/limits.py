"""The largest problems that gmmz accepts. All are well above real use."""

from blendz_gmm.errors import GmmzError

MAX_BANDS = 100
MAX_COMPONENTS = 2_000
MAX_FITS = 64
MAX_CONSTITUENTS = 3
MAX_GRID_POINTS = 20_001
MAX_DRAWS = 1_000_000
MAX_KEPT_SAMPLES = 100_000
MAX_SEARCH_WIDTH = 100_000
MAX_REDSHIFT = 100
MAX_SEED = 2**63 - 1
MIN_TRAINING_ROWS = 20


def require_range(option: str, value: float | None, low: float, high: float) -> None:
    """Refuse a value that is given and is outside [low, high]."""
    if value is not None and not low <= value <= high:
        raise GmmzError(
            f"{option} is {value}, which is out of range.\nGive a value from {low:,} to {high:,}."
        )
