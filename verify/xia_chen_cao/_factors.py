"""Section 2 and the appendix: averages, potentials, realization factors and derivatives."""

from collections.abc import Iterator

import numpy as np

from qjax import control
from qjax.control import formulas

from .._claim import WRONG, Claim, Erratum
from .._findings import Finding, agree, fact, has_sign
from ..oracles.control import Chain
from ..oracles.markov import stationary
from ._case import Case, cases, cycle


def factor_size(c: Case, costs: np.ndarray, factors: np.ndarray) -> float:
    """The size of the terms in realization factors: μ_k·η^(f) cancels against the potentials."""
    now = c.averages or c.solution
    average = now.distribution @ abs(costs) / now.throughput
    return abs(factors).sum(1).max() + (c.rates * c.busy).max() * average


def potential_size(c: Case) -> float:
    """The size of the terms in potentials: all cost on the way to the likeliest state, unsigned."""
    chain, by_customer = c.need_chain(), c.size("customer_average")
    unsigned = abs(c.f) + c.size("time_average") + by_customer * chain.total_rate(c.rates)
    return chain.accumulated(c.rates, unsigned).max() + by_customer


def _rate_derivative(c: Case) -> Iterator[Finding]:
    partial, rng = c.cost_slopes(), c.rng()
    likeliest = np.zeros_like(c.rates)
    likeliest[c.solution.distribution.argmax()] = 1
    # A random direction tests every entry at once, where the oracle needs a solve for each.
    changes = [
        c.change(rates=c.rates * where * rng.uniform(-1, 1, c.rates.shape))
        for where in (likeliest, ~c.busy, 1)
    ]
    found, slopes = c.autodiff(changes[0]), [c.slopes(change) for change in changes]
    for symbol, measure, cost, cost_slopes in (
        ("η^(f)", "table_per_customer", c.f, None),
        ("η^(I)", "time_per_customer", 1.0, None),
        ("η^(f), for a cost that depends on the rates,", "customer_average", c.f, partial),
    ):
        closed_form = np.asarray(formulas.rate_derivative(c.net, cost, cost_slopes))
        terms = c.size(measure) + found.size(measure)
        yield agree(
            f"the gradient of {symbol} in {c.name}",
            terms=terms / np.where(c.rates > 0, c.rates, c.rates.max()),
            closed_form=closed_form,
            reverse_mode=found.gradient[measure].rates,
        )
        for change, routes in zip(changes, slopes, strict=True):
            yield agree(
                f"the derivative of {symbol} along a random change of the rates in {c.name}",
                terms=terms,
                closed_form=(closed_form * change.rates).sum(),
                **routes[measure],
            )


def _averages(c: Case) -> Iterator[Finding]:
    yield agree(
        f"η^(f) in {c.name}",
        terms=c.size("customer_average"),
        closed_form=c.solution.time_average / c.solution.throughput,
        solver=c.solution.customer_average,
        oracle=c.oracle(lambda chain: chain.per_completion(c.rates, c.f)),
    )


def _potentials(c: Case) -> Iterator[Finding]:
    chain, g = c.need_chain(), np.asarray(control.potentials(c.net, c.f, "time"))
    oracle = chain.potentials(c.rates, c.f)
    terms = potential_size(c)
    yield agree(f"g in {c.name}", terms=terms, solver=g, oracle=oracle)


def _bridge(c: Case) -> Iterator[Finding]:
    eta = c.solution.time_average
    factors, ones = c.factors(c.f), c.factors(1.0)

    def oracle(chain: Chain) -> np.ndarray:
        # The factors are linear in the cost.
        return chain.realization_factors(c.rates, c.f - chain.averages(c.rates, c.f).time_average)

    yield agree(
        f"c^(f) − cη_T in {c.name}",
        terms=factor_size(c, c.f, abs(factors) + abs(ones * eta)),
        closed_form=formulas.bridge(c.net, c.f),
        solver=factors - ones * eta,
        oracle=c.oracle(oracle),
    )


def _response_time(c: Case) -> Iterator[Finding]:
    first = c.states[:, 0].astype(float)
    solution = c.solve(c.rates, first)
    visits = stationary(c.routing - np.eye(len(c.routing)))
    yield agree(
        f"η^(f) for f = n₁ in {c.name}",
        closed_form=visits[0] * solution.queue_length[0] / solution.server_throughput[0],
        solver=solution.customer_average,
        oracle=c.oracle(lambda chain: chain.per_completion(c.rates, first)),
    )
    yield agree(
        f"η_T for f = n₁ in {c.name}",
        closed_form=solution.queue_length[0],
        solver=solution.time_average,
    )


