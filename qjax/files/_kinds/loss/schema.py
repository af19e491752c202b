"""The keys of a loss file."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from qjax.files import _schema
from qjax.files._schema import Fault, list_of, reads, table_of, whole

_A_RATE = "is not a known key. Give service_rate, which is 1 over the mean holding time."
_target = _schema.ranged(lambda x: 0 < x <= 1, "a probability above 0 and at most 1: 1% is 0.01")


def _capacity(value: Any) -> float:
    if isinstance(value, Mapping):
        raise Fault("is a table. Under [resources], give each capacity directly, as in link = 30.")
    return whole(0, or_inf=True)(value)


def _uses(value: Any) -> dict[str, int]:
    if not isinstance(value, Mapping):
        raise Fault(
            f"is {_schema.shown(value)}. Give the units of each resource, as in {{ link = 1 }}."
        )
    return table_of(whole(0))(value)


class _Service(_schema.Section):
    refused: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("holding_time", "service_time", "duration"), _A_RATE),
        "priority": "cannot be solved exactly: priorities have no product form. Remove it.",
    }
    nullable = ("sources", "arrival_factor", "departure_factor", "blocking_target")

    arrival_rate: _schema.Nonnegative
    service_rate: Annotated[Any, reads(_schema.positive)]
    uses: Annotated[Any, reads(_uses)] = None
    revenue: _schema.Nonnegative = None
    blocking_target: Annotated[Any, reads(_target)] = None
    sources: Annotated[Any, reads(whole(0, or_inf=True))] = None
    arrival_factor: Annotated[Any, reads(list_of(_schema.nonnegative))] = None
    departure_factor: Annotated[Any, reads(list_of(_schema.positive))] = None


class LossSection(_schema.Section):
    nullable = ("states", "shared_speed")

    states: Annotated[Any, reads(list_of(list_of(whole(0))))] = None
    shared_speed: Annotated[Any, reads(list_of(_schema.positive))] = None
    resources: Annotated[Any, reads(table_of(_capacity))] = None
    services: Annotated[dict[str, _Service], _schema.MEMBERS]
