"""First passages: how long a chain takes to reach a set of states, and whether it ever does.

A chain that returns to its start at the rate c after each passage spends a mean time 1/c at the
target for each passage that gets there. So the stationary distribution of that chain gives the mean
time and the probability of a passage, with the accuracy and the derivatives of any other mean.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax._core.arrays import ArrayLike, Values, constant, device, known, namespace, ratio
from qjax._core.errors import ModelError
from qjax.markov import _classes, _long_run
from qjax.markov._functions import Function
from qjax.markov._levels import MOST_EXCESS, Outcome, settle
from qjax.markov._listing import Listing
from qjax.markov._long_run import LongRun
from qjax.markov._model import Chain, require_chain
from qjax.markov._solve import Expectation, cut_of
from qjax.markov._transient import at_times, checked_times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Passage:
    """The time until a chain first meets a condition.

    Attributes:
        mean: its mean. It is infinite unless `probability` is 1.
        cdf: (T,) the probability that it is at most each of the given times.
        probability: that the chain ever meets the condition.
        converged: whether all three are accurate, and each cut is high enough.
        cut: the share of the time that a passage spends where a cut stops an event.
    """

    mean: jax.Array
    cdf: jax.Array
    probability: jax.Array
    converged: jax.Array
    cut: jax.Array


class _Cycle(NamedTuple):
    mean: Any
    probability: Any
    error: Any  # of the probability
    converged: Any
    cut: Any
    cdf: Any = None


def _cycle(solved: LongRun, _: None) -> Outcome:
    xp, listing, prepared = namespace(solved.distribution), solved.listing, solved.prepared
    arrived, lost = listing.stopped[:, 0], prepared.stray & prepared.visited
    shares = solved.mean(1.0 * xp.column_stack([arrived, lost, ~(arrived | prepared.stray)]))
    there, under_way = shares.value[0], shares.value[2]
    # A stray state that is not visited has no probability, but that may have a derivative.
    ends = there + solved.distribution @ (1.0 * prepared.stray)
    # A cut can make a dead end of its edge, which says nothing of the chain itself.
    by_cut = (lost & listing.edge.any(1)).any() & (shares.value[1] <= MOST_EXCESS * there)
    finite = (there > 0) & (by_cut | ~lost.any())
    mean = xp.where(finite, ratio(under_way, solved.restart * there), np.inf)
    probability = ratio(there, ends)
    chance, error = constant((probability, shares.error))
    error = ratio((1 - chance) * error[0] + chance * error[1], constant(ends))
    # A passage so rare that its share underflows has no mean in floats.
    converged = shares.converged & (ends > 1e-300)
    blind = ~(arrived & prepared.visited).any()
    result = _Cycle(mean, probability, error, converged, ratio(cut_of(solved), under_way))
    # Where the target lies beyond a cut, all the probability is stray and says nothing of that cut.
    return Outcome(result, solved.edge * ~blind, shares.excess * ~blind, blind)


def _first_passage(
    chain: Chain, stop: Mapping[str, Function], times: Values | None, algorithm: str | None
) -> tuple[Listing, Outcome]:
    require_chain(chain)
    algorithm = _long_run.choose(algorithm)

    def tabulate(listing: Listing) -> Any:
        return _classes.prepare(chain, listing, chain._rates(listing)), times

    def compute(listing: Listing, tables: Any) -> Outcome:
        outcome = _long_run.run(_cycle, listing, tables[0], None, algorithm)[0]
        if times is None:
            return outcome
        early = at_times(listing, tables[0], 1.0 * listing.stopped[:, 0], tables[1])
        converged = outcome.result.converged & early.result.converged
        return outcome._replace(
            result=outcome.result._replace(cdf=early.result.value, converged=converged),
            excess=namespace(outcome, early).maximum(outcome.excess, early.excess),
        )

    return settle(chain, stop, tabulate, compute)


def _cuts(listing: Listing) -> str:
    cut = [
        f"{name} = {n:,}"
        for k, (name, n) in enumerate(listing.level.items())
        if listing.edge[:, k].any()
    ]
    return f" up to the cut at {', '.join(cut)}" * bool(cut)


def passage(
    chain: Chain, until: Function, times: ArrayLike = (), algorithm: str | None = None
) -> Passage:
    """The time from the chain's `start` until the condition until(s) first holds.

    It is 0 if the condition holds at the start. The results are differentiable like `solve`. A
    target that cannot be reached is refused, or gives NaN under `jit`.

    >>> from qjax import markov
    >>> pair = markov.Chain(
    ...     {"down": 2},
    ...     {
    ...         "fail": markov.Event(lambda s, p: 0.01 * (2 - s["down"]), {"down": 1}),
    ...         "mend": markov.Event(1.0, {"down": -1}),
    ...     },
    ... )
    >>> print(f"{markov.passage(pair, lambda s: s['down'] == 2).mean:.1f}")
    5150.0
    """
    listing, outcome = _first_passage(chain, {"until": until}, checked_times(times), algorithm)
    if known(outcome.blind):
        raise ModelError(
            f"until holds in no state that the chain can reach from {listing.label(listing.start)}"
            f"{_cuts(listing)}. Check the condition, the bounds, and any rate of 0."
        )
    found, xp = outcome.result, namespace(outcome)
    mark = xp.where(outcome.blind, np.nan, 1.0)
    mean, cdf, probability = (mark * x for x in (found.mean, found.cdf, found.probability))
    return device(Passage(mean, cdf, probability, found.converged & ~outcome.blind, found.cut))


def absorption(
    chain: Chain, target: Function, avoid: Function | None = None, algorithm: str | None = None
) -> Expectation:
    """The probability that the chain ever meets target(s), from its `start`, before avoid(s).

    For an absorbing state or a closed class, that is the probability of ending there. It is 0 for a
    target that cannot be reached. Where both conditions hold, the target counts.

    >>> from qjax import markov
    >>> walk = markov.Chain(
    ...     {"n": 4},
    ...     {"up": markov.Event(1.0, {"n": 1}), "down": markov.Event(1.0, {"n": -1})},
    ...     start={"n": 1},
    ... )
    >>> top = markov.absorption(walk, lambda s: s["n"] == 4, avoid=lambda s: s["n"] == 0)
    >>> print(f"{top.value:.6f}")
    0.250000
    """
    stop = {"target": target} | ({} if avoid is None else {"avoid": avoid})
    listing, outcome = _first_passage(chain, stop, None, algorithm)
    found = outcome.result
    # The target may lie beyond a cut.
    converged = found.converged & ~(outcome.blind & listing.edge.any())
    return device(Expectation(found.probability, found.error, converged, found.cut))
