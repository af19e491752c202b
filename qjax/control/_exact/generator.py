"""Hand the generator of a network to the solvers of `qjax._ctmc`.

A transition is (u, k, j): one customer moves from server k to server j, while the others are placed
as in row u of `Space.up`. Its rate is μ_k,n·q_kj. Control needs the differences of potentials only
through their `drift`, which averages them over j.
"""

import functools
from collections.abc import Callable

import numpy as np

from qjax._arrays import Values, is_traced
from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.graph import Graph, Potentials
from qjax._ctmc.implicit import ImplicitSolver
from qjax.control import _space
from qjax.control._exact.dissection import ordering


def factor(
    space: _space.Space, moves: Values, rates: Values
) -> tuple[Values, Callable[[Values, Values], Potentials]]:
    """The distribution, and the solver's `poisson` with the drift (S, M) as its differences."""
    servers, population = np.arange(len(moves)), int(space.states[0].sum())
    if not is_traced(moves, rates):
        order, (k, j) = ordering(moves > 0, population), np.nonzero(moves > 0)
        graph = Graph(len(rates), space.up[:, k], space.up[:, j], lambda _: order)
        lu = CensoredLU(graph, rates[graph.source, k] * moves[k, j])
        drift = functools.partial(_space.drift, space, moves)
        return lu.distribution, functools.partial(lu.poisson, drift=drift)
    graph = _every_move(len(moves), population)
    solver = ImplicitSolver(graph, rates[space.up, servers][:, :, None] * moves)

    def poisson(r: Values, size: Values) -> Potentials:
        g = solver.poisson(r, size)
        return g._replace(differences=space.by_state((g.differences * moves).sum(2)))

    return solver.distribution, poisson


# Programs that share a graph also share the LU that the host keeps.
@functools.lru_cache(maxsize=8)
def _every_move(servers: int, population: int) -> Graph:
    """Transitions between all pairs of servers, since an unused route has a derivative too."""
    states, _, _, up = _space.space(servers, population)

    def order(rates: np.ndarray) -> np.ndarray:
        return ordering(rates.any(0), population)

    return Graph(len(states), up[:, :, None], up[:, None], order)
