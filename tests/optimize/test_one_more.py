"""The effect of one more of each count, and derivatives that are only rounding noise."""

import pytest

from qjax import examples, files, optimize


def test_one_more_machine_or_repairer():
    """With think time 2 and repairs of 1, the throughputs follow from birth and death weights."""
    file = files.from_document(
        {"classes": {"m": {"population": 2, "think_time": 2}}, "stations": {"r": {"demand": 1}}}
    )
    found = optimize.one_more(file, "classes.m.throughput")
    assert [(path, each.count) for path, each in found.items()] == [
        ("classes.m.population", 2),
        ("stations.r.servers", 1),
    ]
    assert [each.value for each in found.values()] == pytest.approx([15 / 19, 2 / 3], rel=1e-12)
    assert [each.change for each in found.values()] == pytest.approx([18 / 95, 1 / 15], rel=1e-12)


def test_one_more_unit_of_a_link_follows_erlang_b_and_a_call_keeps_its_width():
    call = {"arrival_rate": 3, "service_rate": 1, "uses": {"link": 1}}
    file = files.from_document({"kind": "loss", "resources": {"link": 1}, "services": {"a": call}})
    found = optimize.one_more(file, "services.a.blocking")
    assert list(found) == ["resources.link"]
    assert found["resources.link"].change == pytest.approx(9 / 17 - 3 / 4, rel=1e-12)


def test_a_count_that_cannot_rise_gives_its_reason():
    file = files.from_document(
        {
            "classes": {"a": {"arrival_rate": 1}, "b": {"arrival_rate": 1}},
            "stations": {
                "stack": {"discipline": "lcfs", "service_time": {"a": 0.1, "b": 0.2}},
                "db": {"demand": 0.25},
            },
        }
    )
    found = optimize.one_more(file, "stations.db.customers")
    assert found["stations.db.servers"].value == pytest.approx(8 / 15, rel=1e-12)
    assert found["stations.stack.servers"].change is None
    assert "no product form" in found["stations.stack.servers"].reason


def test_what_cannot_affect_a_result_has_exactly_no_effect():
    """Jackson's theorem: each station of an open network is a queue of its own."""
    file, of = files.read(examples.path("support-desk")), "stations.triage.customers"
    gradient = optimize.sensitivity(file, of).gradient
    affects = {path for path, derivative in gradient.items() if derivative}
    assert affects == {"classes.new.arrival_rate", "stations.triage.service_time"}
    changes = {path for path, each in optimize.one_more(file, of).items() if each.change}
    assert changes == {"stations.triage.servers"}


def test_a_tiny_derivative_that_is_real_is_kept():
    """The response time is τ/(1 − λτ), and the constant makes every elasticity tiny."""
    file = files.from_document(
        {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
    )
    found = optimize.sensitivity(file, "1 + 1e-30 * classes.api.response_time")
    assert list(found.gradient.values()) == pytest.approx([4e-30, 0.25e-30], rel=1e-12, abs=0)
