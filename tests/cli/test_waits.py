"""Waits and percentiles in the commands."""

import math
from pathlib import Path

import pytest

from qjax import ModelError, examples, files

# An M/M/1 queue with a mean response time of 0.5, which is exponential.
QUEUE = """
[classes.api]
arrival_rate = 2.0
percentiles = [95, 99.9]
wait_target = 0.5

[stations.db]
discipline = "fcfs"
demand = 0.25
"""
# The second station takes so little time that it changes no number, but it is shared.
SHARED = QUEUE + "[stations.cache]\ndemand = 1e-9\n"


@pytest.fixture(autouse=True)
def models(folder):
    Path("timed.toml").write_text(QUEUE)
    Path("shared.toml").write_text(SHARED)


def test_solve_gives_the_times_the_servers_and_a_distribution(qjax, qjax_json):
    output = qjax_json("solve", "timed.toml", "--distribution", "db")
    assert output["classes"]["api"] == pytest.approx(
        {
            "throughput": 2,
            "response_time": 0.5,
            "waiting_time": 0.25,
            "blocking": 0,
            "service_level": 1 - 0.5 / math.e,
            "p95": 0.5 * math.log(20),
            "p99_9": 0.5 * math.log(1000),
        }
    )
    assert output["stations"]["db"]["servers"] == 1
    assert output["distributions"]["db"]["probability"][:3] == pytest.approx([0.5, 0.25, 0.125])
    assert "approximate" not in output
    assert "as exponential, and a demand as one visit" in qjax("solve", "timed.toml")


def test_new_results_come_after_the_old():
    paths = files.read("timed.toml").result_paths
    assert paths[paths.index("cut") + 1] == "classes.api.waiting_time"


def test_a_sweep_marks_only_the_points_and_results_that_are_approximate(qjax_json):
    varied = "--vary", "stations.cache.demand=0,1e-9"
    output = qjax_json("sweep", "shared.toml", *varied, "--of", "classes.api.p95", "--of", "cut")
    assert [point["status"] for point in output["points"]] == ["ok", "approximate (percentiles)"]
    assert output["approximate_results"] == ["classes.api.p95"]
    assert output["points"][1]["classes.api.p95"] == pytest.approx(0.5 * math.log(20))


def test_a_fit_to_a_percentile_finds_the_demand_and_says_that_it_is_approximate(qjax_json):
    rows = [f"{rate},{math.log(20) / (5 - rate)}" for rate in (1, 2, 3)]
    Path("load.csv").write_text("\n".join(["classes.api.arrival_rate,classes.api.p95", *rows]))
    output = qjax_json("fit", "shared.toml", "load.csv", "--vary", "stations.db.demand")
    assert output["parameters"]["stations.db.demand"] == pytest.approx(0.2)
    assert output["approximate_results"] == ["classes.api.p95"]


def test_the_call_centre_needs_thirteen_agents(qjax_json):
    output = qjax_json("optimize", str(examples.path("impatient-callers")))
    assert (output["parameters"], output["proven"]) == ({"stations.agents.servers": 13}, True)
    assert output["constraints"][0]["left"] == pytest.approx(0.8581777000, abs=1e-10)


def test_three_tiers_are_sized_for_a_percentile(qjax_json):
    # Narrower ranges and one percentile spare most of the solves.
    text = (
        examples.text("three-tiers").replace("[50, 95, 99]", "[95]").replace("[1, 20]", "[8, 10]")
    )
    Path("tiers.toml").write_text(text)
    output = qjax_json("optimize", "tiers.toml")
    # Simulation gives these servers a p95 of 0.96, and 8 app or 2 db servers more than 1.2.
    assert [*output["parameters"].values()] == [180, 1, 9, 3]
    assert output["approximate_results"] == ["classes.users.p95"]


@pytest.mark.parametrize(
    ("result", "words"),
    [
        ("p95", "percentiles = [95]"),
        ("p99.9", "percentiles = [99.9]"),
        ("service_level", "Add wait_target"),
        ("abandonment", "Add patience"),
    ],
)
def test_a_result_without_its_key_names_the_key(qjax, result, words):
    path = f"classes.api.{result}"
    assert words in qjax("grad", "queue.toml", "--of", f"2 * {path}", status=2)
    varied = "--vary", "classes.api.arrival_rate=1,2"
    assert words in qjax("sweep", "queue.toml", *varied, "--of", path, status=2)
    with pytest.raises(ModelError, match=words.replace("[", r"\[")):
        files.read("queue.toml").solve()[path]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("percentiles = [95, 100]", "percentiles.1 is 100"),
        ("wait_target = -1", "wait_target is -1"),
        ("patience = 0", "patience is 0"),
    ],
)
def test_a_bad_value_is_refused_by_its_path(qjax, line, words):
    Path("bad.toml").write_text(
        f"[stations.db]\ndemand = 1\n[classes.a]\narrival_rate = 0.1\n{line}"
    )
    assert words in qjax("solve", "bad.toml", status=2)
