"""State reduction on a band, in real or complex numbers, without subtraction."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.sparse import csgraph

# A time beyond the range of floats comes out as infinite or NaN, which the caller can test for.
_quietly = np.errstate(all="ignore")


def banded(rates: Any) -> tuple[np.ndarray, int]:
    """An order of the states that keeps every move near the diagonal, and how near."""
    if not rates.nnz:
        return np.arange(rates.shape[0]), 0
    order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(rates != 0))
    source, target = (np.argsort(order)[ends] for ends in rates.nonzero())
    return order, int(abs(source - target).max())


class Reduction:
    """A chain with sparse `rates` (S, S) between its states, and `exits` (S,) out of them.

    Every state must lead to an exit. States go one by one, and each passes the moves into it on to
    where it leads. That takes S·b² operations on a band of width b.

    >>> chain = Reduction(sparse.csr_array([[0.0, 1.0], [3.0, 0.0]]), np.array([0.0, 1.0]))
    >>> chain.accumulated(np.ones(2)), chain.occupation(np.array([1.0, 0.0]))
    (array([5., 4.]), array([4., 1.]))
    """

    @_quietly
    def __init__(self, rates: Any, exits: np.ndarray) -> None:
        self._order, width = banded(rates)
        size, kind = len(exits), np.result_type(rates.dtype, exits)
        # A square view of the band alone. Entries outside it overlap, and are never used.
        stride = min(2 * width, size)
        store = np.zeros((stride + 1) * size, kind)
        table = as_strided(store, (size, size), (stride * store.itemsize, store.itemsize))
        moves = rates[self._order][:, self._order].tocoo()
        moves.eliminate_zeros()
        table[moves.row, moves.col] = moves.data
        self._steps = [(k, slice(k + 1, k + 1 + width)) for k in range(size)]
        exits = exits[self._order].astype(kind)
        for k, later in self._steps:
            table[k, k] = exits[k] + table[k, later].sum()
            table[later, k] /= table[k, k]
            table[later, later] += table[later, k, None] * table[k, later]
            exits[later] += table[later, k] * exits[k]
        self._table = table

    @_quietly
    def accumulated(self, reward: np.ndarray) -> np.ndarray:
        """From each state, the mean integral of `reward` (S,) up to the exit."""
        table = self._table
        x = reward[self._order].astype(np.result_type(table, reward))
        for k, later in self._steps:
            x[later] += table[later, k] * x[k]
        for k, later in reversed(self._steps):
            x[k] = (x[k] + table[k, later] @ x[later]) / table[k, k]
        return x[np.argsort(self._order)]

    @_quietly
    def occupation(self, entries: np.ndarray) -> np.ndarray:
        """The mean time in each state up to the exit, after `entries` (S,) into the states."""
        table = self._table
        x = entries[self._order].astype(np.result_type(table, entries))
        for k, later in self._steps:
            x[k] /= table[k, k]
            x[later] += x[k] * table[k, later]
        for k, later in reversed(self._steps):
            x[k] += x[later] @ table[later, k]
        return x[np.argsort(self._order)]
