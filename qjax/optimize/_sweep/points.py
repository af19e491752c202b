"""The points of a grid: every combination of its axes, and the paths that are tied to them."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from qjax._core import key_paths, size_limits, validate
from qjax._core.arrays import ArrayLike, is_traced
from qjax._core.errors import ModelError
from qjax._text.expression import Expression
from qjax.optimize._goal import vocabulary

if TYPE_CHECKING:
    from qjax.files import ModelFile

Columns = dict[str, np.ndarray]


def points(model_file: "ModelFile", grid: Mapping[str, ArrayLike]) -> tuple[Columns, Columns]:
    """The values along each axis, and those of every varied path at each point."""
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError(
            "There is nothing to vary. Give a dictionary from each path to its values."
        )
    if is_traced(list(grid.values())):
        raise ModelError("sweep needs plain numbers. Use build and jax.vmap for traced ones.")
    given = dict(zip(key_paths.distinct(map(model_file.resolve, grid)), grid.values(), strict=True))
    ties = {path: _tie(model_file, path, x) for path, x in given.items() if isinstance(x, str)}
    axes = {path: _axis(model_file, path, x) for path, x in given.items() if path not in ties}
    if not axes:
        raise ModelError("Every varied path has an expression. Give one of them a list of values.")
    size_limits.require_grid(math.prod(map(len, axes.values())))
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    columns = {path: mesh.ravel() for path, mesh in zip(axes, meshes, strict=True)}
    for path, expression in ties.items():
        # NaN stands for the ties that are still to come, and for all that would follow them.
        known = dict.fromkeys(ties, np.array(np.nan)) | columns
        inputs = {read: model_file.value(read, known) for read in expression.paths}
        for read, values in inputs.items():
            if np.isnan(values).any():
                raise ModelError(
                    f"The expression for {path} reads {read}, which is not yet known. Read only "
                    "paths that have a list of values, an earlier expression, or do not vary."
                )
        values = np.broadcast_to(expression.evaluate(inputs.__getitem__), meshes[0].size)
        columns[path] = _tied_values(model_file, path, values, {p: columns[p] for p in axes})
    return axes, columns


def _axis(model_file: "ModelFile", path: str, given: ArrayLike) -> np.ndarray:
    if isinstance(given, range):
        size_limits.require_grid((given.stop - given.start) // given.step)
    axis = np.atleast_1d(validate.floats(path, given))
    if axis.ndim != 1 or not axis.size or np.isnan(axis).any():
        raise ModelError(f"{path} needs a flat list of one or more numbers, and no NaN.")
    if model_file.is_count(path) and (broken := axis[axis != axis.round()]).size:
        raise ModelError(f"{path} is a count, so it cannot be {broken[0]:g}. Give whole numbers.")
    return axis


def _tie(model_file: "ModelFile", path: str, text: str) -> Expression:
    place = f"The value of {path} is not a number, a list or an expression"
    expression = vocabulary(model_file).expression(text, place)
    for read in set(expression.paths) - set(model_file.input_paths):
        raise ModelError(
            f"The expression for {path} reads {read}, which is a result. Use only parameters and "
            "counts."
        )
    return expression


def _tied_values(
    model_file: "ModelFile", path: str, values: np.ndarray, axes: Columns
) -> np.ndarray:
    """The values without the rounding of their arithmetic: 1 − 0.7 is 0.3, and 0.1·30 is whole."""
    distinct, position = np.unique(values, return_inverse=True)
    values = np.array([float(f"{x:.15g}") for x in distinct.tolist()])[position] + 0.0
    wrong, wanted = np.isnan(values), "a number"
    if model_file.is_count(path):
        whole = np.isclose(values, values.round(), rtol=0, atol=validate.ROUNDING)
        values = np.where(whole, values.round() + 0.0, values)
        wrong, wanted = ~whole, "a whole number, as this count needs,"
    if wrong.any():
        k = wrong.argmax()
        where = " and ".join(f"{axis} is {column[k]:g}" for axis, column in axes.items())
        raise ModelError(
            f"The expression for {path} gives {values[k]:g} where {where}. Make it give {wanted} "
            "at every point."
        )
    return values
