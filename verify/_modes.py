"""The autodiff route, which is two routes: forward mode and reverse mode.

The solvers have hand-written rules for each mode, so a derivative that is right in one says nothing
of the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Modes(NamedTuple):
    """One derivative, from `jax.jvp` or `jacfwd`, and from `jax.grad`, `vjp` or `jacrev`.

    Give it to a comparison as `autodiff=Modes(...)`. Each mode is then compared, and named.
    """

    forward: Any
    reverse: Any

    def map(self, function: Callable[[Any], Any]) -> "Modes":
        """The same function of each mode's value."""
        return Modes(function(self.forward), function(self.reverse))
