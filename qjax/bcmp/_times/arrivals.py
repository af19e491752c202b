"""How many customers an arrival finds at each queueing station.

By the arrival theorem, it sees the network as it would be with one customer fewer in its own chain.
The convolution holds those distributions already, if each station's series is written out far
enough. An open class can fill a station without end, so the counts from K on are one last cell,
within which the law is taken as geometric. That is exact in an open network with no limits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import constant, ratio, take
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax._core.wording import plural
from qjax.bcmp import _chains
from qjax.bcmp._lattice import product_form
from qjax.bcmp._lattice.product_form import ProductForm
from qjax.bcmp._methods import convolution
from qjax.bcmp._model import Network

# A last cell with less probability than this is given any shape.
EMPTY = 1e-280


class Found(NamedTuple):
    """What the arrivals of each chain find, at the Q stations of `queueing`."""

    # (L, Q, K + 1) the probability of 0, ..., K − 1 others, and last that of K or more.
    probability: jax.Array
    # (L, Q) the ratio of one probability to the one before, from K on.
    decay: jax.Array
    # (Q, L) the mean number of each chain there, at any moment.
    queue_length: jax.Array
    # (L,) as in `Means`.
    throughput_factor: jax.Array
    blocking: jax.Array


def queueing(net: Network) -> np.ndarray:
    """The stations at which customers meet."""
    return np.flatnonzero(~_chains.pure_delays(net))


def bounded_customers(net: Network) -> int:
    """The most customers of the closed and the limited chains together."""
    return sum(chain.bound or 0 for chain in _chains.chains_of(net))


def counted(net: Network) -> int:
    """K, the number of counts that have a cell of their own."""
    bounded, settled = bounded_customers(net), max(product_form.widths(net).values(), default=0)
    if _chains.most_customers(net) < math.inf:
        return bounded + 2
    # Open customers pile up behind each closed one.
    return settled + max(net.delay_cutoff, 8) + 4 * bounded


def cost(net: Network) -> Cost:
    """That of the convolution with every series at full length."""
    cells = math.prod(bound + 1 for bound in product_form.lattice_bounds(net))
    plain, steps = product_form.cost(net, counted(net)), counted(net) * len(queueing(net))
    return Cost(
        f"the distribution of waits over {plural(cells, 'population vector')}",
        "Merge classes that behave alike, or remove percentiles and wait_target.",
        plain.numbers,
        plain.work + 6 * steps * (cells + 100),
    )


def found(form: ProductForm, load: jax.Array, checks: Checks) -> Found:
    """The distributions, for the chains' loads (M, L)."""
    stations, count = queueing(form.net), counted(form.net)
    groups = [(stations, form.series(stations, count - 1))] if len(stations) else []
    result = convolution.convolve(form, groups, checks)
    none = jnp.zeros((0, len(form.chains)))
    empty = convolution.Occupancy(jnp.zeros((0, count - 1, len(form.chains))), none, none, none)
    head, edge, beyond, excess = result.occupancy[0] if groups else empty
    masses = jnp.concatenate([head, edge[:, None], beyond[:, None]], 1).transpose(2, 0, 1)
    speeds = take(take(form.rates, stations), np.minimum(np.arange(count + 1), form.width), 1)
    flows = masses * speeds
    # A chain with no customers has no arrivals, and is given an empty station to find.
    total = flows.sum(2, keepdims=True)
    probability = jnp.where(total > 0, ratio(flows, total), np.arange(count + 1) == 0)
    reached = (probability[..., -1] > EMPTY) & (beyond.T > EMPTY)
    # Both masses may be tiny, and a derivative of their quotient would square one.
    weighed = jnp.where(reached, excess.T, 1.0)
    unit = constant(1 / weighed)
    decay = jnp.where(reached, 1 - (beyond.T * unit) / (weighed * unit), 0.5)
    customers = (masses @ np.minimum(np.arange(1.0, count + 2), count)).T + excess
    return Found(
        probability,
        jnp.maximum(decay, 1e-100),
        customers * take(load, stations),
        result.throughput_factor,
        result.blocking,
    )


def counts(found: Found) -> jax.Array:
    """(L, Q, K + 1) the mean number of others in each cell."""
    cells, decay = np.arange(found.probability.shape[2]), found.decay[..., None]
    return cells + (cells == cells[-1]) * decay / (1 - decay)


def doubt(net: Network, found: Found) -> jax.Array:
    """(L, Q) the probability of the last cell, unless the law within it is truly geometric."""
    geometric = not any(product_form.lattice_bounds(net))
    return found.probability[..., -1] * (not geometric)
