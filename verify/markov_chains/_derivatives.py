"""Derivatives in the chain's own parameters: by closed form, by autodiff and by the oracle."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax import markov
from qjax.markov import formulas

from .._autodiff import differentiate, weighted
from .._claim import Claim, NotApplicable
from .._compiling import QUICK
from .._findings import Finding, agree
from ..oracles.differences import complex_step, second_derivative
from ._case import DENSE, Case
from ._chains import cases, smallest
from ._formulas import along_rates, by_formula
from ._tables import Table

# With more parameters than this, all of them change at once.
_MOST_DIRECTIONS = 6
# The most times that a rate that leaves 0 may act in one passage, for each unit of its change.
_MOST_JUMPS = 1e4
# The complex step's own error, 1e-40 of the largest value, shows where a mean is exactly 0.
_TRUNCATION = 1e-22


def _step_from_zero(c: Case) -> float:
    """How far a parameter of 0 is to change. It stays if that could make a result jump.

    That is so if it may open a way from which there is no return, and nearly so in a slow chain.
    """
    oracle, step = c.oracle, min(abs(c.x[c.x != 0]), default=1.0)
    if oracle is None or len(oracle.closed_classes) > 1 or not oracle.returning.all():
        return 0.0
    target = c.where(c.ends[0])
    longest = np.append(oracle.until_return(np.ones(oracle.size)), oracle.mean_passage(target))
    # The zeros of a large dense generator would fill the oracle's band.
    smooth = len(c.x) <= DENSE**2 and oracle.sure_to_reach(target).all()
    return step if smooth and step * longest.max() <= _MOST_JUMPS else 0.0


def _directions(c: Case) -> list[tuple[str, np.ndarray, Table]]:
    """Changes of the parameters, each by about its own size, and what they do to the table."""
    step, found = _step_from_zero(c), []
    size = np.where(c.x != 0, c.x, step)
    changes = {"a change of all parameters": size * c.rng().uniform(0.3, 1, len(size))}
    if c.runs is None and len(c.x) == len(c.names) <= _MOST_DIRECTIONS and c.oracle is not None:
        changes = dict(
            zip((name or "the parameter" for name in c.names), np.diag(size), strict=True)
        )
    for name, change in changes.items():
        slope = c.tables.slope(c.x, change)
        rates = slope.rates if c.moves is None else c.on_moves(slope)
        finite = all(np.isfinite(each).all() for each in (rates, *slope.measures.values()))
        opened = c.oracle is not None and rates[c.oracle.rates == 0].any()
        if change.any() and finite and (step or not opened):
            found.append((name, change, slope))
    if not found:
        raise NotApplicable("The chain has no parameter in which its results have derivatives.")
    return found


def stationary(point: tuple[Any], c: Case) -> tuple[dict[str, Any], dict[str, Any]]:
    """The long-run results at the traced parameters, in the form that `differentiate` takes."""
    chain = c.at(point[0])
    found = markov.solve(chain, c.algorithm)
    means = found.measures or {
        name: markov.expectation(chain, f, c.algorithm) for name, f in c.measures.items()
    }
    results = {f"the mean of {name}": weighted(mean.value) for name, mean in means.items()}
    results["the distribution"] = found.distribution
    if c.chain.events:
        results["the throughputs"] = jnp.array([found.throughput[e] for e in c.chain.events])
    return results, results


def _stationary_by_oracle(c: Case, table: Table) -> dict[str, Any]:
    chain = c.oracle_for(table)
    results = {f"the mean of {name}": chain.law @ f for name, f in table.measures.items()}
    results["the distribution"] = chain.law
    if c.chain.events:
        results["the throughputs"] = chain.throughput(len(c.chain.events))
    return results


def _transient(point: tuple[Any], c: Case) -> tuple[dict[str, Any], dict[str, Any]]:
    f = next(iter(c.measures.values()))
    results = {"the transient mean": markov.transient(c.at(point[0]), f, c.times).value}
    return results, results


def _transient_by_oracle(c: Case, table: Table) -> dict[str, Any]:
    f = table.measures[next(iter(c.measures))]
    return {"the transient mean": c.oracle_for(table).stopped(c.edge).transient(f, c.times)}


def _passage(point: tuple[Any], c: Case) -> tuple[dict[str, Any], dict[str, Any]]:
    chain, (until, avoid) = c.at(point[0]), c.ends
    passage = markov.passage(chain, until, c.times, c.algorithm)
    results = {
        "the mean passage": passage.mean,
        "the cdf of the passage": passage.cdf,
        "the probability of the passage": passage.probability,
        "the probability of absorption": markov.absorption(chain, until, avoid, c.algorithm).value,
    }
    # An infinite mean has no derivative, and there may be no times.
    results = {name: results[name] for name in _passage_by_oracle(c, c.table)}
    return results, results


def _passage_by_oracle(c: Case, table: Table) -> dict[str, Any]:
    chain, (until, avoid) = c.oracle_for(table), c.ends
    target, barred = c.where(until), None if avoid is None else c.where(avoid)
    results = {
        "the mean passage": chain.mean_passage(target),
        "the cdf of the passage": chain.passage_cdf(target, c.times),
        "the probability of the passage": chain.absorption(target),
        "the probability of absorption": chain.absorption(target, barred),
    }
    return {name: x for name, x in results.items() if np.size(x) and np.isfinite(x).all()}


def _oracle_slopes(c: Case, compute: Callable[..., Any], slope: Table) -> dict[str, float]:
    names: list[str] = []

    def moved(step: Any) -> np.ndarray:
        results = compute(c, c.table.plus(step, slope))
        names.extend(results)
        return np.array([weighted(each) for each in results.values()])

    slopes = complex_step(moved, 0.0)
    return dict(zip(names, slopes, strict=True))


def _rewards(c: Case, table: Table) -> dict[str, np.ndarray]:
    """For each stationary result, a function of the state whose mean is about as large."""
    moves = c.need_oracle().moves
    flows = np.bincount(moves.source, abs(c.on_moves(table)), len(c.states))
    rewards = {f"the mean of {name}": f for name, f in table.measures.items()}
    return rewards | {"the distribution": np.ones(len(flows)), "the throughputs": flows}


def _jacobian(c: Case) -> Iterator[Finding]:
    law, directions, gradients = c.need_law(), _directions(c), {}
    # Where the closed form is refused, the other two routes remain.
    with contextlib.suppress(NotApplicable):
        gradients = {
            name: by_formula(c, formulas.rate_derivative, f) for name, f in c.measures.items()
        }
    for parameter, change, slope in directions:
        found = differentiate(stationary, (c.x,), (change,), c.original)
        closed_form = {
            f"the mean of {name}": along_rates(c, gradient, slope) + law @ slope.measures[name]
            for name, gradient in gradients.items()
        }
        if c.oracle is None:
            oracle = {}
            terms = {
                name: 1e3 * (found.size(name) + abs(value).sum())
                for name, value in found.values.items()
            }
        else:
            oracle, direct = _oracle_slopes(c, _stationary_by_oracle, slope), _rewards(c, slope)
            terms = {
                name: c.change_size(f, slope) + c.size(direct[name]) + _TRUNCATION * abs(f).max()
                for name, f in _rewards(c, c.table).items()
            }
        for name, modes in found.along.items():
            yield agree(
                f"the derivative of {name} along {parameter} in {c.name}",
                terms=terms[name],
                closed_form=closed_form.get(name),
                autodiff=modes,
                oracle=oracle.get(name),
            )
    if c.oracle is not None:
        for name, value in _stationary_by_oracle(c, c.table).items():
            size = c.size(_rewards(c, c.table)[name])
            what = f"{name} in {c.name}"
            yield agree(what, terms=size, traced_solver=found.values[name], oracle=value)


def _from_start(
    c: Case, by_solver: Callable[..., Any], by_oracle: Callable[..., Any], least: float
) -> Iterator[Finding]:
    """Traced values and their derivatives, whose terms are at least as large as `least`."""
    values = by_oracle(c, c.table)
    for parameter, change, slope in _directions(c):
        found = differentiate(by_solver, (c.x,), (change,), c.original)
        for name, oracle in _oracle_slopes(c, by_oracle, slope).items():
            what, size = f"{name} in {c.name}", (least + np.max(abs(values[name]))) * c.slack
            yield agree(what, terms=size, traced_solver=found.values[name], oracle=values[name])
            yield agree(
                f"the derivative along {parameter} of {what}",
                terms=1e2 * size + found.size(name),
                autodiff=found.along[name],
                oracle=oracle,
            )


def _transient_jacobian(c: Case) -> Iterator[Finding]:
    c.need_times()
    largest = abs(c.table.measures[next(iter(c.measures))]).max()
    yield from _from_start(c, _transient, _transient_by_oracle, largest)


def _passage_jacobian(c: Case) -> Iterator[Finding]:
    c.need_convergence(markov.passage(c.chain, c.ends[0], c.times, c.algorithm))
    yield from _from_start(c, _passage, _passage_by_oracle, 1.0)


@functools.partial(jax.jit, static_argnums=2, compiler_options=QUICK)
def _second_derivatives(x: Any, change: Any, c: Case) -> dict[str, Any]:
    """Forward over reverse mode, as in `jax.hessian`."""

    def results(x: Any) -> dict[str, Any]:
        found = stationary((x,), c)[0] | (_transient((x,), c)[0] if len(c.times) else {})
        found["the mean passage"] = markov.passage(c.at(x), c.ends[0], (), c.algorithm).mean
        return {name: weighted(each) for name, each in found.items()}

    rows = jax.jvp(jax.jacrev(results), (x,), (change,))[1]
    return {name: row @ change for name, row in rows.items()}


def _hessian(c: Case) -> Iterator[Finding]:
    c.need_law()
    _, change, slope = _directions(c)[0]
    found, curvature = _second_derivatives(c.x, change, c), c.tables.curvature(c.x, change)

    def moved(step: complex) -> np.ndarray:
        table = c.table.plus(step, slope).plus(step**2 / 2, curvature)
        results = _stationary_by_oracle(c, table) | _transient_by_oracle(c, table)
        results["the mean passage"] = c.oracle_for(table).mean_passage(c.where(c.ends[0]))
        return np.array([weighted(results[name]) for name in found])

    # A chain that is n states long has poles about 2π/n away. The circle divides rounding by its
    # radius squared.
    radius = 0.25 / c.states.max()
    oracle, sizes = second_derivative(moved, 0.0, radius), c.slack * abs(moved(0)) / radius**2
    for (name, value), expected, size in zip(found.items(), oracle, sizes, strict=True):
        what = f"the second derivative of {name} in {c.name}"
        yield agree(what, terms=size, autodiff=value, oracle=expected)


def _smallest_only(seed: int, thorough: bool) -> list[Case]:
    """The cases of `smallest`, under a name that keeps the claim from users' chains."""
    return smallest(seed, thorough)


CLAIMS = [
    Claim(
        "markov/jacobian",
        "The derivative of a mean in a parameter is π(∂Q·g + ∂f), and every field of markov.solve "
        "has the chain's derivatives",
        _jacobian,
        cases,
    ),
    Claim(
        "markov/transient-jacobian",
        "A transient mean has the chain's derivatives in every parameter",
        _transient_jacobian,
        cases,
    ),
    Claim(
        "markov/passage-jacobian",
        "Passages and absorption have the chain's derivatives in every parameter",
        _passage_jacobian,
        smallest,
    ),
    Claim(
        "markov/hessian",
        "Stationary means, transient means and passages have the chain's second derivatives",
        _hessian,
        _smallest_only,
    ),
]
