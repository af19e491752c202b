"""The linear solves of one chain, in forms that a traced program can call.

None has a derivative: `implicit.ImplicitSolver` adds those. A solve that fails gives NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Flags, Values, host, is_traced, namespace
from qjax._core.errors import ModelError
from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.graph import Graph
from qjax._ctmc.gth import GTH
from qjax._ctmc.krylov import krylov

# Up to here a chain is solved in XLA. Beyond, SciPy's sparse algebra repays the call to the host.
DENSE_STATES = 100

# `CensoredLU`, or another function with its arguments and result.
Eliminator = Callable[[Graph, np.ndarray], CensoredLU]


class Factors(Protocol):
    """What `CensoredLU` offers, as its docstrings describe it."""

    distribution: Any
    rounding: Any

    def solve(self, r: Any) -> Values: ...
    def solve_with_differences(self, r: Any) -> tuple[Values, Values]: ...
    def solve_transposed(self, a: Any, flows: Any) -> Values: ...


def eliminated(graph: Graph, rates: Values, eliminator: Eliminator = CensoredLU) -> Factors:
    """The factors by elimination. With concrete rates, a chain that cannot be solved raises."""
    if not is_traced(rates):
        return eliminator(graph, np.asarray(rates))
    return _InXla(graph, rates) if graph.size <= DENSE_STATES else _OnHost(graph, rates, eliminator)


class _InXla:
    """A small chain, by GTH on all its states."""

    def __init__(self, graph: Graph, rates: Values) -> None:
        self._zeros, self._ends = jnp.zeros((graph.size,) * 2), (graph.target, graph.source)
        self._gth = GTH(self._zeros.at[graph.source, graph.target].add(rates))
        self.distribution = self._gth.distribution
        self.rounding = np.finfo(float).eps * (graph.size + 10)

    def solve(self, r: Values) -> Values:
        return self._gth.solve(r)

    def solve_with_differences(self, r: Values) -> tuple[Values, Values]:
        between = self._gth.differences(r)
        return between[:, self._gth.root], between[self._ends]

    def solve_transposed(self, a: Values, flows: Values) -> Values:
        between = self._zeros.at[self._ends].add(flows).at[:, self._gth.root].add(a)
        return self._gth.differences_transposed(between)


class _OnHost:
    """An `Eliminator` behind callbacks. A call that is not `needed` gives NaN at no cost.

    A flag serves for that where `lax.cond` would not, since `vmap` runs both of its branches.
    """

    def __init__(
        self, graph: Graph, rates: Values, eliminator: Eliminator | None, needed: Flags = True
    ) -> None:
        self._graph, self._rates, self._eliminator = graph, rates, eliminator
        self._by_state = jax.ShapeDtypeStruct((graph.size,), np.float64)
        self.distribution = self._call("distribution", self._by_state, needed)
        self.rounding = self._call("rounding", jax.ShapeDtypeStruct((), np.float64), needed)

    def _call(self, name: str, result: Any, needed: Flags, *b: Values) -> Any:
        function = functools.partial(_on_host, name, result, self._graph, self._eliminator)
        if not is_traced(self._rates, needed, b):
            return function(needed, self._rates, *b)
        return jax.pure_callback(
            function, result, needed, self._rates, *b, vmap_method="sequential"
        )

    def solve(self, r: Values, needed: Flags = True) -> Values:
        return self._call("solve", self._by_state, needed, r)

    def solve_with_differences(self, r: Values, needed: Flags = True) -> tuple[Values, Values]:
        both = self._by_state, jax.ShapeDtypeStruct(self._graph.shape, np.float64)
        return self._call("solve_with_differences", both, needed, r)

    def solve_transposed(self, a: Values, flows: Values, needed: Flags = True) -> Values:
        return self._call("solve_transposed", self._by_state, needed, a, flows)


def _on_host(
    name: str, result: Any, graph: Graph, eliminator: Eliminator | None, *arrays: Any
) -> Any:
    needed, rates, *b = map(np.asarray, arrays)
    factors = _factors(graph, eliminator, rates.tobytes()) if needed and eliminator else None
    if factors is None:
        return jax.tree.map(lambda leaf: np.broadcast_to(np.nan, leaf.shape), result)
    with np.errstate(all="ignore"):
        return getattr(factors, name)(*b) if b else np.asarray(getattr(factors, name))


# A value and its derivatives come in separate callbacks, and share one LU.
@functools.lru_cache(maxsize=1)
def _factors(graph: Graph, eliminator: Eliminator, table: bytes) -> CensoredLU | None:
    rates = np.frombuffer(table).reshape(graph.shape)
    try:
        return eliminator(graph, rates) if np.all((rates >= 0) & (rates < np.inf)) else None
    except (ModelError, RuntimeError):
        return None


class Iterated:
    """`Krylov`, and the `eliminator`, if there is one, for any equation that this does not solve.

    Attributes:
        distribution: the last iterate, if neither could solve the chain.
        converged: whether one of them could.
        rounding: NaN, unless the distribution comes from elimination.
    """

    def __init__(self, graph: Graph, rates: Values, eliminator: Eliminator | None) -> None:
        self._graph, self._krylov = graph, krylov(graph, rates)
        iterate, solved = host((self._krylov.distribution, self._krylov.converged))
        self._host = _OnHost(graph, rates, eliminator, ~solved)
        self.rounding, xp = self._host.rounding, namespace(solved)
        self.converged = solved | ~xp.isnan(self.rounding)
        self.distribution = xp.where(xp.isnan(self.rounding), iterate, self._host.distribution)

    def attempt(self, r: Values) -> tuple[Values, Values]:
        """The iteration's g with −Q·g = r, however far it came, and whether that solves it."""
        return host(self._krylov.solve(r))

    def solve(self, r: Values) -> Values:
        g, solved = self.attempt(r)
        return namespace(g).where(solved, g, self._host.solve(r, ~solved))

    def solve_with_differences(self, r: Values) -> tuple[Values, Values]:
        (g, solved), xp = self.attempt(r), namespace(r, self.distribution)
        exact = self._host.solve_with_differences(r, ~solved)
        return xp.where(solved, g, exact[0]), xp.where(solved, self._graph.differences(g), exact[1])

    def solve_transposed(self, a: Values, flows: Values) -> Values:
        x, solved = host(self._krylov.solve_transposed(a + self._graph.net_inflow(flows)))
        return namespace(x).where(solved, x, self._host.solve_transposed(a, flows, ~solved))
