"""Read a number that a user gave, and quote any value in a message."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_NUMERAL = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.I | re.A)


class Fault(ValueError):
    """A bad value. Its text continues a sentence that starts with the value's path."""

    def __init__(self, text: str, *below: str | int) -> None:
        super().__init__(text)
        self.below = below


def shown(value: Any) -> str:
    """A value as a message quotes it: briefly, and in a file's terms."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:37] + "...")
    if isinstance(value, numbers.Real):
        return f"{_float(value):.12g}"
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list" if value else "an empty list"
    return "null" if value is None else f"a {type(value).__name__}"


def _float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def number(value: Any) -> float:
    """Any number, also one in quotes."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, str):
        if _NUMERAL.fullmatch(numeral := value.strip()):
            return float(numeral)
        raise Fault(f"is {shown(value)}. Give a number such as 1200.5, with no comma or unit.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise Fault(f"is {shown(value)}. Give a number.")
    return _float(value)
