"""Every measure and its derivative, against Markov chains that do not assume product form."""

import functools
import math

import jax
import numpy as np
import pytest

import qjax
from qjax import bcmp
from qjax.verify.oracles.differences import complex_step

from .markov_network import MarkovNetwork

# Only the unlimited open class is cut off, at a load that leaves under 1e-13 beyond.
CUTOFF = 14


def switching(moves, stations, classes):
    routing = np.zeros((stations, classes, stations, classes))
    for pair, probability in moves.items():
        routing[pair] = probability
    return routing


MODELS = {
    "closed, one server of each discipline": lambda: bcmp.routed(
        [[0.4, 0.4], [0.3, 0.9], [0.7, 0.2], [1.1, 0.6]],
        [
            [[0.1, 0.5, 0.4, 0], [0.6, 0, 0, 0.4], [0.5, 0.5, 0, 0], [0.7, 0, 0.3, 0]],
            [[0, 1, 0, 0], [0.2, 0, 0.5, 0.3], [0, 0.4, 0.2, 0.4], [0.9, 0.1, 0, 0]],
        ],
        population=[2, 2],
        think_time=[1.0, 0.5],
        entry=[0, 1],
        discipline=["fcfs", "lcfs", "ps", "is"],
    ),
    "closed, several servers and rate tables": lambda: bcmp.closed(
        [[0.8, 0.8], [0.3, 0.9], [0.7, 0.2], [0.5, 1.3]],
        [3, 1],
        think_time=[1.0, 0.5],
        servers=[2, 1, 3, math.inf],
        discipline=["fcfs", "lcfs", "ps", "is"],
        rates={0: [1.0, 0.9, 1.2], 1: [0.8, 1.5], 3: [1.0, 0.7, 0.6]},
    ),
    "closed, switching among three classes": lambda: bcmp.routed(
        [[0.5, 0.5, 0.5], [0.3, 0.9, 0.6]],
        switching(
            {
                (0, 0, 1, 0): 0.5,
                (0, 0, 1, 1): 0.5,
                (1, 0, 0, 0): 0.3,
                (1, 0, 0, 2): 0.7,
                (0, 1, 1, 1): 0.6,
                (0, 1, 1, 2): 0.4,
                (1, 1, 0, 1): 0.8,
                (1, 1, 0, 0): 0.2,
                (0, 2, 1, 2): 1.0,
                (1, 2, 0, 1): 1.0,
            },
            2,
            3,
        ),
        population=[0, 2, 1],
        think_time=[0.4, 1.0, 0.7],
        entry=[0, 1, 0],
        discipline=["fcfs", "lcfs"],
    ),
    "open, switching under a limit and arrival factors": lambda: bcmp.routed(
        [[0.9, 0.9], [0.4, 1.2]],
        switching(
            {(0, 0, 1, 0): 0.5, (0, 0, 1, 1): 0.3, (1, 0, 0, 1): 0.2, (1, 1, 0, 0): 0.4}, 2, 2
        ),
        arrival_rate=[1.5, 0.8],
        entry=[[0.7, 0.4], [0.3, 0.6]],
        limit=[None, 4],
        arrival_factor={0: [1.2, 0.8, 0.5]},
        servers=[2, 1],
        discipline=["fcfs", "lcfs"],
    ),
    "mixed, single servers": lambda: bcmp.mixed(
        [[0.8, 0.5], [0.6, 0.3]],
        [2, None],
        arrival_rate=[0, 0.12],
        think_time=[1.0, 0],
    ),
    "mixed, arrival factors that never reach 0": lambda: bcmp.mixed(
        [[1.3, 0.9], [0.6, 0.4]],
        [2, None],
        arrival_rate=[0, 0.8],
        think_time=[1.0, 0],
        servers=[2, math.inf],
        discipline=["ps", "is"],
        arrival_factor={1: [1.0, 1.4, 0.12]},
    ),
}


def fields(net):
    return vars(jax.tree.map(np.asarray, net))


@functools.cache
def both_routes(name):
    """(values, slopes) by solver and by chain, along a line that moves each nonzero parameter."""
    net = MODELS[name]()
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda x: np.asarray(x) * rng.uniform(-1, 1, x.shape), net)
    # Product form lasts only while the classes share their time at an FCFS station.
    fcfs = np.array(net.discipline) == "fcfs"
    direction.service_time[fcfs] = direction.service_time[fcfs, :1]
    if net.routing is not None:
        # Entry probabilities have to keep their sum.
        entry = direction.entry - np.asarray(net.entry) * direction.entry.sum(0)
        vars(direction).update(entry=entry)
    else:
        vars(direction).update(visits=0 * direction.visits)
    solved = jax.jit(lambda at, along: jax.jvp(bcmp.solve, (at,), (along,)))(net, direction)
    truth = MarkovNetwork(fields(net), CUTOFF).measures()

    def along_line(t):
        moved = jax.tree.map(lambda x, dx: np.asarray(x) + t * dx, net, direction)
        measures = MarkovNetwork(vars(moved), CUTOFF).measures()
        return np.concatenate([np.ravel(value) for value in measures.values()])

    ends = np.cumsum([np.size(value) for value in truth.values()])
    slopes = dict(zip(truth, np.split(complex_step(along_line, 0.0), ends[:-1]), strict=True))
    numbers = [{k: v for k, v in vars(s).items() if k != "algorithm"} for s in solved]
    return numbers, (truth, slopes)


@pytest.mark.parametrize("name", MODELS)
def test_every_measure_matches_the_chain(name):
    (values, _), (truth, _) = both_routes(name)
    # The tests of waits and percentiles have a chain of their own, which follows one customer.
    waits = {"waiting_time", "wait_probability", "blocking", "abandonment", "service_level"}
    times = {"percentiles", "percentiles_exact", "time_error"}
    assert values.keys() == {*truth, *waits, *times, "method", "residual"}
    for field, expected in truth.items():
        np.testing.assert_allclose(values[field], expected, rtol=1e-10, err_msg=field)


@pytest.mark.parametrize("name", MODELS)
def test_the_derivative_of_every_measure_matches_the_chain(name):
    (_, slopes), (_, truth) = both_routes(name)
    for field, expected in truth.items():
        np.testing.assert_allclose(np.ravel(slopes[field]), expected, rtol=1e-9, err_msg=field)


@pytest.mark.parametrize(("discipline", "servers"), [("fcfs", 1), ("fcfs", 2), ("lcfs", 2)])
def test_class_dependent_times_are_refused_where_the_chain_has_no_product_form(discipline, servers):
    shared = bcmp.closed([[0.2, 1.5]], [2, 2], think_time=1.0, servers=servers)

    def queue(kind):
        return MarkovNetwork(fields(shared) | {"discipline": (kind,)}).measures()["queue_length"]

    assert abs(queue(discipline) / queue("ps") - 1).max() > 1e-3
    with pytest.raises(qjax.ModelError, match=r"class-dependent times.*no product form"):
        shared.replace(discipline=discipline)
