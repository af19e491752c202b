"""The stationary distribution of a listed chain, and means under it with their errors.

For any vector g, the mean of f lies between the least and the greatest entry of f + Q·g, since
π·Q = 0. With the potentials for g, all entries are equal up to the residual. So an iteration's mean
gets a bracket that holds however the iteration went.

References:
    Odoni (1969), On finding the maximal gain for Markov decision processes, Operations Research 17.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import (
    Values,
    constant,
    host,
    is_traced,
    known,
    magnitude,
    namespace,
    ratio,
    untraced,
)
from qjax._core.errors import IllConditionedError, ModelError
from qjax._core.sharded import shardable
from qjax._core.validate import no_message
from qjax._ctmc.censored_lu import CensoredLU
from qjax._ctmc.factors import Iterated, eliminated
from qjax._ctmc.graph import Graph, Potentials
from qjax._ctmc.implicit import ImplicitSolver
from qjax.markov import _classes, _functions
from qjax.markov._classes import Prepared
from qjax.markov._functions import Function
from qjax.markov._levels import MOST_EXCESS, Outcome, flattening
from qjax.markov._listing import ALGORITHMS, Listing
from qjax.markov._model import Chain

# The most by which the equations of a converged result miss, and the most relative error of a mean.
TOLERANCE = 1e-8
# The share of a bracket's width that a mean may really be off by, if π itself has converged.
_SECOND_ORDER = 1e-7


class Plan(NamedTuple):
    """How a listing is solved. Compiled programs are kept by this."""

    listing: Listing
    graph: Graph
    algorithm: str
    forced: bool


class Mean(NamedTuple):
    """π·f, with f's shape apart from the states.

    Attributes:
        error: of the solver and of the cuts.
        excess: (U,) the largest relative error that each cut may cause.
    """

    value: Values
    error: Values
    converged: Values
    excess: Values


class LongRun:
    """A solved chain, concrete or traced.

    Attributes:
        distribution: (S,) π.
        rates: those of the plan's graph.
        restart: the rate at which a stray state, or the end of a passage, returns to the start.
        edge: (U,) the probability at each cut.
        residual: the share of all flow between states that fails to balance.
        rounding: the relative error of each probability, or NaN after an iteration.
    """

    def __init__(self, plan: Plan, prepared: Prepared) -> None:
        self.listing, self.graph, self.prepared = plan.listing, plan.graph, prepared
        self.rates, self.restart = _classes.restarting_rates(plan.listing, plan.graph, prepared)
        graph, rates, eliminator = plan.graph, constant(self.rates), plan.listing.eliminator
        self._factors = (
            Iterated(graph, rates, None if plan.forced else eliminator)
            if plan.algorithm == "iteration"
            else eliminated(graph, rates, eliminator)
        )
        self._solver: Any = self._factors
        if is_traced(self.rates):
            self._solver = ImplicitSolver(graph, self.rates, self._factors)
        self.distribution: Values = self._solver.distribution
        pi, self.rounding = self._factors.distribution, self._factors.rounding
        flows = pi[graph.source] * rates * (graph.source != graph.target)
        self.residual = ratio(magnitude(graph.net_inflow(flows)).sum(), flows.sum())
        self.converged = (self.residual <= TOLERANCE) & getattr(self._factors, "converged", True)
        self.edge = pi @ self.listing.edge

    def mean(self, f: Values) -> Mean:
        """The mean of a table (S, ...)."""
        xp = namespace(self.distribution, f)
        value, pi, f = (
            xp.tensordot(self.distribution, f, 1),
            self._factors.distribution,
            constant(f),
        )
        size = xp.tensordot(pi, magnitude(f), 1)
        error = doubt = self.rounding * size
        if isinstance(self._factors, Iterated):
            bounds = [self._bracket(self._factors, x) for x in f.reshape(len(f), -1).T]
            wide, likely = (xp.reshape(xp.array(x), size.shape) for x in zip(*bounds, strict=True))
            iterated = xp.isnan(self.rounding)
            error, doubt = xp.where(iterated, wide, error), xp.where(iterated, likely, doubt)
        # The mass beyond a cut is about that at its edge times the length of the tail. The level
        # exceeds that length many times if the tail is geometric, and matches it under a power law.
        beyond = self.edge * np.array([*self.listing.level.values()])
        largest = magnitude(f).max(0)
        excess = beyond * xp.max(ratio(largest, xp.maximum(size, 1e-300 * largest)), initial=0.0)
        accurate = xp.all(doubt <= TOLERANCE * size) & xp.all(excess <= MOST_EXCESS)
        return Mean(value, error + beyond.sum() * largest, self.converged & accurate, excess)

    def _bracket(self, factors: Iterated, f: Values) -> tuple[Values, Values]:
        """The most error that the mean of f can have, and an estimate of the error that it has.

        The true mean is π·(f + Q·g). With the iterate p for π, the error is therefore
        (p − π)·(f + Q·g) − p·Q·g, and the first term is a product of two small things.
        """
        graph, pi, xp = self.graph, factors.distribution, namespace(factors.distribution, f)
        terms = constant(self.rates) * graph.differences(factors.attempt(f)[0])
        drift, mean = graph.outflow(terms), pi @ f
        rounding = 4 * np.finfo(float).eps * (magnitude(f) + graph.outflow(magnitude(terms)))
        wide = xp.max(magnitude(f + drift - mean) + rounding)
        # The mean of a constant, such as 0, needs no bracket.
        wide = xp.minimum(wide, xp.ptp(f) + 4 * np.finfo(float).eps * abs(mean))
        return wide, xp.minimum(wide, abs(pi @ drift) + _SECOND_ORDER * wide)

    def poisson(self, f: Values) -> Potentials:
        """The potentials of a table (S,), with mean 0."""
        pi = self.distribution
        r, size = f - pi @ f, magnitude(f) + pi @ magnitude(f)
        if isinstance(self._solver, ImplicitSolver | CensoredLU):
            g, differences, error_bound = self._solver.poisson(r, size)
        else:
            (g, differences), error_bound = self._solver.solve_with_differences(r), np.zeros(())
        return Potentials(g - pi @ g, differences, error_bound)


def choose(algorithm: str | None) -> str | None:
    """The `algorithm` that a caller gave, checked."""
    return None if algorithm is None else validate.choice("algorithm", algorithm, ALGORITHMS)


def table(chain: Chain, listing: Listing, f: Function, name: str) -> Values:
    """f(s, p) in each state, (S, ...). A known value that is not finite is refused."""
    values = _functions.tabulate(f, name, listing.variables, listing.states, chain.parameters)
    if (plain := known(values)) is not None and not np.isfinite(plain).all():
        at = tuple(np.argwhere(~np.isfinite(plain))[0])
        state, parameters = listing.states[at[0]], known(chain.parameters)
        _functions.explain_nan(f, name, listing.variables, state, parameters)
        raise ModelError(
            f"{name} is {plain[at]:g} in the state {listing.label(at[0])}. Give it a finite value "
            "in every state."
        )
    return values


def run(
    function: Callable[[LongRun, Any], Outcome],
    listing: Listing,
    prepared: Prepared,
    tables: Any,
    algorithm: str | None,
) -> tuple[Outcome, str]:
    """function(the solved chain, tables), and the algorithm that ran.

    The outcome's result has a field `converged`. Concrete values stay in NumPy, and traced ones go
    through one compiled program.
    """

    def attempt(chosen: str) -> tuple[Outcome, str]:
        graph = _classes.restarting_graph(listing, prepared.stray, chosen == "iteration")
        plan = Plan(listing, graph, chosen, algorithm is not None)
        if is_traced(prepared, tables):
            if chosen == "elimination" and not listing.narrow and graph.order is not None:
                # The host cannot raise from within a program, so the size is judged here.
                listing.order()
            return _compiled(function, plan, prepared, tables), chosen
        with untraced(), np.errstate(all="ignore"):
            solved = LongRun(plan, host(prepared))
            outcome = host(function(solved, tables))
        if chosen == "elimination" and not solved.converged:
            raise IllConditionedError(f"the balance equations miss by {solved.residual:.1e}")
        if np.isnan(solved.rounding):
            return outcome, "iteration"
        # Only elimination has the digits to show the shape of a tail.
        trend = flattening(listing, np.asarray(solved.distribution))
        return outcome._replace(flattening=trend), "elimination"

    outcome, ran = attempt(algorithm or listing.algorithm)
    # An iteration finds π to a fixed number of places, which may be too few for a tiny mean.
    converged, excess = known((outcome.result.converged, outcome.excess)) or (True, 0.0)
    inaccurate = not converged and np.all(excess <= MOST_EXCESS)
    if ran == "iteration" and algorithm is None and inaccurate and listing.affordable:
        return attempt("elimination")
    return outcome, ran


@shardable
@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    function: Callable[[LongRun, Any], Outcome], plan: Plan, prepared: Prepared, tables: Any
) -> Outcome:
    checks = validate.Checks()
    checks.refuse(~(prepared.sound & prepared.unique), no_message)
    for leaf in jax.tree.leaves(tables):
        checks.refuse(~jax.numpy.isfinite(leaf), no_message)
    outcome = function(LongRun(plan, prepared), tables)
    return outcome._replace(result=checks.guard(outcome.result, (prepared.rates, tables)))
