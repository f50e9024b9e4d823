"""The TOML file that supplies defaults for options and arguments.

A key is an option's long name. At the top level it applies to every command that has that option;
in a table such as `[infer]` it applies to that command alone, and beats the top level.
"""

from __future__ import annotations

import difflib
import itertools
import os
import re
import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.limits import MAX_CONFIG_DEPTH
from blendz_gmm.tables.encoding import decode_text

DEFAULT_CONFIG = Path("gmmz.toml")
MAX_CONFIG_BYTES = 2**20
#: Keys that mean one thing to some commands and another thing to the rest. Those grouped here agree.
AMBIGUOUS_KEYS: dict[str, tuple[str, ...]] = {
    "tolerance": ("train", "crossval"),
    "threshold": ("reduce", "select"),
    **dict.fromkeys(("components", "constituents", "blended", "output"), ()),
}
#: At the top, these keys are meant for other commands: the share of blends in a simulation, the catalogue
#: behind an existing model, the labels of one field, a table that is made after `infer`, and so on.
_OWN_TABLE_ONLY = {
    "train": ("blend_fraction",),
    "reduce": ("train", "labels", "target", "blend_fraction", "components", "tolerance"),
    "infer": ("calibration",),
    "plot": ("catalogue",),
}


def config_defaults(path: Path, ctx: click.Context) -> dict[str, Any]:
    """The defaults that `path` gives the running command, by parameter name. The whole file is checked."""
    table = _load(path)
    root = ctx.find_root()
    _check_keys(table, root.command, root, path, "")
    contexts = [ctx]
    while contexts[0].parent is not None and contexts[0].parent is not root:
        contexts.insert(0, contexts[0].parent)
    tables = [table]
    for context in contexts:
        own = tables[-1].get(context.info_name or "")  # `train` is a command, and also an option of another
        tables.append(own if isinstance(own, dict) else {})
    parameters = _parameters(ctx.command)
    _warn_of_ambiguous_keys(table, ctx, path)
    tables[0] = {
        key: value
        for key, value in table.items()
        if _normal(key) not in _OWN_TABLE_ONLY.get(str(ctx.info_name), ())
    }
    return {
        str(parameter.name): _as_typed(value, parameter, path, key)
        for level in tables
        for key, value in level.items()
        if (parameter := parameters.get(_normal(key)))
        and not (isinstance(value, dict) and level is tables[0] and key in _subcommands(root.command, root))
    }


def _warn_of_ambiguous_keys(table: dict[str, Any], ctx: click.Context, path: Path) -> None:
    """Warn if a top-level key reaches the running command, and also one to which it means something else."""
    root, running = ctx.find_root(), ctx.info_name
    for key in sorted(AMBIGUOUS_KEYS.keys() & map(_normal, table)):
        reached = [
            name
            for name, command in _subcommands(root.command, root).items()
            if key in _parameters(command).keys() - _OWN_TABLE_ONLY.get(name, ())
            and not (isinstance(own := table.get(name), dict) and key in map(_normal, own))
        ]
        alike = AMBIGUOUS_KEYS[key] if running in AMBIGUOUS_KEYS[key] else (running,)
        if running in reached and (others := [name for name in reached if name not in alike]):
            warnings.warn(
                f"{path} sets {key} at the top, so {running} takes it, but so does {others[0]}, to which it "
                "means something else. Move it into the table of the command that it is for.",
                GmmzWarning,
                stacklevel=2,
            )


