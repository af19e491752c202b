"""One network and its cost under test, with the autodiff and oracle routes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax import control

from .._autodiff import Derivatives, differentiate, weighted
from .._claim import NotApplicable
from .._modes import Modes
from ..oracles.control import Averages, Chain, all_states
from ..oracles.differences import complex_step

_MOST_STATES = 2_000
# The oracle's potentials lose as many digits as there are in the mean number of jumps to the
# likeliest state.
_MOST_JUMPS = 1e6
# The first is the paper's, so that the random networks and its example share what is compiled.
_SHAPES = ((3, 5), (2, 6), (4, 3))

Cost = Callable[[Any, Any], Any]


def default_cost(n: Any, mu: Any) -> Any:
    """n₁ + Σ_k μ_k²/2, for one state or many, and for real or complex rates."""
    return n[..., 0] + (mu * mu).sum(-1) / 2


def _measures(solution: Any, table: Any) -> dict[str, Any]:
    """The oracle's measures, η^(I), and η^(f) for a table of costs that no rate changes."""
    return {name: getattr(solution, name) for name in Averages._fields} | {
        "time_per_customer": 1 / solution.throughput,
        "table_per_customer": solution.distribution @ table / solution.throughput,
    }


def _solved(cost: Cost, point: "Point", population: int) -> tuple[Any, Any]:
    solution = control.solve(control.Network(point.routing, population, point.rates), cost)
    return _measures(solution, jax.lax.stop_gradient(point.costs)), solution


@functools.lru_cache(maxsize=8)
def _solver(cost: Cost) -> Callable[..., Any]:
    """One function for each cost, so that its compiled programs are found again."""
    return functools.partial(_solved, cost)


def _tabulated(cost: Cost, states: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A user's cost in every state, continued to first order, which is all a complex step sees."""
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda n, mu: 1.0 * cost(n, mu), 1)))

    def table(rates: np.ndarray) -> np.ndarray:
        # Powers of integers overflow, so counts are floats unless the cost needs an index.
        try:
            value, slope = map(np.asarray, both(states.astype(float), rates.real))
        except (TypeError, IndexError):
            value, slope = map(np.asarray, both(states, rates.real))
        with np.errstate(invalid="ignore"):
            return value + 1j * (slope * rates.imag).sum(1) if np.iscomplexobj(rates) else value

    return table


class Point(NamedTuple):
    """The numbers that a result is differentiated in, or a change of them."""

    routing: Any
    rates: Any
    costs: Any


