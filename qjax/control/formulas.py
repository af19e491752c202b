"""The derivative and difference formulas of Xia, Chen and Cao (2009).

None differentiates a solver. A difference is `other` minus `net`. It takes potentials or
realization factors from `net`, and from `other` only its rates, distribution and throughput.
`other_cost` is the paper's f′. By default it is `cost`, taken at the other network's rates.
"""

from typing import Any

import jax
import numpy as np

from qjax._core.arrays import Values, magnitude, ratio
from qjax._core.errors import ModelError
from qjax._core.validate import ROUNDING, floats
from qjax.control import _cost, _space
from qjax.control._chain import Chain, run
from qjax.control._cost import Cost
from qjax.control._model import Network, require_network
from qjax.control._solve import cost_table

__all__ = [
    "bridge",
    "customer_average_difference",
    "rate_derivative",
    "time_average_derivative",
    "time_average_difference",
    "time_average_difference_by_factors",
    "time_per_customer_difference",
]


def rate_derivative(net: Network, cost: Cost, partial: Any = None) -> jax.Array:
    """∂η^(f)/∂μ_k,n = η^(I) π(n) [∂f(n)/∂μ_k,n − c^(f)(n, k)/μ_k,n], shape (S, M).

    This is (4), with the first term added: the paper's form holds for a cost that ignores the
    rates. `partial` is the table ∂f/∂μ (S, M). By default JAX differentiates the cost for it.

    >>> from qjax import control
    >>> net = control.Network([[0, 1], [1, 0]], 1)
    >>> print(control.formulas.rate_derivative(net, lambda n, mu: n[0])[net.index((1, 0))])
    [-0.5  0. ]
    """
    table = cost_table(net, cost)
    if partial is None:
        partial = _cost.by_rates(cost, net.states, net.rates)
    return run(_rate_derivative, [net], [table, floats("partial", partial, net.states.shape)])


def _rate_derivative(chain: Chain, f: Values, partial: Values) -> Values:
    chain.checks.refuse(
        ~(magnitude(partial) < np.inf),
        lambda n, k: (
            f"cost has no finite derivative in the rate of {chain.net._entry(n, k)}. Move that "
            "rate, or give partial."
        ),
    )
    effect = partial - ratio(chain.factors(f), chain.active)
    return chain.distribution[:, None] * effect / chain.throughput


def bridge(net: Network, cost: Cost) -> jax.Array:
    """ε(n_k) μ_k,n Σ_j q_kj d(n_kj, n), shape (S, M), from the potentials of the time average.

    By (13) it equals c^(f)(n, k) − c(n, k) η_T.
    """
    return run(_bridge, [net], [cost_table(net, cost)])


def _bridge(chain: Chain, f: Values) -> Values:
    return chain.active * chain.poisson(f, "time").marginal


def _compare(
    formula: Any, net: Network, other: Network, cost: Cost, other_cost: Cost, *static: Any
) -> jax.Array:
    require_network(net)
    require_network(other, "other")
    if (len(net.routing), net.population) != (len(other.routing), other.population):
        raise ModelError("other has different states. Give it the same servers and population.")
    tables = [cost_table(net, cost), cost_table(other, cost if other_cost is None else other_cost)]
    return run(formula, [net, other], tables, *static)


def time_average_difference(
    net: Network, other: Network, cost: Cost, other_cost: Cost = None
) -> jax.Array:
    """η′_T − η_T = π′(ΔB·g + h), with h = f′ − f. Equation (11). The routing may differ too."""
    return _compare(_by_potentials, net, other, cost, other_cost, True)


def time_average_derivative(
    net: Network, other: Network, cost: Cost, other_cost: Cost = None
) -> jax.Array:
    """dη_T/dδ = π(ΔB·g + h) at δ = 0, for the generator B + δΔB and the cost f + δh.

    Equation (12), with h = f′ − f: the policy that adopts `other` with probability δ.
    """
    return _compare(_by_potentials, net, other, cost, other_cost, False)


def _by_potentials(old: Chain, new: Chain, f: Values, new_f: Values, whole: bool) -> Values:
    solution = old.poisson(f, "time")
    rerouted = _space.drift(old.space, new.moves - old.moves, solution.potentials)
    change = ((old.active - new.active) * solution.marginal + new.active * rerouted).sum(1)
    return (new if whole else old).distribution @ (change + new_f - f)


