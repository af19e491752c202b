"""The equations of a traced network, differentiated implicitly to any order."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._arrays import Values, namespace
from qjax._errors import ModelError
from qjax.control import _space
from qjax.control._dense import Dense
from qjax.control._sparse import Sparse

# Up to here a chain is solved in XLA. Beyond, SciPy's sparse LU repays the call to the host.
DENSE_STATES = 100
# Rounding of a cost is magnified in its potentials by the mean number of jumps to the root.
_MOST_JUMPS = 1e9


class _Unknowns(NamedTuple):
    """The solution of a Poisson equation. A right side has the same form, with r in `states`."""

    states: Values  # (S,) the potentials g
    moves: Values  # (U, M, M) their `differences`
    average: Values  # η


class Traced:
    """The same methods as `Sparse`, from one linear system in g and η: −B·g + η = r.

    The distribution solves its transpose. JAX differentiates a linear solve by solving again, with
    the change of B, applied to the solution, as the right side.

    B reads only the differences of g between neighbouring states. If the chain seldom passes
    between two groups of states, g is vast and nearly constant in one of them, and subtracting its
    entries would leave only rounding. So the differences are unknowns in their own right, which
    the factors give without that subtraction. They are tied to g by the solver and not by further
    equations. That is enough, since the tie does not depend on the rates.
    """

    def __init__(self, space: _space.Space, moves: jax.Array, rates: jax.Array) -> None:
        self._space, self._moves, self._rates = space, moves, rates
        moves, rates = jax.lax.stop_gradient((moves, rates))
        count = len(rates)
        self._factors = (_InXla if count <= DENSE_STATES else _OnHost)(space, moves, rates)
        self._weights = self._factors.distribution
        outflow = rates * space.busy @ moves.sum(1)
        flow = self._weights * outflow
        jumps = jnp.where(flow > 0, flow * self._factors.solve(outflow), 0.0).sum()
        self._mixes = jumps <= _MOST_JUMPS * flow.sum()
        total = self._pack(average=1.0)
        solution = jax.lax.custom_linear_solve(self._transposed, total, self._left, self._right)
        self.distribution = self._unpack(solution).states

    def _pack(self, states: Values = 0.0, moves: Values = 0.0, average: Values = 0.0) -> Values:
        """The unknowns as one vector. JAX cannot transpose a solve that has a constant leaf."""
        states = jnp.broadcast_to(states, len(self._rates))
        moves = jnp.broadcast_to(moves, _moves_shape(self._space))
        return jnp.concatenate([states, moves.ravel(), jnp.reshape(average, 1)], dtype=float)

    def _unpack(self, x: Values) -> _Unknowns:
        count = len(self._rates)
        return _Unknowns(x[:count], x[count:-1].reshape(_moves_shape(self._space)), x[-1])

    def _drift(self, x: _Unknowns) -> Values:
        change = (x.moves * self._moves).sum(2)
        return change[self._space.down, np.arange(len(self._moves))] * self._space.busy

    def _apply(self, packed: Values) -> Values:
        x = self._unpack(packed)
        return self._pack(states=x.average - (self._rates * self._drift(x)).sum(1))

    def _transposed(self, packed: Values) -> Values:
        x = self._unpack(packed).states
        leaving = (x[:, None] * self._rates)[self._space.up, np.arange(len(self._moves))]
        return self._pack(moves=-leaving[:, :, None] * self._moves, average=x.sum())

    def _right(self, _: Any, packed: Values) -> Values:
        r = self._unpack(packed).states
        mean = self._weights @ r
        g, differences = self._factors.solve_with_differences(r - mean)
        return self._pack(g, differences, mean)

    def _left(self, _: Any, packed: Values) -> Values:
        b = self._unpack(packed)
        x = self._factors.solve_transposed(b.states, b.moves)
        return self._pack(states=x + (b.average - x.sum()) * self._weights)

    def solve_with_drift(self, r: Values, size: Values) -> tuple[Values, Values, Values]:
        """g with −B·g = r, its `drift`, and an error that is infinite if rounding may decide g."""
        b = self._pack(states=r)
        x = self._unpack(jax.lax.custom_linear_solve(self._apply, b, self._right, self._left))
        return x.states, self._drift(x), jnp.where(self._mixes | ~size.any(), 0.0, jnp.inf)


def _moves_shape(space: _space.Space) -> tuple[int, ...]:
    return (*space.up.shape, space.up.shape[1])


class _InXla:
    """The solves of `Sparse` for a small chain, by dense elimination."""

    def __init__(self, space: _space.Space, moves: jax.Array, rates: jax.Array) -> None:
        count, links = len(rates), ~np.eye(len(moves), dtype=bool)
        rate, source, target = _space.transitions(space, moves, rates, links)
        self._dense = Dense(jnp.zeros((count, count)).at[source, target].set(rate))
        self.distribution, self.solve = self._dense.distribution, self._dense.solve
        # The states after and before each move, which broadcast to the shape of `differences`.
        self._ends = space.up[:, None], space.up[:, :, None]

    def solve_with_differences(self, r: Values) -> tuple[Values, Values]:
        gaps = self._dense.gaps(r)
        return gaps[:, self._dense.root], gaps[self._ends]

    def solve_transposed(self, a: Values, flows: Values) -> Values:
        by_gap = jnp.zeros((len(a), len(a))).at[self._ends].add(flows)
        return self._dense.gaps_transposed(by_gap.at[:, self._dense.root].add(a))


class _OnHost:
    """`Sparse` behind callbacks."""

    def __init__(self, space: _space.Space, moves: jax.Array, rates: jax.Array) -> None:
        self._population, self._values = int(space.states[0].sum()), (moves, rates)
        by_state = jax.ShapeDtypeStruct(rates.shape[:1], np.float64)
        both = by_state, jax.ShapeDtypeStruct(_moves_shape(space), np.float64)
        self.distribution = self._call("distribution", by_state)
        self.solve = functools.partial(self._call, "solve", by_state)
        self.solve_with_differences = functools.partial(self._call, "solve_with_differences", both)
        self.solve_transposed = functools.partial(self._call, "solve_transposed", by_state)

    def _call(self, name: str, result: Any, *b: Values) -> Any:
        function = functools.partial(_on_host, name, result, self._population)
        return jax.pure_callback(function, result, *self._values, *b, vmap_method="sequential")


def _on_host(name: str, result: Any, population: int, *arrays: Any) -> Any:
    moves, rates, *b = map(np.asarray, arrays)
    factors = _factors(len(moves), population, moves.tobytes(), rates.tobytes())
    if factors is None:
        return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), result)
    with np.errstate(all="ignore"):
        return getattr(factors, name)(*b) if b else factors.distribution


# A value and its derivatives come in separate callbacks, and share one LU.
@functools.lru_cache(maxsize=1)
def _factors(servers: int, population: int, *tables: bytes) -> Sparse | None:
    moves, rates = (np.frombuffer(table).reshape(-1, servers) for table in tables)
    if not all(np.all((table >= 0) & (table < np.inf)) for table in (moves, rates)):
        return None
    try:
        return Sparse(_space.space(servers, population), moves, rates)
    except (ModelError, RuntimeError):
        return None


def factor(space: _space.Space, moves: Values, rates: Values) -> Sparse | Traced:
    """The factors of a chain, concrete or traced."""
    return (Sparse if namespace(moves, rates) is np else Traced)(space, moves, rates)
