"""Least squares of the log ratios, by the Optax driver."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qjax._descent import Result, Simplex
from qjax._descent.domain import Domain
from qjax._descent.driver import optimize
from qjax._descent.layout import Layout
from qjax._descent.problem import Point, Problem
from qjax.optimize._fit.experiments import Experiments
from qjax.optimize._fit.prediction import Predictor

TOLERANCE = 1e-6
# A root mean square below this is the rounding of the solvers.
EXACT = 1e-10
# A relative change of the parameters that moves the results by less than this has no effect.
_FLAT = 1e-7
# A search that comes this near to a known minimum, and is no better, would only find it again.
_NEAR = 0.01


def has_effect(singular: np.ndarray) -> np.ndarray:
    """Which singular values of a relative Jacobian count towards its rank."""
    return singular > _FLAT * singular.max(initial=1.0)


class Residuals(NamedTuple):
    """log(model/measured) of each measurement at x, times its weight, and the Jacobian of that."""

    x: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray

    @property
    def squares(self) -> float:
        return float(self.values @ self.values)


@dataclasses.dataclass(frozen=True)
class Space:
    """Where the parameters may lie."""

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    simplices: Sequence[Simplex]

    def size(self, x: np.ndarray) -> np.ndarray:
        """What a change of each parameter is relative to, also where it is 0."""
        unit = np.where(self.start != 0, np.abs(self.start), 1.0)
        return np.where(np.abs(x) > 1e-6 * unit, np.abs(x), unit)

    def tangent_basis(self, x: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Orthonormal relative changes that keep each full row's sum, and what is `held`."""
        eye = np.eye(len(x))
        sums = [
            eye[list(simplex.indices)].sum(0) * self.size(x)
            for simplex in self.simplices
            if simplex.exact
        ]
        return scipy.linalg.null_space(np.vstack([0 * x, *sums, *eye[held]]))

    def active_bounds(self, x: np.ndarray) -> np.ndarray:
        """-1 for a parameter at its lower bound, 1 at its upper bound or its row's, and else 0."""
        upper = x >= self.high
        for simplex in self.simplices:
            members = list(simplex.indices)
            upper[members] |= not simplex.exact and x[members].sum() >= simplex.total - 1e-12
        return np.where(x <= self.low, -1, upper)

    def contains(self, x: np.ndarray) -> bool:
        """Whether x is within the bounds and the simplices."""
        gaps = [(x[list(s.indices)].sum() - s.total, s.exact) for s in self.simplices]
        sums = all((abs(gap) if exact else gap) <= 1e-12 for gap, exact in gaps)
        return sums and bool(((self.low <= x) & (x <= self.high)).all())

    def restart(self, attempt: int, best: np.ndarray) -> np.ndarray:
        """Another place to search from.

        A poor local minimum mostly has the wrong bottleneck. So the first attempts move one
        parameter of the best fit at a time, down and then up. Later ones are seeded points around
        the start.
        """
        count = len(best)
        if attempt < 2 * count:
            centre = best
            power = np.eye(count)[attempt % count] * (-0.6 if attempt < count else 0.6)
        else:
            centre, power = self.start, np.random.default_rng(attempt).uniform(-1, 1, count)
        moved = np.where(power == 0, centre, self.size(centre) * 10**power)
        width = np.where(np.isfinite(self.high - self.low), self.high - self.low, self.size(centre))
        inside = self.low + width * (power + 1) / 2
        return np.where((self.low <= moved) & (moved <= self.high), moved, inside)


class _KnownMinimumError(Exception):
    """A search has come to where an earlier one ended."""


class LeastSquares(Problem):
    """The mean square of the residuals. Its gradient comes from the predictor's programs."""

    def __init__(self, predictor: Predictor, data: Experiments, space: Space) -> None:
        super().__init__(Layout(space.start), predictor, None, None, sign=1.0, jit=False)
        self._predictor, self._space = predictor, space
        self._minima: list[Residuals] = []
        self._present = ~np.isnan(data.measured)
        self._measured, self._weights = (
            data.measured[self._present],
            data.table("weight")[self._present],
        )

    def residuals(self, x: np.ndarray) -> Residuals | None:
        """None where some row's model is unstable, or a ratio is not positive."""
        values, jacobian, *_ = self._predictor(x)
        values, jacobian = values[self._present], jacobian[self._present]
        with np.errstate(all="ignore"):
            logs, slopes = np.log(values / self._measured), jacobian / values[:, None]
            found = Residuals(x, self._weights * logs, self._weights[:, None] * slopes)
        finite = np.isfinite(found.values).all() and np.isfinite(found.jacobian).all()
        return found if finite else None

    def at(self, x: np.ndarray) -> Point | None:
        self.evaluations += 1
        found = self.residuals(x[: self.layout.size])
        if found is None:
            return None
        for known in self._minima:
            near = np.abs(found.x - known.x) <= _NEAR * self._space.size(known.x)
            if near.all() and found.squares >= known.squares:
                raise _KnownMinimumError
        count, gradient = len(found.values), np.zeros((1, len(x)))
        gradient[0, : self.layout.size] = 2 * found.values @ found.jacobian / count
        return Point(x, np.array([found.squares / count]), gradient)

    def descend(
        self, start: np.ndarray, max_steps: int, progress: Callable[[int, float, float], Any]
    ) -> tuple[Residuals, Result] | None:
        """A local minimum near `start`, or None if that is one found before."""
        space = self._space
        domain = Domain(Layout(start), space.low, space.high, space.simplices)
        try:
            result = optimize(self, domain, TOLERANCE, max_steps, None, progress)
        except _KnownMinimumError:
            return None
        end = self.residuals(np.asarray(result.x))
        assert end is not None
        self._minima.append(end)
        return end, result

    def is_stationary(self, end: Residuals) -> bool:
        """Whether a Gauss-Newton step would explain next to nothing of the residuals.

        Unlike the distance to an optimum, this has a meaning along a valley with a flat floor.
        """
        x, space = end.x, self._space
        gradient = end.values @ end.jacobian
        active = ((x <= space.low) & (gradient >= 0)) | ((x >= space.high) & (gradient <= 0))
        free = end.jacobian * space.size(x) @ space.tangent_basis(x, active)
        left, singular, _ = np.linalg.svd(free, full_matrices=False)
        explained = np.linalg.norm(end.values @ left[:, has_effect(singular)])
        return bool(explained <= 1e-5 * end.squares**0.5 + EXACT * len(end.values) ** 0.5)
