"""Map a solver over many models, in chunks, on all of JAX's devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qjax._core import validate
from qjax._core.arrays import is_traced
from qjax._core.errors import ModelError

# Fixed figures, not shares of this machine: every process of a cluster must pick the same chunk.
_BYTES_A_DEVICE, _LARGEST_CHUNK = 2**28, 256
_SPLIT = PartitionSpec("models")
_JITTED = type(jax.jit(abs))


def _program(function: Callable[[Any], Any], mesh: Mesh) -> Any:
    each = jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False
    )
    # Every process gets every result.
    return jax.jit(each, out_shardings=NamedSharding(mesh, PartitionSpec()))


_kept_program = functools.lru_cache(maxsize=32)(_program)


def _array(node: Any) -> np.ndarray:
    """A leaf or a list as one array. JAX would read a list of arrays as columns, not as rows."""
    try:
        return np.asarray(validate.floats("parameters", node))
    except ModelError as refusal:
        if isinstance(node, list):
            raise ModelError(
                f"{refusal} A list is one array: group several in a tuple or a dict."
            ) from None
        raise


def _rows(parameters: Any) -> tuple[Any, int]:
    if is_traced(parameters):
        raise ModelError("batch needs concrete parameters. Put grad inside it, or use jax.vmap.")
    rows = jax.tree.map(_array, parameters, is_leaf=lambda node: isinstance(node, list))
    sizes = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(rows)}
    if len(sizes) != 1 or 0 in sizes:
        shapes = [leaf.shape for leaf in jax.tree.leaves(rows)]
        raise ModelError(
            f"parameters has shapes {shapes}. Give every array one row for each model, and at "
            "least one model."
        )
    return rows, sizes.pop()


def _chunk(rows: Any, start: int, size: int, mesh: Mesh) -> Any:
    """`size` rows for each device. Copies of the last row fill the last chunk."""

    def spread(leaf: np.ndarray) -> jax.Array:
        part = leaf.take(start + np.arange(size * mesh.size), 0, mode="clip")
        sharding = NamedSharding(mesh, _SPLIT)
        return jax.make_array_from_callback(part.shape, sharding, part.__getitem__)

    return jax.tree.map(spread, rows)


def _fitting(program: Any, rows: Any, count: int, mesh: Mesh) -> int:
    share = math.ceil(count / mesh.size)
    size = math.ceil(share / math.ceil(share / _LARGEST_CHUNK))
    while size > 1:
        needs = program.lower(_chunk(rows, 0, size, mesh)).compile().memory_analysis()
        used = needs.temp_size_in_bytes + needs.output_size_in_bytes if needs else 0
        if used <= _BYTES_A_DEVICE:
            break
        size = max(1, min(size // 2, size * _BYTES_A_DEVICE // used))
    return size


def batch(
    function: Callable[[Any], Any],
    parameters: Any,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Any:
    """`function` of each row of `parameters`, stacked in NumPy. A bad model gives NaN in its row.

    After `jax.distributed.initialize`, call it in every process with the same arguments. Each
    solves its share, and each gets all the results.

    Args:
        function: any JAX function of one model's parameters, such as a solver or its gradient.
            Each call traces and compiles it anew, unless it comes from `jax.jit`.
        parameters: an array or a pytree of them, each with one row for each model. A list is
            always one array, whose items are the rows.
        chunk_size: how many models a device holds at once. By default, what fits in 256 MB.
        devices: by default, all that JAX knows.
        progress: called with (models done, all models) after each chunk.

    >>> import qjax
    >>> def length(load):
    ...     return qjax.bcmp.solve(qjax.bcmp.open([[1.0]], load[None])).queue_length[0, 0]
    >>> qjax.batch(length, [0.5, 0.75, 2.0]).round(9)
    array([ 1.,  3., nan])
    """
    rows, count = _rows(parameters)
    chosen = jax.devices() if devices is None else list(devices)
    if not chosen:
        raise ModelError("devices is empty. Give at least one of jax.devices().")
    mesh = Mesh(np.array(chosen), ("models",))
    # A plain function may read values that have changed since its last trace. One that the caller
    # has jitted has fixed them already.
    program = (_kept_program if isinstance(function, _JITTED) else _program)(function, mesh)
    if chunk_size is None:
        size = _fitting(program, rows, count, mesh)
    else:
        size = min(validate.count("chunk_size", chunk_size, 1), math.ceil(count / mesh.size))
    parts = []
    for start in range(0, count, size * mesh.size):
        parts.append(jax.device_get(program(_chunk(rows, start, size, mesh))))
        if progress is not None:
            progress(min(start + size * mesh.size, count), count)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
