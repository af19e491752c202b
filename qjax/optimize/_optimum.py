"""Run the `[optimize]` table of a model file."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._core.errors import ModelError, naming
from qjax._core.wording import NOT_CONVERGED_HERE, approximation_keys
from qjax._descent import NoStartError, Result, maximize, minimize
from qjax.optimize._goal import Goal, simplices

if TYPE_CHECKING:
    from qjax.files import ModelFile, NaturalOptimum, Table


@dataclasses.dataclass(frozen=True)
class Constraint:
    """One comparison at the final point. It is `active` if it is met with no room to spare."""

    text: str
    left: float
    relation: str
    right: float
    met: bool
    active: bool


@dataclasses.dataclass(frozen=True)
class Optimum:
    """Where the search on a model file ended.

    Attributes:
        objective: the expression that was optimized.
        sense: "minimize" or "maximize".
        value: the objective at `parameters`.
        start_value: the objective in the file as given, or None if it is not finite there.
        parameters: the final value of each varied parameter, by path.
        converged: whether that is a local optimum that meets the constraints, and the model's
            solver reached its accuracy there.
        feasible, residual, steps: as in `Result`.
        status: as in `Result`, or "inaccurate" if only the model's solver fell short.
        message: the status as a sentence, with what to do about it.
        constraints: one for each comparison of `subject_to`.
        model_file: the file with `parameters` in place.
        bounds: (low, high) of each parameter, by path.
        details, tables: what else the model's kind reports, as data and laid out for reading.
    """

    objective: str
    sense: str
    value: float
    start_value: float | None
    parameters: dict[str, float]
    converged: bool
    feasible: bool
    residual: float
    steps: int
    status: str
    message: str
    constraints: tuple[Constraint, ...]
    model_file: "ModelFile" = dataclasses.field(repr=False)
    bounds: dict[str, tuple[float, float]] = dataclasses.field(repr=False)
    details: dict[str, Any] = dataclasses.field(repr=False, default_factory=dict)
    tables: tuple["Table", ...] = dataclasses.field(repr=False, default=())

    def to_dict(self) -> dict[str, Any]:
        """Everything but the file, in plain Python: the output of `qjax optimize --json`."""
        output = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        output["constraints"] = [dataclasses.asdict(c) for c in self.constraints]
        return output | self.details | approximation_keys(self.model_file.approximation)


def run(
    model_file: "ModelFile",
    *,
    tolerance: float | None = None,
    max_steps: int = 1000,
    progress: Callable[[int, float, float], Any] | None = None,
) -> Optimum:
    """Optimize a file as its `[optimize]` table asks. The options are those of `minimize`.

    Without that table it finds the natural optimum of the model's kind, if there is one.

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
        goal, tolerance = Goal(model_file, table), 1e-8 if tolerance is None else tolerance
        start = np.array([model_file.value(path) for path in table.vary])
        before = np.array(goal.evaluate(start)[0])
        sizes = np.abs(before[1:]).reshape(-1, 2).max(1)
        sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
        low, high = np.array(list(table.vary.values())).T
        try:
            result = (minimize if goal.sense == "minimize" else maximize)(
                lambda x: goal.terms(x, sizes),
                start,
                low=low,
                high=high,
                simplices=simplices(model_file, table.vary),
                tolerance=tolerance,
                max_steps=max_steps,
                progress=progress,
            )
        except NoStartError:
            raise _nowhere_to_start(goal, before, np.clip(start, low, high)) from None
        after, accurate = goal.evaluate(result.x)
        constraints = tuple(_constraints_at(goal, np.array(after[1:]), sizes, result, tolerance))
        status, message = _verdict(result, constraints, bool(accurate))
        parameters = dict(zip(table.vary, result.x.tolist(), strict=True))
        return Optimum(
            objective=goal.objective.text,
            sense=goal.sense,
            value=float(after[0]),
            start_value=float(before[0]) if np.isfinite(before[0]) else None,
            parameters=parameters,
            converged=status == "converged",
            feasible=result.feasible,
            residual=float(result.residual),
            steps=result.steps,
            status=status,
            message=message,
            constraints=constraints,
            model_file=model_file.with_values(parameters),
            bounds=dict(table.vary),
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


def _nowhere_to_start(goal: Goal, before: np.ndarray, nearest: np.ndarray) -> ModelError:
    for expression, value in zip(goal.expressions, before, strict=True):
        if not math.isfinite(value):
            return ModelError(
                f"optimize: {expression.text} is not finite in this model, and the search found "
                "no point within the bounds where it is. Look for a division by 0, or a log or "
                "root of a number that is not positive."
            )
    try:
        goal.evaluate(nearest)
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


def _constraints_at(
    goal: Goal, sides: np.ndarray, sizes: np.ndarray, result: Result, tolerance: float
) -> Iterator[Constraint]:
    multipliers = iter(result.inequality_multipliers)
    pairs = sides.reshape(-1, 2).tolist()
    for comparison, (left, right), size in zip(goal.comparisons, pairs, sizes, strict=True):
        # A comparison with 0 has no size of its own once it binds, so its first size serves.
        scale = max(abs(left), abs(right)) if left and right else size
        tight = abs(left - right) <= tolerance * scale
        inside = {"<=": left <= right, ">=": left >= right, "==": False}[comparison.relation]
        binds = comparison.relation == "==" or next(multipliers) > 0
        met = bool(result.feasible or inside or tight)
        active = bool(tight or (result.converged and binds))
        yield Constraint(comparison.text, left, comparison.relation, right, met, active)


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
