"""The verdicts on Xia, Chen and Cao, their oracle, and that planted faults change the verdicts."""

import dataclasses
import itertools
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from qjax import control, verify
from qjax.cli import main
from qjax.control import formulas
from qjax.verify.oracles.control import Chain, all_states
from qjax.verify.xia_chen_cao import _case, _online, case_of
from qjax.verify.xia_chen_cao import _tables as paper

ERRATA = {
    "theorem-3.3": "likely scan damage",
    "table-1": "a plain typo",
    "realization-probability": "wrong as stated",
    "algorithm-2": "an assumption that the paper makes elsewhere",
}
HOLDING = {
    *("4", "7", "9", "11", "12", "13", "19", "20", "22", "23", "24", "25", "26", "29", "31-33"),
    *("theorem-3.1", "theorem-3.2", "lemma-4.1", "theorem-4.1", "time-average-policy"),
    *("table-1-estimates", "table-2", "figure-1", "algorithm-1-online"),
    *("solve", "jacobian", "potentials", "formulas"),
}
OWN_NETWORKS = {
    *("network", "slow-mixing", "simulate", "estimate", "online-policy"),
    *("finite-actions", "bounded-actions", "optimize"),
}


@pytest.fixture(scope="module")
def claims():
    result = CliRunner().invoke(main, ["verify", "xia-chen-cao", "--json"])
    assert result.exit_code == 0, result.output
    return {c["id"].split("/")[1]: c for c in json.loads(result.stdout)["claims"]}


def test_the_command_gives_every_claim_its_verdict(claims):
    verdicts = {name: claim["verdict"] for name, claim in claims.items()}
    holding = dict.fromkeys(HOLDING | OWN_NETWORKS, "holds")
    assert verdicts == dict.fromkeys(ERRATA, "erratum") | holding
    assert {name: claims[name]["erratum_kind"] for name in ERRATA} == ERRATA
    modes = {"autodiff", "forward mode", "reverse mode", "oracle"}
    for name in ("4", "12"):
        assert set(claims[name]["routes"]) == {"closed form", *modes}
    for name in ("jacobian", "potentials"):
        assert set(claims[name]["routes"]) >= modes
    for name in ("theorem-4.1", "time-average-policy", "table-2"):
        assert "linear program" in claims[name]["routes"]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("4", "adds η^(I) π(n) ∂f(n)/∂μ_k,n"),
        ("25", "see xia-chen-cao/theorem-3.3"),
        ("theorem-3.3", "printed -0.333333333, oracle -0.25"),
        ("table-1", "printed 0, closed form -0.0697"),
        ("realization-probability", "solver -1, oracle -1"),
        ("algorithm-1-online", "only 10 of the 21 states"),
    ],
)
def test_the_notes_give_the_counterexample_or_the_remark(name, values, claims):
    assert values in " ".join(claims[name]["notes"])


def changed(change):
    return lambda real: lambda *args, **options: change(real(*args, **options))


def scaled(factor):
    return changed(lambda value: factor * np.asarray(value))


def field_scaled(field, factor):
    def change(result):
        new = {field: factor * np.asarray(getattr(result, field))}
        if dataclasses.is_dataclass(result):
            return dataclasses.replace(result, **new)
        return result._replace(**new)

    return changed(change)


def without_partial(real):
    return lambda net, cost, partial: real(net, cost)


def with_old_prefactor(real):
    def wrong(net, other, *args, **options):
        old, new = (float(control.solve(each).throughput) for each in (net, other))
        return float(real(net, other, *args, **options)) * new / old

    return wrong


def stopped_early(real):
    def wrong(*args):
        return dataclasses.replace(real(*args, max_steps=1), converged=True, certificate=0.0)

    return wrong


def without_learning(real):
    return lambda *args, **options: real(*args, **options, iterations=0)


