"""`qjax sweep`: the results over a grid of parameters and counts."""

import contextlib
import functools
import math
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from qjax._core import key_paths, size_limits
from qjax._core.errors import ModelError
from qjax._core.wording import approximation_notes, plural, printable
from qjax.cli import _destination, _options, _output

if TYPE_CHECKING:
    from qjax.files import ModelFile
    from qjax.optimize import Sweep

_MOST_PANELS = 6
_QUOTED = re.compile(r"""["](?:[^"\\]|\\.)*"|'[^']*'""")


@click.command()
@_options.file
@click.option(
    "--vary",
    required=True,
    multiple=True,
    metavar="PATH=VALUES",
    help="LOW:HIGH:COUNT, LOW:HIGH for a count, a list such as 1,2,4, or an expression over other "
    "paths, which ties this one to them. Repeat it for a grid.",
)
@click.option(
    "--of",
    multiple=True,
    metavar="[NAME=]EXPRESSION",
    help="Keep only this result, or arithmetic over results, parameters and counts. Repeatable.",
)
@click.option("-o", "--output", metavar="FILE", help="Save the table as CSV or JSON.")
@click.option("--plot", metavar="FILE", help="Draw the results as PNG, SVG or PDF.")
@_options.settings
@_options.as_json
def command(
    file: str,
    vary: tuple[str, ...],
    of: tuple[str, ...],
    output: str | None,
    plot: str | None,
    settings: _options.Settings,
    as_json: bool,
) -> None:
    """Solve FILE at every point of a grid, and print CSV.

    The last column says whether a point is ok. An unstable or invalid one has empty cells and its
    reason. A plot has the first varied path along its axis, and a panel for each --of.

    \b
    Examples:
      qjax sweep shop.toml --vary classes.api.arrival_rate=1:30:30 > load.csv
      qjax sweep shop.toml --vary classes.api.arrival_rate=1:30:30 \\
        --vary stations.db.servers=1,2 --of classes.api.response_time --plot load.png
      qjax sweep shop.toml --vary stations.web.servers=1:4 --vary stations.app.servers=2:8 \\
        --of "cost=3*stations.web.servers + 5*stations.app.servers" \\
        --of classes.browse.response_time
      qjax sweep shop.toml --vary classes.browse.population=0:68 \\
        --vary "classes.checkout.population=68 - classes.browse.population"
    """
    from qjax.optimize import sweep

    if output is not None:
        _destination.require("-o", output, (".json",) if as_json else (".csv", ".json"), file)
    if plot is not None:
        _destination.require("--plot", plot, (".png", ".svg", ".pdf"), file)
    with _output.progress("Sweeping") as show:
        model_file = _options.read(file, settings, many_solves=True, allow_unstable=True)
        grid = _grid(model_file, vary)
        if plot is not None:
            _require_plot(grid, of)
        found = sweep(
            model_file, grid, of=of or None, progress=lambda n, total: show(f"{n:,} of {total:,}")
        )
        if not found.solved.any():
            raise ModelError(f"{file}: No point has a solution. The first is {found.status[0]}")
        if plot is not None:
            _draw(model_file, found, bool(of), plot)
    if output is not None:
        is_csv = output.lower().endswith(".csv")
        text = _csv(found, "utf-8") if is_csv else _output.json_text(found.to_dict()) + "\n"
        _destination.save(output, text.encode())
    if as_json:
        _output.document({**found.to_dict(), "output": output, "plot": plot})
    elif output is None:
        # A file or a pipe gets UTF-8 whatever the console has, so that its headers stay paths.
        encoding = (sys.stdout.isatty() and sys.stdout.encoding) or "utf-8"
        text = _csv(found, encoding)
        click.echo(text if sys.stdout.isatty() else text.encode(), nl=False)
    else:
        _summarize(found, output)
    if not found.converged[found.solved].all():
        raise click.exceptions.Exit(1)


def _grid(model_file: "ModelFile", vary: tuple[str, ...]) -> dict[str, np.ndarray | str]:
    grid: dict[str, np.ndarray | str] = {}
    for text in vary:
        # A quoted name may hold any sign, on either side.
        bare = _QUOTED.sub(lambda name: "_" * len(name[0]), text)
        at = max(bare.rfind("="), 0)
        path, values = text[:at], text[at + 1 :]
        if not path.strip():
            raise ModelError(
                f"--vary {text}: expected PATH=LOW:HIGH:COUNT, as in --vary "
                "classes.api.arrival_rate=1:9:5, or a list, as in stations.db.servers=1,2,4."
            )
        path = model_file.resolve(path.strip())
        if path in grid:
            raise ModelError(f"--vary {text}: that path is already varied. Give it once.")
        if _is_expression(bare[at + 1 :]):
            grid[path] = values.strip()
            continue
        try:
            grid[path] = _values(values, model_file.is_count(path))
        except ModelError as error:
            raise ModelError(f"--vary {text}: {error}") from None
    return grid


