"""A polling system's results, laid out for reading."""

import math
from typing import Any

from qjax._core import key_paths
from qjax.files._family import Table

_BY_QUEUE = ("waiting_time", "error", "queue_length", "load")
_OVERALL = ("cost", "cost_error", "utilization", "conservation_residual")


def _cell(key: str, value: float) -> float:
    """An error is only an estimate, so two digits say all there is to say."""
    return float(f"{value:.2g}") if key.endswith(("error", "residual")) else value


def tables(output: dict[str, Any]) -> list[Table]:
    """The columns carry the last word of each result's path, so a reader can tell the path."""
    mark = "" if output["converged"] else " (NOT CONVERGED)"
    queues = tuple(
        (name, *(_cell(key, row[key]) for key in _BY_QUEUE))
        for name, row in output["queues"].items()
    )
    keys = [key for key in _OVERALL if key in output]
    overall = (*(_cell(key, output[key]) for key in keys), int(output["terms"]))
    return [
        Table(f"Queues{mark}", ("queue", *_BY_QUEUE), queues),
        Table(f"System{mark}", (*keys, "terms"), (overall,)),
    ]


def notes(output: dict[str, Any]) -> list[str]:
    """What the columns mean, and what to do about a series that fell short."""
    name, row = max(output["queues"].items(), key=lambda item: item[1]["load"])
    said = [
        "The cost is the weighted sum of the waits. Errors are estimates, in units of time.",
        f"The system is stable while every load is below 1. The highest is {row['load']:.4g}, at "
        f"{key_paths.join('queues', name)}.",
    ]
    if "conservation_residual" in output:
        said.append("The conservation residual is a check without the series: 0 for exact waits.")
    rows = output["queues"].values()
    if any(math.isnan(row["waiting_time"]) for row in rows):
        said.append("A wait is left out where its series sums to a negative number.")
    if any(math.isinf(row["error"]) for row in rows):
        said.append(
            "An infinite error means that the series is no guide to the wait. If arrivals come in "
            "long bursts that overload the server, no number of terms will help."
        )
    if not output["converged"]:
        said.append(
            f"{int(output['terms'])} terms did not reach the tolerance. Ask for more with --terms, "
            "or set a looser tolerance in the file."
        )
    return said
