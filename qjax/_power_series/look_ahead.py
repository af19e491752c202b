"""How many terms a series needs before it has seen every change in the rates or in g that matters.

The term of order m involves only states with at most m customers. So up to order K, a queue with a
capacity of K has the very series of an unlimited queue, and the ε-algorithm sums that one exactly.
Three things make this last far beyond K terms:

- The conformal map spreads χ^K over the powers of θ, with negative binomial weights of mean
  K(1 + Gχ). The change arrives as a wave around that order, at about 2K for G = 1.
- The front of the wave grows geometrically, and the ε-algorithm extrapolates a growing sequence
  back to where it started from. It goes on giving the unlimited queue until the crest has passed.
- A change in a rate returns in further waves, as 1/(1 − χ^K) = 1 + χ^K + χ^2K + ... does. Between
  two waves the sums rest on a plateau that looks like a limit.

No test on the terms can tell what has not reached them. So the rates and g are read along a few
rays of states that go far beyond the grid, to find where they change and how likely that is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import device
from qjax._power_series import rate_blocks
from qjax._power_series.process import Process
from qjax._power_series.state_grid import regimes

# The counts along a ray: each one up to 256, then steps of about 5%.
_COUNTS = np.append(np.arange(256), np.geomspace(256, 10**5, 128).round()).astype(np.int32)
_STEPS = np.diff(_COUNTS)
# Changes at up to this many customers are within the fewest terms that can count as converged.
_NEAR = 4
# A bend below this share of a function's size is rounding.
_ROUNDING = 1e-11
# Where the rates give no bound on a queue's tail, it is taken to be this many times its mean.
_LONG_TAIL = 10


class Rays(NamedTuple):
    """R rays of K states: each queue growing alone, then beside one customer in every other queue,
    and last all queues growing together. One queue has only the first.

    Attributes:
        states: (R, K, s).
        seen, regime: what the rates see in each of C regimes, (C, s), and each state's regime.
    """

    states: np.ndarray
    seen: np.ndarray
    regime: np.ndarray


class Outlook(NamedTuple):
    """What lies along the rays. The K − 2 places are the counts that have two neighbours.

    Attributes:
        rate_changes, g_changes: (R, K − 2) and (R, K − 2, L), the number of customers at which
            the function leaves its course, or 0 where it does not.
        reach: (R, K − 2), a bound on the probability of getting that far along the ray.
        size: (K − 2, L), the largest |g| up to there.
        low, high: (L,), the least and the greatest g.
    """

    rate_changes: jax.Array
    g_changes: jax.Array
    reach: jax.Array
    size: jax.Array
    low: jax.Array
    high: jax.Array


@functools.lru_cache(maxsize=8)
def rays(queues: int, view: Callable[[np.ndarray], np.ndarray] | None) -> Rays:
    """The states at which to look ahead."""
    eye, counts = np.eye(queues, dtype=bool)[:, None], _COUNTS[:, None]
    states = np.where(eye, counts, 0)
    if queues > 1:
        together = np.broadcast_to(counts, states[:1].shape)
        states = np.concatenate([states, np.where(eye, counts, 1), together])
    seen, _, regime = regimes(states.reshape(-1, queues), view)
    return device(Rays(states, seen, regime.reshape(states.shape[:2])))


def _mixed(table: jax.Array) -> jax.Array:
    """One number for the last axis, with unequal weights so that changes in it do not cancel."""
    return table @ np.sqrt(2.0 + np.arange(table.shape[-1]))


def _largest_so_far(values: jax.Array) -> jax.Array:
    return jax.lax.cummax(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0), 1)[:, 2:]


def _bends(values: jax.Array) -> jax.Array:
    """Where functions (R, K, columns) leave their course, as flags (R, K − 2, columns).

    A constant, a power, a logarithm or an exponential bends less and less in relation to its size,
    and the early terms foretell the rest of it. A step, a corner or a soft threshold bends more
    than the function did just before.
    """
    turn = jnp.abs(jnp.diff(jnp.diff(values, axis=1) / _STEPS[:, None], axis=1))
    turn /= _largest_so_far(values) + np.finfo(float).tiny
    bend = turn / (_STEPS[1:] + _STEPS[:-1])[:, None]
    padded = jnp.pad(bend, [(0, 0), (2, 0), (0, 0)])
    before = jnp.maximum(padded[:, 1:-1], padded[:, :-2])
    sharper = (bend > 1.01 * before) & (turn * _STEPS[1:, None] > _ROUNDING)
    return sharper | (jnp.isfinite(values[:, 1:-1]) & ~jnp.isfinite(values[:, 2:]))


def _customers(bends: jax.Array, queues: int) -> jax.Array:
    """The number of customers at each flag, or 0."""
    levels = jnp.where(bends, _COUNTS[2:, None], 0)
    # On the last ray every queue holds that many. A change that one queue meets alone is not new.
    together = jnp.where(bends[:-1].any(0), 0, queues * levels[-1])
    levels = jnp.concatenate([levels[:-1], together[None]])
    return jnp.where(levels > _NEAR, levels, 0)


def _reach(arrival: jax.Array, departure: jax.Array) -> jax.Array:
    """`Outlook.reach`, from each queue's rates (R, K, s, P) in each phase.

    A queue is no longer than the birth-death chain that has its highest arrival rate and its lowest
    departure rate at each count, over the phases and over the rays on which it grows.
    """
    queues = arrival.shape[2]
    owner = np.arange(len(arrival))[:, None]
    grows = ((owner % queues == np.arange(queues)) | (owner == 2 * queues))[:, None, :, None]
    up = jnp.where(grows, arrival, 0.0).max((0, 3))[:-1]
    down = jnp.where(grows, departure, jnp.inf).min((0, 3))[1:]
    # A ratio that is infinite, or that a rate's being undefined hides, counts as very large.
    ratio = jnp.where(up <= 0, -1e6, jnp.nan_to_num(jnp.log(up / down), nan=1.0, posinf=30.0))
    logs = jnp.pad(jnp.cumsum(_STEPS[:, None] * ratio, 0), [(1, 0), (0, 0)])
    mass = jnp.exp(logs - logs.max(0)) * np.append(1, _STEPS)[:, None]
    tails = (jax.lax.cumsum(mass, 0, reverse=True) / mass.sum(0))[1:-1]
    return jnp.where(grows[..., 0], tails, 1.0).min(2)


def outlook(process: Process, along: Rays, g: jax.Array, factor: jax.Array) -> Outlook:
    """Read the rays. `g` (R, K, P or 1, L) is tabulated on them; `factor` multiplies arrivals."""
    s = process.queues
    arrival, departure, change = rate_blocks.tables(process, along.seen)
    every = jnp.concatenate([arrival, departure, change[:, None]], 1)
    rates = _mixed(every.reshape(*every.shape[:2], -1))[along.regime]
    return Outlook(
        rate_changes=_customers(_bends(rates).any(2, keepdims=True), s)[..., 0],
        g_changes=_customers(_bends(_mixed(jnp.moveaxis(g, 2, 3))), s),
        reach=_reach(factor * arrival.sum(3)[along.regime], departure.sum(3)[along.regime]),
        size=_largest_so_far(jnp.abs(g).max(2)).max(0),
        low=jnp.nanmin(g, (0, 1, 2)),
        high=jnp.nanmax(g, (0, 1, 2)),
    )


def terms_needed(
    ahead: Outlook, allowed: jax.Array, customers: jax.Array | None, delay: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The terms (L,) that each g needs, and over how many terms its estimates must agree.

    Args:
        allowed: (L,), the error that each E[g] may have.
        customers: the mean total, or None if `reach` is exact, as for a birth-death process.
        delay: Gχ.
    """
    counts, reach = _COUNTS[1:-1], ahead.reach
    if customers is not None:
        # One phase without service makes the bound 1 everywhere, however short the queues are.
        guess = jnp.exp(-counts / (_LONG_TAIL * (1 + jnp.nan_to_num(jnp.abs(customers)))))
        reach = jnp.where(reach > 0.5, guess, reach)

    def deepest(changes: jax.Array, wave: int) -> jax.Array:
        # Each wave is smaller than the last by about the probability of reaching the change.
        effect = (reach**wave * (1 + counts))[..., None] * ahead.size
        return jnp.where(effect > allowed, changes, 0).max((0, 1))

    rate_changes = ahead.rate_changes[..., None]
    first = deepest(jnp.maximum(rate_changes, ahead.g_changes), 1)
    # The first wave must have passed, by three standard deviations. If there are more, the
    # estimates must agree over a whole period between waves, after the first crest.
    passed = first * (1 + delay) + 3 * jnp.sqrt(first * delay * (1 + delay))
    period = deepest(rate_changes, 2) * (1 + delay)
    return jnp.maximum(passed, 2 * period), period.max()
