"""Functions Φ of the state, and the declarations that spare listing the states."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, host, is_traced, namespace
from qjax._core.count_guard import explain, with_counts
from qjax._core.errors import ModelError

# Takes the counts, and if it has a second argument, the network too.
Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Batched:
    """A `function` that takes all the states at once: a NumPy array with one more leading axis.

    It stands wherever a function of one state does, and lets Φ be written in NumPy at full speed.
    """

    function: Function

    def __call__(self, counts: Any, *network: Any) -> Any:
        return self.function(np.asarray(counts)[None], *network)[0]


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """Declares that `function` is a polynomial in the counts (M, R), of at most this degree.

    Its mean is then exact in open networks too. Naming the `stations` that it depends on makes
    it cheaper. The declaration is spot-checked, and refused where the check finds it false.
    """

    function: Function
    degree: int
    stations: Sequence[int] | None = None


@dataclasses.dataclass(frozen=True)
class OfStation:
    """Any `function` of one station's counts by class, shape (R,)."""

    function: Function
    station: int


@dataclasses.dataclass(frozen=True)
class OfQueue:
    """Any `function` of the total number of customers at one station."""

    function: Function
    station: int


Phi = Function | Polynomial | OfStation | OfQueue


def function_of(phi: Phi) -> Function:
    """The plain function inside a declaration."""
    function = phi.function if isinstance(phi, Polynomial | OfStation | OfQueue) else phi
    if not callable(function):
        raise ModelError(f"Φ is {type(function).__name__}. Give a function of the counts.")
    return function


def takes_network(function: Function) -> bool:
    """Whether the function needs a second argument."""
    try:
        signature = inspect.signature(
            function.function if isinstance(function, Batched) else function
        )
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(None)
    except TypeError:
        return True
    return False


def evaluate(function: Function, points: np.ndarray, net: Any) -> Values:
    """The function at each of the points, stacked."""
    extra = (net,) if takes_network(function) else ()
    if isinstance(function, Batched):
        batch = host(with_counts(function.function, name="Φ")(points, *extra))
        if np.shape(batch)[:1] != points.shape[:1]:
            raise ModelError(
                f"A Batched Φ gave shape {np.shape(batch)} for {len(points)} states. Give one "
                "value for each state along the first axis."
            )
        return batch.astype(float)

    guarded = with_counts(function, name="Φ")
    try:
        values = host(jax.vmap(lambda counts: jnp.asarray(guarded(counts, *extra), float))(points))
    except (TypeError, IndexError):
        # A function with `if` or NumPy in it needs the states one at a time.
        values = [guarded(counts, *extra) for counts in points]
    else:
        if not is_traced(values) and np.isnan(values).any():
            explain(lambda counts: function(counts, *extra), "Φ", points)
        return values
    return namespace(values).asarray(host(values), float)
