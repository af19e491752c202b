"""The `[optimize]` table of a model file."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

import pydantic

from qjax._core import key_paths
from qjax._core.errors import ModelError
from qjax._text.disk import MAX_DEPTH
from qjax.files import _schema
from qjax.files._parameters import Parameters
from qjax.files._schema import Fault, reads

# Floats hold every whole number up to here.
_LARGEST_COUNT = 2**53


@dataclasses.dataclass(frozen=True)
class OptimizeTable:
    """What a file asks to optimize. The expressions are still text.

    Attributes:
        minimize, maximize: the objective. Exactly one is not None.
        subject_to: the constraints.
        vary: the bounds (low, high) of each parameter to vary, by canonical path. Those of a
            count are integers, and both are among its values.
    """

    minimize: str | None
    maximize: str | None
    subject_to: tuple[str, ...]
    vary: dict[str, tuple[float, float]]

    def to_dict(self) -> dict[str, Any]:
        """The table as a document holds it."""
        table = {
            "minimize": self.minimize,
            "maximize": self.maximize,
            "subject_to": list(self.subject_to) or None,
            "vary": {path: list(bounds) for path, bounds in self.vary.items()},
        }
        return {key: value for key, value in table.items() if value is not None}


def _texts(value: Any) -> list[str]:
    if isinstance(value, list | tuple) and not value:
        return []
    return _schema.list_of(_schema.text)([value] if isinstance(value, str) else value)


def _ranges(table: Mapping[str, Any], above: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted dotted key as nested tables, so nesting continues a path."""
    if len(above) > MAX_DEPTH:
        raise Fault(f"is nested more than {MAX_DEPTH} deep. Give a table of paths and bounds.")
    for key, value in _schema.table_of(lambda item: item)(table).items():
        place = (*above, key)
        if isinstance(value, Mapping):
            yield from _ranges(value, place)
            continue
        try:
            if not isinstance(value, list | tuple) or len(value) != 2:
                raise Fault("is not a pair of bounds. Give [low, high].")
            bounds = _schema.list_of(_schema.number)(value)
        except Fault as fault:
            raise Fault(str(fault), *place, *fault.below) from None
        yield ".".join([place[0], *map(key_paths.join, place[1:])]), bounds


def _vary(value: Any) -> list[tuple[str, Any]]:
    if isinstance(value, Mapping):
        pairs = list(_ranges(value, ()))
    else:
        pairs = [(path, None) for path in _texts(value)]
    if not pairs:
        raise Fault("is empty. Name at least one parameter.")
    return pairs


class OptimizeSection(_schema.Section):
    minimize: Annotated[Any, reads(_schema.text)] = None
    maximize: Annotated[Any, reads(_schema.text)] = None
    subject_to: Annotated[Any, reads(_texts)] = None
    vary: Annotated[Any, reads(_vary)]

    @pydantic.model_validator(mode="after")
    def _one_objective(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise Fault("needs one objective. Give either minimize or maximize.")
        return self


def interpret(section: dict[str, Any], parameters: Parameters) -> OptimizeTable:
    """Tie a table that passed `OptimizeSection` to the model's parameters."""
    vary: dict[str, tuple[float, float]] = {}
    for given, bounds in section["vary"]:
        try:
            path = parameters.resolve(given)
            if path in vary:
                raise ModelError(f"{path} is given twice. Keep one.")
            vary[path] = _bounds(path, bounds, parameters)
        except ModelError as error:
            raise ModelError(f"optimize.vary: {error}") from None
    constraints = tuple(section.get("subject_to", ()))
    return OptimizeTable(section.get("minimize"), section.get("maximize"), constraints, vary)


def _bounds(path: str, given: list[float] | None, parameters: Parameters) -> tuple[float, float]:
    slot = parameters.slots[path]
    if slot.array is None:
        return _range(path, given, int(slot.domain[0]))
    low, high = given or slot.domain
    if not low <= high or low == float("inf"):
        raise ModelError(
            f"{path} has the bounds [{low:g}, {high:g}]. Give a finite lower bound first, then "
            "the upper one."
        )
    if low < slot.domain[0] or high > slot.domain[1]:
        raise ModelError(
            f"{path} has the bounds [{low:g}, {high:g}], which allow impossible values. Keep "
            f"them within [{slot.domain[0]:g}, {slot.domain[1]:g}]."
        )
    return low, high


def _range(path: str, given: list[float] | None, least: int) -> tuple[int, int]:
    if given is None:
        raise ModelError(
            f"{path} is a count, so it needs a range. Make vary a table, with an entry such as "
            f"[{least}, 50] for it."
        )
    low, high = given
    lead = f"{path} has the range [{low:.15g}, {high:.15g}]"
    if low > high:
        raise ModelError(f"{lead}, which is empty. Give the least value first.")
    if low < least:
        raise ModelError(f"{lead}, which allows impossible values. Start it at {least} or more.")
    if high > _LARGEST_COUNT:
        raise ModelError(f"{lead}, which is too large to search. Give a lower upper end.")
    if low != int(low) or high != int(high):
        raise ModelError(f"{lead}, but it is a count. Give two whole numbers.")
    return int(low), int(high)