class Case:
    """A network and its cost, and what the claims need to know of them.

    The solver and the oracle each start from the numbers given here. Without `optimized`, the case
    is left out of the slow claims, which search for a best policy.
    """

    def __init__(
        self,
        routing: np.ndarray,
        population: int,
        rates: np.ndarray,
        name: str,
        cost: Cost = default_cost,
        seed: int = 0,
        optimized: bool = True,
    ) -> None:
        self.net = control.Network(routing, population, rates)
        self.routing, self.population, self.rates = routing, population, rates
        self.name, self.cost, self._seed, self.optimized = name, cost, seed, optimized
        self.chain: Chain | None = None
        self.no_oracle = f"The oracle solves at most {_MOST_STATES:,} states, so it was left out."
        if len(rates) <= _MOST_STATES:
            chain = Chain(routing, all_states(len(routing), population))
            if _mixes(chain, rates):
                self.chain, self.no_oracle = chain, ""
            else:
                self.no_oracle = "The chain mixes too slowly for the oracle, so it was left out."
        self.states = self.net.states if self.chain is None else self.chain.states
        self.busy = self.states > 0
        own = cost is not default_cost
        self.table = _tabulated(cost, self.states) if own else functools.partial(cost, self.states)
        self.f: np.ndarray = self.table(rates)
        self.point = Point(routing, rates, self.f)

    def rng(self) -> np.random.Generator:
        """The same numbers for every claim, so that one claim alone repeats a whole run's case."""
        return np.random.default_rng(self._seed)

    def need_chain(self) -> Chain:
        if self.chain is None:
            raise NotApplicable(f"It needs the oracle. {self.no_oracle}")
        return self.chain

    def oracle(self, compute: Callable[[Chain], Any]) -> Any:
        """What the oracle computes, or None for a model too large for it."""
        return None if self.chain is None else compute(self.chain)

    def solve(self, rates: np.ndarray, costs: np.ndarray) -> control.Solution:
        """The solver's measures under other rates and costs, in NumPy."""
        return jax.tree.map(np.asarray, control.solve(self.net.replace(rates=rates), costs))

    @functools.cached_property
    def solution(self) -> Any:
        return self.solve(self.rates, self.f)

    @functools.cached_property
    def averages(self) -> Averages | None:
        return self.oracle(lambda chain: chain.averages(self.rates, self.f))

    @functools.cached_property
    def with_constant_rates(self) -> "Case":
        """The same routing with each server's mean busy rate, under the default cost."""
        rates = (self.rates * self.busy).sum(0) / self.busy.sum(0)
        table = np.tile(rates, (len(self.rates), 1))
        return Case(self.routing, self.population, table, f"{self.name} at constant rates")

    def factors(self, costs: Any, method: str = "poisson") -> np.ndarray:
        return np.asarray(control.realization_factors(self.net, costs, method))

    def costs_at(self, rates: np.ndarray) -> np.ndarray:
        """The cost under other rates. Where they leave its domain, the present cost stands in."""
        costs: np.ndarray = self.table(rates)
        return np.where(np.isfinite(costs), costs, self.f)

    def scattered(self, rng: np.random.Generator) -> np.ndarray:
        """Every rate, moved by a random factor."""
        return self.rates * rng.uniform(0.7, 1.4, self.rates.shape)

    def size(self, measure: str) -> float:
        """The size of the terms that may cancel in a measure: for a cost, that of |f|."""
        now = self.averages or self.solution
        cost = now.distribution @ abs(self.f)
        return {
            "distribution": 1.0,
            "utilization": 1.0,
            "queue_length": self.population,
            "throughput": now.throughput,
            "server_throughput": now.throughput,
            "time_per_customer": 1 / now.throughput,
            "time_average": cost,
            "customer_average": cost / now.throughput,
            "table_per_customer": cost / now.throughput,
        }[measure]

    def cost_change(self, direction: np.ndarray) -> np.ndarray:
        """The derivative of the cost (S,) along a change of the rates."""
        change = complex_step(lambda step: self.table(self.rates + step * direction), 0.0)
        if not np.isfinite(change).all():
            raise NotApplicable("The cost has no derivative at these rates.")
        return change

    def cost_slopes(self) -> np.ndarray:
        """∂f(n)/∂μ_k,n, shape (S, M)."""
        return np.column_stack([self.cost_change(server) for server in np.eye(len(self.routing))])

    def change(self, routing: Any = 0.0, rates: Any = 0.0, costs: Any = 0.0) -> Point:
        """A direction in which to differentiate."""
        parts = zip((routing, rates, costs), self.point, strict=True)
        return Point(*(part + np.zeros(like.shape) for part, like in parts))

    def autodiff(self, change: Point, at: Point | None = None) -> Derivatives:
        """The traced `solve`, and the derivatives of its measures along a change."""
        point = self.point if at is None else at
        return differentiate(_solver(self.cost), point, change, self.population)

    def oracle_slopes(self, change: Point, compute: Callable[..., Any]) -> dict[str, float]:
        """The derivatives along a change of each `weighted` result of compute(chain, rates, f)."""
        chain, names = self.need_chain(), []

        def moved(step: np.ndarray) -> np.ndarray:
            routing, rates, costs = (
                x + step * dx for x, dx in zip(self.point, change, strict=True)
            )
            results = compute(chain.rerouted(routing), rates, costs)
            names.extend(results)
            return np.array([weighted(each) for each in results.values()])

        slopes = complex_step(moved, 0.0)
        return dict(zip(names, slopes, strict=True))

    def slopes(self, change: Point) -> dict[str, dict[str, Modes | float]]:
        """For each measure, its derivative along a change by autodiff and by the oracle."""

        def measures(chain: Chain, rates: np.ndarray, _: np.ndarray) -> dict[str, Any]:
            return _measures(chain.averages(rates, self.table(rates)), self.f)

        # A cost with no derivative leaves nothing to compare.
        self.cost_change(change.rates)
        oracle = self.oracle_slopes(change, measures) if self.chain else {}
        return {
            name: {"autodiff": modes} | ({"oracle": oracle[name]} if oracle else {})
            for name, modes in self.autodiff(change).along.items()
        }

    def difference(self, measure: str, rates: np.ndarray, costs: np.ndarray) -> dict[str, Any]:
        """How much other rates and costs raise a measure, by the solver and by the oracle."""

        def rise(before: Any, after: Any) -> Any:
            return _measures(after, costs)[measure] - _measures(before, self.f)[measure]

        return {
            "solver": rise(self.solution, self.solve(rates, costs)),
            "oracle": self.oracle(lambda chain: rise(self.averages, chain.averages(rates, costs))),
        }


