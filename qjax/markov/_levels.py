"""Cut each variable that has no bound, at a level that grows until the result settles."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qjax._core.arrays import Values, host, is_traced, known, untraced
from qjax._core.errors import ModelError, TooLargeError, UnstableError
from qjax.markov._functions import Function
from qjax.markov._listing import Listing
from qjax.markov._model import Chain

# The relative error from a cut at which a result counts as converged.
MOST_EXCESS = 1e-8
# Growth aims lower, since derivatives feel the cut more. An iteration cannot see so small a mass.
_SETTLED = {"elimination": 1e-12, "iteration": 1e-9}
# The first levels give about this many states, and are at least this high.
_FIRST_STATES, _LEAST_LEVEL = 256, 16
# Growth stops short of this many states. It stops sooner where more would probably not help: if
# the mass at the edge does not fall, or if it is negligible and the search is only making sure.
_MOST_STATES, _MOST_IN_VAIN = 2**21, 2**16


class Outcome(NamedTuple):
    """A result at some levels, and what the cut of each of the U unbounded variables does to it.

    Attributes:
        edge: (U,) the probability of the states in which that cut stops an event.
        excess: (U,) an estimate of the relative error that it causes.
        blind: whether the result may lie wholly beyond the cuts.
        flattening: (U,) whether the tail decays ever more slowly, so that it may rise again.
    """

    result: Any
    edge: Values
    excess: Values
    blind: Any = False
    flattening: Any = False


def flattening(listing: Listing, distribution: np.ndarray) -> np.ndarray:
    """Whether each tail's decay, at its present trend, would end by eight times the level.

    A chain such as ALOHA looks stable up to a backlog that it hardly ever reaches, and then never
    returns. The mass at a low cut is tiny there, and only this trend warns of what lies beyond.
    """
    found = []
    for name, level in listing.level.items():
        bands = listing.states[:, listing.variables.index(name)] // max(level // 8, 1)
        masses = np.bincount(bands, distribution, 8)[2:7:2]
        with np.errstate(all="ignore"):
            early, late = -np.diff(np.log(masses))
            found.append(masses.all() and early - late > late / 32)
    return np.array(found, bool)


def settle(
    chain: Chain,
    stop: Mapping[str, Function],
    tabulate: Callable[[Listing], Any],
    compute: Callable[[Listing, Any], Outcome],
) -> tuple[Listing, Outcome]:
    """compute(listing, tabulate(listing)) at the chain's own levels, or at ones that suffice.

    Args:
        stop: the conditions that end a passage.
        tabulate: evaluates the user's functions. Under `jax.grad` the search reads just their
            values, and only the last level is differentiated.
    """
    free = [v for v, bound in chain.state.items() if bound == math.inf and v not in chain.level]
    listing = chain._list(_first_levels(chain, free) | dict(chain.level), stop)
    tables, before = tabulate(listing), None
    while free:
        if (values := known(tables)) is None:
            raise ModelError(
                f"{free[0]} has no bound, and under jit or vmap its cut cannot grow. Fix it with "
                f"Chain(..., level={{{free[0]!r}: 500}}), for example at the level that a plain "
                "markov.solve reports for the heaviest load. converged then says if it sufficed."
            )
        with untraced():
            outcome = host(compute(listing, values))
        following = _grown(chain, stop, listing, free, outcome, before)
        if following is None:
            if not is_traced(tables):
                return listing, outcome
            break
        listing, tables, before = following, tabulate(following), outcome
    return listing, compute(listing, tables)


def _first_levels(chain: Chain, free: list[str]) -> dict[str, int]:
    others = math.prod(chain.level.get(v, n) + 1 for v, n in chain.state.items() if v not in free)
    even = max(_LEAST_LEVEL, int((_FIRST_STATES // others) ** (1 / max(len(free), 1))))
    return {
        v: max(
            even, 2 * chain.start[v], *(4 * abs(e.change.get(v, 0)) for e in chain.events.values())
        )
        for v in free
    }


def _grown(
    chain: Chain,
    stop: Mapping[str, Function],
    listing: Listing,
    free: list[str],
    outcome: Outcome,
    before: Outcome | None,
) -> Listing | None:
    """The listing at the next levels, or None if these suffice or are the last to be tried."""
    names, level = list(listing.level), np.array([*listing.level.values()])
    may_grow = np.isin(names, free) & listing.edge.any(0)
    unsettled = may_grow & ~(outcome.excess <= _SETTLED[listing.algorithm])
    growing = unsettled | (may_grow & (outcome.blind | outcome.flattening))
    if not growing.any():
        return None
    # In a stable chain the edge ends up with far less than its even share of the probability.
    piled = unsettled & (outcome.edge * level > 0.1)
    stuck = before is not None and (piled & (outcome.edge >= before.edge * 0.999)).any()
    factor = 2.0 if growing.sum() <= 2 else 1.5
    most = _MOST_IN_VAIN if stuck or not unsettled.any() else _MOST_STATES
    if piled.any() and not listing.narrow:
        most = min(most, _MOST_STATES // 8)
    if len(listing) * factor ** growing.sum() <= most or before is None:
        higher = np.where(growing, factor * level, level).astype(int).tolist()
        try:
            return chain._list(dict(zip(names, higher, strict=True)), stop)
        except TooLargeError:
            pass
    if piled.any():
        k = int(np.argmax(piled * outcome.edge * level))
        raise UnstableError(
            f"The chain seems unstable: {names[k]} grows without end. Cut at {level[k]:,}, it has "
            f"a probability of {outcome.edge[k]:.3g} at that edge. Lower the rates that raise "
            f"{names[k]}, or give it a bound."
        )
    return None
