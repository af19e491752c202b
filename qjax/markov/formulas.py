"""Closed forms for how the long-run mean of any chain depends on its rates. None uses autodiff.

The potentials g of a function f solve the Poisson equation Q·g = −f + η, where η is the mean of f.
They give the exact change of η when Q becomes Q′ and f becomes f′, and its derivative.

A variable with no bound is cut where the mean of f has settled. The potentials near that cut feel
it, but those states have next to no probability. A result that is not accurate is refused, or is
NaN under `jit`.

References:
    Xia, Chen and Cao (2009), equations (9), (11) and (12).
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from qjax._core.arrays import Values, device, known, namespace
from qjax._core.errors import ModelError
from qjax.markov import _classes, _long_run
from qjax.markov._functions import Function, one_number
from qjax.markov._generator import GeneratorChain
from qjax.markov._levels import Outcome, settle
from qjax.markov._listing import Listing
from qjax.markov._long_run import TOLERANCE, LongRun
from qjax.markov._model import Chain, require_chain

__all__ = ["derivative", "difference", "potentials", "rate_derivative"]


class _Solved(NamedTuple):
    """A chain and a function, with `differences` of the potentials over its own transitions."""

    distribution: Values
    rates: Values
    f: Values
    potentials: Values
    differences: Values
    converged: Values


def _poisson(solved: LongRun, f: Values) -> Outcome:
    mean, (g, differences, error_bound) = solved.mean(f), solved.poisson(f)
    converged = mean.converged & (error_bound <= TOLERANCE) & namespace(g).isfinite(g).all()
    rates = solved.prepared.rates
    result = _Solved(solved.distribution, rates, f, g, differences[: len(rates)], converged)
    return Outcome(result, solved.edge, mean.excess, ~f.any())


def _solve(
    f: Function, chain: Chain, *others: Chain, both: bool = False
) -> tuple[Listing, list[Any]]:
    """The chain solved, then the rates and f of any other, or with `both` its solution too."""
    require_chain(chain)
    for other in others:
        require_chain(other, "other")

    def tables(each: Chain, listing: Listing) -> tuple[_classes.Prepared, Values]:
        if each is not chain:
            _require_same_transitions(listing, each, chain)
        prepared = _classes.prepare(each, listing, each._rates(listing), each is chain or both)
        return prepared, one_number("f", _long_run.table(each, listing, f, "f"))

    def compute(listing: Listing, given: list[Any]) -> Outcome:
        solved = given if both else given[:1]
        found = [_long_run.run(_poisson, listing, rates, table, None)[0] for rates, table in solved]
        xp = namespace(found)
        worst = jax.tree.map(
            lambda *x: xp.array(x).max(0), *(o._replace(result=None) for o in found)
        )
        rest = [(xp.where(p.sound, p.rates, np.nan), table) for p, table in given[len(found) :]]
        return worst._replace(result=[*(each.result for each in found), *rest])

    listing, outcome = settle(
        chain, {}, lambda at: [tables(c, at) for c in (chain, *others)], compute
    )
    return listing, [_accurate(x) if isinstance(x, _Solved) else x for x in outcome.result]


def _accurate(solved: _Solved) -> _Solved:
    if known(solved.converged) is None:
        mark = namespace(solved).where(solved.converged, 1.0, np.nan)
        return _Solved._make(x * mark for x in solved)
    if not known(solved.converged):
        raise ModelError(
            "The potentials cannot be found accurately: a cut is too low, or the chain mixes so "
            "slowly that rounding decides them. Raise its level, or bring its extreme rates closer."
        )
    return solved


def _require_same_transitions(listing: Listing, other: Chain, chain: Chain) -> None:
    theirs = other._list(listing.level, {}) if other.state == chain.state else None
    same = theirs is not None and all(
        np.array_equal(getattr(theirs, part), getattr(listing, part))
        for part in ("states", "source", "target")
    )
    if not same or list(other.events) != list(chain.events):
        raise ModelError(
            "other has different states or events. Give the same chain with other parameters or "
            "rates, where an event that one of them lacks has a rate of 0."
        )


def potentials(chain: Chain, f: Function) -> jax.Array:
    """g with π·g = 0, shape (S,): how much more of f a start in each state gathers in all time.

    The states are those of `markov.solve`, if the chain has bounds or a `level`.
    """
    return device(_solve(f, chain)[1][0].potentials)


def rate_derivative(chain: Chain, f: Function) -> Any:
    """The derivative of the mean of f in each rate: π(s)·(g(s′) − g(s)) for a move from s to s′.

    It is an array (S,) for each event, by name, with 0 where the event cannot happen. For a chain
    from a generator it is one array, shaped like the chain's parameters.

    >>> from qjax import markov
    >>> machine = markov.from_generator([[-1.0, 1.0], [3.0, -3.0]])
    >>> print(markov.formulas.rate_derivative(machine, lambda s, p: s["state"]) * 16)
    [[ 0.  3.]
     [-1.  0.]]
    """
    listing, (solved,) = _solve(f, chain)
    slopes = solved.distribution[listing.source] * solved.differences

    def spread(size: int, places: np.ndarray, values: Values) -> Values:
        positions = np.full(size, len(values))
        positions[places] = np.arange(len(values))
        return namespace(values).append(values, 0.0)[positions]

    if isinstance(chain, GeneratorChain):
        entries = chain.parameters
        return device(
            spread(entries.size, chain._used(listing.stopped), slopes).reshape(entries.shape)
        )
    spans = listing.events.items()
    return device({e: spread(len(listing), listing.source[at], slopes[at]) for e, at in spans})


def _change(listing: Listing, old: _Solved, rates: Values, f: Values, weights: Values) -> jax.Array:
    """weights·((Q′ − Q)·g + f′ − f)."""
    moves = (weights[listing.source] * (rates - old.rates)) @ old.differences
    return device(moves + weights @ (f - old.f))


def difference(chain: Chain, other: Chain, f: Function) -> jax.Array:
    """η′ − η = π′·((Q′ − Q)·g + f′ − f), where the primes mark `other`. This is equation (11).

    `other` has the same states and events, and other parameters or rates. No two nearly equal
    means are subtracted, so a small difference keeps its digits.
    """
    listing, (old, new) = _solve(f, chain, other, both=True)
    return _change(listing, old, new.rates, new.f, new.distribution)


def derivative(chain: Chain, other: Chain, f: Function) -> jax.Array:
    """π·((Q′ − Q)·g + f′ − f): the slope of η on the straight way to `other`. Equation (12).

    Where the rates and f are linear in a parameter, raise it by 1 in `other` for the derivative in
    that parameter. `other` is not solved, and need not be stable.

    >>> from qjax import markov
    >>> fail, mend = markov.Event(lambda s, p: p, {"down": 1}), markov.Event(3, {"down": -1})
    >>> machine = markov.Chain({"down": 1}, {"fail": fail, "mend": mend}, parameters=1.0)
    >>> worse = machine.replace(parameters=2.0)
    >>> print(markov.formulas.derivative(machine, worse, lambda s, p: s["down"]))
    0.1875
    """
    listing, (old, (rates, table)) = _solve(f, chain, other)
    return _change(listing, old, rates, table, old.distribution)
