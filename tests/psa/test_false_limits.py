"""Series whose estimates agree on a wrong value must not be called converged."""

import runpy
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qjax import ModelError, polling, psa

STUDY = Path(__file__).parents[2] / "benchmarks" / "series_honesty.py"
study = types.SimpleNamespace(**runpy.run_path(str(STUDY)))


def slow_bursts(high, low, off, on):
    return study.bursty_queue(np.array([[0, off], [on, 0]]), np.array([high, low]))


def test_a_negative_wait_under_slow_bursts_is_withheld():
    system, truth = slow_bursts(1.33, 0.07, 0.003, 0.003)
    assert truth == pytest.approx(168.918525)
    found = polling.solve(system)
    assert not found.converged
    assert np.isnan([found.waiting_time, found.queue_length]).all()
    assert found.error[0] == np.inf


def test_a_false_limit_that_is_positive_is_flagged_under_jit_vmap_and_grad():
    # The first model has rare bursts that overload the server. Those of the second do not.
    models = [slow_bursts(high, 0.69, 1e-3, 2e-5) for high in (1.1, 0.8)]
    systems = jax.tree.map(lambda *x: np.stack(x), *(model.subject for model in models))

    def wait(service, system):
        found = polling.solve(system.replace(mean_service=service))
        return found.waiting_time[0], found.converged

    both = jax.jit(jax.vmap(jax.value_and_grad(wait, has_aux=True), (None, 0)))
    (waits, converged), slopes = both(1.0, systems)
    assert converged.tolist() == [False, True]
    assert waits[1] == pytest.approx(models[1].truth, rel=1e-3)
    # Services that are longer by a factor are all other rates raised by it, in a longer unit.
    up, down = (
        c * slow_bursts(*c * np.array([0.8, 0.69, 1e-3, 2e-5])).truth for c in (1.001, 0.999)
    )
    assert slopes[1] == pytest.approx((up - down) / 0.002, rel=1e-3)


@pytest.mark.parametrize(
    ("loads", "servers", "capacity", "mean"),
    [
        ([0.95, 0.95], 1, 60, 32.416125),
        (0.98, 1, 150, 41.498089),
        # These change beyond all the states of the series.
        (0.99, 1, 400, 99 - 401 / (0.99**-401 - 1)),
        (0.999, 300, 300, None),
    ],
)
def test_a_capacity_that_the_terms_have_not_passed_is_not_ignored(loads, servers, capacity, mean):
    process, truth = study.stations(loads, servers, capacity)
    assert mean is None or truth == pytest.approx(mean)
    found = psa.expectation(process, study.total)
    assert not found.converged
    assert found.error == np.inf


@pytest.mark.parametrize(
    ("load", "servers", "capacity"), [(0.5, 1, 150), (0.9, 1, 30), (1.5, 1, 8), (0.3, 100, 1e9)]
)
def test_a_change_that_is_passed_or_too_rare_to_matter_is_no_obstacle(load, servers, capacity):
    process, truth = study.stations(load, servers, capacity)
    found = psa.expectation(process, study.total)
    assert found.converged
    assert found.value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(("load", "servers"), [(0.5637, 50), (0.4294, 111), (0.4874, 144)])
def test_digits_that_cancel_with_many_servers_count_as_error(load, servers):
    process, truth = study.stations(load, servers, 1e9)
    found = psa.expectation(process, study.total)
    assert abs(found.value - truth) <= 3 * found.error


def arrival(x, n):
    return x[:1] * jax.nn.sigmoid((x[1] - n) / 4)


def departure(x, n):
    return jnp.ones(1)


def capped(n, phase):
    return jnp.array([n[0], jnp.minimum(n[0], 150)])


def test_a_soft_threshold_in_a_rate_and_a_corner_in_g_are_noticed():
    def solve(rate, threshold):
        process = psa.Process(1, 1, arrival, departure, parameters=[rate, threshold], load=rate)
        return psa.expectation(process, capped)

    assert not np.isfinite(solve(0.98, 220.0).error).any()
    found = solve(0.98, 1e9)
    assert found.value[0] == pytest.approx(49)
    assert np.isfinite(found.error).tolist() == [True, False]
    assert solve(0.5, 220.0).converged


def test_a_sum_outside_the_range_of_g_is_withheld():
    def full(n, phase):
        return n[0] >= 3

    # Beyond stability the series of P(N ≥ 3) sums to 1.2³.
    process = psa.Process(1, 1, arrival, departure, parameters=[1.2, 1e9])
    found = psa.expectation(process, full, 20, stable=True, arrival_factor=[0.5, 1.0])
    np.testing.assert_allclose(found.value, [0.6**3, np.nan])
    assert not found.converged


def test_a_rate_that_indexes_beyond_its_table_is_refused_by_name():
    process = psa.Process(1, 1, lambda x, n: x[n], departure, parameters=[0.5, 0.4, 0.3])
    with pytest.raises(ModelError, match="arrival indexes out of range"):
        psa.expectation(process, study.total, 20)


@pytest.mark.parametrize(
    "family", ["Bursty arrivals, one queue", "One finite buffer", "Many servers"]
)
def test_no_result_in_a_slice_of_the_study_is_converged_and_wrong(family):
    outcomes = [model.outcome() for model in study.models(family, 0, 25)]
    misses = [outcome.miss for outcome in outcomes if outcome.converged]
    assert max(misses) <= 3
    assert not any(outcome.least < 0 for outcome in outcomes)
    # To flag everything would be honest too.
    assert len(misses) >= 5
