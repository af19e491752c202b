"""A chain's states and transitions, apart from their rates, and how best to solve them."""

import collections
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qjax._core import size_limits
from qjax._ctmc.dissection import Dissection, dissect
from qjax._ctmc.factors import DENSE_STATES, Eliminator
from qjax._ctmc.graph import Graph
from qjax._ctmc.reduction import StateReduction, wide_or_reduced
from qjax.markov._functions import label

ALGORITHMS = ("elimination", "iteration")
REMEDY = "Lower the bounds, or merge states that behave alike."

# A chain of up to this many states is always eliminated, as is one up to this width.
_SMALL, _FLAT = 5000, 300
# State reduction takes rounds in proportion to the width, and steps in proportion to its square.
_SLIM = 4
# Elimination of up to this many steps, some seconds, is tried for a mean too small to iterate on.
_AFFORDABLE = 3 * 10**10
_CACHED = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Listing:
    """S states, and the T transitions among them that range and conditions allow.

    Attributes:
        states: (S, V) the value of each variable.
        start: the position of the first state.
        source, target: (T,) the ends of each transition, grouped by event.
        events: the transitions of each event. A generator has none.
        level: the cut of each of the U variables that have no bound.
        edge: (S, U) where that cut stops an event.
        stopped: (S, K) where each condition holds that ends a passage.
    """

    variables: tuple[str, ...]
    states: np.ndarray
    start: int
    source: np.ndarray
    target: np.ndarray
    events: Mapping[str, slice]
    level: Mapping[str, int]
    edge: np.ndarray
    stopped: np.ndarray

    def __len__(self) -> int:
        return len(self.states)

    def label(self, state: int) -> str:
        return label(self.variables, self.states[state])

    @property
    def _dense(self) -> bool:
        """Whether the transitions are those of a dense matrix, whose zeros only the rates show."""
        return not self.events and len(self.source) > len(self) ** 2 / 4

    @functools.cached_property
    def _coordinates(self) -> np.ndarray:
        """(S, K) numbers that a transition changes little. Distances serve a bare generator."""
        from scipy import sparse
        from scipy.sparse.csgraph import dijkstra

        if self.events or not len(self.source):
            return self.states
        ones = np.ones(len(self.source))
        links = sparse.csr_array((ones, (self.source, self.target)), shape=(len(self),) * 2)
        # Each origin is as far as can be from the earlier ones, which finds a lattice's corners.
        columns, origin = [np.arange(len(self))], self.start
        for _ in range(4):
            distance = dijkstra(links, directed=False, indices=origin, unweighted=True)
            columns.append(np.where(distance < np.inf, distance, -1).astype(int))
            origin = int(np.min(columns[1:], 0).argmax())
        return np.column_stack(columns)

    @functools.cached_property
    def width(self) -> int:
        """About how many states a cut across the chain's longest direction holds."""

        def across(x: np.ndarray) -> int:
            # A cut must be as thick as the longest step, or else hold every state where one lands.
            _, rank, counts = np.unique(x, return_inverse=True, return_counts=True)
            steps = np.append(abs(rank[self.source] - rank[self.target]), 1)
            leaps = steps > 1
            landings = len(np.unique(self.target[leaps[:-1]]))
            return int(min(counts.max() * steps.max(), counts.max() + landings))

        return len(self) if self._dense else min(len(self), *map(across, self._coordinates.T))

    @property
    def algorithm(self) -> str:
        """Iteration for a large chain that is much wider than it is long, as with three queues."""
        wide = len(self) > _SMALL and self.width > max(_FLAT, 4 * len(self) / self.width)
        return "iteration" if wide and not self._dense else "elimination"

    @property
    def narrow(self) -> bool:
        """Whether state reduction is quick enough to be preferred to sparse LU."""
        return len(self) <= DENSE_STATES or self.width <= (
            _SLIM if len(self) > _SMALL else 3 * _SLIM
        )

    @property
    def eliminator(self) -> Eliminator:
        return StateReduction if self.narrow else wide_or_reduced

    @property
    def affordable(self) -> bool:
        """Whether elimination takes only seconds."""
        if self.width**3 > 10 * _AFFORDABLE:
            return False
        found = self._dissection(size_limits.memory_limit())
        return found.order is not None and found.work <= _AFFORDABLE

    @functools.cached_property
    def _dissection(self) -> Callable[[int], Dissection]:
        """By the limit on memory, since a dissection stops as soon as it passes that."""
        return functools.cache(lambda _: dissect(self.source, self.target, self._coordinates))

    def order(self) -> np.ndarray:
        """The states in order of elimination, or a refusal. The start is last, for restarts."""
        size = f"the elimination of {len(self):,} states"
        order = self._dissection(size_limits.memory_limit()).require(size, REMEDY)
        return np.append(order[order != self.start], self.start)

    def graph(self, restarts: np.ndarray) -> Graph:
        """The transitions, followed by one to the start from each state in `restarts` (S,)."""
        return self._graphs(np.packbits(restarts).tobytes())

    @functools.cached_property
    def _graphs(self) -> Callable[[bytes], Graph]:
        @functools.lru_cache(maxsize=3)
        def build(packed: bytes) -> Graph:
            restarts = np.flatnonzero(np.unpackbits(np.frombuffer(packed, np.uint8)))
            source = np.append(self.source, restarts.astype(np.int32))
            target = np.append(self.target, np.full(len(restarts), self.start, np.int32))
            return Graph(len(self), source, target, None if self._dense else lambda _: self.order())

        return build


_recent: collections.OrderedDict[bytes, Listing] = collections.OrderedDict()


def shared(build: Callable[[], Listing], *content: Any) -> Listing:
    """The listing that `content` determines, which `build` makes unless it is a recent one.

    Compiled programs are kept by listing. A chain that is built anew in each call of a function has
    new conditions too, so a listing is known by what they gave and not by their identity.
    """
    digest = hashlib.sha256()
    for part in content:
        is_array = isinstance(part, np.ndarray)
        digest.update(repr((part.shape, part.dtype) if is_array else part).encode())
        digest.update(part.tobytes() if is_array else b"")
    key = digest.digest()
    _recent[key] = listing = _recent.pop(key, None) or build()
    while len(_recent) > _CACHED:
        _recent.popitem(last=False)
    return listing


def most_states(transitions_of_each: float) -> int:
    """How many states the memory holds, in an iteration with its gradient."""
    return int(size_limits.memory_limit() / (400 + 200 * transitions_of_each))
