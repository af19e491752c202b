"""Means of polynomials, from Newton's series Φ(n) = Σ_k Δ^kΦ(0)·Π C(n, k) and factorial moments."""

import math

import jax
import numpy as np

from qjax._core import count_vectors, size_limits, validate
from qjax._core.arrays import Values, is_traced, namespace
from qjax.bcmp import _chains
from qjax.bcmp._model import Network
from qjax.bcmp._moments import state_functions
from qjax.bcmp._moments.enumeration import Statistic, live_cells
from qjax.bcmp._moments.factorial import FactorialMoments, times_counts
from qjax.bcmp._solve import solve

_HIGHEST_DEGREE = 16


def _differences(orders: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sparse map from Φ on the simplex `orders` to Δ^kΦ(0): its rows, columns and entries."""
    rows, points, entries = np.arange(len(orders)), orders, np.ones(len(orders))
    signed = np.array(
        [[(-1) ** j * math.comb(k, j) for j in range(degree + 1)] for k in range(degree + 1)]
    )
    for cell in range(orders.shape[1]):
        options = points[:, cell] + 1
        back = np.arange(options.sum()) - np.repeat(np.cumsum(options) - options, options)
        rows, points, entries = (np.repeat(x, options, 0) for x in (rows, points, entries))
        entries = entries * signed[points[:, cell], back]
        points[:, cell] -= back
    return rows, count_vectors.simplex_rank(points, degree), entries


class NewtonSeries:
    """The terms of a polynomial of one degree in the counts of some stations."""

    def __init__(self, net: Network, phi: state_functions.Polynomial) -> None:
        self._net = net
        self._degree = validate.index("degree", phi.degree, _HIGHEST_DEGREE + 1)
        self._live = live_cells(net)[:-1]
        stations = len(self._live)
        given = range(stations) if phi.stations is None else np.atleast_1d(phi.stations)
        named = [validate.index("An entry of stations", i, stations) for i in given]
        self._cells = self._live & np.isin(np.arange(stations), named)[:, None]
        cells = int(self._cells.sum())
        size = count_vectors.simplex_size(cells, self._degree)
        size_limits.require_room(
            f"a polynomial of {size_limits.figure(size)} terms",
            "Name the stations that Φ depends on, or lower its degree.",
            4 * self._live.size * (count_vectors.simplex_size(2 * cells, self._degree) + 4 * size),
        )
        self._simplex = count_vectors.simplex(cells, self._degree)
        self._orders = np.zeros((size, *self._live.shape), np.int32)
        self._orders[:, self._cells] = self._simplex
        self._factorials = np.cumprod([1.0, *range(1, self._degree + 1)])[self._simplex].prod(1)

    def cut(self) -> Values:
        """`Solution.cut`, without a solve where it must be 0."""
        net = self._net
        altered = (np.isinf(net.servers) & ~_chains.pure_delays(net)).any()
        return (
            solve(net).cut if altered and _chains.most_customers(net) == math.inf else np.zeros(())
        )

    def _probes(self) -> np.ndarray:
        """Counts off the simplex, small and large, at which the series must still give Φ."""
        most = min(_chains.most_customers(self._net), 10**6)
        totals = {int(min(total, most)) for total in (self._degree + 1, 11, 100, 10**4, most)}
        rng, size = np.random.default_rng(0), int(self._live.sum())
        shares = [*np.eye(size)[:64], *rng.dirichlet(np.ones(size), 4 * (size > 0))]
        probes = np.zeros((len(totals) * len(shares), *self._live.shape), int)
        if size:
            probes[:, self._live] = [rng.multinomial(t, p) for t in sorted(totals) for p in shares]
        return probes

    def coefficients(self, function: state_functions.Function) -> Values:
        """Δ^kΦ(0) for each order k."""
        probes, size = self._probes(), len(self._orders)
        values = state_functions.evaluate(
            function, np.concatenate([self._orders, probes]), self._net
        )
        xp = namespace(values)
        flat = values.reshape(len(values), -1)
        rows, columns, entries = _differences(self._simplex, self._degree)
        parts = entries[:, None] * flat[columns]
        series: Values
        bulk: Values
        if is_traced(values):
            series, bulk = (jax.ops.segment_sum(x, rows, size) for x in (parts, abs(parts)))
        else:
            starts = np.searchsorted(rows, np.arange(size))
            series, bulk = (np.add.reduceat(x, starts) for x in (parts, abs(parts)))
        choose = np.ones((len(probes), size))
        for counts, orders in zip(probes[:, self._cells].T, self._simplex.T, strict=True):
            steps = (counts[:, None] - np.arange(self._degree)) / np.arange(1, self._degree + 1)
            choose *= np.cumprod(np.column_stack([np.ones(len(probes)), steps]), 1)[:, orders]
        checks = validate.Checks()
        checks.refuse(
            ~(abs(choose @ series - flat[size:]) <= 1e-13 * (abs(choose) @ bulk)).all(1),
            lambda k: (
                f"Φ is not a polynomial of degree {self._degree} in the stations named: it departs "
                f"from one at the counts {probes[k].tolist()}. Raise the degree, name more "
                "stations, or declare it as bcmp.OfStation or bcmp.OfQueue."
            ),
        )
        return checks.guard(xp.reshape(series, (size, *values.shape[1:])))

    def weights(self, statistic: Statistic) -> Values:
        """The sum of each term Π C(n, k) times the statistic."""
        factors, orders = zip(*times_counts(self._orders, statistic), strict=True)
        factorial_moments = FactorialMoments(
            self._net, statistic, self._degree + len(statistic.cells)
        )
        moments = factorial_moments.moments(np.concatenate(orders)).reshape(len(orders), -1)
        return (np.array(factors) * moments).sum(0) / self._factorials

    def total(self, weights: Values) -> Values:
        """The sum of the constant 1 under these weights."""
        return weights[0]
