"""Work whose counts vary, each from a new process with no compilation cache."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import processes, table

# Each prints the throughput at 10, 20, ..., 200 users.
LOAD_CURVE = """
from qjax import bcmp

nets = (bcmp.closed([[0.12], [0.04]], [n], 4.0, [4, 1]) for n in range(10, 201, 10))
print([bcmp.solve(net).throughput.item() for net in nets])
"""
LOAD_CURVE_IN_LINE = """
import numpy as np
from line_solver.api.pfqn import pfqn_mvald

def throughput(n):
    rates = np.minimum.outer([4, 1], np.arange(1.0, n + 1))
    return pfqn_mvald([[0.12], [0.04]], [n], [4.0], rates)[0].item()

print([throughput(n) for n in range(10, 201, 10)])
"""
_AGREEMENT = 1e-9

# Prints the seconds of the first solve and of the next 40. Neither includes the start of JAX.
MORE_SOLVES = """
import time
import jax
from qjax import {family}

def seconds(counts):
    start = time.perf_counter()
    for k in counts:
        jax.block_until_ready({family}.solve({family}.{model}))
    return time.perf_counter() - start

jax.devices()
print([seconds([0]), seconds(range(1, 41))])
"""
MODELS = {
    "one class of 10 to 210 users": "bcmp.closed([[0.12], [0.04]], [10 + 5 * k], 4.0, [4, 1])",
    "two classes of (10, 5) to (50, 15)": (
        "bcmp.closed([[0.12, 0.25], [0.04, 0.09]], [10 + k, 5 + k // 4], [4.0, 6.0], [4, 1])"
    ),
    "an open station of 11 to 51 servers": "bcmp.open([[3.0]], [10 / 3], [11 + k])",
    "a loss link of 30 to 430 units": "loss.Network([40.0, 8.0], 1.0, [[1, 5]], [30 + 10 * k])",
}

SIZING = """
[optimize]
minimize = "3 * stations.web.servers + 5 * stations.app.servers + 20 * stations.db.servers"
subject_to = ["classes.browse.response_time <= 0.25"]
[optimize.vary]
"stations.web.servers" = [1, 20]
"stations.app.servers" = [1, 40]
"stations.db.servers" = [1, 20]
"""
COMMANDS = {
    "C3: `qjax sweep` of the web shop over 20 populations": (
        "sweep shop.toml --vary classes.browse.population=10:200:20"
    ),
    "`qjax sweep` of the web shop over 10 × 16 × 6 server counts": (
        "sweep shop.toml --vary stations.web.servers=1:10 --vary stations.app.servers=1:16 "
        "--vary stations.db.servers=1:6"
    ),
    "`qjax optimize` of the web shop's three tiers, up to 20, 40 and 20 servers": (
        "optimize sizing.toml"
    ),
}
# The least of this many runs counts. Rivals take turns, so that a slow spell hits all.
TURNS = 3


def _best(folder: str, turns: int, *commands: list[str]) -> list[processes.Run]:
    """The quickest run of each, from an empty cache every time."""
    runs = [
        [processes.python(command, folder, tempfile.mkdtemp(dir=folder)) for command in commands]
        for _ in range(turns)
    ]
    return [min(own, key=lambda run: run.seconds) for own in zip(*runs, strict=True)]


def load_curve(folder: str, turns: int) -> str:
    own, line = _best(folder, turns, ["-c", LOAD_CURVE], ["-c", LOAD_CURVE_IN_LINE])
    for ours, theirs in zip(json.loads(own.output), json.loads(line.output), strict=True):
        if not abs(theirs - ours) <= _AGREEMENT * ours:
            raise SystemExit(f"C1: LINE gives a throughput of {theirs}, and qjax gives {ours}.")
    beside = (
        f"costs {table.figure(own.seconds / line.seconds)} × a process of LINE's pfqn_mvald "
        f"({table.duration(line.seconds)})"
    )
    name = "C1: a load curve of 20 points, the whole process"
    return table.row(name, table.duration(own.seconds), beside, "included", own.peak)


def more_solves(folder: str, name: str, model: str) -> str:
    family, _, model = model.partition(".")
    (run,) = _best(folder, 1, ["-c", MORE_SOLVES.format(family=family, model=model)])
    first, more = json.loads(run.output)
    beside = f"costs {table.figure(more / first)} × the first solve ({table.duration(first)})"
    name = f"C2: 40 more solves, {name}"
    return table.row(name, table.duration(more), beside, "included", run.peak)


def commands(folder: str, turns: int) -> Iterator[str]:
    shop = processes.example("web-shop")
    Path(folder, "shop.toml").write_text(shop, encoding="utf-8")
    Path(folder, "sizing.toml").write_text(shop.split("[optimize]")[0] + SIZING, encoding="utf-8")
    lines = "solve shop.toml", *COMMANDS.values()
    solve, *runs = _best(folder, turns, *(["-m", "qjax", *line.split()] for line in lines))
    for name, run in zip(COMMANDS, runs, strict=True):
        beside = (
            f"costs {table.figure(run.seconds / solve.seconds)} × `qjax solve` "
            f"({table.duration(solve.seconds)})"
        )
        yield table.row(name, table.duration(run.seconds), beside, "included", run.peak)


def rows(turns: int = TURNS) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield load_curve(folder, turns)
        for name, model in MODELS.items():
            yield more_solves(folder, name, model)
        yield from commands(folder, turns)