def _mixes(chain: Chain, rates: np.ndarray) -> bool:
    """Whether the chain reaches its likeliest state soon enough for the oracle to be accurate."""
    try:
        jumps = chain.accumulated(rates, -chain.generator(rates).diagonal())
    except (ArithmeticError, RuntimeError):
        return False
    return bool(abs(jumps).max() <= _MOST_JUMPS)


def cycle(customers: int) -> Chain:
    """The oracle's cycle of two servers. Row n is the state with n customers at the first."""
    return Chain([[0, 1], [1, 0]], all_states(2, customers))


def random_routing(rng: np.random.Generator, servers: int, loops: bool = True) -> np.ndarray:
    """Every route, self-loops too; or else a cycle and about half of the routes across it."""
    weights = rng.uniform(0.2, 1, (servers, servers))
    if not loops:
        own = np.eye(servers)
        weights *= np.maximum(np.roll(own, 1, 1), rng.integers(2, size=own.shape) * (1 - own))
    return weights / weights.sum(1, keepdims=True)


def _congested(rng: np.random.Generator) -> Case:
    """105 states, which is beyond the dense solver, in three groups that the chain seldom leaves.

    Each server slows as its queue grows, so the customers gather at any one of the three.
    """
    states = np.array(all_states(3, 13))
    balanced = np.array([np.roll([0.1, 0.6, 0.3], k) for k in range(3)])
    routing = 0.85 * balanced + 0.15 * random_routing(rng, 3)
    rates = 2.3 * 0.83**states * rng.uniform(0.9, 1.1, states.shape)
    name, seed = "a congested network of 105 states", int(rng.integers(2**32))
    return Case(routing, 13, rates, name, seed=seed, optimized=False)


@functools.lru_cache(maxsize=1)
def cases(seed: int, thorough: bool) -> list[Case]:
    """Random networks, with and without self-loops, whose every rate depends on the state."""
    rng, found = np.random.default_rng(seed), []
    for number, (servers, customers) in enumerate(_SHAPES * 4 if thorough else _SHAPES[:1] * 2):
        rates = rng.uniform(0.5, 2, (len(all_states(servers, customers)), servers))
        routing = random_routing(rng, servers, number % 2 == 0)
        name, own_seed = f"random network {number + 1}", int(rng.integers(2**32))
        optimized = thorough or number == 0
        found.append(Case(routing, customers, rates, name, seed=own_seed, optimized=optimized))
    return [*found, _congested(rng)]


def one_seed(seed: int, thorough: bool) -> list[int]:
    """The cases of a claim that draws its own networks: one seed, or four in a thorough run."""
    return np.random.default_rng(seed).integers(2**31, size=4 if thorough else 1).tolist()


def case_of(model: control.Network) -> Case:
    """The case of a user's own network, with its own cost if it carries one."""
    numbers = np.asarray(model.routing), model.population, np.asarray(model.rates)
    cost = getattr(model, "cost", None)
    if cost is None:
        return Case(*numbers, "this model, with the default cost n₁ + Σμ²/2")
    return Case(*numbers, "this model", cost)
