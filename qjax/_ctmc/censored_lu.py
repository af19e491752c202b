"""Solve πQ = 0 and the Poisson equations of a sparse chain, with one factorization.

Sparse LU subtracts. It loses about as many digits as there are in the mean number of jumps that the
chain needs to leave the states being eliminated. GTH loses none, but is dense. So the work is
split. One state is kept from each group that the chain seldom leaves, and these form the censoring
set. The other states soon reach it, so sparse LU eliminates them accurately. GTH then solves the
small censored chain on the states that are kept.

The cost is that of the LU, which depends on the order of elimination. It is repeated when the
censoring set proves too small. Each equation then costs a pair of triangular solves.

References:
    Meyer (1989), Stochastic complementation, uncoupling Markov chains, and the theory of nearly
    reducible systems, SIAM Review 31.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qjax._core.arrays import Values, ratio
from qjax._core.errors import IllConditionedError
from qjax._ctmc.graph import Graph, Potentials
from qjax._ctmc.gth import GTH

# The mean number of jumps to the censoring set that is aimed for, and the most that is accepted.
_FEW_JUMPS, _MOST_JUMPS = 1e6, 1e8
# How often the censoring set may grow, and by how many states at a time.
_ROUNDS, _NEW_STATES = 12, 16
_POWER_STEPS = 200
_ROUNDING = 1e-14

_LinearMap = Callable[[np.ndarray], Values]


class CensoredLU:
    """The factors of −Q, for concrete rates and a chain with one closed class.

    Attributes:
        distribution: (S,) the stationary distribution.
        rounding: about the most relative error that any of its entries has.
    """

    def __init__(self, graph: Graph, rates: np.ndarray) -> None:
        from scipy import sparse

        # The order comes first, since it may refuse a chain that would not fit.
        self._graph, order = graph, self._order(graph, rates)
        self.rounding = np.finfo(float).eps * (graph.size + 10)
        used = (rates > 0) & (graph.source != graph.target)
        rate, source, target = (
            part[used] for part in np.broadcast_arrays(rates, graph.source, graph.target)
        )
        self._rates = sparse.csr_array((rate, (source, target)), shape=(graph.size,) * 2)
        self._outflow = np.bincount(source, rate, graph.size).astype(float)
        with np.errstate(all="ignore"):
            likely = rate > 1e-3 * self._outflow[source]
            self._likely = source[likely], target[likely]
            self._choose_kept(order)
            self._censor()
        if not np.isfinite(self.distribution).all():
            raise IllConditionedError("its probabilities are beyond their range")

    def _order(self, graph: Graph, rates: np.ndarray) -> np.ndarray | None:
        return None if graph.order is None else graph.order(rates)

    def _peaks(self, visits: np.ndarray, share: float) -> np.ndarray:
        """The most visited states that have no likely move to one that is visited more."""
        order = np.argsort(-np.nan_to_num(visits, nan=np.inf), kind="stable")
        rank, (source, target) = np.argsort(order), self._likely
        peak = ~(visits < share * visits[order[0]])
        peak[source[rank[target] < rank[source]]] = False
        return order[peak[order]][:_NEW_STATES]

    def _choose_kept(self, order: np.ndarray | None) -> None:
        """Grow the censoring set until every state soon reaches it, and factor the rest."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if order is None:
            order = reverse_cuthill_mckee(self._rates)
        # The power method shows roughly where the jump chain gathers, which often saves an LU.
        backward, visits = self._rates.T, np.ones(len(order))
        for _ in range(min(_POWER_STEPS, len(visits) // 2)):
            visits = 0.25 * visits + 0.75 * (backward @ (visits / self._outflow))
        peaks = self._peaks(visits, 0.1)[: 1 if visits.max() < 4 else None]
        # An absorbing state has no pivot, so it must be kept.
        self._kept = np.union1d(peaks, np.flatnonzero(self._outflow == 0))
        for attempt in range(1, _ROUNDS + 1):
            self._rest = rest = order[~np.isin(order, self._kept)]
            try:
                self._factor(leak=0.0)
                jumps = abs(self._solve_rest(self._outflow[rest])).max(initial=0.0)
            except RuntimeError:
                # A pivot cancelled to 0. With a leak the factors still show where that was.
                self._factor(leak=1e-12)
                jumps = np.inf
            if jumps <= (_FEW_JUMPS if attempt < _ROUNDS else _MOST_JUMPS):
                self.rounding += np.finfo(float).eps * jumps
                return
            visits = np.zeros(len(order))
            visits[rest] = abs(self._solve_rest(np.ones(len(rest)), "T")) * self._outflow[rest]
            self._kept = np.union1d(self._kept, self._peaks(visits, 1e-6))
        raise IllConditionedError("its states fall into too many groups that it seldom leaves")

    def _factor(self, leak: float) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        rest = self._rest
        # The old factors go first, so that two sets are never held at once.
        self._lu: Any = None
        if not np.isfinite(self._outflow[rest]).all():
            raise IllConditionedError("its rates are beyond their range")
        if len(rest):
            diagonal = sparse.diags_array(self._outflow[rest] * (1 + leak))
            # An M-matrix needs no pivoting, which would spoil both the order and the signs.
            self._lu = splu(
                (diagonal - self._rates[rest][:, rest]).tocsc(),
                permc_spec="NATURAL",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )

    def _solve_rest(self, b: np.ndarray, transposed: str = "N") -> np.ndarray:
        return b if self._lu is None else self._lu.solve(b, transposed)

    def _censor(self) -> None:
        """Solve the censored chain, and extend its distribution to all states."""
        kept, rest = self._kept, self._rest
        self._from_kept = self._rates[kept]
        # From each state, the probability that each kept state is the first one reached.
        self._hitting = np.ones((self._graph.size, len(kept)))
        if len(kept) > 1:
            self._hitting[kept] = np.eye(len(kept))
            self._hitting[rest] = self._solve_rest(self._rates[:, kept][rest].toarray())
        self._censored = GTH(self._from_kept @ self._hitting)
        weights = self._extend(self._censored.distribution, np.zeros(self._graph.size))
        self.distribution = weights / weights.sum()

    def _extend(self, at_kept: Values, a: Values) -> np.ndarray:
        """x with these values at the kept states, and −x·Q = a at the others."""
        x = np.zeros(len(a))
        x[self._kept] = at_kept
        x[self._rest] = self._solve_rest((a + self._from_kept.T @ at_kept)[self._rest], "T")
        return x

    def _split(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What r accumulates until a kept state is reached, and the r of the censored chain."""
        local = np.zeros(len(r))
        local[self._rest] = self._solve_rest(r[self._rest])
        return local, r[self._kept] + self._from_kept @ local

    def _join(
        self, local: np.ndarray, between: Values, drift: _LinearMap | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """g and its differences, from its local part and its differences `between` kept states.

        g is the local part plus an average of its values at the kept states. For each transition,
        those values are measured from the kept state nearest to its source. So they are small
        where their weight is not.
        """
        change = drift or self._graph.differences
        differences = change(local)
        if len(between) > 1:
            nearest = self._hitting.argmax(1)[np.s_[:, None] if drift else self._graph.source]
            for hitting, offset in zip(self._hitting.T, between, strict=True):
                differences += change(hitting) * offset[nearest]
        return local + self._hitting @ between[:, self._censored.root], np.asarray(differences)

    def solve(self, r: np.ndarray) -> np.ndarray:
        """g with −Q·g = r, except at one probable state, where g is 0."""
        local, censored = self._split(r)
        return local + self._hitting @ self._censored.solve(censored)

    def solve_with_differences(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`solve(r)` and its change over each transition, as a linear map of r."""
        local, censored = self._split(r)
        return self._join(local, self._censored.differences(censored))

    def solve_transposed(self, a: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """The transpose of the linear map `solve_with_differences`."""
        graph, count = self._graph, len(self._kept)
        between = np.zeros((count, count))
        if count > 1:
            nearest = self._hitting.argmax(1)
            for k, hitting in enumerate(self._hitting.T):
                gain = graph.outflow(flows * graph.differences(hitting))
                between[k] = np.bincount(nearest, gain, count)
        between[:, self._censored.root] += a @ self._hitting
        at_kept = self._censored.differences_transposed(between)
        return self._extend(at_kept, a + graph.net_inflow(flows))

    def poisson(self, r: Values, size: Values, drift: _LinearMap | None = None) -> Potentials:
        """Solve −Q·g = r, where r has mean 0 and is a difference of terms of this `size`.

        A caller who needs only weighted sums of the differences out of each state can give the map
        `drift` from g to those sums, (S, K). They then take the place of the differences.
        """
        local, censored = self._split(np.asarray(r))
        if len(censored) == 1:
            return Potentials(*self._join(local, np.zeros((1, 1)), drift), np.zeros(()))
        local_size, censored_size = self._split(np.asarray(size))
        between, error = self._censored.bounded_differences(censored, _ROUNDING * censored_size)
        error_bound = ratio(error, abs(between) + local_size.max()).max()
        return Potentials(*self._join(local, between, drift), error_bound)
