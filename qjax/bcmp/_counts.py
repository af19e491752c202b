"""Split each `Count` given to a network into its envelope, which is static, and its value."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qjax._core import validate
from qjax._core.arrays import Values, is_traced, namespace
from qjax._core.counts import Count
from qjax._core.errors import ModelError
from qjax.bcmp._fields import Counts, NetworkFields

_LEAST = {"population": 0, "servers": 1, "limit": 0}


def envelope(item: Any) -> Any:
    """The largest value that a `Count` may have. Anything else is returned as it is."""
    return item.most if isinstance(item, Count) else item


def values_of(net: NetworkFields, given: dict[str, list[Any]]) -> Counts | None:
    """The values of each field that has a `Count` among its items, or None if all are plain."""
    values: dict[str, Any] = {
        name: _values(name, items, net._station if name == "servers" else net._class)
        for name, items in given.items()
        if any(isinstance(item, Count) for item in items)
    }
    return Counts(**values) if values else None


def _values(name: str, items: list[Any], place: Callable[[int], str]) -> Values:
    least = _LEAST[name]
    values = [
        _value(f"{place(k)}.{name}", item, least)
        if isinstance(item, Count)
        else np.float64(least if item is None or item == math.inf else item)
        for k, item in enumerate(items)
    ]
    return namespace(values).stack(values)


def _value(name: str, count: Count, least: int) -> Values:
    least, most = max(least, count.least), validate.count(name, count.most, least)
    value = validate.floats(name, count.value, ())
    if not is_traced(value) and validate.count(name, value, least) > most:
        raise ModelError(f"{name} is {value:.0f}. Give a whole number from {least} to {most}.")
    xp = namespace(value)
    return xp.where((value >= least) & (value <= most) & (value == xp.floor(value)), value, np.nan)


def as_given(net: NetworkFields) -> dict[str, list[Any]]:
    """The arguments that give a new network the same values and envelopes."""
    return {
        name: [
            most if most in (None, math.inf) else Count(value, least, most)
            for value, most in zip(values, getattr(net, name), strict=True)
        ]
        for name, least in _LEAST.items()
        if (values := getattr(net._counts, name, None)) is not None
    }
