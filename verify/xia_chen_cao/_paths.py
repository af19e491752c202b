"""Simulated paths, what is estimated from them, and the policies that are learned from them."""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from qjax import control

from .._claim import Claim
from .._findings import Finding, agree, fact
from ..oracles import control_paths
from ..oracles.control import Chain, all_states
from ..oracles.control_paths import Log
from . import _tables as paper
from ._case import one_seed, random_routing
from ._examples import linear_cost
from ._results import compare

# A short path leaves some states unvisited. Every short path has this length, to share programs.
_SHORT, _REPLICATIONS = 70, 3
# The chance that a right simulator fails a test of its frequencies.
_FALSE_ALARM = 1e-9


def _network(rng: np.random.Generator) -> tuple[control.Network, Chain, np.ndarray]:
    """A network with self-loops and a route that is never taken, its chain, and its rates."""
    weights = random_routing(rng, 3) * [[1, 1, 0], [1, 1, 1], [1, 1, 1]]
    routing, states = weights / weights.sum(1, keepdims=True), all_states(3, 5)
    rates = rng.uniform(0.7, 1.6, (len(states), 3))
    return control.Network(routing, 5, rates), Chain(routing, states), rates


def _logs(path: control.Path) -> list[Log]:
    parts = map(np.atleast_2d, (path.start, path.server, path.destination, path.duration))
    return list(itertools.starmap(Log, zip(*parts, strict=True)))


def _frequencies(what: str, counts: np.ndarray, chances: np.ndarray) -> Finding:
    """Pearson's test that each row of counts was drawn with that row of chances."""
    from scipy.special import chdtri

    expected = counts.sum(1, keepdims=True) * chances
    # The test needs a fair number in each cell that is possible.
    rows = np.where(chances > 0, expected, np.inf).min(1) >= 10
    cells = rows[:, None] & (chances > 0)
    statistic = ((counts - expected)[cells] ** 2 / expected[cells]).sum()
    limit = chdtri(cells.sum() - rows.sum(), _FALSE_ALARM)
    detail = f"χ² is {statistic:.4g}, where {limit:.4g} is allowed, or an event is impossible"
    passed = statistic <= limit and not counts[chances == 0].any()
    return fact(what, passed, detail, "simulation", "oracle")


def _simulate(seed: int) -> Iterator[Finding]:
    net, chain, rates = _network(np.random.default_rng(seed))
    [log] = _logs(control.simulate(net, paper.EVENTS, seed=seed))
    yield agree("the even start", simulation=log.start, oracle=[2, 2, 1])
    yield agree("the number of events", simulation=len(log.server), oracle=paper.EVENTS)
    rows, total = log.rows(chain)[:-1], chain.total_rate(rates)
    moves = (rates * chain.busy / total[:, None])[:, :, None] * chain.routing
    # A stay is exponential whichever move ends it, so each of its quartiles is as likely.
    quartile = np.searchsorted(-np.log([0.75, 0.5, 0.25]), log.duration * total[rows])
    counts = np.zeros((*moves.shape, 4))
    np.add.at(counts, (rows, log.server, log.destination, quartile), 1)
    for what, seen, chances in (
        ("the moves from each state", counts.sum(3), moves),
        ("the stays in each state", counts.sum((1, 2)), np.full((chain.size, 4), 0.25)),
        ("the stays before each move", counts.sum(0).reshape(-1, 4), np.full((9, 4), 0.25)),
    ):
        yield _frequencies(what, seen.reshape(len(seen), -1), chances.reshape(len(seen), -1))

    start = np.array([1, 0, 4])
    path, again, other = (
        _logs(control.simulate(net, _SHORT, seed=each, replications=_REPLICATIONS, start=start))
        for each in (seed, jax.random.key(seed), seed + 1)
    )
    starts = np.tile(start, (_REPLICATIONS, 1))
    yield agree("a given start", simulation=[log.start for log in path], oracle=starts)
    legal = [(log.rows(chain) >= 0).all() for log in path]
    yield fact("the replications", legal, "a queue is negative", "simulation")
    times = [[log.duration.sum() for log in logs] for logs in (path, again, other)]
    fresh = times[0] == times[1] and len({*times[0], *times[2]}) == 2 * _REPLICATIONS
    detail = "only the same seed and replication should give the same path"
    yield fact("the seeds", fresh, detail, "simulation")


def _estimate(seed: int) -> Iterator[Finding]:
    rng = np.random.default_rng(seed)
    net, chain, rates = _network(rng)
    costs = linear_cost(chain.states, rates)
    for replications in (None, _REPLICATIONS):
        simulated = control.simulate(net, _SHORT, seed=seed, replications=replications)
        logs = _logs(simulated)
        given = logs[0] if replications is None else Log(*map(np.array, zip(*logs, strict=True)))
        states = np.array([log.states() for log in logs]).reshape(*given.start.shape[:-1], -1, 3)
        recorded = given._asdict() | {
            "population": 5,
            "states": states[..., :-1, :],
            "end": states[..., -1, :],
        }
        path = control.Path(*given._replace(duration=2 * given.duration))
        path, what = path.replace(duration=given.duration), f"{len(logs)} × {_SHORT} events"
        yield from compare(f"a path of {what}", path, recorded, {})
        yield from compare(f"a simulated path of {what}", simulated, recorded, {})
        oracle = control_paths.estimate(chain, rates, costs, logs)
        size = np.nanmax(abs(oracle["realization_factors"]))
        terms = {"realization_factors": size, "standard_error": size}
        found = control.estimate(path, linear_cost, rates)
        yield from compare(f"the estimate from {what}", found, oracle, terms)


def _runs(net: control.Network, seed: int) -> Callable[[np.ndarray], Log]:
    """The stretches of one path, with the random numbers that online policy iteration draws."""
    logs: list[Log] = []

    def run(rates: np.ndarray) -> Log:
        key = jax.random.fold_in(jax.random.key(seed), len(logs))
        start = logs[-1].states()[-1] if logs else None
        logs.extend(
            _logs(control.simulate(net.replace(rates=rates), _SHORT, seed=key, start=start))
        )
        return logs[-1]

    return run


def _online(seed: int) -> Iterator[Finding]:
    rng = np.random.default_rng(seed)
    net, chain, rates = _network(rng)
    bounds = np.array([rng.uniform(0.6, 0.9, rates.shape), rng.uniform(1.4, 2.1, rates.shape)])
    for criterion, iterations, exploration in (("customer", 4, 0.3), ("time", 5, 0.15)):
        found = control.online_policy_iteration(
            net,
            linear_cost,
            bounds[0],
            bounds[1],
            criterion,
            events=_SHORT,
            iterations=iterations,
            exploration=exploration,
            seed=seed,
        )
        oracle = control_paths.learn(
            chain, _runs(net, seed), linear_cost, rates, bounds, criterion, iterations, exploration
        )
        yield from compare(f"the online policy for the {criterion} average", found, oracle, {})


CLAIMS = [
    Claim(
        "xia-chen-cao/simulate",
        "A simulated path moves and waits with the probabilities of the Markov chain",
        _simulate,
        one_seed,
        note=f"A right simulator fails each test of its frequencies with chance {_FALSE_ALARM:g}.",
    ),
    Claim(
        "xia-chen-cao/estimate",
        "Every field of control.estimate is what Algorithm 2 gives on the same path",
        _estimate,
        one_seed,
    ),
    Claim(
        "xia-chen-cao/online-policy",
        "Online policy iteration takes the steps of Algorithms 1 and 2 on the same path",
        _online,
        one_seed,
    ),
]
