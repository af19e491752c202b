"""Loops that run as one piece of machine code, and their derivatives.

Recursions such as mean value analysis take millions of steps with a few additions in each. XLA's
CPU runtime dispatches each operation of a loop body on its own, which then costs ten times the
arithmetic. It compiles a whole loop into one function only when it deems the loop small, and
`kernel` marks a call as small whatever its size.

The mark is not a documented interface, so `pyproject.toml` allows only the versions of JAX that
were tried. It also has a price, which the rest of this module pays:

- The compiler for such calls knows only plain arithmetic, slices and loops. `row`, `put` and
  `total` are the forms of indexing, updating and summing that it accepts.
- Reverse-mode autodiff would store every step. `differentiable` attaches a tangent and an adjoint,
  each a native loop too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

# XLA hands a sum of 4096 entries to a library. This leaves room for a batch of derivatives.
_LONGEST_SUM = 400


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to emit `function` as one native call. The request changes only the speed.

    The function takes all its traced values as arguments, and may not scatter, sort or call LAPACK,
    nor multiply large matrices, which XLA hands to a library. It sums a vector with `total`.
    A loop should `put` the last step's row first and read after: if it reads a table before it
    writes to it, XLA may copy the whole table at each step.

    It is not differentiated: give it rules with `differentiable` or `lax.custom_linear_solve`.
    """

    # XLA aborts the process on a native call that has an unused argument, and it may itself
    # simplify a use away. So one more result reads every argument, and adds 0 to a real result.
    def native(*arguments: Any) -> tuple[Any, jax.Array]:
        firsts = [x[(0,) * x.ndim] > 0 for x in jax.tree.leaves(arguments) if x.size]
        return function(*arguments), jnp.stack(firsts).sum(dtype=float)

    # Batching would turn the in-place updates into scatters.
    @jax.custom_batching.sequential_vmap
    def call(*arguments: Any) -> Any:
        # A constant would be folded into the call, which leaves its argument unused.
        results = jax.jit(native)(*jax.lax.optimization_barrier(arguments))
        if jax.default_backend() == "cpu":
            results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        leaves, structure = jax.tree.flatten(results[0])
        smallest = min(leaf.size for leaf in leaves if leaf.dtype == float)
        # The 0 is added to every small result, since the caller may drop some of them.
        tied = [
            leaf + 0.0 * results[1]
            if leaf.dtype == float and leaf.size <= max(smallest, 10**4)
            else leaf
            for leaf in leaves
        ]
        return jax.tree.unflatten(structure, tied)

    return call


def row(table: jax.Array, index: Any) -> jax.Array:
    """table[index] for an index that is known to be in range."""
    return jax.lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)


def put(table: jax.Array, index: Any, value: Any) -> jax.Array:
    """The table with `value` at an index that is known to be in range, updated in place."""
    value = jnp.asarray(value, table.dtype)
    return jax.lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)


def total(vector: jax.Array) -> jax.Array:
    """The sum of a vector of any length."""
    if len(vector) <= _LONGEST_SUM:
        return vector.sum()
    pieces = jnp.pad(vector, (0, -len(vector) % _LONGEST_SUM)).reshape(-1, _LONGEST_SUM)
    return jax.lax.fori_loop(0, len(pieces), lambda k, y: y + row(pieces, k).sum(), jnp.zeros(()))


def differentiable(
    plain: Callable[[Any], Any],
    keeping: Callable[[Any], tuple[Any, Any]],
    tangent: Callable[[Any, Any], Any],
    adjoint: Callable[[Any, Any, Any], Any],
    reference: Callable[[Any], Any],
) -> Callable[[Any], Any]:
    """A function of one pytree x, with fast first derivatives in both modes.

    Args:
        plain: its value.
        keeping: its value, and what `adjoint` needs to have kept.
        tangent: (x, dx) gives dy.
        adjoint: (x, kept, the cotangent of y) gives the cotangent of x.
        reference: the same function in ordinary JAX, which gives the higher derivatives.
    """

    def linear(x: Any, y: Any, kept: Any, dx: Any) -> Any:
        # A linear solve is JAX's one public way to give a linear map T its own transpose, so dy
        # is taken from the triangular system u = dx, v - T·u = 0. JAX solves it with `tangent` in
        # forward mode, and its transpose with `adjoint` in reverse mode. It reads the matrix
        # itself, which `reference` states, only to differentiate once more.
        flat, unflatten_x = ravel_pytree(dx)
        outputs, unflatten_y = ravel_pytree(y)
        size = len(flat)

        def shear(apply: Callable[[Any], Any], sign: float, z: jax.Array) -> jax.Array:
            moved = ravel_pytree(apply(unflatten_x(z[:size])))[0]
            return jnp.concatenate([z[:size], z[size:] + sign * moved])

        def backward(_: Any, z: jax.Array) -> jax.Array:
            moved = ravel_pytree(adjoint(x, kept, unflatten_y(z[size:])))[0]
            return jnp.concatenate([z[:size] + moved, z[size:]])

        solution = jax.lax.custom_linear_solve(
            lambda z: shear(lambda u: jax.jvp(reference, (x,), (u,))[1], -1.0, z),
            jnp.pad(flat, (0, len(outputs))),
            lambda _, z: shear(lambda u: tangent(x, u), 1.0, z),
            backward,
        )
        return unflatten_y(solution[size:])

    # A plain solve should not pay for keeping anything, so only the derivative calls `keeping`.
    with_kept, without = jax.custom_jvp(keeping), jax.custom_jvp(plain)

    @with_kept.defjvp
    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        y, kept = with_kept(*primals)
        return (y, kept), (linear(*primals, y, kept, *tangents), jax.tree.map(_no_change, kept))

    without.defjvp(lambda primals, tangents: tuple(part[0] for part in rule(primals, tangents)))
    return without


def _no_change(value: jax.Array) -> Any:
    return jax.custom_derivatives.zero_from_primal(value)
