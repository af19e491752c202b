"""An order of elimination with little fill, by nested dissection of the lattice of states.

A small set of states cuts the lattice in two. Each half is eliminated before the cut, so no fill
joins the halves, and each is cut again in the same way. The factors are then dense only within a
cut and its border. The work is about the cube of the widest cut, and the same count tells whether
the factors will fit before they are allocated.

References:
    George (1973), Nested dissection of a regular finite element mesh, SIAM Journal on Numerical
    Analysis 10.
"""

import functools
from typing import Any

import numpy as np

from qjax._core import size_limits
from qjax.control import _space

_LEAF = 48
# Floats' worth of memory for a move while the chain is built, and for an entry of the factors.
_MOVE, _ENTRY = 12, 2
# Factoring runs in BLAS, which does about this many operations in the time of a plain step.
_BLAS = 4


def ordering(links: np.ndarray, population: int) -> np.ndarray:
    """The states in order of elimination, or a refusal if the factors would not fit.

    `links` (M, M) says between which distinct servers customers move.
    """
    links = links | links.T
    order, numbers, work = _dissect(links.tobytes(), len(links), population)
    size_limits.require_room(_space.size(len(links), population), _space.REMEDY, numbers, work)
    return order


@functools.lru_cache(maxsize=8)
def _dissect(pattern: bytes, servers: int, population: int) -> tuple[np.ndarray, int, int]:
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    links = np.frombuffer(pattern, bool).reshape(servers, servers)
    space, size = _space.space(servers, population), _space.size(servers, population)
    count = len(space.states)
    numbers, work = _MOVE * len(space.up) * int(links.sum()), 0
    size_limits.require_room(size, _space.REMEDY, numbers)
    if servers <= 2:
        return np.arange(count), numbers, work
    source, target = (space.up[:, ends].ravel() for ends in np.nonzero(links))
    graph = sparse.csr_array((np.ones(len(source), bool), (source, target)), shape=(count, count))
    # A move changes the count in any group of servers by at most 1, so each count is a cut.
    counts = space.states[:, reverse_cuthill_mckee(sparse.csr_array(links), symmetric_mode=True)]
    levels = np.column_stack([counts, counts.cumsum(1)[:, 1:-2]]).astype(np.int32)
    blocks, regions, inside = [], [np.arange(count)], np.zeros(count, bool)
    while regions:
        region = regions.pop()
        neighbours = graph[region].indices
        inside[region] = True
        border = len(np.unique(neighbours[~inside[neighbours]]))
        inside[region] = False
        block, *halves = _cut(graph, levels, region) if len(region) > _LEAF else (region,)
        blocks.append(block)
        regions += [half for half in halves if len(half)]
        front = len(block) + border
        numbers += _ENTRY * (front**2 - border**2)
        work += (front**3 - border**3) * 2 // (3 * _BLAS)
        size_limits.require_room(f"just a part of {size}", _space.REMEDY, numbers, work)
    return np.concatenate(blocks[::-1]), numbers, work


def _cut(graph: Any, levels: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, ...]:
    """A small set of states, and the two parts of the region that it separates."""
    local = levels[region]
    middle = np.partition(local, len(region) // 2, axis=0)[len(region) // 2]
    above = local > np.minimum(middle, local.max(0) - 1)
    touching = graph[region][:, region] @ above
    # Either side of a cut separates, and with sparse routing only a few of its states are needed.
    sides = np.hstack([above, ~above])
    cuts = np.hstack([touching & ~above, (graph[region][:, region] @ ~above) & above])
    far, width = sides.sum(0), cuts.sum(0)
    near = len(region) - far - width
    score = np.where((far > 0) & (far < len(region)), (width + 1) / (far * near + 1), np.inf)
    cut, side = cuts[:, score.argmin()], sides[:, score.argmin()]
    return region[cut], region[side], region[~cut & ~side]
