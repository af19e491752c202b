"""The slowdown of a visit, its stay over its service time, from the queue seen on arrival.

With one server that is 1 + seen, as in mean value analysis. With c servers it is taken from the
M/M/c queue that holds the same mean number, through a spline in seen / (seen + c).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, is_traced, namespace

_CELLS = 4096


@functools.lru_cache(maxsize=256)
def _spline(servers: int) -> np.ndarray:
    """The cubic in each cell, (cells, 4), of the slowdown divided by 1 + seen / c."""
    from scipy import interpolate, special

    def slowdown(share: np.ndarray) -> np.ndarray:
        load = servers * share
        last = np.exp(servers * np.log(load) - load - special.gammaln(servers + 1))
        blocking = last / special.pdtr(servers, load)
        return 1 + blocking / (1 - share * (1 - blocking)) / (servers - load)

    knots = np.arange(1, _CELLS) / _CELLS
    low, high = np.zeros_like(knots), np.ones_like(knots)
    for _ in range(52):
        share = (low + high) / 2
        short = share * slowdown(share) < knots / (1 - knots)
        low, high = np.where(short, share, low), np.where(short, high, share)
    values = np.concatenate([[1.0], knots / share, [1.0]])
    return interpolate.CubicSpline(np.arange(_CELLS + 1), values).c.T


class Stations(NamedTuple):
    """What the slowdown depends on."""

    # (M, 1) infinite where nobody waits.
    servers: Values
    # (K, cells, 4), and the row (M, 1) of each station. None if no station has several servers.
    splines: Values | None
    row: Values | None


def _splines(servers: np.ndarray) -> np.ndarray:
    """The spline of each of these counts, in any shape. A single server needs none."""
    rows = [_spline(int(c)) if 1 < c < math.inf else np.zeros((_CELLS, 4)) for c in servers.flat]
    return np.reshape(rows, (*servers.shape, _CELLS, 4))


def splines_for(servers: np.ndarray, stations: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct counts (K,) among these servers, and their splines. K seldom changes."""
    kinds = np.unique(servers[servers > 1])
    room = min(stations, 1 << max(len(kinds) - 1, 3).bit_length())
    kinds = np.pad(kinds.astype(float), (0, room - len(kinds)))
    return kinds, _splines(kinds)


def stations_of(
    servers: Values, customers: Values | float, prepared: tuple[Values, Values] | None = None
) -> Stations:
    """Stations with these servers (M,), in a network that holds at most so many customers.

    `prepared` is what `splines_for` gave, if traced servers were known before the call.
    """
    # Nobody waits where there is a server for everyone.
    waiting = namespace(servers, customers).where(servers >= customers, math.inf, servers)
    if prepared is not None:
        row = (waiting[:, None] == prepared[0]).argmax(1)
        return Stations(waiting[:, None], prepared[1], row[:, None])
    if is_traced(servers):
        # Splines for the whole range of a count would take minutes, so the program asks for these.
        shape = jax.ShapeDtypeStruct((len(servers), _CELLS, 4), float)
        splines = jax.pure_callback(
            lambda x: _splines(np.asarray(x)), shape, waiting, vmap_method="expand_dims"
        )
        return Stations(waiting[:, None], splines, np.arange(len(servers))[:, None])
    known = servers if is_traced(waiting) else waiting
    kinds = np.unique(known[(known > 1) & (known < math.inf)])
    if not len(kinds):
        return Stations(waiting[:, None], None, None)
    row = np.searchsorted(kinds, known) % len(kinds)
    return Stations(waiting[:, None], _splines(kinds), row[:, None])


def slowdown(stations: Stations, seen: jax.Array) -> jax.Array:
    """The slowdown (M, L) at these stations."""
    servers, splines, row = jax.lax.stop_gradient(stations)
    # A 0 that rounding has pushed below 0 keeps its derivative.
    seen = jnp.where(seen < -1e-12, 0.0, seen)
    plain = jnp.where(jnp.isinf(servers), 1.0, 1 + seen)
    if splines is None:
        return plain
    several = (servers > 1) & (servers < math.inf)
    counts = jnp.where(several, servers, 2.0)
    place = _CELLS * seen / (seen + counts)
    cell = jnp.clip(place.astype(int), 0, _CELLS - 1)
    cubic = jnp.asarray(splines)[row, cell]
    t = place - cell
    value = ((cubic[..., 0] * t + cubic[..., 1]) * t + cubic[..., 2]) * t + cubic[..., 3]
    return jnp.where(several, value * (1 + seen / counts), plain)
