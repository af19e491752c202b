"""The states of a closed network, and the moves between them."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from qjax._core import count_vectors, size_limits
from qjax._core.arrays import Values

REMEDY = "Lower the population, or merge servers."


class Space(NamedTuple):
    """A customer in transit leaves N − 1 others in place, so two tables give every move.

    Attributes:
        states: (S, M) in lexicographic order.
        busy: (S, M) the paper's ε(n_k).
        down: (S, M) the state of the other customers, once one has left server k.
        up: (states of the others, M) the state after that customer joins server j.
    """

    states: np.ndarray
    busy: np.ndarray
    down: np.ndarray
    up: np.ndarray

    def by_state(self, table: Values) -> Values:
        """A table in the layout of `up`, rearranged by state, (S, M), with 0 at idle servers."""
        return table[self.down, np.arange(self.up.shape[1])] * self.busy


def size(servers: int, population: int) -> str:
    """The size of a network, for a refusal."""
    count = size_limits.figure(math.comb(population + servers - 1, servers - 1))
    return f"the {count} states of {population:,} customers at {servers:,} servers"


def space(servers: int, population: int) -> Space:
    """The states, or a refusal if there are too many to list."""
    entries = math.comb(population + servers - 1, servers - 1) * servers
    size_limits.require_room(size(servers, population), REMEDY, 40 * entries, entries * servers)
    return _space(servers, population)


@functools.lru_cache(maxsize=8)
def _space(servers: int, population: int) -> Space:
    states = count_vectors.compositions(servers, population).astype(np.int64)
    busy = states > 0
    # Adding a customer to one server keeps the lexicographic order.
    up = np.nonzero(busy.T)[1].reshape(servers, -1).T
    tables = Space(states, busy, np.maximum(np.cumsum(busy, 0) - 1, 0), up)
    for table in tables:
        table.flags.writeable = False
    return tables


def label(state: Any) -> str:
    """A state or a vector of rates, as a message shows it."""
    return f"({', '.join(f'{entry:.12g}' for entry in state)})"


def leaving(routing: Values) -> Values:
    """The routing without its self-loops, which change no state.

    Rows are first scaled to 1. That removes rounding, and gives a gradient off the simplex a
    meaning.
    """
    return routing / routing.sum(1, keepdims=True) * (1 - np.eye(len(routing)))


def drift(space: Space, moves: Values, g: Values) -> Values:
    """ε(n_k) Σ_j q_kj [g(n_kj) − g(n)], shape (S, M). Weighted by the rates, it sums to B·g."""
    after = g[space.up]
    return space.by_state(after @ moves.T - after * moves.sum(1))
