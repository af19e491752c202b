"""The designs of a problem, and the outcome of trying one."""

import abc
import enum
import math
from typing import Any, NamedTuple

import numpy as np

from qjax._core import size_limits
from qjax._core.errors import ModelError, TooLargeError, UnstableError
from qjax._descent import Result

# The value of each count.
Design = tuple[int, ...]

# Tables grow with the largest count, so one design past this is slow already.
_MOST_VALUES = 100_000
# Objectives that agree to this many bits, about 12 digits, tie.
_BITS = 40


class State(enum.IntEnum):
    """What a design turned out to be, from the best to the worst."""

    FEASIBLE = 0
    MISSES = 1
    # Unstable, or the objective or a constraint is not a number. Such a design is infeasible.
    UNDEFINED = 2
    # Refused for another reason, or not converged. Such a design might be the best.
    UNSOLVED = 3


class Trial(NamedTuple):
    """One design after it was tried.

    Attributes:
        cost: the objective, negated if it is maximized, and `rounded`.
        gap: of a miss, the sum of the violations. Of a feasible design, minus its least slack.
        refusal: why the model has no results, if it has none.
        found: what the space needs to describe the design.
    """

    design: Design
    state: State
    cost: float = math.inf
    gap: float = 0.0
    refusal: ModelError | None = None
    found: Any = None

    @property
    def rank(self) -> tuple[Any, ...]:
        """Lower is better. Of feasible designs that cost the same, the most slack wins."""
        if self.state is State.FEASIBLE:
            return self.state, self.cost, self.gap, self.design
        if self.state is State.MISSES:
            return self.state, self.gap, self.cost, self.design
        # The largest design says the most about what stability would take.
        return self.state, -sum(self.design), self.design


class Space(abc.ABC):
    """The designs between `least` and `most`.

    Attributes:
        names: of the counts, for messages.
        size: how many designs were asked for. `least` may be raised past unstable ones.
        descends: whether trying a design is a local search in real parameters.
        batch: how many designs are worth trying at once.
        budget: how many designs to try, unless the caller says.
    """

    descends = False
    batch = 1
    budget: int

    def __init__(self, ranges: dict[str, tuple[int, int]]) -> None:
        for name, (least, most) in ranges.items():
            if most - least > _MOST_VALUES:
                raise TooLargeError(
                    f"The range of {name} is too large to search: it has "
                    f"{size_limits.figure(most - least + 1)} values, and the limit is "
                    f"{_MOST_VALUES:,}. Narrow it."
                )
        self.names = list(ranges)
        self.least, self.most = np.array(list(ranges.values()), np.int64).T
        self.size = math.prod(most - least + 1 for least, most in ranges.values())

    @abc.abstractmethod
    def bound(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each row, a cost that no feasible design between `low` and `high` is below.

        It is -inf if nothing is known, and inf if none of them is feasible.
        """

    @abc.abstractmethod
    def attempt(self, designs: list[Design]) -> list[Trial]:
        """Try each design."""

    def describe(self, design: Design) -> str:
        """A design in a message."""
        return ", ".join(f"{name} = {n}" for name, n in zip(self.names, design, strict=True))


def rounded(cost: Any) -> Any:
    """Costs without their last bits, so that 0.1 + 0.2 ties with 0.3."""
    mantissa, exponent = np.frexp(cost)
    return np.ldexp(np.round(np.ldexp(mantissa, _BITS)), exponent - _BITS)


def refused(design: Design, refusal: ModelError) -> Trial:
    """The trial of a design whose model was refused."""
    state = State.UNDEFINED if isinstance(refusal, UnstableError) else State.UNSOLVED
    # A traceback would keep the whole model alive.
    return Trial(design, state, refusal=refusal.with_traceback(None))


def descended(design: Design, result: Result, sign: float, found: Any) -> Trial:
    """The trial of a design whose real parameters were optimized."""
    cost = float(rounded(sign * result.value))
    if result.feasible:
        return Trial(design, State.FEASIBLE, cost, found=found)
    excess = np.maximum(result.inequalities, 0).sum() + np.abs(result.equalities).sum()
    return Trial(design, State.MISSES, cost, float(excess), found=found)
