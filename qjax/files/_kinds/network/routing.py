"""The routing tables of a network file, as the arrays `routing` and `entry`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qjax import bcmp
from qjax._core import key_paths, size_limits
from qjax._core.errors import ModelError
from qjax._core.validate import ROUNDING
from qjax.files._parameters import Parameters, Place
from qjax.files._schema import member


class _Move(NamedTuple):
    place: Place
    probability: float
    station: int
    # The class that the customer takes on, if the file names one.
    class_: int | None


def is_routed(document: dict[str, Any]) -> bool:
    """Whether the file moves its customers by routing, and not by demands or visits."""
    return any("routing" in table for table in [document, *document["classes"].values()])


class Routing:
    """Declares the routing of a document.

    Attributes:
        chains: the chain of each class. A switch joins two classes even at a probability of 0,
            so that the structure stays the same when that probability varies.
    """

    def __init__(self, document: dict[str, Any], parameters: Parameters) -> None:
        self._parameters = parameters
        self._stations = {name: i for i, name in enumerate(document["stations"])}
        self._classes = {name: r for r, name in enumerate(document["classes"])}
        stations, classes = len(self._stations), len(self._classes)
        own = [table.get("routing", {}) for table in document["classes"].values()]
        rows = [
            self._row(("routing", name), row, [r for r in range(classes) if name not in own[r]])
            for name, row in document.get("routing", {}).items()
        ]
        for class_name, r in self._classes.items():
            place = ("classes", class_name, "routing")
            rows += [self._row((*place, name), row, [r]) for name, row in own[r].items()]
        switches = np.zeros((1, classes, 1, classes))
        for _, users, moves, _ in rows:
            for move in moves:
                if move.class_ is not None:
                    switches[0, users, 0, move.class_] = 1
        self.chains = bcmp.find_chains(switches)
        switching = len(set(self.chains)) < classes
        size_limits.require_room(
            f"the routing of {stations * classes:,} pairs of station and class",
            "State the model by visits or demands.",
            12 * stations**2 * classes ** (1 + switching),
        )
        if switching:
            parameters.array("routing", stations, classes, stations, classes)
        else:
            parameters.array("routing", *[classes] * any(own), stations, stations)
        for origin, users, moves, fixed in rows:
            # In a table that all classes share, one of them finds the cells of all.
            users = users[:1] if parameters.arrays["routing"].ndim == 2 else users
            cells = [sorted({self._cell(origin, r, move) for r in users}) for move in moves]
            self._declare("routing", moves, cells, fixed)
        parameters.array("entry", stations, classes)
        for (name, table), r in zip(document["classes"].items(), range(classes), strict=True):
            entry = table.get("entry", next(iter(self._stations)))
            moves = list(self._moves(("classes", name, "entry"), entry))
            cells = [[move.station * classes + r] for move in moves]
            self._declare("entry", moves, cells, isinstance(entry, str))

    def _row(
        self, place: Place, row: Any, users: list[int]
    ) -> tuple[int, list[int], list[_Move], bool]:
        origin = member(str(place[-1]), self._stations, "station", *place[:-1])
        moves = list(self._moves(place, row))
        total = sum(move.probability for move in moves)
        if total > 1 + ROUNDING:
            raise ModelError(
                f"{key_paths.join(*place)} sums to {total:.12g}. Lower it to at most 1."
            )
        return origin, users, moves, isinstance(row, str)

    def _moves(self, place: Place, row: Any) -> Iterator[_Move]:
        for name, share in ({row: 1.0} if isinstance(row, str) else row).items():
            station = member(name, self._stations, "station", *place)
            if not isinstance(share, dict):
                yield _Move((*place, name), share, station, None)
                continue
            for class_name, probability in share.items():
                class_ = member(class_name, self._classes, "class", *place, name)
                yield _Move((*place, name, class_name), probability, station, class_)

    def _cell(self, origin: int, user: int, move: _Move) -> int:
        shape = self._parameters.arrays["routing"].shape
        index: tuple[int, ...] = (user, origin, move.station)[-len(shape) :]
        if len(shape) == 4:
            index = (origin, user, move.station, user if move.class_ is None else move.class_)
        return int(np.ravel_multi_index(index, shape))

    def _declare(self, array: str, moves: list[_Move], cells: list[list[int]], fixed: bool) -> None:
        if fixed:
            # A row that is only a station's name has no number to vary.
            self._parameters.arrays[array].put(cells[0], 1.0)
            return
        entries = zip(moves, cells, strict=True)
        self._parameters.row(array, [(move.place, move.probability, at) for move, at in entries])
