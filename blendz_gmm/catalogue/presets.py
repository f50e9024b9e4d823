"""Surveys' conventions, shipped as TOML files of reading options."""

from __future__ import annotations

from pathlib import Path

_FOLDER = Path(__file__).with_name("surveys")


def preset_names() -> tuple[str, ...]:
    """What `--preset` accepts."""
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))
