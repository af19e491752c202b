"""The expressions of a Markov chain's file, as functions of the state and the parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qjax._core import key_paths
from qjax._core.arrays import Values
from qjax._core.elementwise import Elementwise
from qjax._core.errors import ModelError
from qjax._text.expression import LOGIC, Expression, Vocabulary

_GROUPS = {"state": "a variable", "parameters": "a parameter", "counts": "a count"}


@dataclasses.dataclass(frozen=True)
class Formula(Elementwise):
    """f(s, p), or a condition f(s). Equal texts are equal, so a file read twice compiles once."""

    expression: Expression
    # Each word that the expression reads, with its group, and its name or a count's value.
    words: tuple[tuple[str, str, Any], ...]

    def __call__(self, s: Any, p: Any = None) -> Values:
        values = {
            word: key if group == "counts" else (s if group == "state" else p)[key]
            for word, group, key in self.words
        }
        return self.expression.evaluate(values.__getitem__)

    def names(self, group: str) -> list[str]:
        """The variables or the parameters that it reads."""
        return [key for _, own, key in self.words if own == group]


class Words:
    """The names of one file. Each is known alone, as `lines`, and by path, as `counts.lines`."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._meaning: dict[str, tuple[str, Any]] = {}
        for group in _GROUPS:
            for name, value in document.get(group, {}).items():
                word, path = key_paths.join(name), key_paths.join(group, name)
                if name.lower() in LOGIC:
                    raise ModelError(
                        f"{path} has a name that expressions use for logic. Rename it."
                    )
                if word in self._meaning:
                    other = _GROUPS[self._meaning[word][0]]
                    raise ModelError(f"{path} has the name of {other} too. Rename one of the two.")
                meaning = group, value if group == "counts" else name
                self._meaning |= {word: meaning, path: meaning}
        self._vocabulary = Vocabulary(self._meaning, "a variable, a parameter or a count")

    def formula(self, given: str | float, *place: str) -> Formula:
        """A rate or a measure, which may read any name."""
        text = given if isinstance(given, str) else repr(given)
        expression = self._vocabulary.formula(text, key_paths.join(*place))
        return Formula(expression, tuple((word, *self._meaning[word]) for word in expression.paths))

    def condition(self, text: str, *place: str) -> Formula:
        """A `when`."""
        formula = self.formula(text, *place)
        if read := formula.names("parameters"):
            raise ModelError(
                f"{key_paths.join(*place)} reads the parameter {read[0]}, but a condition decides "
                "which states there are. Move it to [counts], or put the condition into the rate, "
                "as a factor in brackets."
            )
        return formula

    def whole(self, given: str | float, *place: str) -> float:
        """A bound, a start, a level or a change. The chain checks that it is a whole number."""
        if not isinstance(given, str):
            return given
        formula = self.formula(given, *place)
        if read := formula.names("parameters") + formula.names("state"):
            raise ModelError(
                f"{key_paths.join(*place)} reads {read[0]}, which is not a count. Use only numbers "
                "and the names in [counts]."
            )
        value = float(formula(None))
        # A product such as 0.1 * 30 misses its whole number by rounding.
        near = abs(value) < 2**53 and abs(value - round(value)) <= 1e-12 * abs(value)
        return round(value) if near else value
