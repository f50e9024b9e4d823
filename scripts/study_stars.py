"""Measure how well stars are told from galaxies.

    python scripts/study_stars.py BENCHMARK_FOLDER

The folder holds cfhtlens-{train,test}.fits, in which stars have redshift 0.
"""

from __future__ import annotations

import argparse
import contextlib
import tempfile
from pathlib import Path

from astropy.table import Table
from harness import gmmz, print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    folder, rows = parser.parse_args().folder, []
    is_star = Table.read(folder / "cfhtlens-test.fits")["redshift"] == 0
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        for name, options in (("colours and sizes", ["--shapes"]), ("colours", [])):
            gmmz("train", folder / "cfhtlens-train.fits", *options, "--overwrite")
            gmmz("reduce", folder / "cfhtlens-test.fits", "--overwrite")
            p_star = Table.read("redshifts.fits")["p_star"]
            called = [(p_star[own] > 0.5).mean() for own in (is_star, ~is_star)]
            rows.append(
                [name, f"{called[0]:.1%}", f"{called[1]:.2%}", f"{p_star.mean():.1%}, {is_star.mean():.1%}"]
            )
    print_table("Stars", ["From", "Stars found", "Galaxies lost", "Mean `p_star`, true share"], rows)


if __name__ == "__main__":
    main()
