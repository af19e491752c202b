"""A Markov chain's results, laid out for reading."""

from typing import Any

from qjax._core import key_paths
from qjax._core.wording import plural
from qjax.files._family import Table


def tables(output: dict[str, Any]) -> list[Table]:
    """The measures first, since they are what the file asks for."""
    measures, errors = output.get("measures", {}), output.get("errors", {})
    rows = tuple(
        (name, value, f"{errors[name]:.1g}" if name in errors else "-")
        for name, value in measures.items()
    )
    events = tuple((name, row["throughput"]) for name, row in output["events"].items())
    means = tuple((name, row["mean"]) for name, row in output["state"].items())
    return [
        *[Table("Measures", ("measure", "value", "error"), rows)] * bool(rows),
        Table("Events", ("event", "throughput"), events),
        Table("State", ("variable", "mean"), means),
    ]


def notes(output: dict[str, Any]) -> list[str]:
    """How the chain was solved, and where it was cut."""
    if "algorithm" not in output:
        return []
    said = [f"The chain has {plural(output['states'], 'state')}, solved by {output['algorithm']}."]
    if output["algorithm"] == "iteration":
        said.append(
            "An iteration checks the digits of the measures only. State a tiny throughput as a "
            "measure, its rate times its condition, before you rely on it."
        )
    if level := output.get("level"):
        cuts = " and ".join(f"{key_paths.join(name)} = {n:,}" for name, n in level.items())
        said.append(f"It is cut at {cuts}, where it has a probability of {output['cut']:.2g}.")
        if not output["converged"]:
            said.append("It may be unstable, or need a higher cut, which a [level] table sets.")
    return said
