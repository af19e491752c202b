"""The augmented Lagrangian: one function that stands for the objective and the constraints."""

import dataclasses

import numpy as np

from qjax._descent.problem import Point


@dataclasses.dataclass(frozen=True)
class Merit:
    """weight·f + Σ (λ c + ρ c²/2), where an inequality's c counts as no less than -λ/ρ.

    The penalties ρ were chosen for constraints of size `units`.
    """

    inequalities: int
    multipliers: np.ndarray
    penalty: np.ndarray
    units: np.ndarray
    weight: float = 1.0

    def gaps(self, point: Point) -> np.ndarray:
        """c as it counts. All are 0 where the constraints and complementary slackness hold."""
        floor = -self.multipliers / self.penalty
        floor[self.inequalities :] = -np.inf
        return np.maximum(point.terms[1:], floor)

    def weights(self, point: Point) -> np.ndarray:
        """The derivative in each term. After the first, these are the next multipliers."""
        pull = self.multipliers + self.penalty * point.terms[1:]
        pull[: self.inequalities] = np.maximum(pull[: self.inequalities], 0.0)
        return np.append(self.weight, pull)

    def active(self, point: Point) -> np.ndarray:
        """The constraints whose penalty applies."""
        equality = np.arange(len(self.penalty)) >= self.inequalities
        return equality | (self.weights(point)[1:] > 0)

    def is_far_outside(self, point: Point) -> bool:
        """Whether the point is so far outside the constraints that the penalties no longer fit."""
        return bool(self.weight and np.any(np.abs(self.gaps(point)) > 2 * self.units))

    def value(self, point: Point) -> float:
        gaps = self.gaps(point)
        return self.weight * point.terms[0] + gaps @ (self.multipliers + self.penalty * gaps / 2)

    def gradient(self, point: Point) -> np.ndarray:
        return self.weights(point) @ point.jacobian

    def rounding(self, point: Point) -> float:
        """A change of value that may be no more than the rounding in a long computation."""
        sizes = 1e-13 * np.abs(point.terms) + 1e-15 * np.abs(point.jacobian) @ np.abs(point.x)
        return float(np.abs(self.weights(point)) @ sizes)
