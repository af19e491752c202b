"""Gaussian elimination of a dense chain without subtraction: the GTH algorithm.

Eliminating a state leaves the censored chain, which is the chain observed only while it is in the
other states. Each rate into the state is passed on to where the state leads. The pivot is the sum
of the ways to leave it, and not a diagonal entry that earlier steps have subtracted from. So only
positive numbers are added, multiplied and divided, and every result keeps its relative accuracy
however small it is.

`_eliminate` is that step. `GTH` repeats it on a recurrent chain, and `expected_visits` on an
absorbing one. Both take about S³ operations for S states, and work in NumPy or under a trace.
Derivatives go through the steps, which keeps cancellation out of them too.

References:
    Grassmann, Taksar and Heyman (1985), Regenerative analysis and steady state distributions for
    Markov chains, Operations Research 33.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, namespace

# A large absorbing chain loses this many states at a step, so that the work is in matrix products.
_BLOCK = 32


def _eliminate(table: Values, block: Values, remaining: Values) -> Values:
    """Censor the states in `block` out of the chain. `remaining` marks those that are left then.

    Column j of `table` holds the rates into state j until j is eliminated. From then on it holds
    the time spent in j, on excursions from the row's state, for each unit of time in that state.
    The row of an eliminated state no longer changes, and the diagonal has no effect.
    """
    xp, rows = namespace(table, block), table[block]
    own = np.arange(table.shape[1]) == block[:, None]
    active, eliminated = remaining[: len(table), None], own.any(0)
    pivots = xp.where(remaining[: table.shape[1]], rows, 0.0).sum(1)
    into, onward = xp.where(active, table[:, block], 0.0), xp.where(eliminated, own, rows)
    table = xp.where(active & eliminated, 0.0, table)
    if len(block) == 1:
        return table + into * (onward / pivots)
    return table + into @ (expected_visits(rows[:, block], pivots, np.eye(len(block))) @ onward)


def expected_visits(moves: Values, exits: Values, sources: Values) -> Values:
    """Solve θ = q + θP for each row q of `sources` (K, S).

    `exits` (S,) is what each row of P = `moves` lacks of 1, and every state must lead to an exit.
    """
    xp, size = namespace(moves, exits, sources), len(moves)
    block = _BLOCK if size > 2 * _BLOCK else 1
    spare = -size % block
    # The sources are extra rows and the exit is an extra column. Neither is ever eliminated.
    chain = xp.column_stack([xp.pad(moves, (0, spare)), xp.append(exits, np.ones(spare))])
    table = xp.vstack([chain, xp.pad(sources, ((0, 0), (0, spare + 1)))])

    def eliminate(step: Any, table: Values) -> Values:
        states = step * block + np.arange(block)
        return _eliminate(table, states, np.arange(max(table.shape)) > states[-1])

    return _repeat(xp, len(chain) // block, eliminate, table)[len(chain) :, :size]


class _Elimination(NamedTuple):
    table: Values  # (S, S) as in `_eliminate`
    rank: Values  # (S,) the step at which each state went, or S − 1 while it remains


class GTH:
    """The factors of −Q, from the rates (S, S) of a chain with one closed class.

    The state that is left fastest goes first. So the last one, the root, is a probable one, and
    transient states need no special care. The diagonal of the rates has no effect.

    Attributes:
        distribution: (S,) the stationary distribution.
        root: the state that is never eliminated.
    """

    def __init__(self, rates: Values) -> None:
        xp, count = namespace(rates), len(rates)
        states, eye = np.arange(count), np.eye(count, dtype=bool)

        def eliminate(step: Any, now: _Elimination) -> _Elimination:
            remaining = now.rank == count - 1
            outflow = xp.where(remaining & ~eye, now.table, 0.0).sum(1)
            # The rates are complex where a derivative is taken by the complex step.
            k = xp.where(remaining, outflow.real, -1.0).argmax(keepdims=True)
            table = _eliminate(now.table, k, remaining & (states != k))
            return _Elimination(table, xp.where(states == k, step, now.rank))

        start = _Elimination(xp.asarray(rates), np.full(count, count - 1))
        table, self._rank = _repeat(xp, count - 1, eliminate, start)
        # From here on the states are in order of elimination. If −Q = L·U, then `_times` is L⁻¹,
        # and U is diag(pivots)·(I − onward).
        self._order = xp.argsort(self._rank)
        table, self.root = table[self._order][:, self._order], self._order[-1]
        self._times = xp.tril(table, -1) + eye
        self._pivots = xp.triu(table, 1).sum(1) + eye[-1]
        self._onward = xp.triu(table, 1) / self._pivots[:, None]
        self.distribution = self._times[-1][self._rank] / self._times[-1].sum()

    def _reward(self, r: Values) -> Values:
        """What r accumulates from each state until one is reached that is eliminated later."""
        return self._times @ r[self._order] / self._pivots

    def solve(self, r: Values) -> Values:
        """g with −Q·g = r, except at the root, where g is 0."""
        from scipy import linalg

        xp, eye = namespace(self._onward, r), np.eye(len(r))
        solve = (jax.scipy.linalg if xp is jnp else linalg).solve_triangular
        reward = self._reward(r) * (1 - eye[-1])
        return solve(eye - self._onward, reward, check_finite=False)[self._rank]

    def differences(self, r: Values) -> Values:
        """g[a] − g[b] of g = `solve(r)`, shape (S, S).

        No two entries of g are subtracted, since they can be vast and nearly equal.
        """
        return self._substitute(self._reward(r), -1.0)

    def bounded_differences(self, r: Values, error: Values) -> tuple[Values, Values]:
        """The `differences` of a concrete r, and what an `error` in r could change them by.

        What the error could explain counts as 0.
        """
        reward, slack = self._reward(r), self._reward(error)
        reward = np.where(np.abs(reward) <= slack, 0.0, reward)
        return self._substitute(reward, -1.0), self._substitute(slack, 1.0)

    def _substitute(self, reward: Values, mirror: float) -> Values:
        """Back substitution on differences, from the root down.

        g[k] is its reward plus an average of the g of later states. So g[k] − g[b] is that reward
        plus the same average of their differences from g[b]. Entry (b, k) is `mirror` times that.
        """
        xp, count = namespace(self._onward, reward), len(reward)
        states = np.arange(count)

        def fill(step: Any, differences: Values) -> Values:
            k = count - 2 - step
            row = xp.where(states > k, reward[k] + self._onward[k] @ differences, 0.0)
            differences = xp.where(states == k, mirror * row[:, None], differences)
            return xp.where(states[:, None] == k, row, differences)

        return _repeat(xp, count - 1, fill, xp.zeros((count, count)))[self._rank][:, self._rank]

    def differences_transposed(self, cotangent: Values) -> Values:
        """The transpose of the linear map `differences`, which runs its steps backwards."""
        xp, states = namespace(self._onward, cotangent), np.arange(len(cotangent))

        def undo(k: Any, c: Values) -> Values:
            return c + xp.outer(self._onward[k], xp.where(states > k, c[k] - c[:, k], 0.0))

        # Step k changes only later states, so row and column k still hold what that step read.
        c = _repeat(xp, len(states) - 1, undo, cotangent[self._order][:, self._order])
        return (xp.triu(c - c.T, 1).sum(1) / self._pivots @ self._times)[self._rank]


def _repeat(xp: Any, steps: int, body: Callable[[Any, Any], Any], state: Any) -> Any:
    if xp is jnp and steps:
        return jax.lax.fori_loop(0, steps, body, state)
    for step in range(steps):
        state = body(step, state)
    return state
