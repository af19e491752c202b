"""Policy iteration over every kind of action set, and the search by gradient."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import control

from .._claim import Claim
from .._findings import Finding, agree
from ..oracles.control import Chain, all_states
from ..oracles.control_policies import (
    Candidates,
    Cost,
    combinations,
    improve,
    iterate,
    polynomial_minima,
    quadratic_minima,
)
from ..oracles.differences import complex_step
from ._case import one_seed, random_routing
from ._results import compare

_NAMES = ("web", "app", "db")
_HESSIAN = np.array([[2.3, 0.9, -0.6], [0.9, 1.7, 0.5], [-0.6, 0.5, 1.4]])
# A polynomial with valleys at 0.7 and 1.9.
_VALLEYS = 9 * np.poly([0.7, 0.7, 1.9, 1.9])
_KINK = 1.23
# A search places a smooth minimum to about the square root of the rounding of its value.
_SEARCH_TOLERANCE = 1e-6


def _holding(n: Any) -> Any:
    return 1.6 + 1.3 * n[..., 0] + 0.4 * n[..., 1]


def _convex(n: Any, mu: Any) -> Any:
    return _holding(n) + (mu @ _HESSIAN * mu).sum(-1) / 2


def _concave(n: Any, mu: Any) -> Any:
    return _holding(n) + 5.3 * (mu + 0.2).sum(-1) ** 0.6


def _two_valleys(n: Any, mu: Any) -> Any:
    return _holding(n) + (9 * (mu - 0.7) ** 2 * (mu - 1.9) ** 2 + 0.8 * mu).sum(-1)


def _kinked(n: Any, mu: Any) -> Any:
    kinks = 0.9 * abs(mu - _KINK).sum(-1) + 1.1 * abs(mu[..., 0] - mu[..., 1])
    return _holding(n) + 1.2 * mu.sum(-1) + kinks


def _untraceable(n: Any, mu: Any) -> Any:
    return _convex(np.asarray(n), np.asarray(mu))


class _Search:
    """A random network with bounds on its rates. Some of its own rates lie outside them."""

    def __init__(self, seed: int, servers: int = 3, customers: int = 5) -> None:
        self.rng = rng = np.random.default_rng(seed)
        routing, states = random_routing(rng, servers), all_states(servers, customers)
        self.chain, self.shape = Chain(routing, states), (len(states), servers)
        self.rates = rng.uniform(0.3, 2.6, self.shape)
        self.low, self.high = rng.uniform(0.4, 0.6, self.shape), rng.uniform(2, 2.4, self.shape)
        self.start = self.rates.clip(self.low, self.high)
        names = _NAMES if servers == len(_NAMES) else None
        self.net = control.Network(routing, customers, self.rates, server_names=names)

    def nearest(self, actions: np.ndarray) -> np.ndarray:
        """The action in each state that is closest to the network's rates, and stops no server."""
        stops = (self.chain.busy & (actions == 0)).any(-1)
        distance = np.where(stops, np.inf, abs(actions - self.rates).sum(-1))
        return actions[distance.argmin(0), np.arange(self.chain.size)]

    def each_state(self, rows: np.ndarray) -> np.ndarray:
        """The same rows (A, M) for every state, shape (A, S, M)."""
        return np.repeat(rows[:, None], self.chain.size, 1)

    def convex_minima(self, values: np.ndarray, _: np.ndarray) -> np.ndarray:
        return quadratic_minima(_HESSIAN, values, self.low, self.high)

    def convex_optimum(self) -> dict[str, Any]:
        """The best policy for the convex cost, and its customer average."""
        found = iterate(self.chain, _convex, self.convex_minima, self.start)
        # The last digits of the rates gain less than rounding, so one more step is taken untested.
        rates, states = found["rates"], self.chain.states
        values = self.chain.rate_values(rates, _convex(states, rates), "customer")
        rates = improve(states, _convex, values, self.low, self.convex_minima(values, rates))[0]
        return {"rates": rates, "value": found["value"]}


