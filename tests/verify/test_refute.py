"""The search for counterexamples, and claims of a user's own."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qjax import ModelError, bcmp, loss, verify
from qjax.verify.oracles import loss as loss_oracle
from qjax.verify.oracles import networks

CENTRE = np.random.default_rng(1).uniform(0.2, 0.8, 10)
TURN = np.linalg.qr(np.random.default_rng(2).normal(size=(10, 10)))[0]
UNITS = np.logspace(-40, 50, 10)
WIDTH = 1e-7

# Functions of the offset from the centre, in widths.
NEEDLES = {
    "tiny, beside NaN": lambda d: 1e-200 * (1 - d @ d) + 0 * jnp.sqrt(d[0] + 1e4),
    "cube": lambda d: 1e200 * (1 - abs(d).max()),
    "flat far away": lambda d: 1 / (1 + d @ d) ** 3 - 0.5,
    "ridge": lambda d: 1 - ((np.logspace(0, 3, 10) * (TURN @ d)) ** 2).sum(),
}


@pytest.mark.parametrize("name", NEEDLES)
def test_a_needle_is_found_in_ten_dimensions_of_any_units(name):
    violation = jax.jit(lambda x: NEEDLES[name]((x / UNITS - CENTRE) / WIDTH))
    result = verify.refute(violation, 0, UNITS)
    assert result.found
    assert abs(result.point / UNITS - CENTRE).max() < WIDTH


def test_a_window_many_decades_down_is_drawn():
    result = verify.refute(lambda x: jnp.where((x > 1e-8) & (x < 2e-8), 1.0, -1.0), 1e-12, 1e6)
    assert 1e-8 < result.point < 2e-8


def test_a_corner_is_drawn():
    result = verify.refute(lambda x: jnp.where((x[0] == 0.123) & (x[1] == 7), 1, -1), 0.123, [1, 7])
    assert result.point.tolist() == [0.123, 7]


def by_a_loop(x):
    total = jax.lax.scan(lambda total, _: (total + x, None), 0.0, length=1000)[0]
    return total - 1000 * x


def by_newton(x):
    def step(pair):
        return jnp.minimum(pair[0], (pair[0] + x / pair[0]) / 2), pair[0]

    root = jax.lax.while_loop(lambda pair: pair[0] != pair[1], step, (x, 0.0))[0]
    return root**2 - x


def by_a_solve(x):
    hilbert = 1 / (x + np.add.outer(np.arange(7), np.arange(7)))
    return abs(jnp.linalg.solve(hilbert, hilbert.sum(1)) - 1).max()


NOISE = {
    "square": (lambda x: (x + 0.7) ** 2 - x * x - 2 * x * 0.7 - 0.7 * 0.7, 1e6, 1e12),
    "circle": (lambda x: 1e30 * abs(jnp.sin(x) ** 2 + jnp.cos(x) ** 2 - 1), 0, 10),
    "constant": (lambda x: x + 0.1 + 0.2 - (x + 0.3), 0, 1e-20),
    "smooth": (lambda x: x - jnp.log(1 + jnp.expm1(x)), 1e-30, 1e-20),
    "underflow": (lambda x: x - jnp.sqrt(x**2 + x**3), 1e-200, 1e-170),
    "single precision": (lambda x: x.astype("float32") - x, 0, 1),
    "loop": (by_a_loop, 0, 1),
    "while": (by_newton, 2, 3),
    "solve": (by_a_solve, 1, 2),
}


@pytest.mark.parametrize("name", NOISE)
def test_rounding_noise_is_seen_and_dismissed(name):
    result = verify.refute(*NOISE[name])
    assert (result.found, result.point, result.violation) == (False, None, 0)
    assert result.dismissed


def test_a_solvers_residual_in_littles_law_is_noise():
    def residual(x):
        solution = bcmp.solve(bcmp.closed(x[:, None], [3]))
        return abs(solution.throughput[0] * solution.response_time[0] - 3)

    result = verify.refute(residual, 1e-3, [1e3, 1e3])
    assert not result.found
    assert result.dismissed


@pytest.mark.parametrize(
    "violation",
    [
        lambda x: 1e-12 * (x - 0.9),
        lambda x: jnp.sin(x) ** 2 + jnp.cos(x) ** 2 - 1 + 1e-11 * (x - 0.9),
    ],
)
def test_a_tiny_true_violation_is_reported(violation):
    assert verify.refute(violation, 0, 1).point == 1


def test_finding_nothing_states_the_effort_and_skips_nan_and_infinity():
    result = verify.refute(lambda x: jnp.where(x > 0.5, jnp.inf, -1 - jnp.sqrt(x)), -1, 1)
    assert not result
    assert result.violation == pytest.approx(-1, abs=1e-6)
    assert 0 < result.undefined < result.evaluations
    assert f"{result.evaluations:,} evaluations" in str(result)
    assert "not a proof" in str(result)


def test_a_pytree_point_is_short_and_in_the_box_after_one_trace():
    traces = []

    def violation(p):
        traces.append(p)
        return 1e-7 - (p["a"] - 0.1234) ** 2 - 1e-9 * p["b"].sum()

    low, high = {"a": 0, "b": [-1, 0.551, 1 / 3]}, {"a": 1, "b": [1, 0.559, 1 / 3]}
    result = verify.refute(violation, low, high)
    assert len(traces) == 1
    assert result.point["a"] in (0.1231, 0.1232, 0.1233, 0.1234, 0.1235, 0.1236, 0.1237)
    free, narrow, fixed = result.point["b"].tolist()
    assert (free, narrow, fixed) == (0, round(narrow, 3), 1 / 3)
    assert 0.551 <= narrow <= 0.559
    assert result.violation == pytest.approx(violation(result.point), rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jnp.sum, [0, 2], 1), r"low\[1\] is 2 and high\[1\] is 1"),
        ((jnp.sum, 0, math.inf), "finite bounds"),
        ((jnp.sum, math.nan, 1), "finite bounds"),
        ((jnp.sum, [0, 0], [1, 1, 1]), "shape"),
        ((jnp.sum, {"a": 0}, {"b": 1}), "structure"),
        ((jnp.sum, [], []), "no numbers"),
        ((jnp.sum, "0", 1), "low is not a number"),
        ((jnp.sum, 0, 1, -1), "seed"),
        ((jnp.sin, 0, [1, 1]), r"shape \(2,\)"),
        ((lambda x: x > 0, 0, 1), "how far"),
        ((lambda x: None, 0, 1), "one number"),
        ((lambda x: x if x > 0 else -x, 0, 1), "cannot trace"),
        ((np.sin, 0, 1), "cannot trace"),
        ((3, 0, 1), "not a function"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        verify.refute(*arguments)


def test_liu_and_nain_4_11_fails_with_free_rates():
    def cycle(rates):
        return bcmp.closed(np.ones((3, 1)), [2], rates={2: rates}, discipline="fcfs")

    result = verify.refute(lambda rates: bcmp.covariance(cycle(rates))[1, 0, 0, 0], 0.01, [10, 10])
    fields = vars(cycle(result.point))
    states = networks.States(fields, 0)
    covariance = np.cov(states.counts[:, :2, 0].T, aweights=states.weights(fields), ddof=0)[0, 1]
    assert result.violation == pytest.approx(covariance, rel=1e-9)
    assert covariance > 0
    assert result.point[1] < result.point[0]


def test_jordan_and_varaiyas_services_are_not_all_substitutes():
    def network(loads):
        return loss.Network(loads, 1.0, [[1, 0, 1], [1, 1, 0], [0, 1, 1]], [2, 2, 2])

    result = verify.refute(lambda loads: loss.covariance(network(loads))[0, 1], 0.1, [10, 10, 10])
    fields = vars(network(result.point))
    covariance = loss_oracle.Chain(fields).covariance(fields)[0, 1]
    assert result.violation == pytest.approx(covariance, rel=1e-9)
    assert covariance > 0


def test_claims_from_violations_get_their_verdicts():
    true = verify.Claim.from_violation("mine/true", "x² ≤ x", lambda x: x * x - x, 0, 1)
    false = verify.Claim.from_violation("mine/false", "x² ≤ x", lambda x: x * x - x, 0, 2)
    empty = verify.Claim.from_violation("mine/empty", "log x ≤ 0", jnp.log, -2, -1)
    report = verify.run([true, false, empty])
    assert [each.verdict for each in report.outcomes] == ["holds", "failed", "failed"]
    assert not report
    assert repr(report).startswith("mine/false failed: x² ≤ x\n  It fails for 2.0: violated by 2.")


@pytest.mark.parametrize(("factor", "holds"), [(3, True), (3.000001, False)])
def test_claims_from_gradients_get_their_verdicts(factor, holds):
    def cube(x):
        return x**3

    claim = verify.Claim.from_gradient(
        "mine/cube", "(x³)′ = 3x²", cube, lambda x: factor * x**2, 1e-3, 1e3, oracle=cube
    )
    report = verify.run(claim)
    assert bool(report) is holds
    modes = "forward mode", "reverse mode"
    assert report.outcomes[0].routes == ("claimed", "autodiff", *modes, "oracle")
