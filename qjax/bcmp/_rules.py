"""What makes a network invalid, and what to say about it."""

import math

import jax
import numpy as np

from qjax._core.arrays import Values, is_traced, namespace
from qjax._core.errors import ModelError, UnstableError
from qjax._core.sharded import shardable
from qjax._core.validate import ROUNDING, Checks, no_message
from qjax._ctmc.reachability import reachable
from qjax.bcmp import _chains, _traffic
from qjax.bcmp._fields import NetworkFields
from qjax.bcmp._times import rules as time_rules

# A load this close to 1 is 1 up to the rounding of its own factors, as in 10 * 0.1.
_FULL = 1 - 1e-14


def check_structure(net: NetworkFields) -> None:
    """Refuse options that do not fit their chain."""
    for chain in _chains.chains_of(net):
        for name in ("limit", "arrival_factor"):
            given = [r for r in chain.classes if getattr(net, name)[r] is not None]
            if given and chain.closed:
                raise ModelError(
                    f"{net._class(given[0])}.{name} applies to arrivals, but the class is in a "
                    "closed chain. Remove it."
                )
            if len(given) > 1:
                raise ModelError(
                    f"{net._class(given[0])} and {net._class(given[1])} are one chain, and both "
                    f"set {name}. Set it on one: it applies to the whole chain."
                )
    time_rules.check_structure(net)


def check(net: NetworkFields) -> tuple[Checks, _traffic.Traffic]:
    """Apply every rule on values. The traffic comes back too, since the rules need it."""
    if not all(map(is_traced, jax.tree.leaves(net))):
        return _check(net)
    checks, (valid, traffic) = Checks(), _check_traced(net)
    checks.refuse(~valid, no_message)
    return checks, traffic


@shardable
@jax.jit
def _check_traced(net: NetworkFields) -> tuple[jax.Array, _traffic.Traffic]:
    """Every solver starts here, so one trace serves all the programs of a shape."""
    checks, traffic = _check(net)
    return checks.guard(np.True_), traffic


def _check(net: NetworkFields) -> tuple[Checks, _traffic.Traffic]:
    checks = Checks()
    for name in ("population", "servers", "limit"):
        if (values := getattr(net._counts, name, None)) is not None:
            checks.refuse(values != values, lambda _: "A count is not a whole number in its range.")
    _check_signs(net, checks)
    if net.routing is not None:
        _check_routing(net, checks)
    with np.errstate(all="ignore"):
        traffic = _traffic.traffic(net)
    if net.routing is not None:
        checks.refuse(
            ~(traffic.visits < np.inf).all(),
            lambda: (
                "The routing ends a job so rarely that its visits are beyond the range of floats. "
                "Give a closed class an entry that it passes often, or an open one a likelier exit."
            ),
        )
    _check_stations(net, traffic, checks)
    _check_load(net, traffic, checks)
    time_rules.check(net, traffic, checks)
    return checks, traffic


def _pair(net: NetworkFields, station: int, class_: int) -> str:
    return f"{net._class(class_)} at {net._station(station)}"


def _check_signs(net: NetworkFields, checks: Checks) -> None:
    checks.nonnegative(net.service_time, lambda i, r: f"The demand or time of {_pair(net, i, r)}")
    checks.nonnegative(net.arrival_rate, lambda r: f"{net._class(r)}.arrival_rate")
    checks.nonnegative(net.think_time, lambda r: f"{net._class(r)}.think_time")
    if net.visits is not None:
        checks.nonnegative(net.visits, lambda i, r: f"The visit count of {_pair(net, i, r)}")
    for i, table in enumerate(net.rates):
        if table is not None:
            checks.positive(table, lambda j, i=i: f"{net._station(i)}.rates.{j}")
    for r, table in enumerate(net.arrival_factor):
        if table is not None:
            checks.nonnegative(table, lambda m, r=r: f"{net._class(r)}.arrival_factor.{m}")
    closed = _chains.closed_classes(net)
    checks.refuse(
        closed & (net.arrival_rate != 0),
        lambda r: (
            f"{net._class(r)} has an arrival_rate, but it or a class that it switches with has a "
            "population. A chain is open or closed: remove one of the two."
        ),
    )
    checks.refuse(
        ~closed & (net.think_time != 0),
        lambda r: (
            f"{net._class(r)} has a think_time, but it is open. Give it a population, or model "
            "the wait as a delay station."
        ),
    )


