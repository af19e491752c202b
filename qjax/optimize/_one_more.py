"""What one more server, user or unit does to a result. Counts have no derivative."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from qjax._core.errors import naming
from qjax.optimize._goal import approximate_among, vocabulary
from qjax.optimize._solver import Solver

if TYPE_CHECKING:
    from qjax.files import ModelFile

# Two solves that agree to this share of their size differ only by rounding.
_ROUNDING = 1e-13


@dataclasses.dataclass(frozen=True)
class Increment:
    """A quantity after one count rose by 1, with all else the same.

    Attributes:
        count: the count in the file.
        value: the quantity with one more. It is None if there is none, and `reason` says why.
        change: `value` minus the quantity in the file. Rounding noise is given as 0.
        approximate: whether `value` reads a result that no exact method gives. One more server can
            make it so, by letting customers overtake.
    """

    count: int
    value: float | None
    change: float | None
    reason: str | None = None
    approximate: bool = False


def one_more(model_file: "ModelFile", of: str) -> dict[str, Increment]:
    """The effect on a path, or arithmetic over paths, of raising each count by 1.

    It covers `ModelFile.resizable_counts`, such as servers, populations, limits and capacities.
    Each is a solve, not an estimate. The largest |change| comes first.

    >>> from qjax import files, optimize
    >>> file = files.from_document(
    ...     {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
    ... )
    >>> second = optimize.one_more(file, "classes.api.response_time")["stations.db.servers"]
    >>> print(f"{second.value:.4f} {second.change:.4f}")
    0.2667 -0.2333
    """
    with naming(model_file.source):
        expression = vocabulary(model_file).expression(of, "the quantity to compare")
        counts = model_file.resizable_counts
        if not counts:
            return {}
        ranges = {path: (count, count + 1) for path, count in counts.items()}
        # The first row is the file's own, and each of the others raises one count.
        rows = np.array([*counts.values()]) + np.eye(len(counts) + 1, len(counts), -1, int)
        numbers, refusals = Solver(model_file, ranges, expression.paths)(rows)
        if 0 in refusals:
            raise refusals[0]
    own, *values = (expression.evaluate(numbers.__getitem__) + np.zeros(len(rows))).tolist()
    found, may_approximate = {}, any(getattr(model_file.model, "percentiles", ()))
    for row, ((path, count), value) in enumerate(zip(counts.items(), values, strict=True), 1):
        change = value - own
        if row in refusals:
            found[path] = Increment(count, None, None, str(refusals[row]))
        elif not math.isfinite(change):
            found[path] = Increment(count, None, None, f"{expression.text} is not finite.")
        else:
            noise = abs(change) <= _ROUNDING * abs(own)
            # Only a file that may approximate is worth reading again.
            larger = [model_file.with_values({path: count + 1})] if may_approximate else []
            inexact = bool(approximate_among(expression.paths, larger))
            found[path] = Increment(count, value, 0.0 if noise else change, approximate=inexact)
    # Rounding keeps counts that tie in the order of the file.
    return dict(sorted(found.items(), key=lambda item: -abs(float(f"{item[1].change or 0:.8e}"))))
