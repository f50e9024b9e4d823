"""Imports point only down the list of packages, and the command starts without the heavy libraries."""

import ast
import subprocess
import sys
from pathlib import Path

import blendz_gmm

LEVELS = [
    {"__init__", "__main__"},
    {"cli", "api", "rail"},
    {"pipeline"},
    {"diagnostics", "simulation"},
    {"catalogue", "artifacts"},
    {"training", "inference"},
    {"mixture"},
    {"photometry", "flags", "limits", "errors", "arrays", "version"},
]
LEVEL_OF = {name: level for level, names in enumerate(LEVELS) for name in names}


def test_imports_point_down():
    root, imports = Path(blendz_gmm.__file__).parent, set()
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("blendz_gmm."):
                imports.add((path.relative_to(root).parts[0].removesuffix(".py"), node.module.split(".")[1]))
    assert ("pipeline", "inference") in imports
    assert [pair for pair in imports if LEVEL_OF[pair[0]] > LEVEL_OF[pair[1]]] == []


def test_help_imports_no_heavy_library():
    line = [sys.executable, "-X", "importtime", "-m", "blendz_gmm", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rsplit("|", 1)[-1].strip() for row in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "astropy", "h5py"}
