"""Eliminate a long and narrow chain without subtraction, many states at a time.

This is GTH on a sparse matrix. States that are not neighbours can be censored out together, by one
sparse product. Each round takes a share of those that remain, so a birth–death chain of a million
states needs some forty rounds. The work grows with the square of the chain's width, at a higher
price than in sparse LU, but no digit is lost however slowly the chain mixes.

A state whose ways out have nearly all become returns to itself stands for a group that the chain
seldom leaves. Such states go last, and a few are kept as the censoring set of `CensoredLU`.

References:
    Sheskin (1985), A Markov chain partitioning algorithm for computing steady state probabilities,
    Operations Research 33.
"""

from typing import Any, NamedTuple

import numpy as np

from qjax._core.errors import IllConditionedError
from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.graph import Graph

# A state is a trap once this share of its jumps, or less, leads to another state that remains.
_TRAP = 1e-5
# The most states kept, and the most entries of their hitting probabilities.
_MOST_KEPT, _MOST_HITTING = 32, 2**22
_SHORT = 1000
_MOST_WORK = 10**9
# Mean numbers of jumps to a kept state. Differences of potentials are refined beyond the first,
# and are lost beyond the second.
_REFINED, _LOST = 1e5, 1e22


class _Round(NamedTuple):
    gone: np.ndarray
    left: np.ndarray
    pivots: np.ndarray
    onward: Any  # the rates from the states that go to those that are left
    into: Any  # and the rates back


class StateReduction(CensoredLU):
    """`CensoredLU`, with rounds of censoring in place of the sparse LU."""

    def __init__(self, graph: Graph, rates: np.ndarray) -> None:
        super().__init__(graph, rates)
        self._transition_rates = rates * (graph.source != graph.target)
        with np.errstate(all="ignore"):
            self._jumps = self._solve_rest(self._outflow[self._rest]).max(initial=0.0)

    def _order(self, graph: Graph, rates: np.ndarray) -> None:
        return None

    def _choose_kept(self, order: np.ndarray | None) -> None:
        if not np.isfinite(self._outflow).all():
            raise IllConditionedError("its rates are beyond their range")
        rates, left = self._rates, np.arange(self._graph.size)
        most_kept = np.clip(_MOST_HITTING // len(left), 2, _MOST_KEPT)
        random, work = np.random.default_rng(0), 0
        self._rounds: list[_Round] = []
        while len(left) > 1:
            outflow = rates.sum(1)
            escape = np.where(outflow > 0, outflow / self._outflow[left], 0.0)
            # The last rounds of a short chain cost more than dense GTH on the states that remain.
            if len(left) <= most_kept and (escape.max() <= _TRAP or self._graph.size <= _SHORT):
                break
            if (work := work + rates.nnz) > _MOST_WORK or not escape.any():
                raise IllConditionedError(
                    "its states fall into too many groups that it seldom leaves"
                )
            # Coarse classes of the escape share, and chance within a class, give many local peaks.
            priority = np.ceil(np.log10(escape) / 2) + random.random(len(left))
            rows = np.repeat(np.arange(len(left)), np.diff(rates.indptr))
            stays = escape == 0
            stays[np.where(priority[rows] < priority[rates.indices], rows, rates.indices)] = True
            onward, remaining = rates[~stays][:, stays], rates[stays]
            step = _Round(left[~stays], left[stays], outflow[~stays], onward, remaining[:, ~stays])
            self._rounds.append(step)
            rates, left = _censored(remaining[:, stays], step), step.left
        self._kept, self._rest = left, np.delete(np.arange(self._graph.size), left)

    def _solve_rest(self, b: np.ndarray, transposed: str = "N") -> np.ndarray:
        x, plain = np.zeros((self._graph.size, *b.shape[1:])), transposed == "N"
        x[self._rest] = b
        for gone, left, pivots, onward, into in self._rounds:
            x[gone] = (x[gone].T / pivots).T
            x[left] += (into if plain else onward.T) @ x[gone]
        x[self._kept] = 0.0
        for gone, left, pivots, onward, into in reversed(self._rounds):
            x[gone] += (((onward if plain else into.T) @ x[left]).T / pivots).T
        return x[self._rest]

    # With more traps than are kept, g is vast and nearly constant within each, and its differences
    # there are mostly rounding. The residual of those differences is accurate, and corrects them.

    def solve_with_differences(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        g, differences = super().solve_with_differences(r)
        for _ in range(self._refinements()):
            residual = r + self._graph.outflow(self._transition_rates * differences)
            differences = differences + super().solve_with_differences(residual)[1]
        return g, differences * self._mark()

    def solve_transposed(self, a: np.ndarray, flows: np.ndarray) -> np.ndarray:
        graph, x = self._graph, super().solve_transposed(a, flows)
        for _ in range(self._refinements()):
            moved, residual = flows + x[graph.source] * self._transition_rates, a
            # Multiples of one power of 2 add up exactly, so what stays in a trap cancels exactly.
            for _ in range(2):
                grid = 2.0 ** np.frexp(abs(moved).max())[1] * 2.0**16
                coarse = moved + grid - grid
                moved, residual = moved - coarse, residual + graph.net_inflow(coarse)
            residual = residual + graph.net_inflow(moved)
            x = x + super().solve_transposed(residual, np.zeros(graph.shape))
        return x * self._mark()

    def _refinements(self) -> int:
        return 0 if self._jumps <= _REFINED else 1 if self._jumps <= 1e14 else 3

    def _mark(self) -> float:
        return 1.0 if self._jumps <= _LOST else np.nan


def _censored(direct: Any, step: _Round) -> Any:
    """The rates among the states that are left, without returns to the same state."""
    from scipy import sparse

    rates = direct + step.into @ (sparse.diags_array(1 / step.pivots) @ step.onward)
    rates.data[rates.indices == np.repeat(np.arange(rates.shape[0]), np.diff(rates.indptr))] = 0.0
    rates.eliminate_zeros()
    return rates


def wide_or_reduced(graph: Graph, rates: np.ndarray) -> CensoredLU:
    """Sparse LU, or state reduction for a chain that mixes too slowly for that."""
    try:
        return CensoredLU(graph, rates)
    except IllConditionedError:
        return StateReduction(graph, rates)
