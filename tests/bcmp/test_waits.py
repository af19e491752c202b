"""Waits, the chance of waiting, blocking, service levels and abandonment."""

import jax
import mpmath
import numpy as np
import pytest

from qjax import ModelError, bcmp
from qjax.verify.oracles import network_inputs, tagged_customer


def erlang_c(servers, load):
    with mpmath.workdps(50):
        load, blocking = mpmath.mpf(load), 1
        for count in range(1, servers + 1):
            blocking = load * blocking / (count + load * blocking)
        return float(blocking / (1 - load / servers * (1 - blocking)))


def agents(servers, load, **options):
    return bcmp.open([[3.0]], [load / 3], servers, discipline="fcfs", **options)


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(
    ("servers", "load"), [(14, 10), (5, 3), (200, 10), (2, 1.9999), (3000, 2950), (3000, 2000)]
)
def test_an_open_station_has_erlangs_waits_however_small(servers, load):
    found, delayed = bcmp.solve(agents(servers, load, wait_target=1 / 3)), erlang_c(servers, load)
    assert found.wait_probability[0, 0] == close(delayed)
    assert found.waiting_time[0] == close(3 * delayed / (servers - load))
    assert found.service_level[0] == close(1 - delayed * np.exp(-(servers - load) / 9), 1e-8)
    assert found.converged


def test_the_far_tail_of_a_wait_keeps_its_digits():
    times = np.array([0, 1, 100, 400.0])
    found = bcmp.wait_distribution(agents(14, 10), times, 0)
    assert found.tail == close(erlang_c(14, 10) * np.exp(-4 * times / 3))


def test_a_tiny_wait_in_mean_value_analysis_keeps_its_digits():
    found = bcmp.solve(bcmp.closed([[1e-20]], [2], 1.0))
    # The other user is at the station for 1e-20 of its time.
    assert found.algorithm == "mva"
    assert found.wait_probability[0, 0] == close(1e-20)
    assert found.waiting_time[0] == close(1e-40)


@pytest.mark.parametrize(("load", "limit"), [(0.9, 6), (0.01, 60), (3.0, 40), (0.5, 0)])
def test_blocking_is_that_of_a_finite_queue_however_small(load, limit):
    found = bcmp.solve(bcmp.open([[load]], [1.0], limit=limit))
    assert found.blocking[0] == close(load**limit * (1 - load) / (1 - load ** (limit + 1)))


@pytest.mark.parametrize(
    "options",
    [
        {"population": [3, 2], "think_time": [1.0, 0.0]},
        {"population": [2, None], "limit": [None, 3], "arrival_rate": [0, 1.5]},
    ],
)
def test_service_levels_of_two_classes_are_those_of_a_marked_customer(options):
    options = options | {"servers": [2, 1], "discipline": ["fcfs", "ps"], "wait_target": [0.3, 0.7]}
    times = [[1.0, 1.0], [0.3, 0.6]]
    found = bcmp.solve(bcmp.Network(times, **options))
    chain = tagged_customer.Chain(network_inputs.Network(times, **options))
    for r, target in enumerate(options["wait_target"]):
        admitted = 1 - chain.share(r, "blocked")
        assert found.service_level[r] == close(admitted * chain.wait(0, r).cdf(target))
        assert found.wait_probability[0, r] == close(1 - chain.wait(0, r).at_once)


def test_a_service_level_is_about_the_first_queue_on_each_route():
    # A menu sends 30% of the calls to one desk, and the others to a second, and then to the first.
    routing = [[0, 0.3, 0.7], [0, 0, 0], [0, 1, 0]]
    options = {"discipline": ["is", "fcfs", "fcfs"], "arrival_rate": [1.0], "wait_target": 2.0}
    found = bcmp.solve(bcmp.routed([[1.0], [0.5], [1.0]], routing, **options))
    late = 0.3 * 0.5 * np.exp(-2) + 0.7 * 0.7 * np.exp(-0.6)
    assert found.service_level[0] == close(1 - late)


def test_abandonment_has_the_values_of_erlangs_a_model():
    found = bcmp.solve(agents(13, 10, patience=5.0, wait_target=1 / 3))
    got = found.wait_probability[0, 0], found.waiting_time[0], found.service_level[0]
    assert got == pytest.approx((0.2257970840, 0.1248165182, 0.8581777000), abs=1e-10)
    assert found.abandonment[0] == pytest.approx(0.0249633036, abs=1e-10)
    assert found.throughput[0] == close(10 / 3 * (1 - 0.0249633036))


def test_an_overload_is_stable_and_poisson_if_patience_is_the_service_time():
    net = agents(5, 200, patience=3.0, wait_target=1 / 3)
    found, marginal = bcmp.solve(net), bcmp.marginal(net, 0)
    assert found.queue_length[0, 0] == close(200)
    assert found.throughput[0] == close(5 / 3)
    assert marginal.probability[150] == close(
        float(mpmath.mpf(200) ** 150 / mpmath.fac(150)) * np.exp(-200)
    )


def test_bad_traced_values_give_nan():
    def level(patience, target):
        return bcmp.solve(
            agents(2, 1, patience=patience, wait_target=target, limit=5)
        ).service_level[0]

    levels = jax.vmap(level)(np.array([1.0, 0, 1]), np.array([1.0, 1, -1]))
    assert np.isnan(levels).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("times", "options", "words"),
    [
        ([[1.0]], {"patience": 0}, "patience is 0"),
        ([[1.0]], {"wait_target": -1}, "wait_target is -1"),
        ([[1.0]], {"percentiles": [100]}, "above 0 and below 100"),
        ([[1.0], [1.0]], {"patience": 1}, 'kind = "markov"'),
        ([[1.0]], {"patience": 1, "discipline": "ps"}, "discipline 'fcfs'"),
        ([[1.0]], {"patience": 1, "visits": 2}, "one visit"),
        ([[9.0]], {"patience": 1e9}, "raise delay_cutoff"),
        ([[1.0]], {"wait_target": 1, "discipline": "ps"}, "the network has none"),
        ([[1.0]], {"wait_target": 1, "rates": [[1, 2]]}, "FCFS with rates"),
        ([[1.0], [1.0]], {"wait_target": 1, "visits": 0.5}, "Give routing"),
        ([[1.0]], {"percentiles": [95], "discipline": "lcfs"}, "is LCFS"),
        ([[1.0]], {"percentiles": [95], "arrival_factor": [[1, 0.5]]}, "Give it a limit"),
    ],
)
def test_what_cannot_be_solved_is_refused(times, options, words):
    with pytest.raises(ModelError, match=words):
        bcmp.Network(times, **{"arrival_rate": [0.5], "discipline": "fcfs"} | options)


def test_functions_that_need_a_product_form_or_a_distribution_say_so():
    with pytest.raises(ModelError, match="has a patience"):
        bcmp.covariance(agents(2, 1, patience=1.0))
    with pytest.raises(ModelError, match="gives only means"):
        bcmp.solve(agents(2, 1, percentiles=[95]), method="schweitzer")
