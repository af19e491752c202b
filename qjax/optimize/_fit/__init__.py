"""Find the parameters of a model file that explain measurements.

A fit is nonlinear least squares on log(model/measured), so every error is relative. `run` takes it
through these modules:

- `tables` reads a file, and `columns` gives its columns their paths and units.
- `experiments` picks its rows, and `pooling` joins those with the same settings.
- `prediction` gives the model's value and Jacobian for each measurement.
- `least_squares` finds a local minimum from each of several starts.
- `uncertainty` linearizes at the best one for standard errors, and `findings` words them.
- `trend` looks for a pattern in the residuals, and `forecast` predicts at other settings.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from qjax.optimize._fit.result import Fit

if TYPE_CHECKING:
    from qjax.files import ModelFile

Bounds = tuple[float | None, float | None] | None


def fit(
    model_file: "ModelFile",
    data: str | os.PathLike[str] | Mapping[str, Iterable[Any]],
    vary: str | Iterable[str] | Mapping[str, Bounds],
    *,
    columns: Mapping[str, str | None] | None = None,
    decimal: str | None = None,
    starts: int | None = None,
    max_steps: int = 500,
    progress: Callable[[str], Any] | None = None,
    where: Mapping[str, Any] | None = None,
) -> Fit:
    """Minimize Σ log(model/measured)² over a table of experiments, through stable models only.

    Args:
        data: a CSV file, a workbook, an export of Locust or JMeter, or a mapping from headers to
            columns. A header is a path: a parameter or count sets up that row's experiment, and a
            result is what it measured. Rows with the same settings are averaged. None, NaN and an
            empty cell are missing measurements.
        vary: the paths to fit, or a mapping from each to (low, high). None is no bound.
        columns: the path for each header that is not one, or None to ignore the column. A
            path may end in a factor to the model's units, such as `/1000`. Once any path is given,
            the other unknown columns are skipped.
        decimal: "point" or "comma", for a file whose numbers do not show their decimal mark.
        starts: the most searches to run: by default 3, and 2 more for each parameter. The first
            starts from the file's values.
        max_steps: the most steps of each search.
        progress: called with a few words on what is being done.
        where: keeps only the rows that have this value, or one of these values, under each header.

    >>> from qjax import files, optimize
    >>> file = files.from_document(
    ...     {"classes": {"api": {"arrival_rate": 1}}, "stations": {"db": {"demand": 0.5}}}
    ... )
    >>> table = {"classes.api.arrival_rate": [2, 3], "classes.api.response_time": [0.5, 1.0]}
    >>> found = optimize.fit(file, table, ["stations.db.demand"])
    >>> print(found.status, round(found.parameters["stations.db.demand"], 9))
    converged 0.25
    """
    # Whoever only calls `minimize` should not wait for the file readers and SciPy to load.
    from qjax.optimize._fit.run import run

    show = progress or (lambda _: 0)
    return run(model_file, data, vary, columns or {}, decimal, starts, max_steps, show, where)
