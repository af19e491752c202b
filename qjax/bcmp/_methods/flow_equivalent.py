"""One closed class, with one station whose speed follows a long table, at any population.

Seen from that station, the rest of the network is one flow-equivalent server: with k customers in
it, a cycle through it takes a time C(k). The rest has only delays and single servers, so mean value
analysis gives C(k) for every k in one pass. The station's count is then a birth–death process.

Its probabilities are summed as logarithms, outwards from the likeliest count. So they need no
common scale, which the convolution cannot find for thousands of customers at a station that slows
down as it fills. The means follow from the arrival theorem, and the work is linear in the
population.

References:
    Chandy, Herzog and Woo (1975), Parametric analysis of queuing networks, IBM Journal of Research
    and Development 19.
"""

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits
from qjax._core.arrays import constant, ratio, split_power
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax.bcmp import _chains
from qjax.bcmp._lattice.product_form import LONG_TABLE
from qjax.bcmp._methods.interface import Means
from qjax.bcmp._model import Network

NAME = "flow-equivalent"


def _tabled(net: Network) -> list[int]:
    return [i for i, table in enumerate(net.rates) if table is not None]


def applies(net: Network) -> bool:
    """Whether the network is of that form."""
    chains, tables = _chains.chains_of(net), [t for t in net.rates if t is not None]
    if len(chains) > 1 or not chains[0].closed or len(tables) != 1 or len(tables[0]) < LONG_TABLE:
        return False
    return all(
        c == 1 or delay for c, delay in zip(net.servers, _chains.pure_delays(net), strict=True)
    )


def cost(net: Network) -> Cost:
    """A few vectors over the population, and one more for each station."""
    counts, stations = int(_chains.most_customers(net)) + 1, len(net.servers)
    size = f"its {size_limits.figure(counts - 1)} customers"
    return Cost(size, "Lower the population.", counts * (30 + 3 * stations), counts * 3 * stations)


def _rest(single: jax.Array, delay: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """C(k) for k from 1, and what an arrival finds at each single server (size, M) then."""

    def add_customer(queues: jax.Array, k: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        stays = single * (1 + queues)
        cycle = delay + stays.sum()
        return k * ratio(stays, cycle), (cycle, queues)

    cycles, found = jax.lax.scan(add_customer, 0 * single, jnp.arange(1.0, size + 1))[1]
    return cycles, found


def means(net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
    """See `Algorithm.means`."""
    (station,), delays, load = _tabled(net), _chains.pure_delays(net), load[:, 0]
    table, singles = net.rates[station], ~delays & (np.arange(len(delays)) != station)
    assert table is not None
    size, population = (
        max(int(_chains.most_customers(net)), 1),
        _chains.counts_at_hand(net).population[0],
    )
    demand, delay = load[station], think[0] + load @ delays
    cycles, found = jnp.full(size, delay), jnp.zeros((size, len(load)))
    if singles.any():
        cycles, found = _rest(load * singles, delay, size)

    # An arrival sees the network with one customer fewer: j at the station, and k in the rest.
    j, others = jnp.arange(size), jnp.maximum(population - 1, 0).astype(int)
    k, speeds = jnp.maximum(others - j, 0), jnp.asarray(table)[jnp.minimum(j, len(table) - 1)]
    # From j to j + 1 the weight grows by demand·k / (C(k)·α(j + 1)). A time of exactly 0 counts as
    # 1 here. Its powers are kept apart as factors, which have the derivatives that logs would lose.
    idle, empty = demand == 0, cycles[0] == 0
    safe_demand, safe_cycles = jnp.where(idle, 1.0, demand), jnp.where(empty, 1.0, cycles)
    growth = safe_demand * jnp.maximum(k, 1) / (safe_cycles[jnp.maximum(k - 1, 0)] * speeds)
    steps = jnp.where(k > 0, jnp.log(growth), 0.0)
    factor = (j <= others) * jnp.where(idle, split_power(demand * idle, j)[0], 1.0)
    factor *= jnp.where(empty, split_power(cycles[0] * empty, k)[0], 1.0)
    rough = constant(jnp.cumsum(steps) - steps)
    peak = jnp.where(factor > 0, rough, -jnp.inf).argmax()
    above, below = steps * (j >= peak), steps * (j < peak)
    logs = jnp.append(0.0, jnp.cumsum(above[:-1])) - jax.lax.cumsum(below, reverse=True)
    weights = factor * jnp.exp(jnp.minimum(logs, 600.0))
    seen = weights / weights.sum()

    def by_station(here: jax.Array, at_single: jax.Array | float, at_delay: float) -> jax.Array:
        return jnp.where(delays, at_delay, jnp.where(singles, at_single, here))

    ahead = seen @ found[k]
    stay = by_station(seen @ ((j + 1) / speeds), 1 + ahead, 1.0)
    throughput = ratio(population, think[0] + load @ stay)
    # A single server is busy with the probability X·D, where X is that of the other customers.
    busy = load * (seen @ ratio(1.0 * k, cycles[jnp.maximum(k - 1, 0)]))
    # G at the peak is the product of the factors of its j and k customers.
    at_peak = jnp.where(j < peak, jnp.log(safe_demand / speeds), 0.0).sum()
    at_peak += jnp.where(j < others - peak, jnp.log(safe_cycles / (j + 1)), 0.0).sum()
    log_g = at_peak + jnp.log(weights.sum()) - jnp.log(jnp.where(population > 0, throughput, 1.0))
    return Means(
        log_g,
        throughput[None],
        queue_per_load=throughput * stay[:, None],
        busy_per_load=throughput * by_station(seen @ (1 / speeds), 1.0, 1.0)[:, None],
        waiting_per_load=throughput * by_station(seen @ (j / speeds), ahead, 0.0)[:, None],
        wait_probability=by_station(seen[1:].sum(), busy, 0.0)[:, None],
    )
