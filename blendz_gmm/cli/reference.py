"""The commands' help as the one source of the manual's reference and of the Python functions' options."""

from __future__ import annotations

import difflib
import functools
import importlib
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING, fields
from typing import Any, ParamSpec, TypeVar

import click

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.cli.main import COMMANDS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_COMMON = {"config", "help_all", "quiet", "overwrite"}
_READING = {entry.name for entry in fields(CatalogueOptions)}


def _command(name: str) -> click.Command:
    return importlib.import_module(f"blendz_gmm.cli.{name}").command


def _options(name: str) -> list[click.Option]:
    return [parameter for parameter in _command(name).params if isinstance(parameter, click.Option)]


def with_options_of(
    command: str, *settings: type, without: tuple[str, ...] = ()
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make the fields of the `settings` classes keywords of a function, in place of its `**options`.

    Its signature then has them, any other keyword is refused by name, and its docstring gains the help that
    `command` has for each argument that the docstring does not describe.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        parameters = {name: own for name, own in signature.parameters.items() if own.kind != own.VAR_KEYWORD}
        for entry in (entry for kind in settings for entry in fields(kind)):
            if entry.name not in (*parameters, *without) and entry.default is not MISSING:
                parameters[entry.name] = inspect.Parameter(
                    entry.name, keyword, default=entry.default, annotation=entry.type
                )

        @functools.wraps(function)
        def checked(*args: Arguments.args, **given: Arguments.kwargs) -> Result:
            for name in given.keys() - parameters.keys():
                close = difflib.get_close_matches(name, parameters, n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"See help(gmmz.{function.__name__})."
                raise TypeError(f"{function.__name__}() has no option {name!r}. {hint}")
            return function(*args, **given)

        text = inspect.getdoc(function) or ""
        helps = {option.name: (option.help or "").split("  [default")[0] for option in _options(command)}
        added = [
            textwrap.fill(f"{name}: {helps[name]}", 110, initial_indent=" " * 4, subsequent_indent=" " * 8)
            for name in parameters
            if name in helps and f"\n    {name}: " not in text
        ]
        checked.__doc__ = "\n".join([text, *added])
        checked.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        return checked

    return decorate


def split_options(options: Mapping[str, Any], kind: Callable[..., Any]) -> tuple[CatalogueOptions, Any]:
    """The reading options, and the settings of class `kind` that the rest make."""
    reading = {name: value for name, value in options.items() if name in _READING}
    return CatalogueOptions(**reading), kind(**{name: options[name] for name in options.keys() - _READING})


def reference_page() -> str:
    """Every command and option, in Markdown. An option that commands share is described once."""
    sections, first_seen = [], dict[str, str]()
    for name in COMMANDS:
        command = _command(name)
        context = click.Context(command, info_name=name)
        usage = " ".join(["gmmz", name, *command.collect_usage_pieces(context)])
        own, shared = [], dict[str, list[str]]()
        for option in _options(name):
            if option.name not in _READING | _COMMON:
                owner = first_seen.setdefault(str(option.get_help_record(context)), name)
                if owner == name:
                    own.append(option)
                elif not option.hidden:
                    shared.setdefault(owner, []).append(f"`{option.opts[-1]}`")
        lines = [f"## {name}\n\n`{usage}`: {command.get_short_help_str(limit=200)}"]
        lines += ["", *_table(own, context)] if own or shared else []
        lines += [f"| {', '.join(flags)} | As for [{owner}](#{owner}). |" for owner, flags in shared.items()]
        sections.append("\n".join(lines))
    reading = [option for option in _options("train") if option.name in _READING]
    sections.append("\n".join(["## Reading catalogues\n", *_table(reading, context)]))
    return "\n\n".join(sections) + "\n"


def _table(options: Sequence[click.Option], context: click.Context) -> Iterator[str]:
    yield "| Option | Meaning |\n|---|---|"
    for flags, text in filter(None, (option.get_help_record(context) for option in options)):
        cells = (" ".join(cell.split()).replace("|", "\\|") for cell in (f"`{flags}`", text))
        yield f"| {' | '.join(cells)} |"
