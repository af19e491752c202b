"""Which networks may have a patience, a wait target or percentiles, and why others may not."""

import math

import numpy as np

from qjax._core.arrays import Values, namespace
from qjax._core.errors import ModelError
from qjax._core.validate import Checks
from qjax.bcmp import _chains
from qjax.bcmp._fields import NetworkFields
from qjax.bcmp._traffic import Traffic

_OWN_CHAIN = 'State the system by its events, in a file with kind = "markov".'
# The queue lengths that are not counted may have a probability of e to the minus this.
_NEGLIGIBLE = 40


def fcfs(net: NetworkFields) -> np.ndarray:
    """(M,) whether customers can queue at the station, in the order of their arrival."""
    return (np.array(net.discipline) == "fcfs") & np.isfinite(net.servers)


def _tabled(net: NetworkFields) -> np.ndarray:
    return np.array([table is not None for table in net.rates])


def check_structure(net: NetworkFields) -> None:
    """Refuse a patience outside Erlang's A model, and percentiles that no values would allow."""
    for r in (r for r, levels in enumerate(net.percentiles) if levels):
        require_steady_arrivals(net, f"{net._class(r)}.percentiles")
    for r in (r for r, patience in enumerate(net.patience) if patience is not None):
        place = f"{net._class(r)}.patience"
        if net.service_time.size > 1 or net.population[r] is not None:
            raise ModelError(
                f"{place} needs a network of one open class at one FCFS station: a larger or a "
                f"closed one with abandonment is not solved as a product form. {_OWN_CHAIN}"
            )
        if not fcfs(net)[0]:
            raise ModelError(
                f"{place} is about waiting in line, but {net._station(0)} has no such line. Give "
                "it the discipline 'fcfs' and a finite number of servers."
            )
        if net.routing is not None or _tabled(net)[0]:
            key = "rates" if net.routing is None else "routing"
            raise ModelError(f"{place} cannot go with {key}. Remove one of the two. {_OWN_CHAIN}")


def require_steady_arrivals(net: NetworkFields, what: str) -> None:
    """Refuse response times where an arrival rate follows a count that has no bound."""
    for r, table in enumerate(() if _chains.impatient(net) else net.arrival_factor):
        if table is not None and _chains.chains_of(net)[net.chains[r]].bound is None:
            raise ModelError(
                f"{what} cannot be found while {net._class(r)} has an arrival_factor and no limit. "
                "Give it a limit, which may be too high to matter."
            )


def check(net: NetworkFields, traffic: Traffic, checks: Checks) -> None:
    """Apply the rules on values."""
    for r, (patience, target) in enumerate(zip(net.patience, net.wait_target, strict=True)):
        if patience is not None:
            checks.positive(patience, lambda r=r: f"{net._class(r)}.patience")
            _check_patience(net, traffic, checks)
        if target is not None:
            checks.nonnegative(target, lambda r=r: f"{net._class(r)}.wait_target")
            _check_wait_target(net, traffic, r, checks)
        if net.percentiles[r]:
            served = traffic.visits[:, r] * net.service_time[:, r] > 0
            check_stays(net, served, f"{net._class(r)}.percentiles", checks)


def check_stays(net: NetworkFields, served: Values, what: str, checks: Checks) -> None:
    """Refuse the stations among `served` (M,) at which the law of a stay is not known."""
    lcfs = (np.array(net.discipline) == "lcfs") & np.isfinite(net.servers)
    checks.refuse(
        served & lcfs,
        lambda i: (
            f"{what} cannot be found, because {net._station(i)} is LCFS: a stay there is a busy "
            "period, whose long tail this method does not follow. Use 'fcfs' or 'ps' there, or "
            "ask only for means."
        ),
    )
    checks.refuse(
        served & fcfs(net) & _tabled(net),
        lambda i: (
            f"{what} cannot be found, because {net._station(i)} is FCFS with rates: a wait there "
            "depends on who arrives later. Give it servers in place of rates, or ask only for "
            "means."
        ),
    )


def _check_wait_target(net: NetworkFields, traffic: Traffic, r: int, checks: Checks) -> None:
    place = f"{net._class(r)}.wait_target"
    if not fcfs(net).any():
        # Infinitely many servers are the limit of an FCFS station, and a sweep may reach them.
        if "fcfs" in net.discipline:
            return
        raise ModelError(
            f"{place} is about the wait at an FCFS station, and the network has none: elsewhere "
            "service starts at once. Give a station the discipline 'fcfs', or ask for percentiles."
        )
    visits = traffic.visits[:, r] * (net.service_time[:, r] > 0) * fcfs(net)
    check_stays(net, visits > 0, f"The service level for {place}", checks)
    if net.routing is None:
        rank = namespace(visits).cumsum(visits > 0)
        checks.refuse(
            (rank == 1) & (visits > 0) & (visits < 1) & (rank[-1] > 1),
            lambda i: (
                f"{place} is about a job's first FCFS station, but only some jobs visit "
                f"{net._station(i)}, and visits do not say which. Give routing in their place."
            ),
        )


def _check_patience(net: NetworkFields, traffic: Traffic, checks: Checks) -> None:
    place, patience = f"{net._class(0)}.patience", _chains.patience(net)
    checks.refuse(
        traffic.visits[0, 0] != 1,
        lambda: (
            f"{place} needs one visit to {net._station(0)} for each job. Remove its visits. "
            f"{_OWN_CHAIN}"
        ),
    )
    if _chains.most_customers(net) < math.inf:
        return
    # The probability of a queue of k is a product of the ratios load / (c + jx), for j up to k. The
    # log of that is concave in j, so its mean at the two ends bounds how fast the product falls.
    xp, longest = namespace(net), _chains.longest_impatient_queue(net)
    time, servers = net.service_time[0, 0], _chains.counts_at_hand(net).servers[0]
    table = net.arrival_factor[0]
    load = xp.maximum(net.arrival_rate[0] * time * (1 if table is None else table.max()), 1e-100)
    step = xp.maximum(time / patience, 1e-300)
    falling = longest - xp.maximum(load - servers, 0.0) / step
    ends = xp.log(xp.maximum(servers / load, 1.0)) + xp.log((servers + longest * step) / load)
    checks.refuse(
        (falling <= 0) | (falling * ends / 2 < _NEGLIGIBLE),
        lambda: (
            f"With this {place}, the queue at {net._station(0)} can pass the {longest:,} customers "
            "that are counted. Add servers, give the class a limit, or raise delay_cutoff."
        ),
    )
