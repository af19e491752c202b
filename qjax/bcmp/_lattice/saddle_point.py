"""Scale each chain so that the convolution works on probabilities of ordinary size.

Multiplying chain l's loads by x_l changes no measure, and multiplies G by Π x_l^N_l. Think of the
stations as independent open queues with those loads. The scaled G is then the probability that they
hold exactly the population N, which is largest at the x where they hold N on average. That x is the
saddle point of G's generating function, and in y = log x it minimizes the convex function

    Σ_i log(the sum of station i's series) + the delays' load − N·y

whose gradient is the mean count less N, and whose Hessian is the covariance of the counts. Newton's
method finds it. The scale only prevents underflow, so a rough minimum is enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_MOST_STEPS = 400


class _NewtonState(NamedTuple):
    """The search for y. A move is halved until it lowers the objective."""

    best: jax.Array
    value: jax.Array
    move: jax.Array
    # Newton's decrement at `best`: about twice what the objective can still fall by.
    decrement: jax.Array
    iteration: jax.Array


class Moments(NamedTuple):
    """The log of a sum of weights over counts, and the count's mean and variance under them."""

    log_total: jax.Array
    mean: jax.Array
    variance: jax.Array


def _moments(logs: jax.Array, counts: jax.Array, spread: jax.Array | float = 0.0) -> Moments:
    if logs.shape[-1] == 1:
        return Moments(logs[..., 0], counts[..., 0], (spread + jnp.zeros_like(logs))[..., 0])
    peak = logs.max(-1, keepdims=True)
    weights = jnp.exp(logs - peak)
    total = weights.sum(-1)
    mean = (weights * counts).sum(-1) / total
    variance = (weights * ((counts - mean[..., None]) ** 2 + spread)).sum(-1) / total
    return Moments(peak[..., 0] + jnp.log(total), mean, variance)


def station_moments(load: jax.Array, log_terms: jax.Array, final_rate: jax.Array) -> Moments:
    """Lone stations at these loads (M,). `log_terms` (M, J + 1) holds -log(α(1)…α(j))."""
    counts = np.arange(log_terms.shape[1])
    tail = counts == counts[-1]
    busy = (load / final_rate)[:, None]
    logs = counts * jnp.log(jnp.maximum(load, 1e-300))[:, None] + log_terms
    return _moments(
        logs - tail * jnp.log1p(-busy),
        counts + tail * busy / (1 - busy),
        tail * busy / (1 - busy) ** 2,
    )


def saddle_point(
    load: jax.Array,
    delay: jax.Array,
    log_terms: jax.Array,
    final_rate: jax.Array,
    log_weights: jax.Array,
    weighted_counts: jax.Array,
    fixed: jax.Array,
) -> jax.Array:
    """The scale (L,) of each chain.

    Args:
        load: (M, L) loads at the queueing stations.
        delay: (L,) total load at the delays.
        log_terms, final_rate: the stations' rates, as in `station_moments`.
        log_weights, weighted_counts: (L, K) the log weight of each count that a chain may hold.
        fixed: (L,) the scale of a chain that has no choice, and 0 for the others.
    """
    free = fixed == 0
    # Start where every station has capacity to spare, so that its series has a finite sum.
    slack = final_rate - load @ fixed
    heaviest = (load / slack[:, None]).max(0, initial=0.0)
    need = heaviest + delay / (1.0 + weighted_counts.max(1))
    start = jnp.where(need > 0, -jnp.log(2 * len(fixed) * need), 0.0)

    def scale(y: jax.Array) -> jax.Array:
        return jnp.where(free, jnp.exp(y), fixed)

    def newton(y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The objective, its gradient, and Newton's move."""
        parts = load * scale(y)
        total = parts.sum(1)
        share = parts / jnp.maximum(total, 1e-300)[:, None]
        stations = station_moments(total, log_terms, final_rate)
        chains = _moments(log_weights - weighted_counts * y[:, None], weighted_counts)
        held = stations.mean @ share + delay * scale(y)
        value = stations.log_total.sum() + (free * (delay * scale(y) + chains.log_total)).sum()
        gradient = free * (held - chains.mean)
        curvature = (share.T * (stations.variance - stations.mean)) @ share
        curvature = (curvature + jnp.diag(held + chains.variance)) * free * free[:, None]
        return value, gradient, -_solve(curvature + 1e-3 * np.eye(len(fixed)), gradient)

    def attempt(state: _NewtonState) -> _NewtonState:
        y = state.best + state.move
        value, gradient, ahead = newton(y)
        # A load past a station's capacity gives NaN, which is never better.
        better = value < state.value
        capped = ahead / jnp.maximum(1.0, abs(ahead).max() / 4)
        return _NewtonState(
            best=jnp.where(better, y, state.best),
            value=jnp.where(better, value, state.value),
            move=jnp.where(better, capped, state.move / 2),
            decrement=jnp.where(better, -gradient @ ahead, state.decrement),
            iteration=state.iteration + 1,
        )

    def unfinished(state: _NewtonState) -> jax.Array:
        # An overloaded network has no start. Under `vmap` it must not hold up the others.
        started = (state.iteration == 0) | (state.value < jnp.inf)
        return started & (state.decrement > 0.1) & (state.iteration < _MOST_STEPS)

    unknown = jnp.asarray(jnp.inf)
    first = _NewtonState(start, unknown, jnp.zeros_like(start), unknown, jnp.asarray(0))
    return scale(jax.lax.while_loop(unfinished, attempt, first).best)


def _solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Gauss-Jordan on a small positive definite system, which spares loading LAPACK."""
    if len(vector) == 1:
        return vector / matrix[0]

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        pivot = rows[k] / rows[k, k]
        return jnp.where(
            jnp.arange(len(rows))[:, None] == k, pivot, rows - rows[:, k, None] * pivot
        )

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
