"""The native loop and its hand-written adjoint, against ordinary autodiff of the level scan."""

import itertools

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.special import factorial

from qjax import bcmp
from qjax.bcmp import _methods
from qjax.bcmp._lattice.mean_values import MeanValueRecursion


def everything(function):
    def scalar(loads):
        return sum((part**2).sum() for part in function(loads))

    def derivatives(loads):
        batch = jax.tree.map(lambda x: x * np.array([1.0, 2.0]).reshape(2, *[1] * x.ndim), loads)
        second = jax.hessian(scalar)(loads)
        return function(loads), jax.jacfwd(scalar)(loads), jax.vmap(jax.grad(scalar))(batch), second

    return jax.jit(derivatives)


@pytest.mark.parametrize(("stations", "population"), [(1, [1]), (2, [3]), (3, [4, 2, 1])])
def test_the_fast_rules_equal_ordinary_autodiff(stations, population):
    rng = np.random.default_rng(0)
    loads = rng.uniform(0.1, 1, (len(population), stations)), rng.uniform(0, 1, len(population))
    recursion = MeanValueRecursion(stations, population)
    fast, plain = (everything(f)(loads) for f in (recursion.run, recursion.by_levels))
    assert_allclose(ravel_pytree(fast)[0], ravel_pytree(plain)[0], rtol=1e-12, atol=1e-13)


def test_a_gradient_with_no_room_for_the_table_is_recomputed(monkeypatch):
    monkeypatch.setenv("QJAX_MEMORY_GB", "0.0002")

    def log_g(demands):
        return bcmp.solve(bcmp.closed(demands, [41, 39])).log_g

    # With equal stations, each class's customers spread evenly, and ∂log G/∂D = Q/D.
    assert_allclose(jax.grad(log_g)(np.ones((4, 2))), [[41 / 4, 39 / 4]] * 4, rtol=1e-12)


def test_second_moments_by_recursion_match_the_list_of_states():
    demands = np.array([[0.3, 0.0, 0.5], [0.7, 0.4, 0.2], [0.9, 0.6, 0.1]])
    net = bcmp.closed(demands, [2, 4, 1], think_time=[0.0, 1.5, 0.3], servers=[1, np.inf, 1])
    assert _methods.for_second_moments(net).NAME == "mva"
    # Each class spreads over the stations and thinking. Only single servers count orderings.
    loads = np.vstack([demands, [0.0, 1.5, 0.3]])
    spreads = [[x for x in np.ndindex((n + 1,) * 4) if sum(x) == n] for n in (2, 4, 1)]
    states = np.array(list(itertools.product(*spreads))).transpose(0, 2, 1)
    weights = (loads**states / factorial(states)).prod((1, 2))
    weights *= factorial(states[:, [0, 2]].sum(2)).prod(1)
    expected = np.cov(states[:, :3].reshape(-1, 9).T, aweights=weights, bias=True)
    np.testing.assert_allclose(bcmp.covariance(net).reshape(9, 9), expected, atol=1e-14)


def test_thousands_of_stations_solve_and_differentiate():
    def throughput(demands):
        return bcmp.solve(bcmp.closed(demands, [7])).throughput[0]

    # With M equal stations of demand 1 the throughput is N / (M + N - 1), and it is of degree -1.
    value, gradient = jax.value_and_grad(throughput)(np.ones((5000, 1)))
    assert_allclose(value, 7 / 5006, rtol=1e-12)
    assert_allclose(gradient, -7 / 5006 / 5000, rtol=1e-10)
