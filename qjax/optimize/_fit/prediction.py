"""What the model predicts for each experiment, by one program for each set of counts."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import key_paths
from qjax._core.errors import ModelError, TooLargeError
from qjax.files import ModelFile
from qjax.optimize._fit import load_test
from qjax.optimize._fit.experiments import Experiments

MAX_PROGRAMS = 100


class Prediction(NamedTuple):
    """Values (rows, results), their derivatives (rows, results, varied), and if all converged."""

    values: np.ndarray
    jacobian: np.ndarray
    accurate: bool


@dataclasses.dataclass(frozen=True)
class _ProgramKey:
    """All that a program depends on. Files that differ only at `paths` share one."""

    model_file: ModelFile = dataclasses.field(compare=False)
    structure: Hashable
    paths: tuple[str, ...]
    results: tuple[str, ...]
    # The largest population, if the program covers all up to it.
    largest: int | None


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
    return text, jax.tree.structure(model_file.model)


@functools.lru_cache(maxsize=2 * MAX_PROGRAMS)
def _program(key: _ProgramKey) -> Callable[..., Any]:
    """From the varied values and a row's other numbers to Jacobian, values and `converged`."""
    model_file, build = key.model_file, key.model_file.builder(key.paths)

    def solve(x: jax.Array, setting: jax.Array) -> tuple[jax.Array, Any]:
        model = build(jnp.concatenate([x, setting]))
        if key.largest is not None:
            found = load_test.measures(model, key.largest)
            values = jnp.stack([found[path] for path in key.results], 1)
            return values, (values, True)
        results = model_file.solve(model)
        values = results.vector[None, np.array([*map(results.paths.index, key.results)])]
        return values, (values, results.converged)

    return jax.jit(jax.jacfwd(solve, has_aux=True))


class _Call(NamedTuple):
    """One call of a program, and the rows of the table that read its output.

    Row `rows[k]` of the table reads row `output_rows[k]` of the output, which has several only
    in a load test.
    """

    program: Callable[..., Any]
    setting: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    output_rows: np.ndarray


class Predictor:
    """The model's value of every measurement, as a function of the parameters at `varied`."""

    def __init__(self, model_file: ModelFile, varied: Sequence[str], data: Experiments) -> None:
        self._file, self._varied, self._data = model_file, list(varied), data
        self._numbers = [path for path in data.settings if not model_file.is_count(path)]
        counts = [path for path in data.settings if path not in self._numbers]
        self._calls: list[_Call] = []
        everything = np.arange(len(data.rows))
        population = self._load_test_path(model_file, counts)
        groups = self._split(everything, [path for path in counts if path != population])
        self._require_few(groups)
        for rows in groups:
            if population is not None:
                own = self._with_counts(rows[data.settings[population][rows].argmax()], counts)
                if self._load_test_path(own, counts):
                    self._add(own, rows, population)
                    continue
            parts = self._split(rows, counts)
            self._require_few(parts)
            for part in parts:
                self._add(self._with_counts(part[0], counts), part, None)

    def _load_test_path(self, model_file: ModelFile, counts: list[str]) -> str | None:
        settings = self._data.settings
        largest = max((settings[p].max() for p in counts if p.endswith(".population")), default=0)
        path = load_test.population_path(model_file, self._data.paths, largest, len(self._varied))
        return path if path in counts and settings[path].min() >= 1 else None

    def _split(self, rows: np.ndarray, paths: Sequence[str]) -> list[np.ndarray]:
        groups: dict[tuple[float, ...], list[int]] = {}
        for row in rows:
            groups.setdefault(tuple(self._values(row, paths).values()), []).append(row)
        return [np.array(group) for group in groups.values()]

    def _require_few(self, groups: list[np.ndarray]) -> None:
        if len(groups) > MAX_PROGRAMS:
            raise TooLargeError(
                f"{self._data.source}: The table has {len(groups):,} different sets of counts, "
                f"and each is compiled on its own. Keep at most {MAX_PROGRAMS}."
            )

    def _values(self, row: int, paths: Sequence[str]) -> dict[str, float]:
        return {path: float(self._data.settings[path][row]) for path in paths}

    def _with_counts(self, row: int, counts: Sequence[str]) -> ModelFile:
        """A file with this row's counts. Programs replace its other values of the row."""
        if not counts:
            return self._file
        with contextlib.suppress(ModelError):
            return self._file.with_values(self._values(row, counts))
        # Fewer servers may overload the model at the start, and a file must be stable.
        values = self._values(row, list(self._data.settings))
        for scale in (1.0, 0.1, 10.0, 1e-3, 1e3, 1e-6, 1e6):
            moved = {
                path: scale * self._file.value(path)
                for path in self._varied
                if self._file.domain(path)[1] == np.inf
            }
            with contextlib.suppress(ModelError):
                return self._file.with_values(values | moved)
        return self.file_of(row, [self._file.value(path) for path in self._varied])

    def file_of(self, row: int, x: Sequence[float]) -> ModelFile:
        """The model of one experiment, checked like any file."""
        values = self._values(row, list(self._data.settings))
        try:
            return self._file.with_values(values | dict(zip(self._varied, x, strict=True)))
        except ModelError as error:
            error.args = (f"{self._data.place(row)} gives a model that is refused. {error}",)
            raise

    def _add(self, model_file: ModelFile, rows: np.ndarray, population: str | None) -> None:
        data, paths = self._data, (*self._varied, *self._numbers)
        columns = np.flatnonzero(~np.isnan(data.measured[rows]).all(0))
        results = tuple(data.paths[k] for k in columns)
        for path in set(results) - set(model_file.result_paths):
            raise ModelError(
                f"{data.place(rows[0])}: with this row's counts the model has no {path}. Leave "
                "the cell empty."
            )
        largest = None if population is None else model_file.counts[population]
        key = _ProgramKey(model_file, _structure(model_file, paths), paths, results, largest)
        for part in self._split(rows, self._numbers):
            setting = np.array(list(self._values(part[0], self._numbers).values()), float)
            output_rows = (
                0 * part if population is None else data.settings[population][part].astype(int) - 1
            )
            self._calls.append(_Call(_program(key), setting, part, columns, output_rows))

    def compile(self, x: np.ndarray, progress: Callable[[str], Any]) -> None:
        """Run each program once, so that the wait for the compiler can be shown."""
        first = {call.program: call for call in self._calls}
        for done, call in enumerate(first.values(), 1):
            progress(f"compiling model {done} of {len(first)}")
            call.program(x, call.setting)

    def __call__(self, x: np.ndarray) -> Prediction:
        """NaN marks a row whose model is unstable at x."""
        values = np.full(self._data.measured.shape, np.nan)
        jacobian, accurate = np.zeros((*values.shape, len(x))), True
        outputs = [call.program(x, call.setting) for call in self._calls]
        for call, (derivatives, (value, converged)) in zip(self._calls, outputs, strict=True):
            cells = np.ix_(call.rows, call.columns)
            values[cells] = np.asarray(value)[call.output_rows]
            jacobian[cells] = np.asarray(derivatives)[call.output_rows]
            accurate &= bool(converged)
        return Prediction(values, jacobian, accurate)
