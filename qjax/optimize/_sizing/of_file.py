"""The designs of an `[optimize]` table that varies counts."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits
from qjax._core.errors import ModelError, TooLargeError, UnstableError
from qjax._descent import NoStartError, Result, Series
from qjax.optimize._goal import Goal, approximate_among, at_most, simplices
from qjax.optimize._optimum import Optimum
from qjax.optimize._sizing import intervals
from qjax.optimize._sizing.intervals import Interval
from qjax.optimize._sizing.search import search
from qjax.optimize._sizing.space import (
    Design,
    Space,
    State,
    Trial,
    descended,
    refused,
    rounded,
)
from qjax.optimize._sizing.verdict import verdict
from qjax.optimize._solver import BATCH, Solver, without_source

if TYPE_CHECKING:
    from qjax.files import ModelFile, OptimizeTable

# The default budget is this many arithmetic steps, about a minute, within these numbers of designs.
# Designs that are each a file of their own may each compile, so they get the fewest.
_STEPS, _FEWEST, _MOST = 2 * 10**10, 200, 100_000
# The default budget when each design is a descent.
_DESCENTS = 300


class _Found(NamedTuple):
    """The goal's `expressions` at a design, and the descent in its real parameters."""

    values: np.ndarray
    descent: Result | None = None


def run(
    model_file: "ModelFile",
    table: "OptimizeTable",
    tolerance: float,
    max_steps: int,
    max_designs: int | None,
    progress: Callable[[int, float, float], Any] | None,
) -> Optimum:
    """The body of `optimize.run` for a table that varies counts."""
    goal = Goal(model_file, table)
    space: _FileSpace
    if all(map(model_file.is_count, table.vary)):
        space = _Counts(model_file, table, goal, tolerance)
    else:
        space = _CountsAndReals(model_file, table, goal, tolerance, max_steps)

    def show(tried: int, best: Trial) -> None:
        if progress is not None:
            progress(
                tried, goal.sign * best.cost if best.state is State.FEASIBLE else math.nan, 0.0
            )

    start = np.clip([model_file.value(path) for path in space.names], space.least, space.most)
    findings = search(space, tuple(start.astype(int).tolist()), max_designs, show)
    best = findings.best
    values, descent = best.found or _Found(np.full(len(goal.expressions), np.nan))
    chosen: dict[str, float] = dict(zip(space.names, best.design, strict=True))
    if descent is None:
        constraints = goal.constraints(values, tolerance)
        chosen |= zip(space.reals, space.nearest_reals.tolist(), strict=True)
    else:
        constraints = goal.constraints_after(descent, values, space.sizes, tolerance)
        chosen |= zip(space.reals, descent.x.tolist(), strict=True)
    parameters = {path: chosen[path] for path in table.vary}
    # Probabilities that no descent has placed need not sum to 1.
    changes = parameters if descent is not None else {path: chosen[path] for path in space.names}
    improved = model_file.with_values(changes)
    inexact = approximate_among(goal.paths, [model_file, improved, *space.largest()])
    status, proven, message = verdict(space, findings, descent, model_file.approximation, inexact)
    return Optimum(
        objective=goal.objective.text,
        sense=goal.sense,
        value=float(values[0]),
        parameters=parameters,
        converged=status == "converged",
        feasible=best.state is State.FEASIBLE,
        residual=0.0 if descent is None else float(descent.residual),
        steps=0 if descent is None else descent.steps,
        status=status,
        message=message,
        constraints=constraints,
        model_file=improved,
        approximate_results=inexact,
        bounds=dict(table.vary),
        proven=proven,
        designs=findings.tried,
        unsolved=len(findings.unsolved),
        **goal.start_fields(*space.own_values(), tolerance),
    )


