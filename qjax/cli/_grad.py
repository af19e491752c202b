"""`qjax grad`: which parameters a result depends on most."""

import click

from qjax._core.wording import (
    NOT_CONVERGED,
    approximation_keys,
    approximation_notes,
    number,
    plural,
)
from qjax.cli import _options, _output


@click.command()
@_options.file
@click.option(
    "--of",
    required=True,
    metavar="PATH",
    help="A result's path, as in the output of solve --json, or arithmetic over paths.",
)
@click.option("--top", type=click.IntRange(min=1), metavar="N", help="Keep only the first N.")
@_options.settings
@_options.as_json
def command(
    file: str, of: str, top: int | None, settings: _options.Settings, as_json: bool
) -> None:
    """Rank the parameters of FILE by their effect on a result.

    Prints the derivative in every parameter and its elasticity: the percentage by which the
    result changes when the parameter rises by 1%. The largest elasticity comes first.

    \b
    Examples:
      qjax grad shop.toml --of classes.browse.response_time
      qjax grad shop.toml --of "1 / classes.browse.throughput" --top 5
    """
    from qjax import optimize

    with _output.progress("Differentiating"):
        model_file = _options.read(file, settings)
        found = optimize.sensitivity(model_file, of)
    shown = list(found.gradient)[:top]
    if as_json:
        _output.document(
            {
                "of": found.of,
                "value": found.value,
                "converged": found.converged,
                "gradient": {path: found.gradient[path] for path in shown},
                "elasticity": {path: found.elasticity[path] for path in shown},
                **approximation_keys(model_file.approximation),
            }
        )
    else:
        _output.say(f"{found.of} = {number(found.value)}")
        _output.say()
        _output.table(
            ["parameter", "value", "derivative", "elasticity"],
            [(p, model_file.parameters[p], found.gradient[p], found.elasticity[p]) for p in shown],
        )
        remarks = [
            "Elasticity: the % change in the result when the parameter rises by 1%."
            if found.value
            else "The result is 0, so it has no elasticities. The largest derivative comes first."
        ]
        if any(exact and set(row) & set(shown) for row, exact in model_file.simplices):
            remarks.append("In a row of probabilities that sums to 1, the others give way.")
        if hidden := len(found.gradient) - len(shown):
            remarks.append(f"--top leaves out {plural(hidden, 'parameter')}.")
        remarks += approximation_notes(model_file.approximation)
        _output.remarks(remarks if found.converged else [*remarks, NOT_CONVERGED])
    if not found.converged:
        raise click.exceptions.Exit(1)
