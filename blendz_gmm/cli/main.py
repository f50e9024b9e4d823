"""The `gmmz` command."""

from __future__ import annotations

import atexit
import ctypes
import gc
import importlib
import sys
import warnings
from typing import Any

import click

from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.version import __version__

#: In the order of the work. Each is the `command` of the module of that name.
COMMANDS = (
    "inspect",
    "crossval",
    "train",
    "reduce",
    "infer",
    "merge",
    "select",
    "densityratio",
    "nz",
    "compress",
    "evaluate",
    "plot",
    "report",
    "simulate",
)
#: The numbers of glibc's M_MMAP_THRESHOLD and M_TRIM_THRESHOLD.
_MMAP_THRESHOLD, _TRIM_THRESHOLD = -3, -1


class Gmmz(click.Group):
    """Loads commands when they are asked for, and turns their failures into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"blendz_gmm.cli.{cmd_name}").command
        command.name, command.short_help = cmd_name, command.get_short_help_str(limit=200)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"There is no command {args[0]!r}. The commands are {', '.join(COMMANDS)}.")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            _show_warnings_plainly()
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # click exits quietly, as `gmmz inspect FILE | head` should
            except (GmmzError, OSError, MemoryError, KeyboardInterrupt) as error:
                raise click.ClickException(_explain(error)) from error


def _explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted."
    if isinstance(error, MemoryError):
        return "Out of memory.\nUse fewer workers, components, samples or rows."
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def _show_warnings_plainly() -> None:
    """Print each distinct GmmzWarning once, without Python's file and line."""
    show_other = warnings.showwarning
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, GmmzWarning):
            show_other(message, category, *where, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    warnings.simplefilter("always", GmmzWarning)
    warnings.showwarning = show  # type: ignore[assignment]


@click.group(cls=Gmmz, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="gmmz")
def gmmz() -> None:
    """Photometric redshifts for single and blended galaxies, from Gaussian mixtures.

    \b
    Example:
      gmmz inspect survey.fits spectra.fits              # see what would be read
      gmmz reduce survey.fits --train spectra.fits       # redshifts, blends and a verdict
      gmmz nz redshifts.fits --edges 0,0.5,1,2           # each bin's n(z)

    \b
    Or step by step, keeping the full posteriors:
      gmmz train spectra.fits -o model.hdf5              # learn the prior
      gmmz infer survey.fits -o single.hdf5              # p(z) as one galaxy
      gmmz infer survey.fits --blended -o blended.hdf5   # p(z1, z2) as two
      gmmz select single.hdf5 blended.hdf5               # the odds between them

    A gmmz.toml in the working folder supplies defaults for any option. `gmmz COMMAND --help-all` lists them.

    \b
    For tab completion, add one line to your shell's start-up file:
      eval "$(_GMMZ_COMPLETE=bash_source gmmz)"   # ~/.bashrc
      eval "$(_GMMZ_COMPLETE=zsh_source gmmz)"    # ~/.zshrc
      _GMMZ_COMPLETE=fish_source gmmz | source    # ~/.config/fish/config.fish
    """


def _tune_process() -> None:
    """Settings for a process that is gmmz's alone. Forked workers inherit them."""
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    atexit.register(gc.freeze)  # nor need they be collected on the way out
    # glibc would hand each chunk's arrays back to the system, and fault them in again for the next.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**27)


def main() -> None:
    _tune_process()
    gmmz(prog_name="gmmz")
