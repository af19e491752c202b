"""A network's results, laid out for reading."""

import math
from typing import Any

import numpy as np

from qjax._core import key_paths
from qjax.files._family import Table

_MEANS = ("throughput", "response_time")
_BY_CLASS = (
    "queue_length",
    "residence_time",
    "throughput",
    "class_utilization",
    "wait_probability",
)
# A table of a distribution ends where less than this probability is left.
_LEFT_OUT = 1e-9


def _table(title: str, member: str, members: dict[str, Any], keys: tuple[str, ...]) -> Table:
    rows = tuple((name, *(row.get(key, math.nan) for key in keys)) for name, row in members.items())
    return Table(title, (member, *keys), rows)


def tables(output: dict[str, Any]) -> list[Table]:
    """The columns carry the last word of each result's path, so a reader can tell the path."""
    classes, stations = output["classes"], output["stations"]
    keys = dict.fromkeys(key for row in classes.values() for key in row)
    if not any(row.get("blocking") for row in classes.values()):
        keys.pop("blocking", None)
    laid_out = [_table("Classes", "class", classes, tuple(keys))]
    if "chains" in output:
        chains = {
            name: row | {"classes": ", ".join(row["classes"])}
            for name, row in output["chains"].items()
        }
        laid_out.append(_table("Chains", "chain", chains, ("classes", *_MEANS)))
    if all("servers" in row for row in stations.values()):
        stations = {
            name: row | {"servers": math.inf} if row["servers"] == "inf" else row
            for name, row in stations.items()
        }
    keys = dict.fromkeys(("utilization", "customers", "servers"))
    shown = tuple(key for key in keys if key in next(iter(stations.values())))
    laid_out.append(_table("Stations", "station", stations, shown))
    visited = tuple(
        (station, name, *(row[key][name] for key in _BY_CLASS))
        for station, row in output["stations"].items()
        for name in output["classes"]
        if row["residence_time"][name] != 0
    )
    return [*laid_out, Table("Stations by class", ("station", "class", *_BY_CLASS), visited)]


def distribution(station: str, probability: np.ndarray, cut: float) -> Table:
    """Each count at a station, with the probability of it and of more. `cut` is the rest."""
    more = np.append(np.cumsum(probability[:0:-1])[::-1], 0.0) + cut * (cut > _LEFT_OUT)
    listed = range(min(int((more >= _LEFT_OUT).sum()) + 1, len(more)))
    rows = tuple((n, float(probability[n]), float(more[n])) for n in listed)
    title = f"Customers at {key_paths.join('stations', station)}"
    return Table(title, ("customers", "probability", "probability_of_more"), rows)


def notes(output: dict[str, Any], servers: dict[str, float]) -> list[str]:
    """The bottleneck, and whatever could mislead a reader of the tables."""
    said = []
    busy = {
        key_paths.join("stations", name): row["utilization"]
        for name, row in output["stations"].items()
        if servers[name] < math.inf
    }
    if (highest := max(busy.values(), default=0)) > 0:
        first, *tied = [path for path, share in busy.items() if share >= highest * (1 - 1e-9)]
        said.append(f"The bottleneck is {first}, at {highest:.1%} utilization.")
        if tied:
            others = tied[0] if len(tied) == 1 else f"Each of {len(tied)} other stations"
            said.append(f"{others} is just as busy.")
    if len(busy) < len(servers):
        said.append("The utilization of a delay station is its mean number of customers.")
    if output["cut"] > 0:
        said.append(
            "A load-dependent delay was cut off. The states that this alters have a probability "
            f"of at most {output['cut']:.2g}. Raise delay_cutoff to lower it."
        )
    return said
