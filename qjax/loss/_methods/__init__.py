"""The algorithms that solve one part of a loss network exactly, and the choice among them.

An algorithm is a class with the members of `Algorithm`. To add one, write its file and list it in
`EXACT`. The Erlang fixed point is not among them: it approximates the whole network at once.
"""

from typing import ClassVar, Protocol

import jax

from qjax._core import size_limits
from qjax._core.arrays import Values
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

    def __init__(self, net: Network, part: Part) -> None: ...

    @staticmethod
    def applies(net: Network, part: Part) -> bool:
        """Whether it can solve a part of this structure. No rate is read."""

    @staticmethod
    def cost(part: Part, order: int) -> size_limits.Cost:
        """The memory and the work for moments up to `order`."""

    def used(self, row: int) -> jax.Array:
        """The units of one resource that each cell holds."""

    def mean(self, scale: Values) -> Values:
        """E[x], the requests of each service in progress."""

    def moments(self, scale: jax.Array, centre: jax.Array, order: int) -> list[jax.Array]:
        """With y = x − centre: E[y; cell] (N, S), then E[y⊗y] and so on up to `order`."""


EXACT: tuple[type[Algorithm], ...] = (Enumeration, KaufmanRoberts, Convolution)


def candidates(net: Network, part: Part) -> list[type[Algorithm]]:
    """The algorithms that can solve this part."""
    return [algorithm for algorithm in EXACT if algorithm.applies(net, part)]


def choose(net: Network, part: Part, order: int = 1) -> Algorithm:
    """Run the algorithm with the least work that fits in memory, for moments up to `order`."""
    return size_limits.cheapest({a: a.cost(part, order) for a in candidates(net, part)})(net, part)
