"""Every field that `polling.optimize` gives, against the chain's conditions for a minimum."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import polling

from .._claim import Claim
from .._findings import Finding, agree, as_printed, fact
from .._result_fields import every_field
from ..oracles.polling import Polling
from ..oracles.queues import Chain
from ._compare import TOLERANCE, Approximate, within_errors
from ._example import MOST_TERMS

# Three queues and `MOST_TERMS`, so that the searches for Table IV use the same program.
_X = np.array([[0.05, 0.11, 0.08], [0.9, 0.7, 1.2], [0.06, 0.03, 0.08], [0.35, 0.6, 0.45]])
_WEIGHTS = np.array([0.4, 0.27, 0.21])
_CHECKED = "q cost value error waiting_time start_cost converged residual steps terms message"


def _oracle(q: np.ndarray) -> tuple[np.ndarray, float]:
    """The waits, and the steepest slope of the cost that no bound blocks, as a share of it."""
    model = Polling(3)
    waits, jacobian = model.waits(Chain(model, np.append(_X[:3], q), 3, model.phases, 15))
    slope = _WEIGHTS @ jacobian[:, 9:]
    free = ((slope > 0) & (q > 0)) | ((slope < 0) & (q < 1))
    return waits, abs(slope * free).max() / (_WEIGHTS @ waits)


def _fields(what: str, best: polling.Schedule, tolerance: float) -> Iterator[Finding]:
    waits, residual = _oracle(best.q)
    cost, level = _WEIGHTS @ waits, residual <= tolerance
    yield every_field(type(best).__name__, best, _CHECKED.split())
    results = [("waits", best.waiting_time, waits), ("cost", best.cost, cost)]
    for name, found, oracle in [*results, ("value", best.value, cost)]:
        ours = Approximate(found, best.error * oracle / cost)
        yield within_errors(f"The {name} of {what}", search=ours, oracle=Approximate(oracle))
    ours = Approximate(best.residual, best.error / cost)
    yield within_errors(f"The residual of {what}", 1.0, search=ours, oracle=Approximate(residual))
    yield fact(f"The error of {what}", 0 < best.error <= tolerance * cost, f"it is {best.error}")
    yield fact(f"The terms of {what}", 6 <= best.terms <= MOST_TERMS, f"there are {best.terms}")
    said = best.converged == level == best.message.startswith("Converged")
    yield fact(f"The verdict on {what}", said, f"the chain's residual is {residual:.1e}", "oracle")


def _optimize(_: None) -> Iterator[Finding]:
    def search(x: np.ndarray, **options: Any) -> polling.Schedule:
        return polling.optimize(polling.System(*x), _WEIGHTS, max_terms=MOST_TERMS, **options)

    steps: list[tuple[int, float, float]] = []
    best = search(_X, tolerance=1e-5, progress=lambda *step: steps.append(step))
    yield from _fields("the optimum", best, 1e-5)
    yield fact("The search", best.converged, best.message.rstrip("."))
    counted = [step[0] for step in steps] == list(range(1, best.steps + 1))
    yield fact("The steps", steps and counted, f"{len(steps)} of {best.steps} were reported")
    start = _WEIGHTS @ _oracle(_X[3])[0]
    yield as_printed("The start's cost", best.start_cost, 2e-3 * start, oracle=start)

    early = search(_X, max_steps=0)
    yield from _fields("a search of no steps", early, 1e-3)
    yield agree("Its schedule and steps", search=[*early.q, early.steps], stated_value=[*_X[3], 0])

    x = _X * [[1], [1], [55], [0.05]]
    moved = search(x, max_steps=0, tolerance=0.5)
    before, after = (Polling(3).load(np.append(x[:3], q)).max() for q in (x[3], moved.q))
    raised = after < 1 < before and (moved.q >= x[3]).all() and moved.start_cost is None
    yield fact("An unstable start", raised, f"its load goes from {before:.3g} to {after:.3g}")


CLAIMS = [
    Claim(
        "blanc-van-der-mei/optimize",
        "polling.optimize ends where the Markov chain shows no way down",
        _optimize,
        tolerance=TOLERANCE,
    )
]
