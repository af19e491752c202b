"""Compare every field of a result with the oracle's value for it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._findings import Finding, agree, fact
from .._result_fields import fields


def compare(
    what: str, result: Any, oracle: dict[str, Any], terms: dict[str, Any], route: str = "solver"
) -> Iterator[Finding]:
    """A finding for each field. One that has no value in `oracle` fails, so none is forgotten.

    Where the oracle has None or NaN, so must the result. A function there is a test of the field.
    """
    for name, value in fields(result).items():
        label = f"`{name}` of {what}"
        if name not in oracle:
            yield fact(label, False, "the oracle has no value for it", route)
        elif callable(expected := oracle[name]):
            yield fact(label, expected(value), f"it is {value!r}", route)
        elif expected is None or value is None:
            yield fact(label, value is expected, "only one route gives None", route, "oracle")
        else:
            if np.shape(value) == np.shape(expected):
                unknown = np.isnan(expected) & np.isnan(value)
                value, expected = np.where(unknown, 0, value), np.where(unknown, 0, expected)
            yield agree(label, terms=terms.get(name, 0.0), **{route: value}, oracle=expected)
