"""The solver as users call it: every field of every function, against the oracle."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import markov

from .._autodiff import weighted
from .._claim import Claim
from .._findings import Finding, agree, fact
from .._result_fields import every_field
from ._case import UNDERFLOW, Case
from ._chains import cases

# The share of the flow that may be left unbalanced, and the widest `error` as a share of the terms.
_BALANCE = 1e-9
_WIDEST = 1e-6


def _compare(what: str, result: Any, **expected: Any) -> Iterator[Finding]:
    """A finding for each field, from a test of it, or from the oracle's value and its terms."""
    yield every_field(what, result, expected)
    for name, oracle in expected.items():
        label, value = f"`{name}` of {what}", getattr(result, name)
        if callable(oracle):
            yield fact(label, oracle(value), f"it is {value!r}", "solver")
        else:
            yield agree(label, terms=oracle[1], solver=value, oracle=oracle[0])


def within_error(what: str, result: Any, true: float, rounding: float) -> Finding:
    """That a result is off by no more than its `error`, and the oracle's own rounding."""
    miss, error = abs(float(result.value) - true), float(result.error)
    detail = f"it is {error:.3g}, and the value is off by {miss:.3g}"
    return fact(f"`error` of {what}", miss <= error + rounding, detail, "solver", "oracle")


def _trusted(c: Case) -> Any:
    """The test of `converged`, which may be false only on a chain with a cut."""
    return lambda converged: converged or c.edge.any()


def _mean(c: Case, what: str, result: Any, f: np.ndarray) -> Iterator[Finding]:
    law, size = c.need_law(), c.size(f)
    yield from _compare(
        what,
        c.need_convergence(result),
        value=(law @ f, size),
        error=lambda error: error >= 0,
        converged=_trusted(c),
        cut=(law @ c.edge, c.size(c.edge)),
    )


def _solve(c: Case) -> Iterator[Finding]:
    oracle, law, found = c.need_oracle(), c.need_law(), c.solution
    what, events = f"solve in {c.name}", list(c.chain.events)
    yield from _compare(
        what,
        found,
        states=(c.states, 0.0),
        distribution=(law, UNDERFLOW if c.keeps_digits else c.slack),
        throughput=lambda throughput: set(throughput) == set(events),
        measures=lambda measures: set(measures) == set(c.chain.measures),
        cut=(law @ c.edge, c.size(c.edge)),
        level=lambda level: dict(level) == dict(c.chain.level),
        residual=lambda residual: 0 <= residual <= _BALANCE,
        converged=_trusted(c),
        method="exact".__eq__,
        algorithm=lambda name: name in ([c.runs] if c.runs else ["elimination", "iteration"]),
    )
    for number, flow in enumerate(oracle.throughput(len(events))):
        mine = oracle.moves.event == number
        rates = np.bincount(oracle.moves.source[mine], oracle.rates[mine], len(law))
        label = f"the throughput of {events[number]} in {c.name}"
        yield agree(
            label, terms=c.size(rates), solver=found.throughput[events[number]], oracle=flow
        )
    for name, mean in found.measures.items():
        result = dataclasses.replace(mean, value=weighted(mean.value), error=weighted(mean.error))
        yield from _mean(c, f"the measure {name} in {c.name}", result, c.table.measures[name])


def _expectation(c: Case) -> Iterator[Finding]:
    oracle, law = c.need_oracle(), c.need_law()
    for name, function in c.measures.items():
        f, result = c.table.measures[name], markov.expectation(c.chain, function, c.algorithm)
        what = f"the expectation of {name} in {c.name}"
        yield from _mean(c, what, result, f)
        yield within_error(what, result, law @ f, 1e-15 * oracle.size * (law @ abs(f)))
        if c.runs:
            narrow = result.error <= _WIDEST * abs(f).max()
            yield fact(f"the width of `error` of {what}", narrow, f"it is {result.error:.3g}")


def _transient(c: Case) -> Iterator[Finding]:
    """A path that meets a cut stays there, and `error` must cover what it might have done."""
    oracle, times = c.need_oracle(), c.need_times()
    stopped = oracle.stopped(c.edge)
    for name, function in c.measures.items():
        f, found = c.table.measures[name], markov.transient(c.chain, function, times)
        what, size = f"the transient mean of {name} in {c.name}", abs(f).max()
        miss = abs(np.asarray(found.value) - oracle.transient(f, times))
        yield from _compare(
            what,
            c.need_convergence(found),
            value=(stopped.transient(f, times), size),
            error=functools.partial(np.less_equal, miss - 1e-13 * size),
            converged=_trusted(c),
            cut=(stopped.transient(1.0 * c.edge, times).max(), 1.0),
        )


def _passage(c: Case) -> Iterator[Finding]:
    oracle, target = c.need_oracle(), c.where(c.ends[0])
    found = c.need_convergence(markov.passage(c.chain, c.ends[0], c.times, c.algorithm))
    mean, cdf = oracle.mean_passage(target), oracle.passage_cdf(target, c.times)
    share = oracle.mean_passage(target, c.edge) / mean if 0 < mean < np.inf else None
    yield from _compare(
        f"the passage in {c.name}",
        found,
        mean=(mean, mean * c.slack) if mean < np.inf else np.isposinf,
        cdf=(cdf, 1.0) if len(cdf) else lambda cdf: cdf.shape == (0,),
        probability=(oracle.absorption(target), 0.0 if c.keeps_digits else c.slack),
        converged=_trusted(c),
        cut=(lambda cut: 0 <= cut <= c.edge.any()) if share is None else (share, c.slack),
    )


def _absorption(c: Case) -> Iterator[Finding]:
    oracle, (target, barred) = c.need_oracle(), c.ends
    for avoid in dict.fromkeys([None, barred]):
        chance = oracle.absorption(c.where(target), None if avoid is None else c.where(avoid))
        found = c.need_convergence(markov.absorption(c.chain, target, avoid, c.algorithm))
        miss = abs(float(found.value) - chance)
        yield from _compare(
            f"absorption{', with states to avoid,' * bool(avoid)} in {c.name}",
            found,
            value=(chance, 0.0 if c.keeps_digits else c.slack),
            error=functools.partial(np.less_equal, miss - 1e-13 * chance),
            converged=_trusted(c),
            cut=lambda cut: 0 <= cut <= c.edge.any(),
        )


CLAIMS = [
    Claim("markov/solve", "Every field of markov.solve is that of the chain", _solve, cases),
    Claim(
        "markov/expectation",
        "markov.expectation gives πf, and the true mean lies within its error",
        _expectation,
        cases,
    ),
    Claim("markov/transient", "markov.transient gives exp(Qt)·f at the start", _transient, cases),
    Claim(
        "markov/passage",
        "markov.passage gives the mean, the distribution and the probability of a first passage",
        _passage,
        cases,
    ),
    Claim(
        "markov/absorption",
        "markov.absorption gives the probability of reaching one set of states before another",
        _absorption,
        cases,
    ),
]
