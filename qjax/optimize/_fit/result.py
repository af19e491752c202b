"""What a fit gives."""

import dataclasses
from typing import TYPE_CHECKING, Any

from qjax._core.wording import approximation_keys

if TYPE_CHECKING:
    from qjax.files import ModelFile


@dataclasses.dataclass(frozen=True)
class Fit:
    """The parameters that explain a table best, and how far to trust them.

    Attributes:
        value: the root mean square of log(model/measured), which is the typical relative error.
        parameters: the fitted value of each varied parameter, by path.
        converged: whether that is a local minimum, and the model's solver reached its accuracy.
        standard_errors: by path. None for a parameter that is unidentifiable or at a bound, and
            for all if no degree of freedom is left.
        intervals: the 95% confidence interval by path, cut off at the bounds, or None.
        unidentifiable: groups of paths for which other values explain the data as well.
        at_bound: "lower" or "upper", for each path that ended there.
        measurements: how many cells were fitted.
        degrees_of_freedom: those, less the combinations of parameters that they determine.
        residuals: for each experiment its `row` (a file's line, or a position from 1), and by
            path its `settings`, `measured`, `fitted` and `relative_error`, fitted/measured − 1.
        status: "converged", "stalled", "step_limit", "unbounded" or "inaccurate".
        message: the status as a sentence, with what to do about it.
        notes: further sentences that a reader should see.
        steps: accepted steps of the search that won.
        model_file: the file with `parameters` in place.
        approximate_results: the measured results that no exact method gives.
    """

    value: float
    parameters: dict[str, float]
    converged: bool
    standard_errors: dict[str, float | None]
    intervals: dict[str, tuple[float, float] | None]
    unidentifiable: tuple[tuple[str, ...], ...]
    at_bound: dict[str, str]
    measurements: int
    degrees_of_freedom: int
    residuals: tuple[dict[str, Any], ...]
    status: str
    message: str
    notes: tuple[str, ...]
    steps: int
    model_file: "ModelFile" = dataclasses.field(repr=False)
    approximate_results: tuple[str, ...] = dataclasses.field(repr=False, default=())

    def to_dict(self) -> dict[str, Any]:
        """Everything but the file, in plain Python: the output of `qjax fit --json`."""
        output = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        return output | approximation_keys(self.model_file.approximation, self.approximate_results)
