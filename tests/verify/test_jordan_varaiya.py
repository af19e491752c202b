"""The verdicts on Jordan and Varaiya, their oracle, and that planted faults change them."""

import dataclasses
import inspect
import json
import math
import textwrap
from fractions import Fraction

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from qjax import loss, verify
from qjax.cli import main
from qjax.loss import _methods
from qjax.loss._methods import convolution, lattice
from qjax.verify import jordan_varaiya
from qjax.verify.jordan_varaiya import _case, _results
from qjax.verify.oracles import erlang_fixed_point, markov
from qjax.verify.oracles import loss as oracle

ERRATA = {
    "blocking-by-service-rate": "a plain typo",
    "mean-by-load": "likely scan damage",
    "lemma-2.1": "a plain typo",
    "lemma-2.3": "wrong as stated",
}
ROUTES = ("closed form", "autodiff", "forward mode", "reverse mode", "oracle")
FORMULAS = {name.replace("_", "-"): name for name in loss.formulas.__all__}
FORMULAS["theorem-1"] = FORMULAS.pop("throughput-by-arrival-rate")


def outcome(name):
    return verify.run(f"jordan-varaiya/{name}").outcomes[0]


def links(arrival_rate):
    """A network whose shape the claims have compiled already."""
    return jordan_varaiya.cases(0, False)[0].net.replace(arrival_rate=arrival_rate)


def erlang(load, capacity):
    return {
        "arrival_rate": [load],
        "service_rate": [1],
        "requirements": [[1]],
        "capacity": [capacity],
    }


@pytest.mark.parametrize(("load", "capacity"), [(2, 3), (1, 100), (10**6, 200), (5, 0)])
def test_the_oracle_gives_erlangs_formula_in_every_digit(load, capacity):
    terms = [Fraction(load**n, math.factorial(n)) for n in range(capacity + 1)]
    fields = erlang(load, capacity)
    found = oracle.Chain(fields).measures(fields)["blocking"]
    np.testing.assert_allclose(found, float(terms[-1] / sum(terms)), rtol=1e-13)


def test_the_oracle_gives_a_poisson_count_at_infinite_capacity():
    fields = erlang(30.0, math.inf)
    found = oracle.Chain(fields).measures(fields)
    np.testing.assert_allclose([found["mean"][0], found["variance"][0], found["log_g"]], 30)
    assert found["blocking"] == 0


def test_the_oracles_engset_arrivals_see_one_source_fewer():
    fields = erlang(0.5, 2) | {"sources": [4]}
    found = oracle.Chain(fields).measures(fields)
    # The weights are C(S, x)/2^x: (1, 2, 1.5) for 4 sources, and (1, 1.5, 0.75) for 3.
    np.testing.assert_allclose([found["congestion"], found["blocking"]], [[1 / 3], [3 / 13]])


def test_the_fixed_point_oracle_solves_two_single_lines_in_series():
    # E = a/(1 + a) with a = 2·(1 - E) gives E = 1/2 on each line.
    fields = erlang(2.0, 1) | {"requirements": [[1], [1]], "capacity": [1, 1]}
    np.testing.assert_allclose(erlang_fixed_point.measures_near(fields)(fields)["blocking"], 3 / 4)


def test_the_oracle_rejects_a_law_that_is_out_of_balance(monkeypatch):
    fields = vars(links([1.0, 2.0, 3.0]))
    chain = oracle.Chain(fields)
    np.testing.assert_allclose(
        chain.law(fields), markov.stationary(chain.generator(fields)), atol=1e-14
    )
    up, down = chain.rates(fields)
    up[0, 0] *= 2
    monkeypatch.setattr(chain, "rates", lambda _: (up, down))
    with pytest.raises(ArithmeticError, match="balance"):
        chain.law(fields)


