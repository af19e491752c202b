"""The recursion of mean value analysis over the population vectors, and its adjoint.

Let f(n) be 1 + the queue lengths at population n: what one more customer would see on arrival,
itself included. With demands D_r and think time Z_r, that customer's cycle time is
c_r(n) = Z_r + D_r·f(n), and by Little's law

    f(n) = 1 + Σ_r n_r·D_r·f(n − e_r) / c_r(n − e_r).

Each vector takes very little arithmetic, so on a CPU the vectors are visited one at a time in a
native loop. Such a loop has no derivatives of its own. Forward mode runs the loop on tangents, and
reverse mode runs `_back`, written by hand. `by_levels` is the same recursion in ordinary JAX, which
gives the higher derivatives and serves other devices.

The populations may be traced, up to plain bounds. The bounds then set only the lengths of the
tables: the strides and the trip counts of the native loops follow the populations, so that a
generous bound costs no time.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import checkpointed_scan, native_loops, size_limits
from qjax._core.arrays import Values, is_traced, namespace, shift
from qjax._core.native_loops import kernel, put, row, total
from qjax._core.wording import plural
from qjax.bcmp import _chains

# The demands (L, M) and think times (L,) of the chains.
Loads = tuple[jax.Array, jax.Array]
# The loads, and the populations (L,) if those are traced. A derivative rule cannot close over them.
_Inputs = tuple[Loads, jax.Array | None]
# The cycle times along one path from the empty network to the full one, and f(N - e_r - e_s) with a
# row for each r ≤ s. From those, one more step gives all that an arrival sees: see `on_arrival`.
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


def _strides(population: list[Any]) -> list[Any]:
    """How far apart n and n + e_r are in row-major order."""
    return [math.prod(n + 1 for n in population[r + 1 :]) for r in range(len(population))]


class MeanValueRecursion:
    """The recursion up to a population vector. Vectors are in row-major order.

    Args:
        bounds: the most customers of each chain, the largest first.
        population: (L,) the customers at hand, as floats, if they may be fewer. A chain with none
            still needs a cycle time above 0.
    """

    def __init__(self, stations: int, bounds: list[int], population: Values | None = None) -> None:
        self.stations, self.bounds, self._given = stations, bounds, population
        self.room = math.prod(bound + 1 for bound in bounds)
        self._index: Any = np.uint32 if self.room < 2**31 else np.uint64
        # The ring of latest vectors reaches back two customers. Its length is a power of two, which
        # spares a division.
        self._ring = 2 << _strides(bounds)[0].bit_length()
        self.population: list[Any] = (
            bounds if population is None else list(population.astype(self._index))
        )
        self.strides = _strides(self.population)
        self.size = self.strides[0] * (self.population[0] + 1)

    def cost(self) -> size_limits.Cost:
        """The memory is that of `by_levels`, which every other way can fall back on."""
        plane, levels, chains = _strides(self.bounds)[0], sum(self.bounds), len(self.bounds)
        return size_limits.Cost(
            f"its {plural(self.room, 'population vector')}",
            _chains.APPROXIMATE,
            checkpointed_scan.kept(levels, self.stations * plane)
            + 4 * (self.stations + chains) * plane
            + 8 * levels,
            work=self.room * (self.stations + 4) * chains,
        )

    def _unsigned(self, count: Any) -> Any:
        return count.astype(self._index) if is_traced(count) else self._index(count)

    def _wrap(self) -> Any:
        """The mask that turns a vector into its place in the ring, of which it uses the least."""
        if not is_traced(self.strides[0]):
            return self._index(self._ring - 1)
        return self._index(np.iinfo(self._index).max) >> jax.lax.clz(2 * self.strides[0])

    def _steps(self) -> tuple[jax.Array, jax.Array]:
        """The chain of each step, on a path that fills the last chain first, and its count so far.

        The path has room for the bounds. Its steps past the populations mean nothing.
        """
        population = namespace(self.population).asarray(self.population, int)
        later = population @ np.tri(len(self.bounds), k=-1, dtype=int)
        step = jnp.arange(sum(self.bounds))
        chain = (step[:, None] < later).sum(1)
        return chain, step - jnp.asarray(later)[chain]

    def _path(self, strides: list[Any]) -> tuple[jax.Array, jax.Array]:
        """The chain and the start of each step, in a table with these strides."""
        chain, before = self._steps()
        filled = [n * stride for n, stride in zip(self.population, strides, strict=True)]
        corners = [sum(filled[r + 1 :]) for r in range(len(filled))]
        start = jnp.asarray(corners, int)[chain] + before * jnp.asarray(strides, int)[chain]
        return chain, jnp.minimum(start, sum(filled)).astype(self._index)

    def _counts(self, point: jax.Array, population: list[Any]) -> list[jax.Array]:
        """The vector at this point of the table for `population`."""
        counts = []
        for most in population[:0:-1]:
            length = self._unsigned(most + 1)
            ahead = jax.lax.div(point, length)
            counts.append(point - ahead * length)
            point = ahead
        return [point, *counts[::-1]]

    def _last(self, strides: list[Any]) -> Values:
        """Where each N - e_r - e_s is. Any vector will do where a chain has too few customers."""
        xp = namespace(self.population)
        steps = xp.asarray(strides, int)
        back = (steps[:, None] + steps)[np.triu_indices(len(strides))]
        return xp.maximum(steps @ xp.asarray(self.population, int) - back, 0).astype(self._index)

    def _existing(self, rows: jax.Array) -> jax.Array:
        """The rows at `_last`, with 1 in those for which a chain has too few customers."""
        xp, (r, s) = namespace(self.population), np.triu_indices(len(self.bounds))
        population = xp.asarray(self.population, int)
        return jnp.where(((population[r] > 0) & (population[s] > (r == s)))[:, None], rows, 1.0)

    def _loop(self, loads: Loads, path: Any, keep: bool) -> tuple[Climbed, jax.Array]:
        """One vector at a time. Unless all of f is kept, a ring holds the latest values."""
        demand, think = loads
        wrap = self._wrap()

        def place(point: Any) -> Any:
            return point if keep else point & wrap

        def visit(point: jax.Array, table: jax.Array) -> jax.Array:
            seen: Any = 1.0
            counts = self._counts(point, self.population)
            for r, stride in enumerate(self.strides):
                stay = demand[r] * row(table, place(jnp.maximum(point, stride) - stride))
                seen += stay * (counts[r].astype(float) / (total(stay) + think[r]))
            return put(table, place(point), seen)

        def leg(step: jax.Array, state: _Climb) -> _Climb:
            """Fill the table up to the next vector of the path, and note the cycle time there."""
            chain, start = row(path[0], step), row(path[1], step)
            table = jax.lax.fori_loop(state.next_vector, start + 1, visit, state.table)
            cycle = total(row(demand, chain) * row(table, place(start))) + row(think, chain)
            return _Climb(table, put(state.cycles, step, cycle), start + 1)

        empty = jnp.ones((self.room if keep else self._ring, self.stations))
        start = _Climb(empty, jnp.ones(len(path[0])), self._index(1))
        steps = self._unsigned(sum(self.population))
        table, cycles, done = jax.lax.fori_loop(self._index(0), steps, leg, start)
        table = jax.lax.fori_loop(done, self._unsigned(self.size - 1), visit, table)

        def copy(k: jax.Array, rows: jax.Array) -> jax.Array:
            return put(rows, k, row(table, place(row(path[2], k))))

        last = jax.lax.fori_loop(0, len(path[2]), copy, jnp.ones((len(path[2]), self.stations)))
        return (cycles, last), table

    def _back(self, loads: Loads, table: jax.Array, seeds: jax.Array, slots: jax.Array) -> Loads:
        """The loads' cotangent through the table, whose own cotangent starts as `seeds[slots]`.

        f(n) enters f(n + e_r) as (n_r + 1)·D_r·f(n) / c_r(n). Its cotangent has one part through
        the numerator, `ahead`, and one through the cycle time, `mean`.
        """
        demand, think = loads
        last, wrap = self._unsigned(self.size - 1), self._wrap()

        def visit(step: jax.Array, state: _Descent) -> _Descent:
            point = last - step
            pulls = put(state.ring, (point + 1) & wrap, state.latest)
            seen, pull, sums = row(table, point), row(seeds, row(slots, point)), []
            counts = self._counts(point, self.population)
            for r, stride in enumerate(self.strides):
                count, stay = counts[r], demand[r] * seen
                ahead = row(pulls, (point + stride) & wrap)
                speed = 1 / (total(stay) + think[r])
                rate = jnp.where(count < self.population[r], count + 1, 0).astype(float) * speed
                mean = total(stay * ahead) * speed
                part = rate * (ahead - mean)
                pull += demand[r] * part
                sums.append((state.by_demand[r] + seen * part, state.by_think[r] - rate * mean))
            return _Descent(pulls, pull, *zip(*sums, strict=True))

        empty = jnp.zeros((self._ring, self.stations))
        start = _Descent(empty, seeds[-1], tuple(0 * demand), tuple(0 * think))
        end = jax.lax.fori_loop(self._index(1), last + 1, visit, start)
        return jnp.stack(end.by_demand), jnp.stack(end.by_think)

    def _adjoint(self, loads: Loads, table: jax.Array, cotangent: Climbed) -> Loads:
        chain, start = self._path(self.strides)
        points = jnp.append(start, self._last(self.strides)).astype(int)

        def read(loads: Loads, rows: jax.Array) -> Climbed:
            cycles = (loads[0][chain] * rows[: len(chain)]).sum(1) + loads[1][chain]
            return self._on_path(cycles), rows[len(chain) :]

        def back(x: _Inputs, *tables: jax.Array) -> Loads:
            return self._at(x)._back(x[0], *tables)

        direct, pulls = jax.vjp(read, loads, table[points])[1](cotangent)
        # Few rows are read, and a point may be read twice. The last slot is 0, for all the others.
        labels = jnp.arange(len(points), dtype=np.int32)
        slots = jnp.full(self.room, len(points), np.int32).at[points].min(labels)
        seeds = jnp.zeros((len(points) + 1, self.stations)).at[slots[points]].add(pulls)
        through_table = kernel(back)((loads, self._given), table, seeds, slots)
        return jax.tree.map(jnp.add, direct, through_table)

    def _on_path(self, values: jax.Array) -> jax.Array:
        """One value for each step, with 1 at the steps past the populations."""
        if self._given is None:
            return values
        return jnp.where(jnp.arange(len(values)) < sum(self.population), values, 1.0)

    def by_levels(self, loads: Loads) -> Climbed:
        """The same in ordinary JAX: each step covers every vector n of one total.

        Those are laid out by all counts but the first, which the total implies, so that n - e_r is
        a plain shift of the step before.
        """
        demand, think = loads
        plane, *inner = _strides(self.bounds)
        strides, levels = [0, *inner], sum(self.population)
        counts = self._counts(jnp.arange(plane, dtype=self._index), self.bounds)[1:]
        last = self._last(strides)
        others = sum((count.astype(float) for count in counts), jnp.zeros(plane))

        def step(latest: Any, level: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
            (seen, before), (customers, chain, point) = latest, level
            cycle = demand @ seen + think[:, None]
            present = [jnp.maximum(customers - others, 0.0), *counts]
            queues = sum(
                demand[r, :, None] * shift(seen, by) * (present[r] / shift(cycle[r], by, 1.0))
                for r, by in enumerate(strides)
            )
            # The recursion rests at the last level before the full population.
            climbing = customers < levels
            before = jnp.where(climbing, seen.T[last], before)
            return (jnp.where(climbing, 1.0 + queues, seen), before), cycle[chain, point]

        path = jnp.arange(1.0, sum(self.bounds) + 1), *self._path(strides)
        empty = jnp.ones((self.stations, plane)), jnp.ones((len(last), self.stations))
        (_, before), cycles = checkpointed_scan.scan(step, empty, path)
        return self._on_path(cycles), self._existing(before)

    def _at(self, x: _Inputs) -> "MeanValueRecursion":
        """The same recursion, with its populations read from these inputs."""
        return MeanValueRecursion(self.stations, self.bounds, x[1])

    def run(self, loads: Loads) -> Climbed:
        """The recursion, by the fastest way that the machine and its memory allow."""
        if jax.default_backend() != "cpu":
            return self.by_levels(loads)
        cycles, last = self._natively(loads)
        return cycles, self._existing(last)

    def _natively(self, loads: Loads) -> Climbed:
        def path(x: _Inputs) -> Any:
            recursion = self._at(x)
            last = jnp.asarray(recursion._last(recursion.strides))
            return *recursion._path(recursion.strides), last

        def lean(x: _Inputs, path: Any) -> Climbed:
            return self._at(x)._loop(x[0], path, False)[0]

        def keeping(x: _Inputs, path: Any) -> tuple[Climbed, jax.Array]:
            return self._at(x)._loop(x[0], path, True)

        def tangent(x: _Inputs, change: Loads, path: Any) -> Climbed:
            return jax.jvp(lambda loads: lean((loads, x[1]), path), (x[0],), (change,))[1]

        def adjoint(x: _Inputs, table: jax.Array, cotangent: Climbed) -> _Inputs:
            return self._at(x)._adjoint(x[0], table, cotangent), jax.tree.map(jnp.zeros_like, x[1])

        def plain(x: _Inputs) -> Climbed:
            return kernel(lean)(x, path(x))

        def reference(x: _Inputs) -> Climbed:
            return self._at(x).by_levels(x[0])

        if not size_limits.fits(4 * self.room * self.stations):
            # With no room to keep all of f, derivatives recompute it between checkpoints.
            frugal = jax.custom_jvp(plain)
            frugal.defjvp(lambda x, change: jax.jvp(reference, x, change))
            return frugal((loads, self._given))
        return native_loops.differentiable(
            plain,
            lambda x: kernel(keeping)(x, path(x)),
            lambda x, change: kernel(tangent)(x, change[0], path(x)),
            adjoint,
            reference,
        )((loads, self._given))

    def on_arrival(self, loads: Loads, last: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The queue lengths and the utilizations at each N - e_r, both (L, M), from `run`'s rows.

        Neither is found by a subtraction, so a tiny one keeps its digits.
        """
        demand, think = loads
        chains = len(self.bounds)
        pair = np.zeros((chains, chains), int)
        pair[np.triu_indices(chains)] = np.arange(len(last))
        stay = demand * last[np.maximum(pair, pair.T)]
        xp = namespace(self.population)
        others = xp.maximum(xp.asarray(self.population, float) - np.eye(chains), 0.0)
        throughput = (others / (stay.sum(2) + think))[..., None]
        return (throughput * stay).sum(1), (throughput * demand).sum(1)

    def log_g(self, cycles: jax.Array) -> jax.Array:
        """G(n + e_r) / G(n) = c_r(n) / (n_r + 1), multiplied along the path."""
        return jnp.log(self._on_path(cycles / (self._steps()[1] + 1))).sum()
