"""Arrays that may be concrete or traced, and arithmetic that stays differentiable at zero."""

import contextlib
from collections.abc import Sequence
from typing import Any, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np

# A number, a nested list of numbers, or a NumPy or JAX array.
ArrayLike = Any
# A NumPy array when the values are known, and a JAX tracer when they are not.
Values: TypeAlias = np.ndarray | jax.Array
# The outcome of a comparison, which NumPy gives as a scalar when it has no axes.
Flags: TypeAlias = Values | np.bool_ | bool

# Derivatives at a rate or demand of exactly zero are exact up to this order.
_ORDERS_AT_ZERO = 4


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, because it compiles nothing, and `jax.numpy` for traced ones."""
    return jnp if is_traced(*trees) else np


def host(tree: Any) -> Any:
    """The same pytree with each concrete leaf as a NumPy array."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def device(tree: Any) -> Any:
    """The same pytree with each concrete leaf as a JAX array that stays concrete under `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), tree)


def untraced(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on concrete values gives concrete results, also under `jit`."""
    return contextlib.nullcontext() if is_traced(*trees) else jax.core.eval_context()


def known(tree: Any) -> Any | None:
    """The values of a pytree in NumPy, also under `grad`. None under `jit` or `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if is_traced(leaf) else leaf for leaf in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def constant(tree: Any) -> Any:
    """The same values, with no gradient."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def magnitude(values: Values) -> Values:
    """The absolute values. A type checker loses the type of the built-in `abs` of them."""
    return namespace(values).abs(values)


@overload
def ratio(numerator: jax.Array, denominator: Values) -> jax.Array: ...
@overload
def ratio(numerator: Values, denominator: Values) -> Values: ...
def ratio(numerator: Values, denominator: Values) -> Values:
    """numerator / denominator, and 0 with a finite gradient where the denominator is 0."""
    xp = namespace(numerator, denominator)
    empty = denominator == 0
    return xp.where(empty, 0.0, numerator / xp.where(empty, 1.0, denominator))


def split_power(base: Values, exponent: ArrayLike) -> tuple[Values, Values]:
    """(factor, log) with base**exponent = factor * exp(log), for whole exponents.

    Logs keep large powers in range, but have no derivative at 0. Small powers, the only ones
    whose derivatives do not vanish there, stay in the factor as plain products.
    """
    xp = namespace(base, exponent)
    small = exponent <= _ORDERS_AT_ZERO
    factor = xp.where(small | (base > 0), 1.0, 0.0)
    for power in range(1, _ORDERS_AT_ZERO + 1):
        factor = factor * xp.where(small & (exponent >= power), base, 1.0)
    return factor, xp.where(small, 0, exponent) * xp.log(xp.where(base > 0, base, 1.0))


def at_most_one(share: Values) -> Values:
    """A probability with any rounding above 1 removed, and its gradient untouched."""
    return share - jax.lax.stop_gradient(jnp.maximum(share - 1.0, 0.0))


def take(x: Any, indices: Sequence[int] | np.ndarray, axis: int = 0) -> Any:
    """The entries of x at plain indices. A run of them is a slice, which compiles to nothing."""
    indices = np.asarray(indices, int)
    start = int(indices[0]) if len(indices) else 0
    run = np.array_equal(indices, start + np.arange(len(indices)))
    return x[(slice(None),) * axis + (slice(start, start + len(indices)) if run else indices,)]


def shift(x: Values, steps: int, fill: float = 0.0) -> jax.Array:
    """x moved `steps` places up its last axis, or down if negative."""
    if steps == 0:
        return jnp.asarray(x)
    return jax.lax.pad(x, fill, [(0, 0, 0)] * (x.ndim - 1) + [(steps, -steps, 0)])
