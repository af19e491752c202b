"""The rates that a policy may choose from: bounds, levels for each server, or whole vectors."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax._core import validate
from qjax._core.errors import ModelError, suggest
from qjax.control._model import Network, check_rates, rate_table, require_untraced
from qjax.control._policies.box import Box
from qjax.control._policies.bracket import Best, Bracket
from qjax.control._space import label

# Every combination of levels is tried if there are at most this many, in one state or in all.
_COMBINATIONS, _COMBINATIONS_IN_ALL = 1024, 2 * 10**6
_LEVEL_STARTS = 8
_FORMS = (
    "Give a list of levels for all servers, a dict from each server to its levels, or an array "
    "with a row for each whole vector of rates."
)


class Vectors:
    """A list of actions, (A, M) or for each state (S, A, M). A 0 needs an idle server."""

    exhaustive = True

    def __init__(self, vectors: np.ndarray, busy: np.ndarray) -> None:
        self._vectors, self._busy = np.moveaxis(vectors, -2, 0), busy

    def allowed(self, vector: np.ndarray) -> np.ndarray:
        """The states in which this action stops no busy server."""
        return np.flatnonzero(~(self._busy & (vector == 0)).any(1))

    def nearest(self, rates: np.ndarray) -> np.ndarray:
        """The allowed rates closest to these, or NaN in a state that has none."""
        closest, distance = np.full(rates.shape, np.nan), np.full(len(rates), np.inf)
        for vector in self._vectors:
            rows, gap = self.allowed(vector), abs(vector - rates).sum(1)
            rows = rows[gap[rows] < distance[rows]]
            closest[rows], distance[rows] = np.broadcast_to(vector, rates.shape)[rows], gap[rows]
        return closest

    def search(self, bracket: Bracket, current: np.ndarray) -> Best:
        """The least bracket in each state."""
        best = Best(bracket, current)
        for vector in self._vectors:
            rows = self.allowed(vector)
            best.offer(rows, np.broadcast_to(vector, current.shape)[rows])
        return best


class Levels:
    """Any combination of each server's levels. A level of 0 needs an idle server."""

    def __init__(self, levels: list[np.ndarray], busy: np.ndarray) -> None:
        self._levels, self._busy = levels, busy
        count = math.prod(map(len, levels))
        self.exhaustive = count <= max(_COMBINATIONS, min(10**4, _COMBINATIONS_IN_ALL // len(busy)))

    def nearest(self, rates: np.ndarray) -> np.ndarray:
        """The allowed rates closest to these."""
        columns = [
            Vectors(levels[:, None], self._busy[:, [k]]).nearest(rates[:, [k]])
            for k, levels in enumerate(self._levels)
        ]
        return np.hstack(columns)

    def search(self, bracket: Bracket, current: np.ndarray) -> Best:
        """The least bracket. Past the limit, it is sure only for a sum over servers."""
        if self.exhaustive:
            vectors = np.array(list(itertools.product(*self._levels)))
            return Vectors(vectors, self._busy).search(bracket, current)
        best, random = self._descend(bracket, current), np.random.default_rng(0)
        starts = [[pick(levels) for levels in self._levels] for pick in (min, max)]
        starts += [list(map(random.choice, self._levels)) for _ in range(_LEVEL_STARTS - 2)]
        for start in starts:
            rival = self._descend(bracket, self.nearest(np.broadcast_to(start, current.shape)))
            best.offer(best.all, rival.rates)
        return best

    def _descend(self, bracket: Bracket, start: np.ndarray) -> Best:
        """Change one server's level at a time, until that gains nothing."""
        best = Best(bracket, start)
        rows = best.all
        while len(rows):
            before = best.values.copy()
            for k, levels in enumerate(self._levels):
                for level in levels:
                    at = rows if level > 0 else rows[~self._busy[rows, k]]
                    best.offer(at, np.where(np.arange(start.shape[1]) == k, level, best.rates[at]))
            rows = np.flatnonzero(best.values < before)
        return best


Choices = Box | Levels | Vectors


def known_table(net: Network, name: str, value: Any) -> np.ndarray:
    """A concrete (S, M) table of rates."""
    table = rate_table(net, name, value)
    require_untraced(name, table)
    check_rates(net, f"{name}: the rate", table, validate.Checks())
    return np.asarray(table)


def box(net: Network, low: Any, high: Any) -> Box:
    """The checked bounds."""
    if low is None or high is None:
        raise ModelError(f"{'low' if low is None else 'high'} is missing. Give both bounds.")
    low, high = rate_table(net, "low", low), rate_table(net, "high", high)
    validate.Checks().refuse(
        low > high,
        lambda n, k: (
            f"low is above high for {net._entry(n, k)}: {low[n, k]:g} and {high[n, k]:g}. "
            "Swap or widen the bounds."
        ),
    )
    return Box(known_table(net, "low", low), known_table(net, "high", high))


def choices(net: Network, low: Any, high: Any, actions: Any) -> Choices:
    """The checked set of actions."""
    if (actions is None) == (low is None and high is None):
        raise ModelError("Give either the bounds low and high, or a finite set of actions.")
    if actions is None:
        return box(net, low, high)
    busy = net._space.busy
    found: Levels | Vectors
    if isinstance(actions, Mapping):
        found = Levels(_by_server(net, actions), busy)
    elif (array := _rates("actions", actions)).ndim == 1:
        found = Levels([np.unique(array)] * busy.shape[1], busy)
    elif array.shape[-1] == busy.shape[1] and array.shape[:-2] in ((), (len(busy),)):
        found = Vectors(array, busy)
    else:
        raise ModelError(f"actions has shape {array.shape}, for {busy.shape[1]} servers. {_FORMS}")
    validate.Checks().refuse(
        np.isnan(found.nearest(np.zeros(busy.shape))).any(1),
        lambda n: (
            f"Every action gives a busy server the rate 0 in state {label(net.states[n])}. Add "
            "one with rates above 0."
        ),
    )
    return found


def _rates(name: str, value: Any) -> np.ndarray:
    require_untraced(name, value)
    try:
        array = np.atleast_1d(validate.floats(name, value))
    except ModelError:
        raise ModelError(f"{name} is not a regular array of numbers. {_FORMS}") from None
    if array.size == 0:
        raise ModelError(f"{name} is empty. {_FORMS}")
    validate.Checks().nonnegative(array, lambda *_: f"A rate in {name}")
    return array


def _by_server(net: Network, actions: Mapping[Any, Any]) -> list[np.ndarray]:
    servers, names, levels = len(net.routing), net.server_names or (), {}
    for key, value in actions.items():
        if isinstance(key, str) and key not in names:
            hint = suggest(key, names) if names else "Number the servers from 0."
            raise ModelError(f"actions has the key {key!r}, which is not a server. {hint}")
        k = names.index(key) if key in names else validate.index("A key of actions", key, servers)
        levels[k] = np.unique(_rates(f"actions for {net._server(k)}", value))
    for k in range(servers):
        if k not in levels:
            raise ModelError(f"actions has no levels for {net._server(k)}. Give it at least one.")
    return [levels[k] for k in range(servers)]
