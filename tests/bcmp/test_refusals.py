"""Bad input is refused with the place, the cause and the way out."""

import math
import os
import subprocess
import sys
import time
import tracemalloc

import jax
import numpy as np
import pytest

from qjax import ModelError, TooLargeError, bcmp

TWO = [[0.5], [0.3]]
RING = [[0, 1], [1, 0]]
NAMES = {"station_names": ["cpu", "db"], "class_names": ["api"]}
SWITCH = np.array(RING).reshape(1, 2, 1, 2)


def closed(demands=TWO, population=(3,), **options):
    return bcmp.closed(demands, population, **NAMES, **options)


def routed(routing, **options):
    return bcmp.routed(TWO, routing, **NAMES, **options)


REFUSALS = {
    "overload": (
        lambda: bcmp.open([[0.01], [1.0]], 12, servers=[1, 10], **NAMES),
        r"stations\.db is overloaded.*120% of its 10 servers.*"
        r"classes\.api\.arrival_rate below 10, or give it at least 13 servers",
    ),
    "load of 1": (
        lambda: bcmp.open(TWO, 2, **NAMES),
        r"stations\.cpu is overloaded.*100%.*below 2, or give it at least 2 servers",
    ),
    "load of 1 up to rounding": (lambda: bcmp.open([[1 / 49]], 49), "overloaded"),
    "overload by feedback": (
        lambda: routed([[0.6, 0], [0, 0]], arrival_rate=1),
        r"stations\.cpu is overloaded.*125%.*below 0\.8",
    ),
    "overload at the last rate": (lambda: bcmp.open([[1]], 1, rates=[[5, 0.5]]), "load 2"),
    "overload at the last factor": (
        lambda: bcmp.open([[1]], 0.5, arrival_factor=[[0.1, 3]]),
        r"load 1\.5",
    ),
    "overload of a mixed network": (
        lambda: bcmp.mixed([[1, 1]], [2, None], [0, 1.5]),
        r"load 1\.5",
    ),
    "overfull delay": (
        lambda: bcmp.open([[1]], 2000, servers=math.inf, rates=[[1]]),
        "1024.*Raise delay_cutoff",
    ),
    "negative demand": (
        lambda: closed([[0.5], [-0.3]]),
        r"classes\.api at stations\.db is -0\.3\. Give a finite number of 0 or more",
    ),
    "NaN demand": (lambda: closed([[math.nan], [1]]), r"stations\.cpu is nan\. Give"),
    "infinite demand": (lambda: closed([[math.inf], [1]]), r"stations\.cpu is inf\. Give"),
    "negative think time": (lambda: closed(think_time=-1), r"classes\.api\.think_time is -1"),
    "NaN arrival rate": (lambda: bcmp.open(TWO, math.nan, **NAMES), r"api\.arrival_rate is nan"),
    "negative visits": (lambda: bcmp.Network(TWO, visits=[1, -2]), "visit count.*is -2"),
    "zero rate": (lambda: closed(rates={1: [1, 0]}), r"stations\.db\.rates\.1 is 0.*above 0"),
    "negative factor": (lambda: bcmp.open(TWO, 1, arrival_factor=[[-1]]), r"factor\.0 is -1"),
    "negative routing": (lambda: routed([[0, -0.5], [0, 0]]), r"cpu to .*db is -0\.5"),
    "NaN routing": (lambda: routed([[0, math.nan], [0, 0]]), "routing from .* is nan"),
    "fractional servers": (
        lambda: closed(servers=[1, 2.5]),
        r"stations\.db\.servers is 2\.5\. Give a whole number of 1 or more",
    ),
    "zero servers": (lambda: closed(servers=[0, 1]), r"stations\.cpu\.servers is 0\. Give"),
    "NaN servers": (lambda: closed(servers=math.nan), "servers is nan"),
    "negative population": (lambda: closed(population=[-1]), r"classes\.api\.population is -1"),
    "fractional population": (lambda: closed(population=[1.5]), r"population is 1\.5"),
    "infinite population": (lambda: closed(population=[math.inf]), "population is inf"),
    "traced population": (
        lambda: jax.jit(lambda n: closed(population=n))(3),
        "population is traced.*plain integer",
    ),
    "row above 1": (
        lambda: routed([[0.5, 0.500001], [0, 0]]),
        r"stations\.cpu sums to 1\.000001\. Lower it to at most 1",
    ),
    "leak": (
        lambda: routed([[0, 1], [0.9, 0]], population=3),
        r"stations\.db sums to 0\.9, so a closed chain leaks customers\. Make it sum to 1",
    ),
    "no way back": (lambda: routed([[0, 1], [0, 1]], population=3), "never returns"),
    "no way out": (lambda: routed(RING, arrival_rate=0.1), "never leaves the network"),
    "entry short of 1": (lambda: routed(np.eye(2) / 2, entry=[[0.5], [0.4]]), r"sums to 0\.9"),
    "entry out of range": (lambda: routed(RING, population=3, entry=2), "from 0 to 1"),
    "FCFS times by class": (
        lambda: bcmp.closed([[1, 2]], [1, 1], discipline="fcfs", station_names=["db"]),
        r"stations\.db is FCFS with class-dependent times \(1 and 2\).*no product form.*'ps'",
    ),
    "priorities": (lambda: closed(discipline="priority"), "not a discipline with a product form"),
    "misspelt discipline": (lambda: closed(discipline="fcsf"), r"Did you mean fcfs\?"),
    "misspelt option": (lambda: closed(server=2), r"server is not an option.*mean servers\?"),
    "misspelt change": (lambda: closed().replace(think=2), r"Did you mean think_time\?"),
    "counted servers at a delay": (lambda: closed(servers=2, discipline="is"), "infinitely many"),
    "three axes of demands": (lambda: closed([[[1]]]), r"shape \(1, 1, 1\).*\(stations, classes\)"),
    "no stations": (lambda: closed([]), "at least one"),
    "ragged demands": (lambda: closed([[1, 2], [1]]), "demands.*rows of equal length"),
    "text for a number": (lambda: closed(think_time="1"), "think_time is not a number"),
    "too many populations": (lambda: closed(population=[1, 2]), "has 2 entries. Give 1"),
    "too many servers": (lambda: closed(servers=[1, 1, 1]), "servers has 3 entries. Give 2"),
    "too many think times": (lambda: closed(think_time=[1, 2]), r"\(2,\)\. Give shape \(1,\)"),
    "routing of another size": (lambda: routed(np.eye(3)), r"\(3, 3\)\. Give shape \(2, 2\)"),
    "empty table": (lambda: closed(rates={0: []}), "rates needs a list of numbers"),
    "open and closed at once": (lambda: bcmp.mixed(TWO, [3], [0.1]), "open or closed"),
    "thinking open class": (lambda: bcmp.mixed(TWO, None, 0.1, 1.0), "think_time, but it is open"),
    "limit on a closed class": (lambda: closed(limit=2), r"api\.limit.*closed chain"),
    "two limits on one chain": (
        lambda: bcmp.routed([[1, 1]], SWITCH / 2, limit=[2, 3]),
        "one chain, and both set limit",
    ),
    "cycle of no length": (lambda: closed([[0], [0]]), "throughput is infinite"),
    "visits and routing": (lambda: routed(RING, visits=1), "Give one of the two"),
    "chains without routing": (
        lambda: bcmp.open([[1, 1]], 0.1, chains=[0, 0]),
        "chains joins classes",
    ),
    "chains that routing crosses": (
        lambda: bcmp.routed([[1, 1]], SWITCH, population=[1, 1], chains=[0, 1]),
        "another chain.*find_chains",
    ),
    "traced switching without chains": (
        lambda: jax.jit(lambda p: bcmp.routed([[1, 1]], p, population=[1, 1]))(SWITCH),
        "routing is traced.*chains=",
    ),
    "not a network": (lambda: bcmp.solve({}), "Expected a bcmp.Network, but got dict"),
}


