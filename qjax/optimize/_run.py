"""Run the `[optimize]` table of a model file."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._core.errors import ModelError, naming
from qjax._core.wording import NOT_CONVERGED_HERE
from qjax._descent import NoStartError, Result, maximize, minimize, require_tolerance
from qjax.optimize._goal import Goal, approximate_among, simplices
from qjax.optimize._optimum import Constraint, Optimum
from qjax.optimize._sizing import of_file

if TYPE_CHECKING:
    from qjax.files import ModelFile, NaturalOptimum, OptimizeTable


def run(
    model_file: "ModelFile",
    *,
    tolerance: float | None = None,
    max_steps: int = 1000,
    max_designs: int | None = None,
    progress: Callable[[int, float, float], Any] | None = None,
) -> Optimum:
    """Optimize a file as its `[optimize]` table asks. The options are those of `minimize`.

    Without that table it finds the natural optimum of the model's kind, if there is one.

    If the table varies counts, the search tries at most `max_designs` designs: by default 100,000,
    fewer for a large model, and 300 if real parameters vary too. `progress` then gets the number
    tried, the best feasible objective or NaN, and 0.

    >>> from qjax import examples, files, optimize
    >>> best = optimize.run(files.read(examples.path("load-balancer")))
    >>> print(best.status, round(best.parameters["routing.balancer.fast"], 4))
    converged 0.6019
    """
    with naming(model_file.source):
        table = model_file.optimize
        if table is None:
            best = model_file.natural_optimum(
                tolerance=tolerance, max_steps=max_steps, progress=progress
            )
            if best is not None:
                return _from_natural(model_file, best)
            raise ModelError(
                "There is no [optimize] table. Add one with minimize or maximize, and vary. "
                "`qjax example web-shop` ends with one."
            )
        tolerance = require_tolerance(1e-8 if tolerance is None else tolerance)
        if any(map(model_file.is_count, table.vary)):
            return of_file.run(model_file, table, tolerance, max_steps, max_designs, progress)
        return _descend(model_file, table, tolerance, max_steps, progress)


def _descend(
    model_file: "ModelFile",
    table: "OptimizeTable",
    tolerance: float,
    max_steps: int,
    progress: Callable[[int, float, float], Any] | None,
) -> Optimum:
    goal = Goal(model_file, table)
    evaluate = model_file.evaluator(table.vary, goal.paths)
    start = np.array([model_file.value(path) for path in table.vary])
    before = np.array(goal.values(evaluate(start)[0]))
    sizes = np.abs(before[1:]).reshape(-1, 2).max(1)
    sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
    low, high = np.array(list(table.vary.values())).T
    try:
        result = (minimize if goal.sense == "minimize" else maximize)(
            lambda x: goal.terms(evaluate(x)[0], sizes),
            start,
            low=low,
            high=high,
            simplices=simplices(model_file, table.vary),
            tolerance=tolerance,
            max_steps=max_steps,
            progress=progress,
        )
    except NoStartError:
        nearest = np.clip(start, low, high)
        raise _nowhere_to_start(goal, before, lambda: evaluate(nearest)) from None
    numbers, accurate = evaluate(result.x)
    after = np.array(goal.values(numbers))
    constraints = goal.constraints_after(result, after, sizes, tolerance)
    status, message = _verdict(result, constraints, bool(accurate))
    parameters = dict(zip(table.vary, result.x.tolist(), strict=True))
    improved = model_file.with_values(parameters)
    return Optimum(
        objective=goal.objective.text,
        sense=goal.sense,
        value=float(after[0]),
        parameters=parameters,
        converged=status == "converged",
        feasible=result.feasible,
        residual=float(result.residual),
        steps=result.steps,
        status=status,
        message=message,
        constraints=constraints,
        model_file=improved,
        approximate_results=approximate_among(goal.paths, [model_file, improved]),
        bounds=dict(table.vary),
        **goal.start_fields(before, None, tolerance),
    )


def _from_natural(model_file: "ModelFile", best: "NaturalOptimum") -> Optimum:
    # Whoever only calls `minimize` should not wait for the file readers to load.
    from qjax.files import from_document

    fields = dict(vars(best))
    if (changes := fields.pop("changes")) is None:
        improved = model_file.with_values(best.parameters)
    else:
        improved = from_document(model_file.document | dict(changes), model_file.source)
    return Optimum(
        **fields,
        feasible=True,
        status="converged" if best.converged else "inaccurate",
        constraints=(),
        model_file=improved.with_options(**model_file.options),
    )


def _nowhere_to_start(
    goal: Goal, before: np.ndarray, solve_nearest: Callable[[], Any]
) -> ModelError:
    for expression, value in zip(goal.expressions, before, strict=True):
        if not math.isfinite(value):
            return ModelError(
                f"optimize: {expression.text} is not finite in this model, and the search found "
                "no point within the bounds where it is. Look for a division by 0, or a log or "
                "root of a number that is not positive."
            )
    try:
        solve_nearest()
    except ModelError as refusal:
        return ModelError(
            "optimize.vary: the search found no model within the bounds that can be solved. "
            f"Widen them. The nearest one gives: {refusal}"
        )
    return ModelError(
        "optimize: the search found no point within the bounds where the objective and the "
        "constraints have finite values and derivatives. Look for a log, a root or a power of "
        "something that is not positive there."
    )


def _verdict(
    result: Result, constraints: tuple[Constraint, ...], accurate: bool
) -> tuple[str, str]:
    status: str = result.status
    message = result.message
    if status == "infeasible":
        # The search words this in scaled units, which the file's author never sees.
        unmet = "; ".join(c.text for c in constraints if not c.met) or "all of them together"
        message = (
            f"The constraints cannot be met. The closest point found still fails {unmet}. "
            "Relax the constraints, widen the bounds, or start elsewhere."
        )
    if not accurate:
        if result.converged:
            return "inaccurate", NOT_CONVERGED_HERE
        message += f" {NOT_CONVERGED_HERE}"
    return status, message
