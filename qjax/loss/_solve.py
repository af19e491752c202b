"""Blocking, throughput and means."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, ratio, take
from qjax._core.eager import quick_jit
from qjax._core.fixed_point import TOLERANCE
from qjax._core.solution import BaseSolution, label, residual_within, solution
from qjax._core.validate import choice, no_message
from qjax.loss import _methods, _plan, _weights
from qjax.loss._layout import Layout
from qjax.loss._methods import erlang_fixed_point
from qjax.loss._model import Network, check, departures_vary, explain_nan, require_network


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
    if choice("method", method, ("exact", "erlang")) == "exact":
        found = _exact(*_plan.arguments(net, _plan.padded))
    else:
        found = _erlang(*_plan.arguments(net, erlang_fixed_point.plan))
    explain_nan(net, found.residual)
    return found


def by_arrival_rate(net: Network) -> Callable[[Values], Solution]:
    """The exact solution as a function of the arrival rates, for a search that compiles it.

    The function is a pytree whose leaves hold the counts. A program that takes it as an argument
    therefore serves other capacities too, which one that takes `net` would not.
    """
    return jax.tree_util.Partial(_at_arrival_rate, *_plan.arguments(net, _plan.padded))


def _at_arrival_rate(net: Network, plan: _plan.Plan | None, rate: Values) -> Solution:
    return _exact(net._unchecked(arrival_rate=rate), plan)


def shares(fits: Values, mass: Values) -> tuple[jax.Array, jax.Array]:
    """The shares of `mass` in the cells that block each service, and in those that do not.

    The smaller is summed and the larger is its complement, so both keep their relative accuracy,
    and so do their derivatives.
    """
    lost, kept = jnp.where(fits, 0.0, mass).sum(1), jnp.where(fits, mass, 0.0).sum(1)
    seldom = lost < kept
    small = ratio(jnp.where(seldom, lost, kept), lost + kept)
    return jnp.where(seldom, small, 1 - small), jnp.where(seldom, 1 - small, small)


def measure(net: Network, part: Layout, algorithm: _methods.Algorithm) -> tuple[Values, ...]:
    """log G of a part, the scale of its cells, and rows of blocking, congestion, L and E[x]."""
    cells = algorithm.cells
    log_g, scale = _weights.normalize(cells.weight, cells.exponent)
    congestion, accepted = shares(cells.fits, cells.weight * scale)
    blocking, mean = congestion, algorithm.mean(scale)
    if cells.offer is None:
        mean = jnp.where(blocking < 0.5, _weights.loads(net, part) * accepted, mean)
    else:
        offered = (cells.offer * scale).sum(1)
        blocking, accepted = shares(cells.fits, cells.offer * scale)
        blocking, accepted = jnp.where(offered > 0, blocking, congestion), accepted * offered
    throughput = take(net.arrival_rate, part.services) * accepted
    if not departures_vary(net):
        # (5) keeps small derivatives under a light load, and Little's law (4) under a heavy one.
        by_little = take(net.service_rate, part.services) * mean
        throughput = jnp.where(blocking < 0.5, throughput, by_little)
    return log_g, scale, jnp.stack([blocking, congestion, throughput, mean])


@quick_jit
def _exact(net: Network, plan: _plan.Plan | None) -> Solution:
    plan = plan or _plan.exact(net)
    free = plan.never_blocked
    load, never = take(net.arrival_rate / net.service_rate, free), np.zeros(len(free))
    log_g, order = load.sum(), [*plan.always_blocked, *plan.never_blocked]
    columns: list[Values] = [
        np.outer([1.0, 1.0, 0.0, 0.0], np.ones(len(plan.always_blocked))),
        jnp.stack([never, never, take(net.arrival_rate, free), load]),
    ]
    for part, algorithm in zip(plan.layouts, plan.algorithms, strict=True):
        log_part, _, found = measure(net, part, algorithm(net, part))
        log_g, order, columns = log_g + log_part, [*order, *part.services], [*columns, found]
    names = "+".join(sorted({algorithm.NAME for algorithm in plan.algorithms})) or "closed-form"
    table = take(jnp.concatenate(columns, 1), np.argsort(order), 1)
    return _solution(net, log_g, table, jnp.zeros(()), "exact", names)


@quick_jit
def _erlang(net: Network, links: erlang_fixed_point.Links | None) -> Solution:
    table, residual = erlang_fixed_point.measure(net, links or erlang_fixed_point.plan(net))
    found = _solution(net, jnp.zeros(()), table, residual, "erlang", erlang_fixed_point.NAME)
    return dataclasses.replace(found, log_g=jnp.float64("nan"))


def _solution(
    net: Network, log_g: jax.Array, table: Any, residual: jax.Array, method: str, name: str
) -> Solution:
    """The solution from the rows of `measure` for all the services, or NaN for a bad network."""
    checks, (blocking, congestion, throughput, mean) = check(net), table
    occupancy = np.array(net.requirements, float).reshape(-1, len(mean)) @ mean
    checks.refuse(~jnp.isfinite(log_g + table.max()), no_message)
    found = Solution(
        log_g, blocking, congestion, throughput, mean, occupancy, residual, method, name
    )
    return checks.guard(found, net)