def _compare(what: str, policy: Any, oracle: dict[str, Any], exhaustive: bool) -> Iterator[Finding]:
    oracle, terms = oracle | {"exhaustive": exhaustive}, {"certificate": oracle["value"]}
    return compare(f"the policy for {what}", policy, oracle, terms, "policy iteration")


def _listed(actions: np.ndarray) -> Candidates:
    return lambda values, rates: actions


def _finite(seed: int) -> Iterator[Finding]:
    s = _Search(seed, 3, 3)
    shared, own = np.r_[0, s.rng.uniform(0.4, 2.5, 3)], s.rng.uniform(0.4, 2.5, (3, 3))
    vectors, by_state = s.rng.uniform(0.4, 2.5, (6, 3)), s.rng.uniform(0.4, 2.5, (4, *s.shape))
    vectors[[0, 1], [2, 0]] = 0
    by_state[0] *= s.chain.busy
    # 22³ combinations are too many to try, and the cost that goes with them is a sum over servers.
    many = np.r_[0, s.rng.uniform(0.4, 2.5, 21)]

    def levels(table: np.ndarray) -> np.ndarray:
        return combinations(s.each_state(table * np.ones(3)))

    named = {"db": own[:, 2], 0: own[:, 0], "app": own[:, 1]}
    sets: list[tuple[str, Any, np.ndarray, Cost, str]] = [
        ("levels for all servers", shared, levels(shared[:, None]), _convex, "customer"),
        ("levels for each server", named, levels(own), _convex, "time"),
        ("whole vectors", vectors, s.each_state(vectors), _untraceable, "customer"),
        ("vectors for each state", by_state.swapaxes(0, 1), by_state, _convex, "time"),
        ("too many levels to try", many, levels(many[:, None]), _two_valleys, "customer"),
    ]
    for what, given, actions, cost, criterion in sets:
        policy = control.policy_iteration(s.net, cost, criterion=criterion, actions=given)
        oracle = iterate(s.chain, cost, _listed(actions), s.nearest(actions), criterion)
        yield from _compare(what, policy, oracle, exhaustive=given is not many)
    start, actions = s.each_state(vectors)[3], s.each_state(vectors)
    for steps in (0, 1):
        policy = control.policy_iteration(
            s.net, _convex, actions=vectors, start=start, max_steps=steps
        )
        oracle = iterate(s.chain, _convex, _listed(actions), start, max_steps=steps)
        yield from _compare(f"a given start and max_steps={steps}", policy, oracle, True)


