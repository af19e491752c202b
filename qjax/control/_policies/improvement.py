"""Policy improvement, step 2 of Algorithm 1: the best action in each state.

The action set searches for the least bracket. This module decides whether what it found is a
real gain. Switching between actions that tie up to rounding would keep policy iteration from
ending, so on a tie the current rates stay.
"""

from typing import Any

import numpy as np

from qjax.control import _cost
from qjax.control._policies import action_sets
from qjax.control._policies.box import Box
from qjax.control._policies.bracket import Best, Bracket

# Marginal values come from a linear solve, and are trusted to this share of their size.
_TIE = 1e-12
# A smaller move than this share of the range refines an optimum, and is not a choice between two.
_REFINEMENT = 1e-5


def step(
    bracket: Bracket, choices: action_sets.Choices, rates: np.ndarray, noise: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The new rates (S, M), and how much they lower the bracket (S,).

    A gain within `noise` (S,) or rounding is a tie. It counts as 0, and the action stays, except
    that an optimum inside the bounds may get its last digits.
    """
    with np.errstate(all="ignore"):
        best = choices.search(bracket, rates)
        before = bracket(best.all, rates)
        _cost.require_finite(best.values, bracket.states, best.rates)
        moved = abs(best.rates - rates)
        margin = noise + _TIE * (abs(bracket.marginal) * moved).sum(1)
        margin = margin + 4 * bracket.rounding(best.all, best.rates, best.values)
        refined = np.zeros(rates.shape, bool)
        if isinstance(choices, Box):
            refined = moved <= _REFINEMENT * np.minimum(choices.width, rates)
        if not isinstance(choices, action_sets.Vectors):
            _keep_ties(best, rates, ~refined & (moved > 0), margin / (2 * rates.shape[1]))
        gain = before - best.values
    gain = np.where(gain > margin, gain, 0.0)
    polish = (refined | (best.rates == rates)).all(1) & (moved > 1e-11 * rates).any(1)
    return np.where(((gain > 0) | polish)[:, None], best.rates, rates), gain


def _keep_ties(best: Best, rates: np.ndarray, changed: np.ndarray, margin: np.ndarray) -> None:
    """Undo each single server's change that gains nothing."""
    for k, column in enumerate(changed.T):
        rows = np.flatnonzero(column)
        trial = best.rates[rows]
        trial[:, k] = rates[rows, k]
        values = best.bracket(rows, trial)
        tie = values <= best.values[rows] + margin[rows]
        best.rates[rows[tie]], best.values[rows[tie]] = trial[tie], values[tie]
