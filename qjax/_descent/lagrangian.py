"""The method of multipliers: descents of an augmented Lagrangian until the constraints hold."""

from typing import Literal

import numpy as np

from qjax._descent.merit import Merit
from qjax._descent.search import AIM, Ending, Search

Outcome = Ending | Literal["infeasible"]

# The penalty's curvature relative to the objective's first-order variation, at first and at most.
_FIRST_PENALTY, _MOST_PENALTY = 1e2, 1e10
# Units are taken afresh after this many steps, since a poor start misjudges them.
_ROUND_STEPS = 40
_ROUNDS = 60


def _units(search: Search, sizes: np.ndarray) -> np.ndarray:
    """For each constraint, its change when the variables change by `sizes`, or else its value."""
    point = search.point
    units = np.maximum(np.abs(point.jacobian[1:]) @ sizes, np.abs(point.terms[1:]))
    return np.where(units > 1e-150, units, 1.0)


def _relative(search: Search, gaps: np.ndarray) -> float:
    units = _units(search, search.domain.size(search.point.x))
    return float(np.max(np.abs(gaps) / units, initial=0.0))


def is_feasible(search: Search) -> bool:
    """Whether a relative change of the variables within the tolerance would cover each excess."""
    excess = search.problem.excess(search.point.terms)
    if _relative(search, excess) > search.tolerance:
        return False
    return all(_is_covered(search, 1 + row) for row in np.flatnonzero(excess).tolist())


def _is_covered(search: Search, row: int) -> bool:
    """Try the change. Next to a pole, a steep slope makes even a vast excess look small."""
    point, domain = search.point, search.domain
    side, size = np.sign(point.terms[row]), domain.size(point.x)
    move = -side * np.sign(point.jacobian[row]) * size
    for share in min(100 * search.tolerance, 0.1) * 100.0 ** -np.arange(5):
        if trial := search.problem.at(domain.project(point.x + share * move)):
            return side * trial.terms[row] <= search.tolerance * np.abs(trial.jacobian[row]) @ size
    return False


def solve(search: Search, max_steps: int) -> tuple[Outcome, np.ndarray]:
    """Run the search to its end, and return the multipliers there.

    Each round minimizes the merit function, and takes its derivatives in the constraints as the
    next multipliers. `gap` is the relative error in the constraints and in complementary
    slackness. The penalty grows tenfold unless a round cuts the gap a hundredfold. After two slow
    rounds at an infeasible point, the violation alone is minimized, to tell whether the
    constraints can be met at all.
    """
    problem, domain = search.problem, search.domain
    multipliers = np.zeros(len(search.point.terms) - 1)
    if not multipliers.size:
        none = np.zeros(0)
        return search.descend(Merit(0, none, none, none), max_steps), none

    penalty_scale, variation, gap, slow_rounds, rounds = _FIRST_PENALTY, 0.0, np.inf, 0, 0
    while rounds < _ROUNDS:
        origin = search.point
        scale = domain.scale(origin.x)
        # The gradient vanishes at an optimum where no constraint binds, and the penalty must not.
        variation = (
            max(np.abs(origin.jacobian[0]) @ scale, variation / 100) or abs(origin.terms[0]) or 1.0
        )
        units = _units(search, scale)
        penalties = penalty_scale * variation / units / units
        merit = Merit(problem.inequalities, multipliers, penalties, units)
        last_step = min(max_steps, search.steps + _ROUND_STEPS + 2 * len(scale))
        ending = search.descend(merit, last_step)
        estimate = merit.weights(search.point)[1:]
        previous, gap = gap, _relative(search, merit.gaps(search.point))
        feasible = is_feasible(search)
        if gap <= search.tolerance and not feasible:
            gap = 1.0
        search.residual = max(search.residual, gap)

        shrinking = gap < previous / 4
        out_of_steps = search.steps >= max_steps
        settled = gap <= AIM * search.tolerance or not shrinking or out_of_steps
        if ending != "step_limit" and gap <= search.tolerance and settled:
            return ending, estimate
        if ending == "unbounded" and feasible:
            return ending, estimate
        if out_of_steps:
            return "step_limit", estimate
        if ending == "step_limit":
            gap = previous
            continue
        rounds += 1
        if ending == "unbounded":
            # The objective outran the penalty, far outside the constraints.
            search.point, problem.unbounded, shrinking = origin, False, False
        else:
            multipliers = estimate
        slow_rounds = 0 if shrinking else slow_rounds + 1
        if slow_rounds >= 2 and not is_feasible(search):
            multipliers = np.zeros_like(multipliers)
            if failure := _restore_feasibility(search, max_steps):
                return failure, multipliers
        if slow_rounds >= 2 and penalty_scale >= _MOST_PENALTY:
            break
        if gap > previous / 100 or not shrinking:
            penalty_scale = min(10 * penalty_scale, _MOST_PENALTY)
    return "stalled", multipliers


def _restore_feasibility(search: Search, max_steps: int) -> Outcome | None:
    """Minimize the violation alone. None if that meets the constraints."""
    units = _units(search, search.domain.scale(search.point.x))
    merit = Merit(search.problem.inequalities, np.zeros_like(units), units**-2.0, units, weight=0.0)
    ending = search.descend(merit, max_steps)
    if is_feasible(search):
        return None
    excess = search.problem.excess(search.point.terms)
    search.residual = max(search.residual, _relative(search, excess))
    return "step_limit" if ending == "step_limit" else "infeasible"
