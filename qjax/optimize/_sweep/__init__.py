"""What-if grids over the parameters and counts of a model file.

`points` lays out the grid, `columns` reads what is asked for, and `table` solves the points.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._core import size_limits
from qjax._core.arrays import ArrayLike
from qjax._core.errors import naming
from qjax.optimize._sweep.columns import columns
from qjax.optimize._sweep.points import points
from qjax.optimize._sweep.result import Sweep
from qjax.optimize._sweep.table import Table

if TYPE_CHECKING:
    from qjax.files import ModelFile


def sweep(
    model_file: "ModelFile",
    grid: Mapping[str, ArrayLike],
    *,
    of: str | Iterable[str] | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Sweep:
    """Solve a file at every combination of the values in `grid`.

    One compiled program serves all populations, servers, limits and capacities of a network or a
    loss model. A point that cannot be solved gets NaN and its reason. Rows of probabilities follow
    as in `with_values`.

    Args:
        grid: the values of each parameter or count to vary, by path. An expression in their
            place, such as "60 - classes.a.population", ties that path to the others.
        of: the columns to keep. Each is a path, an expression over results, parameters and counts,
            or "NAME = EXPRESSION". By default, all results that every set of counts has.
        progress: called with (points done, all points).

    >>> from qjax import files, optimize
    >>> file = files.from_document(
    ...     {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
    ... )
    >>> found = optimize.sweep(file, {"classes.api.arrival_rate": [2, 3, 5]})
    >>> found["classes.api.response_time"].round(9)
    array([0.5, 1. , nan])
    """
    with naming(model_file.source):
        axes, varied = points(model_file, grid)
        size, paths = len(next(iter(varied.values()))), list(model_file.result_paths)
        asked = {} if of is None else columns(model_file, of, varied)
        read = dict.fromkeys(path for expression in asked.values() for path in expression.paths)
        # A path that names both a result and a parameter reads the result.
        inputs = sorted(read.keys() - set(paths))
        if asked:
            paths = [path for path in read if path not in inputs]
        size_limits.require_grid(size, max(len(paths), len(asked)))
        numbers = {path: model_file.value(path, varied) for path in inputs}
        table = Table(model_file, varied, paths, progress)
        table.fill()
    if asked:
        numbers |= dict(zip(paths, table.values.T, strict=True))
        computed = [expression.evaluate(numbers.__getitem__) for expression in asked.values()]
        # A design with no solution has no cost either, though its counts alone would give one.
        values = np.stack([np.where(table.solved, x, np.nan) for x in computed], 1)
    else:
        values = table.values[:, table.shared]
    inexact = set(itertools.compress(paths, np.ravel(table.approximate.any(0))))
    reads = {name: each.paths for name, each in asked.items()} or {path: (path,) for path in paths}
    return Sweep(
        grid=axes,
        results=tuple(asked or itertools.compress(paths, table.shared)),
        values=values,
        solved=table.solved,
        converged=table.converged,
        status=tuple(map(table.status, range(size))),
        approximation=model_file.approximation,
        tied={path: x for path, x in varied.items() if path not in axes},
        approximate_results=tuple(name for name, each in reads.items() if inexact & {*each}),
    )
