"""Comparisons of results that come with an estimate of their own error."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._findings import Finding, agree, fact

TOLERANCE = 1e-6
# An error estimate is not a bound, and a failed check should mean a fault.
_ESTIMATES = 10
EXCUSED = f"Differences of up to {_ESTIMATES} times the routes' own error estimates are excused."
ESTIMATE_FIELDS = ("value", "error", "converged", "terms")


class Approximate(NamedTuple):
    """What one route gives, and its own estimate of the absolute error."""

    value: Any
    error: Any = 0.0


def within_errors(what: str, size: Any = 0.0, **routes: Approximate | None) -> Finding:
    """How far routes differ, against their values, `size`, or what their errors allow.

    The `size` of a derivative is the wait over the parameter: some derivatives are 0.
    """
    given = {name: route for name, route in routes.items() if route is not None}
    allowed = _ESTIMATES * sum(route.error for route in given.values())
    # `agree` judges a difference against a thousandth of `terms`.
    terms = 1e3 * np.maximum(size, allowed / TOLERANCE)
    return agree(what, terms=terms, **{name: route.value for name, route in given.items()})


def settled(what: str, found: Any, error: Any, allowed: Any, terms: range) -> Iterator[Finding]:
    """A series that must converge says so, with an error and a number of terms as asked for."""
    yield fact(f"Convergence of {what}", found.converged, f"converged is {found.converged}")
    detail = f"the largest is {np.max(error / allowed):.3g} times what is allowed"
    yield fact(f"The errors of {what}", (error >= 0) & (error <= allowed), detail)
    yield fact(f"The terms of {what}", int(found.terms) in terms, f"there are {found.terms}")
