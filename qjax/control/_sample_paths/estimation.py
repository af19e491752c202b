"""Realization factors from a sample path: Algorithm 2 of Xia, Chen and Cao (2009).

The paper carries a perturbation for every pair (n, k) forward along the path, at S·M² steps an
event. The propagation is linear, so one pass backward gives the same sums at M steps an event.
Let μ_k·w_k be what a unit delay of server k adds to the total cost of the rest of the path. Going
back over a completion at server i, in state n, the factors κ cancel: every other busy server keeps
its w, and w_i follows from Σ_k μ_k·w_k = f(n), which is (32).

References:
    Xia, Chen and Cao (2009), Algorithm 2.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import native_loops, size_limits
from qjax._core.arrays import Values, host, is_traced, untraced
from qjax._core.errors import ModelError
from qjax._core.native_loops import kernel, row
from qjax._core.validate import no_message
from qjax.control._cost import Cost
from qjax.control._model import Network, check
from qjax.control._sample_paths import simulation
from qjax.control._sample_paths.path import Path, without_derivative
from qjax.control._solve import cost_table
from qjax.control._space import Space

# The paths are cut into at least this many stretches, whose spread gives the standard errors.
_BATCHES = 32


class Estimate(NamedTuple):
    """What a path tells about a network of M servers and S states.

    Attributes:
        states: (S, M), in the order of `Network.states`.
        realization_factors: (S, M) c^(f)(n, k). The row of a state never visited is NaN.
        standard_error: (S, M) of those. NaN unless the state recurs in separate parts of the path.
        visited: (S,) whether the path spent time in each state.
        visits: (S,) how many events took place in each state.
        distribution: (S,) the share of the time spent in each state.
        throughput: completions per unit of time, at all servers together.
        time_average: cost per unit of time.
        customer_average: cost per completion.
        time_average_error, customer_average_error: their standard errors.
    """

    states: Values
    realization_factors: jax.Array
    standard_error: jax.Array
    visited: jax.Array
    visits: jax.Array
    distribution: jax.Array
    throughput: jax.Array
    time_average: jax.Array
    customer_average: jax.Array
    time_average_error: jax.Array
    customer_average_error: jax.Array


def _effects(
    space: Space,
    rates: jax.Array,
    cost: jax.Array,
    first: jax.Array,
    events: tuple[jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """The state (L,) that each event ends, and the effect (L, M) of a unit delay just before it."""
    servers = jnp.arange(rates.shape[1])

    def forward(state: jax.Array, event: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        return simulation.after(space, state, *event), state

    def backward(w: jax.Array, event: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        state, server = event
        mu, own = row(rates, state), servers == server
        others = jnp.where(own, 0.0, mu * w)
        rest = row(cost, state) - native_loops.total(others)
        return jnp.where(own, rest / row(mu, server), w), jnp.where(own, rest, others)

    states = jax.lax.scan(forward, first, events)[1]
    last = jnp.zeros(len(servers))
    return states, jax.lax.scan(backward, last, (states, events[0]), reverse=True)[1]


def _ratio(above: jax.Array, below: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Σ above / Σ below over the batches of the first axis, and its standard error."""
    total, used = below.sum(0), (below > 0).sum(0)
    mean = above.sum(0) / total
    spread = ((above - mean * below) ** 2).sum(0) * used / (used - 1)
    return mean, jnp.where(used > 1, jnp.sqrt(spread) / total, jnp.nan)


@functools.partial(jax.jit, static_argnames="batches")
def _estimate(
    space: Space,
    leaves: tuple[jax.Array, ...],
    record: tuple[jax.Array, ...],
    mean_stays: bool,
    batches: int,
) -> Estimate:
    rates, cost, duration = without_derivative(leaves)
    states, size = space.states, len(space.states)
    rates = jnp.where(space.busy, rates, 0.0)

    def sums(duration: jax.Array, start: jax.Array, *events: jax.Array) -> jax.Array:
        first = jnp.argmax((states == start).all(1))
        state, effect = kernel(_effects)(space, rates, cost, first, events)
        batch = jnp.arange(len(state)) * batches // len(state)
        time = jnp.where(mean_stays, 1 / rates.sum(1)[state], duration)[:, None]
        terms = jnp.concatenate([jnp.ones_like(time), time, time * effect], 1)
        return jax.ops.segment_sum(terms, batch * size + state, batches * size)

    table = jax.vmap(sums)(duration, *record).reshape(-1, size, states.shape[1] + 2)
    visits, time = table[..., 0], table[..., 1]
    factors, error = _ratio(table[..., 2:], time[..., None])
    spent = (time * cost).sum(1)
    by_time, by_customer = _ratio(spent, time.sum(1)), _ratio(spent, visits.sum(1))
    return Estimate(
        states=states,
        realization_factors=factors,
        standard_error=error,
        visited=time.sum(0) > 0,
        visits=visits.sum(0).astype(int),
        distribution=time.sum(0) / time.sum(),
        throughput=visits.sum() / time.sum(),
        time_average=by_time[0],
        customer_average=by_customer[0],
        time_average_error=by_time[1],
        customer_average_error=by_customer[1],
    )


def estimate(path: Path, cost: Cost, rates: Any) -> Estimate:
    """c^(f)(n, k) = ΔF_L(n) / T(n) for every state and server, with no need of the routing.

    Xia, Chen and Cao (2009), Algorithm 2 and (28). The κ update reaches every other busy server,
    also at an event that ends an idle period. Replications are pooled.

    >>> from qjax import control
    >>> net = control.Network([[0, 1], [1, 0]], 2, rates=[1.0, 2.0])
    >>> found = control.estimate(control.simulate(net, 100_000), lambda n, mu: n[0], [1.0, 2.0])
    >>> [round(float(c), 1) for c in found.realization_factors[net.index((1, 1))]]
    [1.7, -0.7]

    Args:
        cost: a function f(n, mu), or a table (S,).
        rates: those in force along the path, in any form that `Network` takes.
    """
    if not isinstance(path, Path):
        raise ModelError(
            f"path is a {type(path).__name__}. Give a control.Path, or what control.simulate gives."
        )
    return pooled(path, cost, rates, mean_stays=False)


def pooled(path: Path, cost: Cost, rates: Any, mean_stays: bool) -> Estimate:
    """`estimate`. With `mean_stays`, each stay counts as its mean, which removes its noise."""
    servers, events = path.start.shape[-1], path.server.shape[-1]
    replications = path.server.size // events
    batches = min(events, -(-_BATCHES // replications))
    simulation.require_room(path.server.size, servers)
    # Any routing serves: the network only lists the states and checks the rates.
    net = Network(np.roll(np.eye(servers), 1, 1), path.population, rates)
    size_limits.require_room(
        f"estimates for {len(net.states):,} states",
        "Use fewer replications, servers or customers.",
        3 * replications * batches * len(net.states) * (servers + 2),
    )
    table, checks = cost_table(net, cost), check(host(net))
    if is_traced(table):
        checks.refuse(~jnp.isfinite(table), no_message)
    duration, *record = (
        array.reshape(replications, -1)
        for array in host((path.duration, path.start, path.server, path.destination))
    )
    leaves = net.rates, table, checks.guard(duration)
    with untraced(leaves, record):
        found = _estimate(net._space, leaves, tuple(record), mean_stays, batches)
    return found._replace(states=net.states)
