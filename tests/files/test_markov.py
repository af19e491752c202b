"""Files with kind = "markov": their examples, their expressions, and the tasks on them."""

import math
from fractions import Fraction

import numpy as np
import pytest

import qjax
from qjax import examples, files, optimize
from qjax._text.expression import Vocabulary


def example(name):
    return files.read(examples.path(name))


def erlang_b(servers, load):
    return (
        load**servers
        / math.factorial(servers)
        / sum(load**k / math.factorial(k) for k in range(servers + 1))
    )


def erlang_c_queue(servers, load):
    blocking = erlang_b(servers, load)
    waits = servers * blocking / (servers - load * (1 - blocking))
    return waits * load / (servers - load)


def in_orbit(arrival, service=1.0, retry=0.5):
    load = arrival / service
    return load * (load + arrival / retry) / (1 - load)


def centre(**changes):
    document = {
        "kind": "markov",
        "parameters": {"arrival": 9.0, "service": 1.0},
        "counts": {"servers": 10},
        "state": {"calls": math.inf},
        "events": {
            "arrive": {"rate": "arrival", "change": {"calls": 1}},
            "finish": {"rate": "service * min(calls, servers)", "change": {"calls": -1}},
        },
        "measures": {"waiting": "max(calls - servers, 0)"},
    }
    return document | changes


def with_arrivals(**keys):
    events = centre()["events"]
    return centre(events=events | {"arrive": events["arrive"] | keys})


@pytest.mark.parametrize(
    ("name", "values", "path", "answer"),
    [
        ("blocking-tandem", {"counts.room": 30}, "measures.jobs", 15.0330417652),
        ("two-priorities", {}, "state.urgent.mean", 0.2 / 0.8),
        ("two-priorities", {}, "measures.routine_time", 1 / (0.8 * 0.5)),
        ("trunk-reservation", {}, "measures.wide_blocking", 0.3352426892),
        ("trunk-reservation", {}, "measures.narrow_blocking", 0.3352426892),
        ("retrial-queue", {}, "measures.in_orbit", in_orbit(0.7)),
        ("machine-repair", {}, "measures.crew_idle", erlang_b(10, Fraction(10))),
    ],
)
def test_each_example_has_its_known_answer(name, values, path, answer):
    results = example(name).with_values(values).solve()
    assert results.converged
    assert results[path] == pytest.approx(float(answer), rel=2e-10)


def test_the_tandem_with_no_buffers_has_the_throughput_of_the_exclusion_process():
    """Derrida and others (1993): (L + 2)/(4L + 2) for L sites, where all rates are 1."""
    file = example("blocking-tandem")
    results = file.with_values(dict.fromkeys(file.parameters, 1.0) | {"counts.room": 1}).solve()
    assert results["events.paint.throughput"] == pytest.approx(5 / 14, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("n < 2", 0),
        ("n <= 2 and n ≥ 2 and n = 2 and n != 3", 1),
        ("1 < n < 3", 1),
        ("3 > n > 2", 0),
        ("(n > 1) + (n > 0) - (n > 5)", 2),
        ("-(n > 1)", -1),
        ("not n == 3 and not not n", 1),
        ("n == 2 or n == 3 and n == 4", 1),
        ("NOT(n) OR notes-1 > order", 1),
        ("max(n > 1, 0.5) * 4", 4),
    ],
)
def test_comparisons_and_logic_follow_pythons_rules(text, value):
    names = {"n": 2, "notes": 7, "order": 5}
    assert Vocabulary(names).formula(text, "x").evaluate(names.__getitem__) == value


BAD = {
    "arival is not a variable, a parameter or a count. Did you mean arrival": with_arrivals(
        rate="arival"
    ),
    "__import__ is not a function": with_arrivals(rate="__import__('os').getpid()"),
    "events.arrive.rate is -1": with_arrivals(rate=-1),
    r"events.arrive.rate is -9 in the state \(calls = 0\)": with_arrivals(rate="-arrival"),
    "events.arrive.when reads the parameter arrival": with_arrivals(when="calls < arrival"),
    "Write and, or and not as words": with_arrivals(when="calls < 3 && calls > 1"),
    "Too many comparisons": with_arrivals(when="0 < (" * 24 + "calls" + ") < 2" * 24),
    "events.arrive.change.calls is 0.5": with_arrivals(change={"calls": 0.5}),
    "events.arrive.change names 'cals'": with_arrivals(change={"cals": 1}),
    "Write the condition as when": with_arrivals(guard="calls < 3"),
    "state.calls is 2.5": centre(state={"calls": "servers / 4"}),
    "state.calls reads arrival, which is not a count": centre(state={"calls": "arrival"}),
    "start.calls is 30": centre(state={"calls": 20}, start={"calls": "3 * servers"}),
    "counts.calls has the name of a variable": centre(counts={"calls": 1, "servers": 1}),
    "counts.not has a name that expressions use": centre(counts={"not": 1, "servers": 1}),
    "calls grows without end": centre(counts={"servers": 8}),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_refused_by_name(message):
    with pytest.raises(qjax.ModelError, match=message):
        files.from_document(BAD[message]).solve()


def test_a_file_reads_back_from_its_own_document():
    file = example("trunk-reservation")
    assert files.from_document(file.document).solve().to_dict() == file.solve().to_dict()


def test_a_level_that_is_too_low_is_reported():
    results = files.from_document(centre(level={"calls": 30})).solve()
    assert not results.converged
    assert "cut at calls = 30" in " ".join(results.notes)


def test_gradients_and_one_more_server_follow_erlangs_formula():
    file = files.from_document(centre())
    slope = erlang_c_queue(10, 9 + 1e-20j).imag * 1e20
    found = optimize.sensitivity(file, "measures.waiting").gradient
    assert found == pytest.approx({"parameters.arrival": slope, "parameters.service": -9 * slope})
    more = optimize.one_more(file, "measures.waiting")["counts.servers"]
    assert more.value == pytest.approx(erlang_c_queue(11, 9), rel=1e-11)


def test_sizing_passes_over_unstable_counts_and_starts_from_one():
    table = {
        "minimize": "counts.servers",
        "subject_to": "measures.waiting <= 0.5",
        "vary": {"counts.servers": [7, 20]},
    }
    best = optimize.run(files.from_document(centre(counts={"servers": 8}, optimize=table)))
    least = next(n for n in range(10, 21) if erlang_c_queue(n, 9) <= 0.5)
    assert (best.parameters, best.proven) == ({"counts.servers": least}, True)


def test_a_sweep_solves_alone_the_points_that_need_a_higher_cut():
    loads = np.array([0.3, 0.9, 0.999, 1.5])
    found = optimize.sweep(example("retrial-queue"), {"parameters.arrival": loads})
    np.testing.assert_allclose(
        found["measures.in_orbit"], [*in_orbit(loads[:3]), np.nan], rtol=1e-9
    )
    assert "orbit grows without end" in found.status[3]


def test_the_best_rate_of_the_retrial_queue_is_that_of_its_closed_form():
    from scipy.optimize import minimize_scalar

    right = minimize_scalar(lambda x: 10 * x + in_orbit(0.7, x), (0.8, 1.1, 3), tol=1e-10)
    best = optimize.run(example("retrial-queue"))
    assert best.converged
    assert best.parameters["parameters.service"] == pytest.approx(right.x, rel=1e-6)
