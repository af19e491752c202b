"""Serve a load test, which raises one population row by row, with a single program.

`bcmp.solve` compiles for each population. Buzen's convolution passes through all smaller
populations on its way to the largest, so one run of it gives them all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax import bcmp
from qjax._core import key_paths
from qjax.files import ModelFile

# With more servers, the chance that all are idle can underflow while it still matters.
_MOST_SERVERS = 256
_MOST_WORK = 2e8


def population_path(
    model_file: ModelFile, results: Sequence[str], largest: float, copies: int
) -> str | None:
    """The population's path, if `measures` and `copies` derivatives serve at a modest cost."""
    net = model_file.model
    if not isinstance(net, bcmp.Network) or model_file.approximation:
        return None
    finite = [servers for servers in net.servers if servers < math.inf]
    serves = (
        len(net.population) == 1
        and net.population[0] is not None
        and net.routing is None
        and all(table is None for table in (*net.rates, *net.arrival_factor))
        and 0 < sum(finite) <= _MOST_SERVERS
        and largest * copies * len(net.servers) ** 2 * max(finite) <= _MOST_WORK
        and all(path.startswith(("classes.", "stations.")) for path in results)
    )
    return key_paths.join("classes", *(net.class_names or ()), "population") if serves else None


class _Weights(NamedTuple):
    """The terms of G(n), grouped by the last station that is not empty.

    Attributes:
        idle: the weight of the state in which every queueing station is empty.
        held: at [i, j], that of the states in which station i is that last one and holds j + 1
            customers, or that many and more once all its servers are busy.
    """

    idle: jax.Array
    held: jax.Array


def _cycles(demand: jax.Array, delay: jax.Array, servers: np.ndarray, largest: int) -> jax.Array:
    """G(n)/G(n − 1) = 1/X(n) for n = 1, ..., largest. No term is negative.

    Each step adds a customer and divides the weights by the new G(n), so that nothing overflows.
    `delay` is the total demand of the think time and the delay stations.
    """
    present = np.arange(1, int(servers.max()) + 1)
    grow = demand[:, None] * ((present <= servers[:, None]) / present)
    full = present == servers[:, None]
    earlier = np.tri(len(servers), k=-1)

    def add_customer(weights: _Weights, n: jax.Array) -> tuple[_Weights, jax.Array]:
        idle, held = weights
        empty = idle + earlier @ held.sum(1)
        held = grow * (jnp.concatenate([empty[:, None], held[:, :-1]], 1) + full * held)
        idle = idle * delay / n
        total = idle + held.sum()
        return _Weights(idle / total, held / total), total

    start = _Weights(jnp.ones(()), jnp.zeros(grow.shape))
    return jax.lax.scan(add_customer, start, jnp.arange(1.0, largest + 1))[1]


def measures(net: bcmp.Network, largest: int) -> dict[str, jax.Array]:
    """Each result by path, for the populations 1, ..., largest. It can be traced."""
    assert net.visits is not None
    servers = np.array(net.servers, float)
    queues = np.flatnonzero(np.isfinite(servers))
    visits = net.visits[:, 0]
    demand = net.service_time[:, 0] * visits
    delay = net.think_time[0] + demand @ np.isinf(servers).astype(float)

    def log_cycles(own: jax.Array) -> tuple[jax.Array, jax.Array]:
        cycles = _cycles(own, delay, servers[queues], largest)
        return jnp.log(cycles), 1 / cycles

    # A mean queue length is D·∂ log G/∂D.
    jacobian, throughput = jax.jacfwd(log_cycles, has_aux=True)(demand[queues])
    busy = throughput[:, None] * demand
    customers = busy.at[:, queues].set(demand[queues] * jnp.cumsum(jacobian, 0))
    utilization = busy / np.where(np.isinf(servers), 1.0, servers)
    residence = customers / throughput[:, None]
    (name,) = net.class_names or ()
    by_station = {
        ("utilization",): utilization,
        ("customers",): customers,
        ("queue_length", name): customers,
        ("residence_time", name): residence,
        ("throughput", name): throughput[:, None] * visits,
        ("class_utilization", name): utilization,
    }
    return {
        key_paths.join("classes", name, "throughput"): throughput,
        key_paths.join("classes", name, "response_time"): residence.sum(1),
    } | {
        key_paths.join("stations", station, *key): values[:, i]
        for key, values in by_station.items()
        for i, station in enumerate(net.station_names or ())
    }
