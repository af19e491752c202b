"""`qjax optimize`: the best parameters by a file's `[optimize]` table."""

from math import inf
from typing import TYPE_CHECKING

import click

from qjax._core.wording import approximation_notes, constraint_state, number, plural
from qjax.cli import _destination, _effort, _options, _output

if TYPE_CHECKING:
    from qjax.files import ModelFile
    from qjax.optimize import Optimum


@click.command()
@_options.file
@click.option("-o", "--output", metavar="FILE", help="Save the optimized model as TOML or JSON.")
@click.option(
    "--tolerance",
    type=float,
    metavar="X",
    help="The largest residual that counts as converged. With a table it is 1e-8.",
)
@_options.natural("--max-steps", 1000, "Give up after this many steps.")
@click.option(
    "--max-designs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Try at most this many sets of counts. By default up to 100,000, by the model's size.",
)
@_options.settings
@_options.as_json
def command(
    file: str,
    output: str | None,
    tolerance: float | None,
    max_steps: int,
    max_designs: int | None,
    settings: _options.Settings,
    as_json: bool,
) -> None:
    """Find the best parameters and counts by the [optimize] table of FILE.

    Counts, such as servers, vary over whole numbers, and the output says whether the design is
    proven best.

    Without that table, a polling file gets its best schedule, a control file its best policy, and
    a loss file its most revenue.

    \b
    Example:
      qjax optimize shop.toml -o faster.toml

    \b
    The table looks like this:
      [optimize]
      minimize = "stations.app.servers + 3 / stations.db.demand.browse"
      subject_to = ["classes.browse.response_time <= 0.25"]
      [optimize.vary]
      "stations.app.servers" = [1, 20]
      "stations.db.demand.browse" = [0.005, 0.1]
    """
    from qjax import files, optimize

    if output is not None:
        _destination.require("-o", output, (".toml", ".json"), file)
    with _output.progress("Optimizing") as show:
        model_file = _options.read(file, settings, many_solves=True)
        varied = model_file.optimize.vary if model_file.optimize else {}
        unit = "design" if any(map(model_file.is_count, varied)) else "step"
        if unit == "step":
            # Only a search in counts makes the thousands of solves that repay optimized code.
            _effort.suit(model_file)
        best = optimize.run(
            model_file,
            tolerance=tolerance,
            max_steps=max_steps,
            max_designs=max_designs,
            progress=lambda step, value, _: show(f"{unit} {step}, objective {number(value)}"),
        )
    saved = output if best.feasible else None
    if saved is not None:
        files.write(best.model_file, saved)
    if as_json:
        _output.document({**best.to_dict(), "output": saved})
    else:
        _print(model_file, best)
        if saved is not None:
            _output.say(f"Saved this model as {saved}.")
        elif output is not None:
            _output.say(f"{output} was not written, because this model fails its constraints.")
    if not best.converged:
        raise click.exceptions.Exit(1)


def _print(original: "ModelFile", best: "Optimum") -> None:
    _output.say(f"{best.sense.capitalize()} {' '.join(best.objective.split())}")
    _output.say()
    _output.tables(best.tables)
    if not best.tables:
        _print_parameters(original, best)
    if best.constraints:
        _output.say()
        _output.table(
            ["constraint", "left", "right", "state"],
            [
                (" ".join(c.text.split()), c.left, c.right, constraint_state(c.met, c.active))
                for c in best.constraints
            ],
        )
    caveats = approximation_notes(original.approximation, best.approximate_results)
    _output.remarks([*best.notes, _ending(best), *caveats])


def _print_parameters(original: "ModelFile", best: "Optimum") -> None:
    rows: list[tuple[_output.Cell, ...]] = [
        (path, original.value(path), value, _bound(value, *best.bounds.get(path, (-inf, inf))))
        for path, value in best.parameters.items()
    ]
    rows.append(("(objective)", best.start_value, best.value, ""))
    shown = 4 if any(row[3] for row in rows) else 3
    _output.table(
        ["parameter", "start", "final", "at bound"][:shown], [row[:shown] for row in rows]
    )


def _ending(best: "Optimum") -> str:
    if best.designs is not None:
        return best.message.replace("max_steps", "--max-steps").replace(
            "max_designs", "--max-designs"
        )
    if best.converged:
        return f"{best.message} It took {plural(best.steps, 'step')}."
    residual = f" (residual {best.residual:.1e})" if best.status == "stalled" else ""
    return f"Not converged{residual}. {best.message.replace('max_steps', '--max-steps')}"


def _bound(value: float, low: float, high: float) -> str:
    return "lower" if value <= low else "upper" if value >= high else ""
