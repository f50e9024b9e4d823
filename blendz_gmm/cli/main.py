"""The `gmmz` command."""

from __future__ import annotations

import importlib
import importlib.util

import click

from blendz_gmm.version import __version__

COMMANDS = (
    "train",
    "crossval",
    "infer",
    "select",
    "densityratio",
    "compress",
    "merge",
    "simulate",
    "evaluate",
    "plot",
    "report",
    "inspect",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gmmz")
def gmmz() -> None:
    """Photometric redshifts for single and blended galaxies."""


for _name in COMMANDS:
    if importlib.util.find_spec(f"blendz_gmm.cli.{_name}"):
        gmmz.add_command(importlib.import_module(f"blendz_gmm.cli.{_name}").command, _name)


def main() -> None:
    gmmz(prog_name="gmmz")
