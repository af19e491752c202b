"""What an algorithm takes and gives.

It works on chains, not classes: the traffic equations have already summed the classes of a chain
into one load (time for a visit × visits) at each of the M stations. Its results are for each unit
of load, so that a load of 0 needs no special case, and `solve` shares them out among the classes.
"""

from typing import NamedTuple, Protocol

import jax

from qjax._core.arrays import Values
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax.bcmp._model import Network

COVARIANCE_REMEDY = "Take single moments with bcmp.moment, or merge stations or classes."


class Impatience(NamedTuple):
    """The fields of `Solution` that Little's law does not give if customers leave unserved."""

    residence_time: jax.Array
    waiting_time: jax.Array
    abandonment: jax.Array


class Means(NamedTuple):
    """The means of L chains.

    Attributes:
        log_g: the log of the normalizing constant.
        throughput_factor: (L,) what turns a chain's visit ratios into visits per unit of time. It
            is the throughput of a closed chain, and the share of an open one's arrivals admitted.
        queue_per_load: (M, L) the mean number of customers, for each unit of load.
        busy_per_load: (M, L) the share of the servers that are busy, for each unit of load.
        waiting_per_load: (M, L) the mean number beyond the servers, for each unit of load.
        wait_probability: (M, L) that an arrival of the chain finds every server busy.
        blocking: (L,) the share of an open chain's arrivals that its limit turns away.
        cut, residual: as in `Solution`.
    """

    log_g: jax.Array
    throughput_factor: jax.Array
    queue_per_load: jax.Array
    busy_per_load: jax.Array
    waiting_per_load: jax.Array
    wait_probability: jax.Array
    blocking: jax.Array | None = None
    cut: Values | float = 0.0
    residual: Values | float = 0.0
    impatience: Impatience | None = None


class SecondMoments(NamedTuple):
    """Factorial moments of the counts X, for each unit of load. Thinking is station M + 1.

    Attributes:
        first: (M + 1, L) E[X_a] / load_a.
        second: (M + 1, L, M + 1, L) E[X_a·(X_b − δ_ab)] / (load_a·load_b).
    """

    first: jax.Array
    second: jax.Array


class Algorithm(Protocol):
    """A way to find the means. `NAME` is what `Solution.algorithm` reports."""

    NAME: str

    def applies(self, net: Network) -> bool:
        """Whether it can solve a network of this structure. No rate is read."""

    def cost(self, net: Network) -> Cost:
        """The memory and the work that `means` would take."""

    def means(self, net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
        """Solve for the chains' loads (M, L) and think times (L,). `checks` takes any failure."""


class ExactAlgorithm(Algorithm, Protocol):
    """One that also serves `covariance`, with no autodiff."""

    def second_moments_cost(self, net: Network) -> Cost | None:
        """What `second_moments` would take, or None if it cannot serve this network."""

    def second_moments(self, net: Network, load: jax.Array, think: jax.Array) -> SecondMoments:
        """The factorial moments of orders 1 and 2."""
