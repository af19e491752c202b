"""A loss network as a Markov chain, from its transition rates alone.

A model is a mapping with the arguments of `qjax.loss.Network`. Rates may be complex, so that
every measure can be differentiated by the complex step.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from . import markov

Fields = Mapping[str, Any]
# Where a holding time starts, and the generator among its phases.
PhaseType = tuple[Any, Any]

_IMBALANCE = 1e-11
_NO_TAIL = 1e-25
# Probabilities below this have lost digits to underflow.
_TINY = 1e-280


class TooManyStates(ValueError):
    """The chain has more states than were allowed."""


def _own(fields: Fields, name: str, service: int) -> Any:
    return None if fields.get(name) is None else fields[name][service]


def _entry(table: Any, index: np.ndarray) -> np.ndarray:
    """table[index], with the last value carried on."""
    return np.asarray(table)[np.clip(index, 0, len(table) - 1)]


def _resources(fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The requirements and capacities of the resources that can run out."""
    size = len(fields["arrival_rate"])
    if fields.get("requirements") is None:
        return np.zeros((0, size), int), np.zeros(0)
    capacity = np.array(fields["capacity"], float)
    uses, finite = np.array(fields["requirements"], int).reshape(-1, size), np.isfinite(capacity)
    return uses[finite], capacity[finite]


def sources(fields: Fields) -> np.ndarray:
    """The number of sources of each service, which is infinite for Poisson arrivals."""
    counts = [_own(fields, "sources", i) for i in range(len(fields["arrival_rate"]))]
    return np.array([math.inf if count is None else count for count in counts], float)


def _keys(states: np.ndarray) -> np.ndarray:
    """Each state as one value that can be sorted and searched for."""
    rows = np.ascontiguousarray(states, ">i8")
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _allowed(fields: Fields, most: int) -> Any:
    """The given list of states, or those that arrivals reach while the given predicate holds."""
    predicate = fields.get("states")
    if not callable(predicate):
        return predicate
    steps = np.eye(len(fields["arrival_rate"]), dtype=int)

    def arrivals(state: tuple[int, ...]) -> list[tuple[tuple[int, ...], complex]]:
        return [(tuple(above), 1.0) for above in state + steps if predicate(above)]

    return markov.explore((0,) * len(steps), arrivals, most)[0]


def _list_states(fields: Fields, cutoff: int, most: int) -> np.ndarray:
    """The states, with at most `cutoff` in progress of a service that nothing else limits."""
    (uses, capacity), most_busy = _resources(fields), sources(fields)
    if fields.get("states") is not None:
        states = np.array(fields["states"], int).reshape(-1, len(most_busy))
        states = states[(states @ uses.T <= capacity).all(1) & (states <= most_busy).all(1)]
        if len(states) > most:
            raise TooManyStates(f"The chain has more than {most:,} states.")
        return states
    states = np.zeros((1, len(most_busy)), int)
    for i, need in enumerate(uses.T):
        room = (capacity - states @ uses.T)[:, need > 0] // need[need > 0]
        counts = room.min(1, initial=most_busy[i])
        counts = np.where(np.isfinite(counts), counts, cutoff) + 1
        if counts.sum() > most:
            raise TooManyStates(f"The chain has more than {most:,} states.")
        counts = counts.astype(int)
        states = np.repeat(states, counts, 0)
        states[:, i] = np.arange(len(states)) - np.repeat(counts.cumsum() - counts, counts)
    return states


