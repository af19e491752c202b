"""The distribution and potentials of a chain with traced rates, differentiated implicitly.

Both come from one linear system in the potentials g and the average η: −Q·g + η = r. The
distribution solves its transpose. JAX differentiates a linear solve by solving again, with the
change of Q, applied to the solution, as the right side. So the chain is factored once, and each
derivative, of any order and in either mode, costs further solves with the same factors.

Q reads only the differences of g over transitions. If the chain seldom passes between two groups of
states, g is vast and nearly constant in one of them, and subtracting its entries would leave only
rounding. So the differences are unknowns in their own right, which the factors give without that
subtraction. They are tied to g by the solver and not by further equations. That is enough, since
the tie does not depend on the rates.

References:
    Schweitzer (1968), Perturbation theory and finite Markov chains, Journal of Applied
    Probability 5.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from qjax._core.arrays import Values
from qjax._core.errors import ModelError
from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.graph import Graph, Potentials
from qjax._ctmc.gth import GTH

# Up to here a chain is solved in XLA. Beyond, SciPy's sparse LU repays the call to the host.
DENSE_STATES = 100
# Rounding of a cost is magnified in its potentials by the mean number of jumps to the root.
_MOST_JUMPS = 1e9


class _Unknowns(NamedTuple):
    """The solution of a Poisson equation. A right side has the same form, with r in `states`."""

    states: Values  # (S,) the potentials g
    transitions: Values  # their differences
    average: Values  # η


class ImplicitSolver:
    """A chain with one closed class and traced rates. One that cannot be solved gives NaN.

    Attributes:
        distribution: (S,) the stationary distribution.
    """

    def __init__(self, graph: Graph, rates: jax.Array) -> None:
        self._graph, self._rates = graph, rates
        self._zeros = _Unknowns(jnp.zeros(graph.size), jnp.zeros(graph.shape), jnp.zeros(()))
        self._unpack, rates = ravel_pytree(self._zeros)[1], jax.lax.stop_gradient(rates)
        self._factors = (_InXla if graph.size <= DENSE_STATES else _OnHost)(graph, rates)
        outflow = graph.outflow(rates * (graph.source != graph.target))
        flow = self._factors.distribution * outflow
        jumps = jnp.where(flow > 0, flow * self._factors.solve(outflow), 0.0).sum()
        self._mixes = jumps <= _MOST_JUMPS * flow.sum()
        total = self._pack(average=np.ones(()))
        solution = jax.lax.custom_linear_solve(self._transposed, total, self._left, self._right)
        self.distribution = self._unpack(solution).states

    def poisson(self, r: Values, size: Values) -> Potentials:
        """As `CensoredLU.poisson`. The error bound is 0, or infinite if rounding may decide g."""
        b = self._pack(states=r)
        x = self._unpack(jax.lax.custom_linear_solve(self._apply, b, self._right, self._left))
        error_bound = jnp.where(self._mixes | ~size.any(), 0.0, jnp.inf)
        return Potentials(x.states, x.transitions, error_bound)

    def _pack(self, **parts: Values) -> jax.Array:
        """The unknowns as one vector. JAX cannot transpose a solve that has a constant leaf."""
        return ravel_pytree(self._zeros._replace(**parts))[0]

    def _apply(self, packed: jax.Array) -> Values:
        """The system's matrix times the unknowns: −Q·g + η."""
        x = self._unpack(packed)
        return self._pack(states=x.average - self._graph.outflow(self._rates * x.transitions))

    def _transposed(self, packed: jax.Array) -> Values:
        """The transpose of `_apply`."""
        x = self._unpack(packed).states
        return self._pack(transitions=-x[self._graph.source] * self._rates, average=x.sum())

    def _right(self, _: Any, packed: jax.Array) -> Values:
        """Solve the system of `_apply`."""
        r = self._unpack(packed).states
        mean = self._factors.distribution @ r
        return ravel_pytree((*self._factors.solve_with_differences(r - mean), mean))[0]

    def _left(self, _: Any, packed: jax.Array) -> Values:
        """Solve the system of `_transposed`."""
        b = self._unpack(packed)
        x = self._factors.solve_transposed(b.states, b.transitions)
        return self._pack(states=x + (b.average - x.sum()) * self._factors.distribution)


class _InXla:
    """The solves of `CensoredLU` for a small chain, by GTH on all its states."""

    def __init__(self, graph: Graph, rates: jax.Array) -> None:
        self._zeros, self._ends = jnp.zeros((graph.size,) * 2), (graph.target, graph.source)
        self._gth = GTH(self._zeros.at[graph.source, graph.target].add(rates))
        self.distribution, self.solve = self._gth.distribution, self._gth.solve

    def solve_with_differences(self, r: Values) -> tuple[Values, Values]:
        between = self._gth.differences(r)
        return between[:, self._gth.root], between[self._ends]

    def solve_transposed(self, a: Values, flows: Values) -> Values:
        between = self._zeros.at[self._ends].add(flows).at[:, self._gth.root].add(a)
        return self._gth.differences_transposed(between)


class _OnHost:
    """`CensoredLU` behind callbacks."""

    def __init__(self, graph: Graph, rates: jax.Array) -> None:
        def call(name: str, result: Any, *b: Values) -> Any:
            function = functools.partial(_on_host, name, result, graph)
            return jax.pure_callback(function, result, rates, *b, vmap_method="sequential")

        by_state = jax.ShapeDtypeStruct((graph.size,), np.float64)
        both = by_state, jax.ShapeDtypeStruct(graph.shape, np.float64)
        self.distribution = call("distribution", by_state)
        self.solve = functools.partial(call, "solve", by_state)
        self.solve_with_differences = functools.partial(call, "solve_with_differences", both)
        self.solve_transposed = functools.partial(call, "solve_transposed", by_state)


def _on_host(name: str, result: Any, graph: Graph, *arrays: Any) -> Any:
    rates, *b = map(np.asarray, arrays)
    factors = _factors(graph, rates.tobytes())
    if factors is None:
        return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), result)
    with np.errstate(all="ignore"):
        return getattr(factors, name)(*b) if b else factors.distribution


# A value and its derivatives come in separate callbacks, and share one LU.
@functools.lru_cache(maxsize=1)
def _factors(graph: Graph, table: bytes) -> CensoredLU | None:
    rates = np.frombuffer(table).reshape(graph.shape)
    try:
        return CensoredLU(graph, rates) if np.all((rates >= 0) & (rates < np.inf)) else None
    except (ModelError, RuntimeError):
        return None
