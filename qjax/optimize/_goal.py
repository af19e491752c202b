"""What a search on a model file is asked: its objective, its constraints and its sums."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from qjax._core.arrays import Values
from qjax._core.errors import ModelError
from qjax._core.validate import ROUNDING
from qjax._descent import Simplex, Terms
from qjax._text.expression import Vocabulary

if TYPE_CHECKING:
    from qjax.files import ModelFile, OptimizeTable


def vocabulary(model_file: "ModelFile") -> Vocabulary:
    """Every result, parameter and count, with those left at their defaults."""
    return Vocabulary([*model_file.result_paths, *model_file.input_paths])


class Goal:
    """The table's expressions as functions of the varied parameters."""

    def __init__(self, model_file: "ModelFile", table: "OptimizeTable") -> None:
        words = vocabulary(model_file)
        self.sense = "maximize" if table.minimize is None else "minimize"
        self.objective = words.expression(getattr(table, self.sense), f"optimize.{self.sense}")
        self.comparisons = [
            comparison
            for position, text in enumerate(table.subject_to)
            for comparison in words.constraint(text, f"optimize.subject_to.{position}")
        ]
        sides = [side for c in self.comparisons for side in (c.left, c.right)]
        self.expressions = [self.objective, *sides]
        read = [path for each in self.expressions for path in each.paths]
        self._numbers = model_file.evaluator(table.vary, read)

    def evaluate(self, x: Values) -> tuple[list[Values], Values]:
        """The objective and then each side of each comparison; and the solver's `converged`."""
        numbers, converged = self._numbers(x)
        return [each.evaluate(numbers.__getitem__) for each in self.expressions], converged

    def terms(self, x: Values, sizes: np.ndarray) -> Terms:
        """The objective and the constraints, each comparison relative to its entry of `sizes`."""
        (value, *sides), _ = self.evaluate(x)
        inequalities, equalities = [], []
        for k, comparison in enumerate(self.comparisons):
            gap = (sides[2 * k] - sides[2 * k + 1]) / sizes[k]
            if comparison.relation == "==":
                equalities.append(gap)
            else:
                inequalities.append(gap if comparison.relation == "<=" else -gap)
        return Terms(value, inequalities, equalities)


def simplices(model_file: "ModelFile", vary: Mapping[str, tuple[float, float]]) -> list[Simplex]:
    """The sums that the varied probabilities must keep. `vary` holds the bounds by path."""
    position = {path: k for k, path in enumerate(vary)}
    found = []
    for row, exact in model_file.simplices:
        varied = [path for path in row if path in position]
        if not varied:
            continue
        # The rest of a row that sums to 1 gives way. The rest of any other row stays as it is.
        total = 1.0 if exact else 1 - sum(model_file.value(p) for p in row if p not in position)
        whole = exact and len(varied) == len(row)
        least, most = np.sum([vary[path] for path in varied], axis=0)
        if least > total * (1 + ROUNDING) or (whole and most < 1 - ROUNDING):
            raise ModelError(
                f"optimize.vary: the probabilities varied in the row of {varied[0]} must sum to "
                f"{'' if whole else 'at most '}{total:g}, but their bounds allow sums from "
                f"{least:g} to {most:g}. Widen the bounds."
            )
        found.append(Simplex([position[path] for path in varied], total, whole))
    return found