def _is_expression(text: str) -> bool:
    """Whether it has a name, and is neither a range nor a list. A function's commas are no list."""
    with contextlib.suppress(ValueError):
        float(text)
        return False
    if ":" in text or ("," in text and "(" not in text):
        return False
    return any(character.isalpha() for character in text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(
            f"{text.strip()!r} is not a number. Write decimals with a point, as in 0.5:2:4 or "
            "0.5,1,2."
        ) from None


def _values(text: str, whole: bool) -> np.ndarray:
    if not text.strip():
        raise ModelError("there are no values. Give a list such as 1,2,4, or LOW:HIGH:COUNT.")
    if ":" not in text:
        return np.array([_number(part) for part in text.split(",")])
    if text.count(":") != 2 and not (whole and text.count(":") == 1):
        short = ", or LOW:HIGH for every whole number" * whole
        raise ModelError(f"a range has three parts. Give LOW:HIGH:COUNT, as in 1:9:5{short}.")
    low, high, *given = map(_number, text.split(":"))
    if not math.isfinite(high - low):
        raise ModelError("a range needs finite ends. Put inf in a list, as in 1,2,inf.")
    if whole and not (low.is_integer() and high.is_integer()):
        raise ModelError("this path is a count. Give whole numbers for LOW and HIGH.")
    if not given and low > high:
        raise ModelError("this range is empty. Give the lower end first.")
    count = given[0] if given else high - low + 1
    if not count.is_integer() or count < (1 if low == high else 2):
        raise ModelError(
            "COUNT is the number of values, not a step. Give a whole one of 2 or more."
        )
    if whole:
        count = min(count, abs(high - low) + 1)
    size_limits.require_grid(int(count))
    values = np.linspace(low, high, int(count))
    if whole:
        return values.round()
    # 0.3 should not come out as 0.30000000000000004.
    values[1:-1] = [float(f"{x:.15g}") for x in values[1:-1]]
    return values


def _require_plot(grid: dict[str, np.ndarray | str], of: tuple[str, ...]) -> None:
    from qjax._charts import canvas, curves

    canvas.require_matplotlib()
    if axes := {path: x for path, x in grid.items() if not isinstance(x, str)}:
        curves.require_drawable(axes)
    if len(of) > _MOST_PANELS:
        raise ModelError(f"--plot draws a panel for each --of. Give at most {_MOST_PANELS}.")


def _draw(model_file: "ModelFile", found: "Sweep", chosen: bool, plot: str) -> None:
    from qjax._charts import canvas, curves

    panels = [[path] for path in found.results]
    if not chosen:
        # The file's own values may be unstable, so a solved point tells what is worth drawing.
        first = found.solved.argmax()
        at = np.unravel_index(first, [len(x) for x in found.grid.values()])
        point = {path: x[k].item() for (path, x), k in zip(found.grid.items(), at, strict=True)}
        point |= {path: x[first].item() for path, x in found.tied.items()}
        focus = model_file.with_values(point).solve().focus()
        panels = curves.panels(focus)
        if len(found.grid) > 1:
            panels = [[key_paths.join(*group[0])] for group in focus.curves]
    drawings = [functools.partial(curves.draw, found, paths, None) for paths in panels]
    data, legible = canvas.picture(drawings, (8.5, 3.8), Path(plot).suffix[1:].lower())
    _destination.save(plot, data)
    if not legible:
        _output.complain(f"{plot}: Matplotlib's font lacks some letters. An SVG file shows them.")


def _csv(found: "Sweep", encoding: str) -> str:
    lines = found.to_csv().split("\n")
    plain = (x if x.isascii() and x.isprintable() else printable(x, encoding) for x in lines)
    return "\n".join(plain)


def _summarize(found: "Sweep", output: str) -> None:
    _output.say(f"Saved {plural(len(found.status), 'point')} as {output}.")
    if unsolved := int((~found.solved).sum()):
        _output.say(f"{plural(unsolved, 'has', 'have')} no solution: the status says why.")
    if unconverged := int((found.solved & ~found.converged).sum()):
        _output.say(f"{unconverged:,} did not converge, so those numbers cannot be trusted.")
    for sentence in approximation_notes(found.approximation, found.approximate_results):
        _output.say(sentence)
