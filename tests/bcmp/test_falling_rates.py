"""A station that slows down as it fills, against its birth and death chain."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from qjax import ModelError, bcmp

PRESENT = np.arange(1, 1001)
STEP = np.array([1.0] * 500 + [0.1])
SCALABILITY = PRESENT / (1 + 0.05 * (PRESENT - 1) + 0.02 * PRESENT * (PRESENT - 1))


def birth_and_death(think, rates):
    ratios = PRESENT[::-1] / think / rates[np.minimum(PRESENT, len(rates)) - 1]
    return special.softmax(np.append(0, np.cumsum(np.log(ratios))))


def network(demand, think, rates):
    return bcmp.closed([[demand]], [1000], think, rates={0: rates})


@jax.jit
@jax.value_and_grad
def length(demand, think, rates):
    return bcmp.solve(network(demand, think, rates)).queue_length[0, 0]


@pytest.mark.parametrize(
    ("think", "rates"), [(1500.0, STEP), (900.0, STEP), (2e4, SCALABILITY), (300.0, SCALABILITY)]
)
def test_a_calm_or_jammed_station_has_the_mean_and_variance_of_its_chain(think, rates):
    chance, counts = birth_and_death(think, rates), np.arange(1001)
    mean, slope = length(1.0, think, rates)
    assert_allclose(mean, chance @ counts, rtol=1e-10)
    # By (3.1), the slope at a demand of 1 is the variance.
    assert_allclose(slope, chance @ (counts - chance @ counts) ** 2, rtol=1e-8)


def test_a_calm_station_has_the_distribution_of_its_chain():
    found = bcmp.marginal(network(1.0, 1500.0, STEP), 0).probability
    assert_allclose(found, birth_and_death(1500.0, STEP), rtol=1e-9, atol=1e-30)


def test_two_stations_that_no_scale_suits_are_refused_with_the_cause():
    table = [1.0] * 1000 + [0.01]
    with pytest.raises(ModelError, match="table of rates falls"):
        bcmp.solve(bcmp.closed([[1.0], [1e-9]], [2000], 8000.0, rates={0: table, 1: [1.0]}))


@pytest.mark.parametrize(("users", "think"), [(2000, 8000.0), (100_000, 3e4), (100_000, 1e-3)])
def test_one_class_at_a_slowing_station_solves_at_any_population(users, think):
    present = np.arange(1, users + 1, dtype=np.longdouble)
    rates = present / (1 + 0.05 * (present - 1) + 1e-4 * present * (present - 1))
    logs = np.append(0, np.cumsum(np.log(present[::-1] / think / rates)))
    chance = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    found = bcmp.solve(bcmp.closed([[1.0]], [users], think, rates={0: rates.astype(float)}))
    assert found.algorithm == "flow-equivalent"
    assert_allclose(found.throughput[0], float(chance[1:] @ rates), rtol=1e-11)
    assert_allclose(found.queue_length[0, 0], float(chance[1:] @ present), rtol=1e-11)


@pytest.mark.parametrize("times", [(0.3, 0.2, 1.0), (0.0, 0.2, 1.0), (0.3, 0.0, 0.0)])
@pytest.mark.parametrize("users", [1, 9])
def test_a_long_table_gives_the_means_and_slopes_that_its_start_gives_by_convolution(times, users):
    @functools.partial(jax.jit, static_argnums=1)
    def results(x, length):
        def means(x):
            net = bcmp.closed(x[:2, None], [users], x[2], rates={0: SCALABILITY[:length]})
            found = bcmp.solve(net)
            fields = ["log_g", "queue_length", "utilization", "waiting_time", "wait_probability"]
            return jax.numpy.concatenate([getattr(found, name).ravel() for name in fields])

        return means(x), jax.jacfwd(means)(x)

    for long, short in zip(
        results(np.array(times), 128), results(np.array(times), 10), strict=True
    ):
        assert_allclose(long, short, rtol=1e-10, atol=1e-12)
