"""What-if grids over the parameters and counts of a model file."""

import contextlib
import csv
import dataclasses
import io
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax._core import key_paths, size_limits, validate
from qjax._core.arrays import ArrayLike, is_traced
from qjax._core.batching import batch
from qjax._core.errors import ModelError, TooLargeError, naming
from qjax._core.wording import approximation_keys, qualifiers

if TYPE_CHECKING:
    from qjax.files import ModelFile


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The results at each of the P points of a grid. The last path of `grid` varies fastest.

    Attributes:
        grid: the values of each varied parameter or count, by path.
        results: the paths of the R results.
        values: (P, R), with NaN where a point has no such number.
        solved: (P,) whether the point is a valid, stable model that is not too large.
        converged: (P,) whether it was solved to the solver's accuracy.
        status: for each point, "ok" or what a reader must know about it.
        approximation: the approximate method that was used, if any.
    """

    grid: dict[str, np.ndarray]
    results: tuple[str, ...]
    values: np.ndarray = dataclasses.field(repr=False)
    solved: np.ndarray = dataclasses.field(repr=False)
    converged: np.ndarray = dataclasses.field(repr=False)
    status: tuple[str, ...] = dataclasses.field(repr=False)
    approximation: str | None

    def __getitem__(self, path: str) -> np.ndarray:
        """One result, with an axis for each path of `grid`."""
        column = self.results.index(key_paths.find(path, self.results, "a swept result"))
        return self.values[:, column].reshape([len(axis) for axis in self.grid.values()])

    def _rows(self) -> Iterator[list[Any]]:
        points = itertools.product(*(axis.tolist() for axis in self.grid.values()))
        for point, row, status in zip(points, self.values, self.status, strict=True):
            yield [*point, *(None if math.isnan(x) else x for x in row.tolist()), status]

    def to_csv(self) -> str:
        """A row for each point, under the paths and `status`. Numbers keep every digit."""
        # A path and a status both start with a word of ours, so no cell can start a formula.
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*self.grid, *self.results, "status"])
        for row in self._rows():
            writer.writerow([repr(x).removesuffix(".0") if type(x) is float else x for x in row])
        return text.getvalue()

    def to_dict(self) -> dict[str, Any]:
        """The same rows in plain Python: the output of `qjax sweep --json`."""
        columns = [*self.grid, *self.results, "status"]
        return {
            "parameters": list(self.grid),
            "results": list(self.results),
            "converged": bool(self.converged[self.solved].all()),
            **approximation_keys(self.approximation),
            "points": [dict(zip(columns, row, strict=True)) for row in self._rows()],
        }


def sweep(
    model_file: "ModelFile",
    grid: Mapping[str, ArrayLike],
    *,
    of: str | Iterable[str] | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Sweep:
    """Solve a file at every combination of the values in `grid`.

    Each distinct set of counts compiles once, and its points go through `qjax.batch`. A point that
    cannot be solved gets NaN and its reason. Rows of probabilities follow as in `with_values`.

    Args:
        grid: the values of each parameter or count to vary, by path.
        of: the paths of the results to keep. By default, all that every set of counts has.
        progress: called with (points done, all points).

    >>> from qjax import files, optimize
    >>> file = files.from_document(
    ...     {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
    ... )
    >>> found = optimize.sweep(file, {"classes.api.arrival_rate": [2, 3, 5]})
    >>> found["classes.api.response_time"].round(9)
    array([0.5, 1. , nan])
    """
    with naming(model_file.source):
        axes, paths = _axes(model_file, grid), list(model_file.result_paths)
        if of is not None:
            asked = [of] if isinstance(of, str) else of
            paths = list(dict.fromkeys(key_paths.find(path, paths, "a result") for path in asked))
        if not paths:
            raise ModelError("of is empty. Name a result, or leave it out to get them all.")
        counts = [path for path in axes if model_file.is_count(path)]
        shape = [len(axis) for axis in axes.values()]
        programs = math.prod(len(axes[path]) for path in counts)
        size_limits.require_grid(math.prod(shape), len(paths), programs)
    table = _Table(model_file, axes, paths, progress)
    order = np.arange(math.prod(shape)).reshape(shape)
    order = np.moveaxis(order, [list(axes).index(path) for path in counts], range(len(counts)))
    for group in order.reshape(programs, -1):
        table.fill(group, counts)
    kept = table.shared | (of is not None)
    return Sweep(
        grid=axes,
        results=tuple(itertools.compress(paths, kept)),
        values=table.values[:, kept],
        solved=table.solved,
        converged=table.converged,
        status=tuple(map(table.status, range(order.size))),
        approximation=model_file.approximation,
    )


def _axes(model_file: "ModelFile", grid: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError(
            "There is nothing to vary. Give a dictionary from each path to its values."
        )
    if is_traced(list(grid.values())):
        raise ModelError("sweep needs plain numbers. Use build and jax.vmap for traced ones.")
    axes = {}
    for path, given in zip(
        key_paths.distinct(map(model_file.resolve, grid)), grid.values(), strict=True
    ):
        if isinstance(given, range):
            size_limits.require_grid((given.stop - given.start) // given.step)
        axis = axes[path] = np.atleast_1d(validate.floats(path, given))
        if axis.ndim != 1 or not axis.size or np.isnan(axis).any():
            raise ModelError(f"{path} needs a flat list of one or more numbers, and no NaN.")
        if model_file.is_count(path) and (broken := axis[axis != axis.round()]).size:
            raise ModelError(
                f"{path} is a count, so it cannot be {broken[0]:g}. Give whole numbers."
            )
    return axes


class _Table:
    """The rows of a sweep, as they are filled in."""

    def __init__(
        self,
        model_file: "ModelFile",
        axes: dict[str, np.ndarray],
        paths: list[str],
        progress: Callable[[int, int], Any] | None,
    ) -> None:
        self._file, self._paths, self._progress = model_file, paths, progress
        self._done = self._shown = 0
        meshes = np.meshgrid(*axes.values(), indexing="ij")
        self._points = {path: mesh.ravel() for path, mesh in zip(axes, meshes, strict=True)}
        self._reasons: dict[int, str] = {}
        self.values = np.full((meshes[0].size, len(paths)), np.nan)
        self.solved, self.converged = np.zeros((2, len(self.values)), bool)
        self.shared = np.ones(len(paths), bool)

    def status(self, k: int) -> str:
        if not self.solved[k]:
            return self._reasons[k]
        return ", ".join(reversed(qualifiers(self._file.approximation, self.converged[k]))) or "ok"

    def fill(self, group: np.ndarray, counts: list[str]) -> None:
        """Solve the points that share one set of counts."""
        rows = group[self._in_range(group, counts)]
        if len(rows) > 1 and len(counts) < len(self._points):
            # What cannot be traced may still be solved, or else explained, one point at a time.
            with contextlib.suppress(ModelError):
                self._solve_batch(rows, counts)
        rest, self._done = group[~self.solved[group]], self._done + len(group)
        for done, k in enumerate(rest.tolist(), self._done - len(rest) + 1):
            self._solve_one(k)
            self._show(done)

    def _show(self, done: int) -> None:
        # A point that fails in its batch is counted there, and comes up once more alone.
        self._shown = max(self._shown, done)
        if self._progress is not None:
            self._progress(self._shown, len(self.values))

    def _in_range(self, group: np.ndarray, counts: list[str]) -> np.ndarray:
        """A traced model skips the file's own rules, and would rescale a whole row to sum to 1."""
        valid = np.ones(len(group), bool)
        for path in self._points.keys() - counts:
            (low, high), x = self._file.domain(path), self._points[path][group]
            valid &= np.isfinite(x) & (low <= x) & (x <= high)
        for row, exact in self._file.simplices:
            if exact and self._points.keys() >= set(row):
                valid &= (
                    abs(sum(self._points[path][group] for path in row) - 1) <= validate.ROUNDING
                )
        return valid

    def _at(self, k: int, paths: Iterable[str]) -> "ModelFile":
        return self._file.with_values({path: self._points[path][k].item() for path in paths})

    def _columns(self, model_file: "ModelFile") -> tuple[np.ndarray, np.ndarray]:
        """Which of the wanted results a file has, and where they stand in its vector."""
        positions = {path: k for k, path in enumerate(model_file.result_paths)}
        found = np.array([positions.get(path, -1) for path in self._paths])
        self.shared &= found >= 0
        return found >= 0, found[found >= 0]

    def _with_counts(self, rows: np.ndarray, counts: list[str]) -> "ModelFile":
        """A file with these rows' counts, at which its own rates may be unstable."""
        with contextlib.suppress(ModelError):
            return self._at(rows[0], counts)
        # Setting a probability would change the proportions in which its row gives way.
        paths = self._points.keys() - {path for row, _ in self._file.simplices for path in row}
        for k in rows[:-1]:
            with contextlib.suppress(ModelError):
                return self._at(k, paths)
        return self._at(rows[-1], paths)

    def _solve_batch(self, rows: np.ndarray, counts: list[str]) -> None:
        model_file = self._with_counts(rows, counts)
        paths = [path for path in self._points if path not in counts]
        build, (present, positions) = model_file.builder(paths), self._columns(model_file)
        # An approximation has no normalizing constant, so that NaN is no sign of a bad point.
        defined = np.array([path != "log_g" for path in model_file.result_paths])

        def solve(vector: jax.Array) -> tuple[Any, Any, Any]:
            results = model_file.solve(build(vector))
            failed = (jax.numpy.isnan(results.vector) & defined).any()
            return results.vector[positions], failed, jax.numpy.asarray(results.converged)

        vectors = np.stack([self._points[path][rows] for path in paths], 1)
        values, failed, converged = batch(
            solve, vectors, progress=lambda n, _: self._show(self._done + n)
        )
        good = rows[~failed]
        self.values[np.ix_(good, present)] = values[~failed]
        self.solved[good], self.converged[good] = True, converged[~failed]

    def _solve_one(self, k: int) -> None:
        try:
            model_file = self._at(k, self._points)
            results = model_file.solve()
        except ModelError as error:
            lead = "not solved" if isinstance(error, TooLargeError) else "unstable or invalid"
            self._reasons[k] = f"{lead}: {str(error).removeprefix(f'{self._file.source}: ')}"
            return
        present, positions = self._columns(model_file)
        self.values[k, present] = np.asarray(results.vector)[positions]
        self.solved[k], self.converged[k] = True, results.converged
