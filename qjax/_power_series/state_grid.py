"""The states with |n| ≤ M and their neighbours, as index tables."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax._core import count_vectors
from qjax._core.arrays import device
from qjax._core.errors import ModelError


class Grid(NamedTuple):
    """S states in order of |n|, in C regimes. States of one regime have the same rates.

    Attributes:
        states: (S, s).
        links: (S, 4s + 1). The rows of n − e_j and of n + e_j, then their regimes, then n's own.
            A missing neighbour has the spare regime C, whose rates are 0.
        ends: how many states have |n| ≤ m, for m from −1 to M.
        seen, occupied: (C, s). What the rate functions see, and whether n_j > 0. Regime 0 is n = 0.
        example: (C,), the first row of each regime.
    """

    states: np.ndarray
    links: np.ndarray
    ends: np.ndarray
    seen: np.ndarray
    occupied: np.ndarray
    example: np.ndarray


@functools.lru_cache(maxsize=8)
def grid(queues: int, terms: int, view: Callable[[np.ndarray], np.ndarray] | None) -> Grid:
    """The tables for series of up to `terms` terms."""
    listed = count_vectors.simplex(queues, terms)
    order = np.argsort(listed.sum(1), kind="stable")
    states, rows = listed[order], np.arange(len(listed))
    ends = np.array(
        [0, *(count_vectors.simplex_size(queues, m) for m in range(terms + 1))], np.int32
    )
    seen, example, regime = regimes(states, view)
    # Adding e_j keeps the order, so the states below the top map in turn onto those with n_j > 0.
    inner, spare = rows[: ends[-2]], len(example)
    links = np.zeros((len(states), 4 * queues + 1), np.int32)
    links[:, 2 * queues : -1], links[:, -1] = spare, regime
    for j in range(queues):
        above = np.flatnonzero(states[:, j])
        links[above, j], links[above, 2 * queues + j] = inner, regime[inner]
        links[inner, queues + j], links[inner, 3 * queues + j] = above, regime[above]
    return device(Grid(states, links, ends, seen, states[example] > 0, example.astype(np.int32)))


def regimes(
    states: np.ndarray, view: Callable[[np.ndarray], np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the rates see in each regime, each regime's first row, and each state's regime."""
    if view is None:
        return states, np.arange(len(states)), np.arange(len(states))
    seen = np.asarray(view(states.copy()))
    if seen.shape != states.shape or seen.dtype.kind not in "biu":
        raise ModelError("view must map an array of states to whole numbers of the same shape.")
    key = np.zeros(len(states), np.int64)
    for column in (2 * (seen.astype(np.int64) - seen.min()) + (states > 0)).T:
        if int(key.max() + 1) * int(column.max() + 1) >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (column.max() + 1) + column
    _, first, regime = np.unique(key, return_index=True, return_inverse=True)
    example = np.sort(first)
    return seen[example].astype(np.int32), example, np.searchsorted(example, first)[regime]
