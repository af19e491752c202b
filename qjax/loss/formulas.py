"""The sensitivities of Jordan and Varaiya (1991), section III. None of them uses autodiff.

Each gives a matrix (N, N) whose entry [i, j] is the derivative of service i's quantity in service
j's parameter. With δ the identity matrix, several share the excess e = cov(x) - δ·E[x].

A formula that divides by an arrival rate refuses a rate of 0, where `jax.grad` still works.
"""

from collections.abc import Callable
from typing import Any

import jax

from qjax._core.arrays import Values, device, host, untraced
from qjax._core.errors import ModelError
from qjax._core.validate import Checks
from qjax.loss import _model
from qjax.loss._model import Network
from qjax.loss._moments import moments

__all__ = [
    "blocking_by_arrival_rate",
    "blocking_by_load",
    "blocking_by_service_rate",
    "mean_by_load",
    "throughput_by_arrival_rate",
    "throughput_by_service_rate",
    "variance_by_load",
]


def throughput_by_arrival_rate(net: Network) -> jax.Array:
    """∂L_i/∂λ_j = (μ_i/λ_j)·cov(x_i, x_j): Theorem 1.

    >>> from qjax import loss
    >>> print(9 * loss.formulas.throughput_by_arrival_rate(loss.Network(1.0, 1.0, [[1, 1]], [1])))
    [[ 2. -1.]
     [-1.  2.]]
    """
    _require_little(net, "throughput_by_arrival_rate")
    return _apply(net, lambda x, lam, mu: mu[:, None] * x.covariance / lam)


def throughput_by_service_rate(net: Network) -> jax.Array:
    """∂L_i/∂μ_j = -(μ_i/μ_j)·e_ij."""
    _require_little(net, "throughput_by_service_rate")
    return _apply(net, lambda x, _, mu: -mu[:, None] * x.excess / mu, divides=False)


def mean_by_load(net: Network) -> jax.Array:
    """∂E[x_i]/∂ρ_j = cov(x_i, x_j)/ρ_j. The paper's form in two cases is a misprint."""
    return _apply(net, lambda x, lam, mu: x.covariance / (lam / mu))


def variance_by_load(net: Network) -> jax.Array:
    """∂var(x_i)/∂ρ_j = E[(x_i - E x_i)²·(x_j - E x_j)]/ρ_j. The paper gives the case i = j."""
    return _apply(net, lambda x, lam, mu: x.third.diagonal().T / (lam / mu), order=3)


def blocking_by_arrival_rate(net: Network) -> jax.Array:
    """∂P(F_i)/∂λ_j = -μ_i·e_ij/(λ_i·λ_j)."""
    _require_poisson(net, "blocking_by_arrival_rate")
    return _apply(net, lambda x, lam, mu: -x.excess / (lam / mu)[:, None] / lam)


def blocking_by_service_rate(net: Network) -> jax.Array:
    """∂P(F_i)/∂μ_j = μ_i·e_ij/(λ_i·μ_j). The paper prints the wrong sign for i ≠ j."""
    _require_poisson(net, "blocking_by_service_rate")
    return _apply(net, lambda x, lam, mu: x.excess / (lam / mu)[:, None] / mu)


def blocking_by_load(net: Network) -> jax.Array:
    """∂P(F_i)/∂ρ_j = -e_ij/(ρ_i·ρ_j). Its symmetry is Virtamo's reciprocity relation."""
    _require_poisson(net, "blocking_by_load")
    return _apply(net, lambda x, lam, mu: -x.excess / (lam / mu)[:, None] / (lam / mu))


def _require_little(net: Network, name: str) -> None:
    _model.require_network(net)
    if _model.departures_vary(net):
        raise ModelError(
            f"{name} does not hold when departure rates depend on the state (section V), since "
            "L is no longer μ·E[x]. Differentiate loss.solve instead."
        )


def _require_poisson(net: Network, name: str) -> None:
    _require_little(net, name)
    if _model.arrivals_vary(net):
        raise ModelError(
            f"{name} does not hold when arrival rates depend on the state (section V), since "
            "L is no longer λ·(1 - P(F)). Differentiate loss.solve instead."
        )


def _apply(
    net: Network,
    formula: Callable[[Any, Values, Values], Values],
    divides: bool = True,
    order: int = 2,
) -> jax.Array:
    _model.require_network(net)
    checks, net = Checks(), host(net)
    if divides:
        checks.refuse(
            net.arrival_rate == 0,
            lambda i: (
                f"arrival_rate of {_model.service(net, i)} is 0, and the formula divides by it. "
                "Differentiate loss.solve instead."
            ),
        )
    with untraced(net):
        found = host(moments(net, order))
        return device(checks.guard(formula(found, net.arrival_rate, net.service_rate)))
