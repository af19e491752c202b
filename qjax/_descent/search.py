"""Descent of one merit function over the box and the simplices."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from qjax._descent.curvature import Curvature, Metric
from qjax._descent.direction import Direction
from qjax._descent.domain import Domain
from qjax._descent.face import Face
from qjax._descent.line_search import LineSearch
from qjax._descent.merit import Merit
from qjax._descent.problem import Point, Problem

Progress = Callable[[int, float, float], Any]
Ending = Literal["converged", "stalled", "plateau", "step_limit", "unbounded"]

# The last digits cost a step or two, so aim this far below the tolerance and settle for it.
AIM = 1e-4
# Curvature costs two gradients a variable, so it serves a step for each, and this many more.
_EXTRA_STEPS = 6


class Search:
    """The current point and the record of how it was reached."""

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        optimizer: Any,
        tolerance: float,
        progress: Progress | None,
    ) -> None:
        self.problem, self.domain, self.tolerance = problem, domain, tolerance
        self._direction = Direction(optimizer, len(domain.start))
        self._curvature = Curvature(problem, domain)
        self._progress = progress
        self._face: Face | None = None
        self.point = problem.first_point(domain)
        domain.calibrate(self.point.x)
        self.history = [problem.sign * float(self.point.terms[0])]
        self.residual = np.inf

    @property
    def steps(self) -> int:
        return len(self.history) - 1

    def descend(self, merit: Merit, last_step: int) -> Ending:
        """Step until the merit function is least, or needs new penalties ("step_limit").

        Each pass measures the curvature and takes quasi-Newton steps with it. When those stop
        helping, a point whose residual is within the tolerance must pass two more tests: a minimum
        lies along its Newton step, and no direction without positive curvature leads lower.
        Failing that, the search goes on with `ignore_noise`, which drops the parts of the gradient
        that are only rounding. If that does not help either, it has stalled.
        """
        ignore_noise = False
        while True:
            if merit.is_far_outside(self.point):
                return "step_limit"
            if self._is_unbounded():
                return "unbounded"
            self._curvature.forget()
            lines, metric, newton = self._newton_step(merit, ignore_noise)
            if self.residual > AIM * self.tolerance and self.steps < last_step:
                if self._take_steps(lines, metric, ignore_noise, last_step):
                    continue
                if self.point is not lines.point:
                    self._curvature.forget()
                    lines, metric, newton = self._newton_step(merit, ignore_noise)
            better, plateau = None, False
            if self.residual <= self.tolerance:
                stride = newton * (self.tolerance / self.residual if self.residual else 0.0)
                if self.residual == 0 or lines.brackets_minimum(stride):
                    better, plateau = self._escape(lines, metric)
                    if better is None:
                        return "plateau" if plateau else "converged"
                elif ignore_noise and (found := lines.search(stride)):
                    better = found.point
            if self.steps >= last_step:
                return "step_limit"
            if better is not None:
                self._accept(better)
            elif ignore_noise:
                return "unbounded" if self.problem.unbounded else "stalled"
            else:
                ignore_noise = True

    def _is_unbounded(self) -> bool:
        return self.problem.unbounded or self.domain.has_diverged(self.point.x)

    def _accept(self, point: Point) -> None:
        self.point = point
        self.history.append(self.problem.sign * float(point.terms[0]))
        if self._progress is not None:
            self._progress(self.steps, self.history[-1], self.residual)

    def _newton_step(
        self, merit: Merit, ignore_noise: bool
    ) -> tuple[LineSearch, Metric, np.ndarray]:
        """Choose the face and precondition it. The relative length of its step is the residual."""
        point, gradient = self.point, merit.gradient(self.point)
        face = self._face = Face(self.domain, merit, point, self._face)
        while True:
            metric = self._curvature.metric(point, merit, face, ignore_noise)
            newton = -metric.axes @ (face.reduce(gradient) @ metric.axes)
            blocked = face.outward(point.x, newton)
            if not blocked.any():
                break
            face.free &= ~blocked
        self.residual = self.domain.distance(point.x, newton)
        self._direction.restart()
        return LineSearch(self.problem, self.domain, merit, face, point), metric, newton

    def _take_steps(
        self, lines: LineSearch, metric: Metric, ignore_noise: bool, last_step: int
    ) -> bool:
        """Follow the optimizer until the curvature is stale. Says whether that was of any use."""
        merit, start, face = lines.merit, lines.point, lines.face
        first_axes, first_residual = metric.axes, self.residual
        for _ in range(min(_EXTRA_STEPS + int(face.free.sum()), last_step - self.steps)):
            before = self.point
            step = self._direction.propose(metric.axes, lines.face.reduce(merit.gradient(before)))
            length = self.domain.distance(before.x, step)
            if not 0 < length < np.inf or (found := lines.search(step)) is None:
                break
            self._accept(found.point)
            self._direction.advance(found.multiple)
            if self._is_unbounded() or merit.is_far_outside(self.point):
                return True
            lines, metric = self._update_face(lines, metric, ignore_noise)
            if self.residual <= AIM * self.tolerance:
                break

        # Next to an optimum the gain is lost in rounding, so a halved gradient counts too.
        x = self.point.x
        gain = merit.value(start) - merit.value(self.point)
        norms = [
            np.hypot.reduce(face.reduce(merit.gradient(point)) @ first_axes)
            for point in (start, self.point)
        ]
        landed = np.any((x != start.x) & ((x == self.domain.low) | (x == self.domain.high)))
        moved = self.domain.distance(x, x - start.x) > first_residual / 100
        closer = moved and norms[1] < norms[0] / 2
        return bool(gain > merit.rounding(start) or closer or (landed and not ignore_noise))

    def _update_face(
        self, lines: LineSearch, metric: Metric, ignore_noise: bool
    ) -> tuple[LineSearch, Metric]:
        """Keep the metric and the optimizer's memory, unless the active set has changed."""
        merit, point = lines.merit, self.point
        gradient = merit.gradient(point)
        face = Face(self.domain, merit, point, lines.face)
        inside = (self.domain.low < point.x) & (point.x < self.domain.high)
        same = (
            face.pivots == lines.face.pivots
            and np.array_equal(face.free, lines.face.free)
            and inside[face.free].all()
            and inside[face.pivots][face.basis()[face.pivots].any(1)].all()
            and np.array_equal(merit.active(point), merit.active(lines.point))
        )
        if not same:
            return self._newton_step(merit, ignore_noise)[:2]
        newton = metric.axes @ (face.reduce(gradient) @ metric.axes)
        self.residual = self.domain.distance(point.x, newton)
        return LineSearch(self.problem, self.domain, merit, face, point), metric

    def _escape(self, lines: LineSearch, metric: Metric) -> tuple[Point | None, bool]:
        """A way off a saddle or a flat stretch, and whether it is a plateau that has no end."""
        x, domain = self.point.x, self.domain
        scale = domain.scale(x)
        for direction in metric.nonconvex:
            move = direction / np.max(np.abs(direction) / scale)
            if better := lines.probe(move)[0] or lines.probe(-move)[0]:
                return better, False
        # Far out along a valley, rounding in x hides the slope of its floor.
        plateau = len(metric.nonconvex) > 0 and domain.has_diverged(x, growth=1e10)
        indices = np.flatnonzero(lines.face.free)[metric.flat]
        for index, move in zip(indices, lines.face.basis().T[metric.flat], strict=True):
            better, changes = lines.probe(-x[index] * move)
            if better := better or lines.probe((x[index] or scale[index]) * move)[0]:
                return better, False
            plateau |= changes and np.isinf((domain.high if x[index] > 0 else domain.low)[index])
        return None, plateau
