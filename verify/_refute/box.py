"""A box of parameters as flat vectors, and the unit cube that a search moves in."""

from typing import Any

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import is_traced
from qjax._core.errors import ModelError

# A range that reaches 0 has no smallest decade. Log-spaced draws go down to this share of it.
_DEPTH = 1e-15


def _paired(low: Any, high: Any) -> tuple[Any, Any]:
    """The two bounds with one structure. One number stands for all."""
    if is_traced((low, high)):
        raise ModelError("low or high is traced. Search outside jit, vmap and grad.")
    low, high = validate.float_tree("low", low), validate.float_tree("high", high)
    if getattr(low, "ndim", None) == 0:
        low = jax.tree.map(lambda leaf: np.full(leaf.shape, low), high)
    elif getattr(high, "ndim", None) == 0:
        high = jax.tree.map(lambda leaf: np.full(leaf.shape, high), low)
    structure: Any = jax.tree.structure(low)
    if structure != jax.tree.structure(high):
        raise ModelError("low and high differ in structure. Give them the same, or one number.")
    return low, high


class Box:
    """The points between `low` and `high`. Any coordinate can be spaced evenly or by decades."""

    def __init__(self, low: Any, high: Any) -> None:
        low, high = _paired(low, high)
        lows, self._structure = jax.tree.flatten_with_path(low)
        self._shapes, bounds = [], []
        for (path, least), most in zip(lows, jax.tree.leaves(high), strict=True):
            place = jax.tree_util.keystr(path)
            shape = least.shape or most.shape
            pair = np.array(
                [
                    validate.floats(f"low{place}", least, shape),
                    validate.floats(f"high{place}", most, shape),
                ]
            )
            for at in np.argwhere(~(np.isfinite(pair).all(0) & (pair[0] <= pair[1])))[:1]:
                entry = place + (str(at.tolist()) if shape else "")
                raise ModelError(
                    f"low{entry} is {pair[0, *at]:g} and high{entry} is {pair[1, *at]:g}. Give "
                    "finite bounds, with low no more than high."
                )
            self._shapes.append(shape)
            bounds.append(pair.reshape(2, -1))
        self._edges = np.cumsum([0, *(pair.shape[1] for pair in bounds)])
        self.size = int(self._edges[-1])
        if not self.size:
            raise ModelError("low and high hold no numbers. Give at least one parameter to vary.")
        self.low, self.high = ends = np.concatenate(bounds, 1)
        near, far = abs(np.clip(0, self.low, self.high)), abs(ends).max(0)
        self._wide = far / 10 > near
        # knee·sinh(t) is even below the knee and logarithmic above it, with either sign.
        knee = np.where(near > 0, np.maximum(near, 1e-300 * far), _DEPTH * far)
        self._knee = np.maximum(knee, np.finfo(float).tiny)
        self._first, self._last = np.arcsinh(ends / self._knee)

    def tree(self, x: Any) -> Any:
        """A vector in the structure of the bounds."""
        spans = zip(self._edges[:-1], self._edges[1:], self._shapes, strict=True)
        leaves = [
            x[first:last].reshape(shape) if shape else x[first] for first, last, shape in spans
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Random points of the unit cube, and which of their coordinates are spaced by decades.

        Half are inside the box, a quarter on faces, and a quarter at corners.
        """
        shape = (rows, self.size)
        u = rng.random(shape)
        on_bound = rng.random(shape) < rng.choice([0, 0, 0.3, 1], (rows, 1))
        by_decades = rng.random(shape) < rng.choice([0, 0, 0.5, 1, 1], (rows, 1))
        return np.where(on_bound, u.round(), u), by_decades & self._wide

    def place(self, u: np.ndarray, by_decades: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points x that `u` stands for, and dx/du over 2, which cannot overflow when even."""
        span = self._last - self._first
        t = self._first + u * span
        with np.errstate(over="ignore"):
            x = np.where(by_decades, self._knee * np.sinh(t), self.low * (1 - u) + self.high * u)
            slope = self._knee * np.cosh(t) * (span / 2)
        x = np.where(u <= 0, self.low, np.where(u >= 1, self.high, x.clip(self.low, self.high)))
        return x, np.where(by_decades, slope, self.high / 2 - self.low / 2)


def in_words(point: Any) -> str:
    """A point on one line, with every digit that it has."""
    return str(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), point))
