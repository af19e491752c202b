"""Policy iteration that tries every action of a list, and lists that hold the best of a box.

A step minimizes the bracket f(n, μ) − Σ_k values[n, k]·μ_k in each state n.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .control import Chain

# The cost of states (S, M) at rates (..., S, M).
Cost = Callable[[Any, Any], Any]
# For the values of the rates and the present rates, actions (A, S, M) among which is the best.
Candidates = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A smaller gain than this share of the bracket's terms is rounding.
_TIE = 1e-13


def improve(
    states: np.ndarray, cost: Cost, values: np.ndarray, rates: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best action in each state that stops no busy server, and its gain. Ties keep `rates`."""
    actions = np.concatenate([[rates], actions])
    costs, earned = cost(states, actions), (values * actions).sum(-1)
    bracket = np.where(((states > 0) & (actions == 0)).any(-1), np.inf, costs - earned)
    gain = bracket[0] - bracket.min(0)
    gain[gain <= _TIE * (abs(costs[0]) + abs(values * rates).sum(1))] = 0
    return actions[np.where(gain > 0, bracket.argmin(0), 0), np.arange(len(states))], gain


def iterate(
    chain: Chain,
    cost: Cost,
    candidates: Candidates,
    rates: np.ndarray,
    criterion: str = "customer",
    max_steps: int = 100,
) -> dict[str, Any]:
    """Algorithm 1 of Xia, Chen and Cao (2009), or Howard's for "time", from these rates."""
    history = []
    while True:
        costs = cost(chain.states, rates)
        history.append(getattr(chain.averages(rates, costs), f"{criterion}_average"))
        values = chain.rate_values(rates, costs, criterion)
        better, gain = improve(chain.states, cost, values, rates, candidates(values, rates))
        if not gain.any() or len(history) > max_steps:
            return {
                "rates": rates,
                "value": history[-1],
                "history": np.array(history),
                "converged": not gain.any(),
                "certificate": gain.max(),
                "steps": len(history) - 1,
            }
        rates = better


def combinations(levels: np.ndarray) -> np.ndarray:
    """Every way (L^M, S, M) to give each server one of its levels (L, S, M)."""
    servers = levels.shape[2]
    picks = np.array(list(itertools.product(range(len(levels)), repeat=servers)))
    return levels[picks, :, np.arange(servers)].swapaxes(1, 2)


def quadratic_minima(
    hessian: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The minimum of μ·H·μ/2 − values·μ on the plane of each face of the box, clipped to it."""
    found = []
    for face in map(np.array, itertools.product(range(3), repeat=len(hessian))):
        rates, free = np.where(face == 0, low, high), face == 2
        right = values[:, free] - rates[:, ~free] @ hessian[~free][:, free]
        rates[:, free] = right @ np.linalg.inv(hessian[free][:, free])
        found.append(rates.clip(low, high))
    return np.array(found)


def polynomial_minima(
    coefficients: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The bounds and the stationary points of Σ_k [p(μ_k) − values_k·μ_k], in all combinations."""
    slope = np.polyder(coefficients)
    roots = np.array([[np.roots(np.polysub(slope, [v])).real for v in row] for row in values])
    return combinations(np.array([low, high, *np.moveaxis(roots, 2, 0).clip(low, high)]))
