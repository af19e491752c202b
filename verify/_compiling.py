"""Options for `jax.jit` that shorten compiling, which is most of what a check costs."""

from typing import Any

import jaxlib

# XLA's older code generator compiles loops in a third of the time. Later versions have dropped it.
OPTIMIZED: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
)
# Most programs run a few times each, so optimizing them would cost more than it saves.
QUICK: dict[str, Any] = OPTIMIZED | {"xla_backend_optimization_level": 0}
