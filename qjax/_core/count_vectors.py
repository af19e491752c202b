"""List vectors of counts."""

import math

import numpy as np


def simplex_size(cells: int, total: int) -> int:
    """How many vectors of `cells` counts sum to at most `total`."""
    return math.comb(total + cells, cells)


def simplex(cells: int, total: int) -> np.ndarray:
    """Every vector of `cells` counts that sums to at most `total`, in lexicographic order."""
    states = np.zeros((1, 0), np.int32)
    for _ in range(cells):
        options = total + 1 - states.sum(1)
        last = np.arange(options.sum()) - np.repeat(np.cumsum(options) - options, options)
        states = np.column_stack([np.repeat(states, options, 0), last.astype(np.int32)])
    return states


def compositions(cells: int, total: int) -> np.ndarray:
    """Every vector of `cells` counts that sums to exactly `total`, in lexicographic order."""
    head = simplex(cells - 1, total)
    return np.column_stack([head, (total - head.sum(1)).astype(np.int32)])


def simplex_rank(states: np.ndarray, total: int) -> np.ndarray:
    """The row of `simplex` at which each of these vectors (..., cells) stands."""
    cells = states.shape[-1]
    # sizes[k, t] vectors of k counts sum to at most t.
    sizes = np.ones((cells + 1, total + 1), np.int64)
    for k in range(1, cells + 1):
        sizes[k] = np.cumsum(sizes[k - 1])
    after = total - np.cumsum(states, -1)
    width = np.arange(cells, 0, -1)
    return (sizes[width, after + states] - sizes[width, after]).sum(-1)


def product(blocks: list[np.ndarray]) -> np.ndarray:
    """Every way to take one row from each block, side by side."""
    states = np.zeros((1, 0), np.int32)
    for block in blocks:
        left = np.repeat(states, len(block), 0)
        states = np.column_stack([left, np.tile(block, (len(states), 1))])
    return states
