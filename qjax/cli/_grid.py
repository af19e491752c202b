"""Values on the command line: PATH=1,2,4 and PATH=LOW:HIGH:COUNT."""

import contextlib
import math
import re
from typing import TYPE_CHECKING

import numpy as np

from qjax._core import size_limits
from qjax._core.errors import ModelError

if TYPE_CHECKING:
    from qjax.files import ModelFile

_QUOTED = re.compile(r"""["](?:[^"\\]|\\.)*"|'[^']*'""")


def parse(
    model_file: "ModelFile", texts: tuple[str, ...], option: str = "--vary"
) -> dict[str, np.ndarray | str]:
    """The values of each path, or the text of an expression that ties it to others."""
    grid: dict[str, np.ndarray | str] = {}
    for text in texts:
        # A quoted name may hold any sign, on either side.
        bare = _QUOTED.sub(lambda name: "_" * len(name[0]), text)
        at = max(bare.rfind("="), 0)
        path, values = text[:at], text[at + 1 :]
        if not path.strip():
            raise ModelError(
                f"{option} {text}: expected PATH=LOW:HIGH:COUNT, as in {option} "
                "classes.api.arrival_rate=1:9:5, or a list, as in stations.db.servers=1,2,4."
            )
        path = model_file.resolve(path.strip())
        if path in grid:
            raise ModelError(f"{option} {text}: that path is already varied. Give it once.")
        if _is_expression(bare[at + 1 :]):
            grid[path] = values.strip()
            continue
        try:
            grid[path] = _values(values, model_file.is_count(path))
        except ModelError as error:
            raise ModelError(f"{option} {text}: {error}") from None
    return grid


def _is_expression(text: str) -> bool:
    """Whether it has a name, and is neither a range nor a list. A function's commas are no list."""
    with contextlib.suppress(ValueError):
        float(text)
        return False
    if ":" in text or ("," in text and "(" not in text):
        return False
    return any(character.isalpha() for character in text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(
            f"{text.strip()!r} is not a number. Write decimals with a point, as in 0.5:2:4 or "
            "0.5,1,2."
        ) from None


def _values(text: str, whole: bool) -> np.ndarray:
    if not text.strip():
        raise ModelError("there are no values. Give a list such as 1,2,4, or LOW:HIGH:COUNT.")
    if ":" not in text:
        return np.array([_number(part) for part in text.split(",")])
    if text.count(":") != 2 and not (whole and text.count(":") == 1):
        short = ", or LOW:HIGH for every whole number" * whole
        raise ModelError(f"a range has three parts. Give LOW:HIGH:COUNT, as in 1:9:5{short}.")
    low, high, *given = map(_number, text.split(":"))
    if not math.isfinite(high - low):
        raise ModelError("a range needs finite ends. Put inf in a list, as in 1,2,inf.")
    if whole and not (low.is_integer() and high.is_integer()):
        raise ModelError("this path is a count. Give whole numbers for LOW and HIGH.")
    if not given and low > high:
        raise ModelError("this range is empty. Give the lower end first.")
    count = given[0] if given else high - low + 1
    if not count.is_integer() or count < (1 if low == high else 2):
        raise ModelError(
            "COUNT is the number of values, not a step. Give a whole one of 2 or more."
        )
    if whole:
        count = min(count, abs(high - low) + 1)
    size_limits.require_grid(int(count))
    values = np.linspace(low, high, int(count))
    if whole:
        return values.round()
    # 0.3 should not come out as 0.30000000000000004.
    values[1:-1] = [float(f"{x:.15g}") for x in values[1:-1]]
    return values
