"""Calls that run at once, outside any `jit` of the caller's, and so compile their own programs."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import get_opaque_trace_state

from qjax._core.arrays import is_traced, known
from qjax._core.sharded import shardable

# XLA's older code generator takes about half the time, for code that is as fast. Later versions
# have dropped it.
OLDER_GENERATOR: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
)
# A program compiles in pieces, side by side, and the usual 32 are too many.
_QUICK_COMPILE = OLDER_GENERATOR and OLDER_GENERATOR | {"xla_cpu_parallel_codegen_split_count": 4}
UNOPTIMIZED = {"xla_backend_optimization_level": 0}

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_plain_call() -> bool:
    """Whether no JAX transformation at all surrounds the caller."""
    return bool(get_opaque_trace_state() == _NO_TRACE)


def is_eager(tree: Any) -> bool:
    """Whether work on these values runs now: in a plain call or `grad`, but not `jit` or `vmap`."""
    if is_plain_call():
        return True
    # While a program is being recorded, even an operation on a constant gives a tracer.
    return known(tree) is not None and not is_traced(jax.lax.stop_gradient(np.zeros(())))


def quick_jit(
    function: Callable[..., Any], *, optimized: bool = True, **options: Any
) -> Callable[..., Any]:
    """`jax.jit` that compiles sooner in a plain call. Settings in `XLA_FLAGS` stay.

    A program that is not `optimized` compiles sooner still, and runs a few times slower.

    JAX takes compiler options only for an outermost program. That rules out `grad` too, which
    records the linear part of the call.
    """
    nested = shardable(jax.jit(function, **options))

    @functools.cache
    def outermost() -> Callable[..., Any]:
        flags = os.environ.get("XLA_FLAGS", "")
        wanted = _QUICK_COMPILE if optimized else _QUICK_COMPILE | UNOPTIMIZED
        unset = {name: value for name, value in wanted.items() if name not in flags}
        return jax.jit(function, compiler_options=unset, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (outermost() if is_plain_call() else nested)(*arguments)

    return call
