"""docs/files.md against the files that gmmz writes."""

import re
from pathlib import Path

import pytest
from small_survey import BANDS, make_survey, run

from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.summaries import SUMMARIES
from blendz_gmm.results.posterior_bytes import row_bytes
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.registry import FORMAT_VERSIONS

PAGE = (Path(__file__).parents[2] / "docs" / "files.md").read_text()


def test_every_flag_and_format_is_listed():
    listed = re.findall(r"^\| (\d+) \| `(\w+)` \|.*\| (yes|no) \|$", PAGE, re.MULTILINE)
    assert listed == [(str(flag.value), flag.name, "no" if flag & NOT_FITTED else "yes") for flag in Flag]
    assert f"`flags & {NOT_FITTED.value}`" in PAGE
    assert set(re.findall(r"`(gmmz-[\w-]+)`", PAGE)) == set(FORMAT_VERSIONS)


@pytest.mark.parametrize("n", [1, 2])
def test_every_dataset_is_listed_and_the_size_is_right(tmp_path, monkeypatch, n):
    monkeypatch.chdir(tmp_path)
    make_survey(tmp_path, 30)
    run(f"infer survey.fits -o p.hdf5 --constituents {n} --keep-samples 7")
    with PosteriorFile("p.hdf5") as posterior:
        layout, points, bands = posterior.layout, len(posterior.grid), len(BANDS)
    for name in layout:
        general = re.sub(rf"(/z|/z\d_)({'|'.join(SUMMARIES)})$", r"\1{summary}", name)
        assert f"`{re.sub(r'(?<=[z_])[12]', '{c}', general)}`" in PAGE
    blend = 8 + n * (36 + 4 * points + 8 * bands) if n > 1 else 0
    assert row_bytes(layout) == 78 + 4 * points + blend + 4 * 7 * (1 + n + n * bands)
