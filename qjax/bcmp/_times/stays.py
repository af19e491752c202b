"""The Laplace transform φ(n, s) of one visit to a station, for a customer who finds n others there.

At an FCFS station the stay is a service time, after (n − c + 1)⁺ times between departures.

Under processor sharing, later arrivals matter too. The others are taken as a birth-death process,
whose arrival rates are those that keep the distribution a(n) that arrivals find. With the station's
total speed α, the customer's own mean time τ and the others' τ̄, a first-step argument gives

    a(n) = a(n)·(1 + s·τ·(n + 1)/α(n + 1))·φ(n)
           + g(n − 1)·(φ(n) − φ(n − 1)) + g(n)·(φ(n) − φ(n + 1))

with g(n) = (n + 1)·a(n + 1)·τ/τ̄. The mean stay is exact whatever τ̄ is. The whole law is exact if
the others truly come and go so: see `exactness`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Added to every a(n), so that the equations of the counts that never occur are not 0 = 0.
_FLOOR = 1e-40
# For the mean over the last cell of `Found`.
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(12)


class Queues(NamedTuple):
    """Stations of one discipline, as one class meets them. The first axis is the station."""

    # As in `Found`.
    found: jax.Array
    decay: jax.Array
    # α(1), ..., α(K + 1)
    speed: jax.Array
    servers: jax.Array
    # τ and τ̄
    time: jax.Array
    others_time: jax.Array


def first_come(queues: Queues, s: jax.Array) -> jax.Array:
    """φ at FCFS stations, of shape (K + 1, stations, len(s))."""
    time, decay = queues.time[:, None], queues.decay[:, None]
    departure = 1 / (1 + s * time / queues.servers[:, None])

    def one_more(stay: jax.Array, waits: jax.Array) -> tuple[jax.Array, jax.Array]:
        stay = jnp.where(waits[:, None], stay * departure, stay)
        return stay, stay

    waits = jnp.arange(queues.found.shape[1])[:, None] >= queues.servers
    last, stays = jax.lax.scan(one_more, 1 / (1 + s * time), waits)
    return stays.at[-1].set(last * (1 - decay) / (1 - decay * departure))


def shared(queues: Queues, s: jax.Array) -> jax.Array:
    """φ at processor-sharing stations, of shape (K + 1, stations, len(s))."""
    count = queues.found.shape[1] - 1
    present = np.arange(1.0, count + 1)[:, None]
    found = queues.found.T[:-1] + _FLOOR
    sojourn = found * queues.time * present / queues.speed.T[:-1]
    link = jnp.pad(present[:-1] * found[1:], ((0, 1), (0, 0))) * queues.time / queues.others_time

    right = jnp.broadcast_to(found[..., None], (*found.shape, len(s))).astype(complex)
    stays = _solve(right + s * sojourn[..., None], link[..., None], right)
    # Among K or more, a customer's share of the station hardly changes during its stay.
    crowd = count + 1 + _NODES[:, None] * queues.decay / (1 - queues.decay)
    frozen = 1 / (1 + s * (crowd * queues.time / queues.speed[:, -1])[..., None])
    return jnp.concatenate([stays, jnp.tensordot(_WEIGHTS, frozen, 1)[None]])


def _solve(row_sum: jax.Array, link: jax.Array, right: jax.Array) -> jax.Array:
    """Solve row_sum·φ(n) + link(n − 1)·(φ(n) − φ(n − 1)) + link(n)·(φ(n) − φ(n + 1)) = right.

    Gaussian elimination carries each row's sum in place of its diagonal, and so never subtracts.
    The matrix is symmetric, so a derivative in either mode is one more solve with the same pivots.
    """

    def apply(x: jax.Array) -> jax.Array:
        flow = link[:-1] * (x[:-1] - x[1:])
        above, below = (((a, 1 - a), (0, 0), (0, 0)) for a in (0, 1))
        return row_sum * x + jnp.pad(flow, above) - jnp.pad(flow, below)

    def eliminate(carried: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        pivot = carried + row[0] + row[1]
        inverse = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))
        return row[1] * inverse * (carried + row[0]), inverse

    zero, fixed = jnp.zeros_like(right[0]), jax.lax.stop_gradient((row_sum, link))
    inverse = jax.lax.scan(eliminate, zero, fixed)[1]
    share = fixed[1] * inverse

    def down(carried: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        return row[1] * (row[0] + carried), row[0] + carried

    def up(after: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        stay = row[0] + row[1] * after
        return stay, stay

    def substitute(_: object, b: jax.Array) -> jax.Array:
        reduced = jax.lax.scan(down, zero, (b, share))[1]
        return jax.lax.scan(up, zero, (reduced * inverse, share), reverse=True)[1]

    return jax.lax.custom_linear_solve(apply, right, substitute, symmetric=True)
