"""Projected ascent from many starts at once, in the unit cube.

Two methods cover each other's blind spots. Adam on the gradient's signs sees no scale at all, so
it crosses plateaus and closes in on kinks. L-BFGS follows narrow ridges that lie across the axes.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

# Gives the values at rows of points, -∞ where there is none, and finite gradients.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Points = tuple[np.ndarray, np.ndarray]

_FIRST_LENGTH, _LAST_LENGTH = 0.1, 1e-16
_MOST_TRIALS = 30

_ADAM = optax.scale_by_adam(b1=0.5, b2=0.9)
_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_start_adam, _adam = jax.jit(_ADAM.init), jax.jit(_ADAM.update)
_start_lbfgs = jax.jit(jax.vmap(_LBFGS.init))


@jax.jit
@jax.vmap
def _lbfgs(gradient: Any, state: Any, u: Any, moved: Any) -> tuple[Any, Any]:
    direction, new = _LBFGS.update(-gradient, state, u)
    return -jnp.asarray(direction), jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, state)


def _by_signs(evaluate: Evaluate, u: np.ndarray, steps: int) -> Iterator[Points]:
    state, valid, signs = _start_adam(u), u, np.zeros_like(u)
    for length in np.geomspace(_FIRST_LENGTH, _LAST_LENGTH, steps):
        values, gradients = evaluate(u)
        yield u, values
        # A start that stepped to where the function is undefined goes back, and loses its speed.
        defined = np.isfinite(values)[:, None]
        valid, signs = np.where(defined, u, valid), np.where(defined, np.sign(gradients), -signs)
        step, state = _adam(signs, state)
        u = np.clip(valid + length * np.asarray(step), 0, 1)


def _free(u: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The vectors without their parts that point out of the cube."""
    return np.where(np.where(vectors > 0, u >= 1, u <= 0), 0.0, vectors)


def _along_ridges(evaluate: Evaluate, u: np.ndarray, steps: int) -> Iterator[Points]:
    """Each start has its own weak Wolfe line search, and all take one trial in each batch."""
    values, gradients = evaluate(u)
    scale = abs(_free(u, gradients)).max(1, keepdims=True)
    scale = np.where(scale > 0, scale, 1.0)
    gradients, state, moved = _free(u, gradients) / scale, _start_lbfgs(u), np.ones(len(u), bool)
    direction = np.zeros_like(u)
    short, long, length, trials = np.zeros((4, len(u)))
    for _ in range(steps):
        if moved.any():
            new, state = _lbfgs(gradients, state, u, moved)
            new = _free(u, np.asarray(new))
            uphill = np.isfinite(new).all(1) & ((new * gradients).sum(1) > 0)
            new = np.nan_to_num(np.where(uphill[:, None], new, gradients))
            new /= np.maximum(abs(new).max(1, keepdims=True), 1)
            direction = np.where(moved[:, None], new, direction)
            short[moved], long[moved], length[moved], trials[moved] = 0, np.inf, 1, 0
        trial = np.clip(u + length[:, None] * direction, 0, 1)
        found, slopes = evaluate(trial)
        slopes = _free(trial, slopes) / scale
        higher = np.isfinite(found) & (found >= values)
        levelled = (slopes * direction).sum(1) <= 0.9 * (gradients * direction).sum(1)
        trials += 1
        moved = higher & (levelled | (trials > _MOST_TRIALS))
        short, long = np.where(higher, length, short), np.where(higher, long, length)
        length = np.where(
            long == np.inf, 4 * short, np.where(short > 0, (short + long) / 2, long / 4)
        )
        u, values = np.where(moved[:, None], trial, u), np.where(moved, found, values)
        gradients = np.where(moved[:, None], slopes, gradients)
        yield trial, found


def ascend(evaluate: Evaluate, starts: np.ndarray) -> Iterator[Points]:
    """From time to time, the best point that each start has reached, and its value."""
    best, highest = starts, np.full(len(starts), -np.inf)
    steps = min(60 + 70 * starts.shape[1], 2000)
    for method in (_by_signs, _along_ridges):
        for step, (u, values) in enumerate(method(evaluate, best, steps), 1):
            # Ties move on, since on a plateau only the gradient shows progress.
            better = np.isfinite(values) & (values >= highest)
            best, highest = np.where(better[:, None], u, best), np.maximum(values, highest)
            if step in (steps // 2, steps):
                yield best, highest
