"""Fixed points by damped Newton steps, differentiated implicitly.

The plain iteration x ← step(x) is safe but can need thousands of steps near saturation, and
Newton's method is fast but can leave the domain. Damping blends the two, and follows how well the
linear model foretold the last step. The derivative comes from one linear solve at the solution, so
it costs the same however many steps the search took.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# A residual below this counts as converged. The search goes on to near rounding.
TOLERANCE = 1e-10
_AIM, _MOST_STEPS = 1e-14, 1000

Step = Callable[[jax.Array, Any], jax.Array]
Solve = Callable[[jax.Array, Any, Any, jax.Array], jax.Array]


class _Search(NamedTuple):
    iteration: Any
    damping: jax.Array
    x: jax.Array
    # step(x) − x
    gap: jax.Array
    # Whether the residual is negligible and has stopped falling, so that only rounding is left.
    settled: Any


def fixed_point(step: Step, solve: Solve) -> Callable[[Any, jax.Array], Any]:
    """A function of (inputs, start) that gives the x = step(x, inputs), and its residual.

    x is 0 or more, or nearly so. The residual is the largest |step − x| / (1 + |x|), which also
    shrinks if x drifts off without end, so the caller must refuse a model that has no solution.
    `solve(x, inputs, σ, r)` gives the δ with (1 + σ)·δ − ∂step/∂x·δ = r. A large σ makes the search
    follow the plain iteration, and σ = 0 is Newton's method.
    """

    def size(change: jax.Array, x: jax.Array) -> jax.Array:
        return (jnp.abs(change) / (1 + jnp.abs(x))).max()

    @jax.custom_jvp
    def search(inputs: Any, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        def advance(state: _Search) -> _Search:
            damping, x, gap = state.damping, state.x, state.gap
            move = solve(x, inputs, damping, gap)
            new_gap = step(x + move, inputs) - (x + move)
            old, new = size(gap, x), size(new_gap, x + move)
            # Trust a step that keeps x in range and leaves the gap that the linear model foretold.
            lowest, highest = jnp.minimum(-0.9 * abs(x) - 1e-3, gap), 10 * (1 + abs(x) + abs(gap))
            inside = (move >= lowest) & (move <= highest)
            good = inside.all() & (size(new_gap - damping * move, jnp.maximum(x, x + move)) <= old)
            damping = jnp.where(good, damping / 3, 5 * damping + old / 1000)
            settled = (old < TOLERANCE / 100) & ~(new < old / 2)
            x, gap = jnp.where(good, x + move, x), jnp.where(good, new_gap, gap)
            return _Search(state.iteration + 1, damping, x, gap, settled)

        def unfinished(state: _Search) -> jax.Array:
            far = size(state.gap, state.x) > _AIM
            return (state.iteration < _MOST_STEPS) & far & ~state.settled

        # A start that is nearly right needs no damping, which would only take steps to wear off.
        gap = step(start, inputs) - start
        first = _Search(0, jnp.minimum(size(gap, start), 1.0) ** 2, start, gap, False)
        last = jax.lax.while_loop(unfinished, advance, first)
        return last.x, size(last.gap, last.x)

    @search.defjvp
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        x, residual = search(*primals)
        pushed = jax.jvp(lambda inputs: step(x, inputs), primals[:1], tangents[:1])[1]
        return (x, residual), (solve(x, primals[0], 0.0, pushed), jnp.zeros(()))

    return search
