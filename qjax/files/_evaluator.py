"""Results and parameters of a file's model, as functions of some of its parameters."""

from collections.abc import Iterable, Sequence

from qjax import _paths
from qjax._arrays import ArrayLike, Values, host, namespace
from qjax._errors import ModelError, naming
from qjax.files._results import Layout
from qjax.files._substitution import Substitution


class Evaluator:
    """The function that `ModelFile.evaluator` gives."""

    def __init__(
        self, layout: Layout, source: str, paths: Sequence[str], outputs: Iterable[str]
    ) -> None:
        register, results = layout.family.parameters, layout.positions
        known = results | register.slots
        paths = [register.resolve(path) for path in paths]
        read = [_paths.find(path, known, "a parameter or a result") for path in outputs]
        self._results = [path for path in read if path in results]
        self._slots = {path: register.slots[path] for path in read if path not in results}
        for shared in self._slots:
            if split := [part for part in register.parts.get(shared, ()) if part in paths]:
                raise ModelError(
                    f"{shared} is no longer one number when {split[0]} varies alone. Name a "
                    "part of it in the expression, or vary the whole."
                )
        self._layout, self._source = layout, source
        self._substitute = Substitution(register, paths)

    def __call__(self, vector: ArrayLike) -> tuple[dict[str, Values], Values]:
        with naming(self._source):
            arrays = self._substitute(vector)
            results = host(self._layout.solve(self._layout.family.assemble(arrays)))
        numbers = {path: results[path] for path in self._results}
        # A parameter may follow one that varies: as its part, or in its row of probabilities.
        for path, slot in self._slots.items():
            numbers[path] = slot.value
            if slot.array is not None and len(slot.cells):
                numbers[path] = arrays[slot.array].ravel()[slot.cells[0]]
        # An unstable model must give NaN even to an expression that reads only parameters.
        xp = namespace(results)
        mark = xp.where(xp.isnan(results.vector).all(), xp.nan, 1.0)
        return {path: mark * number for path, number in numbers.items()}, results.converged
