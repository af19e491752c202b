"""Searches along a line. None of them accepts a point that is not finite."""

import dataclasses
from typing import NamedTuple

import numpy as np

from qjax._descent.domain import Domain
from qjax._descent.face import Face
from qjax._descent.merit import Merit
from qjax._descent.problem import Point, Problem

_TRIALS = 60
# Wolfe's conditions: the share of the promised decrease to reach, and of the slope to leave.
_ARMIJO, _CURVATURE = 1e-4, 0.9
# Over a relative distance this short, slopes say more than values, whose digits cancel.
_SHORT = 1e-6
# Shares of a variable's scale at which to probe around a stationary point.
_PROBES = (1.0, 0.99, 0.9, 0.5, 0.1, 1e-2, 1e-3)


class Step(NamedTuple):
    """A better point, and the multiple of the proposed step that led to it."""

    point: Point
    multiple: float


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """The merit function along lines that start at one point."""

    problem: Problem
    domain: Domain
    merit: Merit
    face: Face
    point: Point

    def _at(self, step: np.ndarray) -> Point | None:
        return self.problem.at(self.face.move(self.point.x, step))

    def _derivative(self, point: Point, step: np.ndarray) -> float:
        return float(self.face.reduce(self.merit.gradient(point)) @ step)

    def _improves(self, trial: Point) -> bool:
        """Armijo's condition, judged by derivatives where the change of value is only rounding."""
        moved = trial.x - self.point.x
        before, after = self._derivative(self.point, moved), self._derivative(trial, moved)
        change = self.merit.value(trial) - self.merit.value(self.point)
        if not before < 0:
            return False
        if abs(change) <= self.merit.rounding(self.point):
            return (before + after) / 2 <= _ARMIJO * before
        short = self.domain.distance(self.point.x, moved) <= _SHORT
        return change <= _ARMIJO * before or (short and abs(after) <= -before / 2)

    def search(self, step: np.ndarray) -> Step | None:
        """Backtrack until a point is better, then extend or bisect while the descent is steep."""
        x, to_bound = self.point.x, self.domain.max_step(self.point.x, step)
        best: Step | None = None
        multiple, too_far = 1.0, np.inf
        for attempt in range(_TRIALS):
            target = self.face.move(x, multiple * step)
            if np.array_equal(target, best.point.x if best else x):
                break
            trial = self.problem.at(target)
            if trial is not None and self._beats(trial, best):
                best = Step(trial, multiple)
                before, after = (self._derivative(end, target - x) for end in (self.point, trial))
                lost = self.domain.has_diverged(target) or self.merit.is_far_outside(trial)
                if lost or not after < _CURVATURE * before:
                    break
            elif best and trial is None:
                # Closing in on the edge of stability would leave no space for the next step.
                break
            else:
                too_far = multiple
            if best is None:
                multiple /= 2 if attempt < 4 else 8
                # Beyond the first bound the path bends, and need not descend any more.
                if 0 < to_bound < too_far and (multiple < to_bound or attempt >= 4):
                    multiple = to_bound
            elif too_far == np.inf:
                multiple *= 4
            elif best.multiple >= to_bound or too_far - best.multiple < 1e-9 * too_far:
                break
            else:
                multiple = (best.multiple + too_far) / 2
        return best

    def _beats(self, trial: Point, best: Step | None) -> bool:
        if best is None:
            return self._improves(trial)
        allowed = self.merit.value(best.point) + self.merit.rounding(best.point)
        return self._improves(trial) and self.merit.value(trial) <= allowed

    def brackets_minimum(self, step: np.ndarray) -> bool:
        """Whether descent ends within `step`. Next to a pole, a short Newton step does not say."""
        for share in 10.0 ** -np.arange(7):
            trial = self._at(share * step)
            if trial is not None and self._derivative(trial, step) >= 0:
                return True
        return False

    def probe(self, move: np.ndarray) -> tuple[Point | None, bool]:
        """A clearly lower point along `move`, if any, and whether the objective changes there."""
        target = self.merit.value(self.point) - self.merit.rounding(self.point)
        value, changes = self.point.terms[0], False
        for share in _PROBES:
            if (trial := self._at(share * move)) is None:
                continue
            if self.merit.value(trial) + self.merit.rounding(trial) < target:
                return trial, True
            changes |= abs(trial.terms[0] - value) > 1e-12 * abs(value)
        return None, changes
