"""Measure the percentiles of response times against simulation, on seeded networks of each kind.

    python -m benchmarks.percentile_error [--seed N] [--models N] [--events N] [KIND ...]

It prints the table of docs/waits.md. The kind `ciw` checks the simulation itself against Ciw.
"""

import argparse
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import simulation, table
from qjax import bcmp
from qjax._core.counts import Count

LEVELS = [50, 95, 99]
_STATIONS = 4
_DISCIPLINES = (["fcfs"] * 4, ["ps"] * 4, ["ps", "fcfs", "ps", "fcfs"])

Model = dict[str, Any]


def _most_users(classes: int) -> int:
    return 300 if classes == 1 else 30


def _model(rng: np.random.Generator, number: int, classes: str, moves: str = "") -> Model:
    """Four stations, and a class for each letter: closed, open or limited.

    The busiest station is offered 40% to 90% of what it can serve, and up to 130% if no class is
    open. The others are offered 20% to 100% of that. One station in eight gets 64 servers, and so
    acts as a delay.
    """
    size, discipline = (_STATIONS, len(classes)), _DISCIPLINES[number % 3]
    servers = rng.choice([1, 1, 1, 2, 2, 4, 8, 20], _STATIONS).astype(float)
    # Classes differ in their times wherever the product form lets them.
    time = np.where(np.equal(discipline, "ps")[:, None], np.exp(rng.uniform(-1.2, 1.2, size)), 1.0)
    model: Model = {"discipline": discipline}
    visits = np.ones(size)
    if moves == "visits":
        visits = rng.choice([0.3, 1, 1, 2, 2.5, 3, 5, 10], size)
        visits[0] = np.maximum(visits[0], 1)
    elif len(classes) > 1:
        visits[1:] = rng.random((_STATIONS - 1, len(classes))) < 0.75
    if moves in ("loops", "branches"):
        routing = np.stack([_routing(rng, moves, kind == "c") for kind in classes])
        onward = routing * np.array([np.arange(_STATIONS) >= (k == "c") for k in classes])[:, None]
        visits = np.linalg.inv(np.eye(_STATIONS) - onward)[:, 0].T
        model["routing"] = routing
    else:
        model["visits"] = visits
    flow = rng.dirichlet(np.full(len(classes), 3.0))
    busy = rng.uniform(0.2, 1, _STATIONS)
    busy *= rng.uniform(0.4, 0.9 if "o" in classes else 1.3) / busy.max()
    time *= (busy * servers / np.maximum((time * visits) @ flow, 0.05))[:, None]
    servers[1:][rng.random(_STATIONS - 1) < 1 / 6] = 64
    most = _most_users(len(classes))
    users = np.exp(rng.uniform(np.log(4), np.log(most), len(classes))).astype(int).tolist()
    closed = np.array([kind == "c" for kind in classes])
    return model | {
        "service_time": time,
        "servers": servers,
        "population": [n if kind == "c" else None for n, kind in zip(users, classes, strict=True)],
        "limit": [n if kind == "l" else None for n, kind in zip(users, classes, strict=True)],
        "think_time": closed * np.maximum(users / flow - (time * visits).sum(0), 0.1),
        "arrival_rate": ~closed * flow,
    }


def _routing(rng: np.random.Generator, moves: str, closed: bool) -> np.ndarray:
    """Random rows that lead only onward, or anywhere. A closed job ends at the first station."""
    rows = rng.dirichlet(np.full(_STATIONS, 0.6), _STATIONS)
    ends = rng.uniform(0.1, 0.5, _STATIONS) ** rng.uniform(1, 1.5)
    if moves == "branches":
        rows = np.triu(rows + 0.05, 1)
    if closed:
        rows[:, 0] = 0
    ends[0] = 0
    rows[0, 0] = 0
    rows *= ((1 - ends) / np.maximum(rows.sum(1), 1e-300))[:, None]
    if closed:
        rows[:, 0] = (1 - rows.sum(1)).round(14).clip(0)
    return rows


def _kind(classes: str, moves: str = "") -> Callable[[np.random.Generator, int], Model]:
    return lambda rng, number: _model(rng, number, classes, moves)


KINDS = {
    "tiers-closed": _kind("c"),
    "tiers-open": _kind("o"),
    "tiers-limited": _kind("l"),
    "classes-closed": _kind("cc"),
    "classes-open": _kind("ooo"),
    "classes-mixed": _kind("co"),
    "branches-closed": _kind("c", "branches"),
    "loops-open": _kind("o", "loops"),
    "loops-closed": _kind("c", "loops"),
    "loops-mixed": _kind("co", "loops"),
    "visits-open": _kind("o", "visits"),
    "visits-closed": _kind("c", "visits"),
    "visits-classes": _kind("cc", "visits"),
}


def _network(model: Model) -> bcmp.Network:
    """Its counts are values, so that the networks of a kind share their programs."""
    most = _most_users(len(model["population"]))
    counts = {
        name: [None if n is None else Count(n, 1, top) for n in model[name]]
        for name, top in (("population", most), ("limit", most), ("servers", 64))
    }
    return bcmp.Network(**model | counts, percentiles=LEVELS)


def _errors(model: Model, events: int) -> tuple[np.ndarray, float]:
    """The relative error of each percentile in the worst class, and the simulated p95's noise."""
    found = bcmp.solve(_network(model))
    if not found.converged:
        return np.full(len(LEVELS), np.inf), 0.0
    ours = np.array([[times[level] for level in LEVELS] for times in found.percentiles])
    samples = simulation.response_times(model, events)
    theirs = np.array([np.percentile(times, LEVELS) for times in samples])
    batches = [[np.percentile(part, 95) for part in np.array_split(x, 10)] for x in samples]
    noise = np.std(batches, axis=1, ddof=1) / math.sqrt(10) / theirs[:, 1]
    return abs(ours / theirs - 1).max(0), float(noise.max())


def _against_ciw(seed: int, events: int) -> None:
    for number in range(3):
        model = _model(np.random.default_rng([seed, number]), 0, "o", "loops")
        model["arrival_rate"] = 0.7 * model["arrival_rate"]
        ours = np.percentile(simulation.response_times(model, events)[0], 95)
        theirs = np.percentile(simulation.with_ciw(model, 40_000), 95)
        print(f"FCFS stations with loops: p95 is {ours:.4g}, and {theirs:.4g} in Ciw")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join([*KINDS, "ciw"]))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--models", type=int, default=12)
    parser.add_argument("--events", type=int, default=6 * 10**6)
    given = parser.parse_args()
    columns = "p95: median", "p95: largest", "Within 10%", "p50: largest", "p99: largest", "Noise"
    print(table.heading("Kind", *columns))
    for name in given.kinds or KINDS:
        if name == "ciw":
            _against_ciw(given.seed, given.events)
            continue
        rng = np.random.default_rng([given.seed, zlib.crc32(name.encode())])
        each = [_errors(KINDS[name](rng, k), given.events) for k in range(given.models)]
        (p50, p95, p99), noise = np.array([e for e, _ in each]).T, max(n for _, n in each)
        cells = [f"{x:.1%}" for x in (np.median(p95), p95.max(), p50.max(), p99.max(), noise)]
        close = f"{(p95 <= 0.1).sum()} of {len(p95)}"
        print(table.row(name, *cells[:2], close, *cells[2:]), flush=True)


if __name__ == "__main__":
    main()
