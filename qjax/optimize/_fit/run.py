"""The course of a fit: check the request, search from several starts, and pick the best."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from qjax._core import key_paths, validate
from qjax._core.errors import ModelError, naming
from qjax._core.wording import NOT_CONVERGED_HERE
from qjax._descent import NoStartError, Result
from qjax._text.values import number
from qjax.files import ModelFile
from qjax.optimize import _goal
from qjax.optimize._fit import findings, trend, uncertainty
from qjax.optimize._fit.experiments import Experiments, experiments
from qjax.optimize._fit.forecast import Forecaster
from qjax.optimize._fit.least_squares import EXACT, LeastSquares, Residuals, Space
from qjax.optimize._fit.prediction import Predictor, stable
from qjax.optimize._fit.result import Fit
from qjax.optimize._fit.tables.numerals import MARKS

_MESSAGES = {
    "converged": "Converged.",
    "stalled": "No step improves the fit, yet it is not shown to be the best. Start elsewhere.",
    "step_limit": "Stopped at the limit of steps. Raise max_steps, or start from these values.",
    "unbounded": "The fit improves for as long as a parameter grows. Give it an upper bound.",
    "inaccurate": NOT_CONVERGED_HERE,
}


def run(
    model_file: ModelFile,
    table: Any,
    vary: Any,
    columns: Mapping[str, str | None],
    decimal: str | None,
    starts: int | None,
    max_steps: int,
    progress: Callable[[str], Any],
    where: Mapping[str, Any] | None,
) -> Fit:
    """The body of `fit`."""
    if not isinstance(model_file, ModelFile):
        raise ModelError("fit needs a model file. Give one from files.read or files.from_document.")
    max_steps = validate.count("max_steps", max_steps)
    decimal = decimal and validate.choice("decimal", decimal, tuple(MARKS))
    with naming(model_file.source):
        paths, space = _space(model_file, vary)
    starts = 2 * len(paths) + 3 if starts is None else validate.count("starts", starts, 1)
    data = experiments(model_file, table, columns, decimal, where)
    for path in paths:
        if path in data.settings:
            raise ModelError(
                f"{data.source}: {path} is set by a column, so it cannot be fitted too. Ignore "
                "the column, or do not vary it."
            )
    predictor = Predictor(model_file, paths, data, starts)
    predictor.compile(space.start, progress)
    squares = LeastSquares(predictor, data, space)
    ends = _search(squares, space, starts, max_steps, progress)
    if not ends:
        raise _nowhere_to_start(predictor, data, np.clip(space.start, space.low, space.high))
    # Of fits that differ only by rounding, the one from the user's own start wins.
    least = min(end.squares for end, _ in ends)
    tie = least * (1 + 1e-8) + len(ends[0][0].values) * EXACT**2
    best, result = next(pair for pair in ends if pair[0].squares <= tie)
    fitted, _, accurate, inexact = predictor(best.x)
    status: str = "converged" if result.converged or squares.is_stationary(best) else result.status
    if status == "converged" and not accurate:
        status = "inaccurate"
    parameters = dict(zip(paths, best.x.tolist(), strict=True))
    errors = uncertainty.estimate(best, space, data)
    minima = [end for end, _ in ends]
    fields = findings.reliability(paths, best, minima, space, squares, data, errors)
    fitted_file, notes = _fitted_file(model_file, parameters, predictor, data)
    fields["notes"] += (*trend.notes(model_file, paths, data, fitted), *notes)
    return Fit(
        **fields,
        parameters=parameters,
        converged=status == "converged",
        measurements=int(data.table("rows").sum()),
        residuals=tuple(
            findings.residuals_of(model_file, data, fitted, k) for k in range(len(data.rows))
        ),
        status=status,
        message=_MESSAGES[status],
        steps=result.steps,
        model_file=fitted_file,
        approximate_results=tuple(itertools.compress(data.paths, inexact)),
        _forecaster=Forecaster(fitted_file, parameters, data, errors),
    )


def _space(model_file: ModelFile, vary: Any) -> tuple[list[str], Space]:
    if not isinstance(vary, Iterable) or not (
        given := [vary] if isinstance(vary, str) else [*vary]
    ):
        raise ModelError("There is nothing to fit. Name at least one parameter to vary.")
    bounds = {}
    for name, path in zip(given, key_paths.distinct(map(model_file.resolve, given)), strict=True):
        if model_file.is_count(path):
            raise ModelError(
                f"{path} is a count, so it cannot be fitted. Set it in the file or by a column, "
                "and compare the fits."
            )
        least, most = model_file.domain(path)
        pair = vary[name] if isinstance(vary, Mapping) else None
        try:
            low, high = (None, None) if pair is None else pair
            low = least if low is None else max(number(low), least)
            high = most if high is None else min(number(high), most)
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of {path} are not two numbers. Give (low, high)."
            ) from None
        if not low < high:
            raise ModelError(
                f"The bounds of {path} leave no room. Give a low below the high, from {least:g} "
                f"to {most:g}."
            )
        bounds[path] = (low, high)
    try:
        simplices = _goal.simplices(model_file, bounds)
    except ModelError as error:
        raise ModelError(str(error).removeprefix("optimize.")) from None
    low, high = np.array(list(bounds.values())).T
    return list(bounds), Space(
        np.array([*map(model_file.value, bounds)], float), low, high, simplices
    )


def _search(
    squares: LeastSquares, space: Space, starts: int, max_steps: int, progress: Callable[[str], Any]
) -> list[tuple[Residuals, Result]]:
    """The distinct local minima found from up to `starts` points. An exact fit ends the search."""
    ends: list[tuple[Residuals, Result]] = []
    start = space.start
    for attempt in range(starts):

        def show(step: int, value: float, _: float, attempt: int = attempt) -> None:
            progress(f"start {attempt + 1} of {starts}, step {step}, error {math.sqrt(value):.2%}")

        try:
            if new := squares.descend(start, max_steps, show):
                ends.append(new)
        except NoStartError:
            # That search was wide, so other starts would fare no better.
            if not ends:
                break
        best = min((end for end, _ in ends), key=lambda end: end.squares)
        if len(best.values) > len(start) and best.squares <= len(best.values) * EXACT**2:
            break
        start = space.restart(attempt, best.x)
    return ends


def _nowhere_to_start(predictor: Predictor, data: Experiments, start: np.ndarray) -> ModelError:
    values = predictor(start).values
    wrong = ~np.isnan(data.measured) & ~(np.sign(values) == np.sign(data.measured))
    advice = "The search found no values within the bounds that serve every row."
    # A row that has no model at all explains more than one with a wrong sign.
    for row, column in sorted(np.argwhere(wrong), key=lambda at: not np.isnan(values[tuple(at)])):
        if np.isnan(values[row, column]):
            try:
                predictor.file_of(row, start.tolist()).solve()
            except ModelError as refusal:
                return ModelError(f"{refusal} {advice}")
        return ModelError(
            f"{data.place(row)}: {data.paths[column]} is measured as "
            f"{data.measured[row, column]:g}, but the model gives {values[row, column]:g}, so "
            f"there is no relative error. {advice} Correct the cell or the model."
        )
    return ModelError(f"{data.source}: {advice} Start from other values, or widen the bounds.")


def _fitted_file(
    model_file: ModelFile,
    parameters: dict[str, float],
    predictor: Predictor,
    data: Experiments,
) -> tuple[ModelFile, list[str]]:
    """The file's own load may be more than the fitted model can carry, unlike any row's."""
    try:
        return stable(model_file, parameters), []
    except ModelError as refusal:
        last = len(data.rows) - 1
        note = (
            f"The fitted model has the settings of {data.word.lower()} {data.rows[last]}, since "
            f"it is refused with the file's own. {refusal}"
        )
        return predictor.file_of(last, list(parameters.values())), [note]
