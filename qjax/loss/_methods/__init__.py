"""The algorithms that solve one part of a loss network exactly, and the choice among them.

An algorithm is a class with the members of `Algorithm`. To add one, write its file and list it in
`EXACT`. The Erlang fixed point is not among them: it approximates the whole network at once.
"""

from typing import ClassVar, Protocol

import jax

from qjax._core import size_limits
from qjax._core.arrays import Values
from qjax.loss._layout import Layout
from qjax.loss._methods.convolution import Convolution
from qjax.loss._methods.enumeration import Enumeration
from qjax.loss._methods.kaufman_roberts import KaufmanRoberts
from qjax.loss._model import Network
from qjax.loss._reduction import Part
from qjax.loss._weights import Cells


class Algorithm(Protocol):
    """The weights of a part's states, gathered in S cells within which the same services block.

    `scale` (S,) is what turns the cells' mantissas into probabilities.
    """

    NAME: ClassVar[str]
    cells: Cells

    def __init__(self, net: Network, part: Layout) -> None: ...

    @staticmethod
    def applies(net: Network, part: Part) -> bool:
        """Whether it can solve a part of this structure. No rate is read."""

    @staticmethod
    def cost(part: Part, order: int) -> size_limits.Cost:
        """The memory and the work for moments up to `order`."""

    @staticmethod
    def is_small(part: Part, order: int) -> bool:
        """Whether the part is in the smallest size class, where the work hardly counts."""

    @classmethod
    def lay_out(cls, net: Network, part: Part, order: int, padded: bool) -> Layout:
        """The part in tables that just hold it, or else are `padded` to a size class."""

    def used(self, row: int) -> jax.Array:
        """The units of one resource that each cell holds."""

    def mean(self, scale: Values) -> Values:
        """E[x], the requests of each service in progress."""

    def moments(self, scale: jax.Array, centre: jax.Array, order: int) -> list[jax.Array]:
        """With y = x − centre: E[y; cell] (N, S), then E[y⊗y] and so on up to `order`."""


EXACT: tuple[type[Algorithm], ...] = (KaufmanRoberts, Enumeration, Convolution)
# Padding multiplies the memory and the work by less than this.
_PADDING = 4


def candidates(net: Network, part: Part) -> list[type[Algorithm]]:
    """The algorithms that can solve this part."""
    return [algorithm for algorithm in EXACT if algorithm.applies(net, part)]


def choose(net: Network, part: Part, order: int = 1) -> type[Algorithm]:
    """The algorithm with the least work that fits in memory, for moments up to `order`."""
    return size_limits.cheapest({a: a.cost(part, order) for a in candidates(net, part)})


def small(net: Network, part: Part, order: int) -> type[Algorithm] | None:
    """The first algorithm whose smallest size class holds the part, if there is one."""
    holding = (a for a in candidates(net, part) if a.is_small(part, order))
    return next((a for a in holding if _room_to_pad(a, part, order)), None)


def prepare(net: Network, part: Part, order: int, padded: bool) -> tuple[type[Algorithm], Layout]:
    """An algorithm for the part, and its layout. One near the limits on size is never padded."""
    algorithm = (padded and small(net, part, order)) or choose(net, part, order)
    padded = padded and _room_to_pad(algorithm, part, order)
    return algorithm, algorithm.lay_out(net, part, order, padded)


def _room_to_pad(algorithm: type[Algorithm], part: Part, order: int) -> bool:
    cost = algorithm.cost(part, order)
    return size_limits.fits(_PADDING * cost.numbers, _PADDING * cost.work)
