"""The config file, and what all commands share."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import click
import pytest
from click.testing import CliRunner
from small_survey import GMMZ, run

from blendz_gmm.cli.catalogue_options import catalogue_argument, catalogue_options
from blendz_gmm.cli.config import AMBIGUOUS_KEYS, config_defaults
from blendz_gmm.cli.main import COMMANDS, Gmmz, gmmz
from blendz_gmm.cli.options import Command, output_option, overwrite_option, seed_option
from blendz_gmm.errors import GmmzError, GmmzWarning

EXAMPLES = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))


@click.group()
def tool():
    pass


@tool.command(cls=Command)
@catalogue_argument
@output_option("out.fits")
@seed_option
@overwrite_option
@catalogue_options
def show(reading, **values):
    click.echo(json.dumps({**values, **reading.given()}, default=str))


@tool.command(cls=Command)
@seed_option
@click.option("--folds", type=int)
def other(**values):
    click.echo(json.dumps(values))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(config, command="show", encoding="utf-8"):
    Path("gmmz.toml").write_bytes(config.encode(encoding))
    return json.loads(CliRunner().invoke(tool, command.split(), catch_exceptions=False).output)


def test_flags_beat_tables_which_beat_the_top_level():
    config = (
        'seed = 1\nfolds = 5\ncatalogue = "a.fits"\noverwrite = true\nflux_unit = "Jy"\n[show]\nseed = 2\n'
    )
    assert values(config, "other") == {"seed": 1, "folds": 5}
    common = {"output": "out.fits"}
    assert values(config) == {
        **common,
        "seed": 2,
        "catalogue": ["a.fits"],
        "overwrite": True,
        "flux_unit": "Jy",
    }
    typed = values(config, "show b.fits --seed 3 --no-overwrite --zero-point 25")
    assert typed == {
        **common,
        "seed": 3,
        "catalogue": ["b.fits"],
        "overwrite": False,
        "zero_point": {"*": 25},
    }


def test_lists_and_tables_mean_what_their_flags_do():
    config = 'bands = ["g", "r"]\nab-offset = {j = 0.9, h = 1.4}\n[map_band]\ng = "G"\nr = ["R", "dR"]\n'
    flags = "show --bands g,r --ab-offset j=0.9,h=1.4 --map-band g=G --map-band r=R,dR"
    assert values(config) == values("", flags)
    assert values(config)["map_band"] == {"g": ["G"], "r": ["R", "dR"]}


def test_another_file_replaces_the_default_and_its_paths_are_relative_to_it():
    Path("run").mkdir()
    Path("run/a.toml").write_text('catalogue = ["a.fits", "/b.fits"]\n')
    found = values("seed = 9", "show --config run/a.toml")
    assert (found["catalogue"], found["seed"]) == (["run/a.fits", "/b.fits"], 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_as_windows_saves_it(encoding, newline):
    assert values(f"# caf\u00e9{newline}seed = 4{newline}", encoding=encoding)["seed"] == 4


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("sead = 1", "unknown key 'sead'.\nDid you mean 'seed'"),
        ("[infer]\nfolds = 1", "unknown key 'folds' in [infer]"),
        ("[infre]\nseed = 1", "unknown table 'infre'.\nDid you mean 'infer'"),
        ("infer = 1", "Put its options under [infer]"),
        ('quiet = "no"', "true or false"),
        ("bands = true", "Give it a value"),
        ("flux-unit = 'Jy'\nflux_unit = 'Jy'", "Keep one"),
        ("preset = \u201csdss\u201d", "plain quotes"),
        ('catalogue = "C:\\Users\\a.fits"', "single quotes"),
        ("zero_point = 23,9", "with a point"),
        ("quiet = True", "true or false"),
        ("preset = 'sloan'", "The value comes from gmmz.toml"),
    ],
)
def test_mistakes_are_named(config, message):
    Path("gmmz.toml").write_text(config)
    output = run("inspect a.fits", status=2 if "sloan" in config else 1)
    assert message in output and "gmmz.toml" in output
    assert "Usage" in run("inspect --help")


@pytest.mark.parametrize(
    ("config", "command", "other"),
    [
        ("threshold = 0.3", "select", "densityratio"),
        ("tolerance = 0.01", "train a.fits", "compress"),
        ("tolerance = 0.01", "compress a.hdf5", "crossval"),
        ("constituents = 2", "infer a.fits", "simulate"),
        ("threshold = 0.3", "infer a.fits", None),
        ("[select]\nthreshold = 0.3", "select", None),
        ("tolerance = 0.01\n[compress]\ntolerance = 0.02", "train a.fits", None),
    ],
)
def test_a_top_level_key_with_two_meanings_is_warned_of(config, command, other):
    Path("gmmz.toml").write_text(config)
    output = run(command, status=1)
    assert "There is no file" in output
    assert f"but so does {other}," in output if other else "Warning" not in output


def test_every_key_that_commands_describe_differently_is_judged():
    context, helps = click.Context(gmmz), {}
    for name in COMMANDS:
        for parameter in gmmz.get_command(context, name).params:
            key = parameter.opts[-1].removeprefix("--").replace("-", "_")
            helps.setdefault(key, set()).add(getattr(parameter, "help", None))
    one_meaning = {"reference_band", "error_floor", "train", "target", "model", "folds"}
    one_meaning |= {"label_column", "resolved", "pz", "blend_prior", "filters"}
    assert "threshold" in (differing := {key for key, texts in helps.items() if len(texts) > 1})
    assert differing <= AMBIGUOUS_KEYS.keys() | one_meaning | {"blend_fraction", "calibration", "catalogue"}


@pytest.mark.parametrize(
    ("text", "taken"), [("blend_fraction = 0.2", False), ("[train]\nblend_fraction = 0.2", True)]
)
def test_train_takes_a_blend_fraction_only_from_its_own_table(text, taken):
    Path("gmmz.toml").write_text(text)
    context = click.Context(gmmz.get_command(None, "train"), click.Context(gmmz), info_name="train")
    assert ("blend_fraction" in config_defaults(Path("gmmz.toml"), context)) == taken


@pytest.mark.parametrize("value", ["=" + "[" * 9999, "=" + "{a=" * 9999, ".a" * 99_999 + "=1"], ids=range(3))
def test_deep_nesting_is_refused(value):
    assert values(f"# {'[' * 50}\ntable = '{'[.' * 50}'")["table"] == "[." * 50
    Path("gmmz.toml").write_text(f"bands{value}")
    assert "over 20 deep" in run("inspect a.fits", status=1)


def test_files_that_are_not_configs():
    assert "no config file" in run("inspect --config absent.toml", status=1)
    Path("gmmz.toml").write_bytes(b"seed = 1\n# caf\xe9\n")
    assert "not UTF-8 or UTF-16 text (line 2)" in run("inspect", status=1)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
@pytest.mark.parametrize("command", ["train", "infer"])
def test_the_examples_are_valid(path, command):
    assert "There is no file" in run(f"{command} --config {path} -o out.hdf5", status=1)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (GmmzError("Cause.\nRemedy."), "Cause.\nRemedy."),
        (PermissionError(13, "Permission denied", "a.fits"), "a.fits: Permission denied."),
        (MemoryError(), "Out of memory."),
        (KeyboardInterrupt(), "Interrupted."),
    ],
)
def test_failures_and_warnings_are_plain_lines(monkeypatch, error, message):
    def fail():
        for _ in range(2):
            warnings.warn("Mind this.", GmmzWarning, stacklevel=1)
        raise error

    monkeypatch.setattr(Gmmz, "get_command", lambda *_: click.Command("train", callback=fail))
    result = CliRunner().invoke(Gmmz(), ["train"], catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr.startswith(f"Warning: Mind this.\nError: {message}")


def test_help_lists_commands_in_order_without_importing_numpy():
    output = subprocess.run(
        [sys.executable, "-X", "importtime", *GMMZ[1:], "--help"], capture_output=True, text=True
    )
    listed = [
        line.split()[0] for line in output.stdout.split("Commands:\n")[1].splitlines() if line[2] != " "
    ]
    assert listed == list(COMMANDS)
    assert "click" in output.stderr and "numpy" not in output.stderr
    assert "The commands are inspect" in run("infre", status=2)


def test_shell_completion_survives_a_broken_config():
    Path("gmmz.toml").write_text("not toml")
    words = {"_GMMZ_COMPLETE": "bash_complete", "COMP_WORDS": "gmmz inspect --preset ru", "COMP_CWORD": "3"}
    assert (
        subprocess.run(GMMZ, env=os.environ | words, capture_output=True, text=True).stdout == "plain,rubin\n"
    )


@pytest.mark.parametrize(
    "config", ['train = "a.fits"', '[train]\nseed = 1\n[densityratio]\ntrain = "a.fits"']
)
def test_a_name_can_be_both_a_command_and_an_option(config):
    Path("gmmz.toml").write_text(config)
    assert "There is no file b.fits" in run("train b.fits", status=1)
    assert "There is no file" in run("densityratio b.hdf5", status=1)
