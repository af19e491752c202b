"""The oracle of any chain, against textbook formulas and dense linear algebra."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from qjax.verify.oracles.chains import Chain
from qjax.verify.oracles.differences import complex_step, second_derivative
from qjax.verify.oracles.events import list_moves


def event(when=None, **change):
    return SimpleNamespace(change=change, when=when)


def listed(state, events, start, most=1000, **level):
    return list_moves(SimpleNamespace(state=state, events=events, start=start, level=level), most)


def walk(top, up, down, start=0):
    moves = listed({"n": top}, {"up": event(n=1), "down": event(n=-1)}, {"n": start}, 1000)
    return Chain(moves, np.array([up, down])[moves.event])


def test_states_are_those_that_ranges_and_conditions_allow():
    events = {"in": event(a=2), "on": event(lambda s: ~(s["b"] > 0), a=-1, b=1), "tick": event()}
    moves = listed({"a": 2, "b": 5}, events, {}, 100)
    assert moves.states.tolist() == [[0, 0], [1, 1], [2, 0]]
    assert np.bincount(moves.event).tolist() == [1, 1, 3]
    assert listed({"a": 2, "b": 5}, events, {}, 2) is None


def test_the_edge_is_where_a_level_stops_an_event():
    events = {"one": event(n=1), "two": event(lambda s: s["n"] != 3, n=2)}
    assert listed({"n": math.inf}, events, {}, n=3).edge.tolist() == [False, False, True, True]


@pytest.mark.parametrize("load", [1e-3, 1e3])
def test_a_geometric_law_keeps_its_digits_at_either_end(load):
    law = walk(400, load, 1.0).law[:: 1 if load < 1 else -1]
    assert_allclose(law[:90], 0.999 * 1e-3 ** np.arange(90), rtol=1e-13)


def test_a_grid_agrees_with_dense_algebra():
    events = {"in": event(a=1), "on": event(a=-1, b=1), "out": event(b=-1)}
    moves, rng = listed({"a": 7, "b": 4}, events, {"a": 2}, 100), np.random.default_rng(0)
    chain, f = Chain(moves, rng.uniform(0.5, 2, len(moves.event))), rng.normal(size=40)
    q = chain.between.toarray() - np.diag(chain.outflow)
    law = linalg.null_space(q.T)[:, 0]
    law /= law.sum()
    assert_allclose(chain.law, law, rtol=1e-11)
    assert_allclose(chain.potentials(f), np.linalg.solve(law - q, f - law @ f), atol=1e-12)
    assert_allclose(chain.transient(f, [0, 3]), [f[10], (linalg.expm(3 * q) @ f)[10]], rtol=1e-12)
    assert np.ptp(chain.throughput(3)) < 1e-14


def test_the_gamblers_ruin():
    chain, n = walk(10, 1.0, 2.0, start=3), np.arange(11)
    win = (2**3 - 1) / (2**10 - 1)
    assert_allclose(chain.absorption(n == 10, n == 0), win, rtol=1e-14)
    assert_allclose(chain.mean_passage(n % 10 == 0), 3 - 10 * win, rtol=1e-14)
    ended = chain.stopped(n % 10 == 0)
    assert [each.tolist() for each in sorted(ended.closed_classes, key=min)] == [[0], [10]]
    assert ended.mean_passage(n == 10) == math.inf
    assert (chain.mean_passage(n == 3), chain.absorption(n == 3)) == (0, 1)


def test_a_passage_through_two_stages_is_erlang():
    cdf = walk(2, 3.0, 0.0).passage_cdf(np.arange(3) == 2, [0.5])
    assert_allclose(cdf, 1 - 2.5 * np.exp(-1.5), rtol=1e-14)


def test_derivatives_hold_at_a_rate_of_0_and_to_second_order():
    def busy(up):
        return walk(1, up, 2.0).law[1]

    assert_allclose(complex_step(busy, 0.0), 1 / 2, rtol=1e-14)
    assert_allclose(second_derivative(busy, 1.0), -4 / 27, rtol=1e-11)


def test_one_state_is_a_chain():
    chain = walk(0, 1.0, 1.0)
    assert (chain.law.tolist(), chain.potentials(np.ones(1)).tolist()) == ([1], [0])
