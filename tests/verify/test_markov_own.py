"""A user's own chains: `check` raises no false alarm, and claims of one's own work on them."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

from qjax import ModelError, markov, verify
from qjax.markov import Chain, Event, formulas
from qjax.verify import _runner, markov_chains
from qjax.verify.markov_chains import _case

QUEUE = {"arrive": Event(lambda s, p: p, {"n": 1}), "leave": Event(1.0, {"n": -1})}
FIXED = {"arrive": Event(0.5, {"n": 1}), "leave": Event(1.0, {"n": -1})}


def judged(chain, *names):
    """Some of the claims that `check` runs: each takes seconds to compile."""
    case = markov_chains.case_of(chain)
    return [_runner._judge(verify.claims(f"markov/{name}")[0], [case]) for name in names]


def skipped(report):
    assert report.ok, report
    return {each.id.removeprefix("markov/"): each.reason for each in report.skipped}


def test_check_takes_three_routes_in_each_parameter_of_an_unbounded_chain():
    events = {
        "arrive": Event(lambda s, p: p["arrival"], {"n": 1}),
        "leave": Event(lambda s, p: p["service"] / s["n"] + s["n"], {"n": -1}),
    }
    measures = {"moments": lambda s, p: jnp.array([s["n"], p["service"] * s["n"] ** 2])}
    chain = Chain({"n": math.inf}, events, {"arrival": 2.0, "service": 1.0}, measures=measures)
    solve, jacobian, level = judged(chain, "solve", "jacobian", "level")
    assert [each.verdict for each in (solve, jacobian, level)] == ["holds"] * 3
    for name in ("arrival", "service"):
        (found,) = (f for f in jacobian.findings if f"moments along {name}" in f.what)
        assert {"closed form", "forward mode", "reverse mode", "oracle"} <= set(found.routes)


def test_a_chain_of_one_state_passes():
    report = verify.check(markov.from_generator([[0.0]]))
    assert "solve" not in skipped(report)


def test_a_chain_in_plain_python_with_no_parameters_skips_only_their_derivatives():
    leave = Event(lambda s, p: [1, 2, 2][s["n"] - 1] if s["n"] else 1 / 0, {"n": -1})
    reasons = skipped(verify.check(Chain({"n": 3}, FIXED | {"leave": leave})))
    assert "no parameter" in reasons["jacobian"]
    assert not {"solve", "passage", "9", "11", "12", "rate-derivative"} & set(reasons)


def test_several_closed_classes_leave_the_passages():
    events = {
        "win": Event(0.6, {"n": 1}, lambda s: s["n"] > 0),
        "lose": Event(1.0, {"n": -1}, lambda s: s["n"] < 3),
    }
    reasons = skipped(verify.check(Chain({"n": 3}, events, start={"n": 1})))
    assert "several closed classes" in reasons["solve"]
    assert not {"transient", "passage", "absorption"} & set(reasons)


def test_a_rate_of_0_that_would_open_a_trap_is_not_differentiated():
    events = {"fail": Event(lambda s, p: p, {"n": 1})}
    solve, jacobian = judged(Chain({"n": 1}, events, 0.0), "solve", "jacobian")
    assert solve.verdict == "holds"
    assert "no parameter" in jacobian.reason


def test_an_unstable_chain_is_checked_up_to_a_cut():
    chain = Chain({"n": math.inf}, {"arrive": FIXED["arrive"]})
    transient, level = judged(chain, "transient", "level")
    assert transient.verdict == "holds"
    assert "no level" in level.reason


def test_a_passage_that_meets_a_low_cut_passes():
    events = {"arrive": FIXED["arrive"], "end": Event(1.0, {"done": 1})}
    chain = Chain({"n": math.inf, "done": 1}, events, level={"n": 1})
    assert [each.verdict for each in judged(chain, "passage", "absorption")] == ["holds"] * 2


def test_a_chain_too_large_for_the_oracle_keeps_the_other_routes(monkeypatch):
    monkeypatch.setattr(_case, "_MOST_STATES", 3)
    chain = Chain({"n": 4}, QUEUE, 0.5, measures={"length": lambda s, p: s["n"]})
    report = verify.check(chain)
    assert "too large for the oracle" in skipped(report)["solve"]
    (outcome,) = report.outcomes
    assert set(outcome.routes) == {"closed form", "autodiff", "forward mode", "reverse mode"}
    assert outcome.notes[-1].endswith("so it was left out.")


def test_a_bad_rate_is_refused_and_fails_no_claim():
    with pytest.raises(ModelError, match=r"events\.arrive\.rate is -1"):
        verify.check(Chain({"n": 2}, QUEUE, -1.0))


def blocking(load):
    return markov.expectation(Chain({"n": 2}, QUEUE, load), lambda s, p: s["n"] == 2).value


def blocking_slope(load):
    return load * (2 + load) / (1 + load + load**2) ** 2


def test_refute_finds_a_load_at_which_blocking_passes_a_half():
    claim = verify.Claim.from_violation("mine/1", "B ≤ 1/2", lambda x: blocking(x) - 0.5, 0.1, 1.7)
    (outcome,) = verify.run(claim).outcomes
    assert outcome.verdict == "failed"
    assert (1 + 5**0.5) / 2 < float(outcome.findings[0].what) <= 1.7


def test_a_true_gradient_holds_as_a_claim():
    assert verify.run(verify.Claim.from_gradient("mine/2", "B′", blocking, blocking_slope, 0.1, 2))


def test_cross_check_takes_a_chain_as_its_point():
    def full(s, p):
        return s["n"] == 2

    def mean(chain):
        return markov.expectation(chain, full).value

    def claimed(chain):
        return np.sum(formulas.rate_derivative(chain, full)["arrive"])

    chain = Chain({"n": 2}, QUEUE, 0.7)
    assert verify.cross_check(mean, claimed, chain)
    assert verify.cross_check(mean, 1.01 * blocking_slope(0.7), chain).disagreeing == ("claimed",)
