"""The chain of a large network, solved by iteration in place of elimination.

Policy iteration needs potentials and an average, and no tiny probability. With four servers or more
an iteration finds those far sooner than a sparse LU.
"""

import functools
from collections.abc import Callable

import numpy as np

from qjax._core import size_limits
from qjax._core.arrays import Values
from qjax._core.errors import IllConditionedError
from qjax._ctmc.graph import Graph, Potentials
from qjax._ctmc.krylov import krylov
from qjax.control import _space

_LEAST_SERVERS, _LEAST_STATES = 4, 10_000
# Floats' worth of memory for a transition.
_TRANSITION = 25
# The residuals aimed for. The caller refines a solution, by a correction that needs fewer digits.
_SOLUTION, _CORRECTION = 1e-12, 1e-6


def pays(states: np.ndarray) -> bool:
    """Whether a network with these states, (S, M), is better iterated."""
    return states.shape[1] >= _LEAST_SERVERS and len(states) >= _LEAST_STATES


class IteratedChain:
    """The part of `CensoredLU` that policy iteration uses. It raises if an iteration fails."""

    def __init__(self, population: int, moves: np.ndarray, rates: np.ndarray) -> None:
        graph, (k, j) = _graph((moves > 0).tobytes(), len(moves), population), np.nonzero(moves > 0)
        self._krylov = krylov(graph, rates[graph.source, k] * moves[k, j])
        self.distribution = np.asarray(self._krylov.distribution)
        if not self._krylov.converged:
            raise IllConditionedError("its iteration does not converge")

    def poisson(self, r: Values, size: Values, drift: Callable[[np.ndarray], Values]) -> Potentials:
        """As `CensoredLU.poisson`. The caller judges the residual."""
        aim = _CORRECTION if np.abs(r).max() < 1e-7 * size.max() else _SOLUTION
        g = np.asarray(self._krylov.solve(r, aim)[0])
        return Potentials(g, drift(g), np.zeros(()))


# The policies of one network share a graph, and so its layout for the sweeps.
@functools.lru_cache(maxsize=2)
def _graph(pattern: bytes, servers: int, population: int) -> Graph:
    k, j = np.nonzero(np.frombuffer(pattern, bool).reshape(servers, servers))
    states, _, _, up = _space.space(servers, population)
    size_limits.require_room(
        _space.size(servers, population), _space.REMEDY, _TRANSITION * len(up) * len(k)
    )
    return Graph(len(states), up[:, k], up[:, j])
