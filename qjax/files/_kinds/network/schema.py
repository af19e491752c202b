"""The keys of a network file."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import pydantic

from qjax.files import _schema
from qjax.files._schema import Fault, list_of, reads, table_of, whole

_PRIORITY = "cannot be solved exactly: a network with priorities has no product form. Remove it."


_ByClass = Annotated[Any, reads(_schema.one_or_table(_schema.nonnegative, _schema.nonnegative))]
_percentile = _schema.ranged(
    lambda x: 0 < x < 100, "a percentage above 0 and below 100, such as 95"
)
_station = _schema.name_of("station")
_choice = _schema.one_or_table(_station, _schema.probability)
_switching_choice = _schema.one_or_table(
    _station, _schema.one_or_table(_schema.probability, _schema.probability)
)


class _Class(_schema.Section):
    refused: ClassVar[Mapping[str, str]] = {"priority": _PRIORITY}
    nullable = ("population", "arrival_rate", "arrival_factor", "limit")

    population: Annotated[Any, reads(whole(0))] = None
    think_time: _schema.Nonnegative = None
    arrival_rate: _schema.Nonnegative = None
    arrival_factor: Annotated[Any, reads(list_of(_schema.nonnegative))] = None
    limit: Annotated[Any, reads(whole(0, or_inf=True))] = None
    patience: Annotated[Any, reads(_schema.positive)] = None
    wait_target: _schema.Nonnegative = None
    percentiles: Annotated[Any, reads(list_of(_percentile))] = None
    entry: Annotated[Any, reads(_choice)] = None
    routing: Annotated[Any, reads(table_of(_switching_choice))] = None

    @pydantic.model_validator(mode="after")
    def _open_or_closed(self) -> Self:
        if self.population is not None and self.arrival_rate is not None:
            raise Fault(
                "has both a population and an arrival_rate. Keep the population for a closed "
                "class, or the arrival_rate for an open one."
            )
        if self.population is None and self.arrival_rate is None:
            raise Fault(
                "has neither a population nor an arrival_rate. Give one: 0 serves for a class "
                "that customers only switch into."
            )
        return self


class _Station(_schema.Section):
    refused: ClassVar[Mapping[str, str]] = {
        "priority": _PRIORITY,
        "capacity": (
            "cannot be solved exactly: a station that blocks has no product form. Give a count "
            "of servers, or a limit on a class."
        ),
    }
    nullable = ("rates",)

    servers: Annotated[Any, reads(whole(1, or_inf=True))] = None
    discipline: Annotated[Any, reads(_schema.keyword)] = None
    demand: _ByClass = None
    service_time: _ByClass = None
    visits: _ByClass = None
    rates: Annotated[Any, reads(list_of(_schema.positive))] = None

    @pydantic.model_validator(mode="after")
    def _one_way_to_state_work(self) -> Self:
        if self.demand is not None and (self.service_time, self.visits) != (None, None):
            raise Fault(
                "has a demand, which is already service_time times visits. Give either the "
                "demand, or the other two."
            )
        if self.visits is not None and self.service_time is None:
            raise Fault("has visits but no service_time. Add the mean time of one visit.")
        return self


class NetworkSection(_schema.Section):
    delay_cutoff: Annotated[Any, reads(whole(1))] = None
    classes: Annotated[dict[str, _Class], _schema.MEMBERS]
    stations: Annotated[dict[str, _Station], _schema.MEMBERS]
    routing: Annotated[Any, reads(table_of(_choice))] = None
