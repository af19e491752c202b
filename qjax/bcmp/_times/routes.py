"""Which stations a job visits, and how often.

Routing says so in full. Mean visits do not, and are read in the plainest way: a job takes the
stations in their order, and makes its visits to each one after another. A mean of 2.25 is two
visits, and a third for one job in four, whatever that job does elsewhere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, constant, namespace, ratio
from qjax.bcmp import _chains, _traffic
from qjax.bcmp._fields import NetworkFields

# A probability this close to 1 is 1, up to the rounding of the routing.
SURE = 1 - 1e-9


class Route(NamedTuple):
    """A job's way through M stations. `of` gives each field a first axis, for the class."""

    # (M,) where it starts, and (M, M) where it goes next. It ends with what a row lacks of 1. For
    # mean visits these keep the means and the order, but make the number of repeats geometric.
    start: Values
    moves: Values
    # (M,) the mean number of visits.
    visits: Values
    # (M,) the probability of a first visit that does not depend on the rest of the route, or 0.
    first: Values


def of(net: NetworkFields, traffic: _traffic.Traffic) -> Route:
    """The routes of all classes."""
    if net.visits is not None:
        return of_visits(net.visits.T)
    stations, paths = len(net.service_time), _traffic.absorbing_chain(net)
    xp = namespace(paths, traffic)
    steps = xp.where(paths.trapped[..., None], 0.0, paths.moves)
    if _traffic.blocks_of(net).switching:
        steps = _within_classes(net, steps[0])
    visits = ratio(traffic.visits, traffic.starts).T
    start = visits - (visits[..., None] * steps).sum(1)
    start = start - constant(xp.where(start < 1e-13 * visits, start, 0.0))
    returns = xp.diagonal(xp.linalg.inv(np.eye(stations) - constant(steps)), axis1=1, axis2=2)
    return Route(start, steps, visits, 1.0 * (visits > SURE * returns))


def _within_classes(net: NetworkFields, moves: Values) -> Values:
    """(R, M, M) the moves of each class's job, from those among all pairs (station, class)."""
    (stations, classes), xp = net.service_time.shape, namespace(moves, net._counts)
    leading = _chains.leads(net) & _chains.closed_classes(net)
    each = []
    for r in range(classes):
        own = np.arange(stations) * classes + r
        others = np.flatnonzero(np.tile(np.equal(net.chains, net.chains[r]), stations))
        others = others[others % classes != r]
        step = moves[own][:, own]
        if len(others):
            # A job ends when it leaves its class. Only the class in which a closed chain counts its
            # cycles takes its job up again, when the customer switches back.
            away = np.eye(len(others)) - moves[others][:, others]
            back = moves[own][:, others] @ xp.linalg.solve(away, moves[others][:, own])
            step = step + leading[r] * back
        each.append(step)
    return xp.stack(each)


def of_visits(visits: Values) -> Route:
    """The routes with these mean visits (..., M)."""
    xp, order = namespace(visits), np.arange(visits.shape[-1])
    first = xp.where(visits >= 1, 1.0, visits)
    again = xp.where(visits >= 1, 1 - ratio(first, visits), 0.0)
    # Row i + 1 has the next station after i, and row 0 the first of all.
    later = order > np.append(-1, order)[:, None]
    skips = xp.where(later, 1 - first[..., None, :], 1.0)
    passed = xp.cumprod(xp.concatenate([xp.ones_like(skips[..., :1]), skips[..., :-1]], -1), -1)
    onward = later * passed * first[..., None, :]
    moves = (1 - again)[..., None] * onward[..., 1:, :] + again[..., None] * np.eye(len(order))
    return Route(onward[..., 0, :], moves, visits, first)


def first_among(route: Route, marked: jax.Array) -> jax.Array:
    """(M,) the probability that each marked station is the first marked one that a job reaches."""
    passing = jnp.where(marked[:, None], 0.0, route.moves)
    return marked * jnp.linalg.solve(np.eye(len(marked)) - passing.T, route.start)


def transform(route: Route, routed: bool, stay: jax.Array, left_out: jax.Array) -> jax.Array:
    """The transform of the sum of a job's stays, if they are independent with transforms (M, S).

    If `left_out`, the sum lacks the first visits that `route.first` counts.
    """
    if not routed:
        whole = constant(jnp.floor(route.visits))[:, None]
        # Where there are first visits to leave out, a mean below 1 has no others.
        part = jnp.where(left_out & (whole == 0), 0.0, route.visits[:, None] - whole)
        repeats = jnp.maximum(whole - left_out, 0)
        base = jnp.where((repeats > 0) & (stay != 0), stay, 1.0)
        power = jnp.where((repeats > 0) & (stay == 0), 0.0, jnp.exp(repeats * jnp.log(base)))
        return product(power * (1 - part + part * stay))
    step = stay.T[..., None] * route.moves
    ends = stay.T * (1 - route.moves.sum(1))
    onward = jnp.linalg.solve(np.eye(len(stay)) - step, ends[..., None])[..., 0]
    whole = onward @ route.start + 1 - route.start.sum()
    # Every job makes those first visits, so their transforms are factors of the whole.
    first = product(jnp.where(left_out & (route.first[:, None] > 0), stay, 1.0))
    return jnp.where(abs(first) > 1e-70, whole / jnp.where(abs(first) > 1e-70, first, 1.0), 0.0)


def product(factors: jax.Array) -> jax.Array:
    """The product over the first axis, as a loop, whose derivatives are small programs."""
    return jax.lax.scan(lambda x, y: (x * y, None), jnp.ones(factors.shape[1:], complex), factors)[
        0
    ]
