"""The Markov layer on chains that are no queueing network, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.factors import DENSE_STATES
from qjax._ctmc.graph import Graph
from qjax._ctmc.gth import GTH, expected_visits
from qjax._ctmc.implicit import ImplicitSolver
from qjax._ctmc.phase_type import moment
from qjax._ctmc.reachability import reachable, reaches


def catastrophes(size):
    """A count that grows by 1 at rate b and falls to 0 at rate c. It is not reversible.

    The lists include a self-loop at each end, and state every catastrophe in two halves.
    """
    n = np.arange(size)
    target = np.concatenate([np.minimum(n + 1, size - 1), 0 * n, 0 * n])
    return Graph(size, np.tile(n, 3), target)


def solved(solver, size, p):
    """The distribution, and the potentials of being at 0 with their change on a catastrophe."""
    rates = p[np.repeat([0, 1, 1], size)] * np.repeat([1, 0.5, 0.5], size)
    chain, cost = solver(catastrophes(size), rates), np.eye(size)[0]
    pi = chain.distribution
    g = chain.poisson(cost - pi @ cost, cost + pi @ cost)
    return pi, g.values - pi @ g.values, g.differences[-size:]


def closed_form(size, p):
    # The count is geometric, with its tail in the last state. The chain is at 0 with probability
    # π(0) + ([n = 0] − π(0))·exp(−(b + c)t), and g is the integral of the second term.
    n, total = np.arange(size), p.sum()
    pi = (p[0] / total) ** n * jnp.where(n < size - 1, p[1] / total, 1.0)
    return pi, ((n == 0) - pi[0]) / total, (n > 0) / total


P = np.array([2.0, 0.5])


@pytest.mark.parametrize("size", [2, 6, 300])
def test_concrete_rates_give_the_distribution_and_potentials(size):
    for found, expected in zip(solved(CensoredLU, size, P), closed_form(size, P), strict=True):
        assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("size", [6, DENSE_STATES + 1], ids=["dense", "sparse"])
def test_traced_rates_give_derivatives_in_both_modes_and_to_second_order(size):
    def derivatives(function):
        def some(p):
            return jnp.stack(function(size, p))[:, np.array([0, 1, 4, size - 1])]

        modes = some, jax.jacfwd(some), jax.jacrev(some), jax.hessian(some)
        return jax.jit(lambda p: [mode(p) for mode in modes])(P)

    found = derivatives(lambda size, p: solved(ImplicitSolver, size, p))
    for ours, expected in zip(found, derivatives(closed_form), strict=True):
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([[0]], [1]),
        ([[0, 1, 0], [0, 0, 1], [0, 3, 0]], [0, 0.75, 0.25]),
        ([[0, 0, 0], [1, 0, 9], [0, 9, 0]], [1, 0, 0]),
        ([[7, 1e-200], [1, 7]], [1, 1e-200]),
    ],
    ids=["one state", "transient", "absorbing", "tiny"],
)
def test_both_eliminations_solve_an_unusual_chain(rates, expected):
    rates, states = np.array(rates, float), np.arange(len(rates))
    graph = Graph(len(rates), states[:, None], states[None])
    for chain in (GTH(rates), CensoredLU(graph, rates)):
        assert_allclose(chain.distribution, expected, rtol=1e-14)


@pytest.mark.parametrize("size", [5, 70], ids=["one by one", "in blocks"])
def test_a_fair_walk_pays_the_visits_of_the_gamblers_ruin(size):
    moves, n = (np.eye(size, k=1) + np.eye(size, k=-1)) / 2, np.arange(1, size + 1)
    expected = 2 * np.minimum.outer(n, n) * (size + 1 - np.maximum.outer(n, n)) / (size + 1)
    assert_allclose(expected_visits(moves, 1 - moves.sum(1), np.eye(size)), expected, rtol=1e-13)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_a_one_way_line_leads_only_onward(wrap):
    line, onward = np.eye(6, k=1), np.triu(np.ones((6, 6), bool))
    assert_array_equal(wrap(reaches)(np.stack([line, line.T])), [onward, onward.T])
    assert_array_equal(wrap(reachable)(line > 0, np.arange(6) == 2), onward[2])


def test_an_erlang_time_has_its_moments():
    generator = 2 * (np.eye(3, k=1) - np.eye(3))
    found = [moment(np.eye(3)[0], generator, order) for order in (1, 2, 3)]
    assert_allclose(found, [3 / 2, 3 * 4 / 4, 3 * 4 * 5 / 8], rtol=1e-14)
