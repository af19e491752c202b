"""The options and the fields of the region and design functions, against the oracle."""

import math
from collections.abc import Iterator

import numpy as np

from qjax import loss

from .._claim import Claim
from .._findings import Finding, agree, fact, has_sign
from .._result_fields import every_field
from ._case import Case, cases_of
from ._design import prices, with_capacity
from ._networks import links, separate_parts, short_link, varying_arrivals
from ._region import reachable, region_is_hull


def _shapes(seed: int, thorough: bool) -> list[Case]:
    """Networks with every kind of bound on a service, an arrival factor of 0 among them."""
    found = cases_of(links, varying_arrivals, separate_parts)(seed, thorough)
    stopped = [
        c.at(arrival_factor=[None, [1.5, 0.7, 0, 2], None]) for c in found if len(c.lam) == 3
    ]
    return found + stopped


def _region(c: Case) -> Iterator[Finding]:
    yield from region_is_hull(c)
    states, endless = reachable(c), c.need_chain().endless
    found, exact = loss.region(c.net), tuple(np.flatnonzero(endless).tolist())
    detail = f"solver {found.unbounded}, oracle {exact}"
    yield fact(f"the unbounded services in {c.name}", found.unbounded == exact, detail, "oracle")
    yield every_field("region", found, ["vertices", "normals", "offsets", "unbounded"])
    # On an axis, Y reaches as far as the service does when it is alone.
    most = np.where(endless, math.inf, states.max(0))
    for i, axis in enumerate(np.diag(c.mu)):
        counts = np.array([-0.01, 0, states[:, i].max(), states[:, i].max() + 0.01])
        inside = [loss.achievable(c.net, count * axis) for count in counts]
        right = inside == ((counts >= 0) & (counts <= most[i])).tolist()
        what = f"L/μ = {counts} for service {i} alone in {c.name}"
        yield fact(what, right, f"achievable gives {inside}", "solver", "oracle")


