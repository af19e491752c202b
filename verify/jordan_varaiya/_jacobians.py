"""Jacobians of the solver in both modes of autodiff, and of an oracle by the complex step."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax import loss

from .._compiling import QUICK
from .._modes import Modes
from ..oracles.differences import complex_step

Fields = Mapping[str, Any]
# A function of a network that gives a dataclass or a named tuple of arrays.
Solver = Callable[[loss.Network], Any]

_UNIT_AT_ZERO = 1e-40


class Parameter(NamedTuple):
    """One number of a model: `field[entry]`, or `field[service][entry]` in a service's table."""

    field: str
    entry: int
    service: int | None = None

    def array(self, fields: Fields) -> Any:
        """The array that holds it."""
        return fields[self.field] if self.service is None else fields[self.field][self.service]

    def value(self, fields: Fields) -> float:
        return float(self.array(fields)[self.entry])

    def moved(self, fields: Fields, value: Any) -> Fields:
        """The fields with another value in its place."""
        old = self.array(fields)
        new: Any = np.where(np.arange(len(old)) == self.entry, value, old)
        if self.service is not None:
            new = [new if i == self.service else t for i, t in enumerate(fields[self.field])]
        return {**fields, self.field: new}


@functools.cache
def _program(solver: Solver) -> Callable[..., Any]:
    """The results, one column of their Jacobian in forward mode, and one row in reverse mode.

    The row is given as the place of a result among the leaves, and an index into it. `jax.vjp` is
    `linearize` and then `linear_transpose`; taken apart, the two modes share one solution.
    """

    def run(net: loss.Network, tangent: loss.Network, leaf: Any, index: Any) -> tuple[Any, ...]:
        results, linear = jax.linearize(solver, net)
        leaves, structure = jax.tree.flatten(results)
        seeds = [
            1.0 * ((leaf == k) & (jnp.arange(x.size) == index)).reshape(x.shape)
            for k, x in enumerate(leaves)
        ]
        (row,) = jax.linear_transpose(linear, net)(jax.tree.unflatten(structure, seeds))
        return results, linear(tangent), row

    return jax.jit(run, compiler_options=QUICK)


def _call(solver: Solver, net: loss.Network, by: Parameter | None, row: tuple[int, int]) -> Any:
    tangent = jax.tree.map(np.zeros_like, net)
    if by is not None:
        by.array(vars(tangent))[by.entry] = 1.0
    return jax.device_get(_program(solver)(net, tangent, *row))


def traced(solver: Solver, net: loss.Network) -> Any:
    """The solver's results under `jit` and autodiff."""
    return _call(solver, net, None, (0, 0))[0]


def by_autodiff(
    solver: Solver,
    net: loss.Network,
    entries: Callable[[str], np.ndarray],
    parameters: Sequence[Parameter],
) -> dict[str, Modes]:
    """For each result, [i, j] = the derivative of its entry `entries(name)[i]` in parameter j."""
    names = [path[0].name for path, _ in jax.tree.leaves_with_path(traced(solver, net))]
    rows = [(leaf, int(i)) for leaf, name in enumerate(names) for i in entries(name)]
    pairs = itertools.zip_longest(parameters, rows)
    calls = [_call(solver, net, by, row or (0, 0)) for by, row in pairs]
    columns = [column for _, column, _ in calls[: len(parameters)]]
    reverse = np.array([[p.value(vars(row)) for p in parameters] for *_, row in calls[: len(rows)]])
    return {
        name: Modes(
            np.column_stack([np.ravel(getattr(each, name))[entries(name)] for each in columns]),
            reverse[[row[0] == leaf for row in rows]],
        )
        for leaf, name in enumerate(names)
    }


def by_complex_step(
    measures: Callable[[Fields], Fields],
    fields: Fields,
    entries: Callable[[str], np.ndarray],
    parameters: Sequence[Parameter],
) -> dict[str, np.ndarray]:
    """The same of an oracle's measures."""
    names = list(measures(fields))

    def moved(by: Parameter, value: np.ndarray) -> np.ndarray:
        # At 0 a derivative may be 0 too, and the usual step would leave its square in its place.
        unit = 1.0 if by.value(fields) else _UNIT_AT_ZERO
        found = measures(by.moved(fields, unit * value))
        return np.concatenate([np.ravel(found[name])[entries(name)] for name in names]) / unit

    columns = [complex_step(functools.partial(moved, p), p.value(fields)) for p in parameters]
    ends = np.cumsum([len(entries(name)) for name in names])
    return dict(zip(names, np.split(np.column_stack(columns), ends[:-1]), strict=True))
