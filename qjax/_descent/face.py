"""The variables that are free to move at a point."""

import numpy as np

from qjax._descent.domain import EPSILON, Domain
from qjax._descent.merit import Merit
from qjax._descent.problem import Point


class Face:
    """The variables that the gradient does not press against a bound.

    In each simplex one member, the pivot, takes up what the others give, so that every
    combination of the `basis` keeps the sums.
    """

    def __init__(self, domain: Domain, merit: Merit, point: Point, previous: "Face | None") -> None:
        self._domain = domain
        x, gradient = point.x, merit.gradient(point)
        self.pivots: list[int] = [
            self._pivot(members, x, gradient, previous.pivots[number] if previous else None)
            for number, (members, _) in enumerate(domain.groups)
        ]
        reduced = self.reduce(gradient)
        below, above = x - domain.low, domain.high - x
        gap = np.where(reduced == 0, np.minimum(below, above), np.where(reduced > 0, below, above))
        # A bound where the function is undefined holds a variable that has nothing left to gain.
        close = gap <= 8 * EPSILON * domain.size(x)
        self.free = ~(close & (np.abs(reduced) * gap <= merit.rounding(point)))
        self.free[self.pivots] = False

    def _pivot(
        self, members: np.ndarray, x: np.ndarray, gradient: np.ndarray, previous: int | None
    ) -> int:
        above = x - self._domain.low
        clearance = np.minimum(above, self._domain.high - x)
        if clearance[members].max() <= 0:
            # At a vertex, descent takes from the member that costs most.
            return int(members[np.where(above > 0, gradient, -np.inf)[members].argmax()])
        # A new pivot discards the measured curvature, so keep one that is clear of its bounds.
        if previous is not None and clearance[previous] > 0.1 * clearance[members].max():
            return previous
        return int(members[clearance[members].argmax()])

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        """The reduced gradient: the derivative in each variable when its pivot offsets it."""
        reduced = gradient.copy()
        for (members, _), pivot in zip(self._domain.groups, self.pivots, strict=True):
            reduced[members] -= gradient[pivot]
        return reduced

    def basis(self) -> np.ndarray:
        """(variables, free) the move of everything for a unit move of each free variable."""
        basis = np.eye(len(self.free))
        for (members, _), pivot in zip(self._domain.groups, self.pivots, strict=True):
            basis[pivot, members] = -1.0
        return basis[:, self.free]

    def outward(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The free variables that are on a bound and that the step would push through it."""
        low, high = self._domain.low, self._domain.high
        return self.free & (((x <= low) & (step < 0)) | ((x >= high) & (step > 0)))

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """x + step, bent back into the domain."""
        domain = self._domain
        target = x + step
        moved = np.clip(target, domain.low, domain.high)
        for (members, total), pivot in zip(domain.groups, self.pivots, strict=True):
            moved[pivot] = total - moved[members[members != pivot]].sum()
            if not domain.low[pivot] <= moved[pivot] <= domain.high[pivot]:
                moving = (step[members] != 0) | (members == pivot)
                left = total - x[members[~moving]].sum()
                moved[members[moving]] = domain.project_group(
                    target[members[moving]], members[moving], left
                )
        # A variable left a rounding error short of its bound would block the next step.
        rounding = 4 * EPSILON * np.abs(x)
        for members, total in domain.groups:
            rounding[members] = 4 * EPSILON * total
        moved = np.where((step < 0) & (moved - domain.low <= rounding), domain.low, moved)
        return np.where((step > 0) & (domain.high - moved <= rounding), domain.high, moved)
