"""Jacobians of the solver in both modes of autodiff, and of an oracle by the complex step."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from qjax import loss
from qjax._core.counts import Count

from .._compiling import QUICK
from .._modes import Modes
from ..oracles.differences import complex_step

Fields = Mapping[str, Any]
# A function of a network that gives a dataclass or a named tuple of arrays.
Solver = Callable[[loss.Network], Any]
# How capacities and sources reach the solver. Under `jit` they are "fixed" in its program. Outside
# it they are data in tables "padded" to a size class. A sweep has them "traced" within a range.
Counts = Literal["fixed", "padded", "traced"]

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


def _linearize(solver: Solver, net: loss.Network) -> tuple[Any, Callable[..., Any]]:
    """The results, and a function that gives a column of their Jacobian and a row.

    It takes a tangent for forward mode and a cotangent for reverse mode. `jax.vjp` is `linearize`
    and then `linear_transpose`; taken apart, the two modes share one solution.
    """
    results, linear = jax.linearize(solver, net)
    transposed = jax.linear_transpose(linear, net)
    return results, lambda tangent, cotangent: (linear(tangent), *transposed(cotangent))


def _cotangent(results: Any, leaf: Any, index: Any) -> Any:
    """1 at an index into one of the leaves of the results, and 0 elsewhere."""
    leaves, structure = jax.tree.flatten(results)
    seeds = [
        1.0 * ((leaf == k) & (index == np.arange(x.size))).reshape(x.shape)
        for k, x in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, seeds)


@functools.cache
def _program(solver: Solver) -> Callable[..., Any]:
    def run(net: loss.Network, tangent: loss.Network, leaf: Any, index: Any) -> tuple[Any, ...]:
        results, both = _linearize(solver, net)
        return results, both(tangent, _cotangent(results, leaf, index))

    return jax.jit(run, compiler_options=QUICK)


def _in_ranges(net: loss.Network) -> loss.Network:
    """The network with each finite capacity and number of sources well inside a range."""

    def ranged(counts: Sequence[Any]) -> list[Any]:
        return [n if n == math.inf else Count(n, n // 2, n + n // 4 + 1) for n in counts]

    given = {"capacity": net.capacity, "sources": net.sources}
    return net.replace(**{name: ranged(counts) for name, counts in given.items() if counts})


class Linearized:
    """A solver's results at one network, and their derivatives in both modes.

    Attributes:
        results: what the solver gives under autodiff.
    """

    def __init__(self, solver: Solver, net: loss.Network, counts: Counts) -> None:
        self._net = net = _in_ranges(net) if counts == "traced" else net
        self._both: Callable[..., Any]
        if counts == "padded":
            results, both = _linearize(solver, net)
            self._both = lambda tangent, *row: both(tangent, _cotangent(results, *row))
        else:
            program = functools.partial(_program(solver), net)
            results = program(self._tangent(None), 0, 0)[0]
            self._both = lambda *seeds: program(*seeds)[1]
        self.results = jax.device_get(results)

    def _tangent(self, by: Parameter | None) -> loss.Network:
        tangent = jax.tree.map(np.zeros_like, self._net)
        if by is not None:
            by.array(vars(tangent))[by.entry] = 1.0
        return tangent

    def jacobians(
        self, entries: Callable[[str], np.ndarray], parameters: Sequence[Parameter]
    ) -> dict[str, Modes]:
        """For each result, [i, j] = the derivative of entry `entries(name)[i]` in parameter j."""
        names = [path[0].name for path, _ in jax.tree.leaves_with_path(self.results)]
        rows = [(leaf, int(i)) for leaf, name in enumerate(names) for i in entries(name)]
        calls = [
            jax.device_get(self._both(self._tangent(by), *(row or (0, 0))))
            for by, row in itertools.zip_longest(parameters, rows)
        ]
        columns = [column for column, _ in calls[: len(parameters)]]
        reverse = np.array(
            [[p.value(vars(row)) for p in parameters] for _, row in calls[: len(rows)]]
        )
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
