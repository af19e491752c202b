"""Whether theory makes the distribution of a response time exact. No network is solved to tell.

A job must visit no station twice, and one of these must hold.

- It meets at most one queueing station, and the law of a stay there is exact. That is so at an FCFS
  station. Under processor sharing the others must be a birth-death process: Poisson arrivals with
  one service time, or one class between the station and at most one delay.
- It meets only FCFS queues, along which nobody can overtake it. Every station between two of them
  has one server, and whoever leaves one can reach the later ones only by following the job.

The tests are sufficient, not necessary, so a result may be called approximate and yet be exact.

References:
    Schassberger and Daduna (1987), Sojourn times in queuing networks with multiserver modes,
    Journal of Applied Probability 24.
"""

import math

import jax
import numpy as np

from qjax._core.arrays import Values, constant, host, namespace
from qjax._ctmc.reachability import reaches
from qjax.bcmp import _chains, _traffic
from qjax.bcmp._model import Network
from qjax.bcmp._times import coupling, routes
from qjax.bcmp._times.routes import Route
from qjax.bcmp._times.rules import fcfs

# The test for overtaking holds a matrix of paths for each station.
_MOST_STATIONS = 100


class Structure:
    """Who goes where in a network. Its values may be concrete or traced."""

    def __init__(self, net: Network) -> None:
        self._net = net = jax.tree.map(constant, host(net))
        self._xp = xp = namespace(net)
        self._traffic = traffic = _traffic.traffic(net)
        # (R, M) whether the class spends any time at the station.
        self._served = (traffic.visits * net.service_time > 0).T
        self._counts = _chains.counts_at_hand(net)
        self._queueing = ~_chains.pure_delays(net)
        self._routes = (
            routes.of(net, traffic)
            if net.visits is None
            else routes.of_visits(net.visits.T * self._served)
        )
        self._moves = (self._routes.moves > 0) & (self._routes.visits > 0)[..., None]
        self._switching = len(set(net.chains)) < len(net.chains)
        # (R, M, M) whether a job of the class can come to the second station after the first.
        self._later = xp.matmul(self._moves * 1.0, reaches(self._moves) * 1.0) > 0

    def _all_moves(self) -> Values:
        """(M, M) the moves of anyone, with those from the end of a job to the one it lets start."""
        net, route = self._net, self._routes
        chains = _chains.chains_of(net)
        cyclic = np.array([chains[k].bound is not None for k in net.chains])[:, None, None]
        ends = (route.moves.sum(2) < routes.SURE) & (route.visits > 0)
        return (self._moves | cyclic & ends[..., None] & (route.start > 0)[:, None]).any(0)

    def stays(self) -> Values:
        """(M,) whether the law of one visit is exact."""
        net, xp, served = self._net, self._xp, self._served
        times = net.service_time.T
        longest = xp.where(served, times, 0.0).max(0)
        one_time = ~(served & (times < longest * (1 - 1e-12))).any(0)
        moves = self._all_moves()
        birth_death: Values = np.zeros(len(longest), bool)
        if not coupling.axes(net) and not self._switching:
            returned_to = xp.diagonal(xp.matmul(moves * 1.0, reaches(moves) * 1.0)) > 0
            birth_death = ~returned_to
        elif len(net.chains) == 1:
            delays = (served[0] & ~self._queueing).sum() + (net.think_time[0] > 0)
            alone = (served[0] & self._queueing).sum() == 1
            once = ~xp.diagonal(self._later[0]).any()
            birth_death = birth_death | alone & once & (delays <= (net.population[0] is not None))
        if _chains.most_customers(net) == math.inf:
            # The last cell of `Found` is solved only roughly, so it must be all but empty.
            settled = np.array([[_chains.settled_at(net, i)] for i in range(len(longest))])
            load = (net.service_time * self._traffic.flow).sum(1)
            busy = load / _chains.rate_table(net, settled)[:, 0]
            birth_death = birth_death & (busy < 1e-9 ** (1 / net.delay_cutoff))
        never_shared = (self._counts.servers >= self._counts.customers) & np.array(
            [table is None for table in net.rates]
        )
        return fcfs(net) | never_shared | birth_death & one_time

    def response(self, r: int) -> Values:
        """Whether the law of a job of class r is exact."""
        net, later = self._net, self._later[r]
        route = Route(*(field[r] for field in self._routes))
        queues = self._served[r] & self._queueing
        before = (later & queues[:, None]).any(0)
        simple = ~self._xp.diagonal(later).any() & (self.stays() | ~queues).all()
        if net.visits is not None:
            # Means do not say whether the jobs that skip one station are those that skip another.
            simple &= ((route.visits > 0) & (route.visits < 1)).sum() <= 1
        return simple & (~(before & queues).any() | self._overtake_free(r, route, queues, before))

    def _overtake_free(self, r: int, route: Route, queues: Values, before: Values) -> Values:
        net, xp, size = self._net, self._xp, len(queues)
        bounded = bool(coupling.axes(net))
        if self._switching or size > _MOST_STATIONS or (bounded and not coupling.worthwhile(net)):
            return np.zeros((), bool)
        ahead = self._later[r] & queues
        between = before & ahead.any(1)
        free = (fcfs(net) | ~queues).all() & (queues & (self._counts.servers == 1) | ~between).all()
        if bounded:
            free &= ((route.first > 0) | ~queues).all()
        if net.visits is not None:
            free &= (self._routes.visits <= 1).all()
        # The job moves from a queue i to k. Nobody may leave i for another station, and come from
        # there to k or to a later queue of the job's without passing i again.
        moves, same = self._all_moves(), np.eye(size, dtype=bool)
        around = reaches(moves & ~same[:, None, :]) * (moves & ~same)[..., None] * 1.0
        reached = xp.einsum("ikj,kl->ilj", around, 1.0 * ~same) > 0
        guarded = (self._moves[r] & queues[:, None])[..., None] & (ahead | same & queues)
        return free & ~(guarded & reached).any()
