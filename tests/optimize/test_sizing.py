"""Designs in whole numbers from a model file, against a search of every design in plain Python."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from qjax import ModelError, TooLargeError, examples, files, optimize

AGENTS, TALK = "stations.agents.servers", "stations.agents.service_time"
TIME, USERS = "classes.calls.response_time", "classes.calls.population"


def erlang_c_time(rate, time, servers):
    """The response time of an M/M/c queue, which is infinite if it is unstable."""
    load, blocking = rate * time, 1.0
    if load >= servers:
        return math.inf
    for k in range(1, servers + 1):
        blocking = load * blocking / (k + load * blocking)
    waits = blocking / (1 - load / servers * (1 - blocking))
    return time + waits * time / (servers - load)


def closed_time(demands, servers, population, think):
    """The response time of one closed class, from the product form's normalizing constants."""
    present = np.arange(1, population + 1)
    total = np.cumprod([1.0, *(think / present)])
    for demand, count in zip(demands, servers, strict=True):
        total = np.convolve(total, np.cumprod([1.0, *(demand / np.minimum(present, count))]))
    return population * total[population] / total[population - 1] - think


def every(*ranges):
    return list(itertools.product(*(range(least, most + 1) for least, most in ranges)))


def staffing(servers=14, **table):
    """10/3 calls a minute, of 3 minutes each. A mean wait of 20 seconds takes 13 agents."""
    goal = {"minimize": AGENTS, "subject_to": [f"{TIME} <= 3.3333"], "vary": {AGENTS: [11, 30]}}
    return files.from_document(
        {
            "classes": {"calls": {"arrival_rate": 10 / 3}},
            "stations": {"agents": {"servers": servers, "discipline": "fcfs", "service_time": 3}},
            "optimize": {key: x for key, x in (goal | table).items() if x is not None},
        }
    )


def tiers(calls, demands, ranges, prices, target):
    paths = [f"stations.s{i}.servers" for i in range(len(demands))]
    return files.from_document(
        {
            "classes": {"calls": calls},
            "stations": {f"s{i}": {"demand": float(x)} for i, x in enumerate(demands)},
            "optimize": {
                "minimize": " + ".join(f"{c} * {p}" for c, p in zip(prices, paths, strict=True)),
                "subject_to": [f"{TIME} <= {target}"],
                "vary": dict(zip(paths, ranges, strict=True)),
            },
        }
    )


def test_thirteen_agents_are_proven_fewest_from_a_file_that_is_unstable():
    assert erlang_c_time(10 / 3, 3, 13) <= 3.3333 < erlang_c_time(10 / 3, 3, 12)
    best = optimize.run(staffing(4, vary={AGENTS: [1, 30]}))
    assert (best.parameters, best.value) == ({AGENTS: 13}, 13)
    assert (best.status, best.proven, best.feasible, best.unsolved) == ("converged", True, True, 0)
    assert best.constraints[0].left == pytest.approx(erlang_c_time(10 / 3, 3, 13), rel=1e-12)
    assert best.model_file.counts[AGENTS] == 13
    assert (best.start_value, best.start_feasible) == (None, False)
    assert best.notes[0].startswith("The starting design is unstable. stations.agents is over")


def test_the_shipped_call_centre_gets_its_cheapest_staff():
    def meets(agents, experts):
        return erlang_c_time(4, 3, agents) + erlang_c_time(1, 8, experts) / 4 <= 5.5

    best = optimize.run(files.read(examples.path("call-centre")))
    assert best.value == min(30 * a + 55 * e for a, e in every((1, 40), (1, 20)) if meets(a, e))
    assert best.proven
    assert meets(*best.parameters.values())


@pytest.mark.parametrize("seed", range(4))
def test_three_tiers_match_a_search_of_every_design_with_one_trace(seed, monkeypatch):
    random = np.random.default_rng(seed)
    demands, prices = random.uniform(0.2, 1, 3), random.integers(1, 10, 3)
    ranges, target = [(1, 10), (1, 14), (1, 10)], demands.sum() * random.uniform(1.05, 1.4)
    if seed % 2:
        calls = {"population": 25, "think_time": 3}
        times = {n: closed_time(demands, n, 25, 3) for n in every(*ranges)}
    else:
        calls = {"arrival_rate": 5}
        times = {n: sum(map(erlang_c_time, [5] * 3, demands, n)) for n in every(*ranges)}
    # Of the designs that cost the same, the one with the most to spare is best.
    cost, time, design = min((prices @ n, t, n) for n, t in times.items() if t <= target)
    file, solves = tiers(calls, demands, ranges, prices, target), []
    family = type(file._layout.family)
    measure = family.measure
    monkeypatch.setattr(family, "measure", lambda *given: solves.append(1) or measure(*given))
    best = optimize.run(file)
    assert (tuple(best.parameters.values()), best.value, best.proven) == (design, cost, True)
    assert best.constraints[0].left == pytest.approx(time, rel=1e-11)
    assert best.designs < len(times)
    assert len(solves) == 1


