"""Faults planted in `qjax.control` fail the claims that check its public functions."""

import dataclasses

import jax
import numpy as np
import pytest

from qjax import control, verify
from qjax._ctmc import censored_lu
from qjax.control import formulas
from qjax.verify.oracles.control import Chain, all_states
from qjax.verify.oracles.control_cycle import solve_cycle
from qjax.verify.xia_chen_cao import _case


def outcome(name):
    _case.cases.cache_clear()
    try:
        return verify.run(f"xia-chen-cao/{name}").outcomes[0]
    finally:
        # The cases keep what they have solved, and so might keep the fault.
        _case.cases.cache_clear()


def test_a_plain_solve_in_place_of_the_transposed_one_fails_above_100_states(monkeypatch):
    def plain(self, a, flows):
        return self.solve(a + self._graph.net_inflow(flows))

    monkeypatch.setattr(censored_lu.CensoredLU, "solve_transposed", plain)
    found = outcome("jacobian")
    assert found.verdict == "failed"
    assert all("105 states" in each.what for each in found.findings if each.error > 1e-9)


def test_a_new_field_with_no_oracle_value_fails(monkeypatch):
    monkeypatch.setattr(control.Solution, "novel", property(lambda _: 1.0), raising=False)
    assert "`novel`" in outcome("network").notes[0]


def test_a_new_formula_with_no_oracle_value_fails(monkeypatch):
    monkeypatch.setattr(formulas, "__all__", [*formulas.__all__, "novel"])
    assert "formulas.novel" in outcome("formulas").notes[0]


def test_a_constructor_that_changes_the_rates_fails(monkeypatch):
    def wrong(self, routing, population, rates=1.0, **options):
        real(self, routing, population, rates, **options)
        self._set(rates=self.rates * 1.001)

    real = control.Network.__init__
    monkeypatch.setattr(control.Network, "__init__", wrong)
    _case.cases.cache_clear()
    assert outcome("7").verdict == "failed"


@pytest.mark.parametrize(
    ("name", "function", "field", "factor"),
    [
        ("network", "solve", "utilization", 1 + 1e-6),
        ("estimate", "estimate", "customer_average_error", 1 + 1e-6),
        ("online-policy", "online_policy_iteration", "history", 1 + 1e-6),
        ("finite-actions", "policy_iteration", "certificate", 1 + 1e-6),
        ("simulate", "simulate", "duration", 1.1),
    ],
)
def test_one_wrong_field_fails_its_claim(name, function, field, factor, monkeypatch):
    def wrong(*args, **options):
        result = real(*args, **options)
        if (value := getattr(result, field)) is None:
            return result
        if isinstance(result, control.Path):
            return result.replace(**{field: factor * value})
        if isinstance(result, tuple):
            return result._replace(**{field: factor * value})
        return dataclasses.replace(result, **{field: factor * value})

    real = getattr(control, function)
    monkeypatch.setattr(control, function, wrong)
    assert outcome(name).verdict == "failed"


def test_the_two_oracles_of_a_cycle_agree():
    rng, chain = np.random.default_rng(0), Chain([[0, 1], [1, 0]], all_states(2, 6))
    rates, costs = rng.uniform(0.5, 2, (7, 2)), rng.normal(size=7)
    general = (
        chain.averages(rates, costs).distribution,
        chain.potentials(rates, costs, "customer"),
        chain.realization_factors(rates, costs),
    )
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12),
        solve_cycle(rates, costs),
        general,
    )
