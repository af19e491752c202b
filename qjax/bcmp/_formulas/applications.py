"""Particular derivatives from Liu and Nain (1991): (3.7), section 4, and the routing of (3.16)."""

import math

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, device, host, namespace
from qjax._core.eager import quick_jit
from qjax._core.errors import ModelError
from qjax.bcmp import _chains, _rules, _size_classes, _traffic
from qjax.bcmp._formulas.theorems import Terms
from qjax.bcmp._model import Network
from qjax.bcmp._moments.covariance import load_sensitivity
from qjax.bcmp._moments.enumeration import Statistic
from qjax.bcmp._moments.state_functions import Batched, OfQueue, OfStation, Polynomial
from qjax.bcmp._solve import explain_nan, require_network


def _queue_length(net: Network, station: int) -> Terms:
    return Terms(net, Polynomial(Batched(lambda n: n[:, station].sum(1)), 1, [station]))


def log_constant_by_time(net: Network, station: int) -> jax.Array:
    """(3.7) divided by C = 1/G, which would overflow: ∂log C/∂τ_i = -E|X_i|/τ_i."""
    t = _queue_length(net, station)
    return t.result(-t.measure.mean(t.phi) / t.common_time(station))


def routing_for_visits(net: Network, station: int, class_: int, more: ArrayLike) -> jax.Array:
    """The routing (M, R, M, R) that adds `more` to θ_ir and keeps every other θ, as after (3.16).

    A closed chain's θ is fixed up to a factor only: `bcmp.visit_ratios` keeps 1 at its entry.
    """
    require_network(net)
    if net.routing is None:
        raise ModelError("The network has no routing. Change its visits instead.")
    checks, traffic = _rules.check(net := host(net))
    shape = net.service_time.shape
    at = validate.index("station", station, shape[0]), validate.index("class_", class_, shape[1])
    more, theta = validate.floats("more", more, ()), traffic.visits[at]
    checks.positive(more, lambda: "more")
    checks.positive(
        theta, lambda: f"The visit ratio of {net._class(at[1])} at {net._station(at[0])}"
    )
    matrix = _traffic.routing_blocks(net)
    if not _traffic.blocks_of(net).switching:
        matrix = matrix.transpose(1, 0, 2)[..., None] * np.eye(shape[1])[:, None, :]
    matrix = matrix.reshape(math.prod(shape), -1)
    own = np.arange(len(matrix)) == np.ravel_multi_index(at, shape)
    keep = theta / (theta + more)
    changed = namespace(matrix, keep).where(own[:, None], keep * matrix + (1 - keep) * own, matrix)
    return device(checks.guard(changed.reshape(shape + shape)))


@quick_jit
def _jacobian(net: Network) -> jax.Array:
    shape, cells = net.service_time.shape, net.service_time.size
    slope = load_sensitivity(net)[2][:cells, :cells].reshape(shape + shape)
    return slope * _traffic.traffic(net).flow


def queue_length_by_class_time(net: Network) -> jax.Array:
    """(4.3) for every pair at once: ∂E[X_js]/∂τ_ir = Cov(X_js, X_ir)/τ_ir, at [j, s, i, r].

    The division is done in the algebra, so a time of 0 gives the limit.
    """
    require_network(net)
    result = _jacobian(_size_classes.for_second_moments(net))
    explain_nan(net, result)
    return result


def queue_length_by_time_twice(net: Network, station: int) -> jax.Array:
    """(4.5): ∂²E|X_i|/∂τ_i² = [Cov(|X_i|, |X_i|²) - (1 + 2·E|X_i|)·Var|X_i|]/τ_i²."""
    t = _queue_length(net, station)
    queue = t.queue(station)
    square = [Statistic(a.cells + b.cells) for a in queue for b in queue]
    spread = t.cov(square) - (1 + 2 * t.measure.mean(t.phi)) * t.cov(queue)
    return t.result(spread / t.common_time(station) ** 2)


def _class_throughput(t: Terms, of: tuple[int, int], by: tuple[int, int]) -> jax.Array:
    """∂(E[Φ]/τ_js)/∂τ_ir."""
    by = t.station(by[0]), t.class_(by[1])
    own, other = (
        t.divisor(t.net.service_time[i, r], f"The time of {t.net._class(r)} at {t.net._station(i)}")
        for i, r in (of, by)
    )
    direct = (tuple(of) == by) * t.measure.mean(t.phi) / own**2
    return t.result(t.cov([Statistic((by,))]) / (own * other) - direct)


def _pair(net: Network, pair: tuple[int, int]) -> tuple[int, int]:
    require_network(net)
    stations, classes = net.service_time.shape
    return validate.index("station", pair[0], stations), validate.index("class", pair[1], classes)


def _rate(net: Network, station: int, present: np.ndarray) -> Values:
    """α(present), with α(0) = 0."""
    return (present > 0) * _chains.total_rates(host(net), station, np.maximum(present, 1))


def sharing_throughput_by_class_time(
    net: Network, of: tuple[int, int], by: tuple[int, int], *, cutoff: int | None = None
) -> jax.Array:
    """(4.6): ∂T_js/∂τ_ir, for `of` = (j, s) at a processor-sharing station and `by` = (i, r).

    It is Cov(X_js/|X_j|, X_ir)/(τ_ir·τ_js), less T_js/τ_ir if the two are the same. With several
    servers or rates, the share X_js/|X_j| is multiplied by α_j(|X_j|), as remark 6 allows.
    """
    j, s = _pair(net, of)
    share = Batched(lambda n: _rate(net, j, n.sum(1)) * n[:, s] / np.maximum(n.sum(1), 1))
    return _class_throughput(Terms(net, OfStation(share, j), cutoff), (j, s), by)


def delay_throughput_by_class_time(
    net: Network, of: tuple[int, int], by: tuple[int, int]
) -> jax.Array:
    """(4.7): ∂T_js/∂τ_ir, for `of` = (j, s) at a delay station and `by` = (i, r).

    It is Cov(X_js, X_ir)/(τ_ir·τ_js), less E[X_js]/τ_js² if the two are the same.
    """
    j, s = _pair(net, of)
    if not _chains.pure_delays(net)[j]:
        raise ModelError(
            f"{net._station(j)} is not a plain delay. Use sharing_throughput_by_class_time."
        )
    return _class_throughput(
        Terms(net, Polynomial(Batched(lambda n: n[:, j, s]), 1, [j])), (j, s), by
    )


def throughput_by_time(net: Network, of: int, by: int, *, cutoff: int | None = None) -> jax.Array:
    """(4.8): ∂T_j/∂τ_i = Cov(α_j(|X_j|), |X_i|)/(τ_i·τ_j), less E[α_j(|X_j|)]/τ_i² if i = j.

    `of` is station j and `by` is station i. With i = j it is (4.9).
    """
    t = Terms(net, OfQueue(Batched(lambda n: _rate(net, of, n)), of), cutoff)
    own, other = t.common_time(of), t.common_time(by)
    direct = (of == by) * t.measure.mean(t.phi) / own**2
    return t.result(t.cov(t.queue(by)) / (own * other) - direct)


def cost_by_time(net: Network, station: int, holding: ArrayLike, speed: ArrayLike) -> jax.Array:
    """(4.10): ∂E[a·|X_i| + b/τ_i]/∂τ_i = a·Var|X_i|/τ_i - b/τ_i², a = `holding`, b = `speed`."""
    t = _queue_length(net, station)
    tau = t.common_time(station)
    a, b = validate.floats("holding", holding), validate.floats("speed", speed)
    return t.result(a * t.cov(t.queue(station)) / tau - b / tau**2)
