"""Section 5: Tables 1 and 2, and Figure 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import control

from .._claim import TYPO, Claim, Erratum
from .._findings import Finding, agree, as_printed, fact
from ..oracles.control import Chain
from . import _tables as paper
from ._case import cycle
from ._optimality import corners

_LAST_DIGIT = 1e-4
# The cost of section 5.1, f = n₁.
FIRST_QUEUE = paper.STATES[:, 0].astype(float)


def example() -> tuple[control.Network, Chain]:
    """The network of section 5 at the rates of Table 1, for the solver and for the oracle."""
    rates = dict(zip(map(tuple, paper.STATES.tolist()), paper.RATES, strict=True))
    return control.Network(paper.ROUTING, paper.POPULATION, rates), Chain(
        paper.ROUTING, paper.STATES
    )


def linear_cost(n: Any, mu: Any) -> Any:
    """The cost of section 5.2, n₁ + Σ_k μ_k, for one state or many."""
    return n[..., 0] + mu.sum(-1)


def _factors() -> dict[str, np.ndarray]:
    net, chain = example()
    return {
        "closed_form": np.asarray(control.realization_factors(net, FIRST_QUEUE, "equations")),
        "solver": np.asarray(control.realization_factors(net, FIRST_QUEUE)),
        "oracle": chain.realization_factors(paper.RATES, FIRST_QUEUE),
    }


def _swapped_row() -> int:
    return paper.STATES.tolist().index([1, 4, 0])


def _table_1(_: None) -> Iterator[Finding]:
    corrected, row = paper.FACTORS.copy(), _swapped_row()
    corrected[row] = corrected[row, [0, 2, 1]]
    routes = _factors()
    yield as_printed("the 63 factors", corrected, _LAST_DIGIT, **routes)
    yield agree("the 63 factors", terms=paper.POPULATION, **routes)
    net, chain = example()
    solution = control.solve(net)
    visits = np.asarray(solution.server_throughput) / float(solution.throughput)
    yield as_printed("the visit ratios", [0.3723, 0.3680, 0.2597], _LAST_DIGIT, solver=visits)
    yield agree("the visit ratios", closed_form=np.array([86, 85, 60]) / 231, solver=visits)
    matrix = chain.propagation(paper.RATES, FIRST_QUEUE)[0].toarray()
    rank = np.linalg.matrix_rank(matrix)
    yield agree("the rank of (31) and (33)", closed_form=len(matrix) - 1, oracle=rank)


def _table_1_as_printed() -> Iterator[Finding]:
    row, routes = _swapped_row(), _factors()
    for k in (1, 2):
        cell = {name: value[row, k] for name, value in routes.items()}
        yield agree(f"c^(f)((1,4,0), {k + 1})", printed=paper.FACTORS[row, k], **cell)


def _table_2(_: None) -> Iterator[Finding]:
    net, chain = example()
    actions = corners(paper.LOW, paper.HIGH)
    for criterion, per_customer in (("customer", 1.1827), ("time", 1.4119)):
        policy = control.policy_iteration(net, linear_cost, paper.LOW, paper.HIGH, criterion)
        rates, printed = np.asarray(policy.rates), paper.BEST[criterion]
        averages = chain.averages(printed, linear_cost(paper.STATES, printed))
        what = f"the best policy for the {criterion} average"
        yield agree(f"the 63 rates of {what}", stated_value=printed, policy_iteration=rates)
        yield agree(
            f"the value of {what}",
            policy_iteration=policy.value,
            oracle=getattr(averages, f"{criterion}_average"),
            linear_program=chain.least_average(
                actions, linear_cost(paper.STATES, actions), criterion
            ),
        )
        solution = control.solve(net.replace(rates=rates), linear_cost(paper.STATES, rates))
        yield as_printed(
            f"η^(f) of {what}",
            per_customer,
            _LAST_DIGIT,
            solver=solution.customer_average,
            oracle=averages.customer_average,
        )
        if criterion == "customer":
            steps = (np.diff(policy.history) < 0).sum()
            yield agree("the steps of Algorithm 1", stated_value=4, policy_iteration=steps)


def _figure_1(_: None) -> Iterator[Finding]:
    chain, mu = cycle(3), np.linspace(0.5, 2, 13)
    rates, costs = np.ones((len(mu), 4, 2)), np.ones((len(mu), 4))
    rates[:, 3, 0], costs[:, 3] = mu, -mu * (1 - mu) ** 2
    points = list(zip(rates, costs, strict=True))
    solved = [control.solve(control.Network(chain.routing, 3, r), f) for r, f in points]
    averaged = [chain.averages(r, f) for r, f in points]
    # The law is proportional to (1, 1, 1, 1/μ), and the states complete at rates 1, 2, 2 and μ.
    total = 3 - (1 - mu) ** 2
    for criterion, curve, best in (("customer", total / 6, 2), ("time", total / (3 + 1 / mu), 0.5)):
        solver = np.array([getattr(each, f"{criterion}_average") for each in solved])
        oracle = [getattr(each, f"{criterion}_average") for each in averaged]
        what = f"the {criterion} average"
        yield agree(what, closed_form=curve, solver=solver, oracle=oracle)
        least = mu[solver.argmin()]
        yield fact(what, least == best, f"it is least at {least:g}", "solver")
        yield agree(
            f"the least of {what}",
            solver=solver.min(),
            linear_program=chain.least_average(rates, costs, criterion),
        )


CLAIMS = [
    Claim(
        "xia-chen-cao/table-1",
        "The realization factors of Table 1, with c^(f)((1,4,0), ·) = (1.0697, −0.0697, 0)",
        _table_1,
        erratum=Erratum("the last two cells of row (1,4,0) are swapped.", _table_1_as_printed),
        erratum_kind=TYPO,
        note="Server 3 is idle there, so (31) makes its factor 0. The estimates in the same row "
        "are in the right order.",
    ),
    Claim(
        "xia-chen-cao/table-2",
        "The policies of Table 2 are optimal, with η^(f) = 1.1827 and 1.4119, and Algorithm 1 "
        "takes four steps",
        _table_2,
        note="The cost counts the rates of idle servers.",
    ),
    Claim(
        "xia-chen-cao/figure-1",
        "In the cycle of Figure 1 the customer average is least at μ = 2, the time average at 0.5",
        _figure_1,
    ),
]
