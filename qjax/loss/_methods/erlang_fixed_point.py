"""The Erlang fixed point, for networks with too many states to solve exactly.

Each unit of resource k is taken to be refused on its own, with probability E_k, so a service is
accepted with probability Π_k (1 − E_k)^A_ki. E_k is Erlang's formula for the load that the rest of
the network lets through. The unknowns are y_k = −log(1 − E_k). With K resources, a step of Newton's
method costs K³, and a sum of about 20·√capacity terms for each resource.

References:
    Kelly (1986), Blocking probabilities in large circuit-switched networks, Advances in Applied
    Probability 18.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits
from qjax._core.errors import ModelError
from qjax._core.fixed_point import fixed_point
from qjax.loss._model import Network, arrivals_vary, departures_vary
from qjax.loss._reduction import ever_fit, in_common_unit

NAME = "erlang"


def _window(capacity: np.ndarray) -> int:
    """The terms of a Poisson sum that matter lie within 10 deviations of its largest."""
    most = int(capacity.max(initial=1))
    return min(most, 20 * math.isqrt(most) + 80)


def _refusal(load: jax.Array, capacity: np.ndarray) -> jax.Array:
    """−log(1 − E(load, C)), which is log(1 + load·E(load, C − 1)/C)."""
    raised, last = load + 1e-100, capacity - 1.0
    top = jnp.minimum(last, jnp.floor(jax.lax.stop_gradient(load + 10 * jnp.sqrt(raised) + 30)))
    counts = top[:, None] - np.arange(_window(capacity))
    steps = jnp.log(jnp.maximum(counts, 1) / raised[:, None])
    logs = jnp.where(counts >= 0, jnp.cumsum(steps, 1) - steps, -jnp.inf)
    beyond = (last - top) * jnp.log(raised) - jax.lax.lgamma(last + 1) + jax.lax.lgamma(top + 1)
    log_erlang = jnp.where(top < last, beyond, 0.0) - jax.nn.logsumexp(logs, 1)
    return jnp.log1p(load * jnp.exp(log_erlang) / capacity)


def _in_common_units(net: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Needs (K, N) and capacities of the resources that can block, and which services ever fit.

    The method refuses each unit on its own, so a unit must be the largest that the needs allow.
    """
    fits = np.array(ever_fit(net))
    resources = [
        in_common_unit(needs, units, np.flatnonzero(fits))
        for needs, units in zip(net.requirements, net.capacity, strict=True)
        if units < math.inf and fits[np.flatnonzero(needs)].any()
    ]
    needs = np.array([each.needs for each in resources], float).reshape(-1, len(fits)) * fits
    return needs, np.array([each.capacity for each in resources], float), fits


def measure(net: Network) -> tuple[jax.Array, jax.Array]:
    """Rows of blocking, congestion, L and E[x]; and the residual of the equations."""
    if net.states is not None or arrivals_vary(net) or departures_vary(net):
        raise ModelError(
            "The erlang method needs Poisson arrivals, constant rates and no list of states. "
            "Remove states, sources and the factors, or solve the model exactly."
        )
    needs, capacity, fits = _in_common_units(net)
    size_limits.require_room(
        f"the erlang method on {len(needs):,} resources",
        "Drop resources that seldom block, or use coarser units.",
        12 * len(needs) * (len(needs) + needs.shape[1] + _window(capacity)),
    )

    def offered(y: jax.Array, load: jax.Array) -> jax.Array:
        """(K, N): the units of k that each service asks for, after its other units are granted."""
        return needs * load * jnp.exp(jnp.where(needs > 0, y[:, None] - y @ needs, 0.0))

    def step(y: jax.Array, load: jax.Array) -> jax.Array:
        return _refusal(offered(y, load).sum(1), capacity)

    def solve(y: jax.Array, load: jax.Array, damping: Any, gap: jax.Array) -> jax.Array:
        asked = offered(y, load)
        derivative = jax.grad(lambda total: _refusal(total, capacity).sum())(asked.sum(1))
        moves = derivative[:, None] * (jnp.diag(asked.sum(1)) - asked @ needs.T)
        return jnp.linalg.solve((1 + damping) * np.eye(len(y)) - moves, gap)

    load, y, residual = net.arrival_rate / net.service_rate, jnp.zeros(len(needs)), jnp.zeros(())
    if len(needs):
        y, residual = fixed_point(step, solve)(load, y)
        # The search is accurate beside 1. One more step makes a tiny y accurate beside itself.
        y = jnp.where(y < 1e-6, step(y, jnp.asarray(load)), y)
    blocking = jnp.where(fits, -jnp.expm1(-(y @ needs)), 1.0)
    accepted = fits * jnp.exp(-y @ needs)
    return jnp.stack([blocking, blocking, net.arrival_rate * accepted, load * accepted]), residual