def _check_routing(net: NetworkFields, checks: Checks) -> None:
    matrix, blocks = _traffic.routing_blocks(net), _traffic.blocks_of(net)
    entry = net.entry
    assert entry is not None
    xp = namespace(matrix, entry, net.arrival_rate, net._counts)

    def pair(block: int, place: int) -> str:
        return _pair(net, *blocks.pair(block, place))

    checks.nonnegative(matrix, lambda k, a, b: f"The routing from {pair(k, a)} to {pair(k, b)}")
    checks.nonnegative(entry, lambda i, r: f"The entry probability of {_pair(net, i, r)}")
    sums = matrix.sum(-1)
    checks.refuse(
        sums > 1 + ROUNDING,
        lambda *a: f"The routing from {pair(*a)} sums to {sums[a]:.12g}. Lower it to at most 1.",
    )
    checks.refuse(
        abs(entry.sum(0) - 1) > ROUNDING,
        lambda r: f"{net._class(r)}.entry sums to {entry[:, r].sum():.12g}. Make it sum to 1.",
    )
    closed = _chains.closed_classes(net)
    checks.refuse(
        closed & (entry.max(0) < 1 - ROUNDING),
        lambda r: (
            f"{net._class(r)}.entry names several stations, but a closed class counts its jobs "
            "at one. Name one station."
        ),
    )
    chain = blocks.split(np.array(net.chains))
    checks.refuse(
        (matrix != 0) & (blocks.switching and chain[..., None] != chain[:, None]),
        lambda k, a, b: (
            f"The routing leads from {pair(k, a)} to {pair(k, b)}, which chains= puts in another "
            "chain. Take chains from bcmp.find_chains(routing)."
        ),
    )
    paths = _traffic.absorbing_chain(net)
    used = paths.sources * xp.where(closed | _chains.leads(net), 1.0, net.arrival_rate)
    reached = reachable(paths.moves > 0, blocks.split(used) > 0)
    in_closed = blocks.split(closed)
    checks.refuse(
        reached & in_closed & (sums < 1 - ROUNDING),
        lambda *a: (
            f"The routing from {pair(*a)} sums to {sums[a]:.12g}, so a closed chain leaks "
            "customers. Make it sum to 1."
        ),
    )
    checks.refuse(
        reached & paths.trapped,
        lambda *a: (
            f"From {pair(*a)} the routing never returns to the chain's entry station. Add a way "
            "back, or name an entry that customers keep passing."
            if in_closed[a]
            else f"From {pair(*a)} the routing never leaves the network, so open customers pile "
            "up. Let a row sum to less than 1."
        ),
    )
    populated = _chains.counts_at_hand(net).class_population > 0
    checks.refuse(
        populated & ~blocks.join(reached).any(0),
        lambda r: (
            f"{net._class(r)} has a population, but customers who leave that class never return "
            "to it. Move the population to the class that they switch to."
        ),
    )


def _check_stations(net: NetworkFields, traffic: _traffic.Traffic, checks: Checks) -> None:
    xp = namespace(net)
    times = net.service_time
    kinds, counts = np.array(net.discipline), _chains.counts_at_hand(net)
    ordered = np.isfinite(net.servers) & np.isin(kinds, ("fcfs", "lcfs"))
    if ordered.any():
        # LCFS is a symmetric queue with one server only: with more, the order in service matters.
        one_time = ordered & ((kinds == "fcfs") | (counts.servers > 1))
        # A time of 0 means that the class passes the station by.
        served = (traffic.visits > 0) & (times > 0)
        longest = xp.where(served, times, 0.0).max(1, keepdims=True)
        checks.refuse(
            one_time[:, None] & served & (times < longest * (1 - 1e-12)),
            lambda i, r: (
                f"{net._station(i)} is {'FCFS' if kinds[i] == 'fcfs' else 'multi-server LCFS'} "
                f"with class-dependent times ({times[i, r]:g} and {longest[i, 0]:g}), which has "
                "no product form. Give one service_time and vary the visits by class, or use the "
                "discipline 'ps'."
            ),
        )
    cycle = (times * traffic.visits).sum(0) + net.think_time * traffic.starts
    member = _chains.membership(net)
    checks.refuse(
        (counts.population > 0) & (cycle @ member == 0),
        lambda chain: (
            f"{net._class(int(np.argmax(_chains.leads(net) * member[:, chain])))} has customers, "
            "but no demand and no think_time, so its throughput is infinite. Give it one of them."
        ),
    )


def _check_load(net: NetworkFields, traffic: _traffic.Traffic, checks: Checks) -> None:
    if _chains.most_customers(net) < math.inf or _chains.impatient(net):
        return
    factor = _chains.final_factor(net)[np.array(net.chains)]
    offered = (net.service_time * traffic.flow * factor).sum(1)
    settled = np.array([[_chains.settled_at(net, i)] for i in range(len(offered))])
    rates = _chains.rate_table(net, settled)[:, 0]
    capacity = namespace(rates).where(_chains.pure_delays(net), math.inf, rates)
    checks.refuse(offered >= capacity * _FULL, lambda i: _overload(net, i, offered[i], capacity[i]))


def _overload(
    net: NetworkFields, station: int, offered: Values, capacity: Values
) -> str | ModelError:
    place, servers = net._station(station), float(_chains.counts_at_hand(net).servers[station])
    if not math.isfinite(offered):
        return f"{place} has a load beyond the range of floats. Rescale its times and rates."
    if servers == math.inf:
        return (
            f"{place} holds more open customers than the {net.delay_cutoff} at which a "
            "load-dependent delay is cut off. Raise delay_cutoff, or give the classes a limit."
        )
    factor = _chains.final_factor(net)[np.array(net.chains)]
    # The load is linear in the arrival rates, so each class's share is its load alone.
    shares = []
    for alone in np.diag(net.arrival_rate):
        flow = net.visits * alone if net.visits is not None else _flow(net, alone)
        shares.append((net.service_time[station] * flow[station] * factor).sum())
    heaviest = int(np.argmax(shares))
    room = capacity - (offered - shares[heaviest])
    lower = "the arrival rates"
    if room > 0:
        rate = net.arrival_rate[heaviest] * room / shares[heaviest]
        lower = f"{net._class(heaviest)}.arrival_rate below {rate:.6g}"
    load = offered / capacity
    needed = math.floor(load * servers / _FULL) + 1
    return UnstableError(
        f"{place} is overloaded (load {load:.4g}): the open classes use {load:.0%} of its "
        f"{servers:.0f} server{'s' if servers > 1 else ''}. Lower {lower}, or give it at least "
        f"{needed} servers.",
        (f"{place}.servers", needed),
    )


def _flow(net: NetworkFields, arrival_rate: np.ndarray) -> np.ndarray:
    paths = _traffic.absorbing_chain(net)
    return np.asarray(_traffic.visits_from(paths, paths.sources * arrival_rate))
