"""What a fitted model predicts at other settings, with intervals by the delta method."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qjax._core import key_paths, validate
from qjax._core.errors import ModelError, naming
from qjax._core.wording import NOT_CONVERGED_HERE, approximation_notes
from qjax.files import ModelFile
from qjax.optimize._fit.experiments import MAX_EXPERIMENTS, Experiments
from qjax.optimize._fit.pooling import Pooled
from qjax.optimize._fit.prediction import Predictor
from qjax.optimize._fit.result import Forecast
from qjax.optimize._fit.uncertainty import Errors

# A result that moves by less than this, along a change that the data cannot see, is determined.
_UNSEEN = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    """The body of `Fit.forecast`."""

    model_file: ModelFile
    parameters: dict[str, float]
    data: Experiments
    errors: Errors

    def __call__(self, settings: Mapping[str, Any], of: str | Iterable[str] | None) -> Forecast:
        file, paths = self.model_file, self.data.paths
        with naming(file.source):
            points = self._points(settings)
            if of is not None:
                given = [of] if isinstance(of, str) else of
                paths = [key_paths.find(p, file.result_paths, "a result", file.hint) for p in given]
        count = len(next(iter(points.values())))
        wanted = [Pooled(*np.ones((3, count)))] * len(paths)
        rows = list(range(1, count + 1))
        asked = Experiments("forecast", "Point", rows, points, paths, wanted, [])
        x, predictor = (
            np.array([*self.parameters.values()]),
            Predictor(file, [*self.parameters], asked, 1),
        )
        predictor.compile(x, lambda _: None)
        values, jacobian, accurate, inexact = predictor(x)

        with np.errstate(all="ignore"):
            slopes = (jacobian / values[..., None]).reshape(-1, len(x))
            scatter = np.tile(np.array(paths)[:, None] == self.data.paths, (count, 1))
            margin = self.errors.of(slopes, scatter)[1]
            margin[abs(slopes @ self.errors.unseen).max(1) > _UNSEEN] = np.nan
            spread = np.exp(margin).reshape(values.shape)
            ends = np.sort([values / spread, values * spread], 0)
        beyond, notes = self._beyond(points)
        if (unsolved := np.isnan(values).all(1)).any():
            notes.append(self._refusal(predictor, int(unsolved.argmax()), x))
        elif not accurate:
            notes.append(NOT_CONVERGED_HERE)
        if (np.isnan(spread) & (abs(values) > 0)).any():
            notes.append(
                "A result has no interval where the data do not determine it, or show no noise."
            )
        notes += approximation_notes(file.approximation, tuple(itertools.compress(paths, inexact)))
        tables = (dict(zip(paths, table.T, strict=True)) for table in (values, *ends))
        return Forecast(points, next(tables), next(tables), next(tables), beyond, tuple(notes))

    def _points(self, settings: Mapping[str, Any]) -> dict[str, np.ndarray]:
        file, axes = self.model_file, {}
        if not isinstance(settings, Mapping) or not settings:
            raise ModelError("A forecast needs settings. Give values for at least one path.")
        for path, given in zip(
            key_paths.distinct(map(file.resolve, settings)), settings.values(), strict=True
        ):
            if path in self.parameters:
                raise ModelError(
                    f"{path} was fitted, so a forecast cannot set it. Sweep the fitted model."
                )
            axes[path] = values = np.ravel(validate.floats(path, given))
            (low, high), whole = file.domain(path), file.is_count(path)
            valid = (
                (low <= values)
                & (values <= high)
                & (values == np.floor(values) if whole else np.isfinite(values))
            )
            if not (len(values) and valid.all()):
                raise ModelError(
                    f"A forecast needs {'whole ' * whole}numbers from {low:g} to {high:g} for "
                    f"{path}."
                )
        if math.prod(map(len, axes.values())) > MAX_EXPERIMENTS:
            raise ModelError(
                f"A forecast has at most {MAX_EXPERIMENTS:,} points. Give fewer values."
            )
        grids = np.meshgrid(*axes.values(), indexing="ij")
        return {path: grid.ravel() for path, grid in zip(axes, grids, strict=True)}

    def _beyond(self, points: dict[str, np.ndarray]) -> tuple[np.ndarray, list[str]]:
        """A path that the table does not set was measured at the file's own value."""
        beyond, notes = np.zeros(len(next(iter(points.values()))), bool), []
        for path in dict.fromkeys([*points, *self.data.settings]):
            own = np.array([self.model_file.value(path)])
            measured, asked = self.data.settings.get(path, own), points.get(path, own)
            low, high = measured.min(), measured.max()
            if (outside := (asked < low) | (asked > high)).any():
                beyond |= outside
                span = f"only at {low:g}" if low == high else f"from {low:g} to {high:g}"
                notes.append(
                    f"The forecast reaches beyond the data: {path} was measured {span}. Its "
                    "interval "
                    "there holds only if the model does, and a close fit is no promise of that."
                )
        return beyond, notes

    def _refusal(self, predictor: Predictor, point: int, x: np.ndarray) -> str:
        try:
            predictor.file_of(point, x.tolist()).solve()
        except ModelError as refusal:
            return str(refusal)
        return f"Point {point + 1} of the forecast has no solution."
