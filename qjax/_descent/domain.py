"""The box and the simplices, which no evaluated point leaves."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qjax._core import validate
from qjax._core.errors import ModelError
from qjax._descent.layout import Layout

EPSILON = float(np.finfo(np.float64).eps)
# Near zero, errors are judged against this share of the variable's size at the start.
_NEAR_ZERO = 1e-4


@dataclasses.dataclass(frozen=True)
class Simplex:
    """Variables that are 0 or more and sum to `total`, or to at most `total` if not `exact`.

    `indices` are positions in the flattened variables, in the order of `jax.tree.leaves`.
    """

    indices: Sequence[int]
    total: float = 1.0
    exact: bool = True


class Domain:
    """Bounds and sums. A simplex that is not exact gets a slack variable, which makes it so."""

    def __init__(self, layout: Layout, low: Any, high: Any, simplices: Iterable[Any]) -> None:
        self.low, self.high = layout.bound("low", low), layout.bound("high", high)
        self._check_bounds(layout)
        self.groups: list[tuple[np.ndarray, float]] = []
        if not isinstance(simplices, Iterable):
            raise ModelError("simplices is not a list. Give one, such as [Simplex([0, 1, 2])].")
        for number, given in enumerate(simplices):
            simplex = given if isinstance(given, Simplex) else Simplex(given)
            self._add(f"simplices[{number}]", simplex, layout.size)

        width = self.high - self.low
        self._unit = np.where((width > 0) & (width < np.inf), width, 1.0)
        for members, total in self.groups:
            self._unit[members] = total or 1.0
        self._typical = self._unit
        self.start = self._place(layout.start)

    def _check_bounds(self, layout: Layout) -> None:
        checks = validate.Checks()
        checks.refuse(
            ~(self.low < np.inf),
            lambda i: f"low{layout.place(i)} is {self.low[i]}. Give a number, or -inf for none.",
        )
        checks.refuse(
            ~(self.high > -np.inf),
            lambda i: f"high{layout.place(i)} is {self.high[i]}. Give a number, or inf for none.",
        )
        checks.refuse(
            self.low > self.high,
            lambda i: (
                f"low{layout.place(i)} is {self.low[i]:g}, above high{layout.place(i)}, which is "
                f"{self.high[i]:g}. Swap them, or make them equal to fix the variable."
            ),
        )

    def _add(self, name: str, simplex: Simplex, size: int) -> None:
        if not isinstance(simplex.indices, Iterable) or not (indices := list(simplex.indices)):
            raise ModelError(f"{name} is not a list of indices. Give groups, such as [[0, 1, 2]].")
        members = np.array([validate.index(f"an index of {name}", i, size) for i in indices])
        taken = np.concatenate([members, *(group for group, _ in self.groups)])
        if (uses := np.bincount(taken)).max() > 1:
            raise ModelError(
                f"{name} repeats index {uses.argmax()}. Put a variable in one simplex at most, "
                "and state other sums as equalities."
            )
        total = float(validate.floats(f"{name}.total", simplex.total, ()))
        if not 0 <= total < np.inf:
            raise ModelError(f"{name}.total is {total:g}. Give a finite number of 0 or more.")
        if (self.high[members] < 0).any():
            raise ModelError(f"{name} has a member whose high is negative. Raise it to 0 or more.")
        self.low[members] = np.maximum(self.low[members], 0.0)
        if not simplex.exact:
            members = np.append(members, len(self.low))
            self.low, self.high = np.append(self.low, 0.0), np.append(self.high, np.inf)
        least, most = self.low[members].sum(), self.high[members].sum()
        if not least * (1 - validate.ROUNDING) <= total <= most * (1 + validate.ROUNDING):
            raise ModelError(
                f"{name} cannot sum to {total:g}: its bounds allow sums from {least:g} to "
                f"{most:g}. Widen the bounds, or change the total."
            )
        self.groups.append((members, total))

    def _place(self, start: np.ndarray) -> np.ndarray:
        x = np.zeros(len(self.low))
        x[: len(start)] = start
        x = np.where(np.isinf(x), np.clip(x, self.low, self.high), x)
        guess = np.where(self.low > -np.inf, self.low + self._unit / 2, self._unit)
        x = np.where(np.isfinite(x), x, guess)
        for members, total in self.groups:
            if members[-1] >= len(start):
                x[members[-1]] = max(total - np.maximum(x, self.low)[members[:-1]].sum(), 0.0)
        return self.project(x)

    def project(self, x: np.ndarray) -> np.ndarray:
        """The nearest point of the domain."""
        nearest = np.clip(x, self.low, self.high)
        for members, total in self.groups:
            nearest[members] = self.project_group(x[members], members, total)
        return nearest

    def project_group(self, values: np.ndarray, members: np.ndarray, total: float) -> np.ndarray:
        """The nearest values that are within the members' bounds and sum to `total`.

        Optax projects onto a box or onto a simplex, but not onto both at once.
        """
        low = self.low[members]
        high = np.minimum(self.high[members], np.maximum(total, low))
        # The second pass removes the rounding that the first leaves when it starts far away.
        for _ in range(2):
            shifts = np.sort(np.concatenate([low - values, high - values]))
            sums = np.clip(values + shifts[:, None], low, high).sum(1)
            values = np.clip(values + np.interp(total, sums, shifts), low, high)
        return values

    def calibrate(self, x: np.ndarray) -> None:
        """Take each variable's unit from the first usable point."""
        self._typical = np.where(x != 0, np.abs(x), self._unit)
        for members, _ in self.groups:
            self._typical[members] = self._unit[members]

    def scale(self, x: np.ndarray, share: float = 1.0) -> np.ndarray:
        """A large move of each variable: its size, or its unit if the bounds let it vanish."""
        may_vanish = (self.low <= 0) & (self.high >= 0)
        return np.maximum(np.abs(x), share * self._typical * may_vanish)

    def size(self, x: np.ndarray) -> np.ndarray:
        """What the error of each variable is judged against."""
        return self.scale(x, _NEAR_ZERO)

    def distance(self, x: np.ndarray, step: np.ndarray) -> float:
        """The largest relative change that a step from x makes."""
        return float(np.max(np.abs(step) / self.size(x)))

    def max_step(self, x: np.ndarray, step: np.ndarray) -> float:
        """The multiple of a step that reaches the first bound."""
        moving = step != 0
        gap = np.where(step > 0, self.high, self.low) - x
        return float(np.min(gap[moving] / step[moving], initial=np.inf))

    def has_diverged(self, x: np.ndarray, growth: float = 1e23) -> bool:
        """Whether a variable with no bound ahead has grown by this factor."""
        unlimited = np.isinf(np.where(x > 0, self.high, self.low))
        # A start next to zero says nothing of how large an optimum may be.
        return bool(np.any(unlimited & (np.abs(x) > growth * np.maximum(self._typical, 1.0))))
