"""Descents of one objective that differ in its further arguments, and share one program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from qjax._core import validate
from qjax._descent.domain import Domain, Simplex
from qjax._descent.driver import optimize, require_tolerance
from qjax._descent.layout import Layout
from qjax._descent.problem import Function, Problem
from qjax._descent.result import Result


class Series:
    """`minimize` with `sign` 1, and `maximize` with -1, of `objective(x, *given)`."""

    def __init__(
        self,
        objective: Callable[..., Any],
        *,
        start: Any,
        sign: float,
        low: Any,
        high: Any,
        simplices: Sequence[Simplex | Sequence[int]],
        tolerance: float,
        max_steps: int,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        jit: bool = True,
    ) -> None:
        self._problem = Problem(Layout(start), objective, inequalities, equalities, sign, jit)
        self._limits = require_tolerance(tolerance), validate.count("max_steps", max_steps)
        # A search calibrates its domain, so each needs a new one. The first checks the bounds.
        self._domain = functools.partial(Domain, self._problem.layout, low, high, simplices)
        self._domain()

    def __call__(self, *given: Any) -> Result:
        """One descent from the start."""
        self._problem.restart(*given)
        return optimize(self._problem, self._domain(), *self._limits, None, None)
