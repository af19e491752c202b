"""Waits and response times, from the Markov chain of a network with one customer marked.

No product form, arrival theorem or transform is used. A state lists the customers at each station,
in their order of arrival where that matters. The stationary law and the rates of the events give
the states in which a customer starts, and the time until it ends is a first passage.

Classes do not switch, mean visits are 0 or 1 in the order of the stations, and an open class with
no limit is cut off. Times and rates may be complex, for `differences.complex_step`.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, stats
from scipy.sparse import linalg

from ._traffic import Fields

# The classes of the customers at each station. The marked one has its class less the classes.
State = tuple[tuple[int, ...], ...]
_OUTSIDE = -1


class TooManyStates(Exception):
    """The chain is larger than it was allowed to be."""


class _Event(NamedTuple):
    """One customer moves. `others` is the state without it."""

    rate: Any
    others: State
    who: int
    origin: int
    to: int
    starts_job: bool = False
    ends_job: bool = False
    abandons: bool = False
    blocked: bool = False


class Passage(NamedTuple):
    """A phase-type time, which may also be 0 or never end."""

    at_once: Any
    start: np.ndarray
    generator: Any
    # The rate at which each state ends the time.
    ends: np.ndarray

    def _within(self, t: Any) -> tuple[Any, Any]:
        """P(T ≤ t) and the density, by uniformization."""
        speed = 1.05 * abs(self.generator.diagonal()).max(initial=1.0)
        mean = speed * t
        steps = np.arange(int(mean.real + 12 * math.sqrt(mean.real) + 40))
        weights = stats.poisson.pmf(steps, mean.real)
        if np.iscomplexobj(mean):
            weights = weights * np.exp(1j * mean.imag * (steps / mean.real - 1))
        backward, law, flows = self.generator.T.tocsr() / speed, self.start, []
        for _ in steps:
            flows.append(law @ self.ends)
            law = law + backward @ law
        ended = np.append(0.0, np.cumsum(flows[:-1])) / speed
        return self.at_once + weights @ ended, weights @ np.array(flows)

    def cdf(self, t: Any) -> Any:
        """P(T ≤ t)"""
        return self._within(t)[0]

    def _moments(self) -> tuple[Any, Any]:
        """P(T < ∞) and E[T; T < ∞]."""
        solve = linalg.splu(-self.generator.tocsc()).solve
        ending = solve(self.ends)
        return self.at_once + self.start @ ending, self.start @ solve(ending)

    def mean(self) -> Any:
        """E[T], given that it ends."""
        ending, mean = self._moments()
        return mean / ending

    def percentile(self, level: float) -> Any:
        """That of T, given that it ends. A last Newton step carries any complex part."""
        share, high = level / 100 * self._moments()[0], self.mean().real
        while (self.cdf(high) - share).real < 0:
            high *= 2
        t = optimize.brentq(lambda t: (self.cdf(t) - share).real, 0, high, xtol=1e-13 * high)
        reached, density = self._within(t)
        return t + (share - reached) / density.real


class Chain:
    """The network's chain, with at most `cutoff` customers of each unlimited open class."""

    def __init__(self, fields: Fields, cutoff: int = 0, most_states: int = 10**5) -> None:
        self._fields, self._cutoff, self._most_states = fields, cutoff, most_states
        self._time = np.asarray(fields["service_time"])
        stations, self._classes = self._time.shape
        first: State = ((),) * stations
        for r, count in enumerate(fields["population"]):
            for _ in range(0 if fields["think_time"][r] != 0 else count or 0):
                first = self._placed(first, r, next(self._onward(_OUTSIDE, r))[0])
        self.states, generator, _ = self._explore([first], lambda _: False, lambda _: False)
        # The first state's weight is 1, and the balance equations give the others.
        rest = linalg.spsolve(generator[1:, 1:].T.tocsc(), -generator[[0], 1:].toarray()[0])
        self.law = np.append(1.0, rest) / (1 + rest.sum())
        self._flows = [
            event._replace(rate=share * event.rate)
            for state, share in zip(self.states, self.law, strict=True)
            for event in self._events(state)
        ]

    def _in_order(self, station: int) -> bool:
        return self._fields["discipline"][station] == "fcfs"

    def _placed(self, state: State, who: int, station: int) -> State:
        if station == _OUTSIDE:
            return state
        line = (*state[station], who)
        line = line if self._in_order(station) else tuple(sorted(line))
        return (*state[:station], line, *state[station + 1 :])

    def _onward(self, origin: int, r: int) -> Iterator[tuple[int, Any]]:
        """Each next station of a job with its probability. A job that ends goes outside."""
        fields = self._fields
        if fields["routing"] is None:
            later = np.flatnonzero(fields["visits"][:, r] * self._time[:, r])
            yield next((int(i) for i in later if i > origin), _OUTSIDE), 1.0
            return
        entry, routing = np.asarray(fields["entry"])[:, r], np.asarray(fields["routing"])
        row = (
            entry if origin == _OUTSIDE else (routing[r] if routing.ndim == 3 else routing)[origin]
        )
        if origin != _OUTSIDE and fields["population"][r] is not None:
            row = row * (entry == 0)
        shares = [*enumerate(row), (_OUTSIDE, 1 - row.sum())]
        yield from ((to, share) for to, share in shares if abs(share) > 1e-12)

    def _events(self, state: State) -> Iterator[_Event]:
        fields = self._fields
        for r, population in enumerate(fields["population"]):
            held = sum(who % self._classes == r for line in state for who in line)
            limit = fields["limit"][r]
            if population is not None:
                rate = (population - held) / fields["think_time"][r] if held < population else 0
            else:
                factor = (
                    [1.0] if fields["arrival_factor"][r] is None else fields["arrival_factor"][r]
                )
                rate = fields["arrival_rate"][r] * factor[min(held, len(factor) - 1)]
                if held >= (self._cutoff if limit is None else limit):
                    yield _Event(rate, state, r, _OUTSIDE, _OUTSIDE, blocked=limit is not None)
                    continue
            for to, share in self._onward(_OUTSIDE, r) if rate != 0 else ():
                yield _Event(rate * share, state, r, _OUTSIDE, to, starts_job=True)
        for i, line in enumerate(state):
            for place in range(len(line)):
                yield from self._departures(state, i, place)

    def _departures(self, state: State, i: int, place: int) -> Iterator[_Event]:
        fields, line = self._fields, state[i]
        who, servers = line[place], fields["servers"][i]
        r, others = (
            who % self._classes,
            (*state[:i], line[:place] + line[place + 1 :], *state[i + 1 :]),
        )
        if self._in_order(i) and place >= servers:
            if (patience := fields["patience"][r]) is not None:
                yield _Event(1 / patience, others, who, i, _OUTSIDE, abandons=True)
            return
        speeds = [1.0] if fields["rates"][i] is None else fields["rates"][i]
        rate = speeds[min(len(line), len(speeds)) - 1] / self._time[i, r]
        if not self._in_order(i):
            rate *= min(servers / len(line), 1)
        at_once = fields["population"][r] is not None and fields["think_time"][r] == 0
        for to, share in self._onward(i, r):
            ends = to == _OUTSIDE
            for first, part in self._onward(to, r) if ends and at_once else [(to, 1.0)]:
                yield _Event(rate * share * part, others, who, i, first, ends and at_once, ends)

    def _explore(
        self, seeds: list[State], ends: Callable[[_Event], bool], over: Callable[[State], bool]
    ) -> tuple[list[State], Any, np.ndarray]:
        """The states that the seeds lead to, their generator, and the rate of ending in each."""
        states, index = list(seeds), {state: k for k, state in enumerate(seeds)}
        entries, ending = [], []
        for k, state in enumerate(states):
            ending.append(0.0)
            for event in self._events(state):
                entries.append((k, k, -event.rate))
                after = self._placed(event.others, event.who, event.to)
                if event.who < 0 and event.abandons:
                    continue
                if (event.who < 0 and ends(event)) or over(after):
                    ending[k] += event.rate
                    continue
                if index.setdefault(after, len(states)) == len(states):
                    states.append(after)
                entries.append((k, index[after], event.rate))
            if len(states) > self._most_states:
                raise TooManyStates
        rows, columns, rates = zip(*entries, strict=True) if entries else ((), (), ())
        generator = sparse.csr_array((rates, (rows, columns)), shape=(len(states),) * 2)
        return states, generator, np.array(ending, generator.dtype)

    def _passage(
        self,
        starts: list[_Event],
        ends: Callable[[_Event], bool],
        over: Callable[[State], bool] = lambda _: False,
    ) -> Passage:
        """The time from one of these until the customer's event `ends`, or a state is `over`."""
        total, first = sum(event.rate for event in starts), dict[State, Any]()
        for event in starts:
            state = self._placed(event.others, event.who - self._classes, event.to)
            first[state] = first.get(state, 0.0) + event.rate / total
        seeds = [state for state in first if not over(state)]
        states, generator, ending = self._explore(seeds, ends, over)
        at_once = sum(share for state, share in first.items() if over(state))
        start = np.pad([first[state] for state in seeds], (0, len(states) - len(seeds)))
        return Passage(at_once, start, generator, ending)

    def _arrivals(self, station: int, r: int) -> list[_Event]:
        return [event for event in self._flows if event.who == r and event.to == station]

    def response(self, r: int) -> Passage:
        """The time of a job of class r."""
        starts = [event for event in self._flows if event.who == r and event.starts_job]
        return self._passage(starts, lambda event: event.ends_job)

    def stay(self, station: int, r: int) -> Passage:
        """The time of one visit."""
        return self._passage(self._arrivals(station, r), lambda _: True)

    def wait(self, station: int, r: int) -> Passage:
        """The time until service starts, in one visit to an FCFS station."""
        servers = int(self._fields["servers"][station])

        def served(state: State) -> bool:
            return any(who < 0 for who in state[station][:servers])

        return self._passage(self._arrivals(station, r), lambda _: False, served)

    def share(self, r: int, kind: str) -> Any:
        """The share of an open class's arrivals that is "blocked", or that "abandons"."""
        own = [event for event in self._flows if event.who == r]
        offered = sum(event.rate for event in own if event.starts_job or event.blocked)
        return sum(event.rate for event in own if getattr(event, kind)) / offered

    def flow(self, r: int) -> Any:
        """The rate at which jobs of class r start."""
        return sum(event.rate for event in self._flows if event.who == r and event.starts_job)
