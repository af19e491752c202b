"""The entry points, and the checks of their arguments."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qjax._core import size_limits, validate
from qjax._core.errors import ModelError
from qjax._descent import lagrangian
from qjax._descent.domain import Domain, Simplex
from qjax._descent.layout import Layout
from qjax._descent.problem import Function, Problem
from qjax._descent.result import Result, report
from qjax._descent.search import Progress, Search


def minimize(
    objective: Function,
    start: Any,
    *,
    low: Any = -math.inf,
    high: Any = math.inf,
    inequalities: Function | None = None,
    equalities: Function | None = None,
    simplices: Iterable[Simplex | Sequence[int]] = (),
    tolerance: float = 1e-8,
    max_steps: int = 1000,
    optimizer: Any = None,
    jit: bool = True,
    progress: Progress | None = None,
) -> Result:
    """A local minimum of a smooth JAX function. No step ends where it is NaN or infinite.

    Args:
        objective: maps the variables to one number, or to `Terms`.
        start: an array or any pytree. It is projected onto the bounds and simplices. If the
            objective is not finite there, a seeded search looks for a point where it is.
        low, high: one number for all variables, or a pytree like `start`.
        inequalities, equalities: map the variables to arrays that must be at most 0, and 0.
            They follow any that `objective` returns.
        simplices: `Simplex` groups of the flattened variables, or lists of their indices.
        tolerance: the largest `Result.residual` that counts as converged.
        max_steps: the most steps to accept.
        optimizer: an `optax.GradientTransformation` for the direction, in place of L-BFGS.
        jit: False for an objective that must see concrete values. A `ModelError` that it raises
            then counts as NaN.
        progress: called after each step with its number, the objective and the residual.

    >>> from qjax import bcmp, optimize
    >>> def cost(time):
    ...     return bcmp.solve(bcmp.open(time, [1.0])).queue_length.sum() + 4 / time[0]
    >>> best = optimize.minimize(cost, [0.1], low=0.0)
    >>> print(best.status, best.x.round(6))
    converged [0.666667]
    """
    problem = Problem(Layout(start), objective, inequalities, equalities, sign=1.0, jit=jit)
    domain = Domain(problem.layout, low, high, simplices)
    return optimize(problem, domain, tolerance, max_steps, optimizer, progress)


def maximize(
    objective: Function,
    start: Any,
    *,
    low: Any = -math.inf,
    high: Any = math.inf,
    inequalities: Function | None = None,
    equalities: Function | None = None,
    simplices: Iterable[Simplex | Sequence[int]] = (),
    tolerance: float = 1e-8,
    max_steps: int = 1000,
    optimizer: Any = None,
    jit: bool = True,
    progress: Progress | None = None,
) -> Result:
    """A local maximum. The arguments are those of `minimize`."""
    problem = Problem(Layout(start), objective, inequalities, equalities, sign=-1.0, jit=jit)
    domain = Domain(problem.layout, low, high, simplices)
    return optimize(problem, domain, tolerance, max_steps, optimizer, progress)


def require_tolerance(tolerance: Any) -> float:
    """A relative tolerance as a float, or a refusal."""
    tolerance = float(validate.floats("tolerance", tolerance, ()))
    if not 0 < tolerance < 1:
        raise ModelError(f"tolerance is {tolerance:g}. Give a number between 0 and 1, like 1e-8.")
    return tolerance


def optimize(
    problem: Problem,
    domain: Domain,
    tolerance: float,
    max_steps: int,
    optimizer: Any,
    progress: Progress | None,
) -> Result:
    """Search a domain, for any problem that can evaluate its points."""
    tolerance = require_tolerance(tolerance)
    max_steps = validate.count("max_steps", max_steps)
    if progress is not None and not callable(progress):
        raise ModelError("progress is not a function. Give one of (step, value, residual).")
    size = len(domain.start)
    size_limits.require_room(
        f"the curvature of {size_limits.figure(size)} variables",
        "Vary fewer at once.",
        numbers=12 * size**2,
        work=10 * size**3,
    )
    # Far trial points overflow as a matter of course, and are rejected for it.
    with np.errstate(all="ignore"):
        search = Search(problem, domain, optimizer, tolerance, progress)
        return report(search, *lagrangian.solve(search, max_steps))