class Chain:
    """The states of a model and the moves among them. Its methods take the rates.

    Attributes:
        states: (S, N), in lexicographic order, so the empty state is first.
        full: (S, N), whether the state is in F_i.
        endless: (N,), whether nothing limits the service. Its count is then cut off where the
            tail is far below rounding.

    >>> erlang = dict(arrival_rate=[2.0], service_rate=[1.0], requirements=[[1]], capacity=[2])
    >>> Chain(erlang).measures(erlang)["blocking"]
    array([0.4])
    """

    def __init__(self, fields: Fields, most: int = 200_000) -> None:
        cutoff, fields = 16, {**fields, "states": _allowed(fields, most)}
        self._connect(fields, cutoff, most)
        while self.endless.any() and self._tail(fields, cutoff) > _NO_TAIL:
            cutoff += cutoff // 2
            self._connect(fields, cutoff, most)

    def _tail(self, fields: Fields, cutoff: int) -> float:
        return self.law(fields)[(self.states[:, self.endless] == cutoff).any(1)].sum()

    def _connect(self, fields: Fields, cutoff: int, most: int) -> None:
        states = _list_states(fields, cutoff, most)
        keys, first = np.unique(_keys(states), return_index=True)
        self.states = states = states[first]
        steps = np.eye(states.shape[1], dtype=int)

        def find(targets: np.ndarray) -> np.ndarray:
            wanted = _keys(targets)
            place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            return np.where(keys[place] == wanted, place, -1)

        self._up = np.column_stack([find(states + step) for step in steps])
        self._down = np.column_stack([find(states - step) for step in steps])
        (uses, capacity), most_busy = _resources(fields), sources(fields)
        listed = fields.get("states") is not None
        self.endless = ~uses.any(0) & np.isinf(most_busy) & (not listed)
        # Neither a cutoff nor a lack of idle sources turns a request away.
        free = capacity - states @ uses.T
        self.full = np.column_stack([(free < need).any(1) for need in uses.T])
        if listed:
            allowed = _keys(np.array(fields["states"], int).reshape(-1, len(steps)))
            self.full |= np.column_stack([~np.isin(_keys(states + e), allowed) for e in steps])

    def _appetite(self, fields: Fields) -> np.ndarray:
        """What multiplies λ_i in each state, (S, N)."""
        columns = []
        for i, (count, total) in enumerate(zip(self.states.T, sources(fields), strict=True)):
            table = _own(fields, "arrival_factor", i)
            idle = total - count if math.isfinite(total) else np.ones(len(count))
            columns.append(idle if table is None else idle * _entry(table, count))
        return np.column_stack(columns)

    def rates(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        """The rates of the moves x → x + e_i and x → x - e_i, each (S, N)."""
        columns = []
        for i, count in enumerate(self.states.T):
            table = _own(fields, "departure_factor", i)
            columns.append(count if table is None else _entry(table, count - 1))
        down = np.column_stack(columns) * np.asarray(fields["service_rate"])
        if fields.get("shared_speed") is not None:
            down = down * _entry(fields["shared_speed"], self.states.sum(1) - 1)[:, None]
        up = self._appetite(fields) * np.asarray(fields["arrival_rate"])
        return up * (self._up >= 0), down * (self._down >= 0)

    def generator(self, fields: Fields) -> sparse.csr_array:
        """Q, for `markov.stationary`. A move to a state outside the set is blocked."""
        rates, targets = np.hstack(self.rates(fields)), np.hstack([self._up, self._down])
        rows, moves = np.nonzero(targets >= 0)
        shape = (len(rates), len(rates))
        q = sparse.csr_array((rates[rows, moves], (rows, targets[rows, moves])), shape=shape)
        return q - sparse.diags_array(rates.sum(1))

    def _balance(self, fields: Fields) -> tuple[np.ndarray, Any]:
        """The stationary law and -log π(0).

        A general solver would lose the small probabilities. So this balances the flows on one
        path from each state to the empty one, then proves πQ = 0 state by state.
        """
        up, down = self.rates(fields)
        rows, service = np.arange(len(up)), (self.states > 0).argmax(1)
        parent = np.where(rows > 0, self._down[rows, service], 0)
        if (parent < 0).any():
            raise ValueError("The states are not coordinate-convex. Solve the generator instead.")
        weight = np.append(1.0, up[parent, service][1:] / down[rows, service][1:])
        # Each pass doubles the length of every path. Powers of 2 are kept apart, against overflow.
        power = np.zeros(len(rows), int)
        while True:
            shift = np.frexp(abs(weight))[1]
            weight, power = weight * 2.0**-shift, power + shift
            if not parent.any():
                break
            weight, power = weight * weight[parent], power + power[parent]
            parent = parent[parent]
        top = power[weight != 0].max()
        weight = weight * 2.0 ** np.minimum(power - top, 0)
        law = weight / weight.sum()

        leaving = law * (up + down).sum(1)
        columns = np.arange(up.shape[1])
        entering = sum(
            ((law[:, None] * rate)[source, columns] * (source >= 0)).sum(1)
            for rate, source in ((up, self._down), (down, self._up))
        )
        lost = _TINY * abs(up + down).max()
        if not (abs(entering - leaving) <= _IMBALANCE * abs(leaving) + lost).all():
            raise ArithmeticError("The oracle's law does not satisfy the balance equations.")
        return law, np.log(weight.sum()) + top * math.log(2)

    def law(self, fields: Fields) -> np.ndarray:
        """The stationary probability of each state, small ones to full relative accuracy."""
        return self._balance(fields)[0]

    def measures(self, fields: Fields, law: np.ndarray | None = None) -> dict[str, Any]:
        """The measures under the stationary law, or under a given one.

        Throughput is the flow of accepted requests, so that Little's law is not assumed.
        """
        found = {}
        if law is None:
            law, found["log_g"] = self._balance(fields)
        mean, offered = law @ self.states, law[:, None] * self._appetite(fields)
        total, congestion = offered.sum(0), law @ self.full
        lost = (offered * self.full).sum(0) / np.where(total == 0, 1, total)
        needs = fields.get("requirements")
        return found | {
            "mean": mean,
            "occupancy": np.reshape([] if needs is None else needs, (-1, len(mean))) @ mean,
            "variance": law @ (self.states - mean) ** 2,
            "throughput": law @ self.rates(fields)[0],
            "blocking": np.where(total == 0, congestion, lost),
            "congestion": congestion,
        }

    def deviations(self, fields: Fields) -> np.ndarray:
        """x - E(x) in each state, (S, N). Taken in two steps, it keeps a tiny gap's digits."""
        law = self.law(fields)
        gap = self.states - np.round((law @ self.states).real)
        return gap - law @ gap

    def covariance(self, fields: Fields) -> np.ndarray:
        """cov(x_i, x_j), (N, N)."""
        gap = self.deviations(fields)
        return (self.law(fields) * gap.T) @ gap


def phase_type_measures(
    chain: Chain, fields: Fields, holding: Sequence[PhaseType], most: int = 20_000
) -> dict[str, Any]:
    """`Chain.measures` and "law" when holding times are phase-type, by a chain of the phases.

    Each of `holding` gives a shape, which is scaled to the mean 1/μ_i.
    """
    starts, generators = [], []
    for (start, generator), rate in zip(holding, fields["service_rate"], strict=True):
        mean = -np.linalg.solve(generator, np.ones(len(start))) @ start
        starts.append(np.asarray(start))
        generators.append(np.asarray(generator) * mean * rate)
    place = {tuple(state): row for row, state in enumerate(chain.states.tolist())}
    arrivals = chain.rates(fields)[0]

    # A state holds, for each service, the number of its requests in each phase.
    def row(state: tuple[Any, ...]) -> int:
        return place[tuple(sum(phases) for phases in state)]

    def moves(state: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], complex]]:
        def moved(i: int, old: int | None, new: int | None) -> tuple[Any, ...]:
            phases = tuple(n - (k == old) + (k == new) for k, n in enumerate(state[i]))
            return (*state[:i], phases, *state[i + 1 :])

        for i, (start, generator) in enumerate(zip(starts, generators, strict=True)):
            for k, count in enumerate(state[i]):
                yield moved(i, None, k), arrivals[row(state), i] * start[k]
                yield moved(i, k, None), -count * generator[k].sum()
                for other in range(len(start)):
                    yield moved(i, k, other), count * generator[k, other]

    states, generator = markov.explore(tuple((0,) * len(s) for s in starts), moves, most)
    detailed = markov.stationary(generator)
    law = np.zeros(len(place), detailed.dtype)
    np.add.at(law, [row(state) for state in states], detailed)
    return chain.measures(fields, law) | {"law": law}
