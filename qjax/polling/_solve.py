"""Mean waits, their derivatives, and the distribution of each queue's length."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax import psa
from qjax._core import validate
from qjax._core.arrays import (
    ArrayLike,
    Values,
    constant,
    device,
    host,
    is_traced,
    namespace,
    untraced,
)
from qjax._core.errors import ModelError
from qjax.polling import _conservation, _model, _process, _zeros
from qjax.polling._model import System
from qjax.psa._expectation import Assurance, run

# Without a tolerance, terms are added until the first relative error, and the second is enough.
AIM, ENOUGH = 1e-5, 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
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
    """

    waiting_time: jax.Array
    queue_length: jax.Array
    error: jax.Array
    converged: jax.Array
    terms: jax.Array


class _Series(NamedTuple):
    """What to sum, and how far. All of it is static."""

    g: Callable[[jax.Array, jax.Array], Any]
    then: Callable[[System, jax.Array], Any]
    terms: int | None
    max_terms: int | None
    derivatives: bool = False
    held_to_the_law: bool = False


def _held_to_the_law(system: System, found: psa.Estimate, tolerance: Any) -> psa.Estimate:
    """The waits, with errors no smaller than the conservation law shows."""
    xp, wait = namespace(system, found.value, tolerance), constant(found.value)
    with np.errstate(all="ignore"):
        least = _conservation.least_error(system, wait)
        error = xp.fmax(found.error, least * abs(wait))
    return dataclasses.replace(found, error=error, converged=found.converged & ~(least > tolerance))


def _summed(series: _Series, system: System, tolerance: Values | None) -> psa.Estimate:
    g, then, terms, max_terms, derivatives, held_to_the_law = series
    raised = _zeros.raised(system)
    tolerance, aim = (ENOUGH, AIM) if tolerance is None else (tolerance, tolerance)
    # No measure is negative, and a tail probability is summed per arrival. A false limit needs a
    # long phase in which a queue is served, but too slowly: a burst, or a route that avoids it.
    highest = 1 / constant(raised.arrival_rate) if isinstance(g, _Above) else np.inf
    assurance = Assurance((0.0, highest), branches=not _conservation.applies(system))
    found = run(
        _process.unchecked(raised),
        g,
        terms,
        derivatives,
        tolerance=tolerance,
        aim=aim,
        max_terms=max_terms,
        then=then,
        stable=True,
        assurance=assurance,
    )
    found = host(found)
    if held_to_the_law:
        found = _held_to_the_law(constant(raised), found, tolerance)
    bias = _zeros.bias(system)
    # A value that was withheld as NaN keeps its infinite error.
    fmax = namespace(found, bias).fmax
    error = jax.tree.map(
        lambda e, x: fmax(e, e + bias * abs(x)), found.error, constant(found.value)
    )
    return dataclasses.replace(found, error=error)


def _evaluate(series: _Series, finish: Any, system: System, tolerance: Values | None) -> Any:
    checks = _model.stable(system)
    found = _summed(series, system, tolerance)
    result = checks.guard(finish(system, dataclasses.replace(found, terms=None)), system)
    return dataclasses.replace(result, terms=found.terms)


_traced = jax.jit(_evaluate, static_argnums=(0, 1))


def require_tolerance(value: ArrayLike) -> Values:
    """A relative error that can be asked for."""
    tolerance = validate.floats("tolerance", value, ())
    if not is_traced(tolerance) and not 0 < tolerance < 1:
        raise ModelError(f"tolerance is {tolerance:g}. Give a number between 0 and 1, like 1e-6.")
    return tolerance


def _run(series: _Series, finish: Any, system: System, tolerance: Any) -> Any:
    system = _model.require_system(system)
    if series.terms is not None:
        series = series._replace(terms=validate.count("terms", series.terms, 1))
    if series.max_terms is not None:
        series = series._replace(max_terms=validate.count("max_terms", series.max_terms, 1))
    if tolerance is not None:
        tolerance = require_tolerance(tolerance)
    if not is_traced(system):
        _model.stable(system)
    if is_traced(system, tolerance):
        return _traced(series, finish, system._unchecked(queue_names=None), tolerance)
    with untraced():
        return device(_evaluate(series, finish, system, tolerance))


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
    series = _Series(_lengths, _waits, terms, max_terms, held_to_the_law=True)
    return _run(series, _solution, system, tolerance)


def solve_by_series_alone(system: System) -> Solution:
    """The waits of `solve`, with the series' own `error` and `converged`.

    A checker needs those: an error that grows with the law's residual would excuse wrong waits.
    """
    return _run(_Series(_lengths, _waits, None, None), _solution, system, None)


def _slopes(system: System, found: psa.Estimate) -> psa.Estimate:
    lost = _zeros.kinked(constant(system))

    def marked(slopes: System) -> System:
        where = namespace(slopes, lost).where
        return slopes._unchecked(mean_switchover=where(lost, np.nan, slopes.mean_switchover))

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
    series = _Series(_lengths, _waits, terms, max_terms, derivatives=True)
    return _run(series, _slopes, system, tolerance)


# Each measure below is of the order of its queue's arrival rate. Dividing that out of the series
# and multiplying it back keeps a queue with no arrivals at exactly 0.
def _per_arrival(system: System, mean: jax.Array) -> jax.Array:
    return mean / system.arrival_rate


def _all_arrivals(system: System, found: psa.Estimate) -> psa.Estimate:
    rate = system.arrival_rate
    return dataclasses.replace(found, value=rate * found.value, error=rate * found.error)


@dataclasses.dataclass(frozen=True)
class _Power:
    order: int

    def __call__(self, n: jax.Array, phase: jax.Array) -> jax.Array:
        return n.astype(float) ** self.order


def moment(
    system: System,
    order: int,
    terms: int | None = None,
    *,
    tolerance: float | None = None,
    max_terms: int | None = None,
) -> psa.Estimate:
    """E[N_i^order], shape (s,), where N_i counts the customer in service too.

    The options are those of `solve`.
    """
    g = _Power(validate.count("order", order, 1))
    series = _Series(g, _per_arrival, terms, max_terms)
    return _run(series, _all_arrivals, system, tolerance)


@dataclasses.dataclass(frozen=True)
class _Above:
    lengths: tuple[int, ...]
    shape: tuple[int, ...]

    def __call__(self, n: jax.Array, phase: jax.Array) -> jax.Array:
        return n > np.reshape(self.lengths, (*self.shape, 1))


def tail(
    system: System,
    lengths: ArrayLike,
    terms: int | None = None,
    *,
    tolerance: float | None = None,
    max_terms: int | None = None,
) -> psa.Estimate:
    """P(N_i > k) for each k of `lengths`, with the queues on a last axis.

    The series of P(N_i > k) starts at power k + 1, so it needs well over k terms. The options are
    those of `solve`.
    """
    if is_traced(lengths):
        raise ModelError("lengths is traced, but it sets what is computed. Pass plain integers.")
    listed = np.asarray(lengths, object)
    counts = tuple(validate.count("lengths", k) for k in listed.flat)
    if not counts:
        raise ModelError("lengths is empty. Give at least one queue length.")
    series = _Series(_Above(counts, listed.shape), _per_arrival, terms, max_terms)
    return _run(series, _all_arrivals, system, tolerance)