class _FileSpace(Space):
    """What does not depend on whether real parameters vary too."""

    def __init__(
        self, model_file: "ModelFile", table: "OptimizeTable", goal: Goal, tolerance: float
    ) -> None:
        self._file, self._goal, self._tolerance = model_file, goal, tolerance
        self._results = set(model_file.result_paths)
        self._ranges = {
            path: (int(low), int(high))
            for path, (low, high) in table.vary.items()
            if model_file.is_count(path)
        }
        super().__init__(self._ranges)
        self.reals = {path: table.vary[path] for path in table.vary if path not in self._ranges}
        self._low, self._high = np.reshape(list(self.reals.values()), (-1, 2)).T
        self._own_reals = np.array([model_file.value(path) for path in self.reals])
        self.nearest_reals = np.clip(self._own_reals, self._low, self._high)
        self._refuse_strict_comparisons()
        # Whatever is wrong with the expressions is not the fault of one design.
        model_file.evaluator(self.reals, goal.paths)
        self.sizes = self._limits()
        try:
            self._work = self._largest_work()
        except TooLargeError as refusal:
            raise TooLargeError(
                "optimize.vary: the ranges are too large to search. Lower their upper ends. With "
                f"{self.describe(tuple(self.most))}: {without_source(model_file, refusal)}"
            ) from None
        self._solver = Solver(model_file, self._ranges, goal.paths, list(self.reals))

    def _largest_work(self) -> int | None:
        """The steps of one solve with room for every design, if known. Nothing is compiled."""
        try:
            work = self._file.work(self._ranges)
        except TooLargeError:
            raise
        except ModelError:
            self._trace_largest()
            return None
        tries = min(self.size, _FEWEST)
        size_limits.require_room(
            f"{tries} solves of that size", "Or approximate with --method.", 0, tries * (work or 0)
        )
        return work

    def _trace_largest(self) -> None:
        """Where a count cannot be traced, a trace of the largest design tells if that would fit."""
        try:
            largest = self._with_counts(self.most)
            evaluate = largest.evaluator(largest.parameters, self._goal.paths)
            jax.eval_shape(evaluate, np.array([*largest.parameters.values()]))
        except TooLargeError:
            raise
        except ModelError:
            # Any other fault may be that of this design alone.
            return

    def largest(self) -> Iterator["ModelFile"]:
        """The file of the largest design, if that is valid. It has the most ways to overtake."""
        with contextlib.suppress(ModelError):
            yield self._with_counts(self.most)

    def _with_counts(self, design: Design | np.ndarray) -> "ModelFile":
        return self._file.with_values(dict(zip(self.names, design, strict=True)))

    def _refuse_strict_comparisons(self) -> None:
        """Between real numbers `<` may stand for `<=`. Between counts that changes the answer."""
        for comparison in self._goal.comparisons:
            paths = {*comparison.left.paths, *comparison.right.paths}
            if (
                comparison.strict
                and paths & {*self.names}
                and not paths & {*self._results, *self.reals}
            ):
                raise ModelError(
                    f"optimize.subject_to: {comparison.relation[0]} is read as "
                    f"{comparison.relation}, which for whole numbers is another constraint. Write "
                    f"{comparison.text}, with the last value that is allowed."
                )

    def _interval(self, low: np.ndarray, high: np.ndarray, path: str) -> Interval:
        if path in self._results:
            return intervals.UNKNOWN
        if path in self._ranges:
            return Interval(low[:, self.names.index(path)], high[:, self.names.index(path)])
        if path in self.reals:
            return Interval(*self.reals[path])
        rows = (row for row, _ in self._file.simplices if path in row)
        if any(path.startswith(f"{real}.") for real in self.reals) or any(
            self.reals.keys() & row for row in rows
        ):
            # It follows a parameter that varies, as its part or in its row of probabilities.
            return Interval(*self._file.domain(path))
        return Interval(self._file.value(path), self._file.value(path))

    def _enclose(self, low: np.ndarray, high: np.ndarray) -> list[Interval]:
        lookup = functools.partial(self._interval, low, high)
        return [intervals.enclose(each, lookup) for each in self._goal.expressions]

    def _limits(self) -> np.ndarray:
        """The size of each comparison: that of its constant side if it has one, and else 1."""
        sides = self._enclose(self.least[None], self.most[None])[1:]
        sizes = [abs(side.low.item()) if side.low == side.high else 0.0 for side in sides]
        largest = np.reshape(sizes, (-1, 2)).max(1)
        return np.where((largest > 0) & (largest < np.inf), largest, 1.0)

    def bound(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        objective, *sides = self._enclose(low, high)
        bound = np.zeros(len(low)) + (objective.low if self._goal.sign > 0 else -objective.high)
        for k, comparison in enumerate(self._goal.comparisons):
            left, right = sides[2 * k : 2 * k + 2]
            orders = {"<=": [(left, right)], ">=": [(right, left)]}
            for below, above in orders.get(comparison.relation, [(left, right), (right, left)]):
                met = at_most(below.low, above.high, self._tolerance)
                bound = np.where(met, bound, np.inf)
        return rounded(bound)

    def _solve(self, rows: np.ndarray) -> tuple[np.ndarray, dict[int, ModelError]]:
        """The goal's expressions, with a row for each design, and the refusals by row."""
        numbers, refusals = self._solver(rows)
        values = np.stack([x + np.zeros(len(rows)) for x in self._goal.values(numbers)], 1)
        values[list(refusals)] = np.nan
        return values, refusals

    def own_values(self) -> tuple[np.ndarray, ModelError | None]:
        """The goal's expressions in the file as given, and its refusal if it has no solution."""
        row = [*map(self._file.value, self.names), *self._own_reals]
        values, refusals = self._solve(np.array([row]))
        return values[0], refusals.get(0)


class _Counts(_FileSpace):
    """Only counts vary, so one solve tries a design."""

    def __init__(
        self, model_file: "ModelFile", table: "OptimizeTable", goal: Goal, tolerance: float
    ) -> None:
        super().__init__(model_file, table, goal, tolerance)
        self._skip_unstable()
        self.budget = _FEWEST
        if self._solver.evaluate is not None:
            self.batch = BATCH
            self.budget = min(max(_STEPS // (self._work or 1), _FEWEST), _MOST)

    def _skip_unstable(self) -> None:
        """Raise `least` to what stability takes. If no design is stable, keep only the largest."""
        while needs := self._needs():
            path, needed = needs
            if path not in self._ranges or needed > self._ranges[path][1]:
                self.least = self.most
                return
            self.least[self.names.index(path)] = needed

    def _needs(self) -> tuple[str, int] | None:
        """A count that the smallest design has too few of to be stable, and how many it takes."""
        try:
            _ = self._with_counts(self.least).model
        except ModelError as refusal:
            return refusal.needs if isinstance(refusal, UnstableError) else None
        return None

    def attempt(self, designs: list[Design]) -> list[Trial]:
        values, refusals = self._solve(np.array(designs))
        met, gaps = self._goal.judge(values, self._tolerance)
        feasible, gaps = np.asarray(met.all(1)), gaps / self.sizes
        missed_by = np.where(met, 0.0, gaps).sum(1)
        gap = np.where(feasible, gaps.max(1, initial=-np.inf), missed_by).tolist()
        defined = np.isfinite(values[:, 0]) & ~np.isnan(values).any(1)
        costs = rounded(self._goal.sign * values[:, 0]).tolist()

        def trial(k: int, design: Design) -> Trial:
            if k in refusals:
                return refused(design, refusals[k])
            if not defined[k]:
                return Trial(design, State.UNDEFINED)
            state = State.FEASIBLE if feasible[k] else State.MISSES
            return Trial(design, state, costs[k], gap[k], found=_Found(values[k]))

        return [trial(k, design) for k, design in enumerate(designs)]


class _CountsAndReals(_FileSpace):
    """Each design gets a descent in the real parameters, from the file's own values."""

    descends, budget = True, _DESCENTS

    def __init__(
        self,
        model_file: "ModelFile",
        table: "OptimizeTable",
        goal: Goal,
        tolerance: float,
        max_steps: int,
    ) -> None:
        super().__init__(model_file, table, goal, tolerance)
        self._series = functools.partial(
            Series,
            start=self._own_reals,
            sign=goal.sign,
            low=self._low,
            high=self._high,
            simplices=simplices(model_file, self.reals),
            tolerance=tolerance,
            max_steps=max_steps,
        )
        self._shared: Series | None = None
        if (evaluate := self._solver.evaluate) is not None:

            def terms(x: Any, counts: Any) -> Any:
                return goal.terms(evaluate(jnp.concatenate([counts, x]))[0], self.sizes)

            self._shared = self._series(terms)

    def _descend(self, design: Design) -> Result:
        if self._shared is not None:
            return self._shared(np.array(design, float))
        evaluate = self._with_counts(design).evaluator(self.reals, self._goal.paths)
        return self._series(lambda x: self._goal.terms(evaluate(x)[0], self.sizes))()

    def attempt(self, designs: list[Design]) -> list[Trial]:
        return list(map(self._attempt, designs))

    def _attempt(self, design: Design) -> Trial:
        try:
            result = self._descend(design)
        except NoStartError:
            result = None
        except ModelError as refusal:
            return refused(design, without_source(self._file, refusal))
        reals = self.nearest_reals if result is None else result.x
        values, refusals = self._solve(np.array([[*design, *reals]]))
        if refusals:
            return refused(design, refusals[0])
        if result is None:
            return Trial(design, State.UNDEFINED)
        return descended(design, result, self._goal.sign, _Found(values[0], result))
