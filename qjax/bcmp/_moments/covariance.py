"""The covariance of every pair of queue lengths, with no autodiff.

An exact algorithm gives the first two factorial moments of the chains, for each unit of load.
Multiplying by the classes' loads gives E[X_a·X_b], and the product of the means is subtracted.
"""

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits
from qjax._core.eager import quick_jit
from qjax.bcmp import _chains, _methods, _rules, _size_classes
from qjax.bcmp._methods.interface import COVARIANCE_REMEDY
from qjax.bcmp._model import Network
from qjax.bcmp._solve import explain_nan, require_network
from qjax.bcmp._traffic import chain_loads


def covariance(net: Network) -> jax.Array:
    """Cov(X_ir, X_js) of the numbers of customers, shape (M, R, M, R).

    >>> from qjax import bcmp
    >>> print(f"{bcmp.covariance(bcmp.open([[0.5]], [1.0])).item():.6f}")  # ρ / (1 - ρ)²
    2.000000
    """
    require_network(net, plain_counts=False)
    result = _covariance(_size_classes.for_second_moments(net))
    explain_nan(net, result)
    return result


def _conserve(net: Network, mean: jax.Array, derivative: jax.Array) -> jax.Array:
    """Replace the row of each closed chain's fullest cell by minus the sum of the chain's others.

    Its moments are near N², so that subtracting them would lose the digits of a small covariance.
    """
    chain = np.tile(net.chains, len(mean) // len(net.chains))
    for label, each in enumerate(_chains.chains_of(net)):
        if each.population:
            fullest = jnp.arange(len(mean)) == jnp.where(chain == label, mean, -1.0).argmax()
            derivative = jnp.where(
                fullest[:, None], -(((chain == label) & ~fullest) @ derivative), derivative
            )
    return derivative


def load_sensitivity(net: Network) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean counts (C,), the loads (C,), and Cov(X_a, X_b) / load_b (C, C), also at a load of 0.

    The C cells are the pairs (station, class), with thinking as one more station.
    """
    checks, traffic = _rules.check(net)
    size, chain = net.service_time.size + len(net.chains), np.array(net.chains)
    size_limits.require_room(
        f"the covariances of {size:,} queue lengths", COVARIANCE_REMEDY, 6 * size**2
    )
    first, second = _methods.for_second_moments(net).second_moments(net, *chain_loads(net, traffic))
    think = net.think_time * traffic.start_flow * _chains.closed_classes(net)
    load = jnp.vstack([net.service_time * traffic.flow, think]).ravel()
    queue_per_load, pairs = (
        first[:, chain].ravel(),
        second[:, chain][..., chain].reshape(size, size),
    )
    derivative = load[:, None] * (pairs - queue_per_load * queue_per_load[:, None]) + jnp.diag(
        queue_per_load
    )
    mean = load * queue_per_load
    return checks.guard((mean, load, _conserve(net, mean, derivative)))


@quick_jit
def _covariance(net: Network) -> jax.Array:
    mean, load, derivative = load_sensitivity(net)
    matrix = _conserve(net, mean, (derivative * load).T)
    shape, cells = net.service_time.shape, net.service_time.size
    return ((matrix + matrix.T) / 2)[:cells, :cells].reshape(shape + shape)
