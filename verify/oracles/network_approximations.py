"""Schweitzer's approximation and the Linearizer, by plain iteration. The fields may be complex.

An arrival of chain r finds Σ_s (N_s - δ_rs)·(F_is + D_ris) closed customers at station i, where
F_is is the share of chain s that is there. Schweitzer takes D = 0. The Linearizer estimates
D_ris = F_is(N - e_r) - F_is(N) three times over. A visit then lasts as long as one to the M/M/c
queue whose mean number is the number found.
"""

import math
from typing import Any

import numpy as np

from ._traffic import Fields, chains
from .network_measures import _over, from_means

_MOST_STEPS = 3000
# The iteration stops at this relative change, which leaves less than _MOST_STEPS times as much.
_SETTLED = 1e-13


class Unsettled(Exception):
    """The plain iteration converges too slowly on this network."""


def _erlang_slowdown(load: np.ndarray, servers: int) -> np.ndarray:
    """The response time of an M/M/c queue over its service time."""
    terms = np.cumprod(load[..., None] / np.arange(1, servers + 1), -1)
    waiting = terms[..., -1] * servers / (servers - load)
    return 1 + waiting / (1 + terms[..., :-1].sum(-1) + waiting) / (servers - load)


def _slowdown(found: np.ndarray, servers: float) -> np.ndarray:
    """That of the queue which holds `found` on average."""
    found = np.where(found.real < 0, 0, found)
    if servers in (1, math.inf):
        return 1 + found / servers
    # The mean number is convex in the load, so Newton's method falls to the root from above.
    load = np.where(found.real < servers - 1, found, servers * found / (1 + found))
    for _ in range(100):
        step = 1e-6 * (servers - load.real)
        near = np.stack([load, load + step])
        held, more = near * _erlang_slowdown(near, int(servers))
        move = (held - found) * step / (more - held).real
        load = load - move
        if (abs(move) <= 1e-15 * servers).all():
            break
    return _erlang_slowdown(load, int(servers))


def solution(fields: Fields, method: str) -> dict[str, Any]:
    """The approximate means, by the names of the fields of a `bcmp.Solution`."""
    found_chains, times = chains(fields), np.asarray(fields["service_time"])
    load = np.array([(chain.flow * times).sum(1) for chain in found_chains])
    think = np.array([chain.think_time for chain in found_chains])
    is_open = np.array([chain.population is None for chain in found_chains])
    full = np.array([chain.population or 0 for chain in found_chains])
    most = math.inf if is_open.any() else full.sum()
    servers = [math.inf if count >= most else count for count in fields["servers"]]
    # Each array has the axes (population, chain, station). The first population is the full one.
    lacking = np.eye(len(full) + 1, len(full), -1)[: None if method == "linearizer" else 1]
    population = np.maximum(full - lacking, 0)
    others = np.maximum(population[:, None] - np.eye(len(full)), 0)
    found = np.zeros((len(population), *load.shape))
    change = np.zeros((len(full), *load.shape))
    for _ in range(4 if method == "linearizer" else 1):
        for _ in range(_MOST_STEPS):
            slowdown = np.stack([_slowdown(found[..., i], c) for i, c in enumerate(servers)], -1)
            cycle = think + (load * slowdown).sum(-1)
            share = _over(load * slowdown, cycle[..., None])
            closed = others @ share + np.einsum("krs,rsi->kri", others, change)
            found, last = closed + (is_open @ load) * slowdown, found
            if all(
                abs(part(found - last)).max() <= _SETTLED * abs(part(found)).max()
                for part in (np.real, np.imag)
            ):
                break
        else:
            raise Unsettled
        change = share[1:] - share[0]
    factor = np.where(is_open, 1, _over(full, cycle[0]))
    work = times * np.sum([c.flow * x for c, x in zip(found_chains, factor, strict=True)], 0)
    capacity = np.where(np.isinf(fields["servers"]), 1, fields["servers"])[:, None]
    queue_length = work * slowdown[0, list(fields["chains"])].T
    # The wait of an M/M/c queue is Erlang's C over the rate of its idle servers.
    delayed = (slowdown[0] - 1).T * (capacity - (found[0] / slowdown[0]).T)
    means = queue_length, work / capacity, queue_length - work, delayed
    return from_means(fields, factor, *means) | {"cut": 0.0}