def test_a_budget_that_falls_short_of_a_proof_says_so():
    demands, prices, ranges = [0.5, 0.9, 0.3], np.array([2, 3, 7]), [(1, 20), (1, 40), (1, 20)]
    file = tiers({"population": 60, "think_time": 3}, demands, ranges, prices, 1.9)
    best = optimize.run(file, max_designs=400)
    assert (best.status, best.proven) == ("converged", False)
    assert best.designs <= 400
    assert best.message.startswith("No neighbouring design is better, but this is not proven")
    design = np.array([*best.parameters.values()])
    assert closed_time(demands, design, 60, 3) <= 1.9
    for move in every(*[(-1, 1)] * 3):
        if prices @ move < 0 and np.count_nonzero(move) <= 2:
            assert closed_time(demands, design + move, 60, 3) > 1.9


def test_the_most_users_within_a_response_time():
    file = files.from_document(
        {
            "classes": {"calls": {"population": 100, "think_time": 4}},
            "stations": {"app": {"servers": 4, "demand": 0.4}, "db": {"demand": 0.08}},
            "optimize": {
                "maximize": USERS,
                "subject_to": f"{TIME} <= 1",
                "vary": {USERS: [0, 120]},
            },
        }
    )
    best = optimize.run(file)
    times = {n: closed_time([0.4, 0.08], [4, 1], n, 4) for n in range(1, 121)}
    assert best.parameters == {USERS: max(n for n, time in times.items() if time <= 1)}
    assert best.proven
    assert best.notes == (
        f"The starting design misses {TIME} <= 1: it has {times[100]:.6g} against 1.",
    )


