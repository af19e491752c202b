"""Blocking, throughput and means."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, ratio
from qjax._core.fixed_point import TOLERANCE
from qjax._core.solution import BaseSolution, label, residual_within, solution
from qjax._core.validate import choice, no_message
from qjax.loss import _methods, _reduction, _weights
from qjax.loss._methods import erlang_fixed_point
from qjax.loss._model import Network, check, departures_vary, explain_nan, require_network
from qjax.loss._reduction import Part


@solution
class Solution(BaseSolution):
    """The means of a loss network with N services and K resources.

    Attributes:
        log_g: the log of the normalizing constant, 1/π(0) in (2). The approximation gives NaN.
        blocking: (N,) the share of arrivals that are lost. At an arrival rate of 0, its limit.
        congestion: (N,) P(F_i), the share of time in which a request would not fit. It equals
            `blocking` for Poisson arrivals.
        throughput: (N,) L, the requests accepted in each unit of time.
        mean: (N,) E[x], the requests in progress.
        occupancy: (K,) the mean units in use.
        residual: how far the approximation is from solving its own equations, not its error.
        method: "exact" or "erlang".
        algorithm: what ran: "kaufman-roberts", "convolution", "enumeration" or "erlang". If
            independent groups of services took different ones, they are joined by "+". It is
            "closed-form" if every service always fits, or never does.
        converged: whether `residual` is negligible. That of an exact solution is 0.
    """

    log_g: jax.Array
    blocking: jax.Array
    congestion: jax.Array
    throughput: jax.Array
    mean: jax.Array
    occupancy: jax.Array
    residual: jax.Array
    method: str = label()
    algorithm: str = label("")
    converged = residual_within(TOLERANCE)


def solve(net: Network, *, method: str = "exact") -> Solution:
    """Solve a loss network. It works under `jit`, `vmap` and every kind of derivative.

    `method` is "exact", or for a network too large for that, "erlang": the Erlang fixed point.

    >>> from qjax import loss
    >>> net = loss.Network([10.0, 2.0], [1.0, 1.0], requirements=[[1, 5]], capacity=[30])
    >>> print(loss.solve(net).blocking.round(6))
    [0.021521 0.142433]
    """
    require_network(net)
    found = _solve(net, choice("method", method, ("exact", "erlang")))
    explain_nan(net, found.residual)
    return found


def shares(fits: Values, mass: Values) -> tuple[jax.Array, jax.Array]:
    """The shares of `mass` in the cells that block each service, and in those that do not.

    The smaller is summed and the larger is its complement, so both keep their relative accuracy,
    and so do their derivatives.
    """
    lost, kept = jnp.where(fits, 0.0, mass).sum(1), jnp.where(fits, mass, 0.0).sum(1)
    seldom = lost < kept
    small = ratio(jnp.where(seldom, lost, kept), lost + kept)
    return jnp.where(seldom, small, 1 - small), jnp.where(seldom, 1 - small, small)


def measure(net: Network, part: Part, algorithm: _methods.Algorithm) -> tuple[Values, ...]:
    """log G of a part, the scale of its cells, and rows of blocking, congestion, L and E[x]."""
    cells, own = algorithm.cells, np.array(part.services)
    log_g, scale = _weights.normalize(cells.weight, cells.exponent)
    congestion, accepted = shares(cells.fits, cells.weight * scale)
    blocking, mean = congestion, algorithm.mean(scale)
    if cells.offer is None:
        mean = jnp.where(blocking < 0.5, _weights.loads(net, part) * accepted, mean)
    else:
        offered = (cells.offer * scale).sum(1)
        blocking, accepted = shares(cells.fits, cells.offer * scale)
        blocking, accepted = jnp.where(offered > 0, blocking, congestion), accepted * offered
    throughput = net.arrival_rate[own] * accepted
    if not departures_vary(net):
        # (5) keeps small derivatives under a light load, and Little's law (4) under a heavy one.
        throughput = jnp.where(blocking < 0.5, throughput, net.service_rate[own] * mean)
    return log_g, scale, jnp.stack([blocking, congestion, throughput, mean])


def _exact(net: Network) -> tuple[jax.Array, jax.Array, str]:
    """log G, the rows of `measure` for all the services, and what ran."""
    reduced = _reduction.reduce(net)
    free = np.array(reduced.never_blocked, int)
    load, never = (net.arrival_rate / net.service_rate)[free], np.zeros(len(free))
    log_g, order = load.sum(), [*reduced.always_blocked, *reduced.never_blocked]
    columns: list[Values] = [
        np.outer([1.0, 1.0, 0.0, 0.0], np.ones(len(reduced.always_blocked))),
        jnp.stack([never, never, net.arrival_rate[free], load]),
    ]
    algorithms = [_methods.choose(net, part) for part in reduced.parts]
    for part, algorithm in zip(reduced.parts, algorithms, strict=True):
        log_part, _, found = measure(net, part, algorithm)
        log_g, order, columns = log_g + log_part, [*order, *part.services], [*columns, found]
    names = "+".join(sorted({algorithm.NAME for algorithm in algorithms})) or "closed-form"
    return log_g, jnp.concatenate(columns, 1)[:, np.argsort(order)], names


@functools.partial(jax.jit, static_argnums=1)
def _solve(net: Network, method: str = "exact") -> Solution:
    checks, log_g, residual = check(net), jnp.zeros(()), jnp.zeros(())
    if method == "exact":
        log_g, table, name = _exact(net)
    else:
        (table, residual), name = erlang_fixed_point.measure(net), erlang_fixed_point.NAME
    blocking, congestion, throughput, mean = table
    occupancy = np.array(net.requirements, float).reshape(-1, len(mean)) @ mean
    checks.refuse(~jnp.isfinite(log_g + table.max()), no_message)
    found = Solution(
        log_g, blocking, congestion, throughput, mean, occupancy, residual, method, name
    )
    found = checks.guard(found, net)
    return found if method == "exact" else dataclasses.replace(found, log_g=jnp.float64("nan"))
