"""The designs tried so far, within a budget."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qjax.optimize._sizing.space import Design, Space, State, Trial

# Called with the number of designs tried, and the best of them.
Progress = Callable[[int, Trial], Any]


class Record:
    """Tries each design once, and no more of them than `budget`."""

    def __init__(self, space: Space, budget: int, progress: Progress | None) -> None:
        self.space, self.budget, self._progress = space, budget, progress
        self.trials: dict[Design, Trial] = {}
        self._best: Trial | None = None

    @property
    def left(self) -> int:
        return self.budget - len(self.trials)

    @property
    def best(self) -> Trial:
        assert self._best is not None
        return self._best

    @property
    def ceiling(self) -> float:
        """The cost to beat."""
        best = self._best
        return best.cost if best is not None and best.state is State.FEASIBLE else math.inf

    def attempt(self, designs: Iterable[Design]) -> list[Trial]:
        """The trials of these designs, without those that the budget does not reach."""
        designs = list(dict.fromkeys(designs))
        new = [design for design in designs if design not in self.trials][: self.left]
        for first in range(0, len(new), self.space.batch):
            trials = self.space.attempt(new[first : first + self.space.batch])
            self.trials.update((trial.design, trial) for trial in trials)
            self._best = best_of(trials if self._best is None else [self._best, *trials])
            if self._progress is not None:
                self._progress(len(self.trials), self._best)
        return [self.trials[design] for design in designs if design in self.trials]

    def may_beat(self, bound: Any, cost: float) -> Any:
        """Whether a design with this bound is worth trying against a feasible one of this cost.

        One that can only tie may have more slack, but that is not worth a descent.
        """
        return (bound < cost) | ((bound == cost) & (cost < math.inf) & (not self.space.descends))


def best_of(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.rank)


def designs_in(rows: np.ndarray) -> list[Design]:
    return list(map(tuple, rows.tolist()))
