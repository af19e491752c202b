"""What the `Solution` of every family says about how it was found."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

from qjax._core.arrays import device, host

_Kind = TypeVar("_Kind", bound="BaseSolution")


class BaseSolution:
    """The three things that every family's `Solution` has, beside its own results.

    They are only declared here. A family lists them among its own fields, which keeps its results
    first in its constructor, and `solution` checks that none is missing.

    Attributes:
        converged: whether the equations were solved to the method's accuracy. It says nothing of
            how close an approximation is to the truth.
        method: the kind of answer: "exact", "series", or the name of an approximation.
        algorithm: what ran to find it, such as "mva" or "convolution".
    """

    converged: Any
    method: str
    algorithm: str


def label(default: Any = dataclasses.MISSING) -> Any:
    """Marks a field as text, which JAX passes through its transformations untouched."""
    return dataclasses.field(default=default, metadata={"static": True})


def residual_within(tolerance: float) -> Any:
    """The property `converged` of a solution that has a field `residual`."""

    def converged(solution: Any) -> jax.Array:
        """Whether `residual` is negligible."""
        return device(host(solution.residual) <= tolerance)

    return property(converged)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def solution(kind: type[_Kind]) -> type[_Kind]:
    """Make a subclass of `BaseSolution` a frozen dataclass and a pytree."""
    stated = {*vars(kind), *kind.__annotations__}
    if missing := set(BaseSolution.__annotations__) - stated:
        raise TypeError(f"{kind.__name__} lacks {', '.join(sorted(missing))}.")
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))
