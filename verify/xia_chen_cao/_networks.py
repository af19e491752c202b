"""Each way to state a network and its cost, and chains that need the solver's safeguards."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax import control

from .._claim import Claim
from .._findings import Finding, agree, fact
from ..oracles.control import Chain, all_states
from ..oracles.control_cycle import solve_cycle
from ._case import one_seed, random_routing
from ._results import compare
from ._solver import solution_values


def _solved(
    what: str, net: control.Network, cost: Any, chain: Chain, rates: np.ndarray, costs: np.ndarray
) -> Iterator[Finding]:
    yield agree(f"the states of {what}", solver=net.states, oracle=chain.states)
    yield agree(f"the rates of {what}", solver=net.rates, oracle=rates)
    oracle = solution_values(chain.averages(rates, costs))
    yield from compare(what, control.solve(net, cost), oracle, {})


def _forms(seed: int) -> Iterator[Finding]:
    rng = np.random.default_rng(seed)
    routing, states = random_routing(rng, 3), np.array(all_states(3, 5))
    chain, costs = Chain(routing, states), rng.uniform(1, 3, len(states))
    rates, own = rng.uniform(0.5, 2, states.shape), rng.uniform(0.5, 2, 3)
    shuffled = {tuple(states[row].tolist()): rates[row] for row in rng.permutation(len(states))}
    forms: dict[str, tuple[Any, Any]] = {
        "one rate": (1.7, 1.7),
        "a rate for each server": (own, own),
        "a rate for each state": (rates[:, :1], rates[:, :1]),
        "a mapping of rates": (shuffled, rates),
        "a function for rates, 0 when idle": (lambda n: own * n**0.7, own * states**0.7),
    }
    for name, (given, table) in forms.items():
        net, table = control.Network(routing, 5, given), np.broadcast_to(table, states.shape)
        yield from _solved(f"a network with {name}", net, costs, chain, table, costs)
    rows = [net.index(state) for state in states]
    yield agree("the index of each state", solver=rows, oracle=np.arange(len(states)))
    default = control.Network(routing, 5)
    yield from _solved("the default rates", default, 2.3, chain, rates**0, 2.3 * costs**0)

    net, prices = default.replace(rates=rates), rng.uniform(1, 3, 6)
    first, second, third = states.T
    functions: dict[str, tuple[Any, np.ndarray]] = {
        "branches on a value": (
            lambda n, mu: math.sqrt(mu[1]) if n[0] > 1 else 2.5 * n[2] + 0.3,
            np.where(first > 1, np.sqrt(rates[:, 1]), 2.5 * third + 0.3),
        ),
        "indexes a table": (
            lambda n, mu: jnp.asarray(prices)[n[1]] * mu[2],
            prices[second] * rates[:, 2],
        ),
        "has a negative power": (lambda n, mu: 2 ** -n[0], 0.5**first),
    }
    for name, (cost, table) in functions.items():
        yield from _solved(f"a cost that {name}", net, cost, chain, rates, table)

    problem = control.Problem(routing, 2, own, cost=cost, criterion="time").replace(population=5)
    constant = np.broadcast_to(own, states.shape)
    yield from _solved(
        "a problem with more customers", problem, problem.cost, chain, constant, table
    )
    criteria = problem.criterion, control.Problem(routing, 2).criterion
    yield fact("the criteria", criteria == ("time", "customer"), f"they are {criteria}", "solver")

    for servers, customers in ((1, 4), (2, 1), (2, 7), (5, 4)):
        routing, states = random_routing(rng, servers), np.array(all_states(servers, customers))
        rates, costs = rng.uniform(0.5, 2, states.shape), rng.uniform(1, 3, len(states))
        net, chain = control.Network(routing, customers, rates), Chain(routing, states)
        what = f"{customers} customers at {servers} servers"
        yield from _solved(what, net, costs, chain, rates, costs)
        yield agree(
            f"the realization factors of {what}",
            terms=costs.max(),
            closed_form=control.realization_factors(net, costs, "equations"),
            solver=control.realization_factors(net, costs),
            oracle=chain.realization_factors(rates, costs),
        )


def _slow_mixing(seed: int) -> Iterator[Finding]:
    rng = np.random.default_rng(seed)
    # Along each stretch of states, the first server is this many times as fast as the second.
    for name, stretches in (
        ("two groups of states", [(20, 3.0), (20, 1 / 3)]),
        ("three groups of states", [(14, 4.0), (13, 1 / 4), (15, 4.0), (16, 1 / 4)]),
        ("a narrow group beside a wide one", [(30, 2.0), (26, 1 / 2), (4, 90.0), (3, 1 / 90)]),
        ("a shallow group, far from a deep one", [(4, 5.0), (150, 0.8), (3, 1.1)]),
        ("one very fast server", [(12, 1e7)]),
    ):
        speeds = np.concatenate([[1.0], *(np.full(*stretch) for stretch in stretches)])
        rates = np.c_[speeds, speeds**0] * rng.uniform(0.9, 1.1, (len(speeds), 2))
        costs = rng.uniform(1, 2, len(speeds)) + np.arange(len(speeds))
        net = control.Network([[0, 1], [1, 0]], len(speeds) - 1, rates)
        law, potentials, factors = solve_cycle(rates, costs)
        what = f"a cycle with {name}"
        yield agree(f"π in {what}", solver=control.solve(net).distribution, oracle=law)
        yield agree(
            f"the potentials in {what}",
            terms=abs(potentials).max(),
            solver=control.potentials(net, costs),
            oracle=potentials,
        )
        yield agree(
            f"the realization factors in {what}",
            terms=abs(factors).sum(1, keepdims=True) + costs.max(),
            solver=control.realization_factors(net, costs),
            oracle=factors,
        )


CLAIMS = [
    Claim(
        "xia-chen-cao/network",
        "Each way to give the rates and the cost states the same Markov chain",
        _forms,
        one_seed,
    ),
    Claim(
        "xia-chen-cao/slow-mixing",
        "The solver stays accurate when the chain seldom passes between groups of states",
        _slow_mixing,
        one_seed,
        note="The oracle works with 100 digits.",
    ),
]
