"""Read a set of states, given as a list or a predicate, and refuse it unless coordinate convex."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from qjax._core import validate
from qjax._core.arrays import is_traced
from qjax._core.count_guard import with_counts
from qjax._core.errors import ModelError, TooLargeError
from qjax._core.size_limits import figure

State = tuple[int, ...]
# A predicate is a Python call for each state, so time runs out long before memory does.
_MOST_CALLS = 10**6
_MOST_PROBES = 20_000


class Listed(tuple[State, ...]):
    """Checked states in lexicographic order.

    Those from a predicate reach only as far as the other bounds, so they keep both, and are
    listed again when `replace` moves a bound.
    """

    predicate: Callable[[np.ndarray], Any] | None = None
    bounds: Any = None


def read(states: Any, size: int, requirements: Any, capacity: Any, sources: Any) -> Listed | None:
    """The states of a network with `size` services."""
    bounds = requirements, capacity, sources
    if states is None:
        return None
    if isinstance(states, Listed) and len(states[0]) == size:
        if states.predicate is None or states.bounds == bounds:
            return states
        states = states.predicate
    if not callable(states):
        return _checked(_given(states, size), size)

    predicate = with_counts(states, name="states")

    def allowed(state: State) -> bool:
        # One past the sources, since whether that state fits decides the congestion.
        if sources and any(x > most + 1 for x, most in zip(state, sources, strict=True)):
            return False
        for needs, units in zip(requirements, capacity, strict=True):
            if sum(need * x for need, x in zip(needs, state, strict=True)) > units:
                return False
        answer = predicate(np.array(state))
        if is_traced(answer) or np.size(answer) != 1 or answer is None:
            raise ModelError(
                f"states gave no single truth value for {state}. Return True or False, using NumPy."
            )
        return bool(answer)

    listed = _checked(_search(allowed, size), size)
    listed.predicate, listed.bounds = states, bounds
    return listed


def _given(states: Any, size: int) -> set[State]:
    if is_traced(states) or isinstance(states, str) or not isinstance(states, Iterable):
        raise ModelError("states is not a plain list of states or a predicate. Give one of them.")
    found = set()
    for row, state in enumerate(np.asarray(states) if hasattr(states, "ndim") else states):
        if size > 1 and not isinstance(state, Iterable):
            raise ModelError(f"states[{row}] is {state}. Give {size} counts, one for each service.")
        counts = validate.each(f"states[{row}]", state, size, "service")
        found.add(tuple(validate.count(f"states[{row}][{i}]", x) for i, x in enumerate(counts)))
    return found


def _moved(state: State, i: int, by: int) -> State:
    return (*state[:i], state[i] + by, *state[i + 1 :])


def _too_many(size: str) -> TooLargeError:
    return TooLargeError(
        f"The model is too large: {size}, and a predicate may allow {figure(_MOST_CALLS)} states. "
        "Bound every service, or state the model by requirements and capacity."
    )


def _search(allowed: Callable[[State], bool], size: int) -> set[State]:
    """The allowed states that arrivals reach, and any that a look beyond them finds."""
    empty = (0,) * size
    if not allowed(empty):
        return set()
    for i in range(size):
        if allowed(far := _moved(empty, i, _MOST_CALLS)):
            raise _too_many(f"states allows {far}")
    found, level = {empty}, {empty}
    while level:
        ahead = {_moved(state, i, 1) for state in level for i in range(size)}
        level = set(filter(allowed, ahead))
        found |= level
        if len(found) > _MOST_CALLS:
            raise _too_many(f"states allows at least {figure(len(found))} states")
    return found | {state for state in _beyond(found) if state not in found and allowed(state)}


def _beyond(found: set[State]) -> Iterator[State]:
    """States at which a predicate may hold again after a gap. No search can try them all."""
    most = [max(counts) for counts in zip(*found, strict=True)]
    for i, count in enumerate(most):
        yield from (_moved((0,) * len(most), i, x) for x in range(count + 2, 2 * count + 65))
    for sides in [2 * x + 9 for x in most], [x + 3 for x in most], [x + 1 for x in most]:
        if math.prod(sides) <= _MOST_PROBES:
            yield from itertools.product(*map(range, sides))
            return


def _checked(found: set[State], size: int) -> Listed:
    if (0,) * size not in found:
        raise ModelError(
            f"states is not coordinate convex: it lacks the empty state {(0,) * size}. Add it."
        )
    listed = Listed(sorted(found))
    for state, i in itertools.product(listed, range(size)):
        if state[i] and (below := _moved(state, i, -1)) not in found:
            raise ModelError(
                f"states is not coordinate convex: it has {state} but not {below}, where a "
                "departure leads. Add the second or remove the first."
            )
    return listed
