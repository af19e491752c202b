"""What a check finds: how far routes disagree, or how far an inequality is broken."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ._modes import Modes

# Differences are judged against at least this share of the terms that a value is computed from.
# At the usual tolerance of 1e-9 that excuses 1e-12 of them, which is rounding.
_CANCELLATION = 1e-3


class Finding(NamedTuple):
    """One comparison.

    Attributes:
        what: the quantity and the case.
        error: relative to the size of the quantity. Infinite if any value is NaN or infinite.
        routes: the sources of the values.
        detail: the values where the error is largest.
    """

    what: str
    error: float
    routes: tuple[str, ...]
    detail: str


def relative_errors(a: Any, b: Any, floor: Any = 0.0) -> np.ndarray:
    """|a - b| against the larger of the two and `floor`, entry by entry. NaN counts as infinite."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    with np.errstate(all="ignore"):
        errors = abs(a - b) / np.maximum(np.maximum(abs(a), abs(b)), floor)
    errors = np.where(a == b, 0.0, errors)
    return np.where(np.isfinite(a) & np.isfinite(b) & np.isfinite(floor), errors, np.inf)


def _named(routes: dict[str, Any]) -> dict[str, np.ndarray]:
    """The values by the routes' names in words, with one for each mode of autodiff."""
    values: dict[str, Any] = {}
    for name, value in routes.items():
        if isinstance(value, Modes):
            values |= {"forward mode": value.forward, "reverse mode": value.reverse}
        elif value is not None:
            values[name.replace("_", " ")] = value
    return {name: np.asarray(value, float) for name, value in values.items()}


def _routes(values: dict[str, np.ndarray]) -> tuple[str, ...]:
    """The names of the routes, where "autodiff" stands before its two modes."""
    names = list(values)
    if "forward mode" in names and "autodiff" not in names:
        names.insert(names.index("forward mode"), "autodiff")
    return tuple(names)


def agree(what: str, *, terms: Any = 0.0, **routes: Any) -> Finding:
    """How far the values of two or more routes differ. A route given as None is left out.

    `terms` is the size of the terms that cancel in the value, where it may be near 0.

    >>> agree("1/3", closed_form=1 / 3, oracle=0.3).detail
    'closed form 0.333333333, oracle 0.3'
    """
    values = _named(routes)
    shapes = {value.shape for value in values.values()}
    if len(values) < 2 or len(shapes) > 1 or not all(v.size for v in values.values()):
        detail = f"nothing to compare: shapes {sorted(shapes)}"
        return Finding(what, np.inf, _routes(values), detail)
    floor = _CANCELLATION * abs(np.asarray(terms, float))
    pairs = itertools.combinations(values.values(), 2)
    errors = np.max([relative_errors(a, b, floor) for a, b in pairs], 0)
    worst = errors.argmax()
    detail = ", ".join(f"{name} {value.flat[worst]:.9g}" for name, value in values.items())
    return Finding(what, float(errors.max()), _routes(values), detail)


def has_sign(what: str, sign: int, *, terms: Any = 0.0, **routes: Any) -> Finding:
    """How far the routes differ, or break `value ≥ 0` (sign 1) or `value ≤ 0` (sign -1)."""
    values = _named(routes)
    floor = _CANCELLATION * abs(np.asarray(terms, float))
    findings = [agree(what, terms=terms, **routes)] if len(values) != 1 else []
    for value in values.values() if not findings or findings[0].error < np.inf else ():
        error = relative_errors(value, np.where(sign * value < 0, 0.0, value), floor).max()
        worst = (sign * value).argmin()
        detail = ", ".join(f"{route} {each.flat[worst]:.9g}" for route, each in values.items())
        findings.append(Finding(what, float(error), _routes(values), detail))
    return max(findings, key=lambda finding: finding.error)


def as_printed(what: str, printed: Any, last_digit: Any, **routes: Any) -> Finding:
    """How far any route's values lie beyond the rounding of printed ones."""
    printed, findings = np.asarray(printed, float), []
    values = _named(routes)
    for name, value in values.items():
        allowed = np.clip(value, printed - last_digit / 2, printed + last_digit / 2)
        errors = relative_errors(value, allowed)
        worst = errors.argmax()
        detail = f"{name} {value.flat[worst]:.9g}, stated {printed.flat[worst]:.9g}"
        error = float(errors.max()) if value.shape == printed.shape else np.inf
        findings.append(Finding(what, error, (*_routes(values), "stated value"), detail))
    return max(findings, key=lambda finding: finding.error)


def fact(what: str, true: Any, detail: str, *routes: str) -> Finding:
    """A finding that is true or false, such as a strict sign or a change of sign."""
    return Finding(what, 0.0 if np.all(true) else np.inf, routes, detail)
