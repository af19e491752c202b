"""The means of functions of the state at given times, from one starting state.

Both methods rest on uniformization. With Λ above every state's total rate, U = I + Q/Λ is a matrix
of probabilities, and exp(Qt) is the mean of Uᵏ for a Poisson number k of mean Λt. No term is
negative, so nothing cancels. The identity holds for any Λ, so Λ needs no derivative.

- `by_steps` applies U to one vector, about Λt times. It suits a large chain.
- `by_squaring` takes the sum for a short time, as a dense matrix, and squares that. Its work grows
  only with log Λt, so it suits a small chain, however stiff.

Both are ordinary JAX, with derivatives of any order in both modes.

References:
    Jensen (1953), Markoff chains as an aid in the study of Markoff processes, Skandinavisk
    Aktuarietidskrift 36.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from qjax._core.arrays import Values, namespace, split_power

# Steps come in runs of this many, and runs in rounds of as many. Reverse mode keeps one vector for
# each round, each run of one round and each step of one run, and computes the others again.
RUN = 64
# Terms of the sum over a short time, in which Λt is at most 1, and the least and most squarings.
TERMS, _FEWEST_SQUARINGS, _MOST_SQUARINGS = 24, 3, 80


class Transitions(NamedTuple):
    """A chain's transitions as flat arrays, and its first state."""

    source: Values
    target: Values
    rates: Values
    start: Any


def fastest(chain: Transitions, size: int) -> Values:
    """Λ, for a chain with this many states."""
    if (xp := namespace(chain)) is np:
        most = np.bincount(chain.source, chain.rates, size).max()
    else:
        most = jnp.zeros(size).at[chain.source].add(jax.lax.stop_gradient(chain.rates)).max()
    return xp.where(most > 0, 1.001 * most, 1.0)


def steps_for(jumps: Values) -> Values:
    """How many steps hold all of a Poisson distribution with this mean, apart from 1e-25."""
    return jumps + 11 * jumps**0.5 + 40


@jax.custom_batching.custom_vmap
def _largest(x: jax.Array) -> jax.Array:
    """x, or under `vmap` the largest of the batch. A `cond` on it then still skips its branch."""
    return x


_largest.def_vmap(lambda size, batched, x: (_largest(x.max(0)), False))


def _first(count: jax.Array, length: int, body: Callable[..., Any], carry: Any) -> tuple[Any, Any]:
    """A scan of body(carry, k) that skips each k from `count` on, and has outputs of 0 there."""
    shapes = jax.eval_shape(body, carry, 0)[1]

    def skip(carry: Any, _: Any) -> tuple[Any, Any]:
        return carry, jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), shapes)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: Any, k: jax.Array) -> tuple[Any, Any]:
        return jax.lax.cond(k < count, body, skip, carry, k)

    return jax.lax.scan(step, carry, jnp.arange(length))


@functools.partial(jax.jit, static_argnums=3)
def by_steps(chain: Transitions, f: Values, times: Values, rounds: int) -> jax.Array:
    """The means (T, K) of the columns of f (S, K). NaN at a time that `rounds` do not reach."""
    size, rate = len(f), fastest(chain, len(f))
    moves = chain.rates / rate
    stays = 1 - jnp.zeros(size).at[chain.source].add(moves)
    needed = steps_for(rate * jax.lax.stop_gradient(times))
    reached = (times >= 0) & (needed <= rounds * RUN**2)
    count = _largest(jnp.ceil(jnp.where(reached, needed, 0).max(initial=0) / RUN).astype(int))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(p: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return (p * stays).at[chain.target].add(p[chain.source] * moves), p @ f

    def one_round(p: jax.Array, k: jax.Array) -> tuple[Any, Any]:
        return _first(count - k * RUN, RUN, lambda p, _: jax.lax.scan(step, p, length=RUN), p)

    start = jnp.zeros(size).at[chain.start].set(1.0)
    means = _first(-(-count // RUN), rounds, one_round, start)[1].reshape(-1, f.shape[1])
    k = np.arange(len(means))

    @jax.checkpoint
    def at(jumps: jax.Array) -> jax.Array:
        factor, log = split_power(jumps, k)
        weights = factor * jnp.exp(
            jnp.where((jumps > 0) | (log == 0), log, 0) - jumps - gammaln(k + 1.0)
        )
        return weights @ means / weights.sum()

    return jax.lax.map(at, rate * times) * jnp.where(reached, 1.0, jnp.nan)[:, None]


@jax.jit
def by_squaring(chain: Transitions, f: Values, times: Values) -> jax.Array:
    """The means (T, K) of the columns of f (S, K). NaN at a time that is negative or vast."""
    eye, rate = jnp.eye(len(f)), fastest(chain, len(f))
    moves = jnp.zeros_like(eye).at[chain.source, chain.target].add(chain.rates / rate)
    jump = moves + eye * (1 - moves.sum(1))

    def stochastic(p: jax.Array) -> jax.Array:
        # Each squaring would otherwise double the rounding of a row's sum.
        return p / p.sum(1, keepdims=True)

    @jax.checkpoint
    def at(jumps: jax.Array) -> jax.Array:
        needed = jnp.ceil(jnp.log2(jax.lax.stop_gradient(jumps)))
        reached = (jumps >= 0) & (needed <= _MOST_SQUARINGS)
        count = _largest(jnp.where(reached, needed.clip(_FEWEST_SQUARINGS), 0).astype(int))
        short = jump * (jumps / 2.0**count)
        p = jax.lax.scan(lambda p, k: (eye + short @ p / k, None), eye, jnp.arange(TERMS, 0, -1))[0]
        p = _first(count, _MOST_SQUARINGS, lambda p, _: (stochastic(p @ p), None), stochastic(p))[0]
        return p[chain.start] @ f * jnp.where(reached, 1.0, jnp.nan)

    return jax.lax.map(at, rate * times)
