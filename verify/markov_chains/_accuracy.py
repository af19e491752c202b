"""The solver's promises on hard chains: tiny probabilities, stiffness, the cut, and bad rates."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from qjax import markov

from .._autodiff import differentiate
from .._claim import Claim, NotApplicable
from .._findings import Finding, agree, fact
from ..oracles.differences import complex_step
from ._case import Case, case_of
from ._chains import breakdowns, chains, one_seed
from ._derivatives import stationary
from ._solver import within_error


def _nearly_empty(seed: int, thorough: bool) -> list[Case]:
    """Queues that are full with a probability below 1e-100."""
    found = chains(seed, thorough)
    return [
        found.small.moved("a nearly empty tandem", arrival=1e-30),
        found.narrow.moved("a nearly empty queue of 110 by 2 states", arrival=0.01),
    ]


def _tiny(c: Case) -> Iterator[Finding]:
    """Each number is judged against its own size."""
    oracle, full, is_full = c.need_oracle(), c.table.measures["full"], c.measures["full"]
    yield agree(f"the law of {c.name}", solver=c.solution.distribution, oracle=oracle.law)
    yield agree(
        f"the mean time to fill {c.name}",
        solver=markov.passage(c.chain, lambda s: is_full(s, None)).mean,
        oracle=oracle.mean_passage(full > 0),
    )
    change = c.x * c.rng().uniform(0.5, 1, len(c.x)) * np.where(np.arange(len(c.x)), -1, 1)
    slope = c.tables.slope(c.x, change)
    yield agree(
        f"the derivative of the probability that {c.name} is full",
        autodiff=differentiate(stationary, (c.x,), (change,), c.original).along["the mean of full"],
        oracle=complex_step(lambda step: c.oracle_for(c.table.plus(step, slope)).law @ full, 0.0),
    )


def _stiff(seed: int, thorough: bool) -> list[Case]:
    """Chains that are ever nearer to falling apart, as failures and repairs become rare."""
    queue = chains(seed, thorough).iterated
    return [
        queue.moved(f"a queue that fails at the rate {rate:g}", failure=rate, repair=3 * rate)
        for rate in (1e-2, 1e-5, 1e-8, 1e-12)
    ]


def _bracket(c: Case) -> Iterator[Finding]:
    for name, found in c.solution.measures.items():
        true, what = c.need_oracle().law @ c.table.measures[name], f"{name} in {c.name}"
        yield within_error(f"the mean of {what}", found, true, 1e-14 * true)
        if found.converged:
            yield agree(f"the converged mean of {what}", solver=found.value, oracle=true)


def _stable(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform([0.4, 0.1, 1], [0.6, 0.2, 2])


def _unbounded(seed: int) -> Iterator[Finding]:
    """The level grows under `jax.grad` too. The generating function gives the closed form."""

    def length(rates: Any) -> Any:
        arrival, failure, repair = rates
        up = repair / (failure + repair)
        return arrival * (1 + (1 - up) / (failure + repair)) / (up - arrival)

    def solved(rates: Any) -> Any:
        return markov.expectation(breakdowns(math.inf, rates), lambda s, p: s["n"]).value

    rates = _stable(seed)
    value, gradient = jax.value_and_grad(solved)(rates.tolist())
    yield agree("the mean length with no bound", solver=value, closed_form=length(rates))
    yield agree("its gradient", autodiff=gradient, closed_form=complex_step(length, rates))
    overloaded = markov.solve(breakdowns(math.inf, [1.0, *rates[1:]]).replace(level={"n": 100}))
    yield fact(
        "an overloaded queue", not overloaded.converged, "it is given as converged", "solver"
    )


def unbounded_cases(seed: int, thorough: bool) -> list[Case]:
    """Queues whose level the solver finds."""
    queues = (breakdowns(math.inf, _stable(each)) for each in one_seed(seed, thorough))
    return [case_of(queue, "a queue with no bound") for queue in queues]


def _level(c: Case) -> Iterator[Finding]:
    """The means at the level that is found, and their errors at a level that is too low."""
    if c.uncut is c.chain:
        raise NotApplicable("It is about a variable with no bound and no level.")
    c.need_law()
    if not c.solution.converged:
        raise NotApplicable("The solver finds no level at which the chain settles.")

    def cut_at(share: float) -> markov.Chain:
        level = {v: max(int(share * top), c.chain.start[v], 1) for v, top in c.chain.level.items()}
        return c.uncut.replace(level=level | dict(c.uncut.level))

    further = Case(cut_at(1.5), c.name)
    law = further.need_oracle().law
    for name, function in c.measures.items():
        f, found = further.table.measures[name], markov.expectation(c.uncut, function)
        what, size = f"the mean of {name} in {c.name}", further.size(f)
        if found.converged:
            yield agree(f"{what}, and further out", terms=size, solver=found.value, oracle=law @ f)
        low = markov.expectation(cut_at(0.25), function)
        yield within_error(f"{what}, and at a quarter of that", low, law @ f, 1e-12 * size)


CLAIMS = [
    Claim(
        "markov/tiny",
        "A small or narrow chain keeps the relative accuracy of tiny probabilities, of their "
        "derivatives, and of long passages",
        _tiny,
        _nearly_empty,
    ),
    Claim(
        "markov/bracket",
        "Under iteration the true mean lies within the error, however stiff the chain",
        _bracket,
        _stiff,
        tolerance=1e-8,
        note="The tolerance is what converged promises.",
    ),
    Claim(
        "markov/unbounded",
        "A queue with no bound has its known mean and gradient, unless it is overloaded",
        _unbounded,
        one_seed,
    ),
    Claim(
        "markov/level",
        "A mean does not change beyond the level at which it is cut",
        _level,
        unbounded_cases,
        tolerance=1e-8,
        note="The tolerance is what converged promises.",
    ),
]
