"""Response times against closed forms and the chain of a marked customer."""

import jax
import numpy as np
import pytest
from scipy import stats

from qjax import bcmp
from qjax.verify.oracles import network_inputs, tagged_customer
from qjax.verify.oracles.differences import complex_step

TIMES = [[0.6], [0.9], [0.5]]


def marked(times, **options):
    return tagged_customer.Chain(network_inputs.Network(times, **options))


def p95(times, **options):
    return bcmp.solve(bcmp.Network(times, percentiles=[95], **options)).percentiles[0][95]


def test_a_closed_cycle_of_equal_servers_has_an_erlang_time():
    found = bcmp.solve(bcmp.closed([[0.5]] * 3, [900], discipline="fcfs", percentiles=[1, 99.9]))
    assert found.converged
    assert found.percentiles_exact[0]
    for level, time in found.percentiles[0].items():
        assert time == pytest.approx(stats.gamma.ppf(level / 100, 902, scale=0.5), rel=1e-8)


def test_two_classes_on_one_path_have_their_exact_percentiles():
    options = {
        "population": [2, 2],
        "think_time": [1, 3],
        "servers": [2, 1, 2],
        "discipline": "fcfs",
    }
    times = np.tile(TIMES, 2)
    found, chain = (
        bcmp.solve(bcmp.Network(times, percentiles=[95], **options)),
        marked(times, **options),
    )
    assert all(found.percentiles_exact)
    for r in range(2):
        assert found.percentiles[r][95] == pytest.approx(chain.response(r).percentile(95), rel=1e-8)


def test_a_shared_station_has_its_exact_percentile_and_two_derivatives():
    options = {"population": [5], "think_time": 2.0, "servers": 2}

    def exact(time):
        fields = network_inputs.Network([[1.0]], **options) | {"service_time": time * np.eye(1)}
        return tagged_customer.Chain(fields).response(0).percentile(95)

    def ours(time):
        return p95(time.reshape(1, 1), **options)

    slope = jax.value_and_grad(ours)
    found, (_, curvature) = jax.jit(lambda x: jax.jvp(slope, (x,), (1.0,)))(0.8)
    assert found == pytest.approx((exact(0.8), float(complex_step(exact, 0.8))), rel=1e-8)
    # The central difference has an error of about the square of its step.
    step = (complex_step(exact, 0.8001) - complex_step(exact, 0.7999)) / 2e-4
    assert curvature == pytest.approx(step, rel=1e-6)


def test_a_stay_at_a_middle_station_is_exact_where_the_path_is_not():
    options = {"population": [5], "think_time": 1.0, "servers": [1, 2, 1], "discipline": "fcfs"}
    net, times = bcmp.Network(TIMES, percentiles=[95], **options), [0.1, 1.0, 5.0]
    found, stay = (
        bcmp.response_distribution(net, times, station=1),
        marked(TIMES, **options).stay(1, 0),
    )
    assert found.exact
    assert not bcmp.percentiles_exact(net)[0]
    assert found.cdf == pytest.approx([stay.cdf(t) for t in times], abs=1e-9)


def test_loops_are_close_to_the_marked_customers_time_and_differentiable():
    routing = [[0.1, 0.5, 0.4], [0.4, 0, 0.6], [0.2, 0.8, 0]]
    options = {"population": [5], "think_time": 4.0, "discipline": ["ps", "fcfs", "fcfs"]}
    ours = jax.jit(jax.value_and_grad(lambda times: p95(times, routing=routing, **options)))
    times, change = np.array(TIMES), 1e-5 * np.array([[1.0], [-2], [3]])
    value, gradient = ours(times)
    exact = marked(TIMES, routing=routing, **options).response(0).percentile(95)
    assert value == pytest.approx(exact, rel=0.03)
    step = float(ours(times + change)[0] - ours(times - change)[0]) / 2
    assert (gradient * change).sum() == pytest.approx(step, rel=1e-4)
    assert np.isfinite(ours(times * [[1], [0], [1]])[1]).all()
    assert np.isnan(ours(-times)[0])


def test_repeated_visits_meet_the_same_queue():
    # Five visits in a row meet a nearly frozen queue, and so are far from independent.
    net = bcmp.Network([[1.0]], visits=[[5]], arrival_rate=[0.19], percentiles=[95])
    # In heavy traffic, a time under sharing is the job's size times an exponential slowdown.
    sizes = stats.gamma.ppf((np.arange(1000) + 0.5) / 1000, 5)
    time = bcmp.solve(net).percentiles[0][95]
    assert np.exp(-time * 0.05 / sizes).mean() == pytest.approx(0.05, rel=0.15)


def test_jobs_that_visit_nothing_take_no_time():
    options = {"arrival_rate": [1.0], "discipline": "fcfs", "percentiles": [50, 95]}
    found = bcmp.solve(bcmp.Network([[2.0]], visits=[[0.25]], **options))
    assert found.percentiles[0] == {50: 0, 95: pytest.approx(4 * np.log(5), rel=1e-8)}


def test_a_queue_longer_than_is_counted_has_not_converged():
    options = {"discipline": "fcfs", "wait_target": [1.0, None], "delay_cutoff": 16}
    assert not bcmp.solve(bcmp.mixed([[1.0, 1.0]], [2, None], [0, 0.9999], **options)).converged


LINE = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize(
    ("exact", "options"),
    [
        (True, {"servers": [3, 1, 2]}),
        (False, {"servers": [1, 2, 1]}),
        (True, {"discipline": ["is", "fcfs", "fcfs"]}),
        (False, {"discipline": ["fcfs", "is", "fcfs"]}),
        (False, {"discipline": ["fcfs", "ps", "fcfs"]}),
        (True, {"discipline": ["is", "ps", "is"]}),
        (True, {"visits": [1, 1, 0.5]}),
        (False, {"visits": [1, 0.5, 1]}),
        (False, {"visits": [1, 2, 1]}),
        (True, {"routing": LINE}),
        (True, {"routing": [[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]]}),
        (False, {"routing": [[0, 0.5, 0.5], [0, 0, 1], [0, 0, 0]]}),
        (False, {"routing": [[0, 1, 0], [0, 0, 1], [0.1, 0, 0]]}),
    ],
)
def test_only_paths_with_no_overtaking_are_called_exact(exact, options):
    options = {"arrival_rate": [0.2], "discipline": "fcfs", "percentiles": [95]} | options
    assert bcmp.percentiles_exact(bcmp.Network(TIMES, **options))[0] == exact


def test_another_class_that_takes_a_short_cut_overtakes():
    options = {"arrival_rate": 0.2, "discipline": "fcfs", "percentiles": [95]}
    net = bcmp.Network(np.tile(TIMES, 2), visits=[[1, 1], [1, 0], [1, 1]], **options)
    assert not bcmp.percentiles_exact(net)[0]
