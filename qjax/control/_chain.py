"""A solved chain: the quantities from which every measure and formula is built.

The generator, which the paper calls B, is factored once. That gives the distribution π, and for any
cost f the potentials g of the Poisson equation B·g = −f + η·w. A difference of potentials is the
change in future cost when one customer moves, so the realization factors and every sensitivity
follow from g. Each equation costs a few triangular solves, and its residual is checked.

References:
    Xia, Chen and Cao (2009), equations (9) and (13).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax._core.arrays import (
    Values,
    constant,
    device,
    host,
    is_traced,
    known,
    magnitude,
    namespace,
    ratio,
)
from qjax._core.errors import IllConditionedError
from qjax._core.sharded import shardable
from qjax._core.validate import no_message
from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.factors import DENSE_STATES
from qjax._ctmc.graph import Graph
from qjax._ctmc.implicit import ImplicitSolver
from qjax.control import _space
from qjax.control._exact.dissection import ordering
from qjax.control._exact.iterated import IteratedChain
from qjax.control._model import Network, check

CRITERIA = ("customer", "time")
# No result is given whose equations miss by more than this, relative to their terms.
MOST_RESIDUAL = 1e-8


class Poisson(NamedTuple):
    """The solution of B·g = −f + η·w, where w is 1 for time, or the rate of counted customers.

    Attributes:
        average: η.
        potentials: (S,) g, with mean 0.
        marginal: (S, M) the marginal value of each rate: the future cost that a unit of it saves.
            For customers it is c^(f)(n, k)/μ_k,n, and for time ε(n_k) Σ_j q_kj [g(n) − g(n_kj)].
        noise: (S,) how far rounding leaves each state's equation uncertain, in units of cost.
        residual: the most by which an equation misses, relative to its terms.
        error_bound: the relative change of g that rounding of the cost could cause.
    """

    average: Values
    potentials: Values
    marginal: Values
    noise: Values
    residual: Values
    error_bound: Values


class Chain:
    """The Markov chain of a network, factored once, with every residual checked.

    A concrete one may be told to `iterate` instead, which leaves tiny probabilities no digits.
    """

    def __init__(self, net: Network, iterate: bool = False) -> None:
        self.net, self.space, self.checks = net, net._space, check(net)
        self.moves = _space.leaving(net.routing)
        self.active: Values = net.rates * self.space.busy
        self._solver = _factor(net, self.moves, iterate)
        self.distribution: Values = self._solver.distribution
        self.flow = self.distribution[:, None] * self.active
        self.throughput = self.flow.sum()
        flow, moves = constant((self.flow, self.moves))
        outflow = flow @ moves.sum(1)
        inflow = self.space.by_state(flow[self.space.up, np.arange(len(moves))] @ moves).sum(1)
        self.residual = ratio(abs(inflow - outflow).sum(), outflow.sum())
        self._require(self.residual, "the balance equations miss")

    def _require(self, residual: Values, fault: str) -> None:
        if is_traced(residual):
            self.checks.refuse(~(residual <= MOST_RESIDUAL), no_message)
        elif not residual <= MOST_RESIDUAL:
            raise IllConditionedError(f"{fault} by a share of {residual:.1e}")

    def average(self, cost: Values, criterion: str) -> Values:
        """η_T of (1), or η^(f) of (2)."""
        return self.distribution @ cost / (self.throughput if criterion == "customer" else 1.0)

    def poisson(
        self, cost: Values, criterion: str, counted: Values | float | None = None
    ) -> Poisson:
        """Solve the Poisson equation of a criterion, or refuse if that is not accurate."""
        solved = self.attempt(cost, criterion, counted)
        self._require(solved.residual, "the Poisson equation misses")
        self._require(solved.error_bound, "rounding of the cost can move the potentials")
        return solved

    def _solve_with_drift(self, r: Values, size: Values) -> tuple[Values, Values, Values]:
        """g with −B·g = r, its `drift` (S, M), and a bound on its relative error."""
        if isinstance(self._solver, CensoredLU | IteratedChain):
            return self._solver.poisson(r, size, lambda g: _space.drift(self.space, self.moves, g))
        g, differences, error_bound = self._solver.poisson(r, size)
        return g, self.space.by_state((differences * self.moves).sum(2)), error_bound

    def _bottleneck(self) -> Values:
        """A count of customers at the busiest server only, scaled to the whole throughput.

        Visit ratios are fixed, so any such count gives the same marginal values. Counting at a
        fast server would make its value a tiny difference of η and a drift.
        """
        busiest = (self.distribution @ self.space.busy.astype(float)).argmax()
        here = self.space.busy & (np.arange(len(self.moves)) == busiest)
        return here * (self.throughput / (self.flow * here).sum())

    def attempt(
        self, cost: Values, criterion: str, counted: Values | float | None = None
    ) -> Poisson:
        """`poisson`, for a caller who judges the accuracy.

        `counted` (S, M) is how many customers each completion counts for. It changes only g.
        """
        pi, for_time = self.distribution, float(criterion == "time")
        if counted is None or for_time:
            counted = 0.0 if for_time else self._bottleneck()
        weight = (self.active * counted).sum(1) + for_time
        size = magnitude(cost) + self.average(magnitude(cost), criterion) * weight

        def solve(cost: Values) -> tuple[Values, Values, Values, Values]:
            average = self.average(cost, criterion)
            g, drift, error_bound = self._solve_with_drift(cost - average * weight, size)
            return average, g, average * counted - drift, error_bound

        average, g, marginal, error_bound = solve(cost)

        def misses(average: Values, marginal: Values) -> tuple[Values, Values]:
            miss = cost - for_time * average - (self.active * marginal).sum(1)
            terms = (
                magnitude(cost) + pi @ magnitude(cost) + (self.active * magnitude(marginal)).sum(1)
            )
            # Where costs and potentials all but vanish, errors count against the costs elsewhere.
            return constant(
                (miss, ratio(magnitude(miss), terms + 1e-6 * magnitude(cost).max()).max())
            )

        miss, residual = misses(average, marginal)
        # A fast server multiplies the rounding of a difference of potentials. Refining removes it.
        # After an iteration it also gives the average the digits that π lacks.
        iterated = isinstance(self._solver, IteratedChain)
        for _ in range(1 if is_traced(g) or iterated else 2 * (residual > 1e-14)):
            shift, _, correction, _ = constant(solve(miss))
            refined = average + shift if iterated else average, marginal + correction
            if is_traced(g) or misses(*refined)[1] < residual:
                (average, marginal), (miss, residual) = refined, misses(*refined)
        noise = magnitude(miss) + np.finfo(float).eps * size
        return Poisson(average, g - pi @ g, marginal, noise, residual, error_bound)

    def factors(self, cost: Values) -> Values:
        """The realization factors c^(f)(n, k), shape (S, M)."""
        return self.active * self.poisson(cost, "customer").marginal + 0.0


def _factor(
    net: Network, moves: Values, iterate: bool
) -> CensoredLU | ImplicitSolver | IteratedChain:
    """Hand the generator to a solver.

    A transition is (u, k, j): one customer moves from server k to server j at the rate μ_k,n·q_kj,
    while the others are placed as in row u of `Space.up`.
    """
    up, rates = net._space.up, net.rates
    if is_traced(moves, rates):
        leaving = rates[up, np.arange(len(moves))][:, :, None]
        return ImplicitSolver(_every_move(len(moves), net.population), leaving * moves)
    if iterate:
        return IteratedChain(net.population, np.asarray(moves), np.asarray(rates))
    order, (k, j) = ordering(np.asarray(moves) > 0, net.population), np.nonzero(moves > 0)
    graph = Graph(len(rates), up[:, k], up[:, j], lambda _: order)
    return CensoredLU(graph, np.asarray(rates)[graph.source, k] * moves[k, j])


# Programs that share a graph also share the LU that the host keeps.
@functools.lru_cache(maxsize=8)
def _every_move(servers: int, population: int) -> Graph:
    """Transitions between all pairs of servers, since an unused route has a derivative too."""
    states, _, _, up = _space.space(servers, population)

    def order(rates: np.ndarray) -> np.ndarray:
        return ordering(rates.sum(0) > 0, population)

    return Graph(len(states), up[:, :, None], up[:, None], order)


def run(function: Callable[..., Any], nets: list[Network], tables: list[Any], *static: Any) -> Any:
    """function(*chains, *tables, *static): in NumPy, or as one program if any is traced."""
    if not is_traced(nets, tables):
        with np.errstate(all="ignore"):
            results = function(*map(Chain, host(nets)), *tables, *static)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results)):
            raise IllConditionedError("a result is beyond their range")
        return device(host(results))
    for net in nets:
        if len(net.states) > DENSE_STATES:
            # The host cannot raise from within a program, so the size is judged here.
            routing, apart = known(net.routing), ~np.eye(len(net.routing), dtype=bool)
            ordering(apart if routing is None else apart & (routing > 0), net.population)
    return _compiled(function, nets, tables, static)


@shardable
@functools.partial(jax.jit, static_argnums=(0, 3))
def _compiled(function: Any, nets: list[Network], tables: list[Any], static: Any) -> Any:
    chains = [Chain(net) for net in nets]
    results = function(*chains, *tables, *static)
    for table in jax.tree.leaves(tables):
        chains[0].checks.refuse(~namespace(table).isfinite(table), no_message)
    for chain in chains:
        results = chain.checks.guard(results, (nets, tables))
    return results
