"""The law of a job's response time, put together from its stays and its route."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, known, ratio, take
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax.bcmp import _chains, _traffic
from qjax.bcmp._lattice.product_form import ProductForm
from qjax.bcmp._model import Network
from qjax.bcmp._times import arrivals, correlation, coupling, inversion, routes, stays
from qjax.bcmp._times.correlation import Stretch
from qjax.bcmp._times.routes import Route
from qjax.bcmp._times.rules import fcfs

# The visits of a job that the inversion allows for if they are traced, and at most.
_TRACED_VISITS, _MOST_VISITS = 256, 4**8


def _at_stations(stations: np.ndarray, rows: jax.Array, others: jax.Array) -> jax.Array:
    """`others`, with these rows in place of those at `stations`."""
    source = len(stations) + np.arange(len(others))
    source[stations] = np.arange(len(stations))
    return take(jnp.concatenate([rows, others]), source)


class Plan(NamedTuple):
    """What a `Response` has that no value changes."""

    # The queueing stations, and which of those are FCFS.
    stations: tuple[int, ...]
    fcfs: tuple[bool, ...]
    routed: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Response:
    """A job's response time, but for its `Stretch`: a `Law` for `inversion`.

    Stays are independent in it, except for the first visits that `coupling` joins.
    """

    queues: stays.Queues
    # (M,) the mean service time of a visit, and its mean length.
    time: jax.Array
    duration: jax.Array
    route: Route
    # The arguments of `coupling.mean`, and 1 or 0 for whether to use them. None for always.
    factors: tuple[jax.Array, jax.Array, jax.Array] | None
    coupled: jax.Array | None
    plan: Plan = dataclasses.field(metadata={"static": True})

    def stays(self, s: jax.Array) -> jax.Array:
        """φ at every queueing station: (K + 1, Q, S)."""
        ordered = np.array(self.plan.fcfs, bool)
        groups = np.flatnonzero(ordered), np.flatnonzero(~ordered)
        parts = [
            law(stays.Queues(*(take(field, group) for field in self.queues)), s)
            for law, group in zip((stays.first_come, stays.shared), groups, strict=True)
            if len(group)
        ]
        if not parts:
            return jnp.zeros((self.queues.found.shape[1], 0, len(s)), complex)
        return take(jnp.concatenate(parts, 1), np.argsort(np.concatenate(groups)), 1)

    def transform(self, s: jax.Array) -> jax.Array:
        return self.transform_from(self.stays(s), s)

    def transform_from(self, given: jax.Array, s: jax.Array) -> jax.Array:
        """`transform`, if `stays` is at hand."""
        stations = np.array(self.plan.stations, int)
        queued = (self.queues.found.T[..., None] * given).sum(0)
        stay = _at_stations(stations, queued, 1 / (1 + s * self.time[:, None]))

        def independent() -> jax.Array:
            return routes.transform(self.route, self.plan.routed, stay, jnp.asarray(False))

        def joined() -> jax.Array:
            assert self.factors is not None
            first = self.route.first[:, None]
            at_delays = first * ~np.isin(np.arange(len(first)), stations)[:, None]
            delays = routes.product(1 - at_delays + at_delays * stay)
            weights = 1 - take(first, stations) + take(first, stations) * given[:-1]
            others = routes.transform(self.route, self.plan.routed, stay, jnp.asarray(True))
            return coupling.mean(*self.factors, weights) * delays * others

        if self.factors is None:
            return independent()
        return (
            joined()
            if self.coupled is None
            else jax.lax.cond(self.coupled > 0, joined, independent)
        )

    def mean(self) -> jax.Array:
        return self.duration @ self.route.visits

    def at_zero(self) -> jax.Array:
        passed = (self.time[:, None] == 0).astype(complex)
        return routes.transform(self.route, self.plan.routed, passed, jnp.asarray(False))[0].real


class Effort(NamedTuple):
    """What is chosen from a network as it was given, before its counts are padded or traced."""

    # Whether to prepare `coupling`.
    joined: bool
    # About the most visits that a job makes.
    visits: int

    @classmethod
    def of(cls, net: Network) -> "Effort":
        visits = 0.0 if net.visits is None else known(net.visits)
        most = _TRACED_VISITS if visits is None else np.max(np.sum(np.atleast_2d(visits), 0))
        rounded = 4 ** math.ceil(math.log(min(max(most, 16), _MOST_VISITS), 4))
        return cls(coupling.worthwhile(net), rounded)

    def terms(self, net: Network) -> int:
        """How many the inversion needs, for a sum of as many exponential times as a job can meet.

        A sum of n of them varies by only 1 in √n. These terms give its percentiles to 1e-8.
        """
        in_line = arrivals.bounded_customers(net) * int(fcfs(net).any())
        return max(34, math.ceil(24 + 1.7 * math.sqrt(in_line + self.visits)))


def cost(net: Network, effort: Effort) -> Cost:
    """That of one percentile with its derivatives."""
    base, queues = arrivals.cost(net), len(arrivals.queueing(net))
    counted, pairs = arrivals.counted(net), len(net.servers) * queues
    joined, terms = effort.joined, effort.terms(net)
    table = terms * queues * (counted + joined * coupling.cells(net))
    mixed = joined and _chains.most_customers(net) == math.inf
    splits = mixed * queues * counted * arrivals.bounded_customers(net)
    return base._replace(
        size=f"{base.size} and {queues:,} queueing stations".replace("waits", "response times"),
        numbers=base.numbers + 30 * table + 8 * splits + 4 * pairs**2,
        work=base.work + 100 * table + 4 * terms * splits + pairs**3,
    )


class Observed:
    """A network as its arriving customers see it. A class may be given by a traced index.

    Args:
        joined: whether to prepare `coupling`.
    """

    def __init__(
        self, net: Network, traffic: _traffic.Traffic, checks: Checks, joined: bool = False
    ) -> None:
        self.net, self.traffic = net, traffic
        load, think = _traffic.chain_loads(net, traffic)
        self._form = form = ProductForm(net, load, think, arrivals.counted(net) - 1)
        self.stations = arrivals.queueing(net)
        self.found = arrivals.found(form, load, checks)
        self.routes = Route(*map(jnp.asarray, routes.of(net, traffic)))
        self._factors = coupling.factors(form) if joined else None
        self.servers = jnp.asarray(take(form.counts.servers, self.stations))

    def route(self, r: jax.Array | int) -> Route:
        return Route(*(field[r] for field in self.routes))

    def _departures(self) -> jax.Array:
        """(R, M) the rate of visits that take any time."""
        factor = take(self.found.throughput_factor, np.array(self.net.chains))
        return (self.traffic.flow * factor * (self.net.service_time > 0)).T

    def _others_time(self) -> jax.Array:
        """(M,) τ̄: how long the work that is in service takes, which sets how slowly a queue moves.

        Visits that follow each other at once are one stay, as the queue sees it.
        """
        times = self.net.service_time.T
        work, again = self._departures() * times, jnp.diagonal(self.routes.moves, 0, 1, 2)
        mean = ratio((work * times / (1 - again)).sum(0), work.sum(0))
        return jnp.where(mean > 0, mean, 1.0)

    def _flows(self) -> jax.Array:
        """(Q, Q) as `correlation.extra_variance` takes them."""
        route, departures = self.routes, self._departures()
        # With no think time, a closed job's last station feeds the next job's first.
        at_once = _chains.closed_classes(self.net) & (self.net.think_time == 0)
        restarts = (1 - route.moves.sum(2))[..., None] * route.start[:, None]
        moves = (departures[..., None] * (route.moves + at_once[:, None, None] * restarts)).sum(0)
        return (moves - jnp.diag(departures.sum(0)))[self.stations][:, self.stations]

    def response(
        self, r: jax.Array | int, exact: jax.Array, route: Route | None = None
    ) -> tuple[Response, jax.Array, Stretch]:
        """A job of class r, on its own route or another: its law, with its scv and stretch."""
        net, stations, found = self.net, self.stations, self.found
        chain, time = jnp.asarray(net.chains)[r], jnp.asarray(net.service_time)[:, r]
        # A chain with no customers has response times of 0, as its mean has.
        time *= found.throughput_factor[chain] > 0
        speed = jnp.asarray(take(self._form.rates, stations))
        speed = jnp.column_stack([speed, speed[:, -1]])
        queues = stays.Queues(
            found.probability[chain],
            found.decay[chain],
            speed,
            self.servers,
            take(time, stations),
            take(self._others_time(), stations),
        )
        # In each discipline the mean stay is that of a customer who shares the station throughout.
        present = 1 + arrivals.counts(found)[chain]
        slowdown = (queues.found * present / speed).sum(1)
        duration = time * _at_stations(stations, slowdown, jnp.ones(len(time)))
        factors = coupled = None
        if self._factors is not None:
            factors = self._factors.terms, self._factors.splits, self._factors.rest[chain]
            coupled = 1.0 * exact if coupling.several_chains(net) else None
        routed = net.routing is not None and route is None
        plan = Plan(tuple(stations.tolist()), tuple(fcfs(net)[stations].tolist()), routed)
        route = self.route(r) if route is None else route
        law = Response(queues, time, duration, route, factors, coupled, plan)
        s = inversion.near_zero(law)
        near = law.stays(s)
        scv, variance = inversion.scv(law.transform_from(near, s)), jnp.zeros(())
        if len(stations):
            # Close to 0, the transform's imaginary part is −s times the mean.
            given = -near[..., 0].imag.T / s.imag
            joins = jnp.asarray(factors is not None) if coupled is None else coupled
            flows, shared = self._flows(), ~fcfs(net)[stations]
            variance = correlation.extra_variance(
                found, chain, given, duration, flows, route, routed, joins, stations, shared
            )
        return law, scv, Stretch.adding(jnp.where(exact, 0.0, variance), law.mean(), scv)

    def doubt(self, r: jax.Array | int, visits: Values) -> jax.Array:
        """The probability that a job with these visits (M,) finds a count beyond those solved."""
        met = take(jnp.minimum(visits, 1.0) * (self.net.service_time[:, r] > 0), self.stations)
        return met @ arrivals.doubt(self.net, self.found)[jnp.asarray(self.net.chains)[r]]
