"""The five constructors of `qjax.bcmp`, giving an oracle's fields in place of a model.

A network that is built here and there from the same arguments shows a fault in a constructor.
The arguments must be valid: nothing is checked.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ._traffic import Fields


def _each(value: Any, size: int) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,) * size


def _tables(tables: Any, size: int) -> tuple[np.ndarray | None, ...]:
    given = [tables.get(k) for k in range(size)] if isinstance(tables, dict) else tables
    return tuple(None if row is None else np.array(row, float) for row in _each(given, size))


def Network(service_time: Any, **options: Any) -> Fields:
    """The fields of a network, with each default filled in."""
    times = np.array(service_time, float).reshape(len(service_time), -1)
    stations, classes = times.shape
    discipline = _each(options.get("discipline", "ps"), stations)
    servers = zip(_each(options.get("servers", 1), stations), discipline, strict=True)
    fields = {
        "service_time": times,
        "arrival_rate": np.zeros(classes) + options.get("arrival_rate", 0.0),
        "think_time": np.zeros(classes) + options.get("think_time", 0.0),
        "rates": _tables(options.get("rates"), stations),
        "arrival_factor": _tables(options.get("arrival_factor"), classes),
        "patience": _each(options.get("patience"), classes),
        "wait_target": _each(options.get("wait_target"), classes),
        "population": _each(options.get("population"), classes),
        "limit": _each(options.get("limit"), classes),
        "servers": tuple(math.inf if kind == "is" else count for count, kind in servers),
        "discipline": discipline,
        "delay_cutoff": options.get("delay_cutoff", 1024),
        "chains": tuple(range(classes)),
    }
    if "routing" not in options:
        visits = np.zeros(times.shape) + options.get("visits", 1.0)
        return fields | {"visits": visits, "routing": None, "entry": None}
    routing, entry = np.array(options["routing"], float), options.get("entry", 0)
    if np.ndim(entry) < 2:
        entry = np.arange(stations)[:, None] == np.array(_each(entry, classes))
    if routing.ndim == 4:
        labels = csgraph.connected_components(routing.sum((0, 2)), directed=False)[1]
        fields["chains"] = tuple(labels.tolist())
    return fields | {"visits": None, "routing": routing, "entry": np.array(entry, float)}


def closed(demands: Any, population: Any, **options: Any) -> Fields:
    """The fields of `bcmp.closed`."""
    return Network(demands, population=population, **options)


def open(demands: Any, arrival_rate: Any, **options: Any) -> Fields:
    """The fields of `bcmp.open`."""
    return Network(demands, arrival_rate=arrival_rate, **options)


def mixed(demands: Any, population: Any, arrival_rate: Any, **options: Any) -> Fields:
    """The fields of `bcmp.mixed`."""
    return Network(demands, population=population, arrival_rate=arrival_rate, **options)


def routed(service_time: Any, routing: Any, **options: Any) -> Fields:
    """The fields of `bcmp.routed`."""
    return Network(service_time, routing=routing, **options)
