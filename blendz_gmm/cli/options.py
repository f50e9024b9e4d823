"""What all commands share: the config file, common options and printing."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from blendz_gmm.cli.config import DEFAULT_CONFIG, config_defaults
from blendz_gmm.errors import PROGRESS
from blendz_gmm.limits import MAX_SEED

Function = TypeVar("Function", bound=Callable[..., Any])

_CONFIG_PATH, _ALL_HELP = "gmmz.config", "gmmz.all_help"


class CatalogueOption(click.Option):
    """An option about reading catalogues; help lists these apart from a command's own."""


class Command(click.Command):
    """A command whose options and arguments take their defaults from a TOML file.

    Its `--help` lists only the `usual` options, in that order, if any are named.
    """

    def __init__(self, *args: Any, usual: str = "", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.usual = usual.split()
        self.params.append(
            click.Option(
                ["--help-all"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_show_all_help,
                help="Show every option and exit.",
            )
        )
        self.params.append(
            click.Option(
                ["--config"],
                type=click.Path(dir_okay=False, path_type=Path),
                is_eager=True,
                expose_value=False,
                callback=_apply_config,
                help=f"Take defaults from this TOML file instead of ./{DEFAULT_CONFIG}.",
            )
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.BadParameter as error:
            name = error.param.name if error.param else None
            if name and ctx.get_parameter_source(name) is ParameterSource.DEFAULT_MAP:
                message = f"{error.message}\nThe value comes from {ctx.meta[_CONFIG_PATH]}."
                raise click.BadParameter(message, ctx, error.param) from error
            raise

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = {option.name: option for option in self.get_params(ctx) if isinstance(option, click.Option)}
        sections: dict[str, list[click.Option]] = {
            "Options": [option for option in options.values() if not isinstance(option, CatalogueOption)],
            "Reading catalogues": [
                option for option in options.values() if isinstance(option, CatalogueOption)
            ],
        }
        if self.usual and not ctx.meta.get(_ALL_HELP):
            sections = {"Options": [options[name] for name in (*self.usual, "help_all")]}
        for title, listed in sections.items():
            if records := [record for option in listed if (record := option.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=22)


def _show_all_help(ctx: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked and not ctx.resilient_parsing:
        ctx.meta[_ALL_HELP] = True
        click.echo(ctx.get_help())
        ctx.exit()


def _apply_config(ctx: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path is None and DEFAULT_CONFIG.exists():
        path = DEFAULT_CONFIG
    if path is not None and not ctx.resilient_parsing:
        ctx.meta[_CONFIG_PATH] = path
        ctx.default_map = config_defaults(path, ctx)


def stacked(*options: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """One decorator that adds all these options, in order."""
    return lambda function: functools.reduce(lambda done, option: option(done), reversed(options), function)


def output_option(default: str | Path | None) -> Callable[[Function], Function]:
    """`-o/--output`, passed as a Path."""
    return click.option(
        "-o",
        "--output",
        type=click.Path(path_type=Path),
        default=default,
        show_default=default is not None,
        help="The file to write.",
    )


overwrite_option = click.option(
    "--overwrite/--no-overwrite", default=False, help="Replace the output if it exists."
)


def _hush(_: click.Context, __: click.Parameter, quiet: bool) -> bool:
    PROGRESS.disabled = quiet
    return quiet


quiet_option = click.option(
    "-q", "--quiet", is_flag=True, callback=_hush, help="Print only warnings and errors."
)
seed_option = click.option(
    "--seed",
    type=click.IntRange(0, MAX_SEED),
    default=0,
    metavar="N",
    show_default=True,
    help="The random seed.",
)
workers_option = click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many cores to use; all that are available by default.",
)


def say(text: str, quiet: bool) -> None:
    """Print a summary to stdout, unless `quiet`."""
    if not quiet:
        click.echo(text)


truth_option = click.option(
    "--truth",
    type=click.Path(path_type=Path),
    multiple=True,
    metavar="CATALOGUE",
    help="The true redshifts, matched by id. Repeat it for a catalogue in several files.",
)
label_option = click.option(
    "--label-column", metavar="NAME", help="A column of --truth with the number of galaxies in each source."
)
estimate_option = click.option(
    "--estimate",
    type=click.Choice(["mean", "median", "mode", "best"]),
    default="mean",
    show_default=True,
    help="The point estimate to score.",
)
singles_evidence_option = click.option(
    "--singles-evidence",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="An evidence table of known single galaxies, from which to count false alarms.",
)
train_option = click.option(
    "--train",
    type=click.Path(path_type=Path),
    multiple=True,
    metavar="CATALOGUE",
    help="The training set, to draw under the prior.",
)
results_argument = click.argument(
    "results", nargs=-1, type=click.Path(path_type=Path), metavar="[FILES|FOLDER]"
)
