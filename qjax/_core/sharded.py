"""Run a solver inside a caller's `jax.shard_map`.

There each array's type says over which axes of the mesh it varies, and a loop must keep the type of
its state. The solvers' loops start from constants and take in the model's values, so they break
that rule. A solver therefore runs in an inner map that has the check turned off. It communicates
nothing, so its results vary over just the axes that its arguments do, and are given that type
again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import linear_call
from jax.sharding import PartitionSpec

from qjax._core.arrays import is_traced


def _axes(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying if is_traced(leaf) else frozenset()


def _varying(tree: Any, axes: frozenset[Any]) -> Any:
    def cast(leaf: Any) -> Any:
        return jax.lax.pcast(leaf, tuple(axes - _axes(leaf)), to="varying")

    return jax.tree.map(cast, tree)


def _unchecked(function: Callable[..., Any], axes: frozenset[Any]) -> Callable[..., Any]:
    def untyped(*arguments: Any) -> Any:
        # With the check off, any operation drops the axes from its result's type.
        return function(*jax.tree.map(lambda leaf: jnp.maximum(leaf, leaf), arguments))

    specs: Any = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    mapped = jax.shard_map(untyped, axis_names=frozenset(), check_vma=False, **specs)
    return lambda *arguments: _varying(mapped(*arguments), axes)


def shardable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with its first derivatives, also for arguments that vary over a mesh."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        in_map = jax.sharding.get_abstract_mesh().manual_axes
        axes = frozenset().union(*map(_axes, jax.tree.leaves(arguments) if in_map else ()))
        return _sharded(function, arguments, axes) if axes else function(*arguments)

    return call


def _sharded(function: Callable[..., Any], arguments: Any, axes: frozenset[Any]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    traced = _varying({k: leaf for k, leaf in enumerate(leaves) if is_traced(leaf)}, axes)
    reals = {k: leaf for k, leaf in traced.items() if leaf.dtype == float}
    others = {k: leaf for k, leaf in traced.items() if k not in reals}
    fixed = {k: leaf for k, leaf in enumerate(leaves) if k not in traced}

    def whole(x: Any, rest: Any) -> Any:
        given = fixed | x | rest
        return function(*jax.tree.unflatten(structure, [given[k] for k in sorted(given)]))

    def floats(x: Any, rest: Any) -> list[Any]:
        return [
            leaf for leaf in jax.tree.leaves(whole(x, rest)) if jnp.result_type(leaf) == jnp.float64
        ]

    # The inner map has no transpose that keeps the types, so each mode runs within one.
    def forward(at: Any, dx: Any) -> Any:
        return jax.jvp(lambda x: floats(x, at[1]), at[:1], (dx,))[1]

    def backward(at: Any, dy: Any) -> Any:
        return jax.vjp(lambda x: floats(x, at[1]), at[0])[1](dy)[0]

    modes = _unchecked(forward, axes), _unchecked(backward, axes)
    smooth = jax.custom_jvp(_unchecked(floats, axes))
    smooth.defjvp(lambda at, changes: (smooth(*at), linear_call(*modes, at, changes[0])))
    values = iter(smooth(reals, others))
    results = _unchecked(whole, axes)(jax.lax.stop_gradient(reals), others)
    return jax.tree.map(lambda leaf: next(values) if leaf.dtype == float else leaf, results)
