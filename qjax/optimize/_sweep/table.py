"""Solve the points of a sweep: in batches where they can be traced, and else one at a time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import namespace
from qjax._core.batching import batch
from qjax._core.eager import quick_jit
from qjax._core.errors import ModelError, TooLargeError, unnamed
from qjax._core.wording import qualifiers
from qjax.optimize import _count_groups
from qjax.optimize._count_groups import Group

if TYPE_CHECKING:
    from qjax.files import ModelFile, Results

# A file refuses a larger count, which a float could not tell from its neighbours.
_LARGEST_COUNT = 2.0**53
# Up to this many points with different counts are solved in turn. That program compiles sooner than
# a batch, holds one point's tables at a time, and lets each point's loops stop at its own counts.
_FEW = 5000


def _in_turn(
    program: Callable[[np.ndarray], Any], vectors: np.ndarray, show: Callable[[int, int], Any]
) -> list[np.ndarray]:
    outputs = []
    for done, vector in enumerate(vectors, 1):
        outputs.append([np.asarray(part) for part in program(vector)])
        show(done, len(vectors))
    return [np.stack(parts) for parts in zip(*outputs, strict=True)]


class Table:
    """The results at `paths` for each point, as they are filled in.

    Attributes:
        shared: whether the model has each result at every set of counts.
        approximate: for each point and result, whether the exact method had to approximate it.
    """

    def __init__(
        self,
        model_file: "ModelFile",
        points: dict[str, np.ndarray],
        paths: list[str],
        progress: Callable[[int, int], Any] | None,
    ) -> None:
        self._file, self._points, self._paths, self._progress = model_file, points, paths, progress
        self._counts = {path: x for path, x in points.items() if model_file.is_count(path)}
        self._done = self._shown = 0
        self._reasons: dict[int, str] = {}
        self.values = np.full((len(next(iter(points.values()))), len(paths)), np.nan)
        self.solved, self.converged = np.zeros((2, len(self.values)), bool)
        self.approximate = np.zeros(self.values.shape, bool)
        self.shared = np.ones(len(paths), bool)

    def status(self, k: int) -> str:
        if not self.solved[k]:
            return self._reasons[k]
        words = qualifiers(self._file.approximation, self.converged[k], self.approximate[k].any())
        return ", ".join(reversed(words)) or "ok"

    def _inexact(self, results: "Results") -> Any:
        """For each wanted result that the model has, a row of `approximate`."""
        exact = self._file.approximation is None
        flags = [exact and results.is_approximate(path) for path in self._paths if path in results]
        return namespace(flags).asarray(flags, bool)

    def fill(self) -> None:
        """Solve every point. One that no batch has solved is solved, or else explained, alone."""
        rows = np.flatnonzero(self._in_range())
        _count_groups.serve(self._file, self._counts, rows, self._run)
        for k in np.flatnonzero(~self.solved).tolist():
            self._solve_one(k)
            self._done += 1
            self._show(self._done)

    def _show(self, done: int) -> None:
        # A point that fails in its batch is counted there, and comes up once more alone.
        self._shown = max(self._shown, done)
        if self._progress is not None:
            self._progress(self._shown, len(self.values))

    def _in_range(self) -> np.ndarray:
        """A traced model skips the file's own rules, and would rescale a whole row to sum to 1."""
        valid = np.ones(len(self.values), bool)
        for path, x in self._points.items():
            low, high = self._file.domain(path)
            valid &= (low <= x) & (x <= high)
            valid &= np.isinf(x) | (x <= _LARGEST_COUNT) if path in self._counts else np.isfinite(x)
        for row, exact in self._file.simplices:
            if exact and self._points.keys() >= set(row):
                valid &= abs(sum(self._points[path] for path in row) - 1) <= validate.ROUNDING
        return valid

    def _columns(self, model_file: "ModelFile") -> tuple[np.ndarray, np.ndarray]:
        """Which of the wanted results a file has, and where they stand in its vector."""
        positions = {path: k for k, path in enumerate(model_file.result_paths)}
        found = np.array([positions.get(path, -1) for path in self._paths], int)
        self.shared &= found >= 0
        return found >= 0, found[found >= 0]

    def _run(self, group: Group) -> None:
        if len(group.rows) == 1 or len(group.fixed) == len(self._points) or group.too_large:
            return
        try:
            self._solve_batch(group)
        except ModelError:
            if group.ranges:
                raise

    def _solve_batch(self, group: Group) -> None:
        model_file = self._file.with_values(group.fixed, allow_unstable=True)
        paths = [path for path in self._points if path not in group.fixed]
        build = model_file.builder(paths, ranges=group.ranges)
        present, positions = self._columns(model_file)
        # An approximation has no normalizing constant, so that NaN is no sign of a bad point.
        defined = np.array([path != "log_g" for path in model_file.result_paths])

        def solve(vector: jax.Array) -> tuple[Any, ...]:
            results = model_file.solve(build(vector))
            failed = (jax.numpy.isnan(results.vector) & defined).any()
            flags = map(jax.numpy.asarray, (results.converged, self._inexact(results)))
            return results.vector[positions], failed, *flags

        vectors = np.stack([self._points[path][group.rows] for path in paths], 1)

        def show(done: int, _: int) -> None:
            self._show(self._done + done)

        if group.ranges and len(vectors) <= _FEW:
            program = quick_jit(solve, optimized=_count_groups.repays_optimizing(group))
            values, failed, converged, inexact = _in_turn(program, vectors, show)
        else:
            values, failed, converged, inexact = batch(solve, vectors, progress=show)
        good = group.rows[~failed]
        self.values[np.ix_(good, present)] = values[~failed]
        self.approximate[np.ix_(good, present)] = inexact[~failed]
        self.solved[good], self.converged[good] = True, converged[~failed]
        self._done += len(good)

    def _solve_one(self, k: int) -> None:
        try:
            model_file = self._file.with_values({p: x[k].item() for p, x in self._points.items()})
            # This refuses a model that is too large sooner than the solver, which traces first.
            model_file.work()
            results = model_file.solve()
        except ModelError as error:
            lead = "not solved" if isinstance(error, TooLargeError) else "unstable or invalid"
            self._reasons[k] = f"{lead}: {unnamed(self._file.source, error)}"
            return
        present, positions = self._columns(model_file)
        self.values[k, present] = np.asarray(results.vector)[positions]
        self.approximate[k, present] = self._inexact(results)
        self.solved[k], self.converged[k] = True, results.converged
