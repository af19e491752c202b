"""Any multi-queue quasi-birth-death process, as a Markov chain cut off at a total of customers."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .differences import complex_step, second_derivative

_RESIDUAL = 1e-11


class Move(NamedTuple):
    """A kind of transition: `change` (1, -1 or 0) at `queue`, from phase `source` to `target`.

    `rate` is one number, or one for each vector of counts. An empty queue has no departures.
    """

    rate: Any
    change: int = 0
    queue: int = 0
    source: int = 0
    target: int = 0


# Gives the same moves in the same order for any real or complex parameters and counts (S, s).
Moves = Callable[[np.ndarray, np.ndarray], Iterable[Move]]


def count_states(queues: int, phases: int, cutoff: int) -> int:
    """The most states that a `Chain` can have."""
    return math.comb(cutoff + queues, queues) * phases


def _counts(queues: int, cutoff: int) -> np.ndarray:
    """The vectors that sum to at most `cutoff`, in the order of their digits."""
    rows: list[tuple[int, ...]] = [()]
    for _ in range(queues):
        rows = [(*row, last) for row in rows for last in range(cutoff + 1 - sum(row))]
    return np.array(rows)


class Chain:
    """The states that the empty system in phase 0 leads to. Arrivals at `cutoff` are lost.

    Attributes:
        counts: (states, queues).
        phase, law: (states,).

    >>> def single(x, n):
    ...     return [Move(x[0], 1), Move(x[1], -1)]
    >>> chain = Chain(single, [1.0, 2.0], queues=1, phases=1, cutoff=60)
    >>> (chain.gradient().T @ chain.counts[:, 0]).round(9)
    array([ 2., -1.])
    """

    _edges: np.ndarray

    def __init__(self, moves: Moves, at: Any, queues: int, phases: int, cutoff: int) -> None:
        self.moves, self.at, self.cutoff = moves, np.asarray(at, float), cutoff
        self._vectors = _counts(queues, cutoff)
        source, target = self._list_edges(phases)
        size = len(self._vectors) * phases
        # A rate of 0 may still have a derivative, which leads to states of its own.
        nearby = self.at + 1e-3j * np.sqrt(2.0 + np.arange(self.at.size))
        used = self._rates(nearby) != 0
        graph = sparse.csr_array((np.ones(used.sum()), (source[used], target[used])), (size, size))
        kept = np.sort(csgraph.breadth_first_order(graph, 0, return_predecessors=False))
        place = np.full(size, -1)
        place[kept] = np.arange(len(kept))
        used &= place[source] >= 0
        self._edges = self._edges[used]
        self._source, self._target = place[source[used]], place[target[used]]
        self.counts, self.phase = self._vectors[kept // phases], kept % phases
        self.law, self._response = self._solve(self._rates(self.at))

    def _list_edges(self, phases: int) -> tuple[np.ndarray, np.ndarray]:
        vectors = self._vectors
        row = {vector: i for i, vector in enumerate(map(tuple, vectors.tolist()))}
        ends = {}
        sources, targets = [], []
        for move in self.moves(self.at, vectors):
            if (step := (move.queue, move.change)) not in ends:
                moved = vectors + move.change * (np.arange(vectors.shape[1]) == move.queue)
                ends[step] = np.array([row.get(v, -1) for v in map(tuple, moved.tolist())])
            sources.append(np.arange(len(vectors)) * phases + move.source)
            targets.append(ends[step] * phases + move.target)
        source, target = np.concatenate(sources), np.concatenate(targets)
        self._edges = np.flatnonzero((target >= 0) & (target != source))
        return source[self._edges], target[self._edges]

    def _rates(self, x: np.ndarray) -> np.ndarray:
        ones = np.ones(len(self._vectors))
        return np.concatenate([ones * m.rate for m in self.moves(x, self._vectors)])[self._edges]

    def _inflow(self, weights: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """weights·Q, for the generator Q with these rates."""
        flow, size = weights[self._source] * rates, len(weights)
        return np.bincount(self._target, flow, size) - np.bincount(self._source, flow, size)

    def _solve(self, rates: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The law for these rates, and a function that gives the y with yQ + inflow = 0 = Σy."""
        size = len(self.phase)
        moves = sparse.csr_array((rates, (self._source, self._target)), (size, size))
        moves.eliminate_zeros()
        _, label = csgraph.connected_components(moves, connection="strong")
        source, target = (label[ends] for ends in moves.nonzero())
        recurrent = np.flatnonzero(~np.isin(label, source[source != target]))
        if (classes := len(set(label[recurrent]))) != 1:
            raise ValueError(f"The chain has {classes} closed classes, so no one stationary law.")
        # A leak at one recurrent state makes Q regular. What leaks is put back there, so the
        # balance equations stand, and no dense row of ones spoils the factors.
        leak = np.zeros(size)
        leak[recurrent[self.counts[recurrent].sum(1).argmin()]] = rates.max(initial=0.0) or 1.0
        system = sparse.csc_array(sparse.diags_array(moves.sum(1) + leak) - moves.T)
        factors = splu(
            system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        law = factors.solve(leak)
        law /= law.sum()
        imbalance = abs(self._inflow(law, rates)).max()
        if not imbalance <= _RESIDUAL * (law * moves.sum(1)).max():
            raise ArithmeticError(f"The balance equations are off by {imbalance:.3g}.")

        def response(inflow: np.ndarray) -> np.ndarray:
            y = factors.solve(inflow)
            return y - y.sum() * law

        return law, response

    def _along(self, direction: Any) -> Callable[[Any], np.ndarray]:
        return lambda step: self._rates(self.at + step * np.asarray(direction))

    def slope(self, direction: Any) -> np.ndarray:
        """The derivative π′ of `law` along a direction of the parameters: π′Q + πQ′ = 0."""
        return self._response(self._inflow(self.law, complex_step(self._along(direction), 0.0)))

    def gradient(self) -> np.ndarray:
        """The derivatives of `law`, shape (states, parameters)."""
        return np.column_stack([self.slope(unit) for unit in np.eye(self.at.size)])

    def curvature(self, direction: Any) -> np.ndarray:
        """The second derivative: π″Q + 2π′Q′ + πQ″ = 0.

        The rates must be analytic up to about one `direction` from the parameters.
        """
        rates = self._along(direction)
        first = self._inflow(self.slope(direction), complex_step(rates, 0.0))
        return self._response(2 * first + self._inflow(self.law, second_derivative(rates, 0.0)))

    def expansion(self, load: float, gain: float) -> np.ndarray:
        """The Taylor coefficients of `law`, then of its derivatives: (cutoff + 1, states, 1 + R).

        Arrival rates are multiplied by χ/`load`, and the variable is θ = (1 + G)χ/(1 + Gχ), where
        G is `gain`. The cut changes none of these coefficients, as a lost arrival is of the order
        `cutoff` + 1. With Q = Q₀ + χQ₁, the balance equations are π(A + θB) = 0 for A = (1 + G)Q₀
        and B = Q₁ − GQ₀. So π_k A + π_(k−1) B = 0, which is solved on the whole chain at once.
        """
        level = self.counts.sum(1)
        arrival = level[self._target] > level[self._source]
        rates = np.vstack([self._rates(self.at), complex_step(self._rates, self.at).T])
        a, b = rates * ~arrival * (1 + gain), rates * np.where(arrival, 1 / load, -gain)
        (empty, response), flow = self._solve(a[0]), self._inflow
        found, last = [], np.zeros((len(rates), len(level)))
        for k in range(self.cutoff + 1):
            value = response(flow(last[0], b[0])) if k else empty
            slopes = [
                response(flow(value, a[r]) + flow(last[0], b[r]) + flow(last[r], b[0]))
                for r in range(1, len(rates))
            ]
            last = np.array([value, *slopes])
            found.append(last.T)
        return np.array(found)

    @property
    def decay(self) -> float:
        """The largest ratio of P(|N| = l + 1) to P(|N| = l) in the upper half of the levels."""
        levels = np.bincount(self.counts.sum(1), self.law, self.cutoff + 1)
        # The last level is left out: no departure refills it, so its ratio is not typical.
        upper = levels[(self.cutoff - 1) // 2 : -1]
        return float((upper[1:] / np.maximum(upper[:-1], 1e-300)).max())

    @property
    def cut_mass(self) -> float:
        """A bound on P(|N| ≥ cutoff) without the cut, if the levels keep falling by `decay`."""
        edge = self.law[self.counts.sum(1) >= self.cutoff - 1].sum()
        return float(edge / (1 - self.decay)) if self.decay < 1 else math.inf


def longest_cutoff(queues: int, phases: int) -> int:
    """The largest cutoff that takes a second or two. Factors fill in across each level."""
    cutoff = 0
    while (
        count_states(queues, phases, cutoff + 1) <= 150_000
        and count_states(queues - 1, phases, cutoff + 1) <= 2_500
    ):
        cutoff += 1
    return cutoff


def long_enough(
    moves: Moves, at: Any, queues: int, phases: int, wanted: float = 1e-14, least: float = 1e-6
) -> Chain | None:
    """A chain whose `cut_mass` is below `wanted`, or else as near as is affordable.

    None if no affordable chain cuts off less than `least`.
    """
    longest = longest_cutoff(queues, phases)
    if longest < 6:
        return None
    cutoff = min(12, longest)
    while True:
        chain = Chain(moves, at, queues, phases, cutoff)
        if chain.cut_mass <= wanted or cutoff == longest:
            return chain if chain.cut_mass <= least else None
        if chain.decay >= 1:
            cutoff = min(2 * cutoff, longest)
        elif chain.cut_mass * chain.decay ** (longest - cutoff) > 100 * least:
            return None
        else:
            more = math.ceil(math.log(wanted / chain.cut_mass, chain.decay)) + 2
            # A short chain misjudges the decay, so a long way is taken in steps.
            cutoff = min(cutoff + more, 8 * cutoff, longest)
