"""Scans that recompute their steps in reverse mode, which keeps its memory bounded."""

import math
from collections.abc import Callable
from typing import Any

import jax

from qjax._core.native_loops import put, row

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


def first(
    count: jax.Array | None,
    step: Callable[[Any, jax.Array], tuple[Any, Any]],
    start: Any,
    inputs: jax.Array,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` inputs, with outputs of 0 for the others.

    With None it takes them all, and only then has a reverse mode, which recomputes each step.
    """
    if count is None or len(inputs) == 0:
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs, reverse=reverse)

    def advance(done: jax.Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        place = count - 1 - done if reverse else done
        carry, output = step(state[0], row(inputs, place))
        return carry, jax.tree.map(lambda table, y: put(table, place, y), state[1], output)

    shapes = jax.eval_shape(step, start, jax.ShapeDtypeStruct(inputs.shape[1:], inputs.dtype))[1]
    outputs = jax.tree.map(lambda y: jax.numpy.zeros((len(inputs), *y.shape), y.dtype), shapes)
    return jax.lax.fori_loop(0, count, advance, (start, outputs))
