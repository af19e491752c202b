"""Results of a file at many values of its counts, from one compiled program where it can be."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from qjax._core.errors import ModelError, unnamed
from qjax._core.wording import NOT_CONVERGED_HERE

if TYPE_CHECKING:
    from qjax.files import ModelFile

# The rows that one call of the compiled program has room for.
BATCH = 512


class Solved(NamedTuple):
    """Each output by path, with an entry for each row. It is NaN in the rows of `refusals`."""

    numbers: dict[str, np.ndarray]
    refusals: dict[int, ModelError]


class Solver:
    """Gives `outputs` for rows of values: first the counts of `ranges`, and then the `reals`.

    Attributes:
        evaluate: the file's traceable evaluator of one row, or None if it has none. Each row is
            then a file of its own.
    """

    def __init__(
        self,
        model_file: "ModelFile",
        ranges: Mapping[str, tuple[int, int]],
        outputs: Sequence[str],
        reals: Sequence[str] = (),
    ) -> None:
        self._file, self._ranges, self._paths = model_file, ranges, [*ranges, *reals]
        # The evaluator makes even a count NaN if the model has no solution, so one tells of that.
        self._outputs = list(dict.fromkeys([self._paths[0], *outputs]))
        self.evaluate: Callable[[Any], Any] | None = None
        # Some counts cannot be traced, and tables for all the ranges at once may not fit.
        with contextlib.suppress(ModelError):
            evaluate = model_file.evaluator(self._paths, self._outputs, ranges=ranges)
            self._program, self.evaluate = self._compile(evaluate), evaluate

    def _compile(self, evaluate: Callable[[Any], Any]) -> Any:
        """A loop, where `vmap` would pad a short batch and charge each row as the largest."""

        def solve(rows: jax.Array, used: jax.Array) -> jax.Array:
            def fill(k: jax.Array, table: jax.Array) -> jax.Array:
                numbers, converged = evaluate(rows[k])
                row = [*(numbers[path] for path in self._outputs), converged]
                return table.at[k].set(jax.numpy.array(row, float))

            return jax.lax.fori_loop(0, used, fill, np.zeros((BATCH, len(self._outputs) + 1)))

        return jax.jit(solve).lower(np.zeros((BATCH, len(self._paths))), np.int64(0)).compile()

    def __call__(self, rows: np.ndarray) -> Solved:
        # The last column says whether the model's solver converged.
        table = np.full((len(rows), len(self._outputs) + 1), np.nan)
        if self.evaluate is not None:
            for first in range(0, len(rows), BATCH):
                part = rows[first : first + BATCH]
                padded = np.resize(part.astype(float), (BATCH, len(self._paths)))
                found = np.asarray(self._program(padded, np.int64(len(part))))
                table[first : first + BATCH] = found[: len(part)]
        refusals = {}
        for k in np.flatnonzero(np.isnan(table[:, 0]) | (table[:, -1] != 1)).tolist():
            try:
                if np.isnan(table[k, 0]):
                    # A traced solve can only give NaN. A concrete one raises the reason.
                    table[k] = self._solve_alone(rows[k])
                if not table[k, -1]:
                    raise ModelError(NOT_CONVERGED_HERE)
            except ModelError as refusal:
                refusals[k], table[k] = without_source(self._file, refusal), np.nan
        return Solved(dict(zip(self._outputs, table.T, strict=False)), refusals)

    def _solve_alone(self, row: np.ndarray) -> list[Any]:
        values = dict(zip(self._paths, row.tolist(), strict=True))
        counts = {path: values.pop(path) for path in self._ranges}
        changed = self._file.with_values(counts, allow_unstable=True)
        numbers, converged = changed.evaluator(values, self._outputs)(list(values.values()))
        return [*(numbers[path] for path in self._outputs), converged]


def without_source(model_file: "ModelFile", refusal: ModelError) -> ModelError:
    """The refusal without the file's name, so that another message can quote it."""
    refusal.args = (unnamed(model_file.source, refusal),)
    return refusal
