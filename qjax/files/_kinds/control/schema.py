"""The keys of a control file."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import pydantic

from qjax._core.errors import suggest
from qjax.files import _schema
from qjax.files._schema import Fault, Reader, list_of, reads, table_of, whole

_CRITERIA = ("customer", "time")
_finite = _schema.ranged(math.isfinite, "a finite number")


def _criterion(value: Any) -> str:
    if (word := _schema.keyword(value)) not in _CRITERIA:
        raise Fault(f"is {_schema.shown(value)}. {suggest(word, _CRITERIA)}")
    return word


def _bounds(value: Any) -> list[float]:
    pair = list_of(_schema.nonnegative)(value)
    if len(pair) != 2:
        raise Fault("is not a pair. Give the lowest and the highest rate, as in [0.5, 2].")
    if pair[0] > pair[1]:
        raise Fault(f"has its lower bound {pair[0]:g} above its upper {pair[1]:g}. Swap them.")
    return pair


def _by_state(read: Reader) -> Any:
    def row(value: Any) -> Any:
        return table_of(read)(value) if isinstance(value, Mapping) else list_of(read)(value)

    return reads(table_of(row))


class _Server(_schema.Section):
    refused: ClassVar[Mapping[str, str]] = {
        "rates": "is not a known key. Give one rate, levels to choose from, or a [rates] table.",
        "servers": "is not a known key. State the speed of several in a [rates] table by state.",
    }

    rate: Annotated[Any, reads(_schema.positive)] = None
    bounds: Annotated[Any, reads(_bounds)] = None
    levels: Annotated[Any, reads(list_of(_schema.nonnegative))] = None
    routing: Annotated[
        Any, reads(_schema.one_or_table(_schema.name_of("server"), _schema.probability))
    ]

    @pydantic.model_validator(mode="after")
    def _one_kind_of_choice(self) -> Self:
        if self.bounds is not None and self.levels is not None:
            raise Fault("has both bounds and levels. Keep one.")
        return self


class ControlSection(_schema.Section):
    population: Annotated[Any, reads(whole(1))]
    cost: Annotated[Any, reads(_schema.text)] = None
    criterion: Annotated[Any, reads(_criterion)] = None
    constants: Annotated[Any, reads(table_of(_finite))] = None
    servers: Annotated[dict[str, _Server], _schema.MEMBERS]
    rates: Annotated[Any, _by_state(_schema.nonnegative)] = None
    bounds: Annotated[Any, _by_state(_bounds)] = None
