"""The closed forms of `markov.formulas`: (9), (11) and (12) of Xia, Chen and Cao, on any chain."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax import markov
from qjax._core.errors import ModelError
from qjax._ctmc.gth import GTH
from qjax.markov import formulas

from .._autodiff import differentiate
from .._claim import Claim, NotApplicable
from .._findings import Finding, agree
from .._modes import Modes
from ..oracles.chains import Chain
from ..oracles.differences import complex_step
from ._case import DENSE, Case
from ._chains import cases
from ._tables import Table, entries, is_generator


def by_formula(c: Case, formula: Callable[..., Any], *arguments: Any) -> Any:
    """The formula on the case's chain. On a user's, it may refuse to give an inaccurate result."""
    try:
        return formula(c.chain, *arguments)
    except ModelError as refusal:
        if c.runs is None and "cannot be found accurately" in str(refusal):
            raise NotApplicable(str(refusal)) from None
        raise


def along_rates(c: Case, gradient: Any, change: Table) -> float:
    """The derivative along a change of the rates, from what `formulas.rate_derivative` gives."""
    by_event = gradient if is_generator(c.chain) else [gradient[name] for name in c.chain.events]
    slopes = np.ravel(by_event)
    # Where an event cannot happen, its rate may be anything.
    return slopes[slopes != 0] @ np.ravel(change.rates)[slopes != 0]


def _potentials(c: Case) -> Iterator[Finding]:
    oracle, _ = c.need_oracle(), c.need_law()
    defined = oracle.returning
    for name, function in c.measures.items():
        f, g = c.table.measures[name], np.asarray(by_formula(c, formulas.potentials, function))
        yield agree(
            f"the potentials of {name} in {c.name}",
            terms=c.potential_size(f)[defined],
            closed_form=g[defined],
            oracle=oracle.potentials(f)[defined],
        )


def _oracle_slope(c: Case, name: str, change: Table) -> float | None:
    def mean(step: Any) -> Any:
        table = c.table.plus(step, change)
        return c.oracle_for(table).law @ table.measures[name]

    return None if c.oracle is None else float(complex_step(mean, 0.0))


def _rate_derivative(c: Case) -> Iterator[Finding]:
    """Every rate of every state changes on its own, which no parameter can bring about."""
    c.need_oracle(), c.need_law()
    rates = np.nan_to_num(c.table.rates, posinf=0, neginf=0)
    change = Table(rates * c.rng().uniform(-1, 1, rates.shape), dict.fromkeys(c.measures, 0.0))
    for name, function in c.measures.items():
        yield agree(
            f"the derivative of the mean of {name} as every rate changes in {c.name}",
            terms=c.change_size(c.table.measures[name], change),
            closed_form=along_rates(c, by_formula(c, formulas.rate_derivative, function), change),
            oracle=_oracle_slope(c, name, change),
        )


def _scaled(event: markov.Event, factor: float) -> markov.Event:
    return markov.Event(lambda s, p: factor * event.rate(s, p), event.change, event.when)


def _other(c: Case) -> tuple[markov.Chain, Table]:
    """A chain with other rates, and its table. Its parameters differ too, if they can."""
    rng, oracle = c.rng(), c.need_oracle()
    # A cut that suits one load is too low for a much heavier one.
    spread = 0.005 if c.edge.any() else 0.2
    x = c.x * rng.uniform(1 - spread, 1, len(c.x))
    if is_generator(c.chain):
        rows, columns = entries(c.chain)
        diagonal = rows == columns
        x[diagonal] = -np.bincount(rows, x * ~diagonal, oracle.size)[rows[diagonal]]
        return c.at(x), c.tables.at(x)
    table = c.tables.at(x)
    rates = c.on_moves(table)
    finite = all(np.isfinite(each).all() for each in (rates, *table.measures.values()))
    if not finite or (np.sign(rates) != np.sign(oracle.rates)).any():
        x, table = c.x, c.table
    factors = rng.uniform(1 - spread, 1 + spread, len(c.chain.events))
    events = dict(zip(c.chain.events, map(_scaled, c.chain.events.values(), factors), strict=True))
    return c.at(x).replace(events=events), table._replace(rates=factors[:, None] * table.rates)


def _difference(c: Case) -> Iterator[Finding]:
    law, (other, table) = c.need_law(), _other(c)
    new, change = Chain(c.need_oracle().moves, c.on_moves(table)).law, table.plus(-1, c.table)
    for name, function in c.measures.items():
        before, after = c.table.measures[name], table.measures[name]
        yield agree(
            f"the rise in the mean of {name} under other rates in {c.name}",
            terms=c.change_size(before, change, new) + new @ abs(after),
            closed_form=by_formula(c, formulas.difference, other, function),
            oracle=new @ after - law @ before,
        )


def _eliminated(point: tuple[Any, Any], _: None) -> tuple[dict[int, Any], None]:
    rates, measures = point
    return dict(enumerate(measures @ GTH(jnp.asarray(rates)).distribution)), None


def _by_elimination(c: Case, table: Table) -> list[Modes | None]:
    """The slope of each mean towards `table`, by autodiff through every step of GTH.

    The solver's own derivatives come from (12), and so could not check it.
    """
    oracle = c.need_oracle()
    if oracle.size > DENSE:
        return [None] * len(c.measures)

    def point(table: Table) -> tuple[np.ndarray, np.ndarray]:
        rates = c.oracle_for(table).between.toarray()[np.ix_(oracle.reachable, oracle.reachable)]
        return rates, np.array([table.measures[name][oracle.reachable] for name in c.measures])

    change = jax.tree.map(np.subtract, point(table), point(c.table))
    return list(differentiate(_eliminated, point(c.table), change, None).along.values())


def _derivative(c: Case) -> Iterator[Finding]:
    _, (other, table) = c.need_law(), _other(c)
    change = table.plus(-1, c.table)
    for (name, function), modes in zip(c.measures.items(), _by_elimination(c, table), strict=True):
        yield agree(
            f"the slope of the mean of {name} towards other rates in {c.name}",
            terms=c.change_size(c.table.measures[name], change) + c.size(table.measures[name]),
            closed_form=by_formula(c, formulas.derivative, other, function),
            autodiff=modes,
            oracle=_oracle_slope(c, name, change),
        )


CLAIMS = [
    Claim(
        "markov/9",
        "formulas.potentials gives the g with Qg = η − f and πg = 0",
        _potentials,
        cases,
    ),
    Claim(
        "markov/rate-derivative",
        "The derivative of η in the rate of a move from u to v is π(u)·(g(v) − g(u))",
        _rate_derivative,
        cases,
    ),
    Claim("markov/11", "η′ − η = π′(ΔQ·g + h), where h = f′ − f", _difference, cases),
    Claim(
        "markov/12",
        "dη/dδ = π(ΔQ·g + h) on the line Q + δ·ΔQ, f + δ·h",
        _derivative,
        cases,
        note="The solver's adjoint is this formula, so the autodiff here goes through the steps of "
        f"plain elimination, on chains of up to {DENSE} states.",
    ),
]
