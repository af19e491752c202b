"""Closed networks with state-dependent rates, as Markov chains and as linear programs."""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .markov import stationary

_RESIDUAL = 1e-10
# Elimination without subtraction is used where it takes at most this many operations.
_MOST_WORK = 10**7


class Averages(NamedTuple):
    """The long-run behaviour under one table of rates and one of costs."""

    distribution: np.ndarray
    server_throughput: np.ndarray
    throughput: Any
    time_average: Any
    customer_average: Any
    queue_length: np.ndarray
    utilization: np.ndarray


def all_states(servers: int, customers: int) -> list[tuple[int, ...]]:
    """Every way to place the customers, in lexicographic order."""
    if servers == 1:
        return [(customers,)]
    return [
        (n, *rest) for n in range(customers + 1) for rest in all_states(servers - 1, customers - n)
    ]


def _law(generator: sparse.csr_array) -> np.ndarray:
    """The stationary law. In a narrow band, even tiny probabilities keep their relative accuracy.

    There it is found by the elimination of Grassmann, Taksar and Heyman.
    """
    size, (rows, columns) = generator.shape[0], generator.nonzero()
    band = int(abs(rows - columns).max(initial=0))
    if size * band**2 > _MOST_WORK:
        return stationary(generator)
    rates = generator.toarray()
    for k in range(size - 1, 0, -1):
        near = slice(max(k - band, 0), k)
        rates[near, k] /= rates[k, near].sum()
        rates[near, near] += rates[near, k, None] * rates[k, near]
    law = np.ones(size, rates.dtype)
    for k in range(1, size):
        near = slice(max(k - band, 0), k)
        law[k] = law[near] @ rates[near, k]
        if law[k].real > 1e50:
            law[: k + 1] /= law[k].real
    return law / law.sum()


def _solve(matrix: Any, target: np.ndarray) -> np.ndarray:
    matrix = sparse.csc_array(matrix)
    factors = splu(matrix)
    x = factors.solve(target)
    x += factors.solve(target - matrix @ x)
    error = abs(matrix @ x - target).max()
    if not error <= _RESIDUAL * (abs(matrix) @ abs(x)).max():
        raise ArithmeticError(f"The oracle's linear system is off by {error:.3g}.")
    return x


