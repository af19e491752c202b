"""Search a box for a counterexample to a conjecture."""

import dataclasses
import decimal
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qjax._core import validate

from .ascent import ascend
from .box import Box, in_words
from .violation import ROWS, Violation

_DRAWS = 4096
_DIGITS = range(1, 17)


@dataclasses.dataclass(frozen=True)
class Refutation:
    """The result of `refute`. Print it for a sentence.

    Attributes:
        found: whether a counterexample was found. False proves nothing.
        point: the counterexample, in the structure of the bounds, or None.
        violation: the value there. With nothing found, the largest value seen that was not
            rounding noise, so 0 or less, and NaN if no value was finite.
        evaluations: how many points were tried.
        undefined: how many of them gave NaN or an infinite value.
        dismissed: how many positive values were examined and put down to rounding.
    """

    found: bool
    point: Any
    violation: float
    evaluations: int
    undefined: int
    dismissed: int

    def __bool__(self) -> bool:
        return self.found

    def __str__(self) -> str:
        if self.found:
            return f"Violated by {self.violation:.6g} at {in_words(self.point)}."
        if self.undefined == self.evaluations:
            return f"Nothing was tested: all {self.evaluations:,} values were NaN or infinite."
        return (
            f"No violation found in {self.evaluations:,} evaluations"
            + f", of which {self.undefined:,} were NaN or infinite" * bool(self.undefined)
            + ". Some positive values were within rounding error" * bool(self.dismissed)
            + ". This is not a proof."
        )


def _candidates(
    f: Violation, box: Box, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of points and their values: the best draws, others, and where ascent takes them."""
    u, by_decades = np.zeros((0, box.size)), np.zeros((0, box.size), bool)
    values, luck = np.zeros(0), np.zeros(0)
    for _ in range(_DRAWS // ROWS):
        drawn = box.draw(rng, ROWS)
        new = (*drawn, f(box.place(*drawn)[0])[0], rng.random(ROWS))
        pool = [
            np.concatenate(pair) for pair in zip((u, by_decades, values, luck), new, strict=True)
        ]
        # The best draws may all lie on one hill, so half of the starts are kept by chance.
        order = np.argsort(-pool[2], kind="stable")
        best, rest = order[: ROWS // 2], order[ROWS // 2 :]
        lucky = rest[np.lexsort((pool[3][rest], np.isinf(pool[2][rest])))[: ROWS // 2]]
        u, by_decades, values, luck = (each[np.append(best, lucky)] for each in pool)
    yield box.place(u, by_decades)[0], values

    def evaluate(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, stretch = box.place(u, by_decades)
        values, gradients = f(x)
        # An infinite slope still shows the way. A NaN leaves its coordinate where it is.
        return values, np.nan_to_num(gradients * stretch)

    if np.isfinite(values).any():
        for reached, highest in ascend(evaluate, u):
            yield box.place(reached, by_decades)[0], highest


def _roundings(x: float, digits: int) -> list[float]:
    """The numbers of that many significant digits on either side of `x`, the nearer first."""
    modes, exact = (decimal.ROUND_FLOOR, decimal.ROUND_CEILING), decimal.Decimal(repr(float(x)))
    sides = {float(decimal.Context(digits, mode).plus(exact)) for mode in modes}
    return sorted(sides, key=lambda side: abs(side - x))


def _shortened(f: Violation, box: Box, x: np.ndarray, value: float) -> tuple[np.ndarray, float]:
    """The point with all coordinates rounded alike, then each one as far as it will go."""

    def first_real(rows: list[np.ndarray]) -> tuple[np.ndarray, float]:
        tried = zip(rows, f(np.array(rows))[0], strict=True) if rows else ()
        return next((pair for pair in tried if f.is_real(*pair)), (x, value))

    def inside(i: int, options: list[float]) -> list[float]:
        return [option for option in options if box.low[i] <= option <= box.high[i]]

    def alike(digits: int) -> np.ndarray:
        return np.array([[*inside(i, _roundings(v, digits)), v][0] for i, v in enumerate(x)])

    x, value = first_real([alike(digits) for digits in _DIGITS])
    while True:
        before = x
        for i in np.flatnonzero(x).tolist():
            options = [side for k in _DIGITS for side in _roundings(x[i], k) if side != x[i]]
            shorter = inside(i, [0.0, *options])
            x, value = first_real([np.where(np.arange(len(x)) == i, v, x) for v in shorter])
        if x is before:
            return x, value


def refute(violation: Callable[[Any], Any], low: Any, high: Any, seed: int = 0) -> Refutation:
    """Search the box from `low` to `high` for a point where `violation` is above 0.

    Random draws come first, then projected gradient ascent from 64 of them. NaN and infinite
    values never count, and nor does one that disturbing the rounding of each operation moves by a
    quarter. The point is rounded to as few digits as still violate.

    Args:
        violation: a JAX function of a point that says how far the claim is broken: a - b for the
            claim a ≤ b, and abs(a - b) for a = b.
        low, high: numbers, lists, arrays or pytrees of them. One number stands for all.
        seed: picks the draws.

    >>> from qjax import verify
    >>> print(verify.refute(lambda x: 1e-14 - (x - 0.31415) ** 2, 0, 1))
    Violated by 1e-14 at 0.31415.
    """
    box, rng = Box(low, high), np.random.default_rng(validate.count("seed", seed))
    f, largest = Violation(violation, box), -np.inf
    # The search meets overflow and NaN as a matter of course, and tests for them.
    with np.errstate(all="ignore"):
        for points, values in _candidates(f, box, rng):
            for row in np.argsort(-values, kind="stable"):
                if f.is_real(points[row], values[row]):
                    x, value = _shortened(f, box, points[row], values[row])
                    effort = f.evaluations, f.undefined, f.dismissed
                    return Refutation(True, box.tree(x), float(value), *effort)
            largest = max(largest, values.max())
    closest = float(min(largest, 0.0) if np.isfinite(largest) else np.nan)
    return Refutation(False, None, closest, f.evaluations, f.undefined, f.dismissed)
