"""The numbers of a model file: where each stands in the file, and where in the model's arrays."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax._core import key_paths
from qjax._core.validate import ROUNDING

# The keys and list positions that lead to a value in a document.
Place = tuple[str | int, ...]


class Slot(NamedTuple):
    """One number that a path can name."""

    place: Place
    value: float
    domain: tuple[float, float]
    # False for a default, and for one member's part of a number that serves them all.
    listed: bool
    # The array that it fills, and the flat positions there. A count fills none.
    array: str | None = None
    cells: Sequence[int] = ()
    # Whether the model takes this count as a `Count`, so that one program serves a range of it.
    traceable: bool = False
    # Whether this count is a number of servers, users or units, of which one could have more.
    resizable: bool = False


class Row(NamedTuple):
    """Probabilities that sum to 1 if `exact`, and otherwise to at most 1."""

    paths: tuple[str, ...]
    exact: bool


class Parameters:
    """The register that a family fills as it reads a document."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.slots: dict[str, Slot] = {}
        self.rows: list[Row] = []
        # For a number that serves several members, the path of each member's part.
        self.parts: dict[str, list[str]] = {}

    def array(self, name: str, *shape: int) -> np.ndarray:
        """Declare an array of the model. It starts as zeros."""
        self.arrays[name] = np.zeros(shape)
        return self.arrays[name]

    def number(
        self,
        place: Place,
        value: float,
        array: str,
        cells: Sequence[int],
        *,
        listed: bool = True,
        domain: tuple[float, float] = (0.0, math.inf),
    ) -> str:
        """Declare a differentiable number, and put it in these flat positions of its array."""
        path = key_paths.join(*place)
        self.slots[path] = Slot(place, value, domain, listed, array, cells)
        self.arrays[array].put(cells, value)
        return path

    def count(
        self,
        place: Place,
        value: float,
        least: int = 0,
        *,
        traceable: bool = False,
        resizable: bool = True,
    ) -> None:
        """Declare a whole number that sets the size of the computation."""
        slot = Slot(place, value, (least, math.inf), value < math.inf)
        self.slots[key_paths.join(*place)] = slot._replace(traceable=traceable, resizable=resizable)

    def series(self, place: Place, values: Sequence[float], array: str) -> None:
        """Declare a list of numbers that is an array of its own."""
        self.array(array, len(values))[:] = values
        path, domain = key_paths.join(*place), (0.0, math.inf)
        for k, value in enumerate(values):
            self.slots[f"{path}.{k}"] = Slot((*place, k), value, domain, True, array, (k,))

    def by_member(
        self,
        place: Place,
        given: Any,
        array: str,
        cells: dict[str, int],
        default: float = 0.0,
    ) -> None:
        """Declare one number for all members, or a table in which those left out have 0.

        `given` is None if the file has neither, and `cells` holds each member's flat position.
        """
        if isinstance(given, dict):
            for name, cell in cells.items():
                value = given.get(name, 0.0)
                self.number((*place, name), value, array, [cell], listed=name in given)
            return
        value = default if given is None else given
        path = self.number(place, value, array, list(cells.values()), listed=given is not None)
        self.parts[path] = [
            self.number((*place, name), value, array, [cell], listed=False)
            for name, cell in cells.items()
        ]

    def row(self, array: str, entries: Iterable[tuple[Place, float, Sequence[int]]]) -> None:
        """Declare probabilities of outcomes that exclude each other: (place, value, cells)."""
        paths = tuple(
            self.number(place, value, array, cells, domain=(0.0, 1.0))
            for place, value, cells in entries
        )
        if paths:
            total = sum(self.slots[path].value for path in paths)
            self.rows.append(Row(paths, total >= 1 - ROUNDING))

    def resolve(self, path: str) -> str:
        """The canonical spelling of a path."""
        return key_paths.find(path, self.slots, "a parameter")