class Chain:
    """The moves of a closed network. Rates (S, M) and costs (S,) follow the rows of `states`.

    >>> chain = Chain([[0, 1], [1, 0]], all_states(2, 1))
    >>> chain.averages(np.array([[1.0, 3.0], [1.0, 3.0]]), np.ones(2)).distribution
    array([0.25, 0.75])
    """

    def __init__(self, routing: Any, states: Any) -> None:
        self.routing, self.states = np.asarray(routing, float), np.asarray(states)
        self.busy = self.states > 0
        self.size, self.servers = self.states.shape
        listed = [tuple(state) for state in self.states.tolist()]
        if sorted(listed) != all_states(self.servers, sum(listed[0])):
            raise ArithmeticError("The list of states is not that of a closed network.")
        self.row = {state: row for row, state in enumerate(listed)}
        self.source, self.server, self.destination, self.target = np.array(list(self._moves())).T
        self.chance = self._chances(self.routing)

    def _chances(self, routing: np.ndarray) -> np.ndarray:
        return (routing / routing.sum(1, keepdims=True))[self.server, self.destination]

    def rerouted(self, routing: np.ndarray) -> "Chain":
        """The chain with other weights, real or complex, on the same routes."""
        other = copy.copy(self)
        other.routing, other.chance = routing, self._chances(routing)
        return other

    def _moves(self) -> Iterator[tuple[int, int, int, int]]:
        routes = np.argwhere(self.routing > 0).tolist()
        for state, row in self.row.items():
            for i, j in routes:
                if state[i]:
                    after = list(state)
                    after[i] -= 1
                    after[j] += 1
                    yield row, i, j, self.row[tuple(after)]

    def total_rate(self, rates: np.ndarray) -> np.ndarray:
        """μ(n), the rate of completions in each state."""
        return (rates * self.busy).sum(-1)

    def generator(self, rates: np.ndarray) -> sparse.csr_array:
        """The generator B, for real or complex rates."""
        flow = rates[self.source, self.server] * self.chance * (self.source != self.target)
        places = np.r_[self.source, self.source], np.r_[self.target, self.source]
        return sparse.csr_array((np.r_[flow, -flow], places), shape=(self.size, self.size))

    def averages(self, rates: np.ndarray, costs: np.ndarray) -> Averages:
        """The averages, analytic in rates and costs, as the complex step needs."""
        law = _law(self.generator(rates))
        served, cost = law @ (rates * self.busy), law @ costs
        total = served.sum()
        return Averages(law, served, total, cost, cost / total, law @ self.states, law @ self.busy)

    def per_completion(self, rates: np.ndarray, costs: np.ndarray) -> float:
        """The mean cost between two completions, from the chain that is watched only at those."""
        stay = 1 / self.total_rate(rates)
        return _law(self.generator(rates * stay[:, None])) @ (costs * stay)

    def accumulated(self, rates: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The mean cost that is paid from each state until the likeliest one is reached."""
        generator = self.generator(rates)
        free = np.arange(self.size) != _law(generator).real.argmax()
        total = np.zeros(self.size, np.result_type(generator.dtype, costs))
        if free.any():
            total[free] = _solve(generator[free][:, free].astype(total.dtype), -costs[free])
        return total

    def potentials(
        self, rates: np.ndarray, costs: np.ndarray, criterion: str = "time"
    ) -> np.ndarray:
        """The g with πg = 0, and Bg = η_T − f for "time" or Bg = η^(f)μ − f for "customer"."""
        now = self.averages(rates, costs)
        by_customer = now.customer_average * self.total_rate(rates)
        g = self.accumulated(
            rates, costs - (now.time_average if criterion == "time" else by_customer)
        )
        return g - now.distribution @ g

    def propagation(
        self, rates: np.ndarray, costs: np.ndarray, on_waking: bool = True
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Equations (31) and (33) of Xia, Chen and Cao (2009), in the flattened c(n, k).

        They follow a delay through one completion. Without `on_waking`, a completion that ends an
        idle period leaves the delays of the other servers as they were.
        """
        n, i, j, after = self.source, self.server, self.destination, self.target
        chance = rates[n, i] * self.chance / self.total_rate(rates)[n]
        wakes = ~self.busy[n, j]
        # Each part says: with this weight, a delay of one server becomes a delay of another.
        parts = [(np.full(len(n), True), i, i, chance), (wakes, i, j, chance)]
        for other in range(self.servers):
            k, working = np.full(len(n), other), self.busy[n, other] & (i != other)
            kappa = np.ones(len(n), chance.dtype)
            scaled = working & (on_waking | ~wakes)
            kappa[scaled] = rates[n[scaled], other] / rates[after[scaled], other]
            parts += [(working, k, k, chance * kappa), (working, i, k, chance * (1 - kappa))]
        cells = self.size * self.servers
        matrix = sparse.eye_array(cells, format="csr")
        for where, before, then, weight in parts:
            places = (n * self.servers + before)[where], (after * self.servers + then)[where]
            matrix -= sparse.csr_array((weight[where], places), shape=(cells, cells))
        target = np.zeros(cells, np.result_type(chance, costs))
        np.add.at(target, n * self.servers + i, chance * (costs[n] - costs[after]))
        return matrix, target

    def realization_factors(
        self, rates: np.ndarray, costs: np.ndarray, on_waking: bool = True
    ) -> np.ndarray:
        """The c(n, k) that solve `propagation` and add up to f(n), which is equation (32)."""
        matrix, target = self.propagation(rates, costs, on_waking)
        # Given (32), the equations (33) of a state sum to an identity, so one of them gives way.
        cells = np.arange(self.size) * self.servers + (rates.real * self.busy).argmax(1)
        kept = np.ones(len(target))
        kept[cells], target[cells] = 0, costs
        places = cells.repeat(self.servers), np.arange(len(target))
        sums = sparse.csr_array((np.ones(len(target)), places), shape=matrix.shape)
        matrix = sparse.diags_array(kept) @ matrix + sums
        return _solve(matrix, target).reshape(self.size, self.servers)

    def rate_values(self, rates: np.ndarray, costs: np.ndarray, criterion: str) -> np.ndarray:
        """What a unit of each rate is worth (S, M): c^(f)/μ, or the same of f − η_T for "time"."""
        if criterion == "time":
            costs = costs - self.averages(rates, costs).time_average
        factors = self.realization_factors(rates, costs)
        return np.where(self.busy, factors, 0.0) / np.where(self.busy, rates, 1.0)

    def least_average(self, actions: np.ndarray, costs: np.ndarray, criterion: str) -> float:
        """The least average of any policy, given A tables of rates (A, S, M) and costs (A, S).

        The linear program's x(a, n) is the time spent in state n under action a. It balances the
        flows, and is scaled to one second for "time" or to one completion for "customer".
        """
        from scipy.optimize import linprog

        totals = self.total_rate(actions)
        # The solver's tolerances are absolute, so rates and costs are brought near 1.
        pace, price = math.exp(np.log(totals).mean()), abs(costs).max() or 1.0
        weights = {"customer": totals / pace, "time": np.ones_like(totals)}[criterion]
        balance = sparse.hstack([self.generator(rates / pace).T for rates in actions])
        found = linprog(
            costs.ravel() / price,
            A_eq=sparse.vstack([balance, weights.reshape(1, -1)]),
            b_eq=np.r_[np.zeros(self.size), 1.0],
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not found.success:
            raise ArithmeticError(f"The oracle's linear program failed: {found.message}")
        # The program balances the flows only to a tolerance, which rates of very different sizes
        # magnify in its value. So it only picks a policy, and the chain values that. Within the
        # same tolerance it may overlook a better one, so the first table competes as well.
        picked, states = found.x.reshape(costs.shape).argmax(0), np.arange(self.size)
        policies = (actions[picked, states], costs[picked, states]), (actions[0], costs[0])
        return min(getattr(self.averages(*policy), f"{criterion}_average") for policy in policies)
