"""The states and moves of a chain that is stated by events, found one state at a time."""

from collections.abc import Iterator, Mapping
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
    """

    states: np.ndarray
    start: int
    source: np.ndarray
    target: np.ndarray
    event: np.ndarray


def list_moves(
    bounds: Mapping[str, float], events: Mapping[str, Any], start: Mapping[str, int], most: int
) -> Moves | None:
    """What the events' `change` and `when` allow from `start`. None beyond `most` states."""
    steps = [[event.change.get(name, 0) for name in bounds] for event in events.values()]
    found: list[tuple[State, State, int]] = []

    def moves(state: State) -> Iterator[tuple[State, float]]:
        # Not Python's integers: `~` does not negate what their comparisons give.
        s = dict(zip(bounds, np.array(state), strict=True))
        for number, (event, step) in enumerate(zip(events.values(), steps, strict=True)):
            after = tuple(int(n + d) for n, d in zip(state, step, strict=True))
            inside = all(0 <= n <= top for n, top in zip(after, bounds.values(), strict=True))
            if inside and (event.when is None or event.when(s)):
                found.append((state, after, number))
                yield after, 1.0

    first = tuple(int(start.get(name, 0)) for name in bounds)
    try:
        states = sorted(explore(first, moves, most)[0])
    except ValueError:
        return None
    row = {state: i for i, state in enumerate(states)}
    table = np.array([(row[a], row[b], event) for a, b, event in found], int).reshape(-1, 3)
    return Moves(np.array(states), row[first], *table.T)
