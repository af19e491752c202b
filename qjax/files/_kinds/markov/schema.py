"""The keys of a Markov chain's file."""

import contextlib
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from qjax.files import _schema
from qjax.files._schema import Fault, Reader, reads, table_of, whole

_finite = _schema.ranged(math.isfinite, "a finite number")


def _or_expression(read: Reader) -> Reader:
    """Reads a number, also one in quotes, or else the text of an expression."""

    def either(value: Any) -> Any:
        if isinstance(value, str):
            with contextlib.suppress(Fault):
                value = _schema.number(value)
        return _schema.text(value) if isinstance(value, str) else read(value)

    return either


def _step(value: Any) -> int:
    return int(_schema.ranged(lambda x: x.is_integer(), "a whole number, such as 1 or -2")(value))


def _condition(value: Any) -> str:
    if not isinstance(value, str):
        raise Fault(f'is {_schema.shown(value)}. Give a condition in quotes, such as "n < 5".')
    return _schema.text(value)


class _Event(_schema.Section):
    refused: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("if", "condition", "guard"), "is not a known key. Write the condition as when."
    )

    rate: Annotated[Any, reads(_or_expression(_schema.nonnegative))]
    when: Annotated[Any, reads(_condition)] = None
    change: Annotated[Any, reads(table_of(_or_expression(_step)))]


class MarkovSection(_schema.Section):
    parameters: Annotated[Any, reads(table_of(_finite))] = None
    counts: Annotated[Any, reads(table_of(whole(0)))] = None
    state: Annotated[Any, reads(table_of(_or_expression(whole(0, or_inf=True))))]
    start: Annotated[Any, reads(table_of(_or_expression(whole(0))))] = None
    level: Annotated[Any, reads(table_of(_or_expression(whole(1))))] = None
    events: Annotated[dict[str, _Event], _schema.MEMBERS]
    measures: Annotated[Any, reads(table_of(_or_expression(_finite)))] = None
