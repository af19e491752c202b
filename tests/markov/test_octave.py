"""The textbook chains of Moreno Marzolla's queueing package for GNU Octave.

The chains are those of the package's tests and demonstrations. The expected numbers are what its
version 1.2.7 gives under Octave 7.3, to 13 digits. Its `ctmcexps` and `ctmctaexps` integrate only
to about 1e-6, so their numbers come from Octave's exponential of the block matrix [Q I; 0 0].
The package's sources for the named chains are:

    Bolch, Greiner, de Meer and Trivedi (1998), Queueing Networks and Markov Chains.
    Tijms (2003), A First Course in Stochastic Models.
    Heimann, Mittal and Trivedi (1989), Availability and Reliability Modeling for Computer Systems.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qjax import ModelError, markov

# Octave's matrix exponential and its inverses lose a few digits on the stiff chains.
RTOL = 1e-9


def generator(moves):
    """From the rate of each move (from, to)."""
    q = np.zeros((np.max(list(moves)) + 1,) * 2)
    q[tuple(zip(*moves, strict=True))] = list(moves.values())
    return q - np.diag(q.sum(1))


def birth_death(births, deaths):
    q = np.diag(1.0 * np.array(births), 1) + np.diag(deaths, -1)
    return q - np.diag(q.sum(1))


def among(*states):
    return lambda s: sum(s["state"] == state for state in states) > 0


def law_at(chain, times, size):
    """(T, S)."""
    return np.asarray(
        markov.transient(chain, lambda s, p: s["state"] == np.arange(size), times).value
    )


def time_in_states(chain, horizon, size):
    """By Gauss's rule on panels that shrink towards time 0, where the law changes fastest."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = horizon * np.append(0, 4.0 ** np.arange(-6, 1))
    half = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + half * (1 + nodes)
    return (half * weights).ravel() @ law_at(chain, times.ravel(), size)


BOLCH_3_2 = {(0, 1): 1, (1, 2): 1, (2, 3): 1, (4, 5): 1, (5, 6): 1}
BOLCH_3_2 |= dict.fromkeys([(1, 4), (2, 5), (3, 6), (4, 0), (5, 1), (6, 2)], 2)
BOLCH_3_4 = {
    **dict.fromkeys([(0, 1), (1, 3), (2, 4)], 0.4),
    **dict.fromkeys([(0, 2), (1, 4), (2, 5)], 0.6),
    **dict.fromkeys([(1, 0), (3, 1), (4, 2)], 2),
    **dict.fromkeys([(2, 0), (4, 1), (5, 2)], 3),
}
# Page 172 of Tijms. States 0 to 5 have 1 to 6 working units, 6 and 7 are asleep, and 8 is a crash.
TIJMS = {(k, k - 1): 0.1 * (k + 1) for k in range(1, 6)}
TIJMS |= {(1, 6): 100, (0, 7): 100, (0, 8): 0.1, (7, 8): 0.1, (6, 7): 0.2, (6, 5): 5, (7, 5): 5}
# Two processors, in hours. The states are: both up, reconfiguring, rebooting, one up, none up.
HEIMANN = {(0, 1): 3.6e-4, (0, 2): 4e-5, (1, 3): 120, (2, 3): 6}
HEIMANN |= {(3, 0): 0.25, (3, 4): 2e-4, (4, 3): 0.25}


@pytest.mark.parametrize(
    ("q", "expected"),
    [
        (birth_death([1, 1, 1], [2, 2, 2]), np.array([8, 4, 2, 1]) / 15),
        (generator(BOLCH_3_2), np.array([32, 24, 22, 11, 16, 20, 21]) / 146),
        (generator(BOLCH_3_4), np.array([25, 5, 5, 1, 1, 1]) / 38),
        (
            generator(HEIMANN),
            [
                0.9983916443086,
                2.995174932926e-6,
                6.65594429539e-6,
                1.597426630894e-3,
                1.277941304715e-6,
            ],
        ),
        (np.zeros((1, 1)), [1]),
    ],
    ids=["bolch-3.1", "bolch-3.2", "bolch-3.4", "heimann", "one-state"],
)
def test_ctmc_gives_the_stationary_law(q, expected):
    assert_allclose(markov.solve(markov.from_generator(q)).distribution, expected, rtol=RTOL)


def test_ctmcbd_is_a_chain_of_two_events():
    events = {"birth": markov.Event(1.0, {"n": 1}), "death": markov.Event(2.0, {"n": -1})}
    law = markov.solve(markov.Chain({"n": 3}, events)).distribution
    assert_allclose(law, np.array([8, 4, 2, 1]) / 15, rtol=RTOL)


def test_ctmc_picks_one_of_two_closed_classes_where_solve_refuses():
    chain = markov.from_generator(generator({(1, 2): 1, (2, 1): 1}), start=1)
    with pytest.raises(ModelError, match="several closed classes"):
        markov.solve(chain)
    assert_allclose(law_at(chain, [100], 3), [[0, 0.5, 0.5]], rtol=RTOL)


