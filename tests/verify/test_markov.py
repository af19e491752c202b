"""The claims on chains hold, and fail where a fault is planted in `qjax.markov`.

One file has both, so that they share their compiled programs.
"""

import dataclasses

import jax
import numpy as np
import pytest

from qjax import markov, verify
from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.reduction import StateReduction
from qjax.markov import _levels, _long_run, _search, formulas
from qjax.verify.markov_chains import _chains, _derivatives

WRONG = 1 + 1e-6
FORMULAS = {"potentials": "9", "rate_derivative": "rate-derivative"}
FORMULAS |= {"difference": "11", "derivative": "12"}


@pytest.fixture(autouse=True)
def solve_afresh():
    """A case keeps its solution, which would hide a fault or pass it on."""
    yield
    for case in _chains.cases(0, False):
        vars(case).pop("solution", None)


def failures(name, *chains):
    """What a claim finds wrong: on the named chains, or else on all of its own."""
    (claim,) = verify.claims(f"markov/{name}")
    if chains:
        chosen = [getattr(_chains.chains(0, False), chain) for chain in chains]
        claim = dataclasses.replace(claim, cases=lambda *_: chosen)
    (outcome,) = verify.run(claim).outcomes
    assert outcome.findings
    return [each for each in outcome.findings if not each.error <= claim.tolerance]


def spoil(monkeypatch, owner, name, change):
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: change(real(*args, **options)))


def scaled(result, factor=WRONG):
    return jax.tree.map(lambda x: factor * x, result)


@pytest.mark.parametrize("claim", verify.claims("markov"), ids=lambda claim: claim.id)
def test_the_claim_holds(claim):
    (outcome,) = verify.run(claim).outcomes
    assert outcome.verdict == "holds", outcome.notes
    if claim.id in ("markov/jacobian", "markov/12"):
        assert {"closed form", "forward mode", "reverse mode", "oracle"} <= set(outcome.routes)


def test_a_rate_of_0_is_differentiated_under_each_way_of_factoring_the_tandem():
    chains = _chains.chains(0, False)
    for case in (chains.small, chains.wide):
        ((_, change, _),) = _derivatives._directions(case)
        assert (case.x == 0).any()
        assert change.all()


@pytest.mark.parametrize(
    ("function", "field"),
    [
        ("solve", "distribution"),
        ("solve", "throughput"),
        ("expectation", "value"),
        ("transient", "value"),
        ("passage", "mean"),
        ("passage", "cdf"),
        ("passage", "probability"),
        ("absorption", "value"),
    ],
)
def test_one_wrong_field_fails_its_claim(function, field, monkeypatch):
    def change(result):
        return dataclasses.replace(result, **{field: scaled(getattr(result, field))})

    spoil(monkeypatch, markov, function, change)
    found = failures(function, "small")
    assert any(field in each.what for each in found)


def test_a_new_field_with_no_oracle_value_fails(monkeypatch):
    monkeypatch.setattr(markov.Solution, "novel", property(lambda _: 1.0), raising=False)
    assert "novel" in failures("solve", "small")[0].detail


@pytest.mark.parametrize("name", formulas.__all__)
def test_every_formula_has_a_claim_that_a_fault_in_it_fails(name, monkeypatch):
    spoil(monkeypatch, formulas, name, scaled)
    assert failures(FORMULAS[name], "small")


def test_states_listed_without_their_conditions_fail(monkeypatch):
    def careless(state, level, start, changes, conditions, stop):
        return real(state, level, start, changes, dict.fromkeys(conditions), stop)

    real = _search.Search
    monkeypatch.setattr(_search, "Search", careless)
    assert any("`distribution`" in each.what for each in failures("solve", "small"))


@pytest.mark.parametrize("method", ["solve_transposed", "solve_with_differences"])
@pytest.mark.parametrize(("factors", "chain"), [(StateReduction, "narrow"), (CensoredLU, "wide")])
def test_a_fault_in_one_mode_of_one_algorithm_fails(factors, chain, method, monkeypatch):
    spoil(monkeypatch, factors, method, lambda x: scaled(x, 1.001))
    assert any("derivative" in each.what for each in failures("jacobian", chain))


def test_probabilities_that_are_right_only_to_1e_16_fail(monkeypatch):
    def blurred(result):
        return dataclasses.replace(result, distribution=np.maximum(result.distribution, 1e-17))

    spoil(monkeypatch, markov, "solve", blurred)
    assert len(failures("tiny")) == 2


def test_a_bracket_that_is_too_narrow_fails(monkeypatch):
    spoil(monkeypatch, _long_run.LongRun, "_bracket", lambda widths: scaled(widths, 1e-9))
    assert any("`error`" in each.what for each in failures("bracket"))


def test_a_cut_that_stops_growing_too_soon_fails(monkeypatch):
    monkeypatch.setattr(_levels, "_FIRST_STATES", 32)
    monkeypatch.setattr(_levels, "_grown", lambda *_: None)
    assert failures("unbounded")
