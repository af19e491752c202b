"""The wait at an FCFS station with c servers of mean time τ.

An arrival that finds n ≥ c others starts its service at the (n − c + 1)th departure. While it waits
every server is busy, so the departures are a Poisson process of rate c/τ. It still waits at t if
it found at least c + m, where m is the number of those departures by then. The sums over m are of
positive terms, and so both tails of the distribution keep their digits.
"""

import jax
import jax.numpy as jnp
from jax.scipy import special

from qjax._core.arrays import Values, constant, split_power
from qjax.bcmp._times.arrivals import EMPTY


def within(
    t: jax.Array, found: jax.Array, decay: jax.Array, servers: Values, time: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """P(wait ≤ t) and P(wait > t), from one station's row of `Found`. A time of 0 passes it by."""
    count, last = len(found) - 1, found[-1]
    mean = servers * t / jnp.where(time > 0, time, 1.0)
    departures = jnp.arange(count) - servers
    m = jnp.maximum(departures, 0)
    factor, log = split_power(mean, m)
    poisson = (departures >= 0) * factor * jnp.exp(log - mean - special.gammaln(m + 1.0))
    at_least = jnp.cumsum(found[::-1])[:0:-1]
    fewer = jnp.append(0.0, jnp.cumsum(found[:-2]))
    # From `first` departures on, P(found ≥ c + m) is last·decay^(m − first), and that sum over m
    # is an incomplete gamma function.
    first, mean = jnp.maximum(count - servers, 2.0), jnp.maximum(mean, 1e-30)
    unit = constant(jnp.maximum(last, EMPTY))
    log_size = jnp.log(unit) - first * jnp.log(decay) - mean * (1 - decay)
    size = last / unit * jnp.exp(jnp.where(last > EMPTY, jnp.minimum(log_size, 600.0), -jnp.inf))
    reach, thinned = special.gammainc(first, jnp.stack([mean, mean * decay]))
    far = size * thinned
    late = jnp.where(time > 0, poisson @ at_least + far, 0.0)
    return jnp.where(late < 0.5, 1 - late, poisson @ fewer + reach - far), late
