"""Means of functions of the state, marginal distributions and moments."""

from typing import NamedTuple

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, device, host, is_traced, namespace
from qjax._core.errors import ModelError
from qjax.bcmp import _chains, _rules
from qjax.bcmp._lattice.product_form import SMALLEST_SUM, normalize
from qjax.bcmp._methods import abandonment
from qjax.bcmp._model import Network
from qjax.bcmp._moments import state_functions
from qjax.bcmp._moments.enumeration import Enumeration, Statistic
from qjax.bcmp._moments.factorial import FactorialMoments
from qjax.bcmp._moments.one_station import OneStation
from qjax.bcmp._moments.polynomial import NewtonSeries
from qjax.bcmp._solve import explain_nan, require_network


class Expectation(NamedTuple):
    """A mean, and a bound on the probability of the states left out of it: 0 if there are none."""

    value: jax.Array
    cut: jax.Array


class Marginal(NamedTuple):
    """The states of a station, their probabilities, and a bound on the probability not listed."""

    counts: np.ndarray
    probability: jax.Array
    cut: jax.Array


def _share(net: Network, parts: Values, total: Values) -> Values:
    """parts / total, unless underflow may have eaten into the total."""
    valid = namespace(total).where(total > SMALLEST_SUM, 1.0, np.nan)
    explain_nan(net, valid)
    return normalize(parts, total) * valid if is_traced(total) else parts / total


class Measure:
    """The stationary distribution, in as much detail as one kind of Φ needs."""

    def __init__(self, net: Network, phi: state_functions.Phi, cutoff: int | None) -> None:
        require_network(net)
        self._net = net = host(net)
        _rules.check(net)
        self._terms: Enumeration | NewtonSeries | OneStation
        if isinstance(phi, state_functions.Polynomial):
            self._terms = NewtonSeries(net, phi)
        elif isinstance(phi, state_functions.OfStation | state_functions.OfQueue):
            self._terms = OneStation(
                net, phi.station, isinstance(phi, state_functions.OfStation), cutoff
            )
        else:
            self._terms = Enumeration(net, cutoff)
        self.cut = self._terms.cut
        plain = self._terms.weights(Statistic())
        self._total = self._terms.total(plain)
        self._weights = _share(net, plain, self._total)

    def coefficients(self, phi: state_functions.Phi) -> Values:
        """A function of the measure's kind, in the form that the other methods take."""
        values = self._terms.coefficients(state_functions.function_of(phi))
        xp = namespace(values, self._weights)
        # What Φ does in a state that cannot occur, such as dividing 0 by 0, does not matter.
        possible = (self._weights != 0).reshape(-1, *[1] * (values.ndim - 1))
        return xp.where(possible | xp.isfinite(values), values, 0.0)

    def mean(self, coefficients: Values) -> Values:
        """E[Φ]."""
        return namespace(self._weights, coefficients).tensordot(self._weights, coefficients, 1)

    def against(self, statistics: list[Statistic]) -> tuple[Values, Values]:
        """E[Ψ] for the sum Ψ of the statistics, and the weights that turn Φ into Cov(Φ, Ψ)."""
        weights = _share(
            self._net, sum(map(self._terms.weights, statistics), np.zeros(())), self._total
        )
        mean = self._terms.total(weights)
        return mean, weights - mean * self._weights

    def covariance(self, coefficients: Values, statistics: list[Statistic]) -> Values:
        """Cov(Φ, Ψ) for the sum Ψ of the statistics."""
        weights = self.against(statistics)[1]
        return namespace(weights, coefficients).tensordot(weights, coefficients, 1)


def expectation(net: Network, phi: state_functions.Phi, cutoff: int | None = None) -> Expectation:
    """E[Φ], differentiable in the network and in whatever Φ closes over.

    Args:
        phi: `phi(n)` or `phi(n, net)` of the counts n (M, R), giving a number or an array. A plain
            function is summed over the list of states. Declaring it as a `Polynomial`,
            `OfStation` or `OfQueue` avoids the list.
        cutoff: the most customers of unlimited open classes to count. By default it leaves out
            less than 1e-17 of the probability. Under `jit` and `vmap` it must be given.

    >>> from qjax import bcmp
    >>> net = bcmp.open([[0.5]], [1.0])
    >>> print(f"{bcmp.expectation(net, bcmp.OfQueue(lambda n: n > 2, 0)).value:.6f}")
    0.125000
    """
    measure = Measure(net, phi, cutoff)
    return Expectation(*device((measure.mean(measure.coefficients(phi)), measure.cut())))


def marginal(
    net: Network, station: int, *, by_class: bool = False, cutoff: int | None = None
) -> Marginal:
    """The distribution of a station's total (counts 0, 1, ...) or of its counts (S, R) by class.

    `cutoff` is that of `expectation`. Every probability listed is exact.

    >>> from qjax import bcmp
    >>> print(bcmp.marginal(bcmp.closed([[1.0], [1.0]], [3]), 0).probability.round(6))
    [0.25 0.25 0.25 0.25]
    """
    require_network(net, patience=True)
    _rules.check(net := host(net))
    if _chains.impatient(net):
        validate.index("station", station, 1)
        counts, *found = abandonment.marginal(net, cutoff)
        return Marginal(counts[:, None] if by_class else counts, *found)
    terms = OneStation(net, station, by_class, cutoff)
    return Marginal(
        terms.points, *device((_share(net, terms.weights(Statistic()), terms.whole()), terms.cut()))
    )


def moment(net: Network, powers: ArrayLike) -> jax.Array:
    """E[Π X_ir^k_ir] for `powers` k of shape (M, R), or E[Π |X_i|^k_i] for shape (M,).

    These are the moments of remark 2. No states are listed, and no open chain is truncated.

    >>> from qjax import bcmp
    >>> print(f"{bcmp.moment(bcmp.open([[0.5]], [1.0]), [3]):.6f}")
    13.000000
    """
    require_network(net)
    _rules.check(net := host(net))
    shape = stations, classes = net.service_time.shape
    given = np.asarray(powers, object)
    if given.shape not in (shape, (stations,)):
        raise ModelError(f"powers has shape {given.shape}. Give shape {shape} or {(stations,)}.")
    # Multiply out into falling factorials, one count at a time. Every coefficient is positive.
    terms = {(0,) * stations * classes: 1.0}
    for at, power in np.ndenumerate(given):
        cells = np.atleast_1d(np.arange(stations * classes).reshape(shape)[at])
        for _ in range(validate.index("An entry of powers", power, 65)):
            grown: dict[tuple[int, ...], float] = {}
            for orders, factor in terms.items():
                grown[orders] = grown.get(orders, 0.0) + factor * sum(orders[c] for c in cells)
                for c in cells:
                    raised = (*orders[:c], orders[c] + 1, *orders[c + 1 :])
                    grown[raised] = grown.get(raised, 0.0) + factor
            terms = grown
    listed = np.array(list(terms)).reshape(-1, *shape)
    sums = FactorialMoments(net, Statistic(), int(listed.sum(2).max())).moments(listed)
    return device(np.array(list(terms.values())) @ _share(net, sums, sums[0]))
