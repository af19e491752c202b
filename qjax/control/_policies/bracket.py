"""What policy improvement minimizes in each state.

The difference between two policies' average costs is a sum over states, with positive weights, of
a bracketed term: the new cost rate, less the new rates times their marginal values under the old
policy. So each state can minimize its own bracket without regard to the others.

References:
    Xia, Chen and Cao (2009), equation (25).
"""

import numpy as np

from qjax._core.arrays import Values
from qjax.control._cost import Batched, require_finite

EPSILON = float(np.finfo(float).eps)


class Bracket:
    """f(n, μ) − Σ_k marginal[n, k]·μ_k. Each method takes rows of `states`, and their rates."""

    def __init__(self, states: np.ndarray, cost: Batched | None, marginal: Values) -> None:
        self.states, self.marginal, self._cost = states, np.asarray(marginal), cost
        self.linear, self.differentiable = cost is None, cost is not None and cost.traceable

    def __call__(self, rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The bracket, without a cost that no rates change. A cost of +∞ rules the rates out."""
        cost: np.ndarray | float = 0.0
        if self._cost is not None:
            cost = self._cost.values(states := self.states[rows], rates)
            require_finite(np.minimum(cost, 0.0), states, rates)
        return cost - np.einsum("ij,ij->i", self.marginal[rows], rates)

    def rounding(self, rows: np.ndarray, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Differences from these values that are too small to mean anything."""
        size = np.where(np.isfinite(values), abs(values), 0.0)
        return 16 * EPSILON * (size + np.einsum("ij,ij->i", abs(self.marginal[rows]), rates))

    def derivatives(self, rows: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, with 0 for what is only rounding, and the Hessian."""
        assert self._cost is not None
        # A root's infinite derivative at an idle rate of 0 would turn every other entry to NaN.
        hessian, gradient = self._cost.derivatives(self.states[rows], np.maximum(rates, 1e-100))
        marginal = self.marginal[rows]
        gradient = gradient - marginal
        return np.where(abs(gradient) <= 4 * EPSILON * abs(marginal), 0.0, gradient), hessian


class Best:
    """The best rates offered so far in each state. The earlier offer wins a tie."""

    def __init__(self, bracket: Bracket, rates: np.ndarray) -> None:
        self.bracket, self.rates, self.all = bracket, rates.copy(), np.arange(len(rates))
        self.values = bracket(self.all, rates)

    def offer(self, rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Take these rates where they are better, and give those rows."""
        values = self.bracket(rows, rates)
        better = np.flatnonzero(values < self.values[rows])
        margin = self.bracket.rounding(rows[better], rates[better], values[better])
        better = better[values[better] + margin < self.values[rows[better]]]
        self.rates[rows[better]], self.values[rows[better]] = rates[better], values[better]
        return rows[better]
