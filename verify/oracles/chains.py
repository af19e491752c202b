"""Any finite Markov chain: its law, potentials, transients and passages.

The rates may be complex, so the complex step and Cauchy's integral differentiate every result.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .events import Moves
from .state_reduction import Reduction

# Over a time in which the fastest state is left once, the last of these terms is below 1e-18.
_TAYLOR_TERMS = 26


def _reached(edges: Any, sources: np.ndarray) -> np.ndarray:
    """Which states some path leads to from one of the `sources`, which are a mask."""
    if not sources.any():
        return sources
    starts = np.flatnonzero(sources)
    return np.isfinite(csgraph.dijkstra(edges, indices=starts, unweighted=True, min_only=True))


class Chain:
    """The chain in which each of the `moves` has its entry of `rates`. Sets of states are masks.

    Which states lead to which is decided by the rates whose real part is not 0.
    """

    def __init__(self, moves: Moves, rates: np.ndarray) -> None:
        self.moves, self.rates, self.size = moves, rates, len(moves.states)
        real = (moves.source != moves.target) & (rates != 0)
        ends = moves.source[real], moves.target[real]
        self.between = sparse.csr_array((rates[real], ends), (self.size, self.size))
        self.outflow = self.between.sum(1)
        self.first = np.arange(self.size) == moves.start
        self._edges = sparse.csr_matrix(self.between.real != 0)

    def nearby(self, rates: np.ndarray) -> "Chain":
        """The chain with rates of about the same sizes, in which the same states are likely."""
        chain = Chain(self.moves, rates)
        if len(self.closed_classes) == 1:
            chain._root = self._root
        return chain

    def stopped(self, states: np.ndarray) -> "Chain":
        """The chain that never leaves these states."""
        return Chain(self.moves, np.where(states[self.moves.source], 0, self.rates))

    def leading_to(self, states: np.ndarray) -> np.ndarray:
        """The states from which one of these can be reached."""
        return _reached(self._edges.T, states)

    @functools.cached_property
    def reachable(self) -> np.ndarray:
        """The states that the start leads to."""
        return _reached(self._edges, self.first)

    @functools.cached_property
    def closed_classes(self) -> list[np.ndarray]:
        """The rows of each communicating class that the start leads to and no move leaves."""
        label = csgraph.connected_components(self._edges, connection="strong")[1]
        source, target = (label[ends] for ends in self._edges.nonzero())
        closed = np.setdiff1d(label[self.reachable], source[source != target])
        return [np.flatnonzero(label == each) for each in closed]

    def _within(self, live: np.ndarray) -> Reduction:
        rows = self.between[live]
        return Reduction(rows[:, live], rows @ (1.0 * ~live))

    @functools.cached_property
    def _root(self) -> np.ndarray:
        """A likely state, so that no ratio to its probability overflows."""
        (members,) = self.closed_classes
        # A very slow exit from every state needs no root, and hardly changes the shares of time.
        leak = np.full(len(members), 1e-60 * (abs(self.outflow).max() or 1.0))
        times = Reduction(abs(self.between[members][:, members]), leak).occupation(leak)
        return np.arange(self.size) == members[times.argmax()]

    @functools.cached_property
    def returning(self) -> np.ndarray:
        """The states from which the chain is sure to enter its one closed class."""
        return ~self.leading_to(~self.leading_to(self._root))

    @functools.cached_property
    def _excursions(self) -> tuple[np.ndarray, Reduction]:
        away = self.returning & ~self._root
        return away, self._within(away)

    @functools.cached_property
    def law(self) -> np.ndarray:
        """π, from the time in each state for each unit of time in the root."""
        away, excursions = self._excursions
        times = self._root.astype(self.between.dtype)
        times[away] = excursions.occupation((times @ self.between)[away])
        return times / times.sum()

    def throughput(self, events: int) -> np.ndarray:
        """How often each event happens in the long run."""
        flows = self.law[self.moves.source] * self.rates
        return np.array([flows[self.moves.event == number].sum() for number in range(events)])

    def until_return(self, reward: np.ndarray) -> np.ndarray:
        """The mean integral of `reward` up to a likely state. It is 0 where that is not sure."""
        away, excursions = self._excursions
        total = np.zeros(self.size, np.result_type(self.between.dtype, reward))
        total[away] = excursions.accumulated(reward[away])
        return total

    def potentials(self, f: np.ndarray) -> np.ndarray:
        """The g with Qg = πf − f and πg = 0, in the states that are `returning`."""
        g = self.until_return(f - self.law @ f)
        return g - self.law @ g

    def transient(self, f: np.ndarray, times: Any) -> np.ndarray:
        """The mean of f at each time, by short steps of Taylor's series for exp(Qt)·f."""
        generator = (self.between - sparse.diags_array(self.outflow)).tocsr()
        means = []
        for time in times:
            steps, x = math.ceil(abs(time) * abs(self.outflow).max()), f
            for _ in range(steps):
                term = x
                for power in range(1, _TAYLOR_TERMS):
                    term = generator @ term * (time / steps / power)
                    x = x + term
            means.append(x[self.moves.start])
        return np.array(means)

    def _from_start(self, live: np.ndarray, reward: np.ndarray) -> Any:
        # States behind the target play no part, and their own passages could overflow.
        moving = sparse.csr_matrix(self.stopped(~live).between != 0)
        live = live & _reached(moving, self.first)
        return self._within(live).accumulated(reward[live])[self.first[live]].sum()

    def absorption(self, target: np.ndarray, avoid: np.ndarray | None = None) -> Any:
        """The probability of ever reaching `target`, before any other state of `avoid`."""
        if target[self.moves.start]:
            return 1.0
        chain = self if avoid is None else self.stopped(avoid)
        return self._from_start(chain.leading_to(target) & ~target, self.between @ (1.0 * target))

    def sure_to_reach(self, target: np.ndarray) -> np.ndarray:
        """The states from which `target` is reached with probability 1."""
        chain = self.stopped(target)
        return ~chain.leading_to(~chain.leading_to(target))

    def mean_passage(self, target: np.ndarray, counted: Any = True) -> Any:
        """The mean time in the `counted` states before `target`. Infinite unless that is sure."""
        sure = self.sure_to_reach(target)
        if not sure[self.moves.start]:
            return math.inf
        return self._from_start(sure & ~target, np.ones(self.size) * counted)

    def passage_cdf(self, target: np.ndarray, times: Any) -> np.ndarray:
        """The probability of having reached `target` by each time, and no edge before it."""
        return self.stopped(target | self.moves.edge).transient(1.0 * target, times)
