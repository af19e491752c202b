"""Capacities and sources as values: right for each in a range, and compiled once for all."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qjax import ModelError, loss
from qjax._core.counts import Count

from .test_solve import ARRIVAL, LINKS, MEASURES, ROUTES, SERVICE, close, exact, forced
from .test_transforms import jacobian

NEEDS = LINKS["requirements"]


def erlang_b(load, lines):
    blocking = 1.0
    for n in range(1, lines + 1):
        blocking = load * blocking / (n + load * blocking)
    return blocking


@pytest.mark.parametrize(("route", "rates"), ROUTES)
def test_one_program_solves_and_differentiates_every_count_in_a_range(monkeypatch, route, rates):
    names = forced(monkeypatch, route)

    def options(sources):
        return rates and rates | {"sources": [sources, math.inf, 5]}

    def total(arrival, counts):
        capacity = [Count(counts[0], 0, 9), Count(counts[1], 0, 5)]
        given = options(Count(counts[2], 1, 4)) | names
        found = loss.solve(loss.Network(arrival, SERVICE, NEEDS, capacity, **given))
        return found.blocking.sum() + found.log_g, found

    rows = np.array([[7, 4, 2], [9, 5, 4], [0, 0, 1], [2, 5, 3], [9, 0, 1], [1, 1, 4]])
    bad = [[10, 1, 1], [-1, 1, 1], [2.5, 1, 1], [1, np.nan, 1], [1, np.inf, 1]]
    program = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))
    gradient, found = jax.device_get(program(np.array(ARRIVAL), np.vstack([rows, bad])))
    for at, (*capacity, sources) in enumerate(rows.tolist()):

        def truth(arrival, capacity=capacity, sources=sources):
            return exact(arrival, SERVICE, NEEDS, capacity, **options(sources))

        expected = truth(ARRIVAL)
        for name in MEASURES:
            close(getattr(found, name)[at], getattr(expected, name))
        slopes = jacobian(lambda x: (y := truth(x)).blocking.sum() + y.log_g, np.array(ARRIVAL))
        close(gradient[at], slopes, atol=1e-14)
    assert np.isnan(found.blocking[len(rows) :]).all()
    assert np.isnan(gradient[len(rows) :]).all()


def test_a_traced_link_keeps_tiny_blocking_far_below_the_top_of_its_range():
    def blocking(load, lines):
        return loss.solve(loss.Network(load, 1.0, [[3]], Count(lines, 0, 3000))).blocking[0]

    program = jax.jit(blocking)
    for load, lines in itertools.product([1e-3, 40.0, 1e6], [0, 2, 3, 100, 181]):
        close(program(load, lines), erlang_b(load, lines // 3))
