"""Means by the list of states, for a Φ that declares no structure."""

import math
from typing import NamedTuple

import jax
import numpy as np

from qjax._core import count_vectors, size_limits
from qjax._core.arrays import Values, is_traced, namespace, split_power
from qjax.bcmp import _chains, _rules, _traffic
from qjax.bcmp._lattice.product_form import running_product
from qjax.bcmp._model import Network
from qjax.bcmp._moments import state_functions, truncation


class Statistic(NamedTuple):
    """A product of counts and indicators, by which to weight the states: a Ψ in Cov(Φ, Ψ)."""

    # Pairs (station, class) whose counts are factors.
    cells: tuple[tuple[int, int], ...] = ()
    # (station, j): the indicator that the station holds at least j customers.
    station_floor: tuple[int, int] | None = None
    # (chain, m): the indicator that the chain holds at least m customers.
    chain_floor: tuple[int, int] | None = None


def live_cells(net: Network) -> np.ndarray:
    """(M + 1, R): where a customer may be, with thinking last. A traced load may be anything."""
    generic = jax.tree.map(lambda x: np.ones(x.shape) if is_traced(x) else np.asarray(x), net)
    thinks = (generic.think_time > 0) & _chains.closed_classes(net)
    live = np.vstack([generic.service_time > 0, thinks])
    if not is_traced(net.routing, net.entry):
        live[:-1] &= _traffic.traffic(generic).flow > 0
    return live


def list_counts(
    net: Network, live: np.ndarray, cutoff: int, whole: bool, remedy: str
) -> np.ndarray:
    """The counts (S, *live.shape) in the live cells. `whole` puts every closed customer there."""
    place = np.arange(live.size).reshape(live.shape)
    blocks = [(place[live & truncation.unlimited_classes(net)], cutoff, False)]
    for label, chain in enumerate(_chains.chains_of(net)):
        cells = place[live & (np.array(net.chains) == label)]
        if chain.bound is not None and len(cells):
            blocks.append((cells, chain.bound, whole and chain.closed))
    size = math.prod(count_vectors.simplex_size(len(c) - full, most) for c, most, full in blocks)
    size_limits.require_room(
        f"listing its {size_limits.figure(size)} states", remedy, 12 * size * live.size
    )
    listed = [
        (count_vectors.compositions if full else count_vectors.simplex)(len(cells), most)
        for cells, most, full in blocks
    ]
    counts = np.zeros((size, live.size), np.int32)
    counts[:, np.concatenate([cells for cells, *_ in blocks])] = count_vectors.product(listed)
    return counts.reshape(size, *live.shape)


def log_factorials(most: int) -> np.ndarray:
    """log n! for n from 0 to `most`."""
    return np.array([math.lgamma(n + 1) for n in range(most + 1)])


def poisson_terms(load: Values, counts: np.ndarray) -> tuple[Values, Values]:
    """Π load^n / n! over the last axis of `counts`, as (factor, log)."""
    most = int(counts.max(initial=0))
    factor, log = split_power(load[:, None], np.arange(most + 1))
    at = np.arange(counts.shape[-1]), counts
    return factor[at].prod(-1), (log - log_factorials(most))[at].sum(-1)


def log_rate_products(net: Network, station: int, most: int) -> Values:
    """log α(1)…α(j) for j from 0 to `most`."""
    rates = _chains.total_rates(net, station, np.arange(1, most + 1))
    xp = namespace(rates)
    return xp.cumsum(xp.log(xp.append(1.0, rates)))


class Enumeration:
    """Every state with its probability (2.2)."""

    def __init__(self, net: Network, cutoff: int | None) -> None:
        self._net = net
        stations = len(net.service_time)
        self._cutoff = cutoff = truncation.choose(net, np.ones(stations, bool), cutoff)
        live = live_cells(net)
        remedy = "Declare Φ as a bcmp.Polynomial, OfStation or OfQueue, which list no states."
        counts = list_counts(net, live, cutoff, True, remedy)
        self._counts = counts[:, :-1]
        self._held = counts.sum(1) @ _chains.membership(net).astype(int)
        checks, traffic = _rules.check(net)
        xp = namespace(net)
        think = net.think_time * traffic.start_flow
        load = xp.vstack([net.service_time * traffic.flow, think])[live]
        factor, log = poisson_terms(load, counts[:, live])
        for i in np.flatnonzero(~_chains.pure_delays(net)).tolist():
            present = counts[:, i].sum(1)
            most = int(present.max())
            log = log + (log_factorials(most) - log_rate_products(net, i, most))[present]
        for chain, held in zip(_chains.chains_of(net), self._held.T, strict=True):
            if chain.factor is not None:
                table = chain.factor[np.minimum(np.arange(held.max()), len(chain.factor) - 1)]
                table = xp.append(1.0, table)
                factor = factor * running_product(xp.where(table > 0, 1.0, table))[held]
                log = log + xp.cumsum(xp.log(xp.where(table > 0, table, 1.0)))[held]
        size = xp.where(factor > 0, log + xp.log(xp.where(factor > 0, factor, 1.0)), -np.inf).max()
        size = jax.lax.stop_gradient(size) if is_traced(size) else size
        self._weights = checks.guard(factor * xp.exp(xp.minimum(log - size, 600.0)))

    def cut(self) -> Values:
        """A bound on the probability of the states left out."""
        return truncation.bound(self._net, np.ones(self._counts.shape[1], bool), self._cutoff)

    def coefficients(self, function: state_functions.Function) -> Values:
        """Φ in each state."""
        return state_functions.evaluate(function, self._counts, self._net)

    def weights(self, statistic: Statistic) -> Values:
        """The weight of each state, times the statistic."""
        factor = np.ones(len(self._counts))
        for i, r in statistic.cells:
            factor *= self._counts[:, i, r]
        if statistic.station_floor:
            factor *= (
                self._counts[:, statistic.station_floor[0]].sum(1) >= statistic.station_floor[1]
            )
        if statistic.chain_floor:
            factor *= self._held[:, statistic.chain_floor[0]] >= statistic.chain_floor[1]
        return self._weights * factor

    def total(self, weights: Values) -> Values:
        """The sum of the constant 1 under these weights."""
        return weights.sum()
