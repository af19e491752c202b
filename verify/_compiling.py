"""Options for `jax.jit` that shorten compiling, which is most of what a check costs."""

from qjax._core.eager import OLDER_GENERATOR, UNOPTIMIZED

OPTIMIZED = OLDER_GENERATOR
# Most programs run a few times each, so optimizing them would cost more than it saves.
QUICK = OLDER_GENERATOR | UNOPTIMIZED
