"""Transients, first passages and absorption, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qjax
from qjax import markov
from qjax.markov import Chain, Event


def length(s, p):
    return s["n"]


def machines(x, count):
    """Independent machines that fail at the rate x[0] and are mended at the rate x[1]."""
    events = {
        "fail": Event(lambda s, p: p[0] * (count - s["n"]), {"n": 1}),
        "mend": Event(lambda s, p: p[1] * s["n"], {"n": -1}),
    }
    return Chain({"n": count}, events, x)


@pytest.mark.parametrize("count", [5, 250], ids=["squaring", "uniformization"])
def test_a_transient_has_the_derivatives_of_the_closed_form(count):
    def times(x):
        return jnp.array([0.0, 0.1, 20.0]) + x[2]

    def ours(x):
        return markov.transient(machines(x, count), length, times(x)).value

    def closed_form(x):
        return -count * x[0] / (x[0] + x[1]) * jnp.expm1(-(x[0] + x[1]) * times(x))

    def everything(f):
        return lambda x: (f(x), jax.jacrev(f)(x), jax.hessian(lambda x: f(x).sum())(x))

    x = jnp.array([0.4, 1.1, 0.0])
    for found, right in zip(jax.jit(everything(ours))(x), everything(closed_form)(x), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-9 * count)


@pytest.mark.parametrize("count", [1, 250])
def test_a_stiff_transient_keeps_its_digits(count):
    times = np.array([1e-4, 1e9])
    found = markov.transient(machines(np.array([1e-9, 1e3]), count), length, times)
    expected = -count * 1e-9 / (1e3 + 1e-9) * np.expm1(-(1e3 + 1e-9) * times)
    np.testing.assert_allclose(found.value, expected, rtol=1e-11)


def test_a_traced_transient_beyond_its_room_is_nan_and_says_so():
    def at(x):
        return markov.transient(machines(x, 250), length, [1.0])

    found = jax.jit(jax.vmap(at))(jnp.array([[1.0, 1.0], [1e4, 1.0], [-1.0, 1.0]]))
    np.testing.assert_allclose(found.value[:, 0], [-125 * np.expm1(-2), np.nan, np.nan], rtol=1e-11)
    assert found.converged.tolist() == [True, False, False]


def test_a_transient_needs_no_stability():
    arrivals = Chain({"n": math.inf}, {"arrive": Event(3.0, {"n": 1})})
    found = markov.transient(arrivals, length, 400.0)
    assert found.converged
    assert abs(found.value - 1200) <= found.error < 1e-6
    low = markov.transient(arrivals.replace(level={"n": 1250}), length, 400.0)
    assert not low.converged
    assert low.cut == pytest.approx(stats.poisson.sf(1249, 1200), rel=1e-9)


@pytest.mark.parametrize("height", [10, 400])
def test_the_mean_time_to_a_rare_overflow_keeps_its_digits(queue, height):
    def ours(x):
        return markov.passage(queue(x), lambda s: s["n"] == height).mean

    def closed_form(x):
        return (jnp.cumsum(x ** -jnp.arange(1.0, height + 1))).sum()

    assert ours(0.5) == pytest.approx(float(closed_form(0.5)), rel=1e-12)
    assert jax.grad(ours)(0.5) == pytest.approx(float(jax.grad(closed_form)(0.5)), rel=1e-11)


def test_a_busy_period_has_its_known_mean_and_distribution(queue):
    from scipy import integrate, special

    found = markov.passage(queue(0.5, start={"n": 1}), lambda s: s["n"] == 0, [0.0, 1.0, 8.0])

    def density(t):
        return np.exp(-1.5 * t) * special.i1(2 * 0.5**0.5 * t) / (0.5**0.5 * t)

    expected = [0, *(integrate.quad(density, 0, t, epsabs=1e-14)[0] for t in (1, 8))]
    np.testing.assert_allclose(found.cdf, expected, rtol=1e-11)
    assert (found.mean, found.probability) == pytest.approx((2, 1), rel=1e-12)
    assert found.converged


def test_a_passage_that_may_never_end_has_an_infinite_mean():
    def alive(s):
        return s["won"] + s["lost"] == 0

    events = {"win": Event(1.0, {"won": 1}, alive), "lose": Event(3.0, {"lost": 1}, alive)}
    race = Chain({"won": 1, "lost": 1}, events)
    found = markov.passage(race, lambda s: s["won"], [0.5])
    assert (found.mean, found.converged) == (math.inf, True)
    np.testing.assert_allclose([found.probability, *found.cdf], [0.25, -np.expm1(-2) / 4])
    assert markov.absorption(race, lambda s: s["lost"]).value == pytest.approx(0.75)
    assert markov.absorption(race, lambda s: s["lost"] + s["won"] == 2).value == 0


def test_a_passage_from_its_own_target_takes_no_time(queue):
    found = markov.passage(queue(0.5, 5), lambda s: s["n"] == 0, [0.0, 1.0])
    assert (found.mean, found.probability, found.cdf.tolist()) == (0, 1, [1, 1])


def test_the_gamblers_ruin_has_its_closed_form_with_second_derivatives(queue):
    def ours(x):
        walk = queue(x, 150, start={"n": 3})
        return markov.absorption(walk, lambda s: s["n"] == 150, lambda s: s["n"] == 0).value

    def closed_form(x):
        return (1 - x**-3) / (1 - x**-150)

    def everything(f):
        return lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x))

    np.testing.assert_allclose(
        jax.jit(everything(ours))(0.4), everything(closed_form)(0.4), rtol=1e-10
    )


def test_a_passage_of_a_wide_chain_is_iterated_to_the_same_mean(tandem):
    found = [
        markov.passage(tandem(3, 8), lambda s: s["q2"] == 8, algorithm=algorithm)
        for algorithm in ("iteration", "elimination")
    ]
    assert found[0].converged
    assert found[0].mean == pytest.approx(float(found[1].mean), rel=1e-9)


def test_a_target_that_cannot_be_reached_is_refused_or_nan(queue):
    def mean(x):
        return markov.passage(queue(x, 5), lambda s: s["n"] == 5).mean

    with pytest.raises(qjax.ModelError, match=r"no state that the chain can reach from \(n = 0\)"):
        mean(0.0)
    np.testing.assert_allclose(jax.jit(jax.vmap(mean))(jnp.array([1.0, 0.0])), [15, np.nan])
    with pytest.raises(qjax.ModelError, match="up to the cut at n = "):
        markov.passage(queue(0.5), lambda s: s["n"] < 0)
