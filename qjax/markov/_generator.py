"""A chain that is given by its generator."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from qjax._core import size_limits, validate
from qjax._core.arrays import Values, constant, known, magnitude, namespace
from qjax._core.errors import ModelError
from qjax._core.pytree import static
from qjax._ctmc.graph import Graph
from qjax.markov import _functions
from qjax.markov._functions import Function
from qjax.markov._listing import REMEDY, Listing, shared
from qjax.markov._model import Chain, Fixed, measures_of


@dataclasses.dataclass(frozen=True, eq=False)
class _Pattern:
    """Where the stored entries of a sparse matrix stand."""

    rows: np.ndarray
    columns: np.ndarray


class GeneratorChain(Chain):
    """What `from_generator` gives.

    Attributes:
        parameters: the dense generator, or the stored entries of a sparse one.
        pattern: None, or the `rows` and `columns` of those entries.
    """

    pattern: _Pattern | None = static()

    def __init__(
        self, size: int, entries: Any, pattern: _Pattern | None, start: Any, measures: Any = None
    ) -> None:
        super().__init__({"state": size - 1}, {})
        shape = (size, size) if pattern is None else pattern.rows.shape
        self._set(
            parameters=validate.floats("The generator", entries, shape),
            pattern=pattern,
            start=Fixed(state=validate.index("start", start, size)),
            measures=measures_of(measures),
        )
        if (values := known(self.parameters)) is not None:
            self._check(values.ravel(), validate.Checks())

    def replace(self, **changes: Any) -> Self:
        """A copy with other `parameters`, `start` or `measures`."""
        own = {key: changes.pop(key, getattr(self, key)) for key in ("parameters", "measures")}
        start = changes.pop("start", self.start)
        if changes:
            raise ModelError(
                f"A generator has no {next(iter(changes))} to replace. Give a new one."
            )
        start = start.get("state") if isinstance(start, Mapping) else start
        return type(self)(self._size, own["parameters"], self.pattern, start, own["measures"])

    @property
    def _size(self) -> int:
        return int(self.state["state"]) + 1

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry."""
        if self.pattern is None:
            return np.divmod(np.arange(self._size**2, dtype=np.int32), self._size)
        return self.pattern.rows, self.pattern.columns

    def _check(self, entries: Values, checks: validate.Checks) -> None:
        rows, columns = self._ends()
        checks.refuse(
            ~(magnitude(entries) < np.inf) | ((entries < 0) & (rows != columns)),
            lambda k: (
                f"The generator has {entries[k]:g} from state {rows[k]} to state {columns[k]}. "
                "Give a finite rate, of 0 or more off the diagonal."
            ),
        )
        total = Graph(self._size, rows, columns).outflow
        sums: Any = total(entries)
        checks.refuse(
            abs(sums) / validate.ROUNDING > total(magnitude(entries)),
            lambda k: (
                f"Row {k} of the generator sums to {sums[k]:.6g}, and must sum to 0. The diagonal "
                f"entry of state {k} is minus the sum of its rates."
                + " For a matrix P of probabilities, give P − I."
                * bool(abs(sums[k] - 1) < 1e-6)
            ),
        )

    def _list(self, level: Mapping[str, int], stop: Mapping[str, Function]) -> Listing:
        states = np.arange(self._size, dtype=np.int32)[:, None]
        stopped = np.zeros((self._size, len(stop)), bool)
        for k, (name, function) in enumerate(stop.items()):
            table = _functions.condition(function, name, ("state",), states)
            if np.isnan(table).any():
                raise ModelError(
                    f"{name} has no value in state {np.isnan(table).argmax()}. Look for a division "
                    "by 0, or an index out of range."
                )
            stopped[:, k] = table
        (rows, columns), start = self._ends(), self.start["state"]

        def build() -> Listing:
            used = self._used(stopped)
            edge = np.zeros((self._size, 0), bool)
            return Listing(
                ("state",), states, start, rows[used], columns[used], {}, {}, edge, stopped
            )

        return shared(build, start, stopped, *(() if self.pattern is None else (rows, columns)))

    def _used(self, stopped: np.ndarray) -> np.ndarray:
        """The entries that are transitions. One of 0 is among them, since it has a derivative."""
        rows, columns = self._ends()
        return np.flatnonzero((rows != columns) & ~stopped[rows].any(1))

    def _rates(self, listing: Listing) -> Values:
        entries, checks = self.parameters.ravel(), validate.Checks()
        values = known(entries)
        self._check(constant(entries) if values is None else values, checks)
        return checks.guard(namespace(entries).asarray(entries)[self._used(listing.stopped)])


def from_generator(q: Any, start: int = 0) -> Chain:
    """The chain with this generator: a dense matrix, which may be traced, or a SciPy sparse one.

    The states keep their order, and a function reads a state's number as `s["state"]`. The
    parameters of the chain are the matrix, or the stored entries of a sparse one. Derivatives are
    in the entries off the diagonal, which the diagonal follows.

    >>> from qjax import markov
    >>> print(markov.solve(markov.from_generator([[-1, 1], [3, -3]])).distribution)
    [0.75 0.25]
    """
    from scipy import sparse

    pattern, entries = None, q if sparse.issparse(q) else validate.floats("The generator", q)
    shape = entries.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ModelError(f"The generator has shape {shape}. Give a square matrix.")
    size_limits.require_room(
        f"a generator of {shape[0]:,} states", REMEDY, 50 * shape[0] + 25 * entries.size
    )
    if sparse.issparse(q):
        stored = sparse.coo_array(q, copy=True)
        stored.sum_duplicates()
        pattern = _Pattern(stored.row.astype(np.int32), stored.col.astype(np.int32))
        entries = stored.data
    return GeneratorChain(shape[0], entries, pattern, start)
