"""Schweitzer's approximation, for populations too large to recurse over.

Mean value analysis needs the queue lengths that an arrival sees, which are those of the network
with one customer fewer. Schweitzer supposes that removing a customer leaves unchanged the share
F_is of each chain s that is at each station i. An arrival of chain r then sees
Σ_s (N_s − δ_rs)·F_is customers, and the recursion becomes a fixed point at one population.

Newton's method finds it. With M stations and L chains a step costs (M + L)³, at any population.

References:
    Schweitzer (1979), Approximate analysis of multiclass closed networks of queues, International
    Conference on Stochastic Control and Optimization, Amsterdam.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import namespace, ratio
from qjax._core.errors import ModelError
from qjax._core.fixed_point import fixed_point
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax.bcmp import _chains
from qjax.bcmp._methods.interface import Means
from qjax.bcmp._methods.slowdown import Stations, slowdown, stations_of
from qjax.bcmp._model import Network

NAME = "schweitzer"


class Inputs(NamedTuple):
    """What the equations depend on."""

    # (M, L), (L,) and (M, 1)
    load: jax.Array
    think: jax.Array
    open_load: jax.Array
    # (L,), 0 for an open chain.
    population: Any
    # (M, L), the Linearizer's addition to what an arrival sees.
    correction: Any
    stations: Stations


def shares(seen: jax.Array, x: Inputs) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The slowdown (M, L), the cycle times (L,), and F (M, L)."""
    slower = slowdown(x.stations, seen)
    cycle = x.think + (x.load * slower).sum(0)
    return slower, cycle, ratio(x.load * slower, cycle)


def _step(seen: jax.Array, x: Inputs) -> jax.Array:
    """What arrivals would see, if each visit were slowed by a queue of `seen`."""
    slower, _, share = shares(seen, x)
    closed = (share * x.population).sum(1, keepdims=True) - share * (x.population > 0)
    return closed + x.correction + x.open_load * slower


def _newton_step(seen: jax.Array, x: Inputs, damping: Any, gap: jax.Array) -> jax.Array:
    """Solve the linearized equations, as `fixed_point` asks.

    The M·L unknowns are coupled only through each station's total and each chain's cycle time.
    So a system in those M + L numbers is solved, and the unknowns follow one by one.
    """
    _, cycle, share = shares(seen, x)
    growth = jax.jvp(lambda y: slowdown(x.stations, y), (seen,), (jnp.ones_like(seen),))[1]
    gain, own = ratio(x.load * growth, cycle), x.population > 0
    diagonal = 1 + damping + own * gain - x.open_load * growth
    weight = gain / diagonal
    matrix = jnp.block(
        [
            [jnp.diag(1 - weight @ x.population), x.population * share * (1 - own * weight)],
            [-weight.T, jnp.diag(1 - (own * weight * share).sum(0))],
        ]
    )
    right = jnp.concatenate([(weight * gap) @ x.population, (weight * gap).sum(0)])
    total, longer = jnp.split(jnp.linalg.solve(matrix, right), [len(seen)])
    return (gap + total[:, None] + own * share * longer) / diagonal


# A function of (inputs, start) that gives `seen` (M, L), the mean queue length that an arrival
# sees, and the residual.
search = fixed_point(_step, _newton_step)


def means_at(net: Network, x: Inputs, seen: jax.Array, residual: jax.Array) -> Means:
    """The means at a solution. An approximation has no normalizing constant."""
    slower, cycle, _ = shares(seen, x)
    is_open = np.array([not chain.closed for chain in _chains.chains_of(net)])
    factor = jnp.where(is_open, 1.0, ratio(x.population, cycle))
    servers = _chains.counts_at_hand(net).servers
    servers = namespace(servers).where(np.isinf(net.servers), 1.0, servers)[:, None]
    # In the M/M/c queue of `slowdown`, seen / slower servers are busy, and Erlang's C is the wait
    # over the service time, times the idle ones.
    delayed = jnp.clip((slower - 1) * (servers - seen / slower), 0.0, 1.0)
    queue, waiting = factor * slower, factor * (slower - 1)
    return Means(
        jnp.zeros(()), factor, queue, factor / servers, waiting, delayed, residual=residual
    )


def applies(net: Network) -> bool:
    """Always: `cost` refuses what cannot be approximated, and says why."""
    return True


def cost(net: Network) -> Cost:
    """That of one fixed point."""
    return cost_of(net, NAME, copies=1)


def cost_of(net: Network, method: str, copies: int) -> Cost:
    """The cost of several fixed points at once, or a refusal if a rate depends on the state."""
    for name in ("rates", "arrival_factor", "limit", "patience"):
        for k in (k for k, table in enumerate(getattr(net, name)) if table is not None):
            place = net._station(k) if name == "rates" else net._class(k)
            raise ModelError(
                f"{place}.{name} depends on the state, which the {method} method cannot "
                "approximate. Remove it, or solve the model exactly."
            )
    stations, chains = len(net.servers), max(net.chains) + 1
    return Cost(
        f"the {method} method on {stations:,} stations and {chains:,} chains",
        "Merge stations or classes that behave alike.",
        copies * (12 * (stations + chains) ** 2 + 100 * stations * chains),
        work=copies * 50 * (stations + chains) ** 3,
    )


def set_up(net: Network, load: jax.Array, think: jax.Array) -> Inputs:
    """The equations of a network, with no correction."""
    chains, counts = _chains.chains_of(net), _chains.counts_at_hand(net)
    open_load = (load * np.array([not chain.closed for chain in chains])).sum(1, keepdims=True)
    # The rules refuse an overload. Its search would never settle, and hold up others under `vmap`.
    open_load = jnp.where(open_load < counts.servers[:, None], open_load, 0.0)
    queues = stations_of(counts.servers, counts.customers, getattr(net._counts, "splines", None))
    return Inputs(load, think, open_load, counts.population, 0 * load, queues)


def means(net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
    """See `Algorithm.means`."""
    x = set_up(net, load, think)
    return means_at(net, x, *search(x, jnp.zeros(load.shape)))