def test_more_servers_can_break_a_target():
    """More servers at the front send more of class a on to the database, where class b waits."""

    def b_time(servers):
        # Class b's one customer arrives to find class a as it would be alone.
        weights = [1 / math.prod(min(j, servers) for j in range(1, 9 - k)) / 4**k for k in range(9)]
        return 0.1 * (1 + np.average(range(9), weights=weights))

    front = "stations.front.servers"
    file = files.from_document(
        {
            "classes": {"a": {"population": 8}, "b": {"population": 1, "think_time": 1}},
            "stations": {"front": {"demand": {"a": 1}}, "db": {"demand": {"a": 0.25, "b": 0.1}}},
            "optimize": {
                "maximize": "classes.a.throughput",
                "subject_to": "classes.b.response_time <= 0.35",
                "vary": {front: [1, 8]},
            },
        }
    )
    best = optimize.run(file)
    assert b_time(1) < b_time(3) <= 0.35 < b_time(4) < b_time(8)
    assert (best.parameters, best.proven) == ({front: 3}, True)
    assert best.constraints[0].left == pytest.approx(b_time(3), rel=1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_two_links_match_a_search_of_every_design(seed):
    random = np.random.default_rng(seed)
    loads, uses = random.uniform(0.5, 2, 3), np.array([[1, 0, 2], [0, 1, 2]])
    states = np.array(every((0, 18), (0, 18), (0, 9)))
    factorials = np.cumprod([1.0, *range(1, 19)])
    weights, used = (loads**states / factorials[states]).prod(1), states @ uses.T

    def worst_blocking(capacity):
        def total(room):
            return weights[(used <= room).all(1)].sum()

        return max(1 - total(capacity - call) / total(capacity) for call in uses.T)

    routes = {"a": {"west": 1}, "b": {"east": 1}, "c": {"west": 2, "east": 2}}
    file = files.from_document(
        {
            "kind": "loss",
            "resources": {"west": 3, "east": 3},
            "services": {
                name: {"arrival_rate": float(load), "service_rate": 1, "uses": route}
                for (name, route), load in zip(routes.items(), loads, strict=True)
            },
            "optimize": {
                "minimize": "2 * resources.west + 3 * resources.east",
                "subject_to": [f"services.{name}.blocking <= 0.05" for name in routes],
                "vary": {"resources.west": [0, 18], "resources.east": [0, 18]},
            },
        }
    )
    best = optimize.run(file)
    designs = every((0, 18), (0, 18))
    assert best.value == min(2 * w + 3 * e for w, e in designs if worst_blocking((w, e)) <= 0.05)
    assert worst_blocking(tuple(best.parameters.values())) <= 0.05
    assert best.proven


def test_a_count_that_cannot_be_traced_is_searched_too():
    """With two equal servers in a ring, each is busy N/(N + 1) of the time."""
    file = files.from_document(
        {
            "kind": "control",
            "population": 1,
            "servers": {"a": {"rate": 1, "routing": "b"}, "b": {"rate": 1, "routing": "a"}},
            "optimize": {
                "minimize": "population",
                "subject_to": "servers.a.utilization >= 0.6",
                "vary": {"population": [1, 5]},
            },
        }
    )
    best = optimize.run(file)
    assert (best.parameters, best.proven) == ({"population": 2}, True)


def test_servers_and_their_speed_together():
    def slowest(servers):
        def late(time):
            return min(erlang_c_time(10 / 3, time, servers), 9) - 3.3333

        return brentq(late, 0.1, 4, xtol=1e-14)

    cost, servers = min((n + 30 / slowest(n), n) for n in range(4, 17))
    vary = {AGENTS: [1, 16], TALK: [1, 4]}
    best = optimize.run(staffing(2, minimize=f"{AGENTS} + 30 / {TALK}", vary=vary))
    assert best.parameters == pytest.approx({AGENTS: servers, TALK: slowest(servers)}, rel=1e-7)
    assert best.value == pytest.approx(cost, rel=1e-7)
    assert (best.converged, best.proven, best.constraints[0].active) == (True, False, True)
    assert "descent, which is local" in best.message


def test_with_nothing_feasible_the_nearest_miss_is_shown():
    best = optimize.run(staffing(subject_to=[f"{TIME} <= 3.01", f"{AGENTS} <= 15"]))
    assert (best.status, best.feasible, best.proven) == ("infeasible", False, True)
    assert best.parameters == {AGENTS: 15}
    assert [c.met for c in best.constraints] == [False, True]
    assert best.constraints[0].left == pytest.approx(erlang_c_time(10 / 3, 3, 15), rel=1e-12)
    assert best.message.startswith("No design within the ranges meets the constraints.")


def test_with_nothing_stable_the_message_says_what_it_would_take():
    best = optimize.run(staffing(2, vary={AGENTS: [1, 10]}))
    assert (best.status, best.proven, best.parameters) == ("infeasible", True, {AGENTS: 10})
    assert "No design within the ranges is stable" in best.message
    assert "at least 11 servers" in best.message


def test_an_approximation_proves_nothing():
    best = optimize.run(staffing().with_options(method="schweitzer"))
    assert (best.converged, best.proven) == (True, False)
    assert "schweitzer" in best.message


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"vary": {AGENTS: [9, 3]}}, "is empty"),
        ({"vary": {AGENTS: [1.5, 9]}}, "two whole numbers"),
        ({"vary": {AGENTS: [0, 9]}}, "Start it at 1"),
        ({"vary": {AGENTS: [1, math.inf]}}, "too large to search"),
        ({"vary": {AGENTS: [1, 10**9]}}, "too large to search"),
        ({"subject_to": f"{AGENTS} < 20"}, "for whole numbers is another constraint"),
        ({"subject_to": "classes.calls.wait <= 1"}, r"subject_to\.0, at character"),
    ],
)
def test_a_bad_table_is_refused_before_anything_compiles(table, message, monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "compile", pytest.fail)
    with pytest.raises(ModelError, match=f"^model: .*{message}"):
        optimize.run(staffing(**table))


@pytest.mark.parametrize(
    "document",
    [
        {
            "classes": {name: {"population": 1} for name in "abc"},
            "stations": {"db": {"demand": 1, "servers": 2}, "cpu": {"demand": 1, "servers": 3}},
            "optimize": {
                "maximize": "classes.a.throughput",
                "vary": {f"classes.{name}.population": [1, 50_000] for name in "abc"},
            },
        },
        {
            "kind": "control",
            "population": 1,
            "servers": {a: {"rate": 1, "routing": b} for a, b in ("ab", "bc", "cd", "da")},
            "optimize": {"maximize": "servers.a.utilization", "vary": {"population": [1, 50_000]}},
        },
    ],
)
def test_ranges_whose_largest_design_would_not_fit_are_refused_at_once(document, monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "compile", pytest.fail)
    with pytest.raises(TooLargeError, match=r"^model: optimize\.vary: the ranges are too large"):
        optimize.run(files.from_document(document))
