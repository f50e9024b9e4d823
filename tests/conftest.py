"""Fixtures for all tests."""

import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("GMMZ_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def _data_folder(name):
    if not (DATA / name).is_dir():
        pytest.skip(f"needs the external {name} files; set GMMZ_TEST_DATA to the folder that holds {name}/")
    return DATA / name


@pytest.fixture(scope="session")
def benchmarks():
    return _data_folder("benchmarks")


@pytest.fixture(scope="session")
def catalogues():
    return _data_folder("catalogues")
