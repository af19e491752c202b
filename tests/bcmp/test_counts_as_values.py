"""Networks whose counts are traced, against the Markov chain of each set of counts."""

import functools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qjax import ModelError, bcmp
from qjax._core.counts import Count
from qjax.verify.oracles import network_approximations
from qjax.verify.oracles.differences import complex_step
from qjax.verify.oracles.networks import States

from .markov_network import MarkovNetwork
from .test_against_chains import MODELS, fields

DEMANDS = np.array([[0.8, 0.5, 0.2], [0.3, 0.9, 0.6]])


def single_servers(x, counts):
    return bcmp.closed(x * DEMANDS, counts, think_time=[1.0, 0.5, 0.7])


def several_servers(x, counts):
    *population, first, second = counts
    return bcmp.closed(x * DEMANDS[:, :2], population, [1.0, 0.5], servers=[first, second])


def limited(x, counts):
    population, limit, servers = counts
    return bcmp.mixed(
        x * DEMANDS[:, :2],
        [population, None],
        arrival_rate=[0, 1.5],
        think_time=[1.0, 0],
        servers=[servers, math.inf],
        rates={0: [1.0, 0.9, 1.2]},
        limit=[None, limit],
        arrival_factor={1: [1.2, 0.8]},
    )


def switching(x, counts):
    net = MODELS["closed, switching among three classes"]()
    return net.replace(population=counts).replace(service_time=x * np.asarray(net.service_time))


# Each model, the envelopes of its counts, and the counts to try.
CASES = {
    single_servers: ((3, 5, 2), [(3, 2, 1), (0, 3, 1), (2, 0, 0), (0, 0, 1), (1, 1, 2)]),
    several_servers: ((3, 4, 6, 3), [(3, 2, 2, 1), (0, 4, 6, 3), (1, 1, 1, 1), (2, 0, 1, 2)]),
    limited: ((3, 5, 4), [(2, 3, 2), (1, 0, 4), (0, 5, 1), (1, 1, 3)]),
    switching: ((2, 2, 3), [(0, 2, 1), (1, 0, 1), (0, 0, 2)]),
}
cases = pytest.mark.parametrize("model", CASES, ids=lambda model: model.__name__)


def counted(model, x, values):
    return model(x, [Count(n, 0, most) for n, most in zip(values, CASES[model][0], strict=True)])


def weigh(values):
    return (values * np.cos(np.arange(values.size)).reshape(values.shape)).sum()


@functools.cache
def program(model, method="exact"):
    """The derivative in a factor on all times, and the solution, for each row of counts."""

    def weighed(x, values):
        found = bcmp.solve(counted(model, x, values), method=method)
        return weigh(found.queue_length), found

    each = jax.jit(jax.vmap(jax.grad(weighed, has_aux=True), (None, 0)))
    return lambda rows: jax.device_get(each(1.0, np.array(rows, float)))


def slope(queue_length, plain):
    def along(x):
        return weigh(queue_length(plain | {"service_time": x * plain["service_time"]}))

    return complex_step(along, 1.0)


@cases
def test_one_program_gives_every_measure_and_a_gradient_at_all_counts(model):
    rows = CASES[model][1]
    slopes, found = program(model)(rows)
    for k, counts in enumerate(rows):
        plain = fields(model(1.0, counts))
        with np.errstate(invalid="ignore"):
            truth = MarkovNetwork(plain).measures()
            expected = slope(lambda f: MarkovNetwork(f).measures()["queue_length"], plain)
        for name, value in truth.items():
            # The chain has no time for a class that never comes.
            known = np.isfinite(value)
            assert_allclose(
                getattr(found, name)[k][known], np.asarray(value)[known], 1e-10, 1e-14, err_msg=name
            )
        assert_allclose(slopes[k], expected, rtol=1e-9)


@cases
@pytest.mark.parametrize("bad", [-1, 1.5, 7, math.nan])
def test_a_traced_count_that_is_not_in_its_range_spoils_only_its_own_row(model, bad):
    first, *others = CASES[model][1]
    slopes, found = program(model)([(*first[:-1], bad), *others])
    for leaf in jax.tree.leaves((slopes, found)):
        assert np.isnan(leaf[0]).all()
        assert np.isfinite(leaf[1:]).all()


@pytest.mark.parametrize(
    ("model", "method"), [(single_servers, "linearizer"), (several_servers, "schweitzer")]
)
def test_the_approximations_match_their_plain_iteration_at_all_counts(model, method):
    rows = CASES[model][1]
    slopes, found = program(model, method)(rows)

    def queue_length(plain):
        return network_approximations.solution(plain, method)["queue_length"]

    for k, counts in enumerate(rows):
        plain = fields(model(1.0, counts))
        assert_allclose(found.queue_length[k], queue_length(plain), rtol=1e-8, atol=1e-13)
        assert_allclose(slopes[k], slope(queue_length, plain), rtol=1e-6)


@pytest.mark.parametrize("model", [single_servers, several_servers])
def test_covariances_match_the_list_of_states_at_all_counts(model):
    covariance = jax.jit(lambda values: bcmp.covariance(counted(model, 1.0, values)))
    for counts in CASES[model][1]:
        plain = fields(model(1.0, counts))
        states = States(plain, 0)
        cells = states.counts.reshape(len(states.counts), -1).T
        expected = np.cov(cells, aweights=states.weights(plain), bias=True)
        assert_allclose(covariance(np.array(counts)).reshape(expected.shape), expected, atol=1e-13)


def test_too_few_traced_servers_give_nan_and_enough_give_erlang_c():
    def wait(servers):
        return bcmp.solve(bcmp.open([[1.0]], 2.0, Count(servers, 1, 9))).response_time[0] - 1

    found = jax.jit(jax.vmap(wait))(np.arange(1, 5))
    assert_allclose(found, [np.nan, np.nan, 4 / 9, 2 / 23], rtol=1e-13)


def test_lcfs_needs_one_time_only_where_the_traced_servers_are_several():
    def log_g(servers):
        net = bcmp.closed([[1.0, 2.0]], [1, 1], servers=Count(servers, 1, 2), discipline="lcfs")
        return bcmp.solve(net).log_g

    assert_allclose(jax.jit(jax.vmap(log_g))(np.array([1, 2])), [math.log(4), np.nan])


def test_a_concrete_count_is_checked_like_a_plain_one():
    with pytest.raises(ModelError, match=r"of its 2 servers.*at least 3 servers"):
        bcmp.open([[1.0]], 2.0, Count(2, 1, 9))
    with pytest.raises(ModelError, match=r"population is 5\. Give a whole number from 1 to 4"):
        bcmp.closed([[1.0]], Count(5, 1, 4))


def test_an_envelope_is_never_taken_for_the_count():
    with pytest.raises(ModelError, match="Give plain integers"):
        bcmp.marginal(bcmp.closed([[1.0]], Count(2, 1, 4)), 0)
