"""Which states lead to which. The matrices may be concrete or traced."""

from typing import NamedTuple

import jax
import numpy as np

from qjax._core.arrays import Values, host, is_traced


class _Search(NamedTuple):
    reached: Values
    before: Values


def reachable(moves: Values, seeds: Values) -> Values:
    """The states (..., S) that the seeds lead to, where `moves[..., a, b]` says that a leads to b.

    The search is breadth first, and takes S² steps for each move along the longest way.
    """

    def grow(search: _Search) -> _Search:
        return _Search(search.reached | (search.reached[..., None] & moves).any(-2), search.reached)

    def growing(search: _Search) -> Values:
        return (search.reached != search.before).any()

    search = _Search(seeds, ~seeds)
    if is_traced(moves, seeds):
        return jax.lax.while_loop(growing, grow, search).reached
    while growing(search):
        search = grow(search)
    return search.reached


def reaches(rates: Values) -> Values:
    """(..., S, S): whether a path of positive rates, perhaps an empty one, leads from i to j.

    Each squaring doubles the length of the paths, so all pairs take S³ log S steps.
    """
    paths = (host(rates) > 0) | np.eye(rates.shape[-1], dtype=bool)
    for _ in range((rates.shape[-1] - 1).bit_length()):
        paths = paths.astype(np.float32) @ paths.astype(np.float32) > 0
    return paths
