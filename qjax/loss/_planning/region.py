"""The throughputs that a loss network can carry, and the arrival rates that give them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, is_traced, ratio
from qjax._core.errors import ModelError
from qjax._core.validate import ROUNDING
from qjax.loss._model import Network, concrete, departures_vary, service
from qjax.loss._moments import covariance
from qjax.loss._planning import convex_hull
from qjax.loss._planning.linear_programs import Support, peak_factor
from qjax.loss._solve import Solution, by_arrival_rate, solve

_NEWTON_STEPS = 100


class Region(NamedTuple):
    """A polyhedron of throughputs L: those with `normals @ L <= offsets`.

    Attributes:
        vertices: (V, N), in lexicographic order.
        normals: (F, N), of length 1. A service that never fits has both L_i >= 0 and L_i <= 0.
        offsets: (F,).
    """

    vertices: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    @property
    def unbounded(self) -> tuple[int, ...]:
        """The services that nothing limits. Their axes lead out of every vertex for ever."""
        return tuple(np.flatnonzero((self.normals <= 0).all(0)).tolist())


class ArrivalRates(NamedTuple):
    """The result of `arrival_rates_for`.

    Attributes:
        arrival_rate: (N,).
        converged: whether `residual` is within the tolerance.
        residual: the largest relative error of the throughputs at these rates.
    """

    arrival_rate: np.ndarray
    converged: bool
    residual: float


def support(net: Network, what: str) -> Support:
    """The states of a network to which Theorem 2 applies."""
    if departures_vary(net):
        key = "departure_factor" if net.shared_speed is None else "shared_speed"
        raise ModelError(
            f"{what} rests on Theorem 2, which does not hold when departure rates depend on the "
            f"state. Remove {key}, or search with maximize_revenue or optimize.minimize."
        )
    return Support(net)


def by_service(name: str, value: ArrayLike, net: Network) -> np.ndarray:
    """One plain number for each service."""
    if is_traced(value):
        raise ModelError(f"{name} is traced, but it steers a search. Give plain numbers.")
    values = validate.floats(name, value, (len(net.arrival_rate),))
    validate.Checks().refuse(np.isnan(values), lambda i: f"{name}[{i}] is nan. Give a number.")
    return np.asarray(values)


def region(net: Network) -> Region:
    """The closure of the set of throughputs that some arrival rates achieve.

    It is the convex hull of the points μ·x over the integer states x, which can be smaller than
    the capacities' own inequalities suggest. Jordan and Varaiya (1991), Theorem 2.

    >>> from qjax import loss
    >>> figure_1 = loss.Network([1, 1], [1, 2], [[1, 0], [1, 1], [0, 1]], [5, 6, 4])
    >>> loss.region(figure_1).vertices.tolist()
    [[0.0, 0.0], [0.0, 8.0], [2.0, 8.0], [5.0, 0.0], [5.0, 2.0]]
    """
    net = concrete(net, "region")
    space = support(net, "region")
    axes = np.eye(len(space.most))
    corners, planes = np.zeros((1, 0)), np.zeros((0, 1))
    if space.bounded.any():
        found = convex_hull.hull(space.most[space.bounded].astype(int).tolist(), space.furthest)
        corners, planes = (np.array(part, float) for part in found)
    normals = np.vstack(
        [planes[:, :-1] @ axes[space.bounded], -axes[~space.bounded], axes[space.most == 0]]
    )
    normals /= net.service_rate
    offsets = np.pad(planes[:, -1], (0, len(normals) - len(planes)))
    length = np.hypot.reduce(np.abs(normals), axis=1)
    vertices = corners @ axes[space.bounded] * net.service_rate
    return Region(vertices, normals / length[:, None] + 0.0, offsets / length)


def _fullness(space: Support, mean: np.ndarray) -> float:
    """The factor by which the region would have to grow, or could shrink, to just hold `mean`."""
    if np.any(mean[space.most == 0] > 0) or np.any(np.isinf(mean)):
        return math.inf
    mean = mean[space.bounded]
    alone = np.max(mean / space.most[space.bounded], initial=0.0)
    if alone == 0:
        return 0.0
    stretch = space.best_mix(np.ones(1), mean[:, None] / alone, np.array([math.inf]))
    return float(alone / stretch[0])


def achievable(net: Network, throughput: ArrayLike) -> bool:
    """Whether these throughputs (N,) lie in `region`, to a relative 1e-9. It lists no facets.

    The outer boundary counts, although only rates that grow without limit approach it.

    >>> from qjax import loss
    >>> link = loss.Network([1, 1], [1, 1], [[2, 3]], [7])
    >>> loss.achievable(link, [2.0, 0.9]), loss.achievable(link, [3.4, 0.0])
    (True, False)
    """
    net = concrete(net, "achievable")
    space = support(net, "achievable")
    mean = by_service("throughput", throughput, net) / net.service_rate
    return bool(np.all(mean >= 0)) and _fullness(space, mean) <= 1 + ROUNDING


@jax.jit
def _dual(
    level: jax.Array, solved: Callable[[Any], Solution], least: jax.Array, mean: jax.Array
) -> jax.Array:
    return solved(least * jnp.exp(level - 1)).log_g - mean @ level


def arrival_rates_for(
    net: Network, throughput: ArrayLike, *, tolerance: float = 1e-9, max_steps: int = 1000
) -> ArrivalRates:
    """The one set of arrival rates that gives these throughputs (N,), inside `region`.

    They minimize log G − Σ (L_i/μ_i)·log λ_i. In log λ its gradient is E(x) − L/μ and its Hessian
    is the covariance, so it is convex. Jordan and Varaiya (1991), Lemma 2.1.

    >>> from qjax import loss
    >>> one_line = loss.Network([1, 1], [1, 1], [[1, 1]], [1])
    >>> found = loss.arrival_rates_for(one_line, [0.5, 0.25])
    >>> print(found.arrival_rate.round(6), found.converged)
    [2. 1.] True
    """
    from qjax import _descent

    net = concrete(net, "arrival_rates_for")
    wanted = by_service("throughput", throughput, net)
    validate.Checks().nonnegative(wanted, lambda i: f"throughput[{i}]")
    mean = wanted / net.service_rate
    _require_inside(net, mean)
    # No service carries more than it is offered, so every level ends at 1 or more. That keeps the
    # search's relative tolerance meaningful.
    least, solved = ratio(wanted, peak_factor(net)), by_arrival_rate(net)
    found = _descent.minimize(
        lambda level: _dual(level, solved, least, mean),
        np.ones(len(mean)),
        low=np.where(wanted > 0, 0.5, 1.0),
        high=np.where(wanted > 0, math.inf, 1.0),
        tolerance=tolerance,
        max_steps=max_steps,
        jit=False,
    )
    rate = least * np.exp(found.x - 1)
    rate, gap = _polish(net, rate, mean, tolerance, min(max_steps - found.steps, _NEWTON_STEPS))
    residual = float(np.abs(np.expm1(gap)).max(initial=0.0))
    return ArrivalRates(rate, residual <= tolerance, residual)


def _polish(
    net: Network, rate: np.ndarray, mean: np.ndarray, tolerance: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Better rates, and the log of each throughput over its goal, by Newton's method on that log.

    A service whose mean is below the rounding of log G is invisible to a search on its value.
    """
    live = mean > 0

    def gap_at(rate: np.ndarray) -> np.ndarray:
        found = np.asarray(solve(net.replace(arrival_rate=rate)).mean)[live]
        return np.log(np.maximum(found, np.finfo(float).tiny)) - np.log(mean[live])

    gap = gap_at(rate)
    for _ in range(steps):
        if np.all(np.abs(gap) <= tolerance / 2):
            break
        spread = np.asarray(covariance(net.replace(arrival_rate=rate)))[np.ix_(live, live)]
        step = np.zeros(len(rate))
        step[live] = np.linalg.lstsq(
            spread / (mean[live] * np.exp(gap))[:, None], -gap, rcond=None
        )[0]
        for length in 0.5 ** np.arange(20) / max(np.abs(step).max() / 5, 1.0):
            trial = rate * np.exp(length * step)
            if np.linalg.norm(closer := gap_at(trial)) < np.linalg.norm(gap):
                rate, gap = trial, closer
                break
        else:
            break
    return rate, gap


def _require_inside(net: Network, mean: np.ndarray) -> None:
    space = support(net, "arrival_rates_for")
    for i in np.flatnonzero((space.most == 0) & (mean > 0)).tolist():
        raise ModelError(
            f"throughput[{i}] is positive, but {service(net, i)} is never admitted. Give 0, or "
            "raise the capacity that it lacks."
        )
    fullness = _fullness(space, mean)
    if fullness > 1 + ROUNDING:
        raise ModelError(
            "throughput lies outside the achievable region. Multiply it by less than "
            f"{1 / fullness:.6g}, or add capacity."
        )
    if fullness > 1 - 1e-12:
        raise ModelError(
            "throughput lies on the boundary of the achievable region, which only infinite "
            "arrival rates reach. Lower it a little."
        )
