"""A function of the counts gives its right value, or is refused for an overflow or an index."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qjax import ModelError, bcmp, control, loss, psa
from qjax._core.count_guard import with_counts

POPULATION = 300
COUNTS = range(POPULATION + 1)
ONES = np.ones(POPULATION + 1)
TABLES = {"list": ONES.tolist(), "numpy": ONES, "jax": jnp.asarray(ONES)}


def in_control(function):
    net = control.Network([[0.0, 1.0], [1.0, 0.0]], POPULATION)
    return control.solve(net, lambda n, mu: function(n[0])).time_average


def in_network(function):
    net = bcmp.closed([[1.0], [1.0]], [POPULATION])
    return bcmp.expectation(net, lambda n: function(n[0, 0])).value


# Two equal servers in a ring: every count from 0 to the population is equally likely.
rings = pytest.mark.parametrize("mean", [in_control, in_network])
tables = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)


@rings
@tables
@pytest.mark.parametrize(
    "power",
    [
        lambda k: 2**-k,
        lambda k: 2**k,
        lambda k: k**8,
        lambda k: (k + 1) ** 8,
        lambda k: (k + 1) ** -1,
        lambda k: jnp.power(k, 8),
        jax.jit(lambda k: 2**-k),
    ],
)
def test_a_power_that_is_wrong_in_integers_is_refused(mean, table, power):
    with pytest.raises(ModelError, match=r"2\.0\*\*-n"):
        mean(lambda k: table[k] * power(k))


@rings
@tables
@pytest.mark.parametrize(
    "power",
    [
        lambda k: 2.0**-k,
        lambda k: k**8.0,
        lambda k: (-1.0) ** k,
        lambda k: k**3 - k**2,
        lambda k: (3 * k) >> 1,
    ],
)
def test_other_powers_are_those_of_python(mean, table, power):
    expected = sum(map(power, COUNTS)) / len(COUNTS)
    assert mean(lambda k: table[k] * power(k)) == pytest.approx(expected, rel=1e-10)


@rings
def test_a_dictionary_keyed_by_bits_of_the_count(mean):
    parity = {0: 0.0, 1: 1.0}
    assert mean(lambda k: parity[k & 1]) == pytest.approx(150 / 301)
    with pytest.raises(ModelError, match=r"n\*\*8\.0"):
        mean(lambda k: parity[k & 1] * k**8)


def test_whole_arrays_of_counts_are_checked():
    net = control.Network([[0.0, 1.0], [1.0, 0.0]], POPULATION)
    with pytest.raises(ModelError, match=r"n\*\*8\.0"):
        net.replace(rates=lambda n: ONES[n] + n**8)
    ring = bcmp.closed([[1.0], [1.0]], [POPULATION])
    with pytest.raises(ModelError, match=r"n\*\*8\.0"):
        bcmp.expectation(ring, bcmp.Batched(lambda n: ONES[n[:, 0, 0]] * n[:, 0, 0] ** 8))


SHORT = jnp.array([3.0, 1.0, 4.0, 1.0, 5.0])
WHOLE = SHORT.astype(int)
RING = [[0.0, 1.0], [1.0, 0.0]]


def short(k):
    return [3, 1, 4, 1, 5][k] if k < 5 else 0


def doubled(times):
    return jax.lax.fori_loop(0, times, lambda _, x: 2 * x, 1)


@rings
@pytest.mark.parametrize(
    "function",
    [
        lambda k: 1 << k,
        lambda k: 1 << k.astype(int),
        lambda k: ONES[k] * (1 << k),
        lambda k: ONES[k] * (k**3 * k**3 * k**3),
        lambda k: TABLES["jax"][k] * (k**3 * k**3 * k**3),
        lambda k: ONES[k] * ((k << 54) + (k << 54)),
        lambda k: jnp.full(9, k | 0).prod(),
        lambda k: jnp.full(2, k << 30) @ jnp.full(2, k << 30),
        lambda k: (k | 0) ** 9 % 7,
        lambda k: (k | 0) ** 9 > 0,
        lambda k: jnp.asarray(k).astype(jnp.int8),
        lambda k: doubled(k | 0),
    ],
)
def test_an_overflow_of_any_kind_is_refused(mean, function):
    with pytest.raises(ModelError, match=r"(cost|Φ) computes with integers at the counts \["):
        mean(function)


@rings
@pytest.mark.parametrize(
    "function",
    [
        lambda k: SHORT[k],
        lambda k: SHORT[-1 - k],
        lambda k: SHORT[k.astype(int)],
        lambda k: SHORT[jnp.stack([k, 0])].sum(),
        lambda k: WHOLE[k] == 2,
        lambda k: SHORT[k] - SHORT[k + 0],
        lambda k: jnp.take(WHOLE, k),
        lambda k: jnp.where(k <= 5, SHORT[k], 0.0),
        lambda k: jnp.where(jnp.array([True, False]), SHORT[jnp.stack([0, k])][::-1], 0.0).sum(),
        lambda k: jax.jit(lambda j: SHORT[j])(k),
        lambda k: jax.lax.cond(k > 2, lambda: SHORT[k], lambda: 0.0),
        lambda k: jax.lax.scan(lambda x, j: (x + SHORT[j], None), 0.0, jnp.stack([k, 0]))[0],
        lambda k: SHORT[k] if k > 2 else 0.0,
        lambda k: float(SHORT[int(k)]),
        lambda k: np.asarray(SHORT)[k],
        lambda k: [3, 1, 4, 1, 5][k],
    ],
)
def test_an_index_out_of_range_is_refused(mean, function):
    with pytest.raises(ModelError, match=r"(cost|Φ) indexes out of range at the counts \[+5\b"):
        mean(function)


@rings
@pytest.mark.parametrize(
    ("function", "in_python"),
    [
        (lambda k: jnp.where(k < 5, SHORT[k], 0.0), short),
        (lambda k: (k < 5) * WHOLE[k], short),
        (lambda k: (k < 5) & (SHORT[k] > 2), lambda k: short(k) > 2),
        (lambda k: (k >= 5) | (SHORT[k] > 2), lambda k: k >= 5 or short(k) > 2),
        (lambda k: jax.lax.cond(k < 5, lambda: SHORT[k], lambda: 0.0), short),
        (lambda k: SHORT[k] if k < 5 else 0.0, short),
        (lambda k: jnp.take(SHORT, k, fill_value=0.0), short),
        (lambda k: jnp.take(SHORT, k, mode="clip"), lambda k: short(min(k, 4))),
        (lambda k: SHORT[jnp.minimum(k, 4)], lambda k: short(min(k, 4))),
        (lambda k: SHORT[-1 - k % 5], lambda k: short(4 - k % 5)),
        (
            lambda k: jnp.where((j := jnp.stack([k, 2])) < 5, SHORT[j], 0.0).sum(),
            lambda k: short(k) + 4,
        ),
        (lambda k: jnp.where(k < 63, 1 << k, 0), lambda k: (k < 63) << k),
        (lambda k: jnp.where(k < 63, 2 ** (k | 0), 0), lambda k: (k < 63) << k),
        (lambda k: (-1) ** (k | 0), lambda k: (-1) ** k),
        (lambda k: (k | 0) ** 7, lambda k: k**7),
        (lambda k: doubled(k % 60), lambda k: 2 ** (k % 60)),
        (lambda k: jnp.searchsorted(jnp.arange(4.0), k), lambda k: min(k, 4)),
        (lambda k: jnp.interp(k, jnp.array([0.0, 8]), jnp.array([0.0, 8])), lambda k: min(k, 8)),
        (lambda k: jax.nn.relu(SHORT[k % 5] - 2), lambda k: max(short(k % 5) - 2, 0)),
    ],
)
def test_sound_integers_and_guarded_lookups_keep_their_value(mean, function, in_python):
    expected = sum(map(in_python, COUNTS)) / len(COUNTS)
    assert mean(function) == pytest.approx(expected, rel=1e-10)


def test_large_values_are_refused_in_integers_and_right_in_floats():
    net = control.Network(RING, 70)
    with pytest.raises(ModelError, match=r"cost computes with integers at the counts \[63, 7\]"):
        control.solve(net, lambda n, mu: 1 << n[0])
    found = control.solve(net, lambda n, mu: 2 ** n[0]).time_average
    assert found == pytest.approx((2**71 - 1) / 71, rel=1e-12)

    ring, ones = bcmp.closed([[1.0], [1.0]], [2000]), jnp.ones(2001)
    with pytest.raises(ModelError, match="overflows"):
        bcmp.expectation(ring, bcmp.OfQueue(lambda n: ones[n] * (n**3 * n**3), 0))
    found = bcmp.expectation(ring, bcmp.OfQueue(lambda n: ones[n] * (n**3.0 * n**3), 0)).value
    assert found == pytest.approx(sum(k**6 for k in range(2001)) / 2001, rel=1e-10)


@rings
def test_under_transformations_a_fault_is_nan_and_a_guarded_lookup_is_right(mean):
    def clamped(table):
        return mean(lambda k: table[k])

    def guarded(table):
        return mean(lambda k: jnp.where(k < 5, table[k], 0.0))

    assert np.isnan(jax.jit(clamped)(SHORT))
    assert np.isnan(jax.jit(jax.grad(clamped))(SHORT)).any()
    assert np.isnan(jax.vmap(clamped)(SHORT[None])).all()
    np.testing.assert_allclose(jax.jit(jax.grad(guarded))(SHORT), 1 / 301, rtol=1e-10)
    np.testing.assert_allclose(jax.vmap(guarded)(SHORT[None]), 14 / 301, rtol=1e-10)


def test_rates_policies_batches_and_predicates_are_checked():
    net = control.Network(RING, 10)
    with pytest.raises(ModelError, match=r"rates indexes out of range at the counts \[0, 10\]"):
        net.replace(rates=lambda n: SHORT[n])
    with pytest.raises(ModelError, match="high indexes out of range"):
        control.policy_iteration(net, 1.0, 0.5, lambda n: SHORT[n])
    with pytest.raises(ModelError, match="cost indexes out of range"):
        control.policy_iteration(net, lambda n, mu: SHORT[n[0]] + mu.sum(), 0.5, 2.0)
    ring = bcmp.closed([[1.0], [1.0]], [10])
    with pytest.raises(ModelError, match="Φ indexes out of range"):
        bcmp.expectation(ring, bcmp.Batched(lambda n: SHORT[n[:, 0, 0]]))
    with pytest.raises(ModelError, match="Φ indexes out of range"):
        bcmp.expectation(ring, lambda n: n[2, 0])
    with pytest.raises(ModelError, match="states indexes out of range"):
        loss.Network([1.0], [1.0], [[1]], [10], states=lambda x: SHORT[x[0]] > 0)
    with pytest.raises(ModelError, match="states computes with integers"):
        loss.Network([1.0], [1.0], [[1]], [80], states=lambda x: 1 << x[0] < 100)


def test_a_function_of_floats_gains_no_steps():
    def cost(n):
        return jnp.where(n > 2, n**8, 0.0) @ jnp.eye(2) @ jnp.ones(2) + n[-1]

    guarded = jax.make_jaxpr(with_counts(cost))(np.arange(2))
    assert len(guarded.eqns) == len(
        jax.make_jaxpr(lambda n: cost(n.astype(float)))(np.arange(2)).eqns
    )


def test_a_series_is_checked():
    mm1 = psa.Process(1, 1, lambda p, n: jnp.full((1, 1, 1), 0.5), lambda p, n: jnp.ones((1, 1, 1)))
    table = TABLES["jax"]
    found = psa.expectation(mm1, lambda n, phase: table[n[0]] * 2.0 ** -n[0], 20)
    assert found.value == pytest.approx(2 / 3)
    for g in (lambda n, phase: table[n[0]] * 2 ** -n[0], lambda n, phase: SHORT[n[0]]):
        found = jax.jit(lambda load, g=g: psa.expectation(mm1, g, 20, arrival_factor=load))(1.0)
        assert np.isnan(found.value)
        assert not found.converged


def test_a_concrete_series_is_refused():
    mm1 = psa.Process(1, 1, lambda p, n: jnp.full((1, 1, 1), 0.5), lambda p, n: jnp.ones((1, 1, 1)))
    table = TABLES["jax"]
    with pytest.raises(ModelError, match=r"2\.0\*\*-n"):
        psa.expectation(mm1, lambda n, phase: table[n[0]] * 2 ** -n[0], 20)


def test_a_table_of_a_process_may_end_at_its_full_buffer():
    admitted, worth = jnp.array([1.0] * 4 + [0.0]), jnp.arange(5.0) ** 2
    weights = 0.5 ** np.arange(5)

    def mean(rate):
        queue = psa.Process(
            1, 1, lambda x, n: x * admitted[n], lambda x, n: jnp.ones(1), parameters=rate
        )
        return psa.expectation(queue, lambda n, phase: worth[n[0]], 40).value

    exact = float(weights @ worth / weights.sum())
    covariance = float(weights @ ((worth - exact) * np.arange(5)) / weights.sum())
    assert mean(0.5) == pytest.approx(exact, rel=1e-6)
    assert jax.grad(mean)(0.5) == pytest.approx(covariance / 0.5, rel=1e-5)
