"""Every solver works inside `jax.shard_map` with its default options."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

from qjax import bcmp, control, loss, markov


def network(x):
    """Two customers, at a server of time x and at one of time 1."""
    return bcmp.solve(bcmp.closed(np.array([[1.0], [0.0]]) * (x - 1) + 1, [2])).throughput[0]


def routed(x):
    net = bcmp.routed(np.array([[1.0], [0.0]]) * (x - 1) + 1, [[0, 1], [1, 0]], population=[2])
    return bcmp.solve(net).throughput[0]


def link(x):
    return 1 - loss.solve(loss.Network([x], [1.0], requirements=[[1]], capacity=[2])).blocking[0]


def controlled(x):
    rates = np.array([1.0, 0.0]) * (1 / x - 1) + 1
    return control.solve(control.Network([[0, 1], [1, 0]], 2, rates)).throughput / 2


def chain(x):
    events = {"in": markov.Event(1.0, {"n": 1}), "out": markov.Event(1 / x, {"n": -1})}
    return markov.solve(markov.Chain({"n": 2}, events)).throughput["in"]


@pytest.mark.parametrize(
    ("solver", "square"), [(network, 1), (routed, 1), (link, 0.5), (controlled, 1), (chain, 1)]
)
def test_values_and_gradients_are_those_of_the_closed_form(solver, square):
    mesh, split = jax.make_mesh((1,), ("m",), (AxisType.Auto,)), PartitionSpec("m")
    mapped = jax.shard_map(lambda x: solver(x[0])[None], mesh=mesh, in_specs=split, out_specs=split)

    def closed_form(x):
        return (1 + x[0]) / (1 + x[0] + square * x[0] ** 2)

    found = jax.jit(jax.value_and_grad(lambda x: mapped(x).sum()))(np.array([0.7]))
    value, slope = jax.value_and_grad(closed_form)(np.array([0.7]))
    np.testing.assert_allclose([found[0], *found[1]], [value, *slope], rtol=1e-12)
