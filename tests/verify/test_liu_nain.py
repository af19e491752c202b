"""The verdicts on Liu and Nain, and that planted faults change them."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from qjax import bcmp, examples, verify
from qjax.bcmp import formulas
from qjax.cli import main

ERRATA = {
    "3.10": "a plain typo",
    "3.14": "a plain typo",
    "4.8-sign": "an assumption that the paper makes elsewhere",
    "4.11": "an assumption that the paper makes elsewhere",
    "4.12": "wrong as stated",
}
MODES = {"autodiff", "forward mode", "reverse mode"}
NUMBERED = [f"3.{n}" for n in (1, 2, 3, 7, 8, 9, 10, 15, 16, 17)] + [f"4.{n}" for n in range(1, 15)]


def test_the_command_gives_every_claim_its_verdict():
    result = CliRunner().invoke(main, ["verify", "liu-nain", "--json"])
    claims = {c["id"].split("/")[1]: c for c in json.loads(result.stdout)["claims"]}
    assert result.exit_code == 0
    assert set(claims) >= {*NUMBERED, "monotonicity", "not-monotone"}
    for name, claim in claims.items():
        assert claim["verdict"] == ("erratum" if name in ERRATA else "holds")
        assert claim["erratum_kind"] == ERRATA.get(name)
    for name in [*NUMBERED[:20], "3.14", "4.8-sign", "not-monotone", "monotonicity"]:
        assert set(claims[name]["routes"]) >= {"closed form", *MODES, "oracle"}
    solver = ("jacobian", "size-classes", "hessian", "schweitzer", "linearizer")
    for name in (*solver, "covariance-jacobian"):
        assert set(claims[name]["routes"]) >= {*MODES, "oracle"}


def test_the_verdicts_hold_for_another_seed():
    assert verify.run("liu-nain", seed=1).ok


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("3.10", "printed 0, forward mode 0.25, reverse mode 0.25, oracle 0.25"),
        ("4.8-sign", "closed form 0.077562"),
        ("4.11", "closed form 0.0144, oracle 0.0144"),
        ("4.12", "closed form -0.25, oracle -0.25"),
        ("4.11", "closed form -0.0144, oracle -0.0144"),
        ("4.12", "closed form 0.25, oracle 0.25"),
    ],
)
def test_an_erratum_shows_its_counterexample(name, values):
    assert values in " ".join(verify.run(f"liu-nain/{name}").outcomes[0].notes)


def scaled(factor):
    return lambda real: lambda *args, **options: factor * real(*args, **options)


def shifted(key, by):
    return lambda real: lambda *args, **kw: real(*args, **kw | {key: kw[key] + by})


def without_partial(real):
    return lambda *args, **options: real(*args, **options | {"partial": lambda n: 0 * n[0, 0]})


@pytest.mark.parametrize(
    ("name", "formula", "fault"),
    [
        ("3.1", "by_time", scaled(-1)),
        ("3.1", "by_time", scaled(1 + 1e-6)),
        ("3.1", "by_time", scaled(np.nan)),
        ("3.2", "by_rate", shifted("present", 1)),
        ("3.3", "by_class_time", without_partial),
        ("3.10", "by_arrival_factor", shifted("held", 1)),
        ("3.17", "by_time_twice", scaled(0.5)),
        ("4.9", "throughput_by_time", scaled(2)),
        ("monotonicity", "by_rate", scaled(-1)),
    ],
)
def test_a_planted_fault_fails_its_claim(name, formula, fault, monkeypatch):
    monkeypatch.setattr(formulas, formula, fault(getattr(formulas, formula)))
    report = verify.run(f"liu-nain/{name}")
    assert report.outcomes[0].verdict == "failed"
    assert not report.ok


def test_an_erratum_whose_printed_form_holds_fails():
    def fine(*_):
        yield verify.agree("1", closed_form=1.0, oracle=1.0)

    claim = verify.Claim("mine/1", "1 = 1", fine, erratum=verify.Erratum("1 = 1", fine))
    assert verify.run(claim).outcomes[0].verdict == "failed"


def test_a_claim_that_no_case_tests_fails():
    assert not verify.run(verify.Claim("mine/1", "nothing", lambda case: [])).ok


def test_a_large_model_is_checked_by_two_routes_and_says_so():
    demands = np.random.default_rng(0).uniform(0.1, 1, (6, 2))
    report = verify.check(bcmp.closed(demands, [20, 20], 1.0))
    outcomes, skipped = {o.id: o for o in report.outcomes}, dict(report.skipped)
    assert report.ok
    assert outcomes["liu-nain/3.3"].routes == (
        "closed form",
        "autodiff",
        "forward mode",
        "reverse mode",
    )
    assert "oracle" in outcomes["liu-nain/3.3"].notes[-1]
    assert skipped["liu-nain/3.8"] == "No class has arrivals."
    assert {*outcomes, *skipped} == {claim.id for claim in verify.claims("liu-nain")}


def test_the_command_checks_a_shipped_model():
    result = CliRunner().invoke(main, ["check", str(examples.path("web-shop")), "--json"])
    report = json.loads(result.stdout)
    assert result.exit_code == 0
    assert len(report["claims"]) >= 5
    assert all(each["reason"] for each in report["skipped"])
