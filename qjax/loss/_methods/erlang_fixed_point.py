"""The Erlang fixed point, for networks with too many states to solve exactly.

Each unit of resource k is taken to be refused on its own, with probability E_k, so a service is
accepted with probability Π_k (1 − E_k)^A_ki. E_k is Erlang's formula for the load that the rest of
the network lets through. The unknowns are y_k = −log(1 − E_k). With K resources, a step of Newton's
method costs K³, and a sum of about 20·√capacity terms for each resource.

References:
    Kelly (1986), Blocking probabilities in large circuit-switched networks, Advances in Applied
    Probability 18.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits
from qjax._core.arrays import Values, namespace
from qjax._core.errors import ModelError
from qjax._core.fixed_point import fixed_point
from qjax._core.pytree import static
from qjax.loss._layout import size_class
from qjax.loss._model import (
    Network,
    arrivals_vary,
    capacities,
    departures_vary,
    has_ranges,
    least_capacities,
)
from qjax.loss._reduction import ever_fit

NAME = "erlang"
# The smallest size class has this many terms for all the resources together.
_TERMS = 1536
# The loads, and the needs and capacities of `Links`.
_Inputs = tuple[Values, Values, Values]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Links:
    """The K resources that can block, each in the largest unit that its requests allow.

    The method refuses each unit on its own, so its answer depends on that unit.

    Attributes:
        needs: (K, N), and 0 for a service that never fits.
        capacity: (K,) at least 1.
        fits: (N,) whether the empty network has room for a request.
        window: how many terms of Erlang's formula are summed.
    """

    needs: Values
    capacity: Values
    fits: Values
    window: int = static()


def _window(most: int) -> int:
    """The terms of a Poisson sum that matter lie within 10 deviations of its largest."""
    return min(most, 20 * math.isqrt(most) + 80)


def _refusal(load: jax.Array, capacity: Values, window: int) -> jax.Array:
    """−log(1 − E(load, C)), which is log(1 + load·E(load, C − 1)/C)."""
    capacity = jax.lax.stop_gradient(capacity)
    raised, last = load + 1e-100, capacity - 1.0
    top = jnp.minimum(last, jnp.floor(jax.lax.stop_gradient(load + 10 * jnp.sqrt(raised) + 30)))
    counts = top[:, None] - np.arange(window)
    steps = jnp.log(jnp.maximum(counts, 1) / raised[:, None])
    logs = jnp.where(counts >= 0, jnp.cumsum(steps, 1) - steps, -jnp.inf)
    beyond = (last - top) * jnp.log(raised) - jax.lax.lgamma(last + 1) + jax.lax.lgamma(top + 1)
    log_erlang = jnp.where(top < last, beyond, 0.0) - jax.nn.logsumexp(logs, 1)
    return jnp.log1p(load * jnp.exp(log_erlang) / capacity)


def _traced_units(needs: jax.Array, bounds: np.ndarray, least: np.ndarray) -> Values:
    """The greatest common divisor of each row of `needs`, which may be traced.

    `needs` is `bounds` without the services that do not fit. Those that fit at the `least`
    capacities often settle the divisor already, and then nothing need be compiled.
    """
    certain = np.gcd.reduce(bounds * (bounds <= least[:, None]).all(0), 1)
    possible = np.gcd.reduce(bounds, 1)
    if ((certain == possible) | ((bounds == possible[:, None]) | (bounds == 0)).all(1)).all():
        return possible
    return jax.lax.scan(lambda unit, need: (jnp.gcd(unit, need), None), certain, needs.T)[0]


def plan(net: Network, *, padded: bool = False) -> Links:
    """The network's links, with a window that just serves or else is `padded` to a size class."""
    if net.states is not None or arrivals_vary(net) or departures_vary(net):
        raise ModelError(
            "The erlang method needs Poisson arrivals, constant rates and no list of states. "
            "Remove states, sources and the factors, or solve the model exactly."
        )
    fits = np.array(ever_fit(net))
    bounds = np.array(net.requirements, np.int64).reshape(-1, len(fits)) * fits
    rows = [k for k, units in enumerate(net.capacity) if units < math.inf and bounds[k].any()]
    least, capacity, most = (
        namespace(each).array([each[k] for k in rows], np.int64)
        for each in (least_capacities(net), capacities(net), net.capacity)
    )
    needs = bounds = bounds[rows]
    unit = np.gcd.reduce(bounds, 1)
    window = _window(int((most // unit).max(initial=1)))
    words = f"the erlang method on {len(rows):,} resources"
    numbers = 12 * len(rows) * (len(rows) + len(fits) + window)
    size_limits.require_room(
        words, "Drop resources that seldom block, or use coarser units.", numbers
    )
    if padded and size_limits.fits(2 * numbers):
        window = size_class(window, _TERMS // max(len(rows), 2))
    xp = namespace(capacity)
    if has_ranges(net):
        fits = fits & (bounds <= capacity[:, None]).all(0)
        needs = xp.where(fits, bounds, 0)
        unit = xp.maximum(_traced_units(needs, bounds, least), 1)
    # A resource that no request fits is offered nothing, so any capacity serves it.
    return Links(1.0 * (needs // unit[:, None]), xp.maximum(capacity // unit, 1.0), fits, window)


def measure(net: Network, links: Links) -> tuple[jax.Array, jax.Array]:
    """Rows of blocking, congestion, L and E[x]; and the residual of the equations."""
    needs, fits = links.needs, links.fits

    # The search has a custom derivative, so it takes all that may be traced as its input.
    def offered(y: jax.Array, load: Values, needs: Values) -> jax.Array:
        """(K, N): the units of k that each service asks for, after its other units are granted."""
        return needs * load * jnp.exp(jnp.where(needs > 0, y[:, None] - y @ needs, 0.0))

    def step(y: jax.Array, inputs: _Inputs) -> jax.Array:
        load, needs, capacity = inputs
        return _refusal(
            offered(y, load, jax.lax.stop_gradient(needs)).sum(1), capacity, links.window
        )

    def solve(y: jax.Array, inputs: _Inputs, damping: Any, gap: jax.Array) -> jax.Array:
        load, needs, capacity = inputs
        asked = offered(y, load, needs)
        total = asked.sum(1)
        derivative = jax.grad(lambda total: _refusal(total, capacity, links.window).sum())(total)
        moves = derivative[:, None] * (jnp.diag(total) - asked @ needs.T)
        return jnp.linalg.solve((1 + damping) * np.eye(len(y)) - moves, gap)

    load, y, residual = net.arrival_rate / net.service_rate, jnp.zeros(len(needs)), jnp.zeros(())
    if len(needs):
        inputs = load, needs, links.capacity
        y, residual = fixed_point(step, solve)(inputs, y)
        # The search is accurate beside 1. One more step makes a tiny y accurate beside itself.
        y = jnp.where(y < 1e-6, step(y, inputs), y)
    blocking = jnp.where(fits, -jnp.expm1(-(y @ needs)), 1.0)
    accepted = fits * jnp.exp(-y @ needs)
    return jnp.stack([blocking, blocking, net.arrival_rate * accepted, load * accepted]), residual
