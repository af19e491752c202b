"""One chain under test, and what the claims need to know of it."""

import contextlib
import copy
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax import markov
from qjax._core.errors import ModelError

from .._autodiff import weighted
from .._claim import NotApplicable
from ..oracles.chains import Chain
from ..oracles.state_reduction import banded
from ._tables import Function, Table, Tables, flatten, is_generator, moves_of

_MOST_STATES = 20_000
_MOST_OPERATIONS = 2e8
# Up to this size the solver keeps the relative accuracy of every probability.
DENSE = 100
# Beyond this size it may iterate. Sizes of terms then count this many times, to allow 1e-9 of them.
_ELIMINATED, _ITERATION = 5000, 1e3
# The complex step multiplies a probability by 1e-20, so one below this is not compared.
UNDERFLOW = 1e-270
# Where a chain with no stationary law is cut, above its start.
_LEVELS = 12

Condition = Callable[[Any], Any]


def _scalar(f: Function, chain: markov.Chain) -> Function:
    """The measure, or a weighted sum of its entries if it is an array."""
    if not np.ndim(f(chain.start, chain.parameters)):
        return f
    return lambda s, p: weighted(jnp.asarray(f(s, p)))


class Case:
    """A finite chain, or one with a fixed level.

    Args:
        algorithm: what to ask the solver for.
        runs: the algorithm that must then run. It is None for a user's chain, on which the solver
            may also say that it did not converge.
        until, avoid: the ends of a passage. By default they are states that the start leads to.
        timed: whether to try transient means and the distribution of a passage.

    Attributes:
        x: the parameters as one vector.
        measures: the chain's own, or else its first variable.
        table: the rates and the measures in every state.
        uncut: the chain before its level was fixed.
        original: the case that this one was `moved` from, whose compiled programs it shares.
    """

    def __init__(
        self,
        chain: markov.Chain,
        name: str,
        *,
        algorithm: str | None = None,
        runs: str | None = None,
        until: Condition | None = None,
        avoid: Condition | None = None,
        timed: bool = True,
        seed: int = 0,
    ) -> None:
        self.chain = self.uncut = chain
        self.name, self.algorithm, self.runs, self.original = name, algorithm, runs, self
        self._ends, self._timed, self._seed = (until, avoid), timed, seed
        self.x, self.names, self._unflatten = flatten(chain.parameters)
        first = next(iter(chain.state))
        measures = chain.measures or {first: lambda s, p: s[first]}
        self.measures = {name: _scalar(f, chain) for name, f in measures.items()}
        self.moves = moves_of(chain, _MOST_STATES)
        self.oracle: Chain | None = None
        self.no_oracle = "The chain is too large for the oracle, so it was left out."
        if self.moves is not None:
            oracle = Chain(self.moves, self.on_moves(self.table))
            if oracle.size * banded(oracle.between)[1] ** 2 <= _MOST_OPERATIONS:
                self.oracle, self.no_oracle = oracle, ""

    def moved(self, name: str, **parameters: float) -> "Case":
        """The same case with other values of these parameters."""
        case = copy.copy(self)
        for stale in ("table", "solution", "times"):
            vars(case).pop(stale, None)
        case.chain = case.uncut = self.chain.replace(parameters=self.chain.parameters | parameters)
        case.name, case.x = name, flatten(case.chain.parameters)[0]
        case.oracle = Chain(self.need_oracle().moves, case.on_moves(case.table))
        return case

    @functools.cached_property
    def states(self) -> np.ndarray:
        return np.asarray(self.solution.states) if self.moves is None else self.moves.states

    @functools.cached_property
    def tables(self) -> Tables:
        return Tables(self.chain, self.measures, self.states)

    @functools.cached_property
    def table(self) -> Table:
        return self.tables.at(self.x)

    def rng(self) -> np.random.Generator:
        """The same numbers for every claim, so that one claim alone repeats a whole run's case."""
        return np.random.default_rng(self._seed)

    def at(self, x: Any) -> markov.Chain:
        """The chain with other parameters, flattened, which may be traced."""
        return self.chain.replace(parameters=self._unflatten(x))

    def on_moves(self, table: Table) -> np.ndarray:
        """The rate of each of the oracle's moves."""
        assert self.moves is not None
        place = self.moves.event * len(self.states) + self.moves.source
        if is_generator(self.chain):
            place = np.arange(len(place))
        # The solver accepts a bad rate only in a state that is never visited.
        own = np.ravel(self.table.rates)[place]
        return np.where((own >= 0) & (own < np.inf), np.ravel(table.rates)[place], 0)

    def oracle_for(self, table: Table) -> Chain:
        """The oracle's chain for a table that is near this case's own."""
        return self.need_oracle().nearby(self.on_moves(table))

    def need_oracle(self) -> Chain:
        if self.oracle is None:
            raise NotApplicable(f"It needs the oracle. {self.no_oracle}")
        return self.oracle

    def need_convergence(self, result: Any) -> Any:
        """The result, unless the solver has disowned it on a user's chain, and not for its cut."""
        if self.runs is None and not result.converged and not result.cut > 1e-12:
            raise NotApplicable("The solver says that it did not converge on this chain.")
        return result

    @functools.cached_property
    def solution(self) -> Any:
        return markov.solve(self.chain, self.algorithm)

    def need_law(self) -> np.ndarray:
        """The stationary distribution: the oracle's, or else the solver's."""
        several = "The chain has several closed classes, so it has no one stationary law."
        if self.oracle is None:
            try:
                return np.asarray(self.need_convergence(self.solution).distribution)
            except ModelError as refusal:
                raise NotApplicable(str(refusal)) from None
        if len(self.oracle.closed_classes) > 1:
            raise NotApplicable(several)
        # A generator stands for all its states, wherever it starts.
        if is_generator(self.chain) and not self.oracle.returning.all():
            raise NotApplicable(several)
        self.need_convergence(self.solution)
        return self.oracle.law

    def where(self, condition: Condition) -> np.ndarray:
        """The states that meet one of this package's conditions, which all work on columns."""
        return np.asarray(condition(dict(zip(self.chain.state, self.states.T, strict=True))))

    @property
    def edge(self) -> np.ndarray:
        """The states in which a level stops an event."""
        return self.need_oracle().moves.edge

    @functools.cached_property
    def ends(self) -> tuple[Condition, Condition | None]:
        """A target that the start leads to, and states to avoid that do not bar the way to it."""
        oracle, (until, avoid) = self.need_oracle(), self._ends
        if until is not None:
            return until, avoid
        distance = abs(self.states - self.states[oracle.first]).sum(1)
        near = [row for row in np.argsort(distance, kind="stable") if oracle.reachable[row]][:12]
        # A chain that leaves its start for good is asked about where it ends.
        closed = oracle.closed_classes[0]
        target = near[-1] if oracle.first[closed].any() else closed[distance[closed].argmin()]
        until = self._only(target)
        for row in reversed(near[1:]):
            if row != target and oracle.absorption(self.where(until), self.where(self._only(row))):
                return until, self._only(row)
        return until, None

    def _only(self, row: int) -> Condition:
        state = dict(zip(self.chain.state, self.states[row].tolist(), strict=True))
        return lambda s: functools.reduce(operator.and_, (s[v] == n for v, n in state.items()))

    @functools.cached_property
    def times(self) -> np.ndarray:
        """Out of order, and up to the time of 14 jumps from the state that is left fastest."""
        jumps = np.array([14.0, 0.0, 6.0] * self._timed)
        return jumps / (self.need_oracle().outflow.max() or 1.0)

    def need_times(self) -> np.ndarray:
        if not len(self.times):
            raise NotApplicable("Only a thorough run tries transient means on this chain.")
        return self.times

    @property
    def keeps_digits(self) -> bool:
        """Whether even the least probability must be right to its last few digits."""
        return len(self.states) <= DENSE and self.algorithm != "iteration"

    @property
    def slack(self) -> float:
        """How much less accurate than elimination the solver may be on this chain."""
        iterated = self.algorithm == "iteration" or len(self.states) > _ELIMINATED
        return _ITERATION if iterated else 1.0

    def size(self, f: np.ndarray) -> float:
        """The size of the terms in the mean of f. In a large chain, rare states count in full."""
        terms = self.need_law() @ abs(f) if self.keeps_digits else abs(f).max() * self.slack
        return float(terms) + UNDERFLOW

    def potential_size(self, f: np.ndarray) -> np.ndarray:
        """The size of the terms that cancel in each state's potential."""
        oracle = self.need_oracle()
        gross = oracle.until_return(abs(f) + self.size(f))
        if not gross.max() < 1 / UNDERFLOW:
            raise NotApplicable("The chain mixes so slowly that its potentials overflow.")
        return gross + oracle.law @ gross

    def change_size(self, f: np.ndarray, change: Table, law: np.ndarray | None = None) -> float:
        """The size of the terms in πf and in π·ΔQ·g, for the ΔQ of `change` and the g of f."""
        moves, g = self.need_oracle().moves, self.potential_size(f)
        flows = (self.need_law() if law is None else law)[moves.source] * abs(self.on_moves(change))
        return self.size(f) + flows @ (g[moves.source] + g[moves.target])


def case_of(model: markov.Chain, name: str = "this model") -> Case:
    """The case of a user's own chain. Its level is fixed where the solver would cut it."""
    free = [v for v, top in model.state.items() if top == math.inf and v not in model.level]
    chain, level = model, {v: model.start[v] + _LEVELS for v in free}
    if free:
        # An unstable chain has no level of its own, but can be checked up to some cut.
        with contextlib.suppress(ModelError):
            if (solution := markov.solve(model)).converged:
                level = {v: solution.level[v] for v in free}
        chain = model.replace(level={**model.level, **level})
        name += ", cut at " + ", ".join(f"{v} = {top}" for v, top in level.items())
    # A bad rate or measure is refused here, as the model's fault and not as a failed claim.
    for f in chain.measures.values() or [lambda s, p: 1.0]:
        markov.transient(chain, f, ())
    case = Case(chain, name)
    case.uncut = model
    return case
