"""Policy iteration on estimates, for a system whose routing is not known.

Realization factors estimated from a stretch of the path take the place of the Poisson equation.
An iteration costs at most two such stretches and one search over the actions, and solves no chain.

References:
    Xia, Chen and Cao (2009), Algorithms 1 and 2.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import host, ratio, untraced
from qjax._core.errors import ModelError
from qjax.control._chain import CRITERIA
from qjax.control._cost import Cost, batched
from qjax.control._model import Network, concrete, require_untraced
from qjax.control._policies import action_sets, improvement
from qjax.control._policies.bracket import Bracket
from qjax.control._policies.iteration import known_cost
from qjax.control._sample_paths.estimation import Estimate, pooled
from qjax.control._sample_paths.path import Path
from qjax.control._sample_paths.simulation import seed_key, simulate


@dataclasses.dataclass(frozen=True, eq=False)
class OnlinePolicy:
    """The end of online policy iteration. Its values are estimates, and it proves no optimum.

    Attributes:
        rates: (S, M) the best policy seen, without exploration.
        value: its average cost, from a last stretch of the path that took no part in choosing it.
        standard_error: that of `value`.
        history: the estimated value of the best policy so far, at the start and after each
            iteration. As the least of noisy values, it tends to be too low.
        visited: (S,) whether each state got an estimate in some iteration. The others keep their
            first rates.
        events: the length of the whole path.
    """

    rates: np.ndarray = dataclasses.field(repr=False)
    value: float
    standard_error: float
    history: np.ndarray = dataclasses.field(repr=False)
    visited: np.ndarray = dataclasses.field(repr=False)
    events: int


class _System:
    """One unbroken path under changing rates. It shows its events, and never its routing."""

    def __init__(self, net: Network, events: int, seed: Any) -> None:
        self._net, self._stretch, self._key = net, events, seed_key(seed)
        self._state: np.ndarray | None = None
        self.events = 0

    def run(self, rates: np.ndarray) -> Path:
        key = jax.random.fold_in(self._key, self.events // self._stretch)
        path = simulate(self._net.replace(rates=rates), self._stretch, seed=key, start=self._state)
        self._state, self.events = path.end, self.events + self._stretch
        return path


def online_policy_iteration(
    net: Network,
    cost: Cost,
    low: Any,
    high: Any,
    criterion: str = "customer",
    *,
    events: int = 100_000,
    iterations: int = 10,
    exploration: float = 0.03,
    seed: Any = 0,
) -> OnlinePolicy:
    """Improve the rates in each state from one simulated path, without solving the network.

    Each iteration runs the best policy so far with exploration, estimates its realization factors
    and takes step 2 of Algorithm 1 in the states that it saw. Those estimates have heavy tails when
    rates differ widely, so the new policy then runs as it is, and stays only if it costs less.

    Args:
        cost, low, high, criterion: as in `policy_iteration`.
        events: the completions in each run. The path has at most 2·(iterations + 1) runs.
        exploration: the share of the way to the middle of its bounds that each rate moves while
            factors are estimated. A good policy all but avoids some states, and this reaches them.

    >>> from qjax import control
    >>> net = control.Network([[0, 1], [1, 0]], 1)
    >>> best = control.online_policy_iteration(net, lambda n, mu: 4 + n @ mu**2, 0.1, 10.0)
    >>> print(f"{best.value:.2f} {best.rates[net.index((1, 0)), 0]:.1f}")
    4.00 2.0
    """
    net = concrete(net, "Online policy iteration")
    criterion = validate.choice("criterion", criterion, CRITERIA)
    events, iterations = (
        validate.count("events", events, 2),
        validate.count("iterations", iterations),
    )
    share = validate.floats("exploration", exploration)
    require_untraced("exploration or seed", share, seed)
    if share.ndim or not 0 <= share <= 1:
        raise ModelError(f"exploration is {exploration!r}. Give one number from 0 to 1.")
    states = net.states
    with untraced(net):
        system, box = _System(net, events, seed), action_sets.box(net, low, high)
        function = batched(cost, states)

        def observe(rates: np.ndarray) -> tuple[Path, np.ndarray, Estimate]:
            path, table = system.run(rates), known_cost(net, cost, rates)
            return path, table, host(pooled(path, table, rates, mean_stays=True))

        def value(rates: np.ndarray) -> tuple[float, float]:
            found = observe(rates)[2]
            name = f"{criterion}_average"
            return float(getattr(found, name)), float(getattr(found, f"{name}_error"))

        rates = box.nearest(np.asarray(net.rates))
        history, visited = [value(rates)[0]], np.zeros(len(states), bool)
        for _ in range(iterations):
            exploring = rates + share * ((box.low + box.high) / 2 - rates)
            path, table, found = observe(exploring)
            if criterion == "time":
                # By (13), the factors of f − η_T are what the time average needs.
                found = host(pooled(path, table - found.time_average, exploring, mean_stays=True))
            seen = np.asarray(found.visited)[:, None]
            marginal = ratio(np.where(seen, found.realization_factors, 0.0), exploring)
            better = improvement.step(Bracket(states, function, marginal), box, rates)[0]
            better, visited = np.where(seen, better, rates), visited | seen[:, 0]
            trial = history[-1] if np.array_equal(better, rates) else value(better)[0]
            if trial <= history[-1]:
                rates = better
            history.append(min(trial, history[-1]))
        average, error = value(rates)
    return OnlinePolicy(rates, average, error, np.array(history), visited, system.events)