@pytest.mark.parametrize(("attempt", "message"), REFUSALS.values(), ids=REFUSALS)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(ModelError, match=message):
        attempt()


def test_rows_that_miss_1_by_rounding_are_accepted():
    net = routed([[0, 1 + 1e-12], [1 - 1e-12, 0]], population=3)
    np.testing.assert_allclose(bcmp.visit_ratios(net), 1, rtol=1e-15)


def test_fcfs_ignores_the_time_of_a_class_that_never_comes():
    net = bcmp.Network([[1, 2], [1, 1]], population=1, visits=[[3, 0], [1, 1]], discipline="fcfs")
    np.testing.assert_array_equal(bcmp.demands(net), [[3, 0], [1, 1]])


def test_new_routing_keeps_stated_chains_and_finds_the_others_again():
    sharing = bcmp.routed([[1, 1]], [[0.1]], chains=[0, 0], limit=[3, None])
    assert sharing.replace(routing=[[0.2]]).chains == (0, 0)
    assert bcmp.routed([[1, 1]], SWITCH / 2).replace(routing=0 * SWITCH).chains == (0, 1)


def test_a_network_made_bad_after_it_was_built_is_refused_by_solve():
    doubled = jax.tree.map(lambda leaf: 2 * leaf, bcmp.open([[0.5]], 1.0))
    with pytest.raises(ModelError, match="overloaded"):
        bcmp.solve(doubled)


TOO_LARGE = {
    "single servers": lambda: bcmp.closed(np.ones((5, 6)), [1000] * 6),
    "several servers": lambda: bcmp.closed(np.ones((5, 6)), [1000] * 6, servers=2),
    "more vectors than 64 bits count": lambda: bcmp.closed(np.ones((2, 30)), [999] * 30, servers=2),
    "one vast population": lambda: bcmp.closed(TWO, [10**15]),
    "a vast limit": lambda: bcmp.open(TWO, 1, servers=[2, math.inf], limit=10**15),
    "vastly many servers": lambda: bcmp.open(
        TWO, 1e14, servers=10**14, arrival_factor=[[4.0, 1.0]]
    ),
    "a long computation": lambda: bcmp.open(TWO, 1, servers=[10**7, math.inf], limit=10**7),
}


@pytest.mark.parametrize("model", TOO_LARGE.values(), ids=TOO_LARGE)
def test_a_model_too_large_is_refused_with_its_size_before_allocating(model, monkeypatch):
    monkeypatch.setenv("QJAX_MEMORY_GB", "32")
    started = time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match=r"\d.* would take about \d.*the limit is \d"):
            bcmp.solve(model())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6
    assert time.process_time() - started < 2


def test_solve_refuses_32_bit_floats():
    net = closed()
    with jax.enable_x64(False), pytest.raises(ModelError, match="JAX_ENABLE_X64=1"):
        bcmp.solve(net)


def test_the_environment_can_keep_64_bit_floats_off_and_models_are_then_refused():
    run = subprocess.run(
        [sys.executable, "-c", "from qjax import bcmp; bcmp.closed([[1.0]], [1])"],
        env=os.environ | {"JAX_ENABLE_X64": "0"},
        capture_output=True,
        text=True,
    )
    assert "ModelError: qjax needs 64-bit floats" in run.stderr