@pytest.mark.parametrize(
    ("name", "module", "function", "fault"),
    [
        ("4", formulas, "rate_derivative", without_partial),
        ("4", formulas, "rate_derivative", scaled(1 + 1e-6)),
        ("4", formulas, "rate_derivative", scaled(np.nan)),
        ("9", control, "potentials", scaled(1 + 1e-6)),
        ("11", formulas, "time_average_difference", lambda _: formulas.time_average_derivative),
        ("12", formulas, "time_average_derivative", lambda _: formulas.time_average_difference),
        ("13", formulas, "bridge", scaled(-1)),
        ("19", formulas, "time_average_difference_by_factors", scaled(1 + 1e-6)),
        ("25", formulas, "customer_average_difference", with_old_prefactor),
        ("26", formulas, "customer_average_difference", with_old_prefactor),
        ("29", control, "solve", field_scaled("queue_length", 1 + 1e-6)),
        ("31-33", control, "realization_factors", changed(lambda c: np.asarray(c)[:, ::-1])),
        ("theorem-3.1", control, "realization_factors", scaled(1 + 1e-6)),
        ("theorem-3.2", formulas, "time_per_customer_difference", scaled(-1)),
        ("theorem-3.3", formulas, "customer_average_difference", with_old_prefactor),
        ("lemma-4.1", control, "realization_factors", scaled(-1)),
        ("theorem-4.1", control, "policy_iteration", stopped_early),
        ("time-average-policy", control, "policy_iteration", stopped_early),
        ("table-1", control, "realization_factors", scaled(1 + 1e-4)),
        ("table-1-estimates", control, "realization_factors", scaled(1.005)),
        ("table-2", control, "policy_iteration", stopped_early),
        ("figure-1", control, "solve", field_scaled("time_average", 1 + 1e-6)),
        ("algorithm-2", control, "estimate", field_scaled("realization_factors", 1.01)),
        ("algorithm-2", control, "estimate", field_scaled("standard_error", 3)),
        ("algorithm-1-online", control, "online_policy_iteration", without_learning),
    ],
)
def test_a_planted_fault_fails_its_claim(name, module, function, fault, monkeypatch):
    monkeypatch.setattr(module, function, fault(getattr(module, function)))
    try:
        assert verify.run(f"xia-chen-cao/{name}").outcomes[0].verdict == "failed"
    finally:
        # The cases keep what they have solved, and so might keep the fault.
        _case.cases.cache_clear()


def test_the_printed_algorithm_2_would_fail_its_claim(monkeypatch):
    def limit(net, costs, seed):
        chain = Chain(net.routing, net.states)
        factors = chain.realization_factors(np.asarray(net.rates), costs, on_waking=False)
        return factors, real(net, costs, seed)[1]

    real = _online._estimate
    monkeypatch.setattr(_online, "_estimate", limit)
    assert not verify.run("xia-chen-cao/algorithm-2").ok


def test_a_model_is_checked_with_its_own_cost():
    model = control.Problem(paper.ROUTING, 5, paper.RATES, cost=lambda n, mu: n @ mu**2 + n[1])
    report = verify.check(model)
    assert report.ok
    assert {skipped.id.split("/")[1] for skipped in report.skipped} == {
        *("table-1", "table-1-estimates", "table-2", "figure-1"),
        *("algorithm-2", "algorithm-1-online", *OWN_NETWORKS),
    }
    expected = (paper.STATES * paper.RATES**2).sum(1) + paper.STATES[:, 1]
    np.testing.assert_allclose(_case.case_of(model).f, expected, rtol=1e-14)


def test_a_model_too_large_for_the_oracle_is_checked_by_two_routes_and_says_so(monkeypatch):
    monkeypatch.setattr(_case, "_MOST_STATES", 20)
    report = verify.check(control.Network(paper.ROUTING, 5, [1e-3, 1, 1e3]))
    outcomes = {outcome.id: outcome for outcome in report.outcomes}
    assert report.ok
    routes = set(outcomes["xia-chen-cao/4"].routes)
    assert routes == {"closed form", "autodiff", "forward mode", "reverse mode"}
    assert "oracle" in outcomes["xia-chen-cao/4"].notes[-1]
    assert "default cost" in outcomes["xia-chen-cao/4"].findings[0].what
    assert "oracle" in dict(report.skipped)["xia-chen-cao/theorem-4.1"]


