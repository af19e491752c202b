"""Valid loss networks in ten shapes, each from nearly empty to saturated."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import loss

# Each service's load is drawn between these powers of ten, times the shape's usual load.
_LOADS = {
    "lightly loaded": (-9, -3),
    "moderately loaded": (-0.5, 0.2),
    "overloaded": (0.3, 1.5),
    "saturated": (3, 7),
    "unevenly loaded": (-6, 5),
}


def _shapes(rng: np.random.Generator) -> Iterator[tuple[str, list[float], dict[str, Any]]]:
    """A description, the loads that about fill the network, and its other arguments."""

    def uses(needs: Any, capacity: Any, **more: Any) -> dict[str, Any]:
        return {"requirements": needs, "capacity": capacity, **more}

    def between(low: int, high: int) -> int:
        return int(rng.integers(low, high))

    lines, units = between(3000, 6000), between(150, 250)
    yield f"Erlang link of {lines} lines", [lines], uses([[1]], [lines])
    yield f"link of {units} units", [60, 20, 6], uses([[1, 3, 8]], [units])
    ring = [[1, 0, 0, 2], [0, 1, 0, 1], [0, 1, 2, 0]]
    yield "network of three links", [4, 3, 2, 2], uses(ring, [between(6, 12) for _ in ring])
    widths = [[between(1, 9) for _ in range(20)]]
    yield "link with 20 services, too large to list", [8] * 20, uses(widths, [between(600, 900)])
    sources = [between(10, 30), between(3, 9), math.inf]
    yield "Engset link", [0.5, 0.4, 5], uses([[1, 4, 1]], [between(25, 40)], sources=sources)
    factors = [rng.uniform(0.1, 2, 4), np.append(rng.uniform(0.1, 2, 3), 0)]
    yield "link with balking", [4, 2], uses([[1, 2]], [between(8, 14)], arrival_factor=factors)
    shared = uses(
        [[2, 3]],
        [between(15, 25)],
        departure_factor=[[1, 2, rng.uniform(2, 3)], None],
        shared_speed=rng.uniform(0.7, 1, 5) / np.arange(1, 6),
    )
    yield "shared processor", [0.6, 0.5], shared
    most = between(8, 16)
    curved = [x for x in np.ndindex(most, most, 3) if math.prod(n + 1 for n in x) <= most]
    yield "list of states", [3, 2, 1], {"states": curved}
    apart = uses([[2, 4, 0], [0, 0, 3], [1, 0, 1]], [between(9, 20), 2, math.inf])
    yield "network with a service that never fits", [3, 1, 1], apart
    yield "network with an unlimited service", [0.1, 4], uses([[0, 1]], [between(3, 9)])


def models(seed: int) -> Iterator[tuple[str, loss.Network]]:
    """Fifty networks. Those of one shape share their compiled programs."""
    rng = np.random.default_rng(seed)
    for shape, usual, arguments in _shapes(rng):
        for level, powers in _LOADS.items():
            service_rate = 10 ** rng.uniform(-2, 2, len(usual))
            load = usual * 10 ** rng.uniform(*powers, len(usual))
            yield f"{level} {shape}", loss.Network(load * service_rate, service_rate, **arguments)
