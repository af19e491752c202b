"""A controlled network's results, laid out for reading."""

from typing import Any

from qjax.files._family import Table

BY_SERVER = ("throughput", "queue_length", "response_time", "utilization", "mean_rate")
COSTS = ("cost", "customer_average", "time_average")
_STATES_SHOWN = 10


def tables(output: dict[str, Any]) -> list[Table]:
    """The totals, the servers and the likeliest states."""
    totals = [(key, output[key]) for key in ("throughput", *COSTS[1:]) if key in output]
    servers = [(name, *map(row.get, BY_SERVER)) for name, row in output["servers"].items()]
    likeliest = sorted(output["distribution"].items(), key=lambda pair: -pair[1])
    title = "States" if len(likeliest) <= _STATES_SHOWN else "Likeliest states"
    order = "-".join(output["servers"])
    return [
        Table("Network", ("result", "value"), tuple(totals)),
        Table("Servers", ("server", *BY_SERVER), tuple(servers)),
        Table(title, (order, "distribution"), tuple(likeliest[:_STATES_SHOWN])),
    ]


def notes(output: dict[str, Any]) -> list[str]:
    """Sentences that a reader of the results should see."""
    if "cost" not in output:
        return []
    return [
        "customer_average is the cost per completion at any server, and time_average the cost "
        f"per unit of time. The path cost names the {output['criterion']}_average."
    ]