def test_the_oracle_gives_the_product_form_at_constant_rates():
    rates = np.array([1.0, 2.0, 0.5])
    weights = ((np.array([86, 85, 60]) / rates) ** paper.STATES).prod(1)
    averages = Chain(paper.ROUTING, paper.STATES).averages(np.tile(rates, (21, 1)), np.ones(21))
    np.testing.assert_allclose(averages.distribution, weights / weights.sum(), rtol=1e-11)


@pytest.mark.parametrize("criterion", ["customer", "time"])
def test_the_linear_program_finds_the_best_of_all_policies(criterion):
    rng, states = np.random.default_rng(0), np.arange(3)
    chain = Chain([[0.3, 0.7], [0.9, 0.1]], all_states(2, 2))
    actions, costs = rng.uniform(0.2, 3, (3, 3, 2)), rng.normal(size=(3, 3))
    least = min(
        getattr(chain.averages(actions[a, states], costs[a, states]), f"{criterion}_average")
        for a in itertools.product(range(3), repeat=3)
    )
    assert chain.least_average(actions, costs, criterion) == pytest.approx(least, rel=1e-10)


@pytest.mark.parametrize("on_waking", [True, False])
def test_the_oracle_gives_the_mean_effect_of_a_delay_under_each_reading_of_algorithm_2(on_waking):
    """Steps 3 and 4 are followed forward, with the mean delays of the paths in each state."""
    chain, rates = Chain(paper.ROUTING, paper.STATES), paper.RATES
    costs, start = paper.STATES[:, 0] * 1.0, chain.row[1, 0, 4]
    delays, effect = np.zeros(rates.shape), 0.0
    delays[start, 0] = 1
    moves = list(zip(chain.source, chain.server, chain.destination, chain.target, strict=True))
    total = chain.total_rate(rates)
    for _ in range(200):
        before, delays = delays, np.zeros(rates.shape)
        for n, i, j, after in moves:
            delay = before[n] * rates[n, i] * paper.ROUTING[i, j] / total[n]
            wakes = not chain.busy[n, j]
            kappa = rates[n] / rates[after] if on_waking or not wakes else np.ones(3)
            kappa[j] *= not wakes
            delays[after] += (1 - kappa) * delay[i] + kappa * delay
            effect += (costs[n] - costs[after]) * delay[i]
    effect += costs @ ((delays * rates * chain.busy).sum(1) / total)
    exact = chain.realization_factors(rates, costs, on_waking)[start, 0]
    assert effect == pytest.approx(exact, abs=1e-6)


def test_the_oracle_refuses_a_list_with_a_state_missing():
    with pytest.raises(ArithmeticError, match="list of states"):
        Chain(paper.ROUTING, paper.STATES[1:])


def valid_model(seed, number):
    study = runpy.run_path(Path(__file__).parents[2] / "benchmarks/valid_models/control.py")
    return next(itertools.islice(study["models"](seed), number, None))[1]


def test_a_claim_that_floats_cannot_settle_on_a_users_model_is_skipped():
    report = verify.check(valid_model(78, 42))
    reasons = {skipped.id: skipped.reason for skipped in report.skipped}
    assert report.ok
    assert "64-bit floats" in reasons["xia-chen-cao/theorem-3.1"]


def test_the_linear_program_raises_no_false_alarm_on_rates_far_apart():
    net = valid_model(77, 32)
    (claim,) = verify.claims("xia-chen-cao/time-average-policy")
    assert verify.run(dataclasses.replace(claim, cases=lambda seed, thorough: [case_of(net)])).ok
