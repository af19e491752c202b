"""Bounds on an expression, from bounds on its paths, for many boxes at once."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qjax._text.expression import Expression


class Interval(NamedTuple):
    low: Any
    high: Any


UNKNOWN = Interval(-np.inf, np.inf)


def enclose(expression: Expression, lookup: Callable[[str], Interval]) -> Interval:
    """An interval that holds every value of the expression other than NaN.

    Rounding is monotone, so this bounds the value as floats compute it. Where each path is one
    number, both ends are that value.
    """
    stack: list[Interval] = []
    with np.errstate(all="ignore"):
        for step in expression.steps:
            if isinstance(step, tuple):
                name, arity = step
                stack[-arity:] = [_apply(name, *stack[-arity:])]
            else:
                ends = lookup(step) if isinstance(step, str) else (step, step)
                stack.append(Interval(*(np.asarray(end, float) for end in ends)))
    return stack[0]


def _apply(name: str, x: Interval, y: Interval | None = None) -> Interval:
    """The extremes of a function that is monotone in each operand lie at the corners."""
    function = getattr(np, name)
    corners = [function(*ends) for ends in itertools.product(*([x] if y is None else [x, y]))]
    low, high = (functools.reduce(pick, corners) for pick in (np.minimum, np.maximum))
    monotone: Any = name in _MONOTONE
    if name == "abs":
        low, monotone = np.where((x.low < 0) & (x.high > 0), 0.0, low), True
    elif y is not None and name == "divide":
        monotone = (y.low > 0) | (y.high < 0)
    elif y is not None and name == "power":
        monotone = (x.low > 0) | ((x.low == x.high) & (y.low == y.high))
        monotone = monotone | ((x.low >= 0) & (y.low >= 0))
    known = monotone & ~np.isnan(low)
    return Interval(np.where(known, low, -np.inf), np.where(known, high, np.inf))


_MONOTONE = {
    *("positive", "negative", "sqrt", "log", "exp"),
    *("add", "subtract", "multiply", "minimum", "maximum"),
}
