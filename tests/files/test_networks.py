"""Network files give the model that they state, and results under the right paths."""

import json
import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import qjax
from qjax import ModelError, bcmp, examples, files

DOCS = (Path(__file__).parents[2] / "docs" / "model-files.md").read_text(encoding="utf-8")


def network(text):
    return files.from_document(tomllib.loads(text))


@pytest.fixture(scope="module")
def jackson():
    return network("""
        classes = { a.arrival_rate = 2, "b b".arrival_rate = 1 }
        stations.cpu = { service_time = { a = 0.05, "b b" = 0.2 }, visits = { a = 3, "b b" = 1 } }
        stations.disk.demand = 0.25
        stations.wire = { servers = inf, demand = { a = 4 } }
    """).solve()


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("classes.a.throughput", 2),
        ("classes.a.response_time", 0.15 / 0.5 + 0.25 / 0.25 + 4),
        ('classes."b b".response_time', 0.2 / 0.5 + 0.25 / 0.25),
        ("stations.cpu.utilization", 0.5),
        ("stations.disk.customers", 3),
        ("stations.cpu.queue_length.a", 0.3 / 0.5),
        ("stations.wire.queue_length.'b b'", 0),
        ("stations.cpu.residence_time.a", 0.15 / 0.5),
        ("stations.cpu.throughput.a", 6),
        ('stations.cpu.class_utilization."b b"', 0.2),
        ("log_g", 8 - math.log(0.5 * 0.25)),
        ("cut", 0),
    ],
)
def test_an_open_network_gives_jacksons_formulas(jackson, path, expected):
    assert jackson[path] == pytest.approx(expected, rel=1e-12)


def test_the_json_output_is_plain_and_nested_by_path(jackson):
    output = json.loads(json.dumps(jackson.to_dict()))
    assert output["kind"] == "network"
    assert output["stations"]["disk"]["queue_length"] == pytest.approx({"a": 2, "b b": 1})
    assert jackson.converged is True
    assert jackson.vector.shape == (len(jackson.paths),)


def test_the_bottleneck_is_never_a_delay_station(jackson):
    assert jackson.notes[0] == "The bottleneck is stations.disk, at 75.0% utilization."


def test_tables_leave_out_classes_that_do_not_visit(jackson):
    classes, _, by_class = jackson.tables()
    assert classes.columns == ("class", "throughput", "response_time", "waiting_time")
    assert classes.rows[1][:3] == ("b b", 1, pytest.approx(1.4))
    assert [row[1] for row in by_class.rows if row[0] == "wire"] == ["a"]


def test_a_misspelt_result_gets_a_suggestion(jackson):
    with pytest.raises(ModelError, match=r"Did you mean classes\.a\.response_time"):
        jackson["classes.a.respons_time"]


def test_rates_factors_and_a_limit_give_the_birth_death_chain():
    results = network("""
        classes.a = { arrival_rate = 3, limit = 3, arrival_factor = [1, 0.5] }
        stations.s = { demand = 0.5, rates = [1, 2] }
    """).solve()
    weights = np.cumprod([1, 3 / 2, 1.5 / 4, 1.5 / 4])
    assert results["stations.s.customers"] == pytest.approx(weights @ range(4) / weights.sum())


def test_the_support_desk_follows_its_traffic_equations():
    file = files.read(examples.path("support-desk"))
    results = file.solve()
    at_agents = 12 * 0.9 / (1 - 0.2)
    escalated = at_agents * 0.15 / (1 - 0.1)
    assert results["stations.agents.throughput.new"] == pytest.approx(at_agents)
    assert results["stations.engineers.throughput.escalated"] == pytest.approx(escalated)
    present = sum(row["customers"] for row in results.to_dict()["stations"].values())
    assert results["chains.new.response_time"] == pytest.approx(present / 12)
    assert results.to_dict()["chains"]["new"]["classes"] == ["new", "escalated"]
    assert results.tables()[1].rows[0][:2] == ("new", "new, escalated")
    assert file.result_paths == results.paths


def test_a_class_row_replaces_the_shared_row_for_that_class_only():
    model = network("""
        classes.a = { population = 2, entry = "y", routing.x = { x = 0.25, y = 0.75 } }
        classes.b = { population = 1 }
        stations = { x.service_time = 1, y.service_time = 2 }
        routing = { x = "y", y = "x" }
    """).model
    assert model.routing.tolist() == [[[0.25, 0.75], [1, 0]], [[0, 1], [1, 0]]]
    assert model.entry.tolist() == [[0, 1], [1, 0]]


def test_a_switch_of_probability_zero_still_joins_a_chain():
    file = network("""
        classes = { a = { arrival_rate = 1, routing.x.x.b = 0 }, b.arrival_rate = 0 }
        stations.x.service_time = 0.1
    """)
    assert file.model.chains == (0, 0)


def test_a_cut_off_delay_is_reported():
    results = network("""
        delay_cutoff = 4
        classes.a.arrival_rate = 1
        stations.s = { servers = inf, demand = 1, rates = [1, 0.9] }
    """).solve()
    assert "Raise delay_cutoff" in results.notes[-1]


def test_solving_another_files_network_is_refused():
    file = files.read(examples.path("load-balancer"))
    other = network("classes = {a.arrival_rate = 2, b.arrival_rate = 1}\nstations.s.demand = 0.1")
    with pytest.raises(ModelError, match="other stations, classes or chains"):
        file.solve(other.model)


@pytest.mark.parametrize(
    "name", ["call-centre", "database-pool", "load-balancer", "support-desk", "web-shop"]
)
def test_each_example_loads_with_its_names(name):
    model = qjax.load(examples.path(name))
    assert isinstance(model, bcmp.Network)
    assert model.station_names == tuple(tomllib.loads(examples.text(name))["stations"])
    assert examples.names()[name].startswith("A ")


def test_an_unknown_example_gets_a_suggestion():
    with pytest.raises(ModelError, match="Did you mean web-shop"):
        examples.text("webshop")


def test_the_documented_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models = [network(text).model for text in re.findall(r"```toml\n(.*?)```", DOCS, re.S)]
    assert [model.chains for model in models] == [(0, 1), (0, 0)]
    (code,) = re.findall(r"```python\n(.*?)```", DOCS, re.S)
    exec(code, {})
    assert files.read("better.toml").value("routing.balancer.slow") == 0.1
