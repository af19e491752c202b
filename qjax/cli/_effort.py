"""Set a process up for one short run, where tracing and compiling cost more than the answer."""

import contextlib
import gc
import os
from typing import TYPE_CHECKING

import jax
import jaxlib

from qjax._core.errors import ModelError

if TYPE_CHECKING:
    from qjax.files import ModelFile

# Past this many steps for one solve, a few hundred solves repay optimized code.
_SMALL = 10**6
# The older code generator is quicker, and so is one piece of code for a whole program, in place of
# 32. Later versions of XLA abort on the first flag.
_QUICK_COMPILE = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
_enabled = False


def enable() -> None:
    """Make the settings that suit every command. Those that the user has made stay."""
    global _enabled
    _enabled = True
    # Tracing makes many lasting objects, which the collector would go through again and again.
    gc.freeze()
    gc.set_threshold(10_000)
    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        jax.config.update("jax_traceback_in_locations_limit", 0)
    if jaxlib.__version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    os.environ.setdefault("QJAX_WORKERS", str(cores or 1))


def suit(model_file: "ModelFile") -> None:
    """Compile without optimizing from here on, if the model is too small to repay it."""
    if not _enabled or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return
    # The solve itself will refuse a model that is too large.
    with contextlib.suppress(ModelError):
        # The estimate builds the model once more, which a large file would feel.
        few = len(model_file.input_paths) <= _SMALL // 100
        if model_file.kind == "network" and few and (model_file.work() or 0) <= _SMALL:
            jax.config.update("jax_disable_most_optimizations", True)
