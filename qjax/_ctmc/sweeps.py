"""Gauss–Seidel sweeps through a sparse generator, as native loops.

A sweep solves (I − T)·x = b for the triangle T on one side of the diagonal. Each state waits for
its earlier neighbours, and a loop over single states spends its time on that wait. So the states
are sorted into wavefronts, in which no two are neighbours, and a step takes a block of states from
one wavefront. Every pair of neighbours keeps its order, so the result is that of a plain sweep.

A vector in this order has spare places, which fill up each wavefront's last block and hold 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import device
from qjax._core.native_loops import kernel, put, row
from qjax._ctmc.graph import Graph

# The most states in a block, and the most neighbours of each that one step reads.
_BLOCK, _NEIGHBOURS = 32, 8


class Triangle(NamedTuple):
    """The K steps of a sweep. A block whose states have many neighbours takes several steps.

    Attributes:
        blocks: (K,) the block that each step adds to.
        columns: (K, W, B) the places that it reads.
        entries: (K, W, B) the transition behind each of those, or one past the last for none.
            `sweep` and `times` take a triangle with their values in place of these positions.
    """

    blocks: Any
    columns: Any
    entries: Any


class Wavefronts(NamedTuple):
    """A graph, laid out for sweeps.

    Attributes:
        place: (S,) where each state stands.
        state: the state at each place, or S at a spare one.
        source: the state that each transition leaves, or S if it changes nothing.
        right, left: the lower and the upper triangle of Q, and those of its transpose.
    """

    place: Any
    state: Any
    source: Any
    right: tuple[Triangle, Triangle]
    left: tuple[Triangle, Triangle]


@functools.lru_cache(maxsize=2)
def wavefronts(graph: Graph) -> Wavefronts:
    """The layout of a graph, in JAX arrays."""
    source, target = (x.ravel() for x in np.broadcast_arrays(graph.source, graph.target))
    fronts = _fronts(graph.size, np.minimum(source, target), np.maximum(source, target))
    block = int(np.clip(graph.size // (4 * len(fronts)), 1, _BLOCK))
    padded = [np.append(front, np.full(-len(front) % block, graph.size)) for front in fronts]
    state, place = np.concatenate(padded), np.zeros(graph.size + 1, np.int32)
    place[state] = np.arange(len(state))

    def triangles(rows: np.ndarray, columns: np.ndarray) -> tuple[Triangle, Triangle]:
        return _triangle(rows, columns, block, 1), _triangle(rows, columns, block, -1)

    ends = place[source], place[target]
    leaving = np.where(source == target, graph.size, source)
    layout = Wavefronts(place[:-1], state, leaving, triangles(*ends), triangles(*ends[::-1]))
    return device(jax.tree.map(lambda x: x.astype(np.int32), layout))


def _fronts(size: int, earlier: np.ndarray, later: np.ndarray) -> list[np.ndarray]:
    """Each state joins the first wavefront after those of all its earlier neighbours."""
    from scipy import sparse

    apart = earlier != later
    links = sparse.csr_array((apart[apart], (earlier[apart], later[apart])), shape=(size, size))
    waiting = np.bincount(links.indices, minlength=size)
    fronts, front = [], np.flatnonzero(waiting == 0)
    while len(front):
        fronts.append(front)
        freed, times = np.unique(links[front].indices, return_counts=True)
        waiting[freed] -= times
        front = freed[waiting[freed] == 0]
    return fronts


def _triangle(rows: np.ndarray, columns: np.ndarray, block: int, direction: int) -> Triangle:
    """The entries below the diagonal for a forward sweep (1), or above it for a backward one."""
    none = len(rows)
    chosen = np.flatnonzero(direction * rows > direction * columns)
    chosen = chosen[np.argsort(rows[chosen], kind="stable")]
    rows, degree = rows[chosen], np.bincount(rows[chosen], minlength=1)
    rank = np.arange(len(rows)) - (degree.cumsum() - degree)[rows]
    widest = np.pad(degree, (0, -len(degree) % block)).reshape(-1, block).max(1)
    width = int(np.clip(np.quantile(widest, 0.8), 1, _NEIGHBOURS))
    # The first block takes a step even with no entry, so that no triangle is empty.
    steps = np.maximum(-(-widest // width), np.arange(len(widest)) == 0)
    shape = steps.sum(), width, block
    at = (steps.cumsum() - steps)[rows // block] + rank // width, rank % width, rows % block
    read, entries = np.zeros(shape, np.int32), np.full(shape, none, np.int32)
    read[at], entries[at] = columns[chosen], chosen
    blocks = np.repeat(np.arange(len(steps)), steps)
    return Triangle(blocks[::direction], read[::direction], entries[::direction])


def pick(x: jax.Array, places: jax.Array) -> jax.Array:
    """x[places], for places that are known to be in range."""
    return x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@kernel
def sweep(triangle: Triangle, x: jax.Array) -> jax.Array:
    """(I − T)⁻¹·x."""
    _, width, block = triangle.columns.shape

    # A step stores the block that the last one found, and only then reads, as `kernel` requires.
    def step(k: jax.Array, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        table = put(*state)
        at, columns, entries = (row(part, k) for part in triangle)
        terms = (entries[w] * pick(table.ravel(), columns[w]) for w in range(width))
        return table, at, sum(terms, row(table, at))

    table = x.reshape(-1, block)
    start = table, np.int32(0), table[0]
    return put(*jax.lax.fori_loop(0, len(triangle.blocks), step, start)).ravel()


def times(triangle: Triangle, x: jax.Array) -> jax.Array:
    """T·x."""
    terms = (triangle.entries * pick(x, triangle.columns)).sum(1)
    return jnp.zeros_like(x).reshape(-1, terms.shape[1]).at[triangle.blocks].add(terms).ravel()
