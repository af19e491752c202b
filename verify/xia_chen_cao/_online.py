"""Algorithm 2, and Algorithm 1 on its estimates."""

from collections.abc import Iterator

import numpy as np

from qjax import control

from .._claim import ASSUMED_ELSEWHERE, Claim, Erratum
from .._findings import Finding, agree, fact
from ..oracles.control import Chain
from . import _tables as paper
from ._case import one_seed, random_routing
from ._examples import FIRST_QUEUE, example, linear_cost

# The errors rest on 320 batches. Student's t then passes this once in 3e9, and 45 cells are noisy.
_MOST_ERRORS = 6.5
# Student's t with 9 degrees of freedom, at 1% on both sides.
_PRINTED_ERRORS = 3.25
_ROUNDING = 1e-9
_NEAR = 0.005
# At least nine runs in ten end near the optimum, so all of these miss once in a million seeds.
_MOST_RUNS = 6
_STATES_SEEN = 10


def _within(what: str, miss: np.ndarray, error: np.ndarray, most: float, *routes: str) -> Finding:
    worst = np.max(abs(miss) / (error + _ROUNDING))
    detail = f"off by up to {worst:.3g} standard errors, where {most:g} are allowed"
    return fact(what, worst <= most, detail, *routes)


def _estimate(net: control.Network, costs: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean estimate of the paper's experiment, and its standard error."""
    # One path at a time has the shape of the online algorithm's runs, and compiles once for both.
    seeds = np.random.default_rng(seed).integers(2**31, size=paper.REPLICATIONS).tolist()
    paths = (control.simulate(net, paper.EVENTS, seed=each) for each in seeds)
    found = [control.estimate(path, costs, net.rates) for path in paths]
    errors = np.linalg.norm([each.standard_error for each in found], axis=0)
    return np.mean([each.realization_factors for each in found], 0), errors / len(found)


def _algorithm_2(seed: int) -> Iterator[Finding]:
    net, chain = example()
    factors, error = _estimate(net, FIRST_QUEUE, seed)
    miss = factors - chain.realization_factors(paper.RATES, FIRST_QUEUE)
    yield _within("the example", miss, error, _MOST_ERRORS, "simulation", "oracle")
    # Inflated standard errors would excuse any estimate.
    noisy = paper.DEVIATION > 0
    deviation = error[noisy, 0] * np.sqrt(paper.REPLICATIONS)
    ratio = deviation.mean() / paper.DEVIATION[noisy].mean()
    detail = f"they are {ratio:.3g} times those of Table 1"
    yield fact("the standard deviations", 0.5 < ratio < 2, detail, "simulation", "stated value")

    rng = np.random.default_rng(seed)
    # Servers in balance visit every state often, and similar rates keep the products of κ tame.
    routing = 0.8 * paper.ROUTING + 0.2 * random_routing(rng, 3)
    rates, costs = rng.uniform(0.8, 1.25, paper.RATES.shape), rng.normal(size=len(paper.RATES))
    factors, error = _estimate(net.replace(routing=routing, rates=rates), costs, seed + 1)
    miss = factors - Chain(routing, paper.STATES).realization_factors(rates, costs)
    what = "a random network with self-loops"
    yield _within(what, miss, error, _MOST_ERRORS, "simulation", "oracle")


def _algorithm_2_as_printed() -> Iterator[Finding]:
    chain = example()[1]
    yield agree(
        "the limit of the estimates in the example",
        terms=paper.POPULATION,
        printed=chain.realization_factors(paper.RATES, FIRST_QUEUE, on_waking=False),
        oracle=chain.realization_factors(paper.RATES, FIRST_QUEUE),
    )


def _printed_estimates(_: None) -> Iterator[Finding]:
    net, chain = example()
    for route, exact in (
        ("solver", np.asarray(control.realization_factors(net, FIRST_QUEUE))),
        ("oracle", chain.realization_factors(paper.RATES, FIRST_QUEUE)),
    ):
        miss, error = paper.ESTIMATES - exact, paper.DEVIATION / np.sqrt(paper.REPLICATIONS)
        routes = route, "stated value"
        yield _within("server 1", miss[:, 0], error, _PRINTED_ERRORS, *routes)
        yield _within("servers 2 and 3", miss[:, 1:], error.max(), _PRINTED_ERRORS, *routes)


def _online(seed: int) -> Iterator[Finding]:
    net, chain = example()

    def value(rates: np.ndarray) -> float:
        return chain.averages(rates, linear_cost(paper.STATES, rates)).customer_average

    least, gaps = value(paper.BEST["customer"]), []
    for run in range(_MOST_RUNS):
        found = control.online_policy_iteration(
            net, linear_cost, paper.LOW, paper.HIGH, events=paper.EVENTS, seed=seed + run
        )
        gaps.append(value(np.asarray(found.rates)) / least - 1)
        if abs(gaps[-1]) <= _NEAR:
            break
    detail = "the runs end " + ", ".join(f"{gap:.3%}" for gap in gaps) + " above the optimum"
    yield fact("the example", abs(gaps[-1]) <= _NEAR, detail, "simulation", "oracle")
    best = paper.BEST["customer"]
    averages = chain.averages(best, FIRST_QUEUE)
    visits = paper.EVENTS * averages.distribution * chain.total_rate(best) / averages.throughput
    what = f"the states that expect a visit in {paper.EVENTS:,} events of Table 2's policy"
    yield agree(what, stated_value=_STATES_SEEN, oracle=(visits >= 1).sum())


CLAIMS = [
    Claim(
        "xia-chen-cao/table-1-estimates",
        "The estimates of Table 1 lie within their standard errors of the exact factors",
        _printed_estimates,
        note=f"{_PRINTED_ERRORS} standard errors are allowed. The table gives only server 1's, "
        "and their largest stands for those of the other servers.",
    ),
    Claim(
        "xia-chen-cao/algorithm-2",
        "Algorithm 2 estimates c^(f)(n, k), if the κ update reaches every other busy server",
        _algorithm_2,
        one_seed,
        erratum=Erratum(
            'step 3 copies the perturbation if the customer ends an idle period, and "otherwise" '
            "makes the κ update, which so seems to be left out at such an event.",
            _algorithm_2_as_printed,
        ),
        erratum_kind=ASSUMED_ELSEWHERE,
        note="Equation (33), to which the paper refers for the details, has the update at every "
        "event. Step 3 agrees with it if its condition is read for each server in turn, and the "
        "estimates of Table 1 fit that reading. "
        f"The check runs {paper.REPLICATIONS} paths of {paper.EVENTS:,} events, and allows "
        f"{_MOST_ERRORS:g} standard errors.",
    ),
    Claim(
        "xia-chen-cao/algorithm-1-online",
        f"With exploration, Algorithm 1 on estimates ends within {_NEAR:.1%} of the optimum",
        _online,
        one_seed,
        note="Section 4 warns that imprecise estimates may affect the result. Under Table 2's "
        f"policy only {_STATES_SEEN} of the 21 states expect a visit in {paper.EVENTS:,} events, "
        "so qjax explores to reach the others. A run may miss by chance, so one of up to "
        f"{_MOST_RUNS} must end that near.",
    ),
]