def _equations(c: Case) -> Iterator[Finding]:
    factors = c.factors(c.f)
    terms = factor_size(c, c.f, factors)
    yield fact(f"(31) in {c.name}", factors[~c.busy] == 0, "an idle factor is not 0", "solver")
    yield agree(f"(32) in {c.name}", terms=terms, closed_form=c.f, solver=factors.sum(1))
    if c.chain is not None:
        yield agree(
            f"(33) against the Poisson solve in {c.name}",
            terms=terms,
            closed_form=c.factors(c.f, "equations"),
            solver=factors,
            oracle=c.chain.realization_factors(c.rates, c.f),
        )


def _total_rate(c: Case) -> Iterator[Finding]:
    active = c.rates * c.busy
    yield agree(
        f"c^(f) for f = μ(n) in {c.name}",
        terms=factor_size(c, active.sum(1), active),
        closed_form=active,
        solver=c.factors(active.sum(1)),
        oracle=c.oracle(lambda chain: chain.realization_factors(c.rates, active.sum(1))),
    )


def _probability(c: Case) -> Iterator[Finding]:
    ones, fixed = np.ones(len(c.f)), c.with_constant_rates
    factors, constant = c.factors(1.0), fixed.factors(1.0)
    yield agree(
        f"Σ_k c(n, k) in {c.name}",
        terms=factor_size(c, ones, factors),
        closed_form=ones,
        solver=factors.sum(1),
    )
    yield has_sign(
        f"c(n, k) in {fixed.name}",
        1,
        terms=factor_size(fixed, ones, constant),
        solver=constant,
        oracle=fixed.oracle(lambda chain: chain.realization_factors(fixed.rates, ones)),
    )


def _probability_as_printed() -> Iterator[Finding]:
    chain, rates = cycle(2), np.array([[1, 1], [1, 1], [0.25, 1]])
    yield has_sign(
        "c((1,1), 2) in a cycle of two servers with two customers, μ₁ = 1/4 in (2,0) and other "
        "rates 1",
        1,
        solver=control.realization_factors(control.Network(chain.routing, 2, rates), 1.0),
        oracle=chain.realization_factors(rates, np.ones(3)),
    )


CLAIMS = [
    Claim(
        "xia-chen-cao/4",
        "∂η^(f)/∂μ_k,n = −η^(I) π(n) c^(f)(n, k)/μ_k,n",
        _rate_derivative,
        cases,
        note="Section 2.1 defines the cost on the states alone. A cost that depends on the rates, "
        "as in sections 4 and 5, adds η^(I) π(n) ∂f(n)/∂μ_k,n, and that form is checked too.",
    ),
    Claim("xia-chen-cao/7", "η^(f) = η_T η^(I), where 1/η^(I) is the throughput", _averages, cases),
    Claim("xia-chen-cao/9", "The potentials solve Bg = −f + η_T e", _potentials, cases),
    Claim(
        "xia-chen-cao/13",
        "c^(f)(n, k) − c(n, k) η_T = ε(n_k) μ_k,n Σ_j q_kj d(n_kj, n)",
        _bridge,
        cases,
    ),
    Claim(
        "xia-chen-cao/29",
        "For f = n₁, η^(f) is server 1's visit ratio times its response time, and η_T its queue",
        _response_time,
        cases,
    ),
    Claim(
        "xia-chen-cao/31-33",
        "Equations (31) to (33) determine the realization factors",
        _equations,
        cases,
        note="Without (32) their rank is one short.",
    ),
    Claim(
        "xia-chen-cao/theorem-3.1",
        "For f = μ(n), the total rate of the busy servers, c^(f)(n, k) = ε(n_k) μ_k,n",
        _total_rate,
        cases,
    ),
    Claim(
        "xia-chen-cao/realization-probability",
        "The c(n, k) of a state add up to 1, and lie in [0, 1] if no rate depends on the state",
        _probability,
        cases,
        erratum=Erratum(
            "section 2.1, whose rates depend on the state, calls c(n, k) the probability that "
            "every server ends with the perturbation of server k.",
            _probability_as_printed,
        ),
        erratum_kind=WRONG,
        note="No result of the paper needs c(n, k) to lie in [0, 1].",
    ),
]