def _best_mixture(c: Case, revenue: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The L ≤ offered that earns most, below μ times a mixture of all the states."""
    from scipy.optimize import linprog

    states, size = reachable(c), len(c.lam)
    below = np.hstack([np.eye(size), -(states * c.mu).T])[~c.need_chain().endless]
    rows = np.vstack([below, np.append(np.zeros(size), np.ones(len(states)))])
    best = linprog(
        np.append(-revenue, np.zeros(len(states))),
        rows,
        np.append(np.zeros(len(below)), 1),
        bounds=[(0, top) for top in (*offered, *[1] * len(states))],
    )
    return best.x[:size]


def _revenue_bound(c: Case) -> Iterator[Finding]:
    most, size = c.mu * reachable(c).max(0), len(c.lam)
    unlimited = np.where(c.need_chain().endless, 2.7, math.inf)
    limited = np.minimum(unlimited, (most + 1) * (0.45 + 0.2 * np.cos(np.arange(size))))
    one_loses = np.where(np.arange(size) == 1, -1, 1)
    for offered in (unlimited, limited, np.where(one_loses < 0, limited, unlimited)):
        for revenue in (prices(c), prices(c) * one_loses):
            found = loss.revenue_bound(c.net, revenue, offered=offered)
            best = _best_mixture(c, revenue, offered)
            exact = {"value": revenue @ best, "throughput": best, "state": best / c.mu}
            for name, value in exact.items():
                what = f"{name} of revenue_bound in {c.name}"
                yield agree(what, terms=most.max(), solver=getattr(found, name), oracle=value)
            yield every_field("revenue_bound", found, exact)


def _arrival_rates_for(c: Case) -> Iterator[Finding]:
    # A throughput of 0 is a limit, and one of 1e-17 is lost in the rounding of log G.
    for scale in ([1, 0, 1], [1, 1, 1e-17]):
        there = c.at(arrival_rate=c.lam * scale)
        found = loss.arrival_rates_for(c.net, there.exact["throughput"])
        what = f"the search for λ = {there.lam} in {c.name}"
        yield agree(what, search=found.arrival_rate, oracle=there.lam)
        yield fact(what, found.converged, f"residual {found.residual:.3g}")
    wanted = c.exact["throughput"]
    early = loss.arrival_rates_for(c.net, wanted, max_steps=1)
    missed = abs(c.at(arrival_rate=early.arrival_rate).exact["throughput"] / wanted - 1).max()
    what = f"the residual after one step in {c.name}"
    yield agree(what, terms=1, search=early.residual, oracle=missed)
    yield fact(what, early.converged == (missed <= 1e-9), f"converged is {early.converged}")
    yield every_field("arrival_rates_for", early, ["arrival_rate", "converged", "residual"])


def _maximize_revenue(c: Case) -> Iterator[Finding]:
    revenue, states, low, high = prices(c), reachable(c), c.lam / 3, c.lam * 5
    best = states[(states @ (revenue * c.mu)).argmax()]
    starts = [c.at(arrival_rate=rates) for rates in (c.lam, np.where(best > 0, high, low))]
    found = loss.maximize_revenue(c.net, revenue, low, high, max_steps=0)
    there = max(starts, key=lambda start: revenue @ start.exact["throughput"])
    exact = {
        "arrival_rate": there.lam,
        "value": revenue @ there.exact["throughput"],
        "bound": revenue * c.mu @ best,
        "steps": 0,
    }
    what = f"maximize_revenue with no steps in {c.name}"
    for name, value in exact.items():
        yield agree(f"{name} of {what}", search=getattr(found, name), oracle=value)
    slope = revenue @ there.exact_slope("throughput", "arrival_rate")
    uphill = np.where(slope > 0, there.lam < high, there.lam > low).any()
    honest = found.converged == (not uphill) == (found.residual <= 1e-8)
    yield fact(f"the status of {what}", honest and bool(found.message), found.message, "oracle")
    yield every_field(what, found, [*exact, "converged", "residual", "message"])
    climbed = loss.maximize_revenue(c.net, revenue, low, high).value - exact["value"]
    yield has_sign(f"the gain on both starts in {c.name}", 1, terms=found.value, search=climbed)


def _least_capacity(c: Case) -> Iterator[Finding]:
    # Targets that many different capacities meet first, most beyond the first that are tried.
    blocking = np.array([with_capacity(c, 0, units)["blocking"] for units in range(60)])
    for units in range(3, 50, 4):
        for exempt in ([0, 0, 0], [0, 1, 0], [1, 0, 0]):
            target = np.clip(blocking[units] * (1 + 1e-7) + exempt, 1e-12, 1)
            yield agree(
                f"the least capacity for blocking of {target} in {c.name}",
                search=loss.least_capacity(c.net, "link", target),
                oracle=(blocking <= target).all(1).argmax(),
            )


CLAIMS = [
    Claim(
        "jordan-varaiya/region",
        "loss.region and loss.achievable give the hull of the states, whatever bounds a service",
        _region,
        _shapes,
    ),
    Claim(
        "jordan-varaiya/revenue-bound",
        "loss.revenue_bound gives the best mixture of states that the offered traffic allows",
        _revenue_bound,
        cases_of(links, varying_arrivals, separate_parts),
    ),
    Claim(
        "jordan-varaiya/capacity-search",
        "loss.least_capacity gives the first capacity at which the Markov chain meets the targets",
        _least_capacity,
        cases_of(short_link),
    ),
    Claim(
        "jordan-varaiya/rate-search",
        "loss.arrival_rates_for finds rates of any size, and reports its true residual",
        _arrival_rates_for,
        cases_of(links),
        tolerance=1e-6,
        note="A search stops at an error of 1e-9 in L, which the inverse of dL/dλ enlarges in λ.",
    ),
    Claim(
        "jordan-varaiya/revenue-search",
        "loss.maximize_revenue takes the better of its two starts, and reports its true status",
        _maximize_revenue,
        cases_of(links, every_load=True),
    ),
]
