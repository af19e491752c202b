"""What is known exactly of polling systems: the pseudo-conservation law, and solved cases."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qjax import polling

from .._claim import Claim, NotApplicable
from .._findings import Finding, agree
from ..oracles import waits as exact
from ..oracles.differences import complex_step
from ._case import Case
from ._compare import EXCUSED, TOLERANCE, Approximate, within_errors
from ._systems import cases, equal_queues


def _conservation(c: Case) -> Iterator[Finding]:
    def law(x: np.ndarray) -> np.ndarray:
        weights, total = exact.conservation(c.cycle(x))
        return np.append(weights[c.used], total)

    sides, waits = law(c.x), c.waits()
    weights, total = sides[:-1], sides[-1]
    left = Approximate(weights @ waits.value, weights @ waits.error)
    yield within_errors(f"The law in {c.name}", closed_form=Approximate(total), series=left)
    every_wait = np.zeros(len(c.used))
    every_wait[c.used] = waits.value
    residual = float(polling.conservation_residual(c.system, 1.5 * every_wait))
    yield agree(
        f"The residual of waits that are 50% too long in {c.name}",
        closed_form=1.5 * left.value / total - 1,
        series=residual,
    )
    slopes, changes = c.slopes(), complex_step(law, c.x)
    # The law holds for all parameters, so it can be differentiated. At λ = 0 that needs a wait
    # that no customer has.
    known = np.append(c.used, np.ones(3 * len(c.used), bool))
    value = slopes.value.map(lambda each: (weights @ each + waits.value @ changes[:-1])[known])
    error = weights @ slopes.error + waits.error @ abs(changes[:-1])
    yield within_errors(
        f"The law's derivatives in {c.name}",
        total / c.units[known],
        closed_form=Approximate(changes[-1, known]),
        autodiff=Approximate(value, error[known]),
    )


def _solved(c: Case, formula: Callable[[exact.Cycle], Any], directions: Any) -> Iterator[Finding]:
    """A formula for the waits, and its derivatives along the directions that keep it valid."""

    def waits(steps: np.ndarray) -> np.ndarray:
        return (formula(c.cycle(c.x + directions @ steps)) * np.ones(len(c.used)))[c.used]

    origin = np.zeros(directions.shape[1])
    series, value = c.waits(), waits(origin)
    yield within_errors(f"E[W] in {c.name}", closed_form=Approximate(value), series=series)
    slopes = c.slopes()
    yield within_errors(
        f"The derivatives of E[W] in {c.name}",
        value[:, None] * ((1 / c.units) @ directions),
        closed_form=Approximate(complex_step(waits, origin)),
        autodiff=Approximate(slopes.value.map(lambda x: x @ directions), slopes.error @ directions),
    )


def _need_switchovers(c: Case) -> exact.Cycle:
    if not c.switchover.any():
        raise NotApplicable("It needs a switchover above 0.")
    return c.cycle()


def _vacations(c: Case) -> Iterator[Finding]:
    if c.used.sum() != 1:
        raise NotApplicable("It needs arrivals at just one queue.")
    _need_switchovers(c)
    free = np.append(c.used, np.ones(3 * len(c.used), bool))
    queue = int(c.used.argmax())
    yield from _solved(c, lambda x: exact.with_vacations(x, queue), np.eye(len(free))[:, free])


def _exhaustive(c: Case) -> Iterator[Finding]:
    if (_need_switchovers(c).q != 1).any():
        raise NotApplicable("It needs q = 1 at every queue.")
    yield from _solved(c, exact.exhaustive, np.eye(len(c.x), 3 * len(c.used)))


def _one_limited(c: Case) -> Iterator[Finding]:
    cycle = _need_switchovers(c)
    if cycle.q.any() or np.ptp(cycle, axis=1).any():
        raise NotApplicable("It needs equal queues with q = 0.")
    together = np.repeat(np.eye(4, 3), len(c.used), 0)
    yield from _solved(c, exact.symmetric_one_limited, together)


def _wait_of_five(_: None) -> Iterator[Finding]:
    c = equal_queues()
    formula = np.full(2, exact.symmetric_one_limited(c.cycle()))
    yield agree("E[W]", closed_form=formula, series=c.waits().value, stated_value=[5.0, 5.0])


def _claim(name: str, statement: str, check: Any) -> Claim:
    assumes = "cyclic routing and Poisson arrivals"
    return Claim(
        f"blanc-van-der-mei/{name}", statement, check, cases, assumes, TOLERANCE, note=EXCUSED
    )


CLAIMS = [
    _claim("conservation", "The waits obey the pseudo-conservation law", _conservation),
    _claim("vacations", "One queue waits as in M/G/1 with Bernoulli vacations", _vacations),
    _claim("exhaustive", "With q = 1 the waits are those of exhaustive polling", _exhaustive),
    _claim("one-limited", "Equal queues with q = 0 wait as in 1-limited polling", _one_limited),
    Claim(
        "blanc-van-der-mei/wait-of-five",
        "Two 1-limited queues with λ = 0.25, service 1 and switchover 0.5 wait 5",
        _wait_of_five,
        tolerance=TOLERANCE,
    ),
]
