"""Imports point only down the list of packages, and the command starts without the heavy libraries."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import blendz_gmm
from blendz_gmm.cli.main import COMMANDS
from blendz_gmm.results.registry import Format

LEVELS = [
    {"__init__", "__main__"},
    {"cli", "api", "frames", "rail"},
    {"pipeline"},
    {"evaluation"},
    {"simulation"},
    {"catalogue"},
    {"results"},
    {"tables"},
    {"atomic"},
    {"training"},
    {"inference"},
    {"mixture"},
    {"simd"},
    {"photometry", "histogram", "flags", "limits", "errors", "arrays", "version"},
]
LEVEL_OF = {name: level for level, names in enumerate(LEVELS) for name in names}
ROOT = Path(blendz_gmm.__file__).parent


def imports():
    """Pairs of a top-level module or package of gmmz and a dotted name that it imports."""
    for path in ROOT.rglob("*.py"):
        importer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((importer, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((importer, alias.name) for alias in node.names)


def internal_imports():
    return {(importer, name.split(".")[1]) for importer, name in imports() if name.startswith("blendz_gmm.")}


def test_imports_point_down():
    pairs = internal_imports()
    assert ("pipeline", "inference") in pairs
    assert [pair for pair in pairs if LEVEL_OF[pair[0]] > LEVEL_OF[pair[1]]] == []


def test_tables_know_no_astronomy():
    used = {name for importer, name in internal_imports() if importer == "tables"}
    assert used <= {"tables", "atomic", "errors", "arrays", "limits", "version"}


def test_the_statistics_import_no_file_library():
    used = {name for importer, name in imports() if importer in ("training", "inference", "mixture")}
    assert "numpy" in used
    assert [name for name in used if name.startswith(("h5py", "pyarrow", "astropy.io", "pathlib"))] == []


def test_pipeline_has_one_module_a_command():
    assert {path.stem for path in (ROOT / "pipeline").glob("*.py")} == {"__init__", *COMMANDS}


def test_help_imports_no_heavy_library():
    line = [sys.executable, "-X", "importtime", "-m", "blendz_gmm", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rsplit("|", 1)[-1].strip() for row in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "astropy", "h5py"}


def test_only_the_registry_spells_formats_and_dataset_paths():
    spelling = re.compile(
        r"[\"'](ancil|constituents)/|data/yvals|" + "|".join(f'"{name}"' for name in Format)
    )
    assert [path.name for path in ROOT.rglob("*.py") if spelling.search(path.read_text())] == ["registry.py"]
