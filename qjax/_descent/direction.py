"""Search directions from an Optax transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.errors import ModelError

# Vectors are padded to a multiple of this, so that most problems share one compilation.
_BLOCK = 32


def _compile(optimizer: Any) -> Callable[..., Any]:
    def update(gradient: jax.Array, state: Any, position: jax.Array, restart: jax.Array) -> Any:
        fresh = optimizer.init(position)
        state = jax.tree.map(lambda new, old: jnp.where(restart, new, old), fresh, state)
        return optimizer.update(gradient, state, position)

    return jax.jit(update)


@functools.cache
def _lbfgs() -> tuple[Any, Callable[..., Any]]:
    import optax

    optimizer = optax.scale_by_lbfgs(memory_size=20)
    return optimizer, _compile(optimizer)


class Direction:
    """Runs the optimizer in preconditioned coordinates, with a first gradient of length 1."""

    def __init__(self, optimizer: Any, variables: int) -> None:
        if optimizer is None:
            optimizer, self._update = _lbfgs()
        elif hasattr(optimizer, "init") and hasattr(optimizer, "update"):
            self._update = _compile(optimizer)
        else:
            raise ModelError(
                "optimizer is not an optax.GradientTransformation. Give one such as "
                "optax.adam(0.1), or leave it out for L-BFGS."
            )
        self._position = np.zeros(-(-variables // _BLOCK) * _BLOCK)
        shapes = jax.eval_shape(optimizer.init, self._position)
        self._state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        self._last = np.zeros_like(self._position)
        self._length = 0.0

    def restart(self) -> None:
        """Drop the optimizer's memory, because the preconditioner has changed."""
        self._position = np.zeros_like(self._position)
        self._length = 0.0

    def propose(self, axes: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A step that does not point uphill."""
        scaled = np.zeros_like(self._position)
        scaled[: axes.shape[1]] = gradient @ axes
        restart = self._length == 0
        if restart:
            self._length = float(np.hypot.reduce(scaled))
        if self._length == 0:
            return np.zeros_like(gradient)
        scaled /= self._length
        try:
            update, self._state = self._update(scaled, self._state, self._position, restart)
        except TypeError as error:
            raise ModelError(
                f"optimizer needs more than gradients ({error}). Give one without a line search, "
                "such as optax.lbfgs(linesearch=None)."
            ) from error
        # Optax's optimizers point downhill, and its `scale_by` transformations uphill.
        self._last = np.asarray(update) * (-1.0 if np.asarray(update) @ scaled > 0 else 1.0)
        return self._length * (axes @ self._last[: axes.shape[1]])

    def advance(self, multiple: float) -> None:
        """Record that this multiple of the last proposal was taken."""
        self._position = self._position + multiple * self._last
