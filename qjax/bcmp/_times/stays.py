"""The Laplace transform φ(n, s) of one visit to a station, for a customer who finds n others there.

At an FCFS station the stay is a service time, after (n − c + 1)⁺ times between departures.

Under processor sharing, later arrivals matter too. The others are taken as a birth-death process,
whose arrival rates are those that keep the distribution a(n) that arrivals find. With the station's
total speed α, the customer's own mean time τ and the others' τ̄, a first-step argument gives

    a(n)·(1 + s·τ·(n + 1)/α(n + 1))·φ(n) + g(n − 1)·(φ(n) − φ(n − 1)) + g(n)·(φ(n) − φ(n + 1)) = a(n)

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

    # Gaussian elimination that carries each row's sum in place of its diagonal, and so never
    # subtracts. A row ends as φ(n) = own + share·φ(n + 1).
    def eliminate(carried: tuple[jax.Array, jax.Array], row: jax.Array) -> tuple[tuple, tuple]:
        mass, time, link = row[..., None]
        row_sum, right = carried[0] + mass + s * time, carried[1] + mass
        pivot = row_sum + link
        inverse = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))
        share = link * inverse
        return (share * row_sum, share * right), (right * inverse, share)

    def substitute(after: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        stay = row[0] + row[1] * after
        return stay, stay

    zero = jnp.zeros((len(queues.time), len(s)), complex)
    rows = jax.lax.scan(eliminate, (zero, zero), jnp.stack([found, sojourn, link], 1))[1]
    stays = jax.lax.scan(substitute, zero, rows, reverse=True)[1]
    # Among K or more, a customer's share of the station hardly changes during its stay.
    crowd = count + 1 + _NODES[:, None] * queues.decay / (1 - queues.decay)
    frozen = 1 / (1 + s * (crowd * queues.time / queues.speed[:, -1])[..., None])
    return jnp.concatenate([stays, jnp.tensordot(_WEIGHTS, frozen, 1)[None]])