def _load(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise GmmzError(f"There is no config file {path}.\nCheck the name given to --config.")
    with path.open("rb") as stream:
        raw = stream.read(MAX_CONFIG_BYTES + 1)
    if len(raw) > MAX_CONFIG_BYTES:
        raise GmmzError(f"{path} is too large to be a config file.\nGive --config a TOML file.")
    text = decode_text(raw, str(path))
    if _depth(text) > MAX_CONFIG_DEPTH:
        raise GmmzError(
            f"{path} nests lists, tables or keys over {MAX_CONFIG_DEPTH} deep.\nNo option needs over 3."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(where[1]) - 1 if where else -1 :][:1]
        raise GmmzError(f"{path} is not valid TOML: {error}.\n{_syntax_remedy(''.join(line))}") from error


def _depth(text: str) -> int:
    """Of the deepest brackets or the longest dotted key, found first because the parser recurses."""
    code = re.sub(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""", "", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", code))
    dots = (key.count(".") for key in re.split(r"[=,\n]", code))
    return max(0, *itertools.accumulate(steps), *dots)


def _syntax_remedy(line: str) -> str:
    remedies = (
        (r"[\u2018\u2019\u201c\u201d]", 'Use plain quotes ("), not typographic ones'),
        (r"[\u00a0\u200b\ufeff]", "Remove the invisible or no-break space"),
        (r'"[^"]*\\', "Put a path with backslashes in single quotes"),
        (r"=\s*-?\d+,\d+\s*$", "Write decimals with a point"),
        (r"=\s*(True|False|TRUE|FALSE|yes|no)\s*$", "Write true or false"),
    )
    general = 'Write key = value, once for each key, with text in "quotes"'
    remedy = next((remedy for pattern, remedy in remedies if re.search(pattern, line)), general)
    return f"{remedy}: {line.strip()[:100]!r}"


def _normal(key: str) -> str:
    return key.replace("-", "_")


def _parameters(command: click.Command) -> dict[str, click.Parameter]:
    """A command's options and arguments by config key."""
    return {
        _normal(name.removeprefix("--")): parameter
        for parameter in command.params
        for name in parameter.opts
        if parameter.expose_value and (name.startswith("--") or isinstance(parameter, click.Argument))
    }


def _subcommands(command: click.Command, ctx: click.Context) -> dict[str, click.Command]:
    if not isinstance(command, click.Group):
        return {}
    return {name: found for name in command.list_commands(ctx) if (found := command.get_command(ctx, name))}


def _keys(command: click.Command, ctx: click.Context) -> set[str]:
    """The keys of a command and of all commands below it."""
    return set(_parameters(command)).union(*(_keys(sub, ctx) for sub in _subcommands(command, ctx).values()))


def _check_keys(
    table: dict[str, Any], command: click.Command, ctx: click.Context, path: Path, section: str
) -> None:
    subcommands, keys = _subcommands(command, ctx), _keys(command, ctx)
    where = f" in [{section}]" if section else ""
    for key, value in table.items():
        if key in subcommands and isinstance(value, dict):
            _check_keys(value, subcommands[key], ctx, path, f"{section}.{key}".lstrip("."))
        elif key in subcommands and key not in keys:
            raise GmmzError(f"{path} gives the command {key!r} a value.\nPut its options under [{key}].")
        elif _normal(key) not in keys:
            kind = "table" if isinstance(value, dict) else "key"
            remedy = _suggestion(key, subcommands if kind == "table" else keys, section)
            raise GmmzError(f"{path} has an unknown {kind} {key!r}{where}.\n{remedy}")
        elif key != _normal(key) and _normal(key) in table:
            raise GmmzError(f"{path} has both {key!r} and {_normal(key)!r}{where}.\nKeep one of them.")


def _suggestion(key: str, known: Iterable[str], section: str) -> str:
    close = difflib.get_close_matches(_normal(key).lower(), sorted(known), n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Tables are commands, and keys are the long options of `gmmz {section or 'COMMAND'} --help-all`."


def _as_typed(value: Any, parameter: click.Parameter, path: Path, key: str) -> Any:
    """`value` as it would be typed on the command line, so that both pass the same checks."""
    is_switch = getattr(parameter, "is_bool_flag", False)
    items = value if isinstance(value, list) else [value]
    if isinstance(value, dict):
        items = [f"{name}={_joined(entry)}" for name, entry in value.items()]
    if is_switch and not isinstance(value, bool):
        raise GmmzError(f"{path} has {key} = {value!r}.\nWrite true or false, without quotes.")
    if is_switch:
        return value
    if any(isinstance(item, bool | dict | list) for item in items):
        raise GmmzError(f"{path} has {key} = {str(value).lower()}.\nGive it a value, as on the command line.")
    texts = [str(item) for item in items]
    if isinstance(parameter.type, click.Path):
        texts = [str(path.parent / os.path.expanduser(text)) for text in texts]
    if parameter.multiple or parameter.nargs != 1:
        return texts
    if isinstance(parameter.type, click.Path) and len(texts) != 1:
        raise GmmzError(f"{path} gives {len(texts)} files for {key}.\nGive one.")
    return ",".join(texts)


def _joined(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
