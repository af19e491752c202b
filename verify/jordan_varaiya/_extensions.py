"""Section V: what survives other holding times, other sets of states and varying rates."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import ModelError, loss
from qjax.loss import formulas

from .._claim import Claim
from .._findings import Finding, agree, fact, relative_errors
from ..oracles import loss as oracle
from ..oracles import markov
from ..oracles.differences import complex_step
from ._case import Case, cases_of, listed_moments
from ._networks import engset_links, listed, varying_arrivals, varying_departures
from ._region import FAR, region_is_hull
from ._sensitivities import theorem_1

# Erlang, hyperexponential, and two phases that feed each other.
_HOLDING = (
    ([1.0, 0.0], [[-1.0, 1.0], [0.0, -1.0]]),
    ([0.9, 0.1], [[-9.0, 0.0], [0.0, -0.2]]),
    ([0.3, 0.7], [[-2.0, 1.5], [0.4, -0.5]]),
)
# Far above rounding: a formula that misses by this much is wrong.
_MISS = 1e-4


def _differs(what: str, formula: Any, true: Any) -> Finding:
    """That a formula does not carry over."""
    errors = relative_errors(formula, true)
    worst = errors.argmax()
    detail = f"formula {np.ravel(formula)[worst]:.9g}, oracle {np.ravel(true)[worst]:.9g}"
    return fact(f"the failure of {what}", _MISS < errors.max() < np.inf, detail, "oracle")


def _refused(what: str, function: Any, *arguments: Any, **options: Any) -> Finding:
    try:
        function(*arguments, **options)
    except ModelError as error:
        return fact(f"the refusal of {what}", True, str(error))
    return fact(f"the refusal of {what}", False, "it gave an answer")


def _insensitivity(c: Case) -> Iterator[Finding]:
    chain, holding = c.need_chain(), _HOLDING[: len(c.lam)]
    found = oracle.phase_type_measures(chain, c.fields, holding)
    for name in ("blocking", "congestion", "throughput", "mean"):
        what = f"{name} with phase-type holding times in {c.name}"
        yield agree(what, terms=1, closed_form=c.solved[name], oracle=found[name])
    order = np.lexsort(loss.states(c.net).T[::-1])
    law = np.asarray(loss.distribution(c.net))[order]
    what = f"π with phase-type holding times in {c.name}"
    yield agree(what, terms=1, closed_form=law, oracle=found["law"])

    def throughput(step: np.ndarray) -> np.ndarray:
        fields = c.fields | {"arrival_rate": c.lam + step * direction}
        return oracle.phase_type_measures(chain, fields, holding)["throughput"]

    direction = np.arange(1.0, len(c.lam) + 1)
    yield agree(
        f"Theorem 1 with phase-type holding times in {c.name}",
        terms=c.terms(c.solved["throughput"], "arrival_rate") @ direction,
        closed_form=c.formula("throughput_by_arrival_rate") @ direction,
        autodiff=c.slopes("throughput", "arrival_rate")["autodiff"].map(lambda m: m @ direction),
        oracle=complex_step(throughput, 0.0),
    )


def _arrivals(c: Case) -> Iterator[Finding]:
    yield from theorem_1(c)
    yield from region_is_hull(c)
    mean, covariance = listed_moments(c.net)
    by_load = (np.diag(mean) - covariance) / np.outer(c.load, c.load)
    for by, unit in (("load", 1), ("arrival_rate", 1 / c.mu), ("service_rate", -c.load / c.mu)):
        what = f"blocking_by_{by} in {c.name}"
        yield _differs(what, by_load * unit, c.exact_slope("congestion", by))
        yield _refused(what, getattr(formulas, f"blocking_by_{by}"), c.net)
    slopes = c.exact_slope("congestion", "load")
    yield _differs(f"reciprocity in {c.name}", slopes.T, slopes)


def _departures(c: Case) -> Iterator[Finding]:
    mean, covariance = listed_moments(c.net)
    terms = c.terms(mean, "load")
    yield c.compare("∂E(x)/∂ρ", "mean_by_load", "mean", "load", terms)
    yield _differs(f"L = μ·E(x) in {c.name}", c.mu * mean, c.exact["throughput"])
    slopes = c.exact_slope("throughput", "arrival_rate")
    yield _differs(f"Theorem 1 in {c.name}", c.mu[:, None] * covariance / c.lam, slopes)
    yield _refused(f"Theorem 1 in {c.name}", formulas.throughput_by_arrival_rate, c.net)
    # No state loses requests as fast as the vertex of the first service would need.
    chain = c.need_chain()
    vertex, fastest = c.mu[0] * chain.states[:, 0].max(), chain.rates(c.fields)[1][:, 0].max()
    detail = f"vertex {vertex:.9g}, fastest departures {fastest:.9g}"
    yield fact(f"the failure of Theorem 2 in {c.name}", fastest < 0.99 * vertex, detail, "oracle")
    yield _refused(f"Theorem 2 in {c.name}", loss.region, c.net)


def _blocked_departures(_: None) -> Iterator[Finding]:
    lam, mu = np.array([1.5, 1.0]), np.array([1.0, 2.0])

    def without(hole: tuple[int, int]) -> dict[str, Any]:
        states = [x for x in np.ndindex(4, 4) if x != hole]
        return {"arrival_rate": lam, "service_rate": mu, "states": states}

    def throughput(fields: dict[str, Any], rates: np.ndarray) -> np.ndarray:
        chain, fields = oracle.Chain(fields), fields | {"arrival_rate": rates}
        law = markov.stationary(chain.generator(fields))
        # Departures, since at huge rates the arrivals come from states of tiny probability.
        return law @ chain.rates(fields)[1]

    inner, name = without((1, 1)), "the square 0 ≤ x ≤ 3 without (1, 1)"
    yield _refused(name, loss.Network, lam, mu, states=inner["states"])
    chain = oracle.Chain(inner)
    law = markov.stationary(chain.generator(inner))
    covariance = np.cov(chain.states.T, aweights=law, bias=True)
    slopes = complex_step(lambda rates: throughput(inner, rates), lam)
    yield _differs(f"Theorem 1 on {name}", mu[:, None] * covariance / lam, slopes)
    for corner in np.array([[3, 0], [0, 3], [3, 3]]):
        reached = throughput(inner, FAR * np.sign(corner))
        what = f"the vertex {corner.tolist()} of {name}"
        yield agree(what, terms=1, closed_form=mu * corner, oracle=reached)
    # Only in (3, 3) can L be near 3μ, and there the first service cannot depart.
    outer = without((2, 3))
    what = "Theorem 2 at the vertex (3, 3) of that square without (2, 3)"
    yield _differs(what, 3 * mu, oracle.Chain(outer).rates(outer)[1][-1])


CLAIMS = [
    Claim(
        "jordan-varaiya/insensitivity",
        "π, every measure and Theorem 1 depend on phase-type holding times only by their means",
        _insensitivity,
        cases_of(varying_arrivals, listed),
    ),
    Claim(
        "jordan-varaiya/blocked-departures",
        "If Z is not coordinate-convex, Theorem 1 fails. Theorem 2 needs free departures on top",
        _blocked_departures,
        note="qjax refuses such a set of states, so the chain alone shows this.",
    ),
    Claim(
        "jordan-varaiya/state-dependent-arrivals",
        "With rates λ_i·f(x_i), Theorems 1 and 2 hold. The ∂P(F_i) formulas and reciprocity fail",
        _arrivals,
        cases_of(varying_arrivals, engset_links),
    ),
    Claim(
        "jordan-varaiya/state-dependent-departures",
        "With varying departure rates, Theorems 1 and 2 fail. ∂E(x_i)/∂ρ_j = cov/ρ_j still holds",
        _departures,
        cases_of(varying_departures),
    ),
]
