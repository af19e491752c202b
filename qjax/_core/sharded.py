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


def shardable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with its first derivatives, also for arguments that vary over a mesh."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        if not (axes := frozenset().union(*map(_axes, leaves))):
            return function(*arguments)

        def unchecked(inner: Callable[..., Any]) -> Callable[..., Any]:
            specs: Any = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
            mapped = jax.shard_map(inner, axis_names=frozenset(), check_vma=False, **specs)
            return lambda *x: _varying(mapped(*x), axes)

        places = [k for k, x in enumerate(leaves) if is_traced(x) and x.dtype == float]
        reals = _varying([leaves[k] for k in places], axes)

        def whole(x: list[Any]) -> Any:
            given = dict(enumerate(leaves)) | dict(zip(places, x, strict=True))
            return function(*structure.unflatten(given.values()))

        def floats(x: list[Any]) -> list[Any]:
            return [leaf for leaf in jax.tree.leaves(whole(x)) if jnp.result_type(leaf) == float]

        # The inner map has no transpose that keeps the types, so each mode runs within one.
        forward = unchecked(lambda x, dx: jax.jvp(floats, (x,), (dx,))[1])
        backward = unchecked(lambda x, dy: jax.vjp(floats, x)[1](dy)[0])
        smooth = jax.custom_jvp(unchecked(floats))
        smooth.defjvp(lambda x, dx: (smooth(*x), linear_call(forward, backward, *x, *dx)))
        values = iter(smooth(reals))
        results = unchecked(whole)(jax.lax.stop_gradient(reals))
        return jax.tree.map(lambda leaf: next(values) if leaf.dtype == float else leaf, results)

    return call
