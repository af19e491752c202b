"""The solver under JAX's transformations, and the closed forms, against mpmath's differences."""

import functools

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from qjax import loss

from .test_solve import ARRIVAL, LINKS, MEASURES, ROUTES, SERVICE, close, exact, forced

POINTS = [np.array([ARRIVAL, SERVICE]), np.array([[0.0, 2.0, 0.0], SERVICE])]


def derivative(function, at, *places):
    """A mixed derivative by central differences in 90 digits."""
    if not places:
        return function(at)
    with mpmath.workdps(90):
        step = np.zeros(at.shape, object)
        step[places[0]] = mpmath.mpf(10) ** -20
        ahead, behind = (derivative(function, at + s, *places[1:]) for s in (step, -step))
        return (ahead - behind) / (2 * step[places[0]])


def jacobian(function, at):
    columns = [derivative(function, at, place) for place in np.ndindex(at.shape)]
    return np.stack(columns, -1).reshape(*np.shape(columns[0]), *at.shape).astype(float)


def measures(solution, xp=np):
    return xp.hstack([getattr(solution, name) for name in MEASURES])


@pytest.mark.parametrize(("route", "rates"), ROUTES[:2] + ROUTES[3:])
def test_first_and_second_derivatives_are_right_also_at_rates_of_zero(monkeypatch, route, rates):
    names, mix = forced(monkeypatch, route), np.arange(1, 14)

    def total(x):
        return measures(loss.solve(loss.Network(*x, **LINKS, **rates, **names)), jnp) @ mix

    def truth(x):
        return measures(exact(*x, **LINKS, **rates, box=5)) @ mix

    @jax.jit
    def derivatives(x):
        (_, gradient), (forward, curvature) = jax.jvp(jax.value_and_grad(total), (x,), (first,))
        return gradient, forward, curvature

    first = np.eye(1, 6).reshape(2, 3)
    for x in POINTS:
        gradient, forward, curvature = derivatives(x)
        expected = jacobian(truth, x)
        close(gradient, expected, atol=1e-13)
        close(forward, expected[0, 0])
        close(curvature, jacobian(lambda y: derivative(truth, y, (0, 0)), x), atol=1e-12)


def test_vmap_and_hessian_compose_and_a_bad_row_alone_is_nan(monkeypatch):
    names = forced(monkeypatch, "KaufmanRoberts")

    def log_g(arrival):
        return loss.solve(loss.Network(arrival, SERVICE, **LINKS, **names)).log_g

    def truth(arrival):
        return exact(arrival, SERVICE, **LINKS, box=5).log_g

    rows = np.array([ARRIVAL, [1.0, -1.0, 1.0], [np.nan, 1.0, 1.0]])
    found = np.asarray(jax.jit(jax.vmap(jax.hessian(log_g)))(rows))
    close(found[0], [jacobian(lambda x, i=i: derivative(truth, x, i), rows[0]) for i in range(3)])
    assert np.isnan(found[1:]).all()


def test_moments_on_the_lattice_are_differentiable(monkeypatch):
    names = forced(monkeypatch, "KaufmanRoberts")

    def total(arrival):
        found = loss._moments.moments(loss.Network(arrival, SERVICE, **LINKS, **names), 3)
        return found.covariance[0, 1] + found.covariance[2, 2] + found.third[0, 0, 2]

    def truth(arrival):
        found = exact(arrival, SERVICE, **LINKS, box=5)
        return found.covariance[0, 1] + found.covariance[2, 2] + found.third[0, 0, 2]

    gradient = jax.jit(jax.grad(total))
    for arrival, _ in POINTS:
        close(gradient(arrival), jacobian(truth, arrival), atol=1e-14)


def test_tables_are_differentiable_also_at_a_factor_of_zero():
    def tables(x):
        return {
            "arrival_factor": [None, x[0], None],
            "departure_factor": [x[1], None, None],
            "shared_speed": x[2],
        }

    def total(x):
        net = loss.Network(ARRIVAL, SERVICE, **LINKS, **tables(x))
        return loss.solve(net).blocking.sum() + loss.distribution(net)[1]

    def truth(x):
        found = exact(ARRIVAL, SERVICE, **LINKS, **tables(x), box=5)
        return found.blocking.sum() + found.distribution[1]

    x = np.array([[1.0, 0.0, 2.0], [1.0, 1.5, 1.7], [1.0, 0.6, 0.3]])
    close(jax.jit(jax.grad(total))(x), jacobian(truth, x), atol=1e-14)


def test_new_rates_do_not_retrace():
    chex.clear_trace_counter()
    solve = jax.jit(chex.assert_max_traces(loss.solve, n=1))
    for load in 1.0, 3.0:
        net = loss.Network(load, 1.0, states=lambda x: x[0] <= 1)
        close(solve(net).blocking, [load / (1 + load)])


def test_the_closed_forms_match_differences(monkeypatch):
    net, x = (
        loss.Network(ARRIVAL, SERVICE, **LINKS, **forced(monkeypatch, "KaufmanRoberts")),
        POINTS[0],
    )
    solved = functools.cache(lambda *y: exact(y[:3], y[3:], **LINKS, box=5))

    def truth(quantity, parameter):
        def read(y):
            found = solved(*y.ravel())
            variance = quantity == "variance"
            return found.covariance.diagonal() if variance else getattr(found, quantity)

        by = jacobian(read, x)
        if parameter == "load":
            return by[:, 0] * x[1]
        return by[:, int(parameter == "service_rate")]

    for name in loss.formulas.__all__:
        close(getattr(loss.formulas, name)(net), truth(*name.split("_by_")))


def test_a_closed_form_is_nan_at_a_traced_rate_of_zero():
    formula = jax.jit(lambda x: loss.formulas.mean_by_load(loss.Network(x, 1.0, [[1]], [1])))
    close(formula(1.0), [[0.25]])
    assert np.isnan(formula(0.0)).all()
