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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from qjax._core.arrays import Values
from qjax._ctmc.factors import Factors, eliminated
from qjax._ctmc.graph import Graph, Potentials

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

    def __init__(self, graph: Graph, rates: Values, factors: Factors | None = None) -> None:
        """`factors` solve the same chain with no gradient. By default it is eliminated."""
        self._graph, self._rates = graph, rates
        self._zeros = _Unknowns(jnp.zeros(graph.size), jnp.zeros(graph.shape), jnp.zeros(()))
        self._unpack = ravel_pytree(self._zeros)[1]
        self._factors = factors or eliminated(graph, jax.lax.stop_gradient(rates))
        # XLA would spend seconds on a large chain, folding this constant through the solver.
        total = jax.lax.optimization_barrier(self._pack(average=np.ones(())))
        solution = jax.lax.custom_linear_solve(self._transposed, total, self._left, self._right)
        self.distribution = self._unpack(solution).states

    def poisson(self, r: Values, size: Values) -> Potentials:
        """As `CensoredLU.poisson`. The error bound is 0, or infinite if rounding may decide g."""
        b = self._pack(states=r)
        x = self._unpack(jax.lax.custom_linear_solve(self._apply, b, self._right, self._left))
        error_bound = jnp.where(self._mixes() | ~size.any(), 0.0, jnp.inf)
        return Potentials(x.states, x.transitions, error_bound)

    def _mixes(self) -> jax.Array:
        graph = self._graph
        outflow = graph.outflow(jax.lax.stop_gradient(self._rates) * (graph.source != graph.target))
        flow = self._factors.distribution * outflow
        jumps = jnp.where(flow > 0, flow * self._factors.solve(outflow), 0.0).sum()
        return jumps <= _MOST_JUMPS * flow.sum()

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
