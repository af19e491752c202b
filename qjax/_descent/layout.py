"""The caller's pytree of variables as one flat vector."""

import numbers
from typing import Any

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import is_traced
from qjax._core.errors import ModelError


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, numbers.Real) or _is_number_list(item) for item in node
    )


def _concrete(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    if is_traced(value):
        raise ModelError(
            f"{name} is traced, but the search is a Python loop. Call it outside jit, vmap and "
            "grad."
        )
    return np.asarray(validate.floats(name, value, shape))


class Layout:
    """Where each leaf of `start` lies in the vector. A list of numbers counts as one array."""

    def __init__(self, start: Any) -> None:
        leaves, structure = jax.tree.flatten_with_path(start, is_leaf=_is_number_list)
        self._structure: Any = structure
        self._paths = [jax.tree_util.keystr(path) for path, _ in leaves]
        arrays = [_concrete(f"start{jax.tree_util.keystr(path)}", leaf) for path, leaf in leaves]
        self._shapes = [array.shape for array in arrays]
        self._edges = np.cumsum([0, *(array.size for array in arrays)])
        self.size = int(self._edges[-1])
        if self.size == 0:
            raise ModelError("start is empty. Give at least one number to vary.")
        self.start = self.join(arrays)

    def join(self, leaves: list[Any]) -> np.ndarray:
        """The leaves as one vector."""
        return np.concatenate([np.asarray(leaf).ravel() for leaf in leaves])

    def split(self, x: Any) -> list[Any]:
        """The leaves in a vector."""
        spans = zip(self._edges[:-1], self._edges[1:], self._shapes, strict=True)
        return [x[first:last].reshape(shape) for first, last, shape in spans]

    def tree(self, leaves: list[Any]) -> Any:
        """The leaves in the structure of `start`."""
        return jax.tree.unflatten(self._structure, leaves)

    def bound(self, name: str, value: Any) -> np.ndarray:
        """A vector from one number, or from a pytree like `start`."""
        if isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0:
            return _concrete(name, value, (self.size,))
        try:
            leaves = self._structure.flatten_up_to(value)
        except (TypeError, ValueError):
            raise ModelError(
                f"{name} does not have the structure of start. Give a pytree like start, or one "
                "number for all."
            ) from None
        parts = zip(self._paths, leaves, self._shapes, strict=True)
        return self.join([_concrete(name + path, leaf, shape) for path, leaf, shape in parts])

    def place(self, index: int) -> str:
        """How a message refers to an entry of the vector, such as `['rate'][2]`."""
        leaf = int(np.searchsorted(self._edges, index, side="right")) - 1
        at = np.unravel_index(index - self._edges[leaf], self._shapes[leaf])
        return self._paths[leaf] + (f"[{', '.join(map(str, at))}]" if at else "")
