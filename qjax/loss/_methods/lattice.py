"""The lattice of occupancies: one cell for each vector n of units in use, in row-major order."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values
from qjax._core.size_limits import figure
from qjax.loss._model import Network
from qjax.loss._reduction import Part

# Up to this many services are written out one by one. That runs faster, and compiles slower.
_UNROLLED = 16


class Lattice:
    """The S cells of a part. A request of service i moves `offsets[i]` cells up."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.sides = [units + 1 for units in part.capacity]
        self.size = math.prod(self.sides)
        self.words = f"{figure(self.size)} occupancy levels"
        self._strides = [math.prod(self.sides[k + 1 :]) for k in range(len(self.sides))]
        self.offsets = [
            sum(need * stride for need, stride in zip(needs, self._strides, strict=True))
            for needs in zip(*part.needs, strict=True)
        ]

    @staticmethod
    def holds_states(net: Network, part: Part) -> bool:
        """Whether the units in use decide all that happens in a state."""
        return part.states is None and net.shared_speed is None and bool(part.capacity)

    def used(self, row: int) -> jax.Array:
        """The units of one resource that each cell holds."""
        inner, side = self._strides[row], self.sides[row]
        shape = self.size // (side * inner), side, inner
        return jax.lax.broadcasted_iota(int, shape, 1).ravel()

    def holds(self) -> jax.Array:
        """Whether a cell has the units of one request of each service in use, shape (N, S)."""
        found = jnp.ones((len(self.offsets), 1), bool)
        for side, needs in zip(self.sides[::-1], self.part.matrix[::-1], strict=True):
            enough = jnp.arange(side) >= needs[:, None]
            found = (enough[:, :, None] & found[:, None]).reshape(len(needs), -1)
        return found

    def fits(self) -> jax.Array:
        """Whether it has them spare: the spare units are those in use at the mirrored cell."""
        return self.holds()[:, ::-1]

    def below(self, table: Values) -> jax.Array:
        """table[..., n - b_i] for each service i, shape (N, ..., S). Valid only where `holds`."""
        reach = max(self.offsets)
        padded = jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(reach, 0)])
        return self.each(lambda _, by: self.window(padded, reach - by))

    def window(self, padded: jax.Array, start: Any) -> jax.Array:
        """S cells of a longer table."""
        if isinstance(start, int):
            return padded[..., start : start + self.size]
        return jax.lax.dynamic_slice_in_dim(padded, start, self.size, padded.ndim - 1)

    def each(self, function: Callable[[Any, Any], jax.Array]) -> jax.Array:
        """function(i, offsets[i]) for each service, stacked."""
        if len(self.offsets) <= _UNROLLED:
            return jnp.stack([function(i, by) for i, by in enumerate(self.offsets)])
        return jax.vmap(function)(np.arange(len(self.offsets)), np.array(self.offsets))

    def fold(self, step: Callable[[Any, Any, Any], Any], value: Any) -> Any:
        """`value` after step(value, i, offsets[i]) for each service in turn."""
        if len(self.offsets) <= _UNROLLED:
            for i, by in enumerate(self.offsets):
                value = step(value, i, by)
            return value
        services = np.arange(len(self.offsets)), np.array(self.offsets)
        return jax.lax.scan(lambda so_far, at: (step(so_far, *at), None), value, services)[0]
