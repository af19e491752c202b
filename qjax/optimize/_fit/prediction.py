"""What the model predicts for each experiment, by as few programs as the counts allow."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import key_paths
from qjax._core.eager import quick_jit
from qjax._core.errors import ModelError, naming
from qjax.files import ModelFile
from qjax.optimize import _count_groups
from qjax.optimize._count_groups import Group
from qjax.optimize._fit.experiments import Experiments

# The settings that one call of a program has room for.
_ROOM = 32
# About how many times a search from one start asks for a prediction.
_PREDICTIONS = 20


class Prediction(NamedTuple):
    """Values (rows, results), their derivatives (rows, results, varied), and if all converged."""

    values: np.ndarray
    jacobian: np.ndarray
    accurate: bool
    # (results,) whether any row's value is an approximation that the file's method does not imply.
    approximate: np.ndarray


@dataclasses.dataclass(frozen=True)
class _ProgramKey:
    """All that a program depends on. Files that differ only at `paths` share one."""

    model_file: ModelFile = dataclasses.field(compare=False)
    structure: Hashable
    paths: tuple[str, ...]
    results: tuple[str, ...]
    ranges: tuple[tuple[str, tuple[int, int]], ...]
    optimized: bool


def _key(holder: Any, name: str) -> Any:
    return int(name) if isinstance(holder, list) else name


def _structure(model_file: ModelFile, paths: Sequence[str]) -> Hashable:
    """All that the file says, but for the numbers at `paths`."""
    document = model_file.document
    for path in paths:
        *tables, last = key_paths.split(path)
        # A default, or a part of a shared number, is not in the document.
        with contextlib.suppress(KeyError, TypeError, ValueError):
            holder = document
            for name in tables:
                holder = holder[_key(holder, name)]
            holder[_key(holder, last)] = None
    text = repr((document, model_file.options, model_file.simplices))
    # An unstable file has no model. It is a network, whose document fixes its structure.
    with contextlib.suppress(ModelError):
        return text, jax.tree.structure(model_file.model)
    return text, model_file.result_paths


@functools.lru_cache(maxsize=256)
def _program(key: _ProgramKey) -> Callable[..., Any]:
    """From the varied values and the first `used` settings to values, Jacobians and `converged`.

    It is a loop, since `vmap` would compile for longer and hold the tables of all rows at once.
    """
    model_file = key.model_file
    build = model_file.builder(key.paths, ranges=dict(key.ranges))
    positions = np.array([*map(model_file.result_paths.index, key.results)])

    def solve(x: jax.Array, setting: jax.Array) -> tuple[jax.Array, Any]:
        results = model_file.solve(build(jnp.concatenate([x, setting])))
        values = results.vector[positions]
        inexact = jnp.array([results.is_approximate(path) for path in key.results], bool)
        return values, (values, results.converged, inexact)

    def solve_each(x: jax.Array, settings: jax.Array, used: jax.Array) -> Any:
        def fill(k: jax.Array, so_far: Any) -> Any:
            jacobian, (values, converged, inexact) = jax.jacfwd(solve, has_aux=True)(x, settings[k])
            tables = so_far[0].at[k].set(values), so_far[1].at[k].set(jacobian)
            return *tables, so_far[2] & converged, so_far[3] | inexact

        shape = _ROOM, len(positions)
        empty = jnp.zeros(shape), jnp.zeros((*shape, len(x))), np.True_, np.zeros(shape[1], bool)
        return jax.lax.fori_loop(0, used, fill, empty)

    return quick_jit(solve_each, optimized=key.optimized)


class _Call(NamedTuple):
    """One call of a program, and the cells of the table that read its output.

    Row `rows[k]` of the table has the setting `settings[places[k]]`. Repeated rows share one.
    """

    program: Callable[..., Any]
    settings: np.ndarray
    places: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class Predictor:
    """The model's value of every measurement, as a function of the parameters at `varied`."""

    def __init__(
        self, model_file: ModelFile, varied: Sequence[str], data: Experiments, starts: int
    ) -> None:
        self._file, self._varied, self._data = model_file, list(varied), data
        # Each derivative costs about two solves.
        self._passes = starts * _PREDICTIONS * 2 * (1 + len(varied))
        self._calls: list[_Call] = []

    def compile(self, x: np.ndarray, progress: Callable[[str], Any]) -> None:
        """Find the programs that serve the rows, and compile each. This comes before any call."""
        settings, total = self._data.settings, len(self._data.rows)

        def add(group: Group) -> None:
            done = sum(len(call.rows) for call in self._calls)
            progress(f"compiling the model, {done:,} of {total:,} rows done")
            calls = self._calls_of(group)
            with self._placing(group.rows[0]) if group.too_large else naming(self._file.source):
                calls[0].program(x, calls[0].settings, 0)
            self._calls += calls

        counts = {path: values for path, values in settings.items() if self._file.is_count(path)}
        _count_groups.serve(self._file, counts, np.arange(total), add, self._passes)

    def _calls_of(self, group: Group) -> list[_Call]:
        data = self._data
        # Fewer servers may overload the model at the start, or at the file's own load.
        with self._placing(group.rows[0]):
            model_file = self._file.with_values(group.fixed, allow_unstable=True)
        columns = np.flatnonzero(~np.isnan(data.measured[group.rows]).all(0))
        results = tuple(data.paths[k] for k in columns)
        for path in set(results) - set(model_file.result_paths):
            raise ModelError(
                f"{data.place(group.rows[0])}: with this row's counts the model has no {path}. "
                "Leave the cell empty."
            )
        settings = {path: x for path, x in data.settings.items() if path not in group.fixed}
        paths, ranges = (*self._varied, *settings), tuple(group.ranges.items())
        structure = _structure(model_file, paths)
        optimized = _count_groups.repays_optimizing(group, self._passes)
        program = _program(_ProgramKey(model_file, structure, paths, results, ranges, optimized))
        repeats, calls = _count_groups.alike(group.rows, list(settings.values())), []
        for first in range(0, len(repeats), _ROOM):
            part, table = repeats[first : first + _ROOM], np.zeros((_ROOM, len(settings)))
            table[: len(part)] = [[x[rows[0]] for x in settings.values()] for rows in part]
            places = np.repeat(np.arange(len(part)), [*map(len, part)])
            calls.append(_Call(program, table, places, np.concatenate(part), columns))
        return calls

    @contextlib.contextmanager
    def _placing(self, row: int) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            error.args = (f"{self._data.place(row)} gives a model that is refused. {error}",)
            raise

    def file_of(self, row: int, x: Sequence[float]) -> ModelFile:
        """The model of one experiment, which must be stable."""
        values = {path: float(column[row]) for path, column in self._data.settings.items()}
        with self._placing(row):
            return stable(self._file, values | dict(zip(self._varied, x, strict=True)))

    def __call__(self, x: np.ndarray) -> Prediction:
        """NaN marks a row whose model is unstable at x."""
        values = np.full(self._data.measured.shape, np.nan)
        jacobian, accurate = np.zeros((*values.shape, len(x))), True
        outputs = [call.program(x, call.settings, int(call.places[-1]) + 1) for call in self._calls]
        approximate = np.zeros(len(self._data.paths), bool)
        for call, (value, derivatives, converged, inexact) in zip(
            self._calls, outputs, strict=True
        ):
            approximate[call.columns] |= np.asarray(inexact) & (self._file.approximation is None)
            cells = np.ix_(call.rows, call.columns)
            values[cells] = np.asarray(value)[call.places]
            jacobian[cells] = np.asarray(derivatives)[call.places]
            accurate &= bool(converged)
        return Prediction(values, jacobian, accurate, approximate)


def stable(model_file: ModelFile, values: Mapping[str, float]) -> ModelFile:
    """The file with these values, refused if unstable even where it asks for its counts sized."""
    changed = model_file.with_values(values)
    _ = changed.model
    return changed
