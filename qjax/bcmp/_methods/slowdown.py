"""The slowdown of a visit, its stay over its service time, from the queue seen on arrival.

With one server that is 1 + seen, as in mean value analysis. With c servers it is taken from the
M/M/c queue that holds the same mean number, through a spline in seen / (seen + c).
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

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


def slowdown(servers: Sequence[float], seen: jax.Array) -> jax.Array:
    """The slowdown (M, L) at stations with these servers."""
    counts = np.array(servers)[:, None]
    # A 0 that rounding has pushed below 0 keeps its derivative.
    seen = jnp.where(seen < -1e-12, 0.0, seen)
    plain = jnp.where(np.isinf(counts), 1.0, 1 + seen)
    several = (counts > 1) & (counts < math.inf)
    if not several.any():
        return plain
    counts = np.where(several, counts, counts[several][0])
    kinds, kind = np.unique(counts, return_inverse=True)
    place = _CELLS * seen / (seen + counts)
    cell = jnp.clip(place.astype(int), 0, _CELLS - 1)
    cubic = jnp.asarray(np.stack([_spline(int(c)) for c in kinds]))[kind.reshape(-1, 1), cell]
    t = place - cell
    value = ((cubic[..., 0] * t + cubic[..., 1]) * t + cubic[..., 2]) * t + cubic[..., 3]
    return jnp.where(several, value * (1 + seen / counts), plain)
