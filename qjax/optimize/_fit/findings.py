"""What a fit found, by path and in words."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from qjax.files import ModelFile
from qjax.optimize._fit import uncertainty
from qjax.optimize._fit.experiments import Experiments
from qjax.optimize._fit.least_squares import LeastSquares, Residuals, Space

# Beyond this typical error, the misfit is seldom noise.
_POOR = 0.2


def reliability(
    paths: list[str],
    best: Residuals,
    ends: list[Residuals],
    space: Space,
    squares: LeastSquares,
    data: Experiments,
    errors: uncertainty.Errors,
) -> dict[str, Any]:
    """The fields of `Fit` that say how far to trust it."""
    alternatives = uncertainty.alternatives(best, ends, errors, space, squares)
    groups = uncertainty.merged([*errors.flat, *map(list, alternatives)])
    margin, held = errors.margin.copy(), space.active_bounds(best.x)
    margin[[k for group in groups for k in group]] = np.nan
    low, high = np.maximum(best.x - margin, space.low), np.minimum(best.x + margin, space.high)
    known = ~np.isnan(margin)
    value = math.sqrt(best.squares / len(best.values))

    def named(indices: Iterable[int]) -> str:
        *rest, last = (paths[k] for k in indices)
        return f"{', '.join(rest)} and {last}" if rest else last

    notes = [*data.notes]
    for group in errors.flat:
        notes.append(
            f"The data cannot tell apart {named(group)}: they can change together and fit as "
            "well. Fix one of them, or measure something that depends on only one."
            if len(group) > 1
            else f"The data say nothing of {named(group)} here. Measure something that it affects."
        )
    for alternative in alternatives:
        values = ", ".join(f"{paths[k]} = {x:.6g}" for k, x in alternative.items())
        notes.append(
            f"Another fit is about as good: {values}. Give bounds, or measure more results, to "
            "choose between them."
        )
    if held.any():
        notes.append(
            f"A bound holds {named(np.flatnonzero(held))}, and a standard error has no meaning "
            "there. Check the bound and the model."
        )
    if (wide := known & (held == 0) & (margin >= np.abs(best.x))).any():
        notes.append(
            f"The data barely determine {named(np.flatnonzero(wide))}. An interval so wide is "
            "only a rough guide."
        )
    if errors.freedom == 0:
        notes.append(
            "No measurement is left over to show the noise, so there are no standard errors. "
            "Add rows or columns."
        )
    if value > _POOR:
        notes.append(
            "The model explains the data poorly, and the errors assume that it is right. Check "
            "the units, and the numbers that were not varied."
        )
    return {
        "value": value,
        "standard_errors": {
            path: float(errors.standard[k]) if known[k] and not held[k] else None
            for k, path in enumerate(paths)
        },
        "intervals": {
            path: (float(low[k]), float(high[k])) if known[k] else None
            for k, path in enumerate(paths)
        },
        "unidentifiable": tuple(tuple(paths[k] for k in group) for group in groups),
        "at_bound": {paths[k]: "lower" if held[k] < 0 else "upper" for k in np.flatnonzero(held)},
        "degrees_of_freedom": errors.freedom,
        "notes": tuple(notes),
    }


def residuals_of(
    model_file: ModelFile, data: Experiments, fitted: np.ndarray, row: int
) -> dict[str, Any]:
    """One entry of `Fit.residuals`."""
    cells = [
        (path, float(measured), float(model))
        for path, measured, model in zip(data.paths, data.measured[row], fitted[row], strict=True)
        if not np.isnan(measured)
    ]
    settings = {path: float(values[row]) for path, values in data.settings.items()}
    return {
        "row": data.rows[row],
        "rows": int(max(column.rows[row] for column in data.pooled)),
        "settings": {
            path: int(x) if model_file.is_count(path) and math.isfinite(x) else x
            for path, x in settings.items()
        },
        "measured": {path: measured for path, measured, _ in cells},
        "fitted": {path: model for path, _, model in cells},
        "relative_error": {path: model / measured - 1 for path, measured, model in cells},
    }
