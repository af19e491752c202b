"""What Theorem 2 is for: the rates that give a throughput, revenue, and capacity."""

import itertools
from collections.abc import Iterator

import numpy as np

from qjax import loss

from .._claim import Claim
from .._findings import Finding, agree, fact, has_sign
from ._case import Case, cases, cases_of
from ._networks import link, links, listed, short_link
from ._region import reachable
from ._sensitivities import LINEAR

# Each search compiles a gradient for its shape of network.
_searched = cases_of(links, listed)
_sized = cases_of(links, link, short_link)


def prices(c: Case) -> np.ndarray:
    """Prices with no pattern that could hide a wrong index."""
    return 2 + np.sin(2.0 * np.arange(len(c.lam)))


def _achieving_rates(c: Case) -> Iterator[Finding]:
    wanted = c.exact["throughput"]
    found = loss.arrival_rates_for(c.net.replace(arrival_rate=np.ones(len(c.lam))), wanted)
    yield fact(f"the search in {c.name}", found.converged, f"residual {found.residual:.3g}")
    yield agree(f"λ from L in {c.name}", search=found.arrival_rate, oracle=c.lam)
    # A point near the boundary, chosen with no arrival rates in mind.
    states = reachable(c)
    wanted = c.mu * (0.9 * states[(states @ prices(c)).argmax()] + 0.1 * states.mean(0))
    carried = c.at(arrival_rate=loss.arrival_rates_for(c.net, wanted).arrival_rate).exact
    yield agree(f"L near the boundary in {c.name}", wanted=wanted, oracle=carried["throughput"])


def _revenue_program(c: Case) -> Iterator[Finding]:
    c.need_linear()
    c.need_bounded()
    revenue, gains = prices(c), reachable(c) @ (prices(c) * c.mu)
    best = loss.revenue_bound(c.net, revenue)
    yield agree(
        f"the most revenue in {c.name}",
        closed_form=[best.value, revenue @ best.throughput, revenue * c.mu @ best.state],
        oracle=[gains.max()] * 3,
    )
    spare = best.value - revenue @ c.exact["throughput"]
    yield has_sign(f"the bound less the revenue in {c.name}", 1, terms=best.value, oracle=spare)


def _best_revenue(c: Case) -> Iterator[Finding]:
    revenue, low, high = prices(c), c.lam / 4, c.lam * 4
    best = loss.maximize_revenue(c.net, revenue, low, high)
    there = c.at(arrival_rate=best.arrival_rate)
    earned = revenue @ there.exact["throughput"]
    inside = (low <= there.lam) & (there.lam <= high)
    yield fact(f"the search in {c.name}", best.converged & inside, f"λ = {there.lam}")
    yield agree(f"the best revenue in {c.name}", search=best.value, oracle=earned)
    slope = revenue @ there.exact_slope("throughput", "arrival_rate") * there.lam / earned
    uphill = np.where(slope > 0, there.lam < high, there.lam > low) * abs(slope)
    yield agree(f"1 + the elasticity left in {c.name}", search=1, oracle=1 + uphill.max())
    order = [revenue @ c.exact["throughput"], earned, best.bound]
    yield has_sign(f"start ≤ best ≤ bound in {c.name}", 1, terms=earned, oracle=np.diff(order))


def with_capacity(c: Case, resource: int, units: float) -> dict[str, np.ndarray]:
    """The oracle's measures at another capacity of one resource."""
    capacity = [units if k == resource else old for k, old in enumerate(c.fields["capacity"])]
    return c.at(capacity=capacity).exact


def _marginal_revenue(c: Case) -> Iterator[Finding]:
    more = [
        with_capacity(c, k, units + 1)["throughput"] for k, units in enumerate(c.fields["capacity"])
    ]
    yield agree(
        f"the revenue of one more unit in {c.name}",
        terms=prices(c) @ c.exact["throughput"],
        solver=loss.marginal_revenue(c.net, prices(c)),
        oracle=(np.array(more) - c.exact["throughput"]) @ prices(c),
    )


def _least_capacity(c: Case) -> Iterator[Finding]:
    # A target that some capacity is known to meet, and that no rounding decides.
    target = np.clip(1.001 * with_capacity(c, 0, c.fields["capacity"][0] - 1)["blocking"], 1e-12, 1)
    met = (n for n in itertools.count() if (with_capacity(c, 0, n)["blocking"] <= target).all())
    found = loss.least_capacity(c.net, 0, target)
    yield agree(f"the least capacity in {c.name}", search=found, oracle=next(met))


CLAIMS = [
    Claim(
        "jordan-varaiya/achieving-rates",
        "One set of arrival rates gives each L inside Y",
        _achieving_rates,
        _searched,
        tolerance=1e-6,
        note="A search stops at an error of 1e-9 in L, which the inverse of dL/dλ enlarges in λ.",
    ),
    Claim(
        "jordan-varaiya/revenue-program",
        "The most of Σ r_i·L_i over Y is a linear program, solved at a point μx",
        _revenue_program,
        cases,
        LINEAR,
    ),
    Claim(
        "jordan-varaiya/revenue-by-gradient",
        "Within bounds on λ, the gradient leads to a local best of Σ r_i·L_i, below that program",
        _best_revenue,
        _searched,
        tolerance=1e-7,
        note="The search stops at a residual of 1e-8.",
    ),
    Claim(
        "jordan-varaiya/marginal-revenue",
        "A unit of a resource is worth the change in Σ r_i·L_i that it brings",
        _marginal_revenue,
        _sized,
    ),
    Claim(
        "jordan-varaiya/least-capacity",
        "No capacity below the one found meets a blocking target",
        _least_capacity,
        _sized,
    ),
]
