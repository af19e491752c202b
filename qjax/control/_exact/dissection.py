"""The order in which the states of a closed network are eliminated."""

import functools

import numpy as np

from qjax._core import size_limits
from qjax._ctmc.dissection import Dissection, dissect
from qjax.control import _space

# Floats' worth of memory for a move while the chain is built.
_MOVE = 12


def ordering(links: np.ndarray, population: int) -> np.ndarray:
    """The states in order of elimination, or a refusal if the factors would not fit.

    `links` (M, M) says between which distinct servers customers move.
    """
    links, size = links | links.T, _space.size(len(links), population)
    moves = _MOVE * len(_space.space(len(links), population).up) * int(links.sum())
    size_limits.require_room(size, _space.REMEDY, moves)
    # The limit is in the key, since a dissection stops as soon as it passes the limit.
    found = _dissect(links.tobytes(), len(links), population, size_limits.memory_limit())
    return found.require(size, _space.REMEDY, moves)


@functools.lru_cache(maxsize=8)
def _dissect(pattern: bytes, servers: int, population: int, limit: int) -> Dissection:
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    links = np.frombuffer(pattern, bool).reshape(servers, servers)
    space = _space.space(servers, population)
    if servers <= 2:
        return Dissection(np.arange(len(space.states)), 0, 0)
    source, target = (space.up[:, ends].ravel() for ends in np.nonzero(np.triu(links)))
    # A move changes the count in any group of servers by at most 1, so each count is a cut.
    counts = space.states[:, reverse_cuthill_mckee(sparse.csr_array(links), symmetric_mode=True)]
    return dissect(source, target, np.column_stack([counts, counts.cumsum(1)[:, 1:-2]]))
