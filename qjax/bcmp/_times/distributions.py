"""The distribution of a wait, of a stay at one station, and of a response time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, constant, device, host, ratio
from qjax._core.eager import quick_jit
from qjax._core.errors import ModelError
from qjax._core.validate import Checks
from qjax.bcmp import _chains, _rules
from qjax.bcmp._methods import abandonment
from qjax.bcmp._model import Network
from qjax.bcmp._solve import explain_nan, require_network
from qjax.bcmp._times import impatience, inversion, routes, rules, targets, waits
from qjax.bcmp._times.correlation import Stretch
from qjax.bcmp._times.exactness import Structure
from qjax.bcmp._times.response import Effort, Observed


class TimeDistribution(NamedTuple):
    """The distribution of a time T. All fields but `exact` have the shape of the times t asked for.

    Attributes:
        cdf, tail: P(T ≤ t) and P(T > t).
        exact: whether the law is exact, and not an approximation.
        error: an estimate of the numerical error of each probability.
    """

    cdf: jax.Array
    tail: jax.Array
    exact: jax.Array
    error: jax.Array


def wait_distribution(
    net: Network, times: ArrayLike, station: int, class_: int = 0
) -> TimeDistribution:
    """The exact distribution of the wait before service, in one visit to an FCFS station.

    It is that of the customers who reach the station. One who abandons never starts its service,
    and so counts in `tail` at every time.

    >>> from qjax import bcmp
    >>> net = bcmp.open([[3.0]], [10 / 3], servers=14, discipline="fcfs")
    >>> print(bcmp.wait_distribution(net, [0, 1 / 3], station=0).cdf.round(6))
    [0.825868 0.88835 ]
    """
    times, station, class_ = _arguments(net, times, station, class_)
    if not rules.fcfs(net)[station]:
        raise ModelError(
            f"{net._station(station)} has no line to wait in. Give it the discipline 'fcfs' and a "
            "finite number of servers, or use response_distribution for the stay there."
        )
    _check(host(net), times, station, class_)
    found = _waits(targets.padded(net, None), times, station, class_)
    explain_nan(net, found.error)
    return found


def response_distribution(
    net: Network, times: ArrayLike, class_: int = 0, *, station: int | None = None
) -> TimeDistribution:
    """The distribution of a class's response time, or of its stay in one visit to `station`.

    Service times are taken as exponential, and a demand as one visit. The result says whether it is
    exact. With a patience, it is that of the customers who are served.

    >>> from qjax import bcmp
    >>> net = bcmp.open([[0.5], [0.5]], [1.0], discipline="fcfs")
    >>> found = bcmp.response_distribution(net, 2.0)
    >>> print(f"{found.tail:.6f}", found.exact)
    0.406006 True
    """
    times, _, class_ = _arguments(net, times, station or 0, class_)
    station = None if station is None else int(station)
    rules.require_steady_arrivals(net, "A response time")
    _check(host(net), times, station, class_)
    exact: Values = np.ones((), bool)
    if not _chains.impatient(net):
        structure = Structure(net)
        exact = structure.response(class_) if station is None else structure.stays()[station]
    effort = Effort.of(net) if station is None else Effort(joined=False, visits=1)
    found = _responses(targets.padded(net, effort), times, device(exact), station, class_, effort)
    explain_nan(net, found.error)
    return found


def _arguments(
    net: Network, times: ArrayLike, station: int, class_: int
) -> tuple[Values, int, int]:
    require_network(net, plain_counts=False, patience=True)
    stations, classes = net.service_time.shape
    return (
        validate.floats("times", times),
        validate.index("station", station, stations),
        validate.index("class_", class_, classes),
    )


def _check(net: Network, times: Values, station: int | None, class_: int) -> Checks:
    checks, traffic = _rules.check(net)
    checks.nonnegative(times, lambda *_: "An entry of times")
    served = traffic.visits[:, class_] * net.service_time[:, class_] > 0
    if station is not None:
        checks.refuse(
            ~served[station],
            lambda: (
                f"{net._class(class_)} is not served at {net._station(station)}. Name a station "
                "that it visits."
            ),
        )
        served = served & (np.arange(len(served)) == station)
    rules.check_stays(net, served, "The distribution", checks)
    return checks


@functools.partial(quick_jit, static_argnums=(2, 3))
def _waits(net: Network, times: jax.Array, station: int, class_: int) -> TimeDistribution:
    checks, error = _check(net, times, station, class_), jnp.zeros(())
    if _chains.impatient(net):
        q = abandonment.queue(net)

        def within(t: jax.Array) -> tuple[jax.Array, jax.Array]:
            prompt = ratio(impatience.served_within(net, q, t), q.admitted.sum())
            return prompt, 1 - prompt
    else:
        seen = Observed(net, _rules.check(net)[1], checks)
        chain, row = net.chains[class_], seen.stations.tolist().index(station)
        found, decay = seen.found.probability[chain, row], seen.found.decay[chain, row]
        error = seen.doubt(class_, jnp.zeros(len(net.servers)).at[station].set(1.0))

        def within(t: jax.Array) -> tuple[jax.Array, jax.Array]:
            time = net.service_time[station, class_]
            return waits.within(t, found, decay, seen.servers[row], time)

    cdf, tail = (x.reshape(times.shape) for x in jax.lax.map(within, times.ravel()))
    errors = constant(jnp.full(times.shape, error))
    result = TimeDistribution(cdf, tail, jnp.asarray(True), errors)
    return checks.guard(result, net._unchecked(_counts=None))


@functools.partial(quick_jit, static_argnums=(3, 4, 5))
def _responses(
    net: Network,
    times: jax.Array,
    exact: jax.Array,
    station: int | None,
    class_: int,
    effort: Effort,
) -> TimeDistribution:
    checks, doubt = _check(net, times, station, class_), jnp.zeros(())
    law: inversion.Law
    if _chains.impatient(net):
        law, terms = impatience.Served.of(net, abandonment.queue(net)), impatience.TERMS
        stretch = Stretch(*jnp.ones(3))
    else:
        seen, route = Observed(net, _rules.check(net)[1], checks, effort.joined), None
        if station is not None:
            route = routes.of_visits(jnp.zeros(len(net.servers)).at[station].set(1.0))
        own, _, stretch = seen.response(class_, exact, route)
        law, terms, doubt = own, effort.terms(net), seen.doubt(class_, own.route.visits)

    def beyond(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = inversion.at(law, stretch.inverse(jnp.where(t > 0, t, 1.0)), terms)
        return jnp.where(t > 0, point.tail, 1 - law.at_zero()), (t > 0) * point.error + doubt

    tail, error = (x.reshape(times.shape) for x in jax.lax.map(beyond, times.ravel()))
    tail += constant(jnp.clip(tail, 0.0, 1.0) - tail)
    result = TimeDistribution(1 - tail, tail, exact, constant(error))
    return checks.guard(result, net._unchecked(_counts=None))
