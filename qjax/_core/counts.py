"""Counts that a compiled program takes as values: populations, servers, limits and capacities.

Such a count fixes the length of a table, and XLA needs every length before it compiles. So a
program is compiled for a range of counts. Its tables have room for the largest, and the count at
hand arrives as data: a mask in vector code, or a trip count in a native loop.
"""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Count:
    """A whole number that may be traced, and the range that it is known to lie in.

    The constructors of networks and loss networks take one wherever they take a plain count. Only
    the range enters the compiled program, so one program serves every value in it.
    """

    value: Any
    least: int = dataclasses.field(metadata={"static": True})
    most: int = dataclasses.field(metadata={"static": True})
