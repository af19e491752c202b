"""The mean waits, by Little's law from the mean queue lengths, and their derivatives."""

import dataclasses

import jax
import numpy as np

from qjax import psa
from qjax._core.arrays import (
    constant,
    namespace,
)
from qjax._core.solution import BaseSolution, label, solution
from qjax.polling import _zero_limits
from qjax.polling._model import System
from qjax.polling._series import Measure, summed


@solution
class Solution(BaseSolution):
    """The means of a polling system with s queues.

    Attributes:
        waiting_time: (s,) from arrival to the start of service. For a queue with no arrivals it
            is the wait that a first customer would have. Where a series that has not converged
            sums to a negative wait, it is NaN, and so is the length.
        queue_length: (s,) customers waiting or in service.
        error: (s,) the estimated absolute error of `waiting_time`. It is not a bound.
        converged: whether every error is within the tolerance. Under differentiation, that goes
            for the derivatives too.
        terms: the highest power of the series that was used.
        method: "series": the answer is as good as its `error`.
        algorithm: "power-series".
    """

    waiting_time: jax.Array
    queue_length: jax.Array
    error: jax.Array
    converged: jax.Array
    terms: jax.Array
    method: str = label("series")
    algorithm: str = label("power-series")


def _lengths(n: jax.Array, phase: jax.Array) -> jax.Array:
    return n


def _waits(system: System, length: jax.Array) -> jax.Array:
    return length / system.arrival_rate - system.mean_service


def _solution(system: System, found: psa.Estimate) -> Solution:
    length = system.arrival_rate * (found.value + system.mean_service)
    return Solution(found.value, length, found.error, found.converged, found.terms)


def solve(
    system: System,
    terms: int | None = None,
    *,
    tolerance: float | None = None,
    max_terms: int | None = None,
) -> Solution:
    """The mean waits by the power-series algorithm. It works under `jit`, `vmap` and derivatives.

    Args:
        terms: the highest power of the series. By default, terms are added until they suffice.
        tolerance: the relative error that counts as converged. By default that is 1e-3, but terms
            are added until the error is 1e-5.
        max_terms: where to stop adding terms. By default, at about a second's work.

    >>> from qjax import polling
    >>> found = polling.solve(polling.System([0.25, 0.25], 1.0, 0.5, q=0.0))
    >>> print(f"{found.waiting_time[0]:.4f}", found.converged)
    5.0000 True
    """
    measure = Measure(_lengths, _waits, _solution, is_wait=True)
    return summed(measure, system, terms, tolerance, max_terms)


def _where_smooth(system: System, found: psa.Estimate) -> psa.Estimate:
    """The derivatives, with NaN for those that do not exist."""
    lost = _zero_limits.kinked(constant(system))

    def marked(derivatives: System) -> System:
        where = namespace(derivatives, lost).where
        return derivatives._unchecked(
            mean_switchover=where(lost, np.nan, derivatives.mean_switchover)
        )

    return dataclasses.replace(found, value=marked(found.value), error=marked(found.error))


def jacobian(
    system: System,
    terms: int | None = None,
    *,
    tolerance: float | None = None,
    max_terms: int | None = None,
) -> psa.Estimate:
    """The derivatives of the mean waits in every parameter, with their estimated errors.

    `value` and `error` have the fields of a `System`, each with the waits on a first axis:
    `value.q[i, j]` is ∂W_i/∂q_j. The options are those of `solve`.
    """
    measure = Measure(_lengths, _waits, _where_smooth, derivatives=True)
    return summed(measure, system, terms, tolerance, max_terms)
