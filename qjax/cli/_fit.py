"""`qjax fit`: the parameters that explain a table of measurements."""

import math
import os
import re
from typing import TYPE_CHECKING, Any

import click

from qjax._core.errors import ModelError
from qjax._core.wording import approximation_notes, number, plural
from qjax.cli import _destination, _options, _output

if TYPE_CHECKING:
    from qjax.files import ModelFile
    from qjax.optimize import Fit

_MOST_LINES = 100


@click.command()
@_options.file
@click.argument("data", type=click.Path(readable=False))
@click.argument("more", nargs=-1, metavar="")
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="PATH[=LOW:HIGH] ...",
    help="The parameters to fit, with bounds if you know any. Repeatable.",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="HEADER=PATH",
    help="The path of a column. End it with a factor, such as /1000, to change units. Repeatable.",
)
@click.option("--ignore", multiple=True, metavar="HEADER", help="Skip a column. Repeatable.")
@click.option(
    "--decimal",
    type=click.Choice(["point", "comma"], case_sensitive=False),
    help="The decimal mark, if the numbers do not show it.",
)
@click.option("-o", "--output", metavar="FILE", help="Save the fitted model as TOML or JSON.")
@click.option(
    "--starts",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="Search from this many points. By default 3, and 2 more for each parameter.",
)
@_options.natural("--max-steps", 500, "Give up a search after this many steps.")
@_options.settings
@_options.as_json
def command(
    file: str,
    data: str,
    more: tuple[str, ...],
    vary: tuple[str, ...],
    columns: tuple[str, ...],
    ignore: tuple[str, ...],
    decimal: str | None,
    output: str | None,
    starts: int | None,
    max_steps: int,
    settings: _options.Settings,
    as_json: bool,
) -> None:
    """Fit parameters of FILE to the measurements in DATA.

    DATA is a CSV table with a row for each experiment, and paths for headers. A parameter or a
    count sets up the experiment, and a result is what it measured.

    \b
    Example:
      qjax fit shop.toml load.csv -o fitted.toml \\
        --vary stations.cpu.demand stations.db.demand \\
        --column Users=classes.browse.population \\
        --column "Response (ms)=classes.browse.response_time/1000"
    """
    from qjax import files, optimize

    if output is not None:
        _destination.require("-o", output, (".toml", ".json"), file, data)
    for extra in more:
        if os.path.isfile(extra):
            raise ModelError(
                f"{extra} is a file, not a parameter. Give the model and one table first, and "
                "the paths after --vary."
            )
    bounds = _once("--vary", [_bounds(text) for text in (*vary, *more)])
    targets = _once("--column", [*map(_column, columns), *((header, None) for header in ignore)])
    with _output.progress("Fitting") as show:
        model_file = _options.read(file, settings, many_solves=True)
        found = optimize.fit(
            model_file,
            data,
            bounds,
            columns=targets,
            decimal=decimal,
            starts=starts,
            max_steps=max_steps,
            progress=show,
        )
    if output is not None:
        files.write(found.model_file, output)
    if as_json:
        _output.document({**found.to_dict(), "output": output})
    else:
        _print(model_file, found)
        if output is not None:
            _output.say(f"Saved this model as {output}.")
    if not found.converged:
        raise click.exceptions.Exit(1)


def _once(option: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"{option}: {name} is given more than once. Give it once.")
    return dict(pairs)


def _bounds(text: str) -> tuple[str, tuple[float | None, ...] | None]:
    path, sign, span = text.rpartition("=")
    # A quoted name may hold an equals sign, but bounds hold no quote.
    if not sign or '"' in span or "'" in span:
        return text, None
    try:
        low, high = (float(end) if end.strip() else None for end in span.split(":"))
    except ValueError:
        raise ModelError(
            f"--vary {text}: expected PATH or PATH=LOW:HIGH, as in --vary "
            "stations.db.demand=0.01:0.5. To change the start, use --set."
        ) from None
    return path, (low, high)


def _column(text: str) -> tuple[str, str]:
    # A header may hold an equals sign, and a path may only inside quotes.
    match = re.fullmatch(r"""(.+?)=((?:[^="]|"[^"]*")+)""", text, re.S)
    if match is None:
        raise ModelError(
            f"--column {text}: expected HEADER=PATH, as in --column "
            "Users=classes.browse.population. To skip a column, use --ignore."
        )
    return match[1], match[2]


def _digits(interval: tuple[float, float] | None) -> int:
    """The significant digits that show an interval's width to two digits, from 4 up to 17."""
    if interval is None or not 0 < (width := interval[1] - interval[0]) < math.inf:
        return 4
    lost = math.floor(math.log10(max(map(abs, interval)))) - math.floor(math.log10(width))
    return min(max(lost + 2, 4), 17)


def _print(original: "ModelFile", found: "Fit") -> None:
    lost = {path for group in found.unidentifiable for path in group}
    rows: list[tuple[_output.Cell, ...]] = []
    for path, value in found.parameters.items():
        error, interval = found.standard_errors[path], found.intervals[path]
        edge = f"at {found.at_bound[path]} bound" if path in found.at_bound else ""
        digits = _digits(interval)
        rows.append(
            (
                path,
                original.value(path),
                value if digits <= 6 else number(value, digits),
                None if error is None else float(f"{error:.2g}"),
                "-" if interval is None else " to ".join(number(end, digits) for end in interval),
                "not determined" if path in lost else edge,
            )
        )
    headers = ["parameter", "start", "fitted", "standard error", "95% interval", "remark"]
    shown = len(headers) - (not any(row[-1] for row in rows))
    _output.table(headers[:shown], [row[:shown] for row in rows])
    _output.say()
    _print_residuals(found)
    message = found.message.replace("max_steps", "--max-steps")
    freedom = plural(found.degrees_of_freedom, "degree of freedom", "degrees of freedom")
    _output.remarks(
        [
            f"{'' if found.converged else 'Not converged. '}{message} The typical relative error "
            f"is {found.value:.2%}, over {plural(found.measurements, 'measurement')} with "
            f"{freedom}.",
            *found.notes,
            *approximation_notes(original.approximation, found.approximate_results),
        ]
    )


def _print_residuals(found: "Fit") -> None:
    def worst(row: dict[str, Any]) -> float:
        return max(map(abs, row["relative_error"].values()))

    title, rows = "How far the fitted model is above each measurement, in %", list(found.residuals)
    if len(rows) > _MOST_LINES:
        title += f", in the worst {_MOST_LINES} rows. --json has all {len(rows):,}."
        rows = sorted(sorted(rows, key=worst)[-_MOST_LINES:], key=lambda row: row["row"])
    settings = list(rows[0]["settings"])
    results = list(dict.fromkeys(path for row in rows for path in row["relative_error"]))
    cells = [
        [
            row["row"],
            *row["settings"].values(),
            *(_percent(row["relative_error"].get(path)) for path in results),
        ]
        for row in rows
    ]
    _output.table(["line", *settings, *results], cells, title)


def _percent(error: float | None) -> float | None:
    return None if error is None else round(100 * error, 2)
