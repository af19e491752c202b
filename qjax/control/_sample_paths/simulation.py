"""Sample paths of a network.

Each event takes three uniform numbers. They pick the server that finishes, in proportion to its
rate, then the customer's destination, and the exponential time that the state lasted. The state is
a row number and its moves are looked up, so an event costs about M steps in one native loop.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits, validate
from qjax._core.arrays import ArrayLike, host, is_traced, untraced
from qjax._core.errors import ModelError
from qjax._core.native_loops import kernel, row
from qjax.control._model import Network, check, require_network
from qjax.control._sample_paths.path import Path, without_derivative
from qjax.control._space import Space


def after(space: Space, state: jax.Array, server: jax.Array, destination: jax.Array) -> jax.Array:
    """The row of the state to which a move leads."""
    tables: Any = space
    return row(row(tables.up, row(row(tables.down, state), server)), destination)


def require_room(events: int, servers: int) -> None:
    """Refuse a path too long to hold, together with what its estimate needs."""
    size_limits.require_room(
        f"a path of {size_limits.figure(events)} events",
        "Use fewer events or replications.",
        events * (8 + 2 * servers),
    )


def seed_key(seed: Any) -> jax.Array:
    """The random key for a whole number, which may be traced, or the key itself."""
    kind = getattr(seed, "dtype", None)
    if kind is not None and jax.dtypes.issubdtype(kind, jax.dtypes.prng_key) and seed.ndim == 0:
        return seed
    return jax.random.key(seed if is_traced(seed) else validate.count("seed", seed))


def _thresholds(weights: jax.Array) -> jax.Array:
    """A uniform number below 1 passes as many of these as the index of its outcome."""
    sums = jnp.cumsum(weights, -1)
    # Rounding must never pick an outcome of weight 0 at the end of the row.
    nothing_left = jnp.flip(jnp.cumsum(jnp.flip(weights, -1), -1), -1)[..., 1:] == 0
    return jnp.where(nothing_left, 2.0, sums[..., :-1] / sums[..., -1:])


def _walk(space: Space, tables: tuple[jax.Array, ...], first: jax.Array, draws: jax.Array) -> Any:
    finishing, routing, mean_stay = tables

    def event(state: jax.Array, draw: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        server = (draw[0] >= row(finishing, state)).sum(dtype=np.int32)
        destination = (draw[1] >= row(routing, server)).sum(dtype=np.int32)
        record = server, destination, row(mean_stay, state)
        return after(space, state, server, destination), record

    return jax.lax.scan(event, first, draws)[1]


@functools.partial(jax.jit, static_argnames=("events", "replications"))
def _paths(
    space: Space,
    leaves: tuple[jax.Array, jax.Array],
    first: jax.Array,
    key: jax.Array,
    events: int,
    replications: int | None,
) -> tuple[jax.Array, ...]:
    rates, routing = without_derivative(leaves)
    rates = jnp.where(space.busy, rates, 0.0)
    tables = _thresholds(rates), _thresholds(routing), 1 / rates.sum(1)

    def path(replication: jax.Array) -> tuple[jax.Array, ...]:
        draws = jax.random.uniform(jax.random.fold_in(key, replication), (events, 3))
        server, destination, mean_stay = kernel(_walk)(space, tables, first, draws)
        return server, destination, -jnp.log1p(-draws[:, 2]) * mean_stay

    return (
        path(jnp.asarray(0)) if replications is None else jax.vmap(path)(jnp.arange(replications))
    )


def simulate(
    net: Network,
    events: int,
    *,
    seed: Any = 0,
    replications: int | None = None,
    start: ArrayLike | None = None,
) -> Path:
    """A random path of `events` service completions.

    >>> from qjax import control
    >>> net = control.Network([[0, 1], [1, 0]], 1, rates=[1.0, 4.0])
    >>> path = control.simulate(net, 10_000, start=(1, 0))
    >>> path.server[:4].tolist(), round(float(path.duration.mean()), 1)
    ([0, 1, 0, 1], 0.6)

    Args:
        seed: a whole number or a `jax.random.key`. It may be traced.
        replications: how many independent paths to stack along a first axis.
        start: the first state. By default the customers are spread evenly.
    """
    require_network(net)
    checks = check(host(net))
    events = validate.count("events", events, 1)
    if replications is not None:
        replications = validate.count("replications", replications, 1)
    servers = net.states.shape[1]
    require_room(events * (replications or 1), servers)
    if is_traced(start):
        raise ModelError("start is traced. Give plain whole numbers.")
    if start is None:
        start = (net.population + np.arange(servers)[::-1]) // servers
    first = net.index(start)
    with untraced(net, seed):
        server, destination, duration = _paths(
            net._space,
            (net.rates, net.routing),
            np.int64(first),
            seed_key(seed),
            events,
            replications,
        )
    return object.__new__(Path)._unchecked(
        start=np.broadcast_to(net.states[first], (*server.shape[:-1], servers)),
        server=server,
        destination=destination,
        duration=checks.guard(duration),
        population=net.population,
    )
