"""Waits, service levels and the exact percentiles, against the chain of a marked customer."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from qjax import bcmp

from .._claim import Claim, NotApplicable
from .._findings import Finding, agree, fact
from .._modes import Modes
from ..oracles import tagged_customer
from ..oracles.differences import complex_step
from ._autodiff import Derivatives
from ._case import Case
from ._cases import of_kinds

_MOST_STATES = 20_000
_MEANS = ("abandonment", "blocking", "response_time", "waiting_time")


def impatient(rng: np.random.Generator, make: Any) -> Any:
    """An overloaded call centre with a few lines."""
    patience, target = rng.uniform(0.3, 1.5, 2)
    options = {"patience": patience, "wait_target": target, "percentiles": [90], "limit": 9}
    return make.open([[rng.uniform(1, 2)]], [3.0], servers=3, discipline="fcfs", **options)


def tiers(rng: np.random.Generator, make: Any) -> Any:
    """A closed path on which nobody overtakes."""
    options = {"discipline": "fcfs", "wait_target": rng.uniform(0.1, 1), "percentiles": [95]}
    return make.closed(rng.uniform(0.5, 2, (3, 1)), [5], think_time=2, servers=[2, 1, 3], **options)


def shared(rng: np.random.Generator, make: Any) -> Any:
    """Users of one processor-sharing station, whose speed changes with its load."""
    options = {"rates": [rng.uniform(0.7, 1.3, 4)], "percentiles": [50, 99]}
    return make.closed([[rng.uniform(0.5, 2)]], [6], think_time=3.0, servers=2, **options)


def open_and_closed(rng: np.random.Generator, make: Any) -> Any:
    """Two classes on a path of two FCFS stations."""
    times = np.tile(rng.uniform(0.5, 1, (2, 1)), 2)
    options = {"discipline": "fcfs", "wait_target": 0.4, "percentiles": [95], "servers": [2, 1]}
    return make.mixed(times, [1, None], [0, 0.12], think_time=[1.0, 0], **options)


def _cases(seed: int, thorough: bool) -> list[Case]:
    """Each kind compiles a program of its own, so a plain run takes one for each algorithm."""
    return of_kinds(impatient, tiers, shared, *[open_and_closed] * thorough)(seed, thorough)


@functools.partial(jax.jit, static_argnums=1)
def _times(net: bcmp.Network, _: None) -> dict[str, Any]:
    """The results that the network asks for, by names that end with their class."""
    found = bcmp.solve(net)
    named = {f"service_level {r}": x for r, x in enumerate(found.service_level) if x is not None}
    for r, times in enumerate(found.percentiles):
        named |= {f"percentile {level} {r}": time for level, time in times.items()}
    if net.patience[0] is not None:
        named |= {f"{name} 0": getattr(found, name)[0] for name in _MEANS}
        named["wait_probability 0"] = found.wait_probability[0, 0]
    return named


def _oracle(c: Case, names: Iterable[str], fields: Any) -> np.ndarray:
    chain = tagged_customer.Chain(fields, _cutoff(c), _MOST_STATES)
    response = functools.cache(chain.response)

    def value(name: str) -> Any:
        kind, *level, last = name.split()
        r = int(last)
        if kind == "percentile":
            return response(r).percentile(float(level[0]))
        if kind == "response_time":
            return response(r).mean()
        blocked = 0.0 if c.closed[r] else chain.share(r, "blocked")
        if kind in ("abandonment", "blocking"):
            return chain.share(r, "abandons") if kind == "abandonment" else blocked
        if kind == "waiting_time":
            waiting = [max(len(state[0]) - fields["servers"][0], 0) for state in chain.states]
            admitted = chain.flow(r)
            return chain.law @ waiting * (1 - blocked) / admitted
        wait = chain.wait(_lines(c, r)[0], r)
        if kind == "wait_probability":
            return 1 - wait.at_once
        return (1 - blocked) * wait.cdf(fields["wait_target"][r])

    return np.array([value(name) for name in names])


def _cutoff(c: Case) -> int:
    """How many customers of an unlimited class to list: all but 1e-15 of their probability."""
    net = c.net
    if net.patience[0] is None:
        return c.cutoff or 0
    present = np.arange(1, _MOST_STATES)
    served = np.minimum(present, net.servers[0])
    falls = served / net.service_time[0, 0] + (present - served) / net.patience[0]
    fastest = 1 if net.arrival_factor[0] is None else net.arrival_factor[0].max()
    logs = np.cumsum(np.log(net.arrival_rate[0] * fastest / falls))
    return int(present[logs > logs.max() - 36].max()) + 1


def _lines(c: Case, r: int) -> list[int]:
    """The FCFS stations that serve a class."""
    fcfs = (np.array(c.net.discipline) == "fcfs") & np.isfinite(c.net.servers)
    return np.flatnonzero(fcfs & (c.load[:, r] > 0)).tolist()


def _checkable(c: Case) -> list[str]:
    """The results that are exact, and that the oracle can state."""
    net, exact = c.stated, bcmp.percentiles_exact(c.stated)

    def known(name: str) -> bool:
        r = int(name.split()[-1])
        if not c.load[:, r].any() or not (net.population[r] or net.arrival_rate[r]):
            return False
        if name.startswith("percentile"):
            return bool(exact[r])
        lines = _lines(c, r)
        return bool(lines) and (net.routing is None or c.fields["entry"][lines[0], r] == 1)

    asked = any(net.percentiles) or any(x is not None for x in (*net.wait_target, *net.patience))
    names = [*filter(known, jax.eval_shape(lambda n: _times(n, None), net))] if asked else []
    if not names:
        raise NotApplicable("The model has no patience, service level or exact percentile.")
    unlimited = [n is None and k is None for n, k in zip(net.population, net.limit, strict=True)]
    if net.routing is None:
        plain = np.isin(c.visits, (0, 1)).all()
    else:
        plain = net.routing.ndim < 4 and ((c.visits > 0) == (c.load > 0)).all()
    if not plain or "lcfs" in net.discipline:
        raise NotApplicable("The oracle takes no repeats without routing, switches or LCFS.")
    if any(unlimited) and not _cutoff(c):
        raise NotApplicable("The oracle would need too long a queue.")
    return names


def _check(c: Case) -> Iterator[Finding]:
    names, net, rng = _checkable(c), c.stated, np.random.default_rng(0)
    # Each parameter changes by its own share, but the classes at a station keep one time.
    direction: dict[str, Any] = {
        "service_time": net.service_time * rng.uniform(-1, 1, (len(net.servers), 1))
    }
    for name in ("arrival_rate", "think_time", "rates", "patience", "wait_target"):
        direction[name] = jax.tree.map(
            lambda x: x * rng.uniform(-1, 1, x.shape), getattr(net, name)
        )
    try:
        expected = _oracle(c, names, c.fields)
    except tagged_customer.TooManyStates:
        raise NotApplicable(f"The oracle's chain has over {_MOST_STATES:,} states.") from None
    slopes = complex_step(lambda step: _oracle(c, names, c.moved(direction, step)), 0.0)
    tangent = jax.tree.map(np.zeros_like, net)._unchecked(**direction)
    derivatives = Derivatives(_times, None, net, quick=True)
    values, forward = derivatives.forward(tangent)
    for name, value, slope in zip(names, expected, slopes, strict=True):
        what = f"{name.rpartition(' ')[0]} of class {name.split()[-1]} in {c.name}"
        yield agree(what, solver=values[name], oracle=value)
        modes = Modes(forward[name], derivatives.reverse(name, np.ones(()), tangent))
        yield agree(f"∂ {what}", terms=1e3 * value, autodiff=modes, oracle=slope)
    if c.name != "this model":
        exact = [bool(flag) for flag in bcmp.percentiles_exact(net)]
        yield fact(
            f"the percentiles of {c.name} are called exact", all(exact), f"{exact}", "solver"
        )


def without_patience(claim: Claim) -> Claim:
    """The same claim, which skips a network that has no product form."""

    def check(case: Any) -> Iterable[Finding]:
        if isinstance(case, Case) and case.net.patience[0] is not None:
            raise NotApplicable("It is about product forms, and customers abandon here.")
        return claim.check(case)

    return dataclasses.replace(claim, check=check)


CLAIM = Claim(
    "liu-nain/times",
    "Service levels, abandonment and exact percentiles are those of a marked customer's chain",
    _check,
    _cases,
    tolerance=1e-8,
    note="Inverting a transform leaves an error of about 1e-10 in a probability.",
)
