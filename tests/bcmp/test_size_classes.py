"""Plain counts share a program outside `jit`, and padding changes no number."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from qjax import bcmp
from qjax.bcmp import _size_classes
from qjax.verify.oracles import network_approximations

from .test_against_chains import fields


@pytest.fixture
def compilations(caplog):
    """The number of programs that a call compiles."""

    def count(call):
        caplog.clear()
        with jax.log_compiles():
            call()
        return caplog.text.count("Compiling ")

    assert count(lambda: jax.jit(lambda x: x + 1)(1.0)) == 1
    return count


def repair_shop(users, servers, demand=0.12):
    return bcmp.closed([[demand]], [users], 4.0, servers)


def repair_chances(users, servers, demand=0.12):
    """The distribution at its station, from the birth and death chain."""
    present = np.arange(1, users + 1)
    ratios = present[::-1] / 4.0 * demand / np.minimum(present, servers)
    return special.softmax(np.append(0, np.cumsum(np.log(ratios))))


def moments(chances):
    counts = np.arange(len(chances))
    mean = chances @ counts
    return mean, chances @ (counts - mean) ** 2


def mean_is_right(users, servers):
    found = np.asarray(bcmp.solve(repair_shop(users, servers)).queue_length)
    assert_allclose(found, moments(repair_chances(users, servers))[0], rtol=1e-11)


def variance_is_right(users, servers):
    found = np.asarray(bcmp.covariance(repair_shop(users, servers)))
    assert_allclose(found, moments(repair_chances(users, servers))[1], rtol=1e-8)


def slope_is_right(users, servers):
    def length(demand):
        return bcmp.solve(repair_shop(users, servers, demand)).queue_length.sum()

    # By (3.1), the slope is the variance over the demand.
    variance = moments(repair_chances(users, servers))[1]
    assert_allclose(jax.grad(length)(0.12), variance / 0.12, rtol=1e-8)


def tail_is_right(users, servers):
    found = bcmp.marginal(repair_shop(users, servers), 0).probability
    # Every probability keeps its digits, down to the end of the range of floats.
    assert_allclose(found, repair_chances(users, servers), rtol=1e-10, atol=1e-290)


def approximation_is_right(users, servers):
    net = repair_shop(users, servers)
    expected = network_approximations.solution(fields(net), "schweitzer")["queue_length"]
    assert_allclose(bcmp.solve(net, method="schweitzer").queue_length, expected, rtol=1e-7)


SINGLE = [(10, 1), (0, 1), (1, 1), (33, 1), (1023, 1)]
SEVERAL = [(10, 2), (0, 3), (3, 7), (150, 64), (1023, 31)]


@pytest.mark.parametrize(
    ("check", "counts"),
    [
        (mean_is_right, SINGLE),
        (mean_is_right, SEVERAL),
        (variance_is_right, [(10, 1), (1, 1), (33, 1)]),
        (slope_is_right, SINGLE),
        (slope_is_right, SEVERAL),
        (tail_is_right, SEVERAL),
        (approximation_is_right, [(10, 2), (3, 7), (5000, 3)]),
    ],
    ids=lambda x: getattr(x, "__name__", None) or ("single" if x[0][1] == 1 else "several"),
)
def test_other_counts_give_right_answers_and_compile_nothing(check, counts, compilations):
    check(*counts[0])
    assert compilations(lambda: [check(*each) for each in counts[1:]]) == 0


def test_two_classes_share_a_program_in_any_mix(compilations):
    def check(population):
        # With M equal stations of demand 1, class r has the throughput N_r / (M + N - 1).
        found = bcmp.solve(bcmp.closed(np.ones((3, 2)), population)).throughput
        assert_allclose(found, np.array(population) / (2 + sum(population)), rtol=1e-12)

    check([5, 5])
    assert compilations(lambda: [*map(check, [[0, 40], [40, 0], [255, 255]])]) == 0


def test_an_open_station_has_erlangs_wait_with_any_servers_and_one_program(compilations):
    def check(servers, load):
        blocking = 1.0
        for k in range(1, servers + 1):
            blocking = load * blocking / (k + load * blocking)
        wait = blocking / (1 - load / servers * (1 - blocking)) / (servers - load)
        found = bcmp.solve(bcmp.open([[1.0]], load, servers))
        assert_allclose(found.response_time, 1 + wait, rtol=1e-12)

    check(2, 1.5)
    assert compilations(lambda: [check(c, 0.95 * c) for c in (3, 17, 256)]) == 0


def test_a_limit_shares_a_program_and_keeps_a_tiny_share_admitted(compilations):
    def check(limit, load):
        chances = special.softmax(np.arange(limit + 1) * math.log(load))
        found = bcmp.solve(bcmp.open([[1.0]], load, limit=limit))
        assert_allclose(found.throughput, load * chances[:-1].sum(), rtol=1e-12)

    check(3, 0.5)
    assert compilations(lambda: [check(0, 0.5), check(40, 1e9), check(1000, 1.0)]) == 0


def test_a_network_keeps_its_plain_counts():
    net = repair_shop(10, 2)
    bcmp.solve(net)
    assert (net.population, net.servers) == ((10,), (2,))


def test_a_program_of_the_callers_is_not_padded():
    net, seen = repair_shop(10, 2), []

    def note(demand):
        for each in (net, repair_shop(10, 2, demand)):
            seen.append(_size_classes.for_means(each, "exact").population)
        return demand

    jax.make_jaxpr(note)(0.12)
    jax.make_jaxpr(lambda: jax.grad(note)(0.12))()
    assert set(seen) == {(10,)}
    jax.grad(note)(0.12)
    assert seen[-2:] == [(1023,), (1023,)]


def test_padding_never_takes_a_model_past_the_memory_limit(monkeypatch):
    net = bcmp.closed(np.ones((3, 2)), [5, 5], servers=2)
    assert _size_classes.for_means(net, "exact").population == (63, 63)
    monkeypatch.setenv("QJAX_MEMORY_GB", "0.000012")
    assert _size_classes.for_means(net, "exact").population == (5, 5)
