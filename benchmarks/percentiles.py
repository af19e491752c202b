"""A percentile with its gradient beside a solve of the means, and a stay's law beside LINE's."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import Race, seconds
from qjax import bcmp

DEMANDS, SERVERS, THINK = np.array([[0.02], [0.2], [0.05]]), [2, 16, 4], 4.0


def _tiers(discipline: str) -> Race:
    def network(x: jax.Array, **options: list[float]) -> bcmp.Network:
        return bcmp.closed(x[:3, None], [300], x[3], SERVERS, discipline=discipline, **options)

    def percentile(x: jax.Array) -> jax.Array:
        return bcmp.solve(network(x, percentiles=[95])).percentiles[0][95]

    point = jax.device_put(np.append(DEMANDS, THINK))
    means = jax.jit(lambda x: bcmp.solve(network(x)))
    return Race(
        f"3 {discipline.upper()} tiers, 300 users: p95 and its gradient",
        lambda x: jnp.append(*jax.value_and_grad(percentile)(x)),
        (point,),
        {},
        {"a solve of the means": lambda: means(point)},
    )


def _stay(users: int) -> Race:
    """LINE has the law of one stay at an FCFS station, with no gradient and no whole path."""
    from line_solver.api.pfqn.stdf import pfqn_stdf

    times, servers = np.linspace(0.1, 2, 10), np.array([2, 4, 1])

    def ours(demands: jax.Array) -> jax.Array:
        net = bcmp.closed(demands, [users], THINK, servers, discipline="fcfs")
        return bcmp.response_distribution(net, times, station=1).cdf

    def line() -> np.ndarray:
        arguments = np.array([users]), np.array([THINK]), servers, np.array([1]), 1 / DEMANDS, times
        return pfqn_stdf(DEMANDS, *arguments)[1, 0][:, 0]

    name = f"3 FCFS tiers, {users} users: a stay's distribution at 10 times"
    return Race(name, ours, (DEMANDS,), {}, tolerance=None, slow={"LINE": lambda: seconds(line)})


def races() -> Iterator[Race]:
    yield from map(_tiers, ("fcfs", "ps"))
    yield from map(_stay, (15, 60))
