"""What the measuring scripts share."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Sequence

GMMZ = (sys.executable, "-m", "blendz_gmm")


def gmmz(*arguments: object) -> None:
    """Run a command quietly, and stop if it fails."""
    subprocess.run([*GMMZ, *map(str, arguments), "--quiet"], check=True)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |", flush=True)
