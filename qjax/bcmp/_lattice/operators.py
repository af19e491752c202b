"""Arrays over the numbers of customers that the chains hold, and the operators on them.

A chain is one axis, with cells from 0 to its bound. The operator z_l adds a customer to chain l, by
shifting an array along that axis. A station acts as a power series in S = Σ_l d_l·z_l, so applying
the series convolves the station with the array. A closed or limited chain loses what passes its
bound. In an unbounded chain the last cell stands for "this many or more", which is exact because
its arrival rate no longer changes there. A chain with a constant rate needs that one cell alone.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import checkpointed_scan
from qjax._core.arrays import Values, namespace, shift, take

# Index tables up to this size are constants of the program, which then compiles sooner. Larger
# ones would swell it, and are computed as it runs.
SMALL_TABLE = 4096


class Lattice:
    """The cells of chains with these bounds, flattened with the longest axis last.

    The chains in `bounded` are closed or limited. Knowing that before the run spares their part of
    the program.
    """

    def __init__(self, bounds: list[int], unbounded: Values, bounded: Sequence[int] = ()) -> None:
        self.bounds = np.array(bounds)
        self.unbounded = unbounded
        self._open = [k for k in range(len(bounds)) if k not in bounded]
        self.axes = [int(k) for k in np.argsort(bounds, kind="stable") if bounds[k] > 0]
        self.size = math.prod(bound + 1 for bound in bounds)
        self.strides = np.zeros(len(bounds), int)
        for place, chain in enumerate(self.axes):
            self.strides[chain] = math.prod(bounds[k] + 1 for k in self.axes[place + 1 :])

    def held(self, chain: int) -> Values:
        """The chain's count in each cell."""
        stride, length = max(int(self.strides[chain]), 1), int(self.bounds[chain]) + 1
        if self.size <= SMALL_TABLE:
            return np.arange(self.size) // stride % length
        return jax.lax.rem(jax.lax.div(jnp.arange(self.size), stride), length)

    def outer(self, factors: list[jax.Array]) -> jax.Array:
        """The product of one vector for each chain."""
        product = jnp.ones(1)
        for chain in [k for k in range(len(factors)) if k not in self.axes] + self.axes:
            product = (product[:, None] * factors[chain]).ravel()
        return product

    def read(self, values: Values, held: Values) -> Values:
        """The cells where the chains hold `held` (..., L), and 0 past a bounded chain's bound."""
        inside = ((held <= self.bounds) | self.unbounded).all(-1)
        cells = (namespace(held).minimum(held, self.bounds) * self.strides).sum(-1)
        return inside * values[..., cells]

    def _stay(self, weights: Values) -> jax.Array:
        """The diagonal of S: a customer added to an unbounded chain's last cell stays in it."""
        if not self._open:
            return jnp.zeros(())
        weights = weights * self.unbounded
        staying = (
            weights[k] * (self.held(k) == self.bounds[k]) for k in self.axes if k in self._open
        )
        return sum(staying, (weights * (self.bounds == 0)).sum())

    def _neighbour(self, x: Values, chain: int, ahead: bool) -> jax.Array:
        stride = int(self.strides[chain])
        edge = self.held(chain) == (self.bounds[chain] if ahead else 0)
        return jnp.where(edge, 0.0, shift(x, -stride if ahead else stride))

    def step(self, weights: Values, x: Values, transpose: bool) -> jax.Array:
        """S·x, or its transpose, for S with these weights (L,)."""
        moved = (weights[k] * self._neighbour(x, k, transpose) for k in self.axes)
        return sum(moved, self._stay(weights) * x)

    def horner(
        self,
        weights: jax.Array,
        head: jax.Array,
        tail: jax.Array,
        x: jax.Array,
        transpose: bool,
        count: jax.Array | None = None,
    ) -> jax.Array:
        """Σ_j head_j·S^j·x + S^J·tail over the j below J: `count`, or the length of `head`."""
        if len(head) == 0:
            return tail

        def step(y: jax.Array, term: jax.Array) -> tuple[jax.Array, None]:
            return term * x + self.step(weights, y, transpose), None

        return checkpointed_scan.first(count, step, tail, head, reverse=True)[0]

    def ahead(self, x: jax.Array) -> jax.Array:
        """The transpose of z_l applied to x for each axis, after x itself: (1 + axes, size)."""
        rows = [
            self._neighbour(x, k, True) + (self.held(k) == self.bounds[k]) * self.unbounded[k] * x
            if k in self._open
            else self._neighbour(x, k, True)
            for k in self.axes
        ]
        return jnp.stack([x, *rows])

    def by_chain(self, rows: jax.Array) -> jax.Array:
        """Spread a last axis that follows `ahead` over all chains. With one cell, z_l is 1 or 0."""
        row = [self.axes.index(k) + 1 if k in self.axes else 0 for k in range(len(self.bounds))]
        return take(rows, np.array(row), rows.ndim - 1) * ((self.bounds > 0) | self.unbounded)

    def geometric(self, weights: jax.Array, x: jax.Array, transpose: bool) -> jax.Array:
        """(1 + S + S² + ...)·x, or its transpose."""
        keep = 1.0 / (1.0 - self._stay(weights))
        if not self.axes:
            return keep * x

        def up(_: object, y: jax.Array) -> jax.Array:
            return self._sweep(weights, keep, y)

        def down(_: object, y: jax.Array) -> jax.Array:
            return self._sweep(weights, jnp.flip(keep), y[::-1])[::-1]

        # As a linear solve it is differentiated by one more sweep, with nothing stored.
        return jax.lax.custom_linear_solve(
            lambda y: y - self.step(weights, y, transpose),
            x,
            *((down, up) if transpose else (up, down)),
        )

    def _sweep(self, weights: jax.Array, keep: jax.Array, x: jax.Array) -> jax.Array:
        """y = keep·(x + Σ_l weights_l·z_l·y), one total of the counts at a time.

        A cell depends only on cells with one customer fewer, so all those of one total can be found
        at once. The array is sheared so that each total is a row, scanned, and sheared back.
        """
        *others, last = self.axes
        if not others:
            weight = weights[last]

            def cell_by_cell(y: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
                y = row[1] * (row[0] + weight * y)
                return y, y

            pairs = x, jnp.broadcast_to(keep, x.shape)
            return jax.lax.scan(cell_by_cell, jnp.zeros(()), pairs)[1]
        length = int(self.bounds[last]) + 1
        plane = self.size // length
        counts = np.indices(self.bounds[others] + 1).reshape(len(others), plane)
        offset = counts.sum(0)
        levels = int(self.bounds.sum()) + 1
        xp: Any = np if levels * plane <= SMALL_TABLE else jnp
        along = xp.arange(levels)[:, None] - offset
        cell = xp.arange(plane) * length + xp.clip(along, 0, length - 1)

        def level(y: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            moved = (
                weights[k] * jnp.where(count > 0, shift(y, int(self.strides[k]) // length), 0.0)
                for k, count in zip(others, counts, strict=True)
            )
            y = row[1] * sum(moved, row[0] + weights[last] * y)
            return y, y

        inside = (along >= 0) & (along < length)
        kept = inside * (_pick(keep, cell) if keep.ndim else keep)
        _, rows = jax.lax.scan(level, jnp.zeros(plane), (_pick(x, cell), kept))
        place = (offset[:, None] + xp.arange(length)) * plane + xp.arange(plane)[:, None]
        return _pick(rows.ravel(), place.ravel())


def _pick(x: jax.Array, cells: Values) -> jax.Array:
    """x[cells] for cells that are known to be in range."""
    return x.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)
