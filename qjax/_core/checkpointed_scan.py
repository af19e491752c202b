"""A scan whose reverse-mode memory stays bounded."""

import math
from collections.abc import Callable
from typing import Any

import jax

# Reverse mode keeps every carry while they total fewer floats than this (256 MB).
_KEEP_ALL = 2**25


def kept(steps: int, carry: int) -> int:
    """How many floats `scan` holds for reverse mode, with `carry` floats passed between steps."""
    return steps * carry if steps * carry <= _KEEP_ALL else 3 * math.isqrt(steps) * carry


def scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan` that recomputes each step, and in long runs whole stretches, in reverse mode."""
    step = jax.checkpoint(step, prevent_cse=False)
    steps = len(jax.tree.leaves(inputs)[0])
    if steps * sum(leaf.size for leaf in jax.tree.leaves(start)) <= _KEEP_ALL:
        return jax.lax.scan(step, start, inputs)
    stretch = math.isqrt(steps)
    whole = steps - steps % stretch
    head = jax.tree.map(lambda x: x[:whole].reshape(-1, stretch, *x.shape[1:]), inputs)
    run = jax.checkpoint(lambda carry, part: jax.lax.scan(step, carry, part), prevent_cse=False)
    carry, early = jax.lax.scan(run, start, head)
    carry, late = jax.lax.scan(step, carry, jax.tree.map(lambda x: x[whole:], inputs))
    return carry, jax.tree.map(
        lambda a, b: jax.numpy.concatenate([a.reshape(whole, *b.shape[1:]), b]), early, late
    )