def test_the_phase_type_chain_is_sensitive_under_trunk_reservation(monkeypatch):
    fields = erlang(1, 3) | {
        "arrival_rate": [2, 2],
        "service_rate": [1, 3],
        "requirements": [[1, 1]],
    }
    chain = oracle.Chain(fields)
    up, down = chain.rates(fields)
    up[chain.states.sum(1) >= 2, 0] = 0
    monkeypatch.setattr(chain, "rates", lambda _: (up, down))
    exponential, bursty = ([1], [[-1]]), ([0.9, 0.1], [[-9, 0], [0, -0.2]])
    laws = [oracle.phase_type_measures(chain, fields, [h, h])["law"] for h in (exponential, bursty)]
    np.testing.assert_allclose(laws[0], markov.stationary(chain.generator(fields)), atol=1e-14)
    assert abs(laws[0] - laws[1]).max() > 1e-4


def test_the_command_gives_every_claim_its_verdict():
    result = CliRunner().invoke(main, ["verify", "jordan-varaiya", "--json"])
    claims = {c["id"].split("/")[1]: c for c in json.loads(result.stdout)["claims"]}
    assert result.exit_code == 0
    assert set(claims) >= {*ERRATA, "lemma-2.2", *(f"figure-{n}" for n in (1, 2, 4, 5))}
    for name, claim in claims.items():
        assert claim["verdict"] == ("erratum" if name in ERRATA else "holds")
        assert claim["erratum_kind"] == ERRATA.get(name)
    for name in [*FORMULAS, "reciprocity", "lemma-2.1", "insensitivity"]:
        assert set(claims[name]["routes"]) == set(ROUTES)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("blocking-by-service-rate", "printed 0.111111111, oracle -0.111111111"),
        ("mean-by-load", "printed 0.111111111, oracle 0.222222222"),
        ("lemma-2.1", "printed -0.08, oracle -0.16"),
        ("lemma-2.3", "printed 1, oracle 2"),
    ],
)
def test_an_erratum_shows_its_counterexample(name, values):
    assert values in " ".join(outcome(name).notes)


def test_finite_rates_only_approach_a_vertex_as_the_remark_on_theorem_2_says():
    line = _case.one_line().at(arrival_rate=[1000, 0])
    np.testing.assert_allclose(1 - line.exact["throughput"][0], 1 / 1001)
    assert "Finite rates only approach it" in " ".join(outcome("theorem-2").notes)


def changed(change):
    return lambda real: lambda *args, **options: change(real(*args, **options))


def scaled(factor, field=None):
    if field is None:
        return changed(lambda found: factor * np.asarray(found))
    return changed(lambda found: found._replace(**{field: factor * getattr(found, field)}))


def fails(name, owner, function, fault, monkeypatch):
    monkeypatch.setattr(owner, function, fault(getattr(owner, function)))
    return outcome(name).verdict == "failed"


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("factor", [-1, 1 + 1e-6, np.nan])
def test_a_wrong_formula_fails_its_claim(name, factor, monkeypatch):
    assert fails(name, loss.formulas, FORMULAS[name], scaled(factor), monkeypatch)


@pytest.mark.parametrize(
    ("name", "formula", "fault"),
    [
        ("theorem-1", "throughput_by_arrival_rate", changed(np.transpose)),
        ("variance-by-load", "variance_by_load", changed(np.transpose)),
        ("reciprocity", "blocking_by_load", changed(np.triu)),
        ("lemma-2.1", "throughput_by_arrival_rate", scaled(np.nan)),
        ("insensitivity", "throughput_by_arrival_rate", scaled(1.001)),
        ("state-dependent-arrivals", "blocking_by_load", lambda _: lambda net: np.eye(3)),
        ("state-dependent-departures", "throughput_by_arrival_rate", lambda _: lambda net: 0),
    ],
)
def test_a_misshapen_or_unrefused_formula_fails(name, formula, fault, monkeypatch):
    assert fails(name, loss.formulas, formula, fault, monkeypatch)


