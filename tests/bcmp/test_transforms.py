"""`solve` under JAX's transformations, at ordinary parameters and at zeros."""

import functools
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qjax import bcmp
from qjax.verify.oracles.differences import complex_step, second_derivative
from qjax.verify.oracles.networks import States

# Single servers go to mean value analysis, and anything else to convolution.
SERVERS = {"mean value analysis": (1, 1, math.inf), "convolution": (2, 1, math.inf)}
POPULATION = (2, 0, None)
# Demands at three stations, then think times, then arrival rates. The open loads stay under 0.1,
# so the oracle's cutoff of 18 leaves out less than 1e-15.
ORDINARY = np.array(
    [[0.5, 0.4, 0.3], [0.3, 0.9, 0.2], [0.8, 0.1, 0.6], [1.0, 0.5, 0.0], [0.0, 0.0, 0.25]]
)
FREE = ORDINARY > 0
CUTOFF = 18

solvers = pytest.mark.parametrize("solver", SERVERS)


def changed(where, value):
    x = ORDINARY.copy()
    x[where] = value
    return x


POINTS = {
    "ordinary": ORDINARY,
    "a zero demand": changed(np.s_[0, 0], 0),
    "an idle queue": changed(np.s_[0], 0),
    "an idle delay": changed(np.s_[2], 0),
    "a class that only thinks": changed(np.s_[:3, 0], 0),
    "no thinking": changed(np.s_[3], 0),
    "no thinking and no delay": changed(np.s_[2:4], 0),
    "no arrivals": changed(np.s_[4], 0),
}
FAULTS = {
    "a negative demand": changed(np.s_[0, 0], -0.1),
    "a negative demand of an absent class": changed(np.s_[1, 1], -0.1),
    "a NaN demand": changed(np.s_[1, 2], np.nan),
    "an infinite think time": changed(np.s_[3, 0], np.inf),
    "a negative arrival rate": changed(np.s_[4, 2], -0.1),
    "a load of 1": changed(np.s_[1, 2], 4.0),
    "an overload": changed(np.s_[4, 2], 50.0),
    "arrivals to a closed class": changed(np.s_[4, 0], 0.1),
    "a cycle of no length": changed(np.s_[:4, 0], 0),
}


def build(x, solver):
    return bcmp.mixed(x[:3], POPULATION, x[4], x[3], SERVERS[solver])


def listed(x, solver):
    s = bcmp.solve(build(x, solver))
    return jnp.concatenate([s.log_g[None], s.queue_length.ravel()])


@functools.cache
def solution_and_jacobian(solver):
    def twice(x):
        return (bcmp.solve(build(x, solver)),) * 2

    return jax.jit(lambda x: jax.jacrev(twice, has_aux=True)(x)[::-1])


@functools.cache
def oracle(solver):
    """`listed`, from the list of states."""
    fields = vars(jax.tree.map(np.asarray, build(ORDINARY, solver)))
    states = States(fields, CUTOFF)

    def measures(x):
        moved = fields | {"service_time": x[:3], "think_time": x[3], "arrival_rate": x[4]}
        return np.append(states.log_g(moved), np.tensordot(states.weights(moved), states.counts, 1))

    return measures


@solvers
@pytest.mark.parametrize("point", POINTS)
def test_values_and_reverse_gradients_match_the_list_of_states(solver, point):
    x = POINTS[point]
    s, slopes = solution_and_jacobian(solver)(x)
    assert_allclose(np.append(s.log_g, s.queue_length), oracle(solver)(x), rtol=1e-12)
    found = np.concatenate([slopes.log_g[None], np.reshape(slopes.queue_length, (-1, *x.shape))])
    expected = complex_step(oracle(solver), x)
    assert_allclose(found[:, FREE], expected[:, FREE], rtol=1e-10, atol=1e-14)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((s, slopes)))


@solvers
def test_a_class_with_no_customers_has_no_flow_and_no_influence(solver):
    s, slopes = solution_and_jacobian(solver)(ORDINARY)
    assert s.throughput[1] == s.response_time[1] == 0
    assert_allclose(slopes.response_time[:, :4, 1], 0, atol=1e-15)


@solvers
def test_response_time_keeps_its_limit_and_slope_at_an_arrival_rate_of_zero(solver):
    x = POINTS["no arrivals"]
    s, slopes = solution_and_jacobian(solver)(x)

    def open_customers(rate):
        return oracle(solver)(x + rate * (ORDINARY - x) / ORDINARY[4, 2])[3::3].sum()

    # Q = λ·R, so R(0) = Q'(0) and R'(0) = Q''(0) / 2.
    assert_allclose(s.response_time[2], complex_step(open_customers, 0.0), rtol=1e-12)
    assert_allclose(slopes.response_time[2, 4, 2], second_derivative(open_customers, 0) / 2, 1e-10)


