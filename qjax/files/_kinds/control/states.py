"""The tables of a control file that have a row for each state."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qjax._core import count_vectors, key_paths, size_limits
from qjax._core.errors import ModelError, TooLargeError
from qjax.files._parameters import Place
from qjax.files._schema import member

# Every state has paths of its own, which take time to list.
_MAX_CELLS = 1_000_000
_STATE = re.compile(r"\(?\s*\d{1,9}((\s*[-,]\s*|\s+)\d{1,9})*\s*\)?", re.A)


class Entry(NamedTuple):
    place: Place
    state: int
    server: int
    value: Any


class States:
    """The states of a file's network.

    Attributes:
        counts: (S, M), in the order of `control.Network.states`.
        names: how a file spells each, such as "0-2-3".
    """

    def __init__(self, servers: list[str], population: int) -> None:
        size = count_vectors.simplex_size(len(servers) - 1, population)
        if size * len(servers) > _MAX_CELLS:
            raise TooLargeError(
                f"The model is too large: {population:,} customers at {len(servers):,} servers "
                f"make {size_limits.figure(size)} states, and the limit for such a file is "
                f"{_MAX_CELLS // len(servers):,}. Lower the population, or merge servers."
            )
        if population >= 10**9:
            raise ModelError(f"population is {population:,}. Give fewer than a billion.")
        self.servers = {name: k for k, name in enumerate(servers)}
        self.counts = count_vectors.compositions(len(servers), population)
        self.names = ["-".join(map(str, state)) for state in self.counts.tolist()]
        self._population = population

    def _rows(self, key: str, table: Mapping[str, Any]) -> list[str]:
        """The file's own spelling of each state."""
        spelled: dict[str, Any] = dict.fromkeys(self.names)
        for word in table:
            parts = re.findall(r"\d+", word) if _STATE.fullmatch(word.strip()) else []
            name = "-".join(str(int(part)) for part in parts)
            if name not in spelled:
                raise ModelError(
                    f"{key_paths.join(key, word)} is not a state. Give the customers at each of "
                    f"the {len(self.servers)} servers, {self._population} in all, as in "
                    f"{self.names[0]}."
                )
            if spelled[name] is not None:
                raise ModelError(f"{key} has the state {name} twice. Keep one row.")
            spelled[name] = word
        if missing := [name for name, word in spelled.items() if word is None]:
            more = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
            raise ModelError(
                f"{key} has no row for the state {missing[0]}{more}. Give a row for each of the "
                f"{len(spelled):,} states."
            )
        return list(spelled.values())

    def _cells(self, place: Place, row: Any) -> dict[int, str | int]:
        """The key or position in a row of each server that it covers."""
        if isinstance(row, dict):
            return {member(name, self.servers, "server", *place): name for name in row}
        if len(row) != len(self.servers):
            raise ModelError(
                f"{key_paths.join(*place)} is a list of {len(row)}. Give one entry for each of the "
                f"{len(self.servers)} servers, or a table by name."
            )
        return {k: k for k in range(len(row))}

    def entries(self, key: str, document: Mapping[str, Any]) -> Iterator[Entry]:
        """The entries of the table `key`. It covers some servers, and those in every state."""
        if key not in document:
            return
        table, names = document[key], list(self.servers)
        rows = [(word, self._cells((key, word), table[word])) for word in self._rows(key, table)]
        covered = {k for _, cells in rows for k in cells}
        for state, (word, cells) in enumerate(rows):
            if absent := covered - cells.keys():
                raise ModelError(
                    f"{key_paths.join(key, word)} has no entry for {names[min(absent)]}, which "
                    "other states have. Add it."
                )
            for k, cell in cells.items():
                yield Entry((key, word, cell), state, k, table[word][cell])
