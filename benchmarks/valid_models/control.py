"""Closed networks with state-dependent rates, from balanced to saturated, of 5 to 2,016 states."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from qjax import control

# Servers and customers. The last has too many states for the oracle.
SHAPES = ((2, 4), (3, 5), (4, 3), (6, 2), (2, 40), (3, 13), (2, 400), (4, 9), (3, 62))


def _signed_cost(n: jax.Array, mu: jax.Array) -> jax.Array:
    return n @ mu**2 - 3.0 * n[1] + 2 ** -n[0]


def _routing(rng: np.random.Generator, servers: int) -> np.ndarray:
    """A cycle, and about half of the other routes, self-loops among them."""
    routes = np.roll(np.eye(servers, dtype=bool), 1, 1) | (rng.random((servers, servers)) < 0.5)
    weights = routes * rng.uniform(0.1, 1, routes.shape)
    return weights / weights.sum(1, keepdims=True)


def models(seed: int) -> Iterator[tuple[str, control.Network]]:
    """Fifty valid networks, each with its description."""
    rng = np.random.default_rng(seed)

    def first_server(n: np.ndarray, factor: float) -> np.ndarray:
        return np.where(np.arange(n.shape[1]) == 0, factor, 1.0) * rng.uniform(0.5, 2, n.shape)

    kinds: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "random rates": lambda n: rng.uniform(0.5, 2, n.shape),
        "a saturated server": lambda n: first_server(n, 10 ** -rng.uniform(1, 3)),
        "a lightly loaded server": lambda n: first_server(n, 10 ** rng.uniform(1, 4)),
        "several servers at each queue, idle at rate 0": lambda n: (
            np.minimum(n, rng.integers(1, 6, n.shape[1])) * rng.uniform(0.5, 2, n.shape[1])
        ),
        "servers that slow as their queues grow": lambda n: (
            rng.uniform(0.5, 2, n.shape[1]) / (1 + rng.uniform(0.5, 3) * n / n.max())
        ),
        "constant rates in a far unit of time": lambda n: (
            rng.uniform(0.5, 2, n.shape[1]) * 10 ** rng.uniform(-4, 4)
        ),
    }
    for number in range(50):
        servers, customers = SHAPES[number % len(SHAPES)]
        kind = list(kinds)[(number // len(SHAPES) + number % len(SHAPES)) % len(kinds)]
        routing = _routing(rng, servers)
        rates = kinds[kind](control.Network(routing, customers).states)
        description = f"{number}: {customers} customers at {servers} servers, with {kind}"
        if number % (2 * len(SHAPES)) == 1:
            problem = control.Problem(routing, customers, rates, cost=_signed_cost)
            yield f"{description} and a cost of both signs", problem
        else:
            yield description, control.Network(routing, customers, rates)
