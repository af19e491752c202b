"""The states and moves of a chain that is stated by events, found one state at a time."""

import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .markov import explore

State = tuple[int, ...]


class Moves(NamedTuple):
    """The structure of a chain, which no rate changes.

    Attributes:
        states: (S, V) in lexicographic order.
        start: the row of the first state.
        source, target: (M,) the rows that each move leaves and enters, which may be the same.
        event: (M,) the number of each move's event.
        edge: (S,) whether a level stops an event in the state.
    """

    states: np.ndarray
    start: int
    source: np.ndarray
    target: np.ndarray
    event: np.ndarray
    edge: np.ndarray


def list_moves(chain: Any, most: int) -> Moves | None:
    """What a chain's bounds, levels and events allow from its start. None beyond `most` states."""
    names, events = list(chain.state), chain.events.values()
    bounds = [chain.state[name] for name in names]
    levels = [chain.level.get(name, math.inf) for name in names]
    steps = [[event.change.get(name, 0) for name in names] for event in events]
    found: list[tuple[State, State, int]] = []
    edge: set[State] = set()

    def moves(state: State) -> Iterator[tuple[State, float]]:
        # Not Python's integers: `~` does not negate what their comparisons give.
        s = dict(zip(names, np.array(state), strict=True))
        for number, (event, step) in enumerate(zip(events, steps, strict=True)):
            after = tuple(map(operator.add, state, step))
            inside = min(after) >= 0 and all(map(operator.le, after, bounds))
            if not (inside and (event.when is None or event.when(s))):
                continue
            if any(map(operator.gt, after, levels)):
                edge.add(state)
            else:
                found.append((state, after, number))
                yield after, 1.0

    first = tuple(chain.start.get(name, 0) for name in names)
    try:
        states = sorted(explore(first, moves, most)[0])
    except ValueError:
        return None
    row = {state: i for i, state in enumerate(states)}
    table = np.array([(row[a], row[b], event) for a, b, event in found], int).reshape(-1, 3)
    source, target, event = table.T
    stopped = np.array([state in edge for state in states])
    return Moves(np.array(states), row[first], source, target, event, stopped)
