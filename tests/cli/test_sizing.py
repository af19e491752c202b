"""What `optimize` and `grad` print about counts, against the closed forms of M/M/c queues."""

from pathlib import Path

import pytest

from qjax.cli import _grad

SERVERS, TIME = "stations.db.servers", "classes.api.response_time"
# The load is 1.5. Two servers give a response time of 4/7, and three give 11/38.
POOL = f"""
classes.api.arrival_rate = 6
stations.db = {{ demand = 0.25, servers = 2 }}

[optimize]
minimize = "{SERVERS}"
subject_to = ["{TIME} <= 0.3"]
vary = {{ "{SERVERS}" = [1, 8] }}
"""


@pytest.fixture(autouse=True)
def pool(folder):
    Path("pool.toml").write_text(POOL)


def rows(text):
    return [line.split() for line in text.splitlines()]


def test_optimize_says_what_the_start_misses_and_what_is_proven(qjax):
    text = qjax("optimize", "pool.toml")
    assert [SERVERS, "2", "3"] in rows(text)
    assert f"The starting design misses {TIME} <= 0.3: it has 0.571429 against 0.3." in text
    assert "proven best of the 8 within the ranges" in text


def test_an_unstable_file_is_sized_and_saved(qjax_json):
    output = qjax_json("optimize", "pool.toml", "--set", f"{SERVERS}=1", "-o", "best.toml")
    assert output["parameters"] == {SERVERS: 3}
    assert (output["proven"], output["designs"], output["unsolved"]) == (True, 3, 0)
    assert (output["start_feasible"], output["start_value"]) == (False, None)
    assert "is unstable" in output["notes"][0]
    assert qjax_json("solve", "best.toml")["classes"]["api"]["response_time"] == pytest.approx(
        11 / 38
    )


def test_a_nearest_miss_exits_1_and_is_not_saved(qjax):
    Path("pool.toml").write_text(POOL.replace("[1, 8]", "[1, 2]"))
    text = qjax("optimize", "pool.toml", "-o", "best.toml", status=1)
    assert [TIME, "<=", "0.3", "0.571429", "0.3", "NOT", "MET"] in rows(text)
    assert "nearest miss" in text
    assert not Path("best.toml").exists()


def test_running_out_of_designs_exits_1(qjax):
    text = qjax("optimize", "pool.toml", "--max-designs", "1", status=1)
    assert "raise --max-designs" in " ".join(text.split())


def test_a_search_in_real_parameters_also_says_what_the_start_misses(qjax_json):
    output = qjax_json("optimize", "queue.toml", "--set", "stations.db.demand=0.45")
    assert output["notes"] == [f"The starting design misses {TIME} <= 2: it has 4.5 against 2."]
    assert [c["met"] for c in output["start_constraints"]] == [False]
    assert (output["start_feasible"], output["proven"]) == (False, None)


def test_grad_shows_one_more_server_apart_from_the_derivatives(qjax, qjax_json):
    assert [SERVERS, "2", "0.289474", "-0.281955"] in rows(qjax("grad", "pool.toml", "--of", TIME))
    output = qjax_json("grad", "pool.toml", "--of", TIME)
    value, change = (pytest.approx(x, rel=1e-12) for x in (11 / 38, 11 / 38 - 4 / 7))
    assert output["one_more"] == {
        SERVERS: {"count": 2, "value": value, "change": change, "reason": None}
    }
    assert SERVERS not in output["gradient"]


def test_grad_leaves_out_the_counts_on_request_or_for_a_large_model(qjax, qjax_json, monkeypatch):
    assert qjax_json("grad", "queue.toml", "--of", TIME, "--no-counts")["one_more"] is None
    monkeypatch.setattr(_grad, "_MOST_COUNTS", 0)
    assert "--counts adds" in qjax("grad", "queue.toml", "--of", TIME)
