"""`qjax solve`: the measures of a model."""

import click

from qjax._core.wording import NOT_CONVERGED
from qjax.cli import _options, _output


@click.command()
@_options.file
@_options.settings
@_options.as_json
def command(file: str, settings: _options.Settings, as_json: bool) -> None:
    """Print the measures of the model in FILE.

    FILE is TOML, JSON or JMVA. A measure's place in the output of --json is its path, which grad
    and optimize accept.

    \b
    Examples:
      qjax solve shop.toml
      qjax solve shop.toml --set stations.db.servers=8 --json
    """
    with _output.progress("Solving"):
        results = _options.read(file, settings).solve()
    converged = bool(results.converged)
    if as_json:
        _output.document({**results.to_dict(), "converged": converged})
    else:
        _output.tables(results.tables())
        _output.remarks(results.notes if converged else [*results.notes, NOT_CONVERGED])
    if not converged:
        raise click.exceptions.Exit(1)
