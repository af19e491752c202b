"""Optimize the rates by gradient, also when each may depend only on its server's own queue."""

import dataclasses
from typing import Any

import jax
import numpy as np

from qjax import _descent
from qjax._core import validate
from qjax._core.arrays import untraced
from qjax.control import _cost
from qjax.control._chain import CRITERIA
from qjax.control._model import Network, concrete
from qjax.control._policies import action_sets
from qjax.control._policies.iteration import first_policy, known_cost
from qjax.control._solve import solve


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """The end of a descent.

    Attributes:
        rates: (S, M) the rate of each server in each state.
        value: the average cost under these rates.
        converged: whether they are a local optimum, within the tolerance.
        residual: the estimated relative distance to one.
        steps: accepted steps.
        message: why the descent ended, and what to do about it.
        by_queue: with `local`, (N + 1, M) each server's rate with 0, 1, ... customers of its own.
    """

    rates: np.ndarray = dataclasses.field(repr=False)
    value: float
    converged: bool
    residual: float
    steps: int
    message: str
    by_queue: np.ndarray | None = dataclasses.field(repr=False)


def optimize(
    net: Network,
    cost: _cost.Cost,
    low: Any,
    high: Any,
    criterion: str = "customer",
    *,
    local: bool = False,
    start: Any = None,
    tolerance: float = 1e-8,
    max_steps: int = 1000,
) -> Optimum:
    """A local minimum of the average cost, by Optax's L-BFGS on the gradient of `solve`.

    With `local=True`, a server's rate depends only on its own queue, and keeps to the bounds of
    all states with that queue. States then share actions, so policy iteration does not apply.
    The other arguments are those of `policy_iteration` and of `qjax.optimize.minimize`.
    """
    net = concrete(net, "control.optimize")
    criterion = validate.choice("criterion", criterion, CRITERIA)
    with untraced(net):
        box = action_sets.box(net, low, high)
        x, low, high = first_policy(net, box, start), box.low, box.high
        known_cost(net, cost, x)
        rows = net.states if local else np.arange(len(x))[:, None]
        place = rows, np.arange(x.shape[1])
        if local:
            x, low, high = _by_queue(net, place, x, low, high)

        def objective(x: jax.Array) -> Any:
            solution = solve(net._unchecked(rates=x[place]), cost)
            return solution.time_average if criterion == "time" else solution.customer_average

        result = _descent.minimize(
            objective, x, low=low, high=high, tolerance=tolerance, max_steps=max_steps
        )
    return Optimum(
        rates=result.x[place],
        value=result.value,
        converged=result.converged,
        residual=result.residual,
        steps=result.steps,
        message=result.message,
        by_queue=result.x if local else None,
    )


def _by_queue(
    net: Network, place: Any, rates: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean rates, and the tightest bounds, over the states that share each queue."""

    def gather(combine: np.ufunc, values: Any, empty: float) -> np.ndarray:
        table = np.full((net.population + 1, rates.shape[1]), empty)
        combine.at(table, place, values)
        return table

    count = gather(np.add, 1.0, 0.0)
    least = gather(np.maximum, low, 0.0)
    most = np.where(count > 0, gather(np.minimum, high, np.inf), 0.0)
    validate.Checks().refuse(
        least > most,
        lambda j, k: (
            f"No one rate of {net._server(k)} meets the bounds of all states where it has {j} "
            f"customers: low reaches {least[j, k]:g} and high {most[j, k]:g}. Widen the bounds."
        ),
    )
    return (gather(np.add, rates, 0.0) / np.maximum(count, 1)).clip(least, most), least, most
