"""Try every design that could be the best, or as many as the budget allows."""

from typing import NamedTuple

import numpy as np

from qjax._core import validate
from qjax.optimize._sizing import neighbours
from qjax.optimize._sizing.record import Progress, Record, designs_in
from qjax.optimize._sizing.space import Design, Space, State, Trial


class Findings(NamedTuple):
    """The end of a search.

    Attributes:
        tried: how many designs it tried.
        complete: whether it tried every design that no bound rules out.
        settled: whether it tried every such neighbour of `best`.
        unsolved: the designs that could not be solved and might be better, the nearest first.
    """

    best: Trial
    tried: int
    complete: bool
    settled: bool
    unsolved: list[Trial]


class _Shortlist(NamedTuple):
    """Designs as rows, in the order of their bounds."""

    rows: np.ndarray
    bounds: np.ndarray


def search(
    space: Space, start: Design | None, budget: int | None, progress: Progress | None
) -> Findings:
    """The best design that `budget` trials find. `start` matters only to the local search."""
    budget = space.budget if budget is None else validate.count("max_designs", budget, 1)
    record = Record(space, budget, progress)
    listed = _shortlist(record)
    if listed is None:
        neighbours.explore(record, start)
        listed = _shortlist(record)
    if listed is not None:
        _scan(record, listed)
    complete = listed is not None
    if not record.trials or (complete and record.best.state > State.MISSES):
        # The bounds alone show that nothing is feasible. This looks for the nearest miss.
        neighbours.explore(record, start)
    best = record.best
    unsolved = [trial for trial in record.trials.values() if trial.state is State.UNSOLVED]
    if unsolved:
        rows = np.array([trial.design for trial in unsolved])
        rivals = np.flatnonzero(space.bound(rows, rows) < record.ceiling)
        distance = np.abs(rows[rivals] - best.design).max(1, initial=0)
        unsolved = [unsolved[k] for k in rivals[np.argsort(distance, kind="stable")]]
    settled = complete or record.trials.keys() >= set(neighbours.rivals(record, best))
    return Findings(best, len(record.trials), complete, settled, unsolved)


def _shortlist(record: Record) -> _Shortlist | None:
    """The designs that may beat the best so far, or None if the budget cannot cover them.

    This is branch and bound on boxes of designs. Each round drops the boxes that a bound rules
    out, and halves the others along their longest side.
    """
    space = record.space
    low, high = space.least[None], space.most[None]
    while True:
        bounds = space.bound(low, high)
        kept = record.may_beat(bounds, record.ceiling)
        if kept.sum() > record.left:
            return None
        low, high, bounds = low[kept], high[kept], bounds[kept]
        wide = np.flatnonzero((low < high).any(1))
        if not len(wide):
            order = np.lexsort([*low.T[::-1], bounds])
            return _Shortlist(low[order], bounds[order])
        side = (high - low)[wide].argmax(1)
        middle = (low[wide, side] + high[wide, side]) // 2
        low, high = np.concatenate([low, low[wide]]), np.concatenate([high, high[wide]])
        high[wide, side] = middle
        low[np.arange(len(bounds), len(low)), side] = middle + 1


def _scan(record: Record, listed: _Shortlist) -> None:
    """Try the designs in order, in growing batches, while they may beat the best."""
    first, size = 0, 1
    while first < len(listed.rows):
        rows, bounds = listed.rows[first : first + size], listed.bounds[first : first + size]
        designs = designs_in(rows[record.may_beat(bounds, record.ceiling)])
        if not designs:
            break
        record.attempt(designs)
        first, size = first + size, min(2 * size, record.space.batch)
