"""`cross_check` passes right gradients of any size, and fails wrong ones of any size."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qjax import ModelError, bcmp, verify

X = np.array([0.3, 1.7])


def f(x):
    return jnp.sin(x[0]) * x[1] ** 2


def gradient(x):
    return np.array([np.cos(x[0]) * x[1] ** 2, 2 * np.sin(x[0]) * x[1]])


@pytest.mark.parametrize("size", [1e-200, 1e-12, 1.0, 1e30])
@pytest.mark.parametrize("factor", [1, -1, 2, 0, 1 + 1e-6, np.nan])
def test_only_the_right_gradient_passes_at_any_size(size, factor):
    result = verify.cross_check(lambda x: size * f(x), lambda x: size * factor * gradient(x), at=X)
    assert result.ok == (factor == 1)
    assert (result.max_error < 1e-12) == (factor == 1)


def test_a_small_wrong_component_fails_beside_a_large_one_or_a_large_value():
    def mixed(x):
        return 1e6 + x[0] + 1e-10 * x[1]

    assert verify.cross_check(mixed, [1, 1e-10], at=X).ok
    assert not verify.cross_check(mixed, [1, 2e-10], at=X).ok


def test_a_zero_gradient_passes_through_the_rounding_of_a_solver():
    def population(demands):
        return bcmp.solve(bcmp.closed(demands, [7])).queue_length.sum()

    demands = [[0.3], [0.7], [1.1]]
    assert verify.cross_check(population, np.zeros((3, 1)), at=demands).ok
    assert not verify.cross_check(population, np.full((3, 1), 1e-10), at=demands).ok


def test_nan_fails_even_where_both_routes_give_it():
    assert not verify.cross_check(jnp.sqrt, lambda x: jnp.nan, at=-1.0).ok
    assert not verify.cross_check(lambda x: x + jnp.nan, 1.0, at=1.0).ok


def test_the_third_route_catches_a_wrong_autodiff_rule():
    def broken(x):
        return x * jax.lax.stop_gradient(x)

    assert not verify.cross_check(broken, lambda x: x, at=2.0).ok
    assert not verify.cross_check(broken, lambda x: x, at=2.0, oracle=lambda x: x * x).ok
    right = verify.cross_check(jnp.square, lambda x: 2 * x, at=2.0, oracle=lambda x: x * x)
    assert right.ok
    assert right.routes == ("claimed", "autodiff", "oracle")


def test_a_rule_that_is_wrong_in_forward_mode_alone_is_caught():
    def half(x):
        return jax.lax.custom_linear_solve(
            lambda y: 2 * y, x, solve=lambda _, b: b / 2.1, transpose_solve=lambda _, b: b / 2
        )

    found = verify.cross_check(half, 0.5, at=3.0, oracle=lambda x: x / 2)
    assert (found.ok, found.disagreeing) == (False, ("forward mode",))


def test_a_function_with_only_a_reverse_rule_is_checked_without_forward_mode():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, pull: (2 * x * pull,))
    found = verify.cross_check(square, 6.0, at=3.0)
    assert (found.ok, found.forward_mode) == (True, None)


def test_pytrees_and_jacobians_are_checked():
    point = {"a": 2.0, "b": [1.0, 3.0]}
    claimed = {"a": [1.0, 3.0], "b": 2 * np.eye(2)}
    assert verify.cross_check(lambda p: p["a"] * p["b"], claimed, at=point).ok


def test_a_gradient_of_the_wrong_shape_is_refused():
    with pytest.raises(ModelError, match=r"Give shapes \[\(2,\)\]"):
        verify.cross_check(f, 1.0, at=X)


@pytest.mark.parametrize(
    ("function", "slope", "at"),
    [
        (lambda m: 1 / (m - 1e6), -1.0, 1e6 + 1),
        (lambda m: 1000 * m + 1 / (m - 1e6), 999.0, 1e6 + 1),
        *((lambda r: r / (1 - r), (1 - r) ** -2, r) for r in 1 - 10.0 ** -np.arange(3, 10)),
    ],
)
def test_near_a_pole_only_the_right_gradient_and_autodiff_pass(function, slope, at):
    right = verify.cross_check(function, slope, at=at)
    assert (right.ok, right.routes[-1], right.disagreeing) == (True, "differences", ())
    assert verify.cross_check(function, 1.01 * slope, at=at).disagreeing == ("claimed",)

    def skewed(x):
        return function(x) + 0.01 * slope * (x - jax.lax.stop_gradient(x))

    assert verify.cross_check(skewed, 1.01 * slope, at=at).disagreeing == ("differences",)


def test_the_rounding_of_shorter_steps_excuses_no_wrong_autodiff():
    def skewed(x):
        return x + 1e-7 * (x - jax.lax.stop_gradient(x))

    assert verify.cross_check(skewed, 1 + 1e-7, at=2.0).disagreeing == ("differences",)


def test_a_zero_gradient_passes_where_constants_cancel_to_rounding():
    assert verify.cross_check(lambda x: x[0] + (0.1 + 0.2 - 0.3) * x[1], [1, 0.3 - 0.2 - 0.1], at=X)


@pytest.mark.parametrize("function", [np.exp, math.exp])
def test_a_function_that_jax_cannot_differentiate_is_refused(function):
    with pytest.raises(ModelError, match=r"cannot differentiate f.*jax\.numpy"):
        verify.cross_check(function, np.exp, at=1.0)
