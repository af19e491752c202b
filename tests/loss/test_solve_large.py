"""Wide links and many links, against recursions in high precision and published values."""

import itertools
import math
from decimal import Decimal, localcontext

import jax
import mpmath
import numpy as np
import pytest

from qjax import loss
from qjax.loss import _reduction
from qjax.loss._methods import enumeration
from qjax.loss._planning.by_capacity import blocking_by_capacity

from .test_solve import close

WIDTHS = [1, 2, 5]


def link(loads, capacity):
    return loss.Network(loads, 1.0, [WIDTHS], [capacity])


def factorial_moments(loads, capacity):
    """E[x_i], E[x_i·(x_j - δ_ij)], ... as a function of the indices, from unscaled weights."""
    loads, weights = [Decimal(load) for load in loads], [Decimal(1)]
    terms = [(width, width * load) for width, load in zip(WIDTHS, loads, strict=True)]
    for n in range(1, capacity + 1):
        weights.append(sum(rate * weights[n - b] for b, rate in terms if b <= n) / n)
    totals = list(itertools.accumulate(weights))
    return lambda *at: (
        totals[capacity - sum(WIDTHS[i] for i in at)] / totals[-1] * math.prod(loads[i] for i in at)
    )


@jax.jit
def slopes(loads):
    return jax.jacrev(lambda x: loss.solve(link(x, 1000)).blocking)(loads)


@pytest.mark.parametrize("loads", [[300, 150, 80], [1e6] * 3, [40, 20, 5], [1e-3, 1e6, 1e-3]])
def test_a_wide_link_keeps_tiny_blocking_and_tiny_acceptance(loads):
    with localcontext(prec=300):
        moment = factorial_moments(loads, 1000)
        mean = np.array([moment(i) for i in range(3)])
        excess = np.array([[moment(i, j) for j in range(3)] for i in range(3)])
        excess -= np.outer(mean, mean)
        blocking, covariance = 1 - mean / list(map(Decimal, loads)), excess + np.diag(mean)
        m, pairs = mean[0], moment(0, 0)
        skew = moment(0, 0, 0) + 3 * pairs + m - 3 * m * (pairs + m) + 2 * m**3
    net, by_load = link(loads, 1000), -excess.astype(float) / np.outer(loads, loads)
    close(loss.solve(net).blocking, blocking)
    close(loss.solve(net).mean, mean)
    close(loss.covariance(net), covariance)
    close(loss.third_moment(net)[0, 0, 0], skew, rtol=1e-10)
    close(loss.formulas.blocking_by_load(net), by_load)
    # A derivative is a difference of counts, which are up to 1000 times larger than it.
    close(slopes(np.array(loads, float)), by_load, rtol=1e-11)


def test_a_link_of_100000_takes_a_load_of_a_million():
    loads = [1e6, 1e5, 1e5]
    with localcontext(prec=30):
        moment = factorial_moments(loads, 100_000)
    close(loss.solve(link(loads, 100_000)).mean, [moment(i) for i in range(3)])


def test_a_link_of_100000_takes_under_200_bytes_a_unit():
    program = jax.jit(loss.solve).lower(link(1.0, 100_000)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200 * 100_000


def test_every_capacity_of_one_link_follows_erlangs_recursion():
    erlang = [1.0]
    for servers in range(1, 3001):
        erlang.append(2000 * erlang[-1] / (servers + 2000 * erlang[-1]))
    table = blocking_by_capacity(loss.Network(2000.0, 1.0, [[2]], [1]), 0, 6001)
    close(table[:, 0], np.repeat(erlang, 2), rtol=1e-10)


def test_the_speed_workloads_match_their_published_blocking():
    widths = np.array([1, 2, 5, 10, 20])
    blocking = loss.solve(loss.Network(200 / widths, 1.0, [widths], [1000])).blocking
    close(np.asarray(blocking)[[0, -1]], [0.00890925, 0.17829179], atol=5e-9)
    needs = [[1, 0, 0, 1, 0, 1], [0, 1, 0, 1, 1, 0], [0, 0, 1, 0, 1, 1]]
    blocking = loss.solve(loss.Network(10.0, 1.0, needs, [30] * 3)).blocking
    close(blocking, np.repeat([0.09786452, 0.18350691], 3), atol=5e-9)


def test_equal_engset_services_on_a_wide_link_act_as_one():
    net = loss.Network(0.5, 1.0, [[1] * 4], [500], sources=[300, 400, 600, 200])
    assert enumeration.estimate(_reduction.reduce(net).parts[0]) > 10**9

    def engset(sources):
        weights = [mpmath.binomial(sources, n) / 2**n for n in range(501)]
        return [weights[-1] / sum(weights)] * 4

    close(loss.solve(net).congestion, engset(1500))
    close(loss.solve(net).blocking, engset(1499))


def test_a_ring_of_many_links_with_few_states_is_listed():
    # Each route takes 8 links of 40 in a row, and a ring holds k such routes in
    # 40/(40 - 7k)·C(40 - 7k, k) ways.
    needs = [np.roll(np.arange(40) < 8, k).astype(int) for k in range(40)]
    net = loss.Network(1.0, 1.0, needs, 1)
    ways = [40 * math.comb(40 - 7 * k, k) // (40 - 7 * k) for k in range(6)]
    assert len(loss.states(net)) == sum(ways)
    close(loss.solve(net).log_g, math.log(sum(ways)))


def test_hundreds_of_services_are_their_merged_widths_thinned():
    copies, merged = 100, np.array([12.0, 5.0, 2.0])
    part = np.random.default_rng(0).dirichlet(np.ones(copies), 3).T.ravel()
    kind = np.tile([0, 1, 2], copies)

    def network(loads):
        return loss.Network(loads, 1.0, [WIDTHS * copies], [30])

    moment, loads = factorial_moments(merged, 30), merged[kind] * part
    mean = np.array([float(moment(i)) for i in range(3)])
    excess = [[float(moment(i, j) - moment(i) * moment(j)) for j in range(3)] for i in range(3)]
    covariance = np.array(excess)[np.ix_(kind, kind)] * np.outer(part, part)
    covariance += np.diag(mean[kind] * part)
    np.testing.assert_allclose(loss.solve(network(loads)).mean, mean[kind] * part, rtol=1e-12)
    np.testing.assert_allclose(loss.covariance(network(loads)), covariance, rtol=1e-10)
    gradient = jax.grad(lambda x: loss.solve(network(x)).mean[4])(loads)
    np.testing.assert_allclose(gradient, covariance[4] / loads, rtol=1e-10)


def test_the_program_does_not_grow_with_the_services():
    def lines(copies):
        net = loss.Network(np.ones(3 * copies), 1.0, [WIDTHS * copies], [30])
        return str(jax.make_jaxpr(loss.solve)(net)).count(" = ")

    assert lines(200) == lines(20)
