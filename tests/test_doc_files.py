"""The model files and command lines in the README and the manual are ones that qjax accepts.

Commands are parsed and checked against their files, but not run: compiling them all takes minutes.
"""

import ast
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from qjax import ModelError, examples, files, verify
from qjax.cli import _fit, _grid, _options, main
from qjax.optimize import _goal
from qjax.optimize._fit.experiments import experiments
from qjax.optimize._sweep.columns import columns as sweep_columns
from qjax.optimize._sweep.points import points

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A paragraph that starts with a file's name, as in "`load.csv` has ...", names the next block.
BLOCK = re.compile(r"(?:^`(\S+\.\w+)` .*\n(?:.+\n)*\n)?^```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
MODEL_TABLES = {"classes", "stations", "services", "queues", "servers", "events"}


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def each(language):
    return [
        pytest.param(text, id=f"{page.name}-{index}")
        for page in PAGES
        for index, (_, kind, text) in enumerate(blocks(page))
        if kind == language
    ]


def commands(script):
    """The arguments of each `qjax` command, and the file that takes its output."""
    for line in re.split(r"\n|&&", script.replace("\\\n", " ")):
        words = shlex.split(re.sub(r"^\s*(uv run )?", "", line), comments=True)
        if words[:1] == ["qjax"]:
            yield (words[1:-2], words[-1]) if words[-2:-1] == [">"] else (words[1:], None)


def rehearse(arguments, redirect=None):
    """Do all that a command does before it solves, and leave the model files that it would."""
    name, *rest = arguments
    given = main.commands[name].make_context(name, list(rest)).params
    if name == "example":
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, result.output
        if redirect:
            Path(redirect).write_text(result.stdout, encoding="utf-8")
    elif name == "verify":
        verify.claims(given["selection"])
    else:
        options = {key: given[key] for key in ("method", "terms") if given[key] is not None}
        file = _options.read(given["file"], _options.Settings(given["changes"], options))
        resolve_paths(name, file, given)
        if name in ("optimize", "fit") and given["output"]:
            files.write(file, given["output"])


def resolve_paths(name, file, given):
    if name == "grad":
        _goal.vocabulary(file).expression(given["of"], "--of")
    elif name == "optimize":
        assert file.optimize is not None or file.kind != "network"
    elif name == "sweep":
        _, varied = points(file, _grid.parse(file, given["vary"]))
        if given["of"]:
            sweep_columns(file, given["of"], varied)
    elif name == "fit":
        for text in (*given["vary"], *given["more"]):
            file.resolve(_fit._bounds(text)[0])
        columns = dict(map(_fit._column, given["columns"])) | dict.fromkeys(given["ignore"])
        experiments(file, given["data"], columns, given["decimal"], _fit._where(given["where"]))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder with the shop.toml that the README makes, which any page may use."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(examples.path("web-shop"), "shop.toml")
    return tmp_path


@pytest.mark.parametrize("text", each("toml"))
def test_a_toml_block_parses_and_a_whole_model_loads(text):
    document = tomllib.loads(text)
    if MODEL_TABLES & set(document):
        assert files.from_document(document).parameters


@pytest.mark.parametrize("text", each("python"))
@pytest.mark.usefixtures("folder")
def test_a_script_runs_unless_it_needs_a_cluster(text):
    assert ast.parse(text).body
    if "jax.distributed" not in text:
        exec(text, {})


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if any(kind == "sh" and any(commands(text)) for _, kind, text in blocks(p))],
    ids=lambda page: page.name,
)
def test_the_commands_of_a_page_are_accepted_in_order(page, folder):
    for name, kind, text in blocks(page):
        if name and kind in ("toml", "csv"):
            (folder / name).write_text(text, encoding="utf-8")
        elif kind == "sh":
            for command in commands(text):
                rehearse(*command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_hides_in_a_block_with_no_language(page):
    assert not [text for _, kind, text in blocks(page) if not kind and "qjax " in text]


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("qjax solve shop.toml --quickly", "quickly"),
        ("qjax solve absent.toml", "absent"),
        ("uv run qjax solve shop.toml --set stations.tape.servers=2", "tape"),
        ("true && qjax grad shop.toml \\\n --of classes.browse.delay", "delay"),
        ("qjax sweep shop.toml --vary stations.tape.servers=1,2 > out.csv", "tape"),
        ("qjax fit shop.toml absent.csv --vary stations.web.demand", "absent"),
        ("qjax verify liu-nain/9.99", "9.99"),
    ],
)
@pytest.mark.usefixtures("folder")
def test_a_wrong_command_is_caught(line, fault):
    (command,) = commands(line)
    with pytest.raises((ModelError, click.UsageError), match=fault):
        rehearse(*command)
