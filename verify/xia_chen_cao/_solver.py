"""The exact solver as users call it: each function and field, concrete and traced."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from qjax import control
from qjax.control import formulas

from .._autodiff import differentiate
from .._claim import Claim
from .._findings import Finding, agree, fact
from ..oracles.control import Averages, Chain
from ._case import Case, Point, cases, random_routing
from ._factors import factor_size, potential_size
from ._results import compare

# The share of the flow that rounding may leave unbalanced.
_BALANCE = 1e-11
# Traced factors are the same function of the potentials at every size. Each size takes seconds to
# compile, so only small networks trace them too.
_MOST_TRACED_FACTORS = 100


def solution_values(averages: Averages) -> dict[str, Any]:
    """What each field of a `control.Solution` must be."""
    return averages._asdict() | {
        "residual": lambda residual: 0 <= residual <= _BALANCE,
        "converged": bool,
        "method": "exact".__eq__,
        "algorithm": "elimination".__eq__,
    }


def _any_change(c: Case) -> Point:
    """A random change of every number. The rows of the routing need not keep their sums."""
    rng = c.rng()
    return Point(*(x * rng.uniform(-1, 1, x.shape) for x in c.point))


def _solve(c: Case) -> Iterator[Finding]:
    oracle = solution_values(c.need_chain().averages(c.rates, c.f))
    terms = {name: c.size(name) for name in Averages._fields}
    yield from compare(f"solve in {c.name}", control.solve(c.net, c.cost), oracle, terms)
    yield from compare(f"solve with a table of costs in {c.name}", c.solution, oracle, terms)
    free = oracle | {"time_average": None, "customer_average": None}
    yield from compare(f"solve without a cost in {c.name}", control.solve(c.net), free, terms)
    traced = c.autodiff(c.change()).values
    yield from compare(f"solve in {c.name}", traced, oracle, terms, "traced solver")
    for fault, point in (
        ("negative rates", c.point._replace(rates=-c.rates)),
        ("a routing that loses customers", c.point._replace(routing=0.9 * c.routing)),
    ):
        found = c.autodiff(c.change(), point).values
        refused = [not found.converged, *(np.isnan(x).all() for x in jax.tree.leaves(found))]
        yield fact(f"{fault} in {c.name}", refused, "a result is not NaN", "traced solver")


def _jacobian(c: Case) -> Iterator[Finding]:
    change = _any_change(c)
    found, slopes = c.autodiff(change), c.slopes(change)
    for name in Averages._fields:
        what = f"the derivative of `{name}` along a change of routing and rates in {c.name}"
        yield agree(what, terms=c.size(name) + found.size(name), **slopes[name])


def _by_solver(point: Point, population: int) -> tuple[dict[str, Any], dict[str, Any]]:
    net = control.Network(point.routing, population, point.rates)
    results = {"customer potentials": control.potentials(net, point.costs)}
    if len(point.costs) <= _MOST_TRACED_FACTORS:
        results["realization factors"] = control.realization_factors(net, point.costs)
    return results, results


def _by_oracle(chain: Chain, rates: np.ndarray, costs: np.ndarray) -> dict[str, Any]:
    return {
        "customer potentials": chain.potentials(rates, costs, "customer"),
        "realization factors": chain.realization_factors(rates, costs),
    }


def _potentials(c: Case) -> Iterator[Finding]:
    oracle, change = _by_oracle(c.need_chain(), c.rates, c.f), _any_change(c)
    traced = differentiate(_by_solver, c.point, change, c.population)
    slopes = c.oracle_slopes(change, _by_oracle)
    factors = oracle["realization factors"]
    for name, function, terms in (
        ("customer potentials", control.potentials, potential_size(c)),
        ("realization factors", control.realization_factors, factor_size(c, c.f, factors)),
    ):
        yield agree(
            f"the {name} in {c.name}",
            terms=terms,
            solver=function(c.net, c.cost),
            traced_solver=traced.values.get(name),
            oracle=oracle[name],
        )
        if name in traced.along:
            yield agree(
                f"the derivative of the {name} as routing, rates and cost change in {c.name}",
                terms=terms * oracle[name].size + traced.size(name),
                autodiff=traced.along[name],
                oracle=slopes[name],
            )


def _formulas(c: Case) -> Iterator[Finding]:
    """Each formula with its default options and the cost as a function, as every rate changes."""
    chain, rng = c.need_chain(), c.rng()
    rates = c.scattered(rng)
    # Where the new rates leave the cost's domain, the old ones stay.
    rates = np.where(np.isfinite(c.table(rates))[:, None], rates, c.rates)
    weights = c.routing * random_routing(rng, len(c.routing))
    routing, costs = weights / weights.sum(1, keepdims=True), c.table(rates)
    faster = c.net.replace(rates=rates)
    other = faster.replace(routing=routing)
    old, new = chain.averages(c.rates, c.f), chain.averages(rates, costs)
    rerouted, by_time = chain.rerouted(routing), c.size("time_average")
    change = rerouted.generator(rates) - chain.generator(c.rates)
    g, partial = chain.potentials(c.rates, c.f), c.cost_slopes()
    values = chain.rate_values(c.rates, c.f, "customer")
    gradient = old.distribution[:, None] * (partial - values) / old.throughput
    bridge = c.rates * chain.rate_values(c.rates, c.f, "time")
    rise = {name: getattr(new, name) - getattr(old, name) for name in Averages._fields}
    # The arguments after the network, the oracle's value, and the size of its terms.
    table: dict[str, tuple[tuple[Any, ...], Any, Any]] = {
        "bridge": ((c.cost,), bridge, factor_size(c, c.f, bridge) + abs(c.f).max()),
        "rate_derivative": (
            (c.cost,),
            gradient,
            (c.size("customer_average") + abs(gradient * c.rates).sum())
            / np.where(c.rates > 0, c.rates, c.rates.max()),
        ),
        "customer_average_difference": (
            (faster, c.cost),
            rise["customer_average"],
            c.size("customer_average"),
        ),
        "time_average_difference_by_factors": ((faster, c.cost), rise["time_average"], by_time),
        "time_per_customer_difference": (
            (faster,),
            1 / new.throughput - 1 / old.throughput,
            c.size("time_per_customer"),
        ),
        "time_average_difference": (
            (other, c.cost),
            rerouted.averages(rates, costs).time_average - old.time_average,
            by_time,
        ),
        "time_average_derivative": (
            (other, c.cost),
            old.distribution @ (change @ g + costs - c.f),
            by_time + old.distribution @ (abs(change) @ abs(g)),
        ),
    }
    for name in formulas.__all__:
        what = f"formulas.{name} in {c.name}"
        if name not in table:
            yield fact(what, False, "the oracle has no value for it", "closed form")
            continue
        arguments, oracle, terms = table[name]
        closed_form = getattr(formulas, name)(c.net, *arguments)
        yield agree(what, terms=terms, closed_form=closed_form, oracle=oracle)


CLAIMS = [
    Claim(
        "xia-chen-cao/solve",
        "Every field of control.solve is that of the Markov chain, concrete or traced",
        _solve,
        cases,
    ),
    Claim(
        "xia-chen-cao/jacobian",
        "Every measure of control.solve has the chain's derivatives in the routing and the rates",
        _jacobian,
        cases,
    ),
    Claim(
        "xia-chen-cao/potentials",
        "Potentials and realization factors are those of the chain, and so are their derivatives",
        _potentials,
        cases,
    ),
    Claim(
        "xia-chen-cao/formulas",
        "Every function of control.formulas agrees with the chain when all rates change",
        _formulas,
        cases,
    ),
]
