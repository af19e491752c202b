"""What `qjax fit` prints: the residuals, any forecast, the notes, and last the parameters."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._core.wording import approximation_notes, number, plural
from qjax.cli import _output

if TYPE_CHECKING:
    from qjax.files import ModelFile
    from qjax.optimize import Fit, Forecast

# Beyond this many experiments, the residuals are summarized.
_MOST_LINES = 20


def show(original: "ModelFile", found: "Fit", forecast: "Forecast | None") -> None:
    """The parameters come last, where the reader's eye rests."""
    _residuals(found)
    if forecast is not None:
        _output.say()
        _forecast(forecast)
    message = found.message.replace("max_steps", "--max-steps")
    freedom = plural(found.degrees_of_freedom, "degree of freedom", "degrees of freedom")
    notes = [
        *found.notes,
        *approximation_notes(original.approximation, found.approximate_results),
        *(forecast.notes if forecast else ()),
        f"{'' if found.converged else 'Not converged. '}{message} The typical relative error is "
        f"{found.value:.2%}, over {plural(found.measurements, 'measurement')} with {freedom}.",
    ]
    _output.remarks(list(dict.fromkeys(notes)))
    _output.say()
    _parameters(original, found)


def _digits(interval: tuple[float, float] | None) -> int:
    """The significant digits that show an interval's width to two digits, from 4 up to 17."""
    if interval is None or not 0 < (width := interval[1] - interval[0]) < math.inf:
        return 4
    lost = math.floor(math.log10(max(map(abs, interval)))) - math.floor(math.log10(width))
    return min(max(lost + 2, 4), 17)


def _parameters(original: "ModelFile", found: "Fit") -> None:
    lost = {path for group in found.unidentifiable for path in group}
    rows: list[tuple[_output.Cell, ...]] = []
    for path, value in found.parameters.items():
        error, interval = found.standard_errors[path], found.intervals[path]
        edge = f"at {found.at_bound[path]} bound" if path in found.at_bound else ""
        digits = _digits(interval)
        rows.append(
            (
                path,
                original.value(path),
                value if digits <= 6 else number(value, digits),
                None if error is None else float(f"{error:.2g}"),
                "-" if interval is None else " to ".join(number(end, digits) for end in interval),
                "not determined" if path in lost else edge,
            )
        )
    headers = ["parameter", "start", "fitted", "standard error", "95% interval", "remark"]
    shown = len(headers) - (not any(row[-1] for row in rows))
    _output.table(headers[:shown], [row[:shown] for row in rows])


def _residuals(found: "Fit") -> None:
    title, rows = "How far the fitted model is above each measurement, in %", found.residuals
    results = list(dict.fromkeys(path for row in rows for path in row["relative_error"]))
    if len(rows) > _MOST_LINES:
        columns = ["result", "experiments", "lowest", "median", "highest", "worst at line"]
        summary = [_summary(path, rows) for path in results]
        _output.table(columns, summary, f"{title}. --json has all {len(rows):,} experiments.")
        return
    pooled = ["rows"] * any(row["rows"] > 1 for row in rows)
    cells = [
        [
            row["row"],
            *(row[key] for key in pooled),
            *row["settings"].values(),
            *(_percent(row["relative_error"].get(path)) for path in results),
        ]
        for row in rows
    ]
    _output.table(["line", *pooled, *rows[0]["settings"], *results], cells, title)


def _summary(path: str, rows: tuple[dict[str, Any], ...]) -> list[_output.Cell]:
    errors = {row["row"]: row["relative_error"][path] for row in rows if path in row["measured"]}
    quantiles = np.quantile([*errors.values()], [0, 0.5, 1]).tolist()
    return [path, len(errors), *map(_percent, quantiles), max(errors, key=lambda k: abs(errors[k]))]


def _percent(error: float | None) -> float | None:
    return None if error is None else round(100 * error, 2)


def _forecast(forecast: "Forecast") -> None:
    rows: list[list[_output.Cell]] = []
    for path, values in forecast.results.items():
        for k, value in enumerate(values.tolist()):
            ends = forecast.low[path][k], forecast.high[path][k]
            interval = "-" if np.isnan(ends).any() else " to ".join(number(x, 4) for x in ends)
            settings = (x[k].item() for x in forecast.settings.values())
            rows.append(
                [
                    path,
                    *settings,
                    value,
                    interval,
                    "beyond the data" * bool(forecast.beyond_data[k]),
                ]
            )
    columns = ["result", *forecast.settings, "forecast", "95% interval", "remark"]
    shown = len(columns) - (not forecast.beyond_data.any())
    _output.table(columns[:shown], [row[:shown] for row in rows], "Forecast")
