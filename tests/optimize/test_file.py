"""Sensitivities and optima of model files, against the closed forms of M/M/1 queues."""

import math

import pytest

from qjax import ModelError, examples, files, optimize

DEMAND, RATE = "stations.db.demand", "classes.api.arrival_rate"
TIME = "classes.api.response_time"


def queue(**table):
    """λ = 2 and τ = 0.25, so the response time is τ/(1 − λτ) = 0.5."""
    document = {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
    return files.from_document(document | ({"optimize": table} if table else {}))


def split(row, **table):
    """Arrivals at rate 1 leave a hub of no delay for queues of rates 4, 2 and 1.25."""
    times = {"hub": 0.0, "a": 0.25, "b": 0.5, "c": 0.8}
    document = {
        "classes": {"api": {"arrival_rate": 1}},
        "stations": {name: {"service_time": time} for name, time in times.items()},
        "routing": {"hub": row},
    }
    return files.from_document(document | ({"optimize": table} if table else {}))


def test_an_expression_is_differentiated_through_results_parameters_and_counts():
    found = optimize.sensitivity(queue(), f"{TIME} + stations.db.servers / {RATE}")
    assert found.value == pytest.approx(1.0, rel=1e-12)
    assert found.gradient == pytest.approx({DEMAND: 4.0, RATE: 0.0}, abs=1e-12)
    assert found.elasticity == pytest.approx({DEMAND: 1.0, RATE: 0.0}, abs=1e-12)
    assert list(found.gradient) == list(found.elasticity) == [DEMAND, RATE]


def test_one_class_of_a_shared_demand_follows_it():
    assert optimize.sensitivity(queue(), f"3 * {DEMAND}.api").gradient == {DEMAND: 3.0, RATE: 0.0}


def test_a_value_of_zero_has_a_gradient_and_no_elasticity():
    found = optimize.sensitivity(queue().with_values({RATE: 0}), "stations.db.utilization")
    assert found.gradient == pytest.approx({RATE: 0.25, DEMAND: 0.0}, abs=1e-14)
    assert found.elasticity == {RATE: None, DEMAND: None}


@pytest.mark.parametrize(
    ("row", "rest"), [((0.5, 0.375, 0.125), (0.75, 0.25)), ((1.0, 0.0, 0.0), (0.5, 0.5))]
)
def test_a_probability_takes_from_the_rest_of_its_row_in_proportion(row, rest):
    a, b, c = (rate / (rate - p) ** 2 for rate, p in zip((4, 2, 1.25), row, strict=True))
    found = optimize.sensitivity(split(dict(zip("abc", row, strict=True))), TIME)
    expected = a - rest[0] * b - rest[1] * c
    assert found.gradient["routing.hub.a"] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("of", "lacks"), [(f"1 / ({RATE} - 2)", "value"), (f"sqrt({RATE} - 2)", "derivative")]
)
def test_what_is_not_finite_is_refused(of, lacks):
    with pytest.raises(ModelError, match=f"^model: .* has no finite {lacks}"):
        optimize.sensitivity(queue(), of)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_target_binds_whatever_its_unit(unit):
    target = f"{0.1 * unit} <= {unit} * {TIME} <= {2 * unit}"
    best = optimize.run(queue(minimize=f"1 / {DEMAND}", subject_to=[target], vary=[DEMAND]))
    assert best.converged
    assert best.parameters == pytest.approx({DEMAND: 0.4}, rel=1e-8)
    assert (best.start_value, best.value) == pytest.approx((4.0, 2.5), rel=1e-8)
    assert [(c.met, c.active) for c in best.constraints] == [(True, False), (True, True)]
    assert best.model_file.solve()[TIME] == pytest.approx(2.0, rel=1e-7)


def test_power_is_greatest_at_half_load():
    table = {"maximize": f"{RATE} / {TIME}", "vary": {RATE: [0.1, 100]}}
    best = optimize.run(queue(**table).with_values({RATE: 3.9}))
    assert (best.parameters[RATE], best.value) == pytest.approx((2.0, 4.0), rel=1e-8)


def test_an_equality_holds_at_the_optimum():
    fixed = ["stations.db.utilization - 0.8 == 0", f"{RATE} >= 1"]
    best = optimize.run(queue(minimize=f"{TIME} + {RATE}", subject_to=fixed, vary=[RATE, DEMAND]))
    assert best.parameters == pytest.approx({RATE: 2.0, DEMAND: 0.4}, rel=1e-7)
    assert [(c.met, c.active) for c in best.constraints] == [(True, True), (True, False)]


def test_an_objective_that_reads_no_result_still_keeps_the_model_stable():
    best = optimize.run(queue(maximize=RATE, vary={RATE: [0, 10]}), max_steps=20)
    assert not best.converged
    assert 3.9 < best.parameters[RATE] < 4


def test_a_whole_row_follows_the_square_root_rule():
    best = optimize.run(files.read(examples.path("load-balancer")))
    spare = (200 - 90) / (10 + 8 + 6)
    expected = [(rate - spare * math.sqrt(rate)) / 90 for rate in (100, 64, 36)]
    assert list(best.parameters.values()) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("c", "most"), [(0.25, 0.75), (0.5, 1.0)])
def test_part_of_a_row_may_take_only_what_the_row_can_give(c, most):
    vary = ["routing.hub.a", "routing.hub.b"]
    table = {"maximize": "2 * routing.hub.a + routing.hub.b", "vary": vary}
    best = optimize.run(split({"a": 0.25, "b": 0.25, "c": c}, **table))
    assert list(best.parameters.values()) == pytest.approx([most, 0.0], abs=1e-9)
    assert best.model_file.value("routing.hub.c") == pytest.approx(1 - most, abs=1e-9)


def test_constraints_that_cannot_be_met_are_named():
    limits = [f"{TIME} <= 0.1", f"{DEMAND} <= 1"]
    best = optimize.run(queue(minimize=DEMAND, subject_to=limits, vary={DEMAND: [0.1, 0.4]}))
    assert (best.status, best.converged, best.feasible) == ("infeasible", False, False)
    assert [c.met for c in best.constraints] == [False, True]
    assert best.constraints[0].left == pytest.approx(0.125, rel=1e-8)
    assert f"fails {TIME} <= 0.1. " in best.message


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, r"no \[optimize\] table"),
        (
            {"minimize": TIME, "vary": ["stations.db.servers"]},
            "servers is a count, so it needs a range",
        ),
        ({"minimize": TIME, "vary": [RATE], "subject_to": TIME}, r"subject_to\.0, at character"),
        ({"minimize": DEMAND, "vary": [f"{DEMAND}.api"]}, "no longer one number"),
        ({"minimize": f"log(-{RATE})", "vary": [RATE]}, r"log\(.*\) is not finite"),
        ({"minimize": TIME, "vary": {RATE: [5, 6]}}, "within the bounds.*db is overloaded"),
    ],
)
def test_a_table_that_cannot_run_is_refused(table, message):
    with pytest.raises(ModelError, match=f"^model: .*{message}"):
        optimize.run(queue(**table))


def test_bounds_that_leave_no_room_for_a_row_are_refused():
    vary = {"routing.hub.a": [0, 0.3], "routing.hub.b": [0, 0.3]}
    with pytest.raises(ModelError, match=r"must sum to 1, but .* from 0 to 0\.6"):
        optimize.run(split({"a": 0.5, "b": 0.5}, minimize=TIME, vary=vary))
