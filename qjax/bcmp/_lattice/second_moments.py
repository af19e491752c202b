"""Second moments of a closed network of single servers and delays, in one native loop.

Let h_ij(n) be the normalizing constant with a copy of stations i and j added, over the plain one.
Then h_ij(n) = f_i(n) + Σ_r D_jr·X_r(n)·h_ij(n − e_r), where f_i is 1 + the queue length at i.
A delay counts as a station with D = 0, so its row of h is f. Nothing is subtracted.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values
from qjax._core.native_loops import kernel, put, row, total
from qjax.bcmp import _chains
from qjax.bcmp._model import Network


class _Climb(NamedTuple):
    """h at the latest vectors, and at the one just visited, which the next step stores."""

    ring: jax.Array
    latest: jax.Array


def _strides(population: Values, bounds: np.ndarray) -> list[Any]:
    """The chain with the largest bound varies slowest, which keeps the ring short."""
    order = np.argsort(bounds, kind="stable").tolist()
    return [
        math.prod(population[k] + 1 for k in order[: order.index(r)]) for r in range(len(order))
    ]


def moments(net: Network, load: jax.Array, think: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Factorial moments for each unit of load: (M + 1, L) and (M + 1, L, M + 1, L).

    Thinking is the last station.
    """
    bounds = np.array([chain.population for chain in _chains.chains_of(net)])
    population = _chains.counts_at_hand(net).population.astype(int)
    delay = np.append(_chains.pure_delays(net), True)
    every = jnp.vstack([load, think]).T
    # A chain with no customers may have no demands either, and its cycle must not be 0.
    demand, away = jnp.where(delay, 0.0, every), (every * delay).sum(1) + (population == 0)
    ring = 1 << int(2 * max(_strides(bounds, bounds))).bit_length()

    def sweep(demand: jax.Array, away: jax.Array, at_hand: jax.Array | None) -> jax.Array:
        full = population if at_hand is None else at_hand
        strides, last = _strides(full, bounds), math.prod(full + 1) - 1

        def visit(point: Any, state: _Climb) -> _Climb:
            table = put(state.ring, (point - 1) & (ring - 1), state.latest)
            seen: Any = 1.0
            pairs: Any = 0.0
            for r, stride in enumerate(strides):
                before = row(table, (point - stride) & (ring - 1))
                count = jax.lax.rem(jax.lax.div(point, stride), full[r] + 1)
                rate = count / (total(demand[r] * before[-1]) + away[r])
                seen += rate * demand[r] * before[-1]
                pairs += rate * demand[r] * before
            return _Climb(table, jnp.reshape(seen, (-1, 1)) + pairs)

        start = jnp.ones((ring, len(delay), len(delay)))
        table = jax.lax.fori_loop(1, last + 1, visit, _Climb(start, start[0])).ring
        steps = [first + second for first in (0, *strides) for second in strides]
        return jnp.stack([row(table, (last - step) & (ring - 1)) for step in steps])

    # h at N − e_s, and then at each N − e_r − e_s.
    h = kernel(sweep)(demand, away, None if _chains.plain_populations(net) else population)
    h = h.reshape(len(bounds) + 1, len(bounds), len(delay), -1)
    counts = population - np.eye(len(bounds) + 1, len(bounds), -1)
    rate = counts / ((demand * h[:, :, -1]).sum(2) + away)
    first = rate[0] * h[0, :, -1].T
    second = jnp.einsum("r,rs,rsij->irjs", rate[0], rate[1:], h[1:])
    return first, second * (1 + np.diag(~delay))[:, None, :, None]
