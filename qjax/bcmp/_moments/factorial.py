"""Factorial moments by convolution, which the declared kinds of Φ are built from."""

import jax
import numpy as np

from qjax._core.arrays import Values, host, is_traced, namespace, untraced
from qjax._core.eager import is_eager
from qjax.bcmp import _chains, _size_classes
from qjax.bcmp._lattice.operators import Lattice
from qjax.bcmp._lattice.product_form import lattice_bounds
from qjax.bcmp._model import Network
from qjax.bcmp._moments import factorial_sums
from qjax.bcmp._moments.enumeration import Statistic


def times_counts(orders: np.ndarray, statistic: Statistic) -> list[tuple[np.ndarray, np.ndarray]]:
    """Falling factorials of `orders` (P, M, R) times the statistic's counts, as a sum of such.

    Each term is (coefficients, orders), by the rule n·(n)_k = (n)_(k+1) + k·(n)_k.
    """
    terms = [(np.ones(len(orders)), orders)]
    for i, r in statistic.cells:
        step = np.zeros(orders.shape[1:], orders.dtype)
        step[i, r] = 1
        terms = [new for c, k in terms for new in ((c, k + step), (c * k[:, i, r], k))]
    return [(c, k) for c, k in terms if c.any()]


def _bucket(size: int) -> int:
    return max(4, 1 << (size - 1).bit_length())


class FactorialMoments:
    """Runs `factorial_sums.sums` with a statistic's indicators, and perhaps without one station."""

    def __init__(
        self, net: Network, statistic: Statistic, order: int, absent: int | None = None
    ) -> None:
        stations, chains = len(net.service_time), max(net.chains) + 1
        self._weighting = factorial_sums.Weighting(
            np.zeros(stations, int),
            np.zeros(stations, int),
            np.zeros(chains, int),
            np.arange(stations) == absent,
        )
        reach = np.zeros(chains, int)
        if statistic.station_floor and statistic.station_floor[0] != absent:
            self._weighting.station_floor[statistic.station_floor[0]] = statistic.station_floor[1]
        if statistic.chain_floor:
            chain, floor = statistic.chain_floor
            self._weighting.chain_floor[chain] = floor
            if floor > lattice_bounds(net)[chain] and _chains.chains_of(net)[chain].bound is None:
                reach[chain] = _bucket(floor)
        floor = int(self._weighting.station_floor.max())
        self._sizes = factorial_sums.Sizes(_bucket(order), _bucket(floor), tuple(reach.tolist()))
        with untraced(net):
            self._net = _size_classes.for_convolution(net, self._sizes.floor, self._sizes.reach)
        # Where the lattice is padded, the sums past a chain's own bound are 0.
        self.bounds = lattice_bounds(self._net, self._sizes.reach)

    def sums(self, orders: Values) -> factorial_sums.Sums:
        """The sums with `orders` (M,) falling factors at the stations."""
        with untraced(self._net, orders):
            return host(
                factorial_sums.sums(self._net, self._weighting._replace(orders=orders), self._sizes)
            )

    def moments(self, orders: np.ndarray) -> Values:
        """The unnormalized factorial moments of these `orders` (P, M, R)."""
        patterns, which = np.unique(orders.sum(2).astype(int), axis=0, return_inverse=True)
        placed = orders.sum(1) @ _chains.membership(self._net).astype(int)
        held, where = np.unique(placed, axis=0, return_inverse=True)

        def read(pattern: Values) -> tuple[Values, Values]:
            sums = self.sums(pattern)
            return Lattice(self.bounds, sums.unbounded).read(sums.values, held), sums.unit

        if is_traced(self._net) and not is_eager(self._net):
            table, units = jax.lax.map(read, patterns)
        else:
            table, units = map(namespace(self._net).array, zip(*map(read, patterns), strict=True))
        return table[which.ravel(), where.ravel()] * unit_product(units[0], orders)


def unit_product(unit: Values, orders: np.ndarray) -> Values:
    """Π unit^order over the cells, for each of the `orders` (P, M, R), as plain products."""
    flat = orders.reshape(len(orders), -1)
    most = int(flat.sum(1).max())
    # The cell of the t-th factor of each product, and one past the last cell where it has none.
    cells = (np.cumsum(flat, 1)[:, :, None] <= np.arange(most)).sum(1)
    return namespace(unit).append(unit.ravel(), 1.0)[cells].prod(1)