@pytest.mark.parametrize(
    ("name", "function", "fault"),
    [
        ("product-form", "distribution", changed(np.flip)),
        ("product-form", "covariance", scaled(1 + 1e-6)),
        ("complements", "interactions", scaled(0, "complements")),
        ("complements", "interactions", scaled(0, "substitutes")),
        ("self-advantage", "interactions", scaled(0, "self_advantageous")),
        ("lemma-2.2", "distribution", changed(np.flip)),
        ("theorem-2", "region", scaled(1.001, "offsets")),
        ("theorem-2", "region", changed(lambda r: r._replace(vertices=r.vertices[:-1]))),
        ("theorem-2", "achievable", changed(lambda _: True)),
        ("achieving-rates", "arrival_rates_for", scaled(1.0001, "arrival_rate")),
        ("revenue-program", "revenue_bound", scaled(1.001, "value")),
        ("revenue-by-gradient", "maximize_revenue", scaled(0.99, "arrival_rate")),
        ("marginal-revenue", "marginal_revenue", changed(np.flip)),
        ("least-capacity", "least_capacity", changed(lambda units: units + 1)),
        ("distribution", "states", changed(np.flipud)),
        ("covariance", "covariance", changed(lambda found: np.diag(np.diag(found)))),
        ("third-moment", "third_moment", scaled(1 + 1e-6)),
        ("interactions", "interactions", scaled(0, "substitutes")),
        ("region", "region", scaled(2, "normals")),
        ("revenue-bound", "revenue_bound", scaled(1.001, "state")),
        ("capacity-search", "least_capacity", changed(lambda units: units // 2)),
        ("rate-search", "arrival_rates_for", scaled(2, "residual")),
        ("revenue-search", "maximize_revenue", scaled(1.001, "bound")),
        ("figure-1", "region", scaled(2, "vertices")),
        ("figure-2", "distribution", scaled(1.0001)),
        ("figure-4", "distribution", changed(np.flip)),
        ("figure-5", "distribution", scaled(1.0001)),
    ],
)
def test_a_planted_fault_fails_its_claim(name, function, fault, monkeypatch):
    assert fails(name, loss, function, fault, monkeypatch)


def first_case(name):
    """A claim's verdict on a new copy of its first case."""
    (claim,) = verify.claims(f"jordan-varaiya/{name}")
    case = claim.cases(0, False)[0].at()
    return verify.run(dataclasses.replace(claim, cases=lambda *_: [case])).outcomes[0]


@pytest.mark.parametrize(
    "name", ["log_g", "blocking", "congestion", "mean", "occupancy", "residual"]
)
def test_a_wrong_field_of_the_solution_fails(name, monkeypatch):
    fault = changed(lambda s: dataclasses.replace(s, **{name: np.add(getattr(s, name), 1e-6)}))
    assert first_case("solve").verdict == "holds"
    monkeypatch.setattr(loss, "solve", fault(loss.solve))
    assert first_case("solve").verdict == "failed"


def test_a_new_property_with_no_oracle_fails(monkeypatch):
    monkeypatch.setattr(loss.Solution, "revenue", property(lambda _: 0.0), raising=False)
    assert "no value for ['revenue']" in first_case("solve").notes[0]


def test_a_fault_in_the_constructor_fails(monkeypatch):
    def swapped(arrival_rate, service_rate, real=loss.Network, **others):
        return real(arrival_rate, service_rate[::-1], **others)

    monkeypatch.setattr(loss, "Network", swapped)
    assert first_case("distribution").verdict == "failed"


@pytest.mark.parametrize(("forward", "reverse"), [(0.9, 1.0), (1.0, 0.9)])
def test_a_derivative_that_is_wrong_in_one_mode_fails(forward, reverse, monkeypatch):
    def skewed(net):
        rate = jax.lax.custom_linear_solve(
            lambda x: x, net.arrival_rate, lambda _, b: forward * b, lambda _, b: reverse * b
        )
        still = jax.lax.stop_gradient(net.arrival_rate - rate)
        return loss.solve(net.replace(arrival_rate=rate + still))

    monkeypatch.setattr(_case, "_solve", skewed)
    assert first_case("jacobian").verdict == first_case("theorem-1").verdict == "failed"
    assert first_case("throughput-by-service-rate").verdict == "holds"


def test_a_convolution_that_drops_its_last_term_fails(monkeypatch):
    source = textwrap.dedent(inspect.getsource(convolution.Convolution._term_levels))
    names = dict(vars(convolution))
    assert "x <= fitting" in source
    exec(source.replace("x <= fitting", "x < fitting"), names)
    monkeypatch.setattr(convolution.Convolution, "_term_levels", names["_term_levels"])
    # A name gives the network a shape of its own, so no compiled program is shared with the fault.
    engset = next(c for c in _results.solve_cases(0, False) if "engset" in c.name)
    case = engset.at(resource_names=["faulty", "other"])
    claim = dataclasses.replace(verify.claims("jordan-varaiya/solve")[0], cases=lambda *_: [case])
    assert not verify.run(claim).ok


def test_a_fault_in_reverse_mode_on_padded_tables_alone_fails(monkeypatch):
    def skewed(self, table, real=lattice.Lattice.above):
        return real(self, table) * (1 if self._full else 1.001)

    monkeypatch.setattr(lattice.Lattice, "above", skewed)
    (claim,) = verify.claims("jordan-varaiya/jacobian")
    cases = {case.counts: case for case in claim.cases(0, False)}
    assert set(cases) == {"fixed", "padded", "traced"}
    case = cases["padded"].at(resource_names=["faulty", "other"])
    assert not verify.run(dataclasses.replace(claim, cases=lambda *_: [case])).ok


@pytest.mark.parametrize("name", ["solve", "jacobian", "covariance", "third-moment"])
def test_the_default_cases_reach_every_exact_algorithm(name, monkeypatch):
    chosen, choose = set(), _methods.choose

    def noting(*arguments):
        chosen.add(route := choose(*arguments))
        return route

    monkeypatch.setattr(_methods, "choose", noting)
    function = {"covariance": loss.covariance, "third-moment": loss.third_moment}.get(
        name, loss.solve
    )
    for case in verify.claims(f"jordan-varaiya/{name}")[0].cases(0, False)[::3]:
        # New names make JAX trace the solver again.
        names = [f"{name} {i}" for i in range(len(case.lam))]
        jax.eval_shape(function, case.at(service_names=names).net)
    assert chosen == set(_methods.EXACT)


@pytest.mark.parametrize(
    "rates", [[0, 2, 1], [0, 0, 0], [1e6, 2e6, 1e5], [1e-9, 2e-7, 1e-12], [1e6, 2e-7, 1]]
)
def test_extreme_rates_are_checked_by_three_routes(rates):
    report = verify.check(links(rates))
    routes = {o.id.split("/")[1]: o.routes for o in report.outcomes}
    assert report.ok
    assert all(routes[name] == ROUTES for name in FORMULAS)


def test_capacities_of_0_and_infinity_are_checked():
    report = verify.check(loss.Network([1, 2], [1, 3], [[1, 0], [1, 1]], [0, math.inf]))
    assert report.ok
    assert "oracle" in {o.id: o for o in report.outcomes}["jordan-varaiya/theorem-1"].routes
    assert "Nothing limits" in dict(report.skipped)["jordan-varaiya/revenue-program"]


def test_a_model_too_large_for_the_oracle_is_checked_by_two_routes_and_says_so(monkeypatch):
    monkeypatch.setattr(_case, "_MOST_STATES", 50)
    report = verify.check(links([1.0, 2.0, 3.0]))
    outcomes, skipped = {o.id: o for o in report.outcomes}, dict(report.skipped)
    assert report.ok
    assert outcomes["jordan-varaiya/theorem-1"].routes == ROUTES[:-1]
    assert "oracle lists at most 50 states" in outcomes["jordan-varaiya/theorem-1"].notes[-1]
    assert "list of states" in skipped["jordan-varaiya/product-form"]
    assert {*outcomes, *skipped} == {claim.id for claim in verify.claims("jordan-varaiya")}


def test_the_verdicts_hold_for_another_seed():
    assert verify.run("jordan-varaiya", seed=1).ok
