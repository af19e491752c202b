"""The memory that each solver really takes, beside the estimate by which a model is refused."""

import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import table


def _workloads() -> dict[str, Callable[[], Any]]:
    from qjax import bcmp, control, loss, polling

    def demands(stations: int, classes: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(0.1, 1, (stations, classes))

    def links(capacity: int, **options: Any) -> loss.Network:
        uses = [[1, 0, 0, 1, 0, 1], [0, 1, 0, 1, 1, 0], [0, 0, 1, 0, 1, 1]]
        return loss.Network(np.full(6, capacity / 3), 1.0, uses, [capacity] * 3, **options)

    def cycle(servers: int, population: int) -> control.Network:
        return control.Network(
            np.roll(np.eye(servers), 1, 1), population, 1 + demands(servers, 1)[:, 0]
        )

    crowd, present = 4 * 10**6, np.arange(1.0, 2 * 10**6)
    impatient = {"discipline": "fcfs", "patience": 1.0, "limit": 2 * 10**6}
    return {
        "mean value analysis": lambda: bcmp.solve(bcmp.closed(demands(10, 4), [60] * 4, 1.0)),
        "convolution, closed": lambda: bcmp.solve(bcmp.closed(demands(5, 3), [100] * 3, 1.0, 4)),
        "convolution, open": lambda: bcmp.solve(bcmp.open([[1.0]], [crowd - 1e3], crowd)),
        "flow-equivalent": lambda: bcmp.solve(
            bcmp.closed(demands(3, 1), [len(present)], 1.0, rates={0: np.sqrt(present)})
        ),
        "abandonment": lambda: bcmp.solve(bcmp.open([[1.0]], [90.0], 100, **impatient)),
        "Schweitzer": lambda: bcmp.solve(
            bcmp.closed(demands(1500, 600), [5] * 600, 1e4), method="schweitzer"
        ),
        "covariances": lambda: bcmp.covariance(bcmp.closed(demands(4, 3), [70] * 3, 1.0, 2)),
        "Kaufman-Roberts": lambda: loss.solve(links(180)),
        "loss convolution": lambda: loss.solve(links(60, sources=[400] + [math.inf] * 5)),
        "power series": lambda: polling.solve(
            polling.System(np.full(5, 0.12), 1.0, 0.05, q=0.5), terms=32
        ),
        "control, sparse LU": lambda: control.solve(cycle(3, 500)),
    }


def _row(name: str) -> str:
    import jax

    from qjax._core import size_limits

    run, unit = _workloads()[name], 1 if sys.platform == "darwin" else 1024
    jax.numpy.zeros(1).block_until_ready()
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    with mock.patch.object(size_limits, "fits", wraps=size_limits.fits) as guard:
        jax.block_until_ready(run())
    taken = time.perf_counter() - start
    grown = unit * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    # The largest that the guard was asked about, and allowed. A solver may ask of others too.
    estimate = 8 * max(c.args[0] for c in guard.call_args_list if size_limits.fits(*c.args))
    beside = f"takes {table.figure(grown / estimate)} × the estimate ({table.megabytes(estimate)})"
    return table.row(
        f"Memory of {name}", table.duration(taken), beside, "included", table.megabytes(grown)
    )


def rows() -> Iterator[str]:
    """Each solver has a new process. Its memory is the rise of the peak, compiling included."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in pool.apply(_names):
            yield pool.apply(_row, (name,))


def _names() -> list[str]:
    return list(_workloads())
