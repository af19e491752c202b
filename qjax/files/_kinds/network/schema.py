"""The keys of a network file."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import pydantic

from qjax.files import _schema
from qjax.files._schema import Fault, list_of, reads, table_of, whole

PRIORITIES = (
    "a network with priorities has no product form. A Markov chain can have them: see "
    "`qjax example two-priorities`."
)
FIXED_TIMES = (
    "a network takes only mean times. Those suffice at a PS or a delay station, but fixed or other "
    "times at an FCFS station have no product form. A polling file can have them, even with one "
    "queue: see `qjax example paint-line`."
)
SHAPE_KEYS = ("scv", "cv", "variance", "distribution", "deterministic")
_PRIORITY = f"cannot be solved here: {PRIORITIES}"
_BUFFER = (
    "cannot be solved here: a buffer at one station has no product form. A class's limit caps its "
    "customers in the whole network. A Markov chain can have buffers: see "
    "`qjax example blocking-tandem`."
)
_BUFFER_KEYS = (
    "capacity",
    "buffer",
    "buffer_size",
    "queue_size",
    "queue_limit",
    "max_queue",
    "limit",
    "room",
)


_ByClass = Annotated[Any, reads(_schema.one_or_table(_schema.nonnegative, _schema.nonnegative))]
_RateByClass = Annotated[Any, reads(_schema.one_or_table(_schema.positive, _schema.positive))]
_percentile = _schema.ranged(
    lambda x: 0 < x < 100, "a percentage above 0 and below 100, such as 95"
)
_station = _schema.name_of("station")
_choice = _schema.one_or_table(_station, _schema.probability)
_switching_choice = _schema.one_or_table(
    _station, _schema.one_or_table(_schema.probability, _schema.probability)
)


def _discipline(value: Any) -> str:
    if re.search("prio|preempt|^hol$", word := _schema.keyword(value)) and "lcfs" not in word:
        raise Fault(f"is {word!r}, but {PRIORITIES}")
    return word


class _Class(_schema.Section):
    refused: ClassVar[Mapping[str, str]] = {
        "priority": _PRIORITY,
        "rate": "is not a known key. Write arrival_rate.",
        "interarrival_time": "is not a known key. Give 1 over it as arrival_rate.",
    }
    nullable = ("population", "arrival_rate", "arrival_factor", "limit")

    population: Annotated[Any, reads(whole(0))] = None
    think_time: _schema.Nonnegative = None
    arrival_rate: _schema.Nonnegative = None
    arrival_factor: Annotated[Any, reads(list_of(_schema.nonnegative, _schema.LONGEST_TABLE))] = (
        None
    )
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
        "rate": "is not a known key. Write service_rate, which is 1 over service_time.",
        **dict.fromkeys(_BUFFER_KEYS, _BUFFER),
        **dict.fromkeys(SHAPE_KEYS, f"cannot be solved here: {FIXED_TIMES}"),
    }
    nullable = ("rates",)

    servers: Annotated[Any, reads(whole(1, or_inf=True))] = None
    discipline: Annotated[Any, reads(_discipline)] = None
    demand: _ByClass = None
    service_time: _ByClass = None
    service_rate: _RateByClass = None
    visits: _ByClass = None
    contention: _schema.Nonnegative = None
    coherency: _schema.Nonnegative = None
    rates: Annotated[Any, reads(list_of(_schema.positive, _schema.LONGEST_TABLE))] = None

    @pydantic.model_validator(mode="after")
    def _one_way_to_state_work(self) -> Self:
        if self.service_time is not None and self.service_rate is not None:
            raise Fault("has both a service_time and a service_rate, which is 1 over it. Keep one.")
        visit = self.service_time if self.service_rate is None else self.service_rate
        if self.demand is not None and (visit, self.visits) != (None, None):
            raise Fault(
                "has a demand, which is already service_time times visits. Give either the "
                "demand, or the other two."
            )
        if self.visits is not None and visit is None:
            raise Fault("has visits but no service_time. Add the mean time of one visit.")
        law = (self.contention, self.coherency) != (None, None)
        if law and (
            self.rates is not None or self.servers not in (None, 1) or self.discipline == "is"
        ):
            raise Fault(
                "has a contention or a coherency, which set its speed in place of servers and "
                "rates. Remove those."
            )
        if (law or self.rates is not None) and (self.demand, visit) == (None, None):
            raise Fault(
                "has speeds but no work, so every customer would pass it in no time. Add a demand, "
                "a service_time or a service_rate, which the speeds then scale."
            )
        return self


class NetworkSection(_schema.Section):
    delay_cutoff: Annotated[Any, reads(whole(1))] = None
    classes: Annotated[dict[str, _Class], _schema.MEMBERS]
    stations: Annotated[dict[str, _Station], _schema.MEMBERS]
    routing: Annotated[Any, reads(table_of(_choice))] = None
