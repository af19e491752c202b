"""The transitions of a chain, apart from their rates."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Transitions from `source` to `target`. With a rate for each, they state a generator Q.

    The two arrays may be flat lists. They may also have more axes, the same number each, and
    broadcast against each other, which saves work on a regular lattice. Rates, and all else that
    has an entry for each transition, have the broadcast `shape`. Repeated transitions add up, and
    one from a state to itself has no effect.

    Attributes:
        size: the number of states, S.
        source, target: the state that each transition leaves, and the one that it enters.
        order: gives the states in an order of elimination with little fill, from the concrete
            rates. Without it, the order is reverse Cuthill–McKee, which keeps the factors banded.
    """

    size: int
    source: np.ndarray
    target: np.ndarray
    order: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.source.shape, self.target.shape)

    def differences(self, g: Values) -> Values:
        """The change of g (S,) over each transition."""
        return g[self.target] - g[self.source]

    def outflow(self, flows: Values) -> Values:
        """The sum over the transitions out of each state. Q·g is that of rates × differences."""
        return self._sum_by(self.source, flows)

    def net_inflow(self, flows: Values) -> Values:
        """What enters each state less what leaves it. This is the transpose of `differences`."""
        return self._sum_by(self.target, flows) - self.outflow(flows)

    def _sum_by(self, states: np.ndarray, flows: Values) -> Values:
        flows = flows.sum(tuple(k for k, n in enumerate(states.shape) if n == 1), keepdims=True)
        if is_traced(flows):
            return jnp.zeros(self.size).at[states].add(flows)
        return np.bincount(states.ravel(), np.ravel(flows), self.size)


class Potentials(NamedTuple):
    """The solution of a Poisson equation −Q·g = r.

    Attributes:
        values: (S,) g, which is 0 at one probable state.
        differences: the change of g over each transition. It is not found by subtracting entries
            of g, so it stays accurate where they are vast and nearly equal.
        error_bound: the relative change of g that rounding in r could cause.
    """

    values: Values
    differences: Values
    error_bound: Values
