"""The variance that a response time gains because its stays are correlated. It is an approximation.

A job that returns to a station meets much of the queue that it left, so repeated stays are far from
independent. In a closed network a long queue here also means a short one there.

Let u_i be the mean stay at station i, given the number found. The vector u is taken to relax
linearly while the job travels. Its covariance Σ, and the first rate of change B of its
autocovariance, follow from the product form and the flows. A visit of mean length W then carries a
deviation of u forward by Σ·(Σ − W·B)⁻¹, and one linear system sums the covariances over all pairs
of visits on a route.

`Stretch` gives that variance to a time by raising it to a power, which keeps its mean, keeps it
positive, and lengthens its tail as slowly changing queues do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from qjax._core.arrays import ratio
from qjax.bcmp._times import arrivals
from qjax.bcmp._times.arrivals import Found
from qjax.bcmp._times.routes import Route

# Keeps a quotient smooth where both of its parts vanish.
_SMALL = 1e-9


def _count_covariance(found: Found, variance: jax.Array, counts: jax.Array) -> jax.Array:
    """(Q, Q) Cov(n_i, n_j) off the diagonal, from the stations' own distributions alone.

    Let e_ij be what station j gains from one more customer, of the chains that i holds. That is its
    mean less the mean that such a customer finds. If the counts were normal, Cov(n_i, n_j) would be
    −Var(n_i)·e_ij / (1 − e_ii). A saturated station makes that 0/0, so the numerators and the
    denominators of its two forms are added.
    """
    total = found.queue_length.sum(1)
    gain = total - (found.probability * counts).sum(2)
    effect = ratio(found.queue_length, total[:, None]) @ gain
    pull, room = variance[:, None] * effect, jnp.maximum(1 - jnp.diagonal(effect), 0.0)
    return -(pull + pull.T) / (room[:, None] + room + 1e-4)


def extra_variance(
    found: Found,
    chain: jax.Array,
    stay: jax.Array,
    duration: jax.Array,
    flows: jax.Array,
    route: Route,
    routed: bool,
    coupled: jax.Array,
    stations: np.ndarray,
    shared: np.ndarray,
) -> jax.Array:
    """Twice the sum of the covariances of all pairs of a job's stays, less what `coupling` has.

    Args:
        stay: (Q, K + 1) u for each number found, at the queueing `stations`.
        duration: (M,) the mean length of one visit.
        flows: (Q, Q) the rate of moves from one to another, and minus the rate of departures on the
            diagonal.
        routed, coupled: whether the route is a Markov chain, and whether first visits are coupled.
        shared: (Q,) whether the station is processor-sharing.
    """
    size, probability, counts = len(stay), found.probability[chain], arrivals.counts(found)

    def centred(x: jax.Array) -> jax.Array:
        return x - (probability * x).sum(1, keepdims=True)

    n, u = centred(counts[chain]), centred(stay)
    variance = (probability * n * n).sum(1) + _SMALL
    # From here on u is in units of its standard deviation.
    unit = jnp.sqrt((probability * u * u).sum(1) + _SMALL * (route.visits @ duration) ** 2 + 1e-100)
    slope = (probability * n * u).sum(1) / (variance * unit)
    cross = _count_covariance(found, variance, counts) * slope * slope[:, None]
    cross = jnp.clip(cross, -0.99, 0.99) * (1 - np.eye(size))
    covariance = jnp.eye(size) + cross

    steps = jnp.diff(stay[:, :-1], axis=1) / unit[:, None]
    step, square = ((probability[:, :-2] * x).sum(1) for x in (steps, steps**2))
    drift = flows.T * jnp.where(np.eye(size, dtype=bool), square, step * step[:, None])
    # The transpose of what a visit to each station does: it acts on the stays still to come.
    backward = jnp.linalg.solve(covariance - duration[:, None, None] * drift.T, covariance[None])

    # An FCFS stay is settled on arrival. A shared one follows the queue while it lasts, so it feels
    # the flow from upstream, and by its end has passed some of its own queue downstream.
    during = backward[stations]
    felt = jnp.einsum("aia->ai", during)
    passed_on = jnp.einsum("aij,ia->aj", during, covariance)
    memory = jnp.maximum(jnp.diagonal(passed_on), 0.05)[:, None]
    place = np.eye(len(duration))[:, stations] * unit
    own = place @ jnp.where(shared[:, None], felt / memory, np.eye(size))
    leaving = place @ jnp.where(shared[:, None], passed_on / memory, covariance)

    # y_a·u is how much longer all later stays will be, as a job leaves a: y = P·(own + backward·y).
    system = jnp.einsum("ab,bij->aibj", route.moves, backward).reshape(own.size, own.size)
    later = jnp.linalg.solve(np.eye(own.size) - system, (route.moves @ own).ravel())
    pairs = (route.visits[:, None] * leaving).ravel() @ later
    if not routed:
        pairs += _fixed_repeats(route.visits[stations], during, covariance) @ unit**2
    first = route.first[stations] * unit
    return 2 * pairs - coupled * (first @ cross @ first)


def _fixed_repeats(visits: jax.Array, backward: jax.Array, covariance: jax.Array) -> jax.Array:
    """(Q,) what a station's pairs of visits change by, if their number is fixed and not geometric.

    Both have v − 1 pairs of neighbours, but a fixed number has fewer that lie far apart. So the sum
    over the distances is given the ratio that makes the number of all pairs right.
    """
    whole, neighbours = jax.lax.stop_gradient(jnp.floor(visits)), jnp.maximum(visits - 1, 0.0)
    pairs = whole * (whole - 1) / 2 + whole * (visits - whole)
    ratios = jnp.stack([ratio(pairs - neighbours, pairs), ratio(neighbours, visits)])
    identity = np.eye(len(visits))
    sums = jnp.linalg.solve(
        identity - ratios[..., None, None] * backward, identity[None, ..., None]
    )
    fixed, geometric = (sums[..., 0] * covariance).sum(2)
    return neighbours * (fixed - geometric)


class Stretch(NamedTuple):
    """The map from a time T to scale·mean·(T/mean)^power."""

    mean: jax.Array
    power: jax.Array
    scale: jax.Array

    @classmethod
    def adding(cls, variance: jax.Array, mean: jax.Array, scv: jax.Array) -> "Stretch":
        """The one that adds this variance to a gamma law, and keeps its mean."""
        mean, shape = jnp.where(mean > 0, mean, 1.0), 1 / scv
        before = jnp.log1p(scv)
        after = jnp.log1p(jnp.maximum(scv + variance / mean**2, scv / 10))
        # log(1 + scv) is close to a power of `power`. This exponent is exact for small changes.
        power = (after / before) ** ((shape + 1) * before / 2)
        log_moment = gammaln(shape + power) - gammaln(shape + 1) - (power - 1) * jnp.log(shape)
        return cls(mean, power, jnp.exp(-log_moment))

    def __call__(self, t: jax.Array) -> jax.Array:
        return self.scale * self.mean * _raised(t / self.mean, self.power)

    def inverse(self, t: jax.Array) -> jax.Array:
        return self.mean * _raised(t / (self.scale * self.mean), 1 / self.power)


def _raised(x: jax.Array, power: jax.Array) -> jax.Array:
    return jnp.where(x == 0, 0.0, jnp.where(x == 0, 1.0, x) ** power)
