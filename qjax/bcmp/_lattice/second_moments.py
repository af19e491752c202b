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

from qjax._core.native_loops import kernel, put, row, total
from qjax.bcmp import _chains
from qjax.bcmp._model import Network


class _Climb(NamedTuple):
    """h at the latest vectors, and at the one just visited, which the next step stores."""

    ring: jax.Array
    latest: jax.Array


def _strides(population: np.ndarray) -> np.ndarray:
    """The largest population varies slowest, which keeps the ring short."""
    order = np.argsort(population, kind="stable")
    strides = np.zeros(len(order), int)
    strides[order] = np.cumprod([1, *(population[order][:-1] + 1)])
    return strides


def moments(net: Network, load: jax.Array, think: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Factorial moments for each unit of load: (M + 1, L) and (M + 1, L, M + 1, L).

    Thinking is the last station.
    """
    population = np.array([chain.population for chain in _chains.chains_of(net)])
    delay = np.append(_chains.pure_delays(net), True)
    every = jnp.vstack([load, think]).T
    demand, away = jnp.where(delay, 0.0, every), (every * delay).sum(1)
    strides, last = _strides(population), int(math.prod(population + 1)) - 1
    ring = 1 << int(2 * strides.max()).bit_length()

    def sweep(demand: jax.Array, away: jax.Array) -> jax.Array:
        def visit(point: Any, state: _Climb) -> _Climb:
            table = put(state.ring, (point - 1) & (ring - 1), state.latest)
            seen, pairs = 1.0, 0.0
            for r, stride in enumerate(strides.tolist()):
                before = row(table, (point - stride) & (ring - 1))
                count = point // stride % int(population[r] + 1)
                rate = count / (total(demand[r] * before[-1]) + away[r])
                seen += rate * demand[r] * before[-1]
                pairs += rate * demand[r] * before
            return _Climb(table, jnp.reshape(seen, (-1, 1)) + pairs)

        start = jnp.ones((ring, len(delay), len(delay)))
        table = jax.lax.fori_loop(1, last + 1, visit, _Climb(start, start[0])).ring
        steps = np.add.outer([0, *strides], strides).ravel().tolist()
        return jnp.stack([table[(last - step) & (ring - 1)] for step in steps])

    # h at N − e_s, and then at each N − e_r − e_s.
    h = kernel(sweep)(demand, away).reshape(len(strides) + 1, len(strides), len(delay), -1)
    counts = population - np.eye(len(strides) + 1, len(strides), -1)
    rate = counts / ((demand * h[:, :, -1]).sum(2) + away)
    first = rate[0] * h[0, :, -1].T
    second = jnp.einsum("r,rs,rsij->irjs", rate[0], rate[1:], h[1:])
    return first, second * (1 + np.diag(~delay))[:, None, :, None]
