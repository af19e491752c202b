"""Grids over model files, against closed forms."""

import csv
import io
import math

import numpy as np
import pytest

import qjax
from qjax import files
from qjax.optimize import sweep
from qjax.optimize._sweep import table

RATE, DEMAND, TIME = "classes.api.arrival_rate", "stations.db.demand", "classes.api.response_time"
SERVERS = "stations.db.servers"
QUEUE = files.from_document(
    {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
)


@pytest.fixture
def batches(monkeypatch):
    sizes = []

    def counted(function, rows, **options):
        sizes.append(len(rows))
        return qjax.batch(function, rows, **options)

    monkeypatch.setattr(table, "batch", counted)
    return sizes


def test_a_grid_matches_the_formula_and_goes_on_past_bad_points(batches):
    rates, demands, seen = np.array([1, 5, -1, 3.0]), np.array([0.1, 0.25]), []
    found = sweep(QUEUE, {RATE: rates, DEMAND: demands}, progress=lambda *done: seen.append(done))
    load = rates[:, None] * demands
    stable = (load > 0) & (load < 1)
    np.testing.assert_allclose(found[TIME], np.where(stable, demands / (1 - load), np.nan))
    assert found.solved.tolist() == found.converged.tolist() == stable.ravel().tolist()
    assert np.isnan(found.values[~found.solved]).all()
    assert found.status[0] == "ok"
    assert found.status[3].startswith("unstable or invalid: stations.db is overloaded")
    assert RATE in found.status[4]
    assert batches == [6]
    assert seen == sorted(seen)
    assert seen[-1] == (8, 8)
    rows = list(csv.DictReader(io.StringIO(found.to_csv())))
    assert list(rows[0]) == [RATE, DEMAND, *QUEUE.result_paths, "status"]
    assert float(rows[0][TIME]) == found[TIME][0, 0]
    assert (rows[3][RATE], rows[3][TIME], found.to_dict()["points"][3][TIME]) == ("5", "", None)


@pytest.mark.parametrize(("few", "sizes"), [(6, []), (5, [6])])
def test_capacities_and_rates_share_a_program_in_turn_or_in_a_batch(
    batches, compilations, monkeypatch, few, sizes
):
    monkeypatch.setattr(table, "_FEW", few)
    link = {"arrival_rate": 1, "service_rate": 1, "uses": {"link": 1}}
    file = files.from_document({"kind": "loss", "resources": {"link": 2}, "services": {"a": link}})
    grid = {"services.a.arrival_rate": [0.5, 1, 4], "resources.link": [1, 3]}
    found = sweep(file, grid, of="services.a.blocking")

    def erlang(load, n):
        return load**n / math.factorial(n) / sum(load**k / math.factorial(k) for k in range(n + 1))

    expected = [[erlang(load, n) for n in (1, 3)] for load in (0.5, 1, 4)]
    np.testing.assert_allclose(found["services.a.blocking"], expected)
    assert (batches, len(compilations)) == (sizes, 1)


def test_counts_at_which_the_files_own_rate_is_unstable_still_go_in_a_batch(batches):
    file = QUEUE.with_values({RATE: 6, "stations.db.servers": 2})
    found = sweep(file, {"stations.db.servers": [1], RATE: [5, 2, 3]}, of=TIME)
    np.testing.assert_allclose(found[TIME], [[np.nan, 0.5, 1]])
    assert batches == [3]


def test_a_whole_row_of_probabilities_is_not_rescaled_behind_the_readers_back():
    file = files.from_document(
        {
            "classes": {"api": {"arrival_rate": 1, "entry": "a"}},
            "stations": {name: {"service_time": 0.5} for name in "abc"},
            "routing": {"a": {"b": 0.5, "c": 0.5}},
        }
    )
    found = sweep(file, {"routing.a.b": [0.25, 0.75], "routing.a.c": [0.25, 0.75]})
    expected = [[np.nan, 0.125], [0.375, np.nan]]
    np.testing.assert_allclose(found["stations.b.utilization"], expected)
    assert "would sum to 0.5" in found.status[0]


def test_a_population_keeps_only_the_results_that_every_size_has():
    servers = {"a": {"rate": 1, "routing": "b"}, "b": {"rate": 1, "routing": "a"}}
    file = files.from_document({"kind": "control", "population": 1, "servers": servers})
    found = sweep(file, {"population": [0, 1, 2]})
    np.testing.assert_allclose(found["servers.a.utilization"], [np.nan, 1 / 2, 2 / 3])
    assert not any(path.startswith("distribution") for path in found.results)
    asked = sweep(file, {"population": [1, 2]}, of=["distribution.0-1"])
    np.testing.assert_allclose(asked["distribution.0-1"], [0.5, np.nan])


def test_a_series_that_falls_short_says_so():
    queues = {name: {"arrival_rate": 0.1, "service": 1, "switchover": 0.1, "q": 0} for name in "ab"}
    file = files.from_document({"kind": "polling", "queues": queues}).with_options(terms=6)
    found = sweep(file, {"queues.a.arrival_rate": [0.6, 1]}, of="utilization")
    assert found.status[0] == "not converged"
    assert "unstable" in found.status[1]
    assert found["utilization"][0] == pytest.approx(0.7)
    assert found.to_dict()["converged"] is False


def test_an_approximation_says_so_in_every_row():
    file = files.from_document(
        {"classes": {"a": {"population": 1, "think_time": 1}}, "stations": {"s": {"demand": 1}}}
    )
    found = sweep(file.with_options(method="schweitzer"), {"classes.a.think_time": [1, 3]})
    # With one customer the approximation is exact.
    np.testing.assert_allclose(found["classes.a.throughput"], [1 / 2, 1 / 4])
    assert set(found.status) == {"approximate (schweitzer)"}
    assert found.to_dict()["approximate"] is True


def test_columns_are_arithmetic_over_results_parameters_and_counts():
    of = [f"cost = 3*{SERVERS} + 1/{DEMAND}", f"-1000 * {TIME}", DEMAND]
    found = sweep(QUEUE, {RATE: [2, 6], SERVERS: [1, 2]}, of=of)
    assert found.results == ("cost", f"(-1000 * {TIME})", DEMAND)
    np.testing.assert_allclose(found["cost"], [[7, 10], [np.nan, 10]])
    # The response time of M/M/2 is 1/(μ(1 − ρ²)).
    expected = [[500, 250 / (1 - 0.25**2)], [np.nan, 250 / (1 - 0.75**2)]]
    np.testing.assert_allclose(-found[of[1]], expected)


def test_an_expression_ties_a_path_to_the_others():
    found = sweep(QUEUE, {DEMAND: f"0.5 / {RATE}", RATE: [1, 2, 5]}, of=TIME)
    np.testing.assert_allclose(found[TIME], [1, 0.5, 0.2])
    assert (list(found.grid), found[DEMAND].tolist()) == ([RATE], [0.5, 0.25, 0.1])
    assert found.to_csv().startswith(f"{RATE},{DEMAND},{TIME},status\n1,0.5,")


@pytest.mark.parametrize(
    ("grid", "of", "words"),
    [
        ({}, None, "nothing to vary"),
        ({"classes.api.arival_rate": [1]}, None, f"Did you mean {RATE}"),
        ({RATE: [1], RATE.upper(): [2]}, None, "2 times"),
        ({RATE: []}, None, "one or more"),
        ({RATE: [[1, 2]]}, None, "flat list"),
        ({RATE: [math.nan]}, None, "NaN"),
        ({RATE: "fast"}, None, "not a number"),
        ({"stations.db.servers": [1.5]}, None, "is a count"),
        ({RATE: [1]}, "classes.api.respons_time", f"Did you mean {TIME}"),
        ({RATE: [1]}, RATE, "already has a column"),
        ({RATE: [1]}, f"{TIME} <= 1", "a comparison"),
        ({RATE: [1]}, "__import__('os').getcwd()", "not a function"),
        ({RATE: [1]}, ["a=1", "a=2"], "Two columns are named a"),
        ({RATE: [1]}, "status=1", "Choose another name"),
        ({RATE: [1]}, [3], "not a path"),
        ({RATE: f"2 * {DEMAND}"}, None, "Give one of them a list"),
        ({RATE: [1], DEMAND: TIME}, None, "is a result"),
        ({RATE: [1], DEMAND: f"2 * {DEMAND}"}, None, "not yet known"),
        ({RATE: [1], DEMAND: f"sqrt(-{RATE})"}, None, f"gives nan where {RATE} is 1"),
        ({RATE: [2, 3], SERVERS: f"{RATE} / 2"}, None, f"gives 1.5 where {RATE} is 3"),
        ({SERVERS: range(5, 1)}, None, "one or more"),
        ({RATE: [1]}, [], "of is empty"),
        ({RATE: range(10**4), DEMAND: range(10**4)}, None, "100,000,000 points"),
        ({RATE: range(10**30)}, None, "too large"),
    ],
)
def test_a_bad_grid_is_refused(grid, of, words):
    with pytest.raises(qjax.ModelError, match=words):
        sweep(QUEUE, grid, of=of)
