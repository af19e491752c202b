"""List the states that a chain's events lead to, in whole arrays.

A state is known by its position in the box of all values of the variables, and an event adds a
fixed amount to that position. If the box is of a modest size, every event is tried in all of it,
and one search of the resulting graph finds the states that are reached. Otherwise a breadth-first
search tries the events on one frontier at a time.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from qjax._core import key_paths, size_limits
from qjax._core.errors import ModelError, TooLargeError
from qjax.markov import _functions
from qjax.markov._functions import Function
from qjax.markov._listing import REMEDY, Listing, most_states, shared

# The most entries, by state and event or variable, of a box that is tried whole.
_WHOLE_BOX = 2**24


class _Conditions(NamedTuple):
    """The conditions in N states, each 0, 1 or NaN."""

    when: dict[str, np.ndarray]  # of the events that have one
    stop: dict[str, np.ndarray]


class Search:
    """A chain's rules apart from its rates. No event happens where a `stop` holds."""

    def __init__(
        self,
        bounds: Mapping[str, float],
        level: Mapping[str, int],
        start: Mapping[str, int],
        changes: Mapping[str, Mapping[str, int]],
        conditions: Mapping[str, Function | None],
        stop: Mapping[str, Function],
    ) -> None:
        self._variables, self._start, self._stop = tuple(bounds), dict(start), stop
        self._level = {name: level[name] for name in bounds if name in level}
        self._top = {name: int(level.get(name, bound)) for name, bound in bounds.items()}
        self._changes = {name: {v: d for v, d in c.items() if d} for name, c in changes.items()}
        self._when = {name: when for name, when in conditions.items() if when is not None}
        self._box = math.prod(top + 1 for top in self._top.values())
        self._most = most_states(len(changes))
        # Python's integers take over where a position needs more than 64 bits.
        sizes = [top + 1 for top in self._top.values()]
        strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
        self._strides = np.array(strides, np.int64 if self._box < 2**62 else object)

    def listing(self) -> Listing:
        """The states that the start leads to, in lexicographic order."""
        if (surely := self._surely_reached()) > self._most:
            self._refuse_size(f"at least {size_limits.figure(surely)}")
        content = self._top, self._level, self._start, self._changes, [*self._when], [*self._stop]
        whole = self._box * (len(self._variables) + len(self._changes)) <= _WHOLE_BOX
        if not (self._when or self._stop):
            return shared(
                lambda: self._build(self._candidates(whole), _Conditions({}, {})), content
            )
        states = self._candidates(whole)
        found = self._conditions(states)
        tables = [np.nan_to_num(x, nan=2).astype(np.int8) for part in found for x in part.values()]
        return shared(lambda: self._build(states, found), content, whole or states, *tables)

    def _surely_reached(self) -> int:
        """A number of states that the chain has at least, so that a vast one is refused at once.

        A variable can take any value if an event with no condition adds 1 to it, and takes at most
        1 from variables that can be filled again in the same way.
        """
        free: dict[str, int] = {}
        plain = [change for name, change in self._changes.items() if name not in self._when]
        for _ in range(0 if self._stop else len(self._variables)):
            for change in plain:
                new = [name for name in change if not (free.get(name) and change[name] == -1)]
                if len(new) == 1 and change[new[0]] == 1:
                    free[new[0]] = self._top[new[0]] - self._start[new[0]]
        return math.prod(room + 1 for room in free.values())

    def _refuse_size(self, count: str) -> NoReturn:
        longest = max(self._top, key=self._top.__getitem__)
        raise TooLargeError(
            f"The chain is too large: it has {count} states, and the memory holds about "
            f"{self._most:,}. Its bounds allow {size_limits.figure(self._box)}, and the largest is "
            f"that of {longest}. {REMEDY} QJAX_MEMORY_GB sets the limit."
        )

    def _positions(self, states: np.ndarray) -> np.ndarray:
        return states @ self._strides

    def _row(self, values: Mapping[str, int]) -> np.ndarray:
        return np.array([values.get(name, 0) for name in self._variables], np.int32)

    def _conditions(self, states: np.ndarray) -> _Conditions:
        def table(function: Function, name: str) -> np.ndarray:
            return _functions.condition(function, name, self._variables, states)

        return _Conditions(
            {
                name: table(f, key_paths.join("events", name, "when"))
                for name, f in self._when.items()
            },
            {name: table(f, name) for name, f in self._stop.items()},
        )

    def _allowed(
        self, name: str, states: np.ndarray, found: _Conditions
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Where an event would happen if nothing were cut, and where it would pass each cut."""
        allowed, beyond = np.ones(len(states), bool), {}
        for variable, step in self._changes[name].items():
            column = states[:, self._variables.index(variable)]
            inside = column >= -step if step < 0 else column <= self._top[variable] - step
            if step > 0 and variable in self._level:
                beyond[variable] = ~inside
            else:
                allowed &= inside
        for stops in found.stop.values():
            allowed &= stops == 0
        if name in found.when:
            allowed &= found.when[name] != 0
        return allowed, beyond

    def _sources(self, name: str, states: np.ndarray, found: _Conditions) -> np.ndarray:
        """The rows of the states in which an event happens."""
        allowed, beyond = self._allowed(name, states, found)
        return np.flatnonzero(allowed & ~np.any([~allowed, *beyond.values()], 0))

    def _candidates(self, whole: bool) -> np.ndarray:
        """States in lexicographic order, among which are all that are reached."""
        if whole:
            sizes = [top + 1 for top in self._top.values()]
            index = np.arange(self._box, dtype=np.int32)
            columns = [index // int(k) % n for k, n in zip(self._strides, sizes, strict=True)]
            return np.column_stack(columns)
        frontier = self._row(self._start)[None]
        seen, parts = set(self._positions(frontier).tolist()), []
        while len(frontier):
            parts.append(frontier)
            found, fresh = self._conditions(frontier), [frontier[:0]]
            for name, change in self._changes.items():
                after = frontier[self._sources(name, frontier, found)] + self._row(change)
                positions = self._positions(after).tolist()
                fresh.append(
                    after[~np.fromiter(map(seen.__contains__, positions), bool, len(after))]
                )
                seen.update(positions)
                if len(seen) > self._most:
                    self._refuse_size(f"over {self._most:,}")
            frontier = np.concatenate(fresh)
        states = np.concatenate(parts)
        return states[np.argsort(self._positions(states))]

    def _build(self, states: np.ndarray, found: _Conditions) -> Listing:
        from scipy import sparse
        from scipy.sparse.csgraph import breadth_first_order

        positions = self._positions(states)

        def row_of(position: np.ndarray) -> np.ndarray:
            return position if len(states) == self._box else np.searchsorted(positions, position)

        start = int(row_of(self._positions(self._row(self._start))))
        sources = [self._sources(name, states, found) for name in self._changes]
        targets = [
            row_of(positions[rows] + self._positions(self._row(change)))
            for rows, change in zip(sources, self._changes.values(), strict=True)
        ]
        source, target = (np.concatenate([np.zeros(0, int), *x]) for x in (sources, targets))
        links = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(len(states),) * 2)
        reached = np.zeros(len(states), bool)
        reached[breadth_first_order(links, start, return_predecessors=False)] = True
        if reached.sum() > self._most:
            self._refuse_size(f"{reached.sum():,}")
        states = states[reached]
        found = _Conditions(*({name: x[reached] for name, x in part.items()} for part in found))
        self._require_defined(states, found)

        edge = {name: np.zeros(len(states), bool) for name in self._level}
        for name in self._changes if self._level else ():
            allowed, beyond = self._allowed(name, states, found)
            for variable, passes in beyond.items():
                edge[variable] |= allowed & passes
        ends = np.cumsum([0, *(reached[rows].sum() for rows in sources)]).tolist()
        renumber, kept = (reached.cumsum() - 1).astype(np.int32), reached[source]
        return Listing(
            variables=self._variables,
            states=states,
            start=int(renumber[start]),
            source=renumber[source[kept]],
            target=renumber[target[kept]],
            events={name: slice(*ends[k : k + 2]) for k, name in enumerate(self._changes)},
            level=self._level,
            edge=np.array([*edge.values()], bool).reshape(-1, len(states)).T,
            stopped=np.array([*found.stop.values()], bool).reshape(-1, len(states)).T,
        )

    def _require_defined(self, states: np.ndarray, found: _Conditions) -> None:
        """A condition may be undefined only in a state that is not reached, or out of range."""
        tests = [(name, self._stop[name], np.isnan(x)) for name, x in found.stop.items()]
        for name, x in found.when.items():
            undefined = np.isnan(x) & self._allowed(name, states, found)[0]
            tests.append((key_paths.join("events", name, "when"), self._when[name], undefined))
        for name, function, undefined in tests:
            if undefined.any():
                state = states[undefined.argmax()]
                _functions.explain_nan(function, name, self._variables, state)
                raise ModelError(
                    f"{name} has no value in the state {_functions.label(self._variables, state)}. "
                    "Look for a division by 0, or an index out of range."
                )