def test_ctmc_at_a_time_for_two_states():
    law = law_at(markov.from_generator(birth_death([0.2], [0.15])), [2, 14], 2)
    expected = [[0.7123344593094, 0.2876655406906], [0.4328266188977, 0.5671733811023]]
    assert_allclose(law, expected, rtol=RTOL)


def test_ctmc_at_a_time_for_the_chain_of_tijms():
    chain = markov.from_generator(generator(TIJMS), start=5)
    early, late = law_at(chain, [2, 10], 9)
    working = [3.830388069927e-7, 1.937618237107e-4, 0.06540322863186, 0.2216998101795]
    working += [0.4016008250747, 0.3079701093183]
    stopped = [3.027095482616e-3, 9.977777062851e-5, 5.008679953182e-6]
    assert_allclose(early, working + stopped, rtol=RTOL)
    assert_allclose(late[8], 5.038940142229e-4, rtol=RTOL)
    assert_allclose(1 - markov.passage(chain, among(6, 7, 8), [10]).cdf, 0.3900716457914, rtol=RTOL)


@pytest.mark.parametrize(
    ("q", "start", "ends", "expected"),
    [
        (generator(HEIMANN), 0, (2, 4), 24857.21732143),
        (birth_death([0, 0, 0], [0.03, 0.04, 0.05]), 3, (0,), 78.33333333333),
        (birth_death([0.1, 0.1, 0.1], [0.9, 0.9, 0]), 0, (3,), 1020),
        (birth_death([0.1, 0.1, 0.1], [0.9, 0.9, 0]), 3, (3,), 0),
        (birth_death([1], [0]), 0, (1,), 1),
        *[
            (birth_death([0] + [1] * 98, [1] * 98 + [0]), start, (0, 99), mean)
            for start, mean in [(1, 49), (9, 405), (49, 1225)]
        ],
    ],
)
def test_ctmcmtta_gives_the_mean_time_to_absorption(q, start, ends, expected):
    found = markov.passage(markov.from_generator(q, start=start), among(*ends))
    assert_allclose(found.mean, expected, rtol=RTOL)


def test_ctmcfpt_gives_the_mean_passage_between_any_two_states():
    q = generator({(i, (i + k) % 3): rate for i in range(3) for k, rate in [(1, 0.9), (2, 0.1)]})
    chains = [markov.from_generator(q, start=i) for i in range(3)]
    found = [[markov.passage(chain, among(j)).mean for j in range(3)] for chain in chains]
    expected = [np.roll([0, 1.208791208791, 2.087912087912], i) for i in range(3)]
    assert_allclose(found, expected, rtol=RTOL)


def test_ctmcfpt_on_a_full_generator_and_to_a_set():
    moves = {(i, j): 1 + i + 10 * j for i in range(10) for j in range(10) if i != j}
    chain = markov.from_generator(generator(moves))
    found = [markov.passage(chain, among(*ends)).mean for ends in [(1,), (9,), (3, 6)]]
    assert_allclose(found, [0.05905078061388, 0.01049669104078, 0.009822912595508], rtol=RTOL)


@pytest.mark.parametrize(
    ("deaths", "births", "expected"),
    [
        ([3, 2, 1], [1, 2, 3], [4.652153641116, 1.343116291075, 1.094383708925, 2.910346358884]),
        (
            [0] * 3,
            [0.5, 1, 1.5],
            [1.986524106002, 0.9865695059316, 0.6532813685931, 6.373625019473],
        ),
    ],
)
def test_ctmcexps_is_the_integral_of_the_transient_law(deaths, births, expected):
    chain = markov.from_generator(birth_death(births, deaths))
    assert_allclose(time_in_states(chain, 10, 4), expected, rtol=RTOL)


def test_ctmctaexps_gives_the_availability_over_a_day():
    expected = [
        0.9986590723637,
        2.994937221593e-6,
        6.611505119287e-6,
        0.001330466095576,
        8.550977878637e-7,
    ]
    found = time_in_states(markov.from_generator(generator(HEIMANN)), 24, 5) / 24
    assert_allclose(found, expected, rtol=RTOL)


def test_ctmctaexps_up_to_absorption_is_the_law_of_the_chain_that_starts_again():
    q = birth_death([0.1, 0.1, 0.1], [0.9, 0.9, 0]) + generator({(3, 0): 1})
    law = markov.solve(markov.from_generator(q)).distribution[:3]
    assert_allclose(law / law.sum(), [0.8921568627451, 0.09803921568627, 0.009803921568627], RTOL)


@pytest.mark.parametrize(
    ("q", "cause"),
    [(np.ones((2, 2)), "sum"), (np.ones((2, 3)), "square"), ([[1, -1], [1, -1]], "negative|-1")],
)
def test_ctmcchkq_refuses_what_is_no_generator(q, cause):
    with pytest.raises(ModelError, match=cause):
        markov.solve(markov.from_generator(q))
