"""The states of a closed network, and the moves between them."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from qjax import _limits, _states
from qjax._arrays import Values, namespace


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


def size(servers: int, population: int) -> str:
    """The size of a network, for a refusal."""
    count = _limits.figure(math.comb(population + servers - 1, servers - 1))
    return f"the {count} states of {population:,} customers at {servers:,} servers"


def space(servers: int, population: int) -> Space:
    """The states, or a refusal if there are too many to list."""
    entries = math.comb(population + servers - 1, servers - 1) * servers
    _limits.require_room(
        size(servers, population),
        "Lower the population, or merge servers.",
        numbers=40 * entries,
        work=entries * servers,
    )
    return _space(servers, population)


@functools.lru_cache(maxsize=8)
def _space(servers: int, population: int) -> Space:
    states = _states.compositions(servers, population).astype(np.int64)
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


def stochastic(routing: Values) -> Values:
    """Rows scaled to 1, which removes rounding and gives a gradient off the simplex a meaning."""
    return routing / routing.sum(1, keepdims=True)


def leaving(routing: Values) -> Values:
    """The routing without its self-loops, which change no state."""
    return stochastic(routing) * (1 - np.eye(len(routing)))


def drift(space: Space, moves: Values, g: Values) -> Values:
    """ε(n_k) Σ_j q_kj [g(n_kj) − g(n)], shape (S, M). Weighted by the rates, it sums to B·g."""
    after = g[space.up]
    change = after @ moves.T - after * moves.sum(1)
    return change[space.down, np.arange(len(moves))] * space.busy


def differences(space: Space, g: Values) -> Values:
    """The change of g over each move of one customer, shape (U, M, M).

    Entry (u, k, j) is for a move from server k to server j, with the others placed as in row u
    of `space.up`.
    """
    after = g[space.up]
    return after[:, None] - after[:, :, None]


def inflow(space: Space, moves: Values, flow: Values) -> Values:
    """What enters each state, (S,), when `flow` (S, M) leaves each server in each state."""
    servers = np.arange(len(moves))
    arriving = flow[space.up, servers] @ moves
    return (arriving[space.down, servers] * space.busy).sum(1)


def transitions(space: Space, moves: Values, rates: Values, links: np.ndarray) -> tuple[Any, ...]:
    """(rate, source, target) of each move from server k to j where `links[k, j]` is true."""
    k, j = np.nonzero(links)
    source, target = space.up[:, k], space.up[:, j]
    rate = namespace(moves, rates).ravel(rates[source, k] * moves[k, j])
    return rate, source.ravel(), target.ravel()