@solvers
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_traced_value_makes_every_measure_and_derivative_nan(solver, fault):
    s, slopes = solution_and_jacobian(solver)(FAULTS[fault])
    for field, values in jax.tree.leaves_with_path((s, slopes)):
        assert np.isnan(values).all(), field


@solvers
def test_vmap_of_jacfwd_matches_the_oracle_and_a_bad_row_spoils_only_itself(solver):
    def twice(x):
        return (listed(x, solver),) * 2

    batch = np.array([ORDINARY, FAULTS["an overload"], POINTS["an idle queue"]])
    slopes, values = jax.jit(jax.vmap(jax.jacfwd(twice, has_aux=True)))(batch)
    assert np.isnan(values[1]).all()
    assert np.isnan(slopes[1]).all()
    for row in (0, 2):
        assert_allclose(values[row], oracle(solver)(batch[row]), rtol=1e-12)
        expected = complex_step(oracle(solver), batch[row])
        assert_allclose(slopes[row][:, FREE], expected[:, FREE], rtol=1e-10, atol=1e-14)


@solvers
def test_the_hessian_matches_a_cauchy_contour_also_at_zeros(solver):
    hessian = jax.jit(jax.hessian(lambda x: listed(x, solver)[1]))
    direction = FREE * np.random.default_rng(0).uniform(0.2, 1, FREE.shape)
    for x in POINTS.values():
        expected = second_derivative(lambda t, x=x: oracle(solver)(x + t * direction)[1], 0, 0.02)
        found = np.einsum("ab,abcd,cd", direction, hessian(x), direction)
        assert_allclose(found, expected, rtol=1e-9)


@solvers
def test_new_rates_do_not_recompile(solver, caplog):
    chex.clear_trace_counter()
    traced = jax.jit(chex.assert_max_traces(lambda net: net.service_time, n=1))
    traced(build(ORDINARY, solver))
    bcmp.solve(build(ORDINARY, solver))
    with jax.log_compiles():
        for x in POINTS.values():
            traced(build(x, solver))
            bcmp.solve(build(x.tolist(), solver))
        assert "Compiling" not in caplog.text
        # The log would have shown one.
        jax.jit(lambda x: x + 1)(ORDINARY)
        assert "Compiling" in caplog.text


def test_a_derivative_that_is_0_in_every_valid_model_is_nan_in_a_bad_one():
    slope = jax.jit(jax.grad(lambda time: bcmp.solve(bcmp.open([[time]], 1.0)).throughput[0]))
    assert slope(0.5) == 0
    assert np.isnan(slope(2.0))


def test_the_gradient_of_a_network_is_a_network():
    slopes = jax.grad(lambda net: bcmp.solve(net).response_time[0])(bcmp.open([[0.5]], 1.0))
    # M/M/1: R = D / (1 - λD).
    assert_allclose([slopes.service_time[0, 0], slopes.arrival_rate[0]], [4, 1], rtol=1e-14)


@pytest.mark.parametrize("servers", [1, 2])
def test_a_network_with_no_customers_is_empty(servers):
    def log_g(demands):
        s = bcmp.solve(bcmp.closed(demands, [0], servers=servers))
        return s.log_g, s

    slope, s = jax.jit(jax.grad(log_g, has_aux=True))(np.ones((1, 1)))
    assert_allclose(np.concatenate([np.ravel(x) for x in jax.tree.leaves((s, slope))]), 0, 0, 1e-15)


def test_routing_has_the_right_gradient_towards_an_unvisited_station():
    # No job reaches the third station, which leads back, or the fourth, which is a trap.
    routing = np.array([[0.2, 0.8, 0, 0], [1, 0, 0, 0], [0.5, 0.5, 0, 0], [0, 0, 0, 1.0]])

    def network(corner):
        whole = jnp.asarray(routing).at[:3, :3].set(corner)
        return bcmp.routed([0.5, 0.7, 0.9, 0.4], whole, population=[3])

    def queues(corner):
        return (bcmp.solve(network(corner)).queue_length,) * 2

    fields = vars(jax.tree.map(np.asarray, network(routing[:3, :3])))

    def listed_queues(corner):
        moved = fields | {"routing": routing + np.pad(corner - routing[:3, :3], (0, 1))}
        states = States(moved, 0)
        return np.tensordot(states.weights(moved), states.counts, 1)

    slopes, values = jax.jit(jax.jacrev(queues, has_aux=True))(routing[:3, :3])
    assert_allclose(values, listed_queues(routing[:3, :3]), rtol=1e-13)
    assert_allclose(slopes, complex_step(listed_queues, routing[:3, :3]), rtol=1e-11, atol=1e-14)
