"""Waits and response times in Erlang's A model, in the terms of `_methods/abandonment.py`.

Given that it is served, an arrival that must see k departures waits for k independent exponential
times, of rates (c + x)/τ, ..., (c + kx)/τ. Taken in that order they are the steps of a linear birth
process, whose count at time t has a negative binomial law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qjax._core import checkpointed_scan
from qjax._core.arrays import ratio, split_power
from qjax.bcmp import _chains
from qjax.bcmp._methods import abandonment
from qjax.bcmp._model import Network

# Of the inversion. A queue of thousands makes the response time nearly constant, which takes many.
TERMS = 160


def served_within(net: Network, q: abandonment.Queue, t: jax.Array) -> jax.Array:
    """The rate of arrivals whose service starts by t, for each unit of the arrival rate."""
    time, patience = net.service_time[0, 0], _chains.patience(net)
    time = jnp.where(time > 0, time, 1.0)
    waits = q.ahead > 0
    # The state in which an arrival has k ahead stands for k − 1 steps by the time t.
    steps = jnp.maximum(q.ahead - 1, 0)
    factor, log = split_power(-jnp.expm1(-t / patience) * patience / time, steps)
    gains = jnp.where(waits, jnp.log(q.speed / jnp.maximum(q.ahead, 1)), 0.0)
    first_speed = q.speed[0] * q.served[0] + time / patience
    log += jnp.cumsum(gains) - gains - first_speed * t / time
    exactly = waits * factor * jnp.exp(jnp.where(waits, jnp.minimum(log, 600.0), 0.0))
    served = q.admitted * q.served
    fewer = jnp.append(0.0, jnp.cumsum(served[:-1]))
    # Rounding must not pass for the chance of more steps than there are states.
    rest = jnp.where(exactly.sum() < 1 - 1e-9, 1 - exactly.sum(), 0.0)
    return (exactly @ fewer + rest * served.sum()) / (exactly.sum() + rest)


class Served(NamedTuple):
    """The response time of the customers who are served: a `Law` for `inversion`."""

    time: jax.Array
    # For each number found, its probability, and the mean of the time that it adds to the wait.
    found: jax.Array
    step: jax.Array

    @classmethod
    def of(cls, net: Network, q: abandonment.Queue) -> "Served":
        served, time = q.admitted * q.served, net.service_time[0, 0]
        return cls(
            time * (served.sum() > 0), ratio(served, served.sum()), time * (q.ahead > 0) / q.speed
        )

    def mean(self) -> jax.Array:
        return self.time + self.found @ jnp.cumsum(self.step)

    def at_zero(self) -> jax.Array:
        return 1.0 * (self.time == 0)

    def transform(self, s: jax.Array) -> jax.Array:
        def earlier(later: jax.Array, cell: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            return (later + cell[0]) / (1 + s * cell[1]), None

        cells = self.found[::-1], self.step[::-1]
        return checkpointed_scan.scan(earlier, 0 * s, cells)[0] / (1 + s * self.time)
