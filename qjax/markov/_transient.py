"""Expectations at given times, from a chain's first state."""

import math
from typing import Any

import numpy as np

from qjax._core import size_limits, validate
from qjax._core.arrays import (
    ArrayLike,
    Values,
    constant,
    device,
    host,
    known,
    magnitude,
    namespace,
    ratio,
    untraced,
)
from qjax._core.errors import ModelError
from qjax._core.validate import no_message
from qjax._ctmc import transient as methods
from qjax.markov import _classes, _long_run
from qjax.markov._classes import Prepared
from qjax.markov._functions import Function
from qjax.markov._levels import MOST_EXCESS, Outcome, settle
from qjax.markov._listing import Listing
from qjax.markov._model import Chain, require_chain
from qjax.markov._solve import Expectation

# Up to this many states a chain is squared. A larger one is squared only if that is known to pay.
_SQUARED = 200
# Rounds of steps that a program has room for, when the rates or times are unknown to it.
_TRACED_ROUNDS = 32
# A product of dense matrices does about this many operations in the time of one sparse entry.
_BLAS = 50


def checked_times(times: ArrayLike) -> Values:
    """Times as an array with at most one axis."""
    times = validate.floats("times", times)
    if times.ndim > 1:
        raise ModelError(f"times has shape {times.shape}. Give one time, or a list of them.")
    if (values := known(times)) is not None:
        validate.Checks().nonnegative(values.ravel(), lambda k: f"times[{k}]")
    return times


def _means(chain: methods.Transitions, f: Values, times: Values) -> tuple[Values, Values]:
    """The means (T, K) by the cheaper method, and their relative rounding."""
    size, plain = len(f), known((chain, times))
    rounds, squared = _TRACED_ROUNDS, size <= _SQUARED
    if plain is not None:
        jumps = min(float(methods.fastest(plain[0], size) * plain[1].max()), 1e300)
        steps = int(methods.steps_for(np.array(jumps)))
        rounds = 1 << (steps // methods.RUN**2).bit_length()
        products = len(times) * (methods.TERMS + math.ceil(math.log2(jumps + 8)))
        what = f"{size:,} states over {size_limits.figure(int(jumps))} jumps of the fastest"
        cost = size_limits.Cost(what, "Ask for an earlier time, or slow the fastest events.")
        vectors = (2 * methods.RUN + rounds) * size + 4 * rounds * methods.RUN**2 * f.shape[1]
        costs = {
            False: cost._replace(numbers=vectors, work=steps * (1000 + 4 * len(chain.source))),
            True: cost._replace(numbers=150 * size**2, work=products * size**3 // _BLAS),
        }
        squared = squared or size_limits.cheapest(costs)
    eps = np.finfo(float).eps
    with untraced(chain, f, times):
        if squared:
            return host(methods.by_squaring(chain, f, times)), np.full(len(times), 1000 * eps)
        steps_taken = methods.steps_for(methods.fastest(chain, size) * constant(times))
        return host(methods.by_steps(chain, f, times, rounds)), 16 * eps * steps_taken


def at_times(listing: Listing, prepared: Prepared, f: Values, times: Values) -> Outcome:
    """The `Expectation` of a table (S, ...).

    The chain is stopped at the edge of each cut. So the probability there is that of having met
    the cut at all, and every other path is exact.
    """
    xp, on_edge = namespace(prepared, f, times), np.asarray(listing.edge.any(1))
    moving = (listing.source != listing.target) & ~on_edge[listing.source]
    ends = listing.source[moving], listing.target[moving]
    chain = methods.Transitions(*ends, prepared.rates[moving], listing.start)
    flat, count = f.reshape(len(f), -1), math.prod(f.shape[1:])
    columns = xp.column_stack([flat, magnitude(constant(flat)), listing.edge, on_edge])
    nothing = np.zeros((0, columns.shape[1])), np.zeros(0)
    means, rounding = _means(chain, columns, times.ravel()) if times.size else nothing
    size, edge, cut = constant(
        (means[:, count : 2 * count], means[:, 2 * count : -1], means[:, -1])
    )
    # A function such as a count keeps growing beyond the edge, so its largest value counts twice.
    largest = 2 * magnitude(constant(flat)).max(0)
    error = rounding[:, None] * size + cut[:, None] * largest
    relative = xp.max(ratio(largest, xp.maximum(size, 1e-300 * largest)), 1, initial=0.0)
    excess = xp.max(edge * relative[:, None], 0, initial=0.0)
    converged = (excess <= MOST_EXCESS).all() & xp.isfinite(means).all()
    shape = times.shape + f.shape[1:]
    value: Any = means[:, :count].reshape(shape)
    result = Expectation(value, error.reshape(shape), converged, xp.max(cut, initial=0.0))
    checks = validate.Checks()
    if xp is not np:
        checks.refuse(~(prepared.sound & xp.isfinite(f).all()), no_message)
    # However much mass meets the edge by some time, that is no sign of instability.
    return Outcome(checks.guard(result, (prepared.rates, f)), 0 * excess, excess, ~f.any())


def transient(chain: Chain, f: Function, times: ArrayLike) -> Expectation:
    """The mean of f(s, p) at each of these times, from the chain's `start`.

    It is differentiable in the parameters and the times, and the chain need not be stable. `cut` is
    the probability of meeting a cut by the last time.

    The work grows with the last time, times the fastest total rate. Under `jit` or `vmap`, a chain
    of over 200 states gives NaN where that product passes 127,000.

    >>> from qjax import markov
    >>> part = markov.Chain({"failed": 1}, {"fail": markov.Event(2.0, {"failed": 1})})
    >>> print(markov.transient(part, lambda s, p: s["failed"], [0.0, 0.5]).value.round(6))
    [0.       0.632121]
    """
    require_chain(chain)
    times = checked_times(times)

    def tabulate(listing: Listing) -> Any:
        prepared = _classes.prepare(chain, listing, chain._rates(listing), long_run=False)
        return prepared, _long_run.table(chain, listing, f, "f"), times

    return device(settle(chain, {}, tabulate, lambda at, x: at_times(at, *x))[1].result)