def _relative_change(old: Chain, new: Chain) -> Values:
    """Δμ/μ at the busy servers, for the formulas that let only the rates change."""
    old.checks.refuse(
        abs(new.net.routing - old.net.routing) > ROUNDING,
        lambda k, _: (
            f"other routes differently from {old.net._server(k)}, but this formula lets only "
            "rates change. Use time_average_difference."
        ),
    )
    return ratio(new.active - old.active, old.active)


def time_per_customer_difference(net: Network, other: Network) -> jax.Array:
    """η′^(I) − η^(I) = −η′^(I) Σ π′(n) (Δμ_k,n/μ_k,n) c(n, k), where η^(I) is 1/throughput.

    Theorem 3.2, (18), summed over the rates that differ.
    """
    return customer_average_difference(net, other, 1.0)


def time_average_difference_by_factors(
    net: Network, other: Network, cost: Cost, other_cost: Cost = None
) -> jax.Array:
    """η′_T − η_T = Σ π′(n) {−Σ_k (Δμ_k,n/μ_k,n) [c^(f)(n, k) − c(n, k) η_T] + h(n)}.

    Equation (19), summed over the rates that differ.
    """
    return _compare(_time_by_factors, net, other, cost, other_cost)


def _time_by_factors(old: Chain, new: Chain, f: Values, new_f: Values) -> Values:
    effect = old.factors(f) - old.factors(np.ones(len(f))) * old.average(f, "time")
    return new.distribution @ (new_f - f - (_relative_change(old, new) * effect).sum(1))


def customer_average_difference(
    net: Network, other: Network, cost: Cost, other_cost: Cost = None, *, equation: int = 23
) -> jax.Array:
    """η′^(f) − η^(f) = η′^(I) Σ π′(n) {−Σ_k (Δμ_k,n/μ_k,n) c^(f)(n, k) + h(n)}.

    The prefactor is the other network's η′^(I) = 1/throughput. `equation` picks the paper's form,
    and a change that the form does not cover is refused:

    - 20: η′^(I) (η′_T − η_T) + η_T (η′^(I) − η^(I)), from (18) and (19);
    - 21, Theorem 3.3: one rate differs, in one state;
    - 22: the rates of one server differ;
    - 23: any rates differ, as above;
    - 24: the same with Δμ/μ written as μ′/μ − 1;
    - 25: η′^(I) Σ π′(n) {f′(n) − Σ_k (μ′_k,n/μ_k,n) c^(f)(n, k)};
    - 26: no rate depends on the state, and one server's differs.

    >>> from qjax import control
    >>> net = control.Network([[0, 1], [1, 0]], 1)
    >>> faster = net.replace(rates=[2.0, 1.0])
    >>> print(f"{control.formulas.customer_average_difference(net, faster, [0, 1]):.6f}")
    -0.250000
    """
    if not isinstance(equation, int) or equation not in range(20, 27):
        raise ModelError(f"equation is {equation!r}. Give a number from 20 to 26.")
    return _compare(_customer_difference, net, other, cost, other_cost, equation)


def _customer_difference(old: Chain, new: Chain, f: Values, new_f: Values, equation: int) -> Values:
    change, pi, time = _relative_change(old, new), new.distribution, 1 / new.throughput
    _require_scope(old, new, change != 0, equation)
    if equation == 20:
        ones = np.ones(len(f))
        slower = _customer_difference(old, new, ones, ones, 23)
        return time * _time_by_factors(old, new, f, new_f) + old.average(f, "time") * slower
    c, scaled = old.factors(f), ratio(new.active, old.active)
    if equation == 24:
        return time * pi @ (c.sum(1) - (scaled * c).sum(1) + new_f - f)
    if equation == 25:
        return time * pi @ (new_f - (scaled * c).sum(1))
    if equation == 26:
        by_server = change.sum(0) / old.space.busy.sum(0)
        return time * (pi @ (new_f - f) - by_server @ (pi @ c))
    return time * pi @ (new_f - f - (change * c).sum(1))


def _require_scope(old: Chain, new: Chain, differs: Values, equation: int) -> None:
    def refuse(bad: Values, scope: str) -> None:
        old.checks.refuse(bad, lambda: f"Equation ({equation}) needs {scope}. Use equation=23.")

    if equation == 21:
        refuse(differs.sum() > 1, "networks that differ in one rate of one state")
    if equation in (22, 26):
        refuse(differs.any(0).sum() > 1, "networks that differ in the rates of one server")
    if equation == 26:
        for chain in (old, new):
            varies = old.space.busy & (chain.active != chain.active.max(0))
            refuse(varies.any(), "rates that do not depend on the state")
