"""What a search on a model file is asked: its objective, its constraints and its sums."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._core.arrays import Values
from qjax._core.errors import ModelError, UnstableError
from qjax._core.validate import ROUNDING
from qjax._core.wording import number
from qjax._descent import Result, Simplex, Terms
from qjax._text.expression import Vocabulary
from qjax._text.path_tree import PathTree
from qjax.optimize._optimum import Constraint

if TYPE_CHECKING:
    from qjax.files import ModelFile, OptimizeTable


def vocabulary(model_file: "ModelFile") -> Vocabulary:
    """Every result, parameter and count, with those left at their defaults."""
    words = Vocabulary(())
    words.tree = _PathsOfFile(model_file)
    return words


class _PathsOfFile(PathTree):
    """Says which key to add for a path that the file lacks, before it guesses at a misspelling."""

    def __init__(self, model_file: "ModelFile") -> None:
        super().__init__([*model_file.result_paths, *model_file.input_paths])
        self._file = model_file

    def unknown(self, text: str, start: int, what: str) -> str | None:
        refusal = super().unknown(text, start, what)
        path, cause, _ = (refusal or "").partition(f" is not {what}. ")
        with contextlib.suppress(ModelError):
            if cause and (hint := self._file.hint(path)):
                return path + cause + hint
        return refusal


def approximate_among(paths: Iterable[str], files: Iterable["ModelFile"]) -> tuple[str, ...]:
    """Those of the results that any of these files approximates, although its method is exact."""
    inexact = {path for model_file in files for path in model_file.approximate_results}
    return tuple(path for path in dict.fromkeys(paths) if path in inexact)


class Goal:
    """The table's expressions as functions of the numbers that they read.

    Attributes:
        sign: 1 to minimize, and -1 to maximize.
        expressions: the objective, and then each side of each comparison.
        paths: what those read.
    """

    def __init__(self, model_file: "ModelFile", table: "OptimizeTable") -> None:
        words = vocabulary(model_file)
        self.sense = "maximize" if table.minimize is None else "minimize"
        self.sign = -1.0 if table.minimize is None else 1.0
        self.objective = words.expression(getattr(table, self.sense), f"optimize.{self.sense}")
        self.comparisons = [
            comparison
            for position, text in enumerate(table.subject_to)
            for comparison in words.constraint(text, f"optimize.subject_to.{position}")
        ]
        sides = [side for c in self.comparisons for side in (c.left, c.right)]
        self.expressions = [self.objective, *sides]
        self.paths = list(dict.fromkeys(p for each in self.expressions for p in each.paths))

    def values(self, numbers: Mapping[str, Values]) -> list[Values]:
        """The value of each of `expressions`."""
        return [each.evaluate(numbers.__getitem__) for each in self.expressions]

    def terms(self, numbers: Mapping[str, Values], sizes: np.ndarray) -> Terms:
        """The objective and the constraints, each comparison relative to its entry of `sizes`."""
        value, *sides = self.values(numbers)
        inequalities, equalities = [], []
        for k, comparison in enumerate(self.comparisons):
            gap = (sides[2 * k] - sides[2 * k + 1]) / sizes[k]
            if comparison.relation == "==":
                equalities.append(gap)
            else:
                inequalities.append(gap if comparison.relation == "<=" else -gap)
        return Terms(value, inequalities, equalities)

    def judge(self, values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether each comparison is met, and its excess. The last axis follows `expressions`."""
        left, right = values[..., 1::2], values[..., 2::2]
        relations = np.array([comparison.relation for comparison in self.comparisons], str)
        met = (relations == ">=") | at_most(left, right, tolerance)
        met &= (relations == "<=") | at_most(right, left, tolerance)
        with np.errstate(all="ignore"):
            excess = np.where(left == right, 0.0, left - right)
        excess = np.where(relations == ">=", -excess, excess)
        return met, np.where(relations == "==", np.where(met, -np.inf, abs(excess)), excess)

    def constraints(self, values: np.ndarray, tolerance: float) -> tuple[Constraint, ...]:
        """The comparisons at one point."""
        left, right = values[1::2], values[2::2]
        tight = at_most(left, right, tolerance) & at_most(right, left, tolerance)
        met = self.judge(values, tolerance)[0]
        return tuple(
            Constraint(
                c.text, float(left[k]), c.relation, float(right[k]), bool(met[k]), bool(tight[k])
            )
            for k, c in enumerate(self.comparisons)
        )

    def constraints_after(
        self, result: Result, values: np.ndarray, sizes: np.ndarray, tolerance: float
    ) -> tuple[Constraint, ...]:
        """The comparisons where a descent on `terms` ended."""
        multipliers, found = iter(result.inequality_multipliers), []
        pairs = values[1:].reshape(-1, 2).tolist()
        for comparison, (left, right), size in zip(self.comparisons, pairs, sizes, strict=True):
            # A comparison with 0 has no size of its own once it binds, so its first size serves.
            scale = max(abs(left), abs(right)) if left and right else size
            tight = abs(left - right) <= tolerance * scale
            inside = {"<=": left <= right, ">=": left >= right, "==": False}[comparison.relation]
            binds = comparison.relation == "==" or next(multipliers) > 0
            met = bool(result.feasible or inside or tight)
            active = bool(tight or (result.converged and binds))
            found.append(Constraint(comparison.text, left, comparison.relation, right, met, active))
        return tuple(found)

    def start_fields(
        self, values: np.ndarray, refusal: ModelError | None, tolerance: float
    ) -> dict[str, Any]:
        """What an `Optimum` says of the file as given, which may have been refused."""
        constraints = self.constraints(values, tolerance)
        notes = [
            f"The starting design misses {' '.join(c.text.split())}: it has {_against(c)}."
            for c in constraints
            if not c.met
        ]
        if refusal is not None:
            state = "is unstable" if isinstance(refusal, UnstableError) else "cannot be solved"
            notes = [f"The starting design {state}. {refusal}"]
        return {
            "start_value": float(values[0]) if np.isfinite(values[0]) else None,
            "start_feasible": not notes,
            "start_constraints": constraints,
            "notes": tuple(notes),
        }


def at_most(left: Any, right: Any, tolerance: float) -> Any:
    """Whether left ≤ right, up to `tolerance` of their size."""
    with np.errstate(all="ignore"):
        return (left <= right) | (left - right <= tolerance * np.minimum(abs(left), abs(right)))


def _against(constraint: Constraint) -> str:
    """Both sides, with the digits that tell them apart."""
    sides = constraint.left, constraint.right
    if np.isnan(sides).any():
        return "no value there"
    digits = next(n for n in (6, 12, 17) if n == 17 or number(sides[0], n) != number(sides[1], n))
    return " against ".join(number(side, digits) for side in sides)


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
