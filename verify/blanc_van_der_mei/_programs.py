"""Compiled programs for the checks. Compiling is most of what they cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._compiling import OPTIMIZED, QUICK
from .._modes import Modes


@functools.cache
def compiled(function: Callable[..., Any], optimized: bool, static: tuple[int, ...] = ()) -> Any:
    """The function under `jit`, with results in NumPy. Only a long run is worth optimizing."""
    options = OPTIMIZED if optimized else QUICK
    jitted = jax.jit(function, static_argnums=static, compiler_options=options)
    return lambda *arguments: jax.device_get(jitted(*arguments))


def program(optimized: bool = False, static: tuple[int, ...] = ()) -> Callable[[Any], Any]:
    """`compiled` as a decorator, which does nothing until the first call."""
    return lambda function: lambda *arguments: compiled(function, optimized, static)(*arguments)


def both_modes(function: Callable[[Any], tuple[Any, Any]], at: Any) -> tuple[Any, Modes, Any]:
    """The value of a function, its Jacobian in each mode, and its second result.

    The Jacobian has the entries of `at` on a last axis. Forward mode applies the linearized
    function, and reverse mode its transpose, as `jax.grad` does. So both share one series.
    """
    x, rebuild = ravel_pytree(at)
    value, push, rest = jax.linearize(lambda x: function(rebuild(x)), x, has_aux=True)
    forward = jax.vmap(push, out_axes=-1)(jnp.eye(x.size))
    seeds = jnp.eye(value.size).reshape(-1, *value.shape)
    (reverse,) = jax.vmap(jax.linear_transpose(push, x))(seeds)
    return value, Modes(forward, reverse.reshape(forward.shape)), rest
