"""The public fields of a result, so that none can be added without a check of its own."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

from ._findings import Finding, fact


def fields(result: Any) -> dict[str, Any]:
    """Every public field and property of a result."""
    kind, computed = type(result), (property, functools.cached_property)
    if dataclasses.is_dataclass(result):
        names = [field.name for field in dataclasses.fields(result)]
    else:
        names = list(getattr(result, "_fields", None) or vars(result))
    names += [name for name in dir(kind) if isinstance(getattr(kind, name), computed)]
    return {name: getattr(result, name) for name in names if not name.startswith("_")}


def every_field(what: str, result: Any, compared: Iterable[str]) -> Finding:
    """That a result has no public field or property beyond those that were compared."""
    missed = sorted(fields(result).keys() - set(compared))
    return fact(f"the fields of {what}", not missed, f"the oracle has no value for {missed}")
