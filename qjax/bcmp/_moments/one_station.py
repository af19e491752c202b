"""The distribution at one station: its own terms against the convolution of all the others."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits, validate
from qjax._core.arrays import Values, host, namespace
from qjax._core.eager import is_eager, quick_jit
from qjax.bcmp import _chains
from qjax.bcmp._lattice.operators import Lattice
from qjax.bcmp._model import Network
from qjax.bcmp._moments import enumeration, factorial_sums, state_functions, truncation
from qjax.bcmp._moments.enumeration import Statistic
from qjax.bcmp._moments.factorial import FactorialMoments, times_counts, unit_product


@functools.partial(quick_jit, static_argnums=(3, 4))
def _powers(
    sums: factorial_sums.Sums,
    weights: jax.Array,
    held: jax.Array,
    bounds: tuple[int, ...],
    count: int,
) -> jax.Array:
    """S^j applied to the sums and read at `held`, for j below `count`."""
    lattice = Lattice(list(bounds), sums.unbounded)

    def step(x: jax.Array, _: None) -> tuple[jax.Array, Any]:
        return lattice.step(weights, x, True), lattice.read(x, held)

    return jax.lax.scan(step, jnp.asarray(sums.values), length=count)[1]


class OneStation:
    """The states of one station: its totals, or with `by_class` its vectors of counts."""

    def __init__(self, net: Network, station: int, by_class: bool, cutoff: int | None) -> None:
        self._net, self._by_class = net, by_class
        stations = len(net.service_time)
        self._station = validate.index("station", station, stations)
        self._only = np.arange(stations) == self._station
        self._cutoff = cutoff = truncation.choose(net, self._only, cutoff)
        if by_class:
            live = enumeration.live_cells(net)[[self._station]]
            remedy = "Use the station's total instead, or pass a lower cutoff."
            self.points = enumeration.list_counts(net, live, cutoff, False, remedy)[:, 0]
        else:
            most = cutoff + sum(chain.bound or 0 for chain in _chains.chains_of(net))
            size_limits.require_room(f"{most:,} queue lengths", "Pass a lower cutoff.", 16 * most)
            self.points = np.arange(most + 1)
        self._present = self.points.sum(1) if by_class else self.points

    def cut(self) -> Values:
        """A bound on the probability of the states left out."""
        return truncation.bound(self._net, self._only, self._cutoff)

    def coefficients(self, function: state_functions.Function) -> Values:
        """Φ at each of the station's states."""
        return state_functions.evaluate(function, self.points, self._net)

    def _log_terms(self, sums: factorial_sums.Sums) -> Values:
        i, most = self._station, int(self._present.max())
        powers = np.arange(most + 1) * namespace(sums).log(sums.norm[i])
        return powers - enumeration.log_rate_products(self._net, i, most) - sums.log_sum[i]

    def weights(self, statistic: Statistic) -> Values:
        """The weight of each of the station's states, times the statistic."""
        net, i = self._net, self._station
        member = _chains.membership(net).astype(int)
        factorial_moments = FactorialMoments(net, statistic, len(statistic.cells), absent=i)
        result: Any = 0.0
        for factor, orders in times_counts(np.zeros((1, *net.service_time.shape), int), statistic):
            own, others = orders[0, i], orders * (np.arange(orders.shape[1]) != i)[:, None]
            sums = factorial_moments.sums(others[0].sum(1))
            xp = namespace(sums)
            log_terms, held = self._log_terms(sums), others[0].sum(0) @ member
            if self._by_class:
                scale, log = enumeration.poisson_terms(sums.unit[i], self.points)
                log_terms = log_terms + enumeration.log_factorials(len(log_terms) - 1)
                rest = Lattice(factorial_moments.bounds, sums.unbounded).read(
                    sums.values, held + self.points @ member
                )
                part = scale * xp.exp(xp.minimum(log + log_terms[self._present], 600.0)) * rest
                part = part * _falling(self.points, own) * unit_product(sums.unit, others)
            else:
                held, bounds = held + own @ member, tuple(factorial_moments.bounds)
                count = len(self.points)
                if is_eager(sums):
                    # Other counts and cutoffs then share the program.
                    count = sum(bounds) + (1 << max(self._cutoff, 31).bit_length())
                powers = host(_powers(sums, sums.unit[i] @ member, held, bounds, count))
                part = xp.exp(log_terms) * powers[np.maximum(self.points - own.sum(), 0)]
                part = part * _falling(self.points[:, None], own.sum(keepdims=True))
                part = part * unit_product(sums.unit, orders)
            result = result + factor * part
        if statistic.station_floor and statistic.station_floor[0] == i:
            return result * (self._present >= statistic.station_floor[1])
        return result

    def total(self, weights: Values) -> Values:
        """The sum of the constant 1 under these weights."""
        return weights.sum()

    def whole(self) -> Values:
        """The weight of all states, those beyond the cutoff too."""
        stations = len(self._net.service_time)
        return FactorialMoments(self._net, Statistic(), 0).sums(np.zeros(stations, int)).values[0]


def _falling(counts: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Π n·(n - 1)…(n - k + 1) over the last axis."""
    product = np.ones(len(counts))
    for step in range(orders.max()):
        product *= np.where(step < orders, counts - step, 1).prod(1)
    return product
