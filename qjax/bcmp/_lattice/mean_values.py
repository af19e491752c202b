"""The recursion of mean value analysis over the population vectors, and its adjoint.

Let f(n) be 1 + the queue lengths at population n: what one more customer would see on arrival,
itself included. With demands D_r and think time Z_r, that customer's cycle time is
c_r(n) = Z_r + D_r·f(n), and by Little's law

    f(n) = 1 + Σ_r n_r·D_r·f(n − e_r) / c_r(n − e_r).

Each vector takes very little arithmetic, so on a CPU the vectors are visited one at a time in a
native loop. Such a loop has no derivatives of its own. Forward mode runs the loop on tangents, and
reverse mode runs `_back`, written by hand. `by_levels` is the same recursion in ordinary JAX, which
gives the higher derivatives and serves other devices.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import checkpointed_scan, native_loops, size_limits
from qjax._core.arrays import shift
from qjax._core.native_loops import kernel, put, row, total
from qjax.bcmp import _chains

# The demands (L, M) and think times (L,) of the chains.
Loads = tuple[jax.Array, jax.Array]
# The cycle times along one path from the empty network to the full one, and f(N - e_r) (L, M).
Climbed = tuple[jax.Array, jax.Array]


class _Climb(NamedTuple):
    """The state of the forward loop."""

    # f at each vector visited, or at the latest ones.
    table: jax.Array
    # The cycle time at each step of the path, from which log G follows.
    cycles: jax.Array
    next_vector: Any


class _Descent(NamedTuple):
    """The state of the adjoint loop, which visits the vectors from the last to the first."""

    # The cotangents of f at the latest vectors, and at the one just visited. That one is stored at
    # the start of the next step, since a native loop must write a table before it reads it.
    ring: jax.Array
    latest: jax.Array
    # The sums so far, with an entry for each chain.
    by_demand: tuple[jax.Array, ...]
    by_think: tuple[jax.Array, ...]


class MeanValueRecursion:
    """The recursion up to these populations, the largest first. Vectors are in row-major order."""

    def __init__(self, stations: int, population: list[int]) -> None:
        self.stations, self.population = stations, population
        self.size = math.prod(count + 1 for count in population)
        self.strides = [
            math.prod(n + 1 for n in population[r + 1 :]) for r in range(len(population))
        ]
        self._index = np.uint32 if self.size < 2**31 else np.uint64

    def cost(self) -> size_limits.Cost:
        """The memory is that of `by_levels`, which every other way can fall back on."""
        plane, levels, chains = self.strides[0], sum(self.population), len(self.population)
        return size_limits.Cost(
            f"its {size_limits.figure(self.size)} population vectors",
            _chains.TOO_LARGE,
            checkpointed_scan.kept(levels, self.stations * plane)
            + 4 * (self.stations + chains) * plane
            + 8 * levels,
            work=self.size * (self.stations + 4) * chains,
        )

    def _path(self) -> tuple[jax.Array, jax.Array]:
        """The chain and the start of each step, on a path that fills the last chain first."""
        step = jnp.arange(sum(self.population))
        chain = (
            len(self.population) - 1 - (step[:, None] >= np.cumsum(self.population[::-1])).sum(1)
        )
        stride = jnp.asarray(self.strides)[chain]
        return chain, (stride * (self._before(step, chain) + 1) - 1).astype(self._index)

    def _before(self, step: jax.Array, chain: jax.Array) -> jax.Array:
        later = sum(self.population) - np.cumsum(self.population)
        return step - jnp.asarray(later)[chain]

    def _count(self, point: jax.Array, chain: int) -> jax.Array:
        whole = jax.lax.div(point, self._index(self.strides[chain]))
        return jax.lax.rem(whole, self._index(self.population[chain] + 1))

    def _loop(self, loads: Loads, path: Any, keep: bool) -> tuple[Climbed, jax.Array]:
        """One vector at a time. Unless all of f is kept, a ring holds the latest values."""
        demand, think = loads
        length = self.size if keep else 1 << self.strides[0].bit_length()

        def place(point: Any) -> Any:
            return point if keep else point & self._index(length - 1)

        def visit(point: jax.Array, table: jax.Array) -> jax.Array:
            seen: Any = 1.0
            for r, stride in enumerate(self.strides):
                stay = demand[r] * row(table, place(jnp.maximum(point, stride) - stride))
                seen += stay * (self._count(point, r).astype(float) / (total(stay) + think[r]))
            return put(table, place(point), seen)

        def leg(step: jax.Array, state: _Climb) -> _Climb:
            """Fill the table up to the next vector of the path, and note the cycle time there."""
            chain, start = row(path[0], step), row(path[1], step)
            table = jax.lax.fori_loop(state.next_vector, start + 1, visit, state.table)
            cycle = total(row(demand, chain) * row(table, place(start))) + row(think, chain)
            return _Climb(table, put(state.cycles, step, cycle), start + 1)

        start = _Climb(jnp.ones((length, self.stations)), jnp.zeros(len(path[0])), self._index(1))
        table, cycles, done = jax.lax.fori_loop(0, len(path[0]), leg, start)
        table = jax.lax.fori_loop(done, self._index(self.size - 1), visit, table)
        last = [table[place(self.size - 1 - stride)] for stride in self.strides]
        return (cycles, jnp.stack(last)), table

    def _back(self, loads: Loads, table: jax.Array, seeds: jax.Array, slots: jax.Array) -> Loads:
        """The loads' cotangent through the table, whose own cotangent starts as `seeds[slots]`.

        f(n) enters f(n + e_r) as (n_r + 1)·D_r·f(n) / c_r(n). Its cotangent has one part through
        the numerator, `ahead`, and one through the cycle time, `mean`.
        """
        demand, think = loads
        last, ring = self._index(self.size - 1), 1 << self.strides[0].bit_length()
        wrap = self._index(ring - 1)

        def visit(step: jax.Array, state: _Descent) -> _Descent:
            point = last - step
            pulls = put(state.ring, (point + 1) & wrap, state.latest)
            seen, pull, sums = row(table, point), row(seeds, row(slots, point)), []
            for r, stride in enumerate(self.strides):
                count, stay = self._count(point, r), demand[r] * seen
                ahead = row(pulls, (point + stride) & wrap)
                speed = 1 / (total(stay) + think[r])
                rate = jnp.where(count < self.population[r], count + 1, 0).astype(float) * speed
                mean = total(stay * ahead) * speed
                part = rate * (ahead - mean)
                pull += demand[r] * part
                sums.append((state.by_demand[r] + seen * part, state.by_think[r] - rate * mean))
            return _Descent(pulls, pull, *zip(*sums, strict=True))

        empty = jnp.zeros((ring, self.stations))
        start = _Descent(empty, seeds[-1], tuple(0 * demand), tuple(0 * think))
        end = jax.lax.fori_loop(self._index(1), last + 1, visit, start)
        return jnp.stack(end.by_demand), jnp.stack(end.by_think)

    def _adjoint(self, loads: Loads, table: jax.Array, cotangent: Climbed) -> Loads:
        chain, start = self._path()

        points = jnp.append(start.astype(int), self.size - 1 - np.array(self.strides))

        def read(loads: Loads, rows: jax.Array) -> Climbed:
            cycles = (loads[0][chain] * rows[: len(chain)]).sum(1) + loads[1][chain]
            return cycles, rows[len(chain) :]

        direct, pulls = jax.vjp(read, loads, table[points])[1](cotangent)
        # Few rows are read, and a point may be read twice. The last slot is 0, for all the others.
        labels = jnp.arange(len(points), dtype=np.int32)
        slots = jnp.full(self.size, len(points), np.int32).at[points].min(labels)
        seeds = jnp.zeros((len(points) + 1, self.stations)).at[slots[points]].add(pulls)
        return jax.tree.map(jnp.add, direct, kernel(self._back)(loads, table, seeds, slots))

    def by_levels(self, loads: Loads) -> Climbed:
        """The same in ordinary JAX: each step covers every vector n of one total.

        Those are laid out by all counts but the first, which the total implies, so that n - e_r is
        a plain shift of the step before.
        """
        demand, think = loads
        plane, strides = self.strides[0], [0, *self.strides[1:]]
        counts = [
            self._count(jnp.arange(plane, dtype=self._index), r) for r in range(1, len(strides))
        ]
        others = sum((count.astype(float) for count in counts), jnp.zeros(plane))
        chain, start = self._path()

        def step(seen: jax.Array, level: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            customers, chain, point = level
            cycle = demand @ seen + think[:, None]
            present = [jnp.maximum(customers - others, 0.0), *counts]
            queues = sum(
                demand[r, :, None] * shift(seen, by) * (present[r] / shift(cycle[r], by, 1.0))
                for r, by in enumerate(strides)
            )
            return jnp.add(1.0, queues), cycle[chain, point]

        levels = jnp.arange(1.0, len(chain)), chain[:-1], start[:-1] % plane
        seen, cycles = checkpointed_scan.scan(step, jnp.ones((self.stations, plane)), levels)
        last = jnp.stack([seen[:, plane - 1 - by] for by in strides])
        return jnp.append(cycles, demand[0] @ last[0] + think[0]), last

    def run(self, loads: Loads) -> Climbed:
        """The recursion, by the fastest way that the machine and its memory allow."""
        if jax.default_backend() != "cpu":
            return self.by_levels(loads)

        def lean(loads: Loads, path: Any) -> Climbed:
            return self._loop(loads, path, False)[0]

        def tangent(loads: Loads, change: Loads, path: Any) -> Climbed:
            return jax.jvp(lambda x: lean(x, path), (loads,), (change,))[1]

        def plain(loads: Loads) -> Climbed:
            return kernel(lean)(loads, self._path())

        if not size_limits.fits(4 * self.size * self.stations):
            # With no room to keep all of f, derivatives recompute it between checkpoints.
            frugal = jax.custom_jvp(plain)
            frugal.defjvp(lambda x, change: jax.jvp(self.by_levels, x, change))
            return frugal(loads)
        return native_loops.differentiable(
            plain,
            lambda x: kernel(lambda x, path: self._loop(x, path, True))(x, self._path()),
            lambda x, change: kernel(tangent)(x, change, self._path()),
            self._adjoint,
            self.by_levels,
        )(loads)

    def log_g(self, cycles: jax.Array) -> jax.Array:
        """G(n + e_r) / G(n) = c_r(n) / (n_r + 1), multiplied along the path."""
        step = jnp.arange(len(cycles))
        return jnp.log(cycles / (self._before(step, self._path()[0]) + 1)).sum()
