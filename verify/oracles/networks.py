"""A product-form network as its list of states: (2.2)-(2.8) of Liu and Nain (1991), term by term.

`fields` maps the attribute names of a built `bcmp.Network` to NumPy values. Every time, rate and
probability may be complex, so that `differences.complex_step` can differentiate any result.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._traffic import Chain, Fields, chains


def visit_ratios(fields: Fields) -> np.ndarray:
    """θ of (2.7), shape (M, R): visits for each arrival of an open chain or cycle of a closed."""
    return np.sum([chain.visits for chain in chains(fields)], axis=0)


def joined_classes(routing: np.ndarray) -> np.ndarray:
    """(R, R) whether switches in either direction join two classes, for routing (M, R, M, R)."""
    switches = routing.sum(axis=(0, 2))
    return np.linalg.matrix_power(switches + switches.T + np.eye(len(switches)) > 0, len(switches))


def count_states(fields: Fields, cutoff: int) -> int:
    """How many states `States(fields, cutoff)` would list."""
    return math.prod(
        math.comb(_most(fields, chain, cutoff) + int(chain.reached.sum()), int(chain.reached.sum()))
        for chain in chains(fields)
    )


class States:
    """The states with at most `cutoff` customers in each open chain that has no limit.

    Stations and classes that no customer can reach are left out. States that a zero time or rate
    makes impossible stay in with weight 0, since the derivatives in that time or rate need them.

    Attributes:
        counts: (S, M, R) customers in each state. What a closed chain lacks of its population
            is thinking.
    """

    def __init__(self, fields: Fields, cutoff: int) -> None:
        found = chains(fields)
        self._most = [_most(fields, chain, cutoff) for chain in found]
        self._listed = np.any([chain.reached for chain in found], axis=0)
        parts = [
            _placements(int(chain.reached.sum()), most)
            for chain, most in zip(found, self._most, strict=True)
        ]
        size = math.prod(len(part) for part in parts)
        picks = np.unravel_index(np.arange(size), [len(part) for part in parts])
        self.counts = np.zeros((size, *self._listed.shape), dtype=int)
        self._in_chain = []
        self._on_edge = np.zeros(size, dtype=bool)
        for chain, part, pick in zip(found, parts, picks, strict=True):
            self.counts[:, chain.reached] = part[pick]
            self._in_chain.append(part.sum(axis=1)[pick])
            if chain.population is None and _of_chain(fields, "limit", chain) is None:
                self._on_edge |= self._in_chain[-1] == cutoff
        self._at_station = self.counts.sum(axis=2).T.copy()

    def weights(self, fields: Fields) -> np.ndarray:
        """The probability of each state, shape (S,), for fields of the listed structure."""
        terms, _ = self._terms(fields)
        return terms / terms.sum()

    def log_g(self, fields: Fields) -> Any:
        """The log of the sum of the listed terms: log(1/C) in (2.2)."""
        terms, exponent = self._terms(fields)
        return np.log(terms.sum()) + exponent * math.log(2)

    def edge(self, fields: Fields) -> float:
        """The probability that some chain is at the cutoff: a sign of how much was left out."""
        return float(self.weights(fields)[self._on_edge].sum().real)

    def _terms(self, fields: Fields) -> tuple[np.ndarray, int]:
        """The terms of (2.2) over a common power of 2, and that power."""
        mantissa = np.ones(len(self.counts))
        exponent = np.zeros(len(self.counts), dtype=int)
        for ratios, count in self._factors(fields):
            mantissas, exponents = _running_products(ratios)
            mantissa = mantissa * mantissas[count]
            exponent += exponents[count]
        possible = mantissa != 0
        if not possible.any():
            raise ValueError("Every state has weight 0: a closed chain spends no time anywhere.")
        top = int(exponent[possible].max())
        return mantissa * np.exp2(np.minimum(exponent - top, 0)), top

    def _factors(self, fields: Fields) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs (ratios, count): a state's term has the product of the first `count` ratios."""
        service_time = np.asarray(fields["service_time"])
        for chain, most, held in zip(chains(fields), self._most, self._in_chain, strict=True):
            if most == 0:
                continue
            load = chain.flow * service_time
            if (load[~self._listed] != 0).any():
                raise ValueError(
                    "These fields send customers where the listed states have none. "
                    "List the states from fields in which those visits or moves are not 0."
                )
            j = np.arange(1, most + 1)
            for i, r in np.argwhere(self._listed):
                if r in chain.classes:
                    yield load[i, r] / j, self.counts[:, i, r]
            if chain.population is None:
                yield _held_on(_of_chain(fields, "arrival_factor", chain), most), held
            else:
                yield chain.think_time / j, most - held
        j = np.arange(1, sum(self._most) + 1)
        for i, present in enumerate(self._at_station):
            servers = math.inf if fields["discipline"][i] == "is" else fields["servers"][i]
            speed = _held_on(None if fields["rates"] is None else fields["rates"][i], len(j))
            yield j / (np.minimum(j, servers) * speed), present


def station_throughput(states: States, fields: Fields) -> np.ndarray:
    """Completions of each class at each station, (M, R): the mean rate of service over its time.

    It is 0 where the time is 0.
    """
    weights, times = states.weights(fields), np.asarray(fields["service_time"])
    rows = []
    for i, counts in enumerate(states.counts.transpose(1, 0, 2)):
        present = counts.sum(axis=1)
        speed = _held_on(fields["rates"][i], present.max() + 1)[np.maximum(present - 1, 0)]
        share = np.minimum(present, fields["servers"][i]) / np.maximum(present, 1)
        rows.append((weights * speed * share) @ counts)
    return np.array(rows) / np.where(times == 0, 1, times)


def _running_products(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1, r₁, r₁r₂, ... as mantissas near 1 and powers of 2.

    Magnitudes only choose the powers, and scaling by those is exact, so the products stay
    analytic in the ratios.
    """
    sizes = np.log2(np.where(np.isfinite(ratios) & (ratios != 0), np.abs(ratios), 1.0))
    exponents = np.rint(np.cumsum(np.append(0.0, sizes))).astype(int)
    return np.cumprod(np.append(1.0, ratios * np.exp2(-np.diff(exponents)))), exponents


def _placements(cells: int, most: int) -> np.ndarray:
    """Every way to put at most `most` customers in `cells` places, one way a row."""
    rows = np.zeros((1, 0), dtype=int)
    for _ in range(cells):
        choices = most + 1 - rows.sum(axis=1)
        last = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - choices, choices)
        rows = np.column_stack([np.repeat(rows, choices, axis=0), last])
    return rows


def _most(fields: Fields, chain: Chain, cutoff: int) -> int:
    if chain.population is not None:
        return chain.population
    limit = _of_chain(fields, "limit", chain)
    return cutoff if limit is None else limit


def _of_chain(fields: Fields, key: str, chain: Chain) -> Any:
    """The setting that any one class gives its whole chain, or None."""
    if fields[key] is None:
        return None
    return next((fields[key][r] for r in chain.classes if fields[key][r] is not None), None)


def _held_on(table: Any, length: int) -> np.ndarray:
    """The first `length` entries of a table whose last entry repeats. None is all ones."""
    if table is None:
        return np.ones(length)
    return np.asarray(table)[np.minimum(np.arange(length), len(table) - 1)]
