"""Eliminate a small chain without subtraction, after Grassmann, Taksar and Heyman."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._arrays import Values, namespace


class Dense:
    """The factors of −B, from the rates (S, S) between distinct states. NumPy or traced.

    Each pivot is a sum of rates, so small probabilities keep their relative accuracy. The state
    that is left fastest goes first. So the last one, the root, is a probable one.
    """

    def __init__(self, rates: Values) -> None:
        xp, count = namespace(rates), len(rates)
        states, apart = np.arange(count), 1 - np.eye(count)

        def eliminate(step: Any, carry: tuple[Values, Values]) -> tuple[Values, Values]:
            rates, rank = carry
            left = rank == count - 1
            among = rates * apart * left * left[:, None]
            outflow = xp.where(left, among.sum(1), -1.0)
            k = outflow.argmax()
            through = xp.outer(among[:, k], among[k] / outflow[k])
            return rates + through, xp.where(states == k, step, rank)

        carry = _repeat(xp, count - 1, eliminate, (rates, np.full(count, count - 1)))
        self._rank, self._order = carry[1], xp.argsort(carry[1])
        rates = carry[0][self._order][:, self._order]
        self.root = self._order[-1]
        self._root = (states == count - 1).astype(float)
        pivots = xp.triu(rates, 1).sum(1) + self._root
        self._upper = xp.diag(pivots) - xp.triu(rates, 1)
        self._lower = np.eye(count) - xp.tril(rates, -1) / pivots
        weights = _triangular(self._lower.T, self._root, lower=False)[self._rank]
        self.distribution = weights / weights.sum()

    def solve(self, r: Values) -> Values:
        """g with −B·g = r, except at the root, where g is 0."""
        y = _triangular(self._lower, r[self._order], lower=True) * (1 - self._root)
        return _triangular(self._upper, y, lower=False)[self._rank]

    def gaps(self, r: Values) -> Values:
        """g[a] − g[b] of g = `solve(r)`, shape (S, S).

        No two entries of g are subtracted, since they can be vast and nearly equal.
        """
        return self._substitute(_triangular(self._lower, r[self._order], lower=True), -1.0)

    def gaps_transposed(self, c: Values) -> Values:
        """The transpose of the linear map `gaps`, which runs its steps backwards."""
        xp, states = namespace(self._upper, c), np.arange(len(c))
        onward, pivots = self._onward()

        def undo(k: Any, carry: tuple[Values, Values]) -> tuple[Values, Values]:
            c, y = carry
            row = xp.where(states > k, c[k] - c[:, k], 0.0)
            return c + xp.outer(onward[k], row), xp.where(states == k, row.sum(), y)

        start = c[self._order][:, self._order], np.zeros(len(c))
        y = _repeat(xp, len(c) - 1, undo, start)[1]
        return _triangular(self._lower.T, y / pivots, lower=False)[self._rank]

    def differences(self, r: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `gaps` of a concrete r, and what an `error` in r could change them by.

        What the error could explain counts as 0.
        """
        y, slack = (_triangular(self._lower, b[self._order], lower=True) for b in (r, error))
        y = np.where(abs(y) <= slack, 0.0, y)
        return self._substitute(y, -1.0), self._substitute(slack, 1.0)

    def _onward(self) -> tuple[Values, Values]:
        """Where each state leads among those eliminated later, as probabilities, and its pivot."""
        pivots = self._upper.diagonal()
        return -namespace(pivots).triu(self._upper, 1) / pivots[:, None], pivots

    def _substitute(self, y: Values, mirror: float) -> Values:
        """Back substitution on differences, from the root down.

        g[k] is y[k]/pivot plus an average of the g of later states. So g[k] − g[b] is y[k]/pivot
        plus the same average of their differences from g[b]. Entry (b, k) is `mirror` times that.
        """
        xp, count = namespace(self._upper, y), len(y)
        states, (onward, pivots) = np.arange(count), self._onward()

        def fill(step: Any, gaps: Values) -> Values:
            k = count - 2 - step
            row = xp.where(states > k, y[k] / pivots[k] + onward[k] @ gaps, 0.0)
            gaps = xp.where(states == k, mirror * row[:, None], gaps)
            return xp.where(states[:, None] == k, row, gaps)

        gaps = _repeat(xp, count - 1, fill, np.zeros((count, count)))
        return gaps[self._rank][:, self._rank]


def _repeat(xp: Any, steps: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    if xp is jnp:
        return jax.lax.fori_loop(0, steps, body, carry)
    for step in range(steps):
        carry = body(step, carry)
    return carry


def _triangular(matrix: Values, b: Values, lower: bool) -> Values:
    if namespace(matrix, b) is jnp:
        return jax.scipy.linalg.solve_triangular(matrix, b, lower=lower)
    from scipy.linalg import solve_triangular

    return solve_triangular(matrix, b, lower=lower, check_finite=False)
