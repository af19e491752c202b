"""Every measure of a `bcmp.Solution`, from the list of states. The fields may be complex."""

import math
from typing import Any

import numpy as np

from ._traffic import Chain, Fields, chains
from .networks import States, _held_on, _of_chain


def _over(numerator: Any, denominator: Any, empty: Any = 0.0) -> np.ndarray:
    return np.where(denominator == 0, empty, numerator / np.where(denominator == 0, 1, denominator))


def from_means(
    fields: Fields, factor: Any, queue_length: Any, busy: Any, waiting: Any, delayed: Any
) -> dict[str, Any]:
    """The measures that follow by Little's law and the forced flow law.

    The times of an open class with no arrivals are 0/0, and are given as NaN.

    Args:
        factor: (L,) a closed chain's throughput, or an open one's admitted over its nominal rate.
        queue_length, busy: (M, R) customers, and the share of the servers that they keep busy.
        waiting: (M, R) the customers beyond the servers.
        delayed: (M, L) the probability that an arrival finds no free server, where there is one.
    """
    pairs = list(zip(chains(fields), factor, strict=True))
    throughput = np.sum([chain.jobs * x for chain, x in pairs], 0)
    rates = np.asarray(fields["arrival_rate"])
    is_open = np.array([chain.population is None for chain, _ in pairs])
    cycles = np.where(is_open, [rates[chain.classes].sum() for chain, _ in pairs], 1) * factor
    held = np.array([queue_length[:, chain.classes].sum() for chain, _ in pairs])
    no_traffic = np.where(is_open, np.nan, 0.0)
    residence_time = _over(queue_length, throughput, no_traffic[list(fields["chains"])])
    visits = np.sum([chain.visits * x for chain, x in pairs], 0)
    served = visits * np.asarray(fields["service_time"]) != 0
    return {
        "waiting_time": _over(waiting.sum(0), throughput, no_traffic[list(fields["chains"])]),
        "wait_probability": served * delayed[:, list(fields["chains"])],
        "blocking": np.zeros(len(rates)),
        "abandonment": np.zeros(len(rates)),
        "throughput": throughput,
        "response_time": residence_time.sum(0),
        "queue_length": queue_length,
        "utilization": busy.sum(1),
        "class_utilization": busy,
        "residence_time": residence_time,
        "station_throughput": np.sum([chain.flow * x for chain, x in pairs], 0),
        "chain_throughput": cycles,
        "chain_response_time": _over(held, cycles, no_traffic),
    }


def _admitted(fields: Fields, chain: Chain, held: np.ndarray) -> np.ndarray:
    """What multiplies an open chain's arrival rates when it holds these numbers."""
    factor = _held_on(_of_chain(fields, "arrival_factor", chain), held.max() + 1)[held]
    limit = _of_chain(fields, "limit", chain)
    return factor if limit is None else factor * (held < limit)


def _cut_off(fields: Fields) -> dict[int, int]:
    """The servers of each load-dependent delay that an unlimited open chain can fill."""
    if all(
        chain.population is not None or _of_chain(fields, "limit", chain) is not None
        for chain in chains(fields)
    ):
        return {}
    return {
        i: max(fields["delay_cutoff"], len(table))
        for i, table in enumerate(fields["rates"])
        if table is not None and fields["servers"][i] == math.inf
    }


def solution(states: States, fields: Fields) -> dict[str, Any]:
    """The exact solution, by the names of its fields."""
    cut_off, stated = _cut_off(fields), fields["servers"]
    servers = [cut_off.get(i, count) for i, count in enumerate(stated)]
    fields = {**fields, "servers": servers, "discipline": ["ps"] * len(servers)}
    weights, present = states.weights(fields), states.counts.sum(2).T
    queue_length, work, busy, waiting, delayed = [], [], [], [], []
    member = np.equal.outer(fields["chains"], np.unique(fields["chains"]))
    for i, counts in enumerate(states.counts.transpose(1, 0, 2)):
        in_service = weights * np.minimum(present[i], servers[i]) / np.maximum(present[i], 1)
        speed = _held_on(fields["rates"][i], present[i].max() + 1)[present[i] - 1]
        queue_length.append(weights @ counts)
        work.append((in_service * speed) @ counts)
        busy.append(queue_length[i] if stated[i] == math.inf else in_service @ counts / stated[i])
        beyond = np.maximum(present[i] - stated[i], 0)
        waiting.append((weights * beyond / np.maximum(present[i], 1)) @ counts)
        # As many arrive to find n others as depart and leave n behind. A chain with no customers
        # here would find what the station holds at any moment.
        left_full = (in_service * speed * (beyond > 0)) @ counts @ member
        full = weights @ (present[i] >= stated[i])
        delayed.append(_over(left_full, work[i] @ member, full))
    factor, blocking = [], list[Any]()
    for chain in chains(fields):
        held = states.counts[:, :, chain.classes].sum((1, 2))
        if chain.population is None:
            factor.append(weights @ _admitted(fields, chain, held))
            offered = _held_on(_of_chain(fields, "arrival_factor", chain), held.max() + 1)[held]
            lost = weights @ (offered - _admitted(fields, chain, held))
            blocking.append(_over(lost, weights @ offered))
            continue
        blocking.append(0.0)
        # Work is done at the throughput times the work of one cycle, thinking included.
        done = np.array(work)[:, chain.classes].sum() + weights @ (chain.population - held)
        factor.append(_over(done, (chain.flow * fields["service_time"]).sum() + chain.think_time))
    return from_means(fields, *map(np.array, (factor, queue_length, busy, waiting, delayed))) | {
        "blocking": member @ np.array(blocking),
        "log_g": states.log_g(fields),
        "cut": sum(weights @ (present[i] >= count) for i, count in cut_off.items()),
        "residual": 0.0,
    }
