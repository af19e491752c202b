"""Valid product-form networks, from lightly loaded to saturated, in eight shapes."""

import math
from collections.abc import Iterator

import numpy as np

from qjax import bcmp


def _one_queue(rng: np.random.Generator, load: float) -> bcmp.Network:
    """An M/M/1/1100 queue, which the heavier loads overload."""
    time = rng.uniform(0.5, 2)
    return bcmp.open([[time]], [2.2 * load / time], limit=[1100], discipline="fcfs")


def _think_time(rng: np.random.Generator, load: float) -> bcmp.Network:
    """Two closed classes at three single servers."""
    return bcmp.closed(rng.uniform(0.1, 1, (3, 2)), [3, 4], rng.uniform(1, 2, 2) * (1 / load - 1))


def _many_customers(rng: np.random.Generator, load: float) -> bcmp.Network:
    """A closed class of 2,000, with too many states to list."""
    return bcmp.closed(rng.uniform(0.5, 1, (3, 1)), [2000], 2000 * (1 / load - 1))


def _servers(rng: np.random.Generator, load: float) -> bcmp.Network:
    """A closed class at a station of several servers and one with a table of rates."""
    times, rates = rng.uniform(0.5, 1, (2, 1)), {1: rng.uniform(0.5, 2, 4)}
    return bcmp.closed(times, [40], 40 * (1 / load - 1), [5, 1], rates=rates, discipline="fcfs")


def _open(rng: np.random.Generator, load: float) -> bcmp.Network:
    """Two open classes at four stations, with too many states to list."""
    demands, rates = rng.uniform(0.1, 1, (4, 2)), rng.uniform(0.5, 1, 2)
    return bcmp.open(demands, rates * load / (demands @ rates)[:3].max(), [1, 1, 1, math.inf])


def _mixed(rng: np.random.Generator, load: float) -> bcmp.Network:
    """Two closed classes and an open one at six single servers, with too many states to list."""
    demands = rng.uniform(0.1, 1, (6, 3))
    return bcmp.mixed(demands, [20, 15, None], [0, 0, load / demands[:, 2].max()], [3, 1, 0])


def _switching(rng: np.random.Generator, load: float) -> bcmp.Network:
    """An open chain of two classes with a limit, stated by its routing."""
    routing = rng.uniform(0.1, 1, (2, 2, 2, 2))
    routing *= 0.6 / routing.sum((2, 3), keepdims=True)
    rates = load * rng.uniform(0.5, 2, 2)
    return bcmp.routed(rng.uniform(0.3, 1, (2, 2)), routing, arrival_rate=rates, limit=[8, None])


def _discouraged(rng: np.random.Generator, load: float) -> bcmp.Network:
    """Arrivals that depend on the number present, at three servers with room for 200."""
    factor = [rng.uniform(0.5, 1.5, 4)]
    return bcmp.open([[3.0]], [2 * load], 3, limit=[200], arrival_factor=factor, discipline="fcfs")


_SHAPES = (
    _one_queue,
    _think_time,
    _many_customers,
    _servers,
    _open,
    _mixed,
    _switching,
    _discouraged,
)
_LOADS = (0.999, 1e-4, 0.5, 0.95, 0.02, 0.8, 0.3)


def models(seed: int) -> Iterator[tuple[str, bcmp.Network]]:
    """Fifty networks, each with its description."""
    rng = np.random.default_rng(seed)
    for number in range(50):
        shape, load = _SHAPES[number % len(_SHAPES)], _LOADS[number // len(_SHAPES)]
        name = shape.__name__.strip("_").replace("_", " ")
        yield f"{name}, at a load of {load}", shape(rng, load)
