"""One compiled program that gives a function's values, and its derivatives in both modes."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from ._compiling import QUICK
from ._modes import Modes


class Derivatives(NamedTuple):
    """What `differentiate` finds at a point. Each derivative is that of a `weighted` result.

    Attributes:
        values: the second result of the function, which is not differentiated.
        along: the derivative of each named result along the change.
        gradient: that of each named result, from reverse mode, in the form of the point.
    """

    point: Any
    values: Any
    along: dict[str, Modes]
    gradient: dict[str, Any]

    def size(self, name: str) -> float:
        """The size of the terms in a derivative, if each number changes by about its own size."""
        parts = zip(self.gradient[name], self.point, strict=True)
        return sum(abs(slope * x).sum() for slope, x in parts)


def weighted(result: Any) -> Any:
    """A number as it is, or an array's sum with unequal weights, which any wrong entry changes."""
    if not np.ndim(result):
        return result
    return (result * np.random.default_rng(0).uniform(0.2, 1, result.shape)).sum()


@functools.partial(jax.jit, static_argnums=(0, 3), compiler_options=QUICK)
def _both_modes(function: Callable[..., Any], point: Any, change: Any, static: Hashable) -> Any:
    def numbers(point: Any) -> tuple[dict[str, Any], Any]:
        results, values = function(point, static)
        return {name: weighted(result) for name, result in results.items()}, values

    # Reverse mode is the transpose of the linearized function, so one solve serves both modes.
    _, push, values = jax.linearize(numbers, point, has_aux=True)
    return values, push(change), jax.jacrev(push)(change)


def differentiate(
    function: Callable[..., Any], point: Any, change: Any, static: Hashable
) -> Derivatives:
    """Trace function(point, static), which gives a dict of results and any further values."""
    found = _both_modes(function, point, change, static)
    values, forward, gradient = jax.tree.map(np.asarray, found)
    along = {
        name: Modes(forward[name], sum(map(np.vdot, gradient[name], change))) for name in forward
    }
    return Derivatives(point, values, along, gradient)