def _bounded(seed: int) -> Iterator[Finding]:
    s, wide, small = _Search(seed), _Search(seed, 7, 1), _Search(seed, 3, 2)
    table = s.rng.uniform(1, 4, s.chain.size)

    def to_a_bound(values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return np.where(values == 0, rates, np.where(values > 0, s.high, s.low))[None]

    oracle = iterate(s.chain, lambda n, mu: table + 0 * mu[..., 0], to_a_bound, s.start)
    policy = control.policy_iteration(s.net, table, s.low, s.high)
    yield from _compare("a table of costs", policy, oracle, exhaustive=False)

    def valleys(s: _Search) -> Candidates:
        return lambda values, _: polynomial_minima(_VALLEYS, values - 0.8, s.low, s.high)

    def corners(s: _Search) -> Candidates:
        return _listed(combinations(np.array([s.low, s.high])))

    # A piecewise linear cost is least where each rate is at a kink, or at some server's bound.
    low, high = small.low, small.high
    kinks = [low, high, low[:, [1, 0, 2]], high[:, [1, 0, 2]], np.full(small.shape, _KINK)]
    vertices = _listed(combinations(np.clip(kinks, low, high)))
    searches: list[tuple[str, _Search, Cost, Candidates, str, int]] = [
        ("a convex cost", s, _convex, s.convex_minima, "customer", 1),
        ("a convex cost in time", s, _convex, s.convex_minima, "time", 1),
        ("a concave cost", small, _concave, corners(small), "customer", 1),
        ("a cost with two valleys", s, _two_valleys, valleys(s), "customer", 1),
        ("a cost with kinks", small, _kinked, vertices, "customer", 1),
        ("seven servers", wide, _concave, corners(wide), "time", 1),
    ]
    for what, on, cost, candidates, criterion, steps in searches:
        policy = control.policy_iteration(on.net, cost, on.low, on.high, criterion, max_steps=steps)
        oracle = iterate(on.chain, cost, candidates, on.start, criterion, steps)
        yield from _compare(what, policy, oracle, exhaustive=False)
    policy = control.policy_iteration(s.net, _convex, s.low, s.high)
    for name, value in (s.convex_optimum() | {"converged": True}).items():
        what = f"`{name}` at the optimum of a convex cost"
        yield agree(what, policy_iteration=getattr(policy, name), oracle=value)


def _ending(tolerance: float) -> dict[str, Any]:
    """What an optimum must say of a descent that has converged."""
    return {
        "converged": True,
        "residual": lambda residual: 0 <= residual <= tolerance,
        "steps": lambda steps: steps > 0,
        "message": lambda message: message.startswith("Converged"),
    }


def _optimize(seed: int) -> Iterator[Finding]:
    s = _Search(seed, 3, 2)
    found = control.optimize(s.net, _convex, s.low, s.high)
    oracle = s.convex_optimum() | {"by_queue": None}
    yield from compare("the optimum", found, oracle | _ending(1e-8), {}, "descent")

    queues, servers = s.chain.states, np.arange(3)
    # Whether each server has each queue in each state, shape (N + 1, S, M).
    has = queues == np.arange(3)[:, None, None]
    low, high = np.where(has, s.low, 0).max(1), np.where(has, s.high, np.inf).min(1)

    def average(by_queue: np.ndarray) -> Any:
        rates = by_queue[queues, servers]
        return s.chain.averages(rates, _convex(queues, rates)).time_average

    local = functools.partial(control.optimize, s.net, _convex, s.low, s.high, "time", local=True)
    found = local(tolerance=1e-9)
    x = np.asarray(found.by_queue)
    # At a local minimum, a step down the gradient and back into the bounds changes nothing.
    rest = (x - complex_step(average, x)).clip(low, high)
    oracle = {"rates": x[queues, servers], "value": average(x), "by_queue": rest}
    what = "the optimum for rates that depend on a server's own queue"
    yield from compare(what, found, oracle | _ending(1e-9), {}, "descent")

    start = s.rng.uniform(s.low, s.high)
    x = ((has * start).sum(1) / has.sum(1)).clip(low, high)
    oracle = {
        "rates": x[queues, servers],
        "value": average(x),
        "by_queue": x,
        "converged": False,
        "residual": lambda residual: residual > 1e-8,
        "steps": 0,
        "message": lambda message: message.startswith("Stopped"),
    }
    yield from compare(
        "a descent of no steps", local(start=start, max_steps=0), oracle, {}, "descent"
    )


CLAIMS = [
    Claim(
        "xia-chen-cao/finite-actions",
        "Over each kind of finite set, policy iteration takes the steps of a full enumeration",
        _finite,
        one_seed,
    ),
    Claim(
        "xia-chen-cao/bounded-actions",
        "Between bounds, policy iteration takes the exact best step, for smooth and kinked costs",
        _bounded,
        one_seed,
        tolerance=_SEARCH_TOLERANCE,
    ),
    Claim(
        "xia-chen-cao/optimize",
        "control.optimize ends at the best policy, or at a local optimum if states share rates",
        _optimize,
        one_seed,
        tolerance=_SEARCH_TOLERANCE,
    ),
]
