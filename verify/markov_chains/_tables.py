"""The user's own rates and measures in every state, with their derivatives in the parameters.

JAX differentiates these functions, and nothing else. What the chain makes of them is left to the
oracle, or to a closed form.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax import markov

from .._claim import NotApplicable
from .._compiling import QUICK
from ..oracles.events import Moves, list_moves

Function = Callable[[Any, Any], Any]

# A function that JAX cannot map over the states is traced once in each, which is slow to compile.
_MOST_TRACED_CALLS = 100


class Table(NamedTuple):
    """The rates, (E, S) by event or a generator's entries, and the values (S,) of each measure."""

    rates: Any
    measures: dict[str, Any]

    def plus(self, step: Any, slope: "Table") -> "Table":
        """The table after a step, which may be complex, along a straight line."""
        # A rate may be infinite where its event cannot happen.
        with np.errstate(invalid="ignore"):
            return jax.tree.map(lambda value, change: value + step * change, self, slope)


def is_generator(chain: markov.Chain) -> bool:
    """Whether the chain came from `markov.from_generator`."""
    return hasattr(chain, "pattern")


def entries(generator: Any) -> np.ndarray:
    """The row and the column of each parameter of a generator, (2, entries)."""
    if generator.pattern is None:
        return np.indices(np.shape(generator.parameters)).reshape(2, -1)
    return np.array([generator.pattern.rows, generator.pattern.columns], int)


def moves_of(chain: markov.Chain, most: int) -> Moves | None:
    """The oracle's own list of states and moves, or None beyond `most` states."""
    if not is_generator(chain):
        return list_moves(chain, most)
    states = np.arange(int(chain.state["state"]) + 1)[:, None]
    source, target = entries(chain)
    no_event, no_edge = np.full(len(source), -1), np.zeros(len(states), bool)
    moves = Moves(states, chain.start["state"], source, target, no_event, no_edge)
    return moves if len(states) <= most else None


def flatten(parameters: Any) -> tuple[np.ndarray, list[str], Callable[[Any], Any]]:
    """The parameters as one vector, the names of its leaves, and the way back."""
    paths, structure = jax.tree.flatten_with_path(parameters)
    leaves = [np.asarray(leaf, float) for _, leaf in paths]
    ends = np.cumsum([leaf.size for leaf in leaves])

    def unflatten(x: Any) -> Any:
        spans = zip(leaves, ends, strict=True)
        parts = [x[end - v.size : end].reshape(v.shape) for v, end in spans]
        return jax.tree.unflatten(structure, parts)

    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
    return np.concatenate([np.zeros(0), *map(np.ravel, leaves)]), names, unflatten


def _one_by_one(f: Function, s: Mapping[str, int], p: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return f(s, p)
    except (ArithmeticError, IndexError):
        # A rate needs no value where its event cannot happen.
        return np.nan


class Tables:
    """Evaluates a chain's rates, and these measures, in these states (S, V)."""

    def __init__(
        self, chain: markov.Chain, measures: Mapping[str, Function], states: np.ndarray
    ) -> None:
        self._chain, self._measures, self._states = chain, measures, states
        self._unflatten = flatten(chain.parameters)[2]

        def line(x: Any, dx: Any) -> tuple[Table, Table]:
            return jax.jvp(functools.partial(self._table, self._traced), (x,), (dx,))

        def curvature(x: Any, dx: Any) -> Table:
            return jax.jvp(lambda x: line(x, dx)[1], (x,), (dx,))[1]

        self._line = jax.jit(line, compiler_options=QUICK)
        self._curvature = jax.jit(curvature, compiler_options=QUICK)

    def _table(self, column: Callable[[Function, Any], Any], x: Any) -> Table:
        p = self._unflatten(x)
        rates = [column(event.rate, p) for event in self._chain.events.values()]
        values = {name: column(f, p) for name, f in self._measures.items()}
        return Table(x if is_generator(self._chain) else jnp.array(rates), values)

    def _plain(self, f: Function, p: Any) -> jax.Array:
        """For a function in plain Python, with `if` or `min`."""
        states = (dict(zip(self._chain.state, row, strict=True)) for row in self._states.tolist())
        return jnp.array([_one_by_one(f, s, p) for s in states], float)

    def _traced(self, f: Function, p: Any) -> jax.Array:
        def one(row: Any) -> jax.Array:
            return jnp.asarray(f(dict(zip(self._chain.state, row, strict=True)), p), float)

        # Powers of integers overflow, so counts are floats unless f needs an index.
        for kind in (float, int):
            with contextlib.suppress(TypeError, IndexError):
                return jax.vmap(one)(self._states.astype(kind))
        if len(self._states) > _MOST_TRACED_CALLS:
            raise TypeError("It would be traced in too many states.")
        return self._plain(f, p)

    def at(self, x: np.ndarray) -> Table:
        """The table for the flattened parameters x."""
        try:
            table = self._line(x, x)[0]
        except TypeError:
            table = self._table(self._plain, x)
        return jax.tree.map(np.asarray, table)

    def slope(self, x: np.ndarray, direction: np.ndarray) -> Table:
        """Its derivative in a direction."""
        try:
            return jax.tree.map(np.asarray, self._line(x, direction)[1])
        except TypeError:
            raise NotApplicable(
                "A rate or a measure is in plain Python. Write it with jax.numpy, so that its "
                "derivatives can be checked."
            ) from None

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> Table:
        """Its second derivative in a direction."""
        return jax.tree.map(np.asarray, self._curvature(x, direction))
