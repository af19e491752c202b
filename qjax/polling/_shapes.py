"""The shapes of service and switchover times: phase-type distributions, up to their mean."""

import abc
import math
from typing import Any

import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, is_traced, known, namespace
from qjax._core.errors import ModelError
from qjax._core.pytree import Model, static
from qjax._core.validate import ROUNDING, Checks
from qjax._ctmc.phase_type import moment
from qjax._ctmc.reachability import reaches

MAX_PHASES = 100


def square(name: str, value: ArrayLike) -> Values:
    """`value` as a square matrix of rates between phases."""
    matrix = validate.floats(name, value)
    if matrix.ndim != 2 or not 1 <= matrix.shape[0] == matrix.shape[1] <= MAX_PHASES:
        raise ModelError(
            f"{name} has shape {matrix.shape}. Give a square matrix of 1 to {MAX_PHASES} phases."
        )
    return matrix


class Shape(Model, abc.ABC):
    """The time until a chain of phases ends. A `System` rescales it to the mean that it states.

    Each kind keeps its own few numbers as leaves, because every leaf entry costs one derivative
    series.
    """

    @abc.abstractmethod
    def matrices(self) -> tuple[Values, Values]:
        """The start probabilities (k,) and the generator (k, k), rescaled to a mean of 1."""

    @abc.abstractmethod
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The phases in which the time can start, and those in which it can end."""

    def check(self, checks: Checks) -> None:
        """Apply the rules on its values."""

    def second_moment(self) -> Values:
        """E[T²]/E[T]², which is 1 more than the squared coefficient of variation."""
        return moment(*self.matrices(), 2)

    def _store(self, **fields: Any) -> None:
        self._set(**fields)
        if not is_traced(self):
            self.check(Checks())


class PhaseType(Shape):
    """Any phase-type distribution: P(T > t) = start · exp(generator·t) · 1.

    Attributes:
        start: (k,) the probability of starting in each phase.
        generator: (k, k) rates between phases. A row sums to minus the rate of ending there.
    """

    start: Values
    generator: Values

    def __init__(self, start: ArrayLike, generator: ArrayLike) -> None:
        generator = square("generator", generator)
        self._store(start=validate.floats("start", start, generator.shape[:1]), generator=generator)

    def matrices(self) -> tuple[Values, Values]:
        start = self.start / self.start.sum()
        return start, self.generator * moment(start, self.generator, 1)

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(self.start), bool), np.ones(len(self.start), bool)

    def check(self, checks: Checks) -> None:
        xp, total = namespace(self.generator), self.start.sum()
        checks.nonnegative(self.start, lambda i: f"start[{i}]")
        checks.refuse(abs(total - 1) > ROUNDING, lambda: f"start sums to {total:g}. Make it 1.")
        moves = xp.where(np.eye(len(self.start), dtype=bool), 0.0, self.generator)
        checks.nonnegative(moves, lambda i, j: f"generator[{i}, {j}]")
        leaving = -xp.diag(self.generator)
        checks.refuse(
            ~((moves.sum(1) <= leaving * (1 + ROUNDING)) & (leaving < np.inf)),
            lambda i: (
                f"generator[{i}, {i}] is {-leaving[i]:g}. Give minus the total rate of leaving "
                f"phase {i}, so that the row sums to 0 or less."
            ),
        )
        ends = moves.sum(1) < leaving * (1 - ROUNDING)
        checks.refuse(
            ~(reaches(moves) & ends).any(1),
            lambda i: (
                f"generator never ends from phase {i}. Lead it to a phase whose row sums to "
                "less than 0."
            ),
        )


def _in_series(rates: Values, proceed: Values) -> tuple[Values, Values]:
    xp = namespace(rates, proceed)
    return np.eye(len(rates))[0], xp.diag(rates[:-1] * proceed, 1) - xp.diag(rates)


class Coxian(Shape):
    """Phases in series, after each of which the time may end."""

    rates: Values
    proceed: Values

    def __init__(self, rates: ArrayLike, proceed: ArrayLike) -> None:
        rates = validate.floats("rates", rates)
        if rates.ndim != 1 or not 1 <= len(rates) <= MAX_PHASES:
            raise ModelError(
                f"rates has shape {rates.shape}. Give a list of 1 to {MAX_PHASES} rates."
            )
        self._store(rates=rates, proceed=validate.floats("proceed", proceed, (len(rates) - 1,)))

    def matrices(self) -> tuple[Values, Values]:
        later = namespace(self).cumprod(self.proceed) / self.rates[1:]
        return _in_series(self.rates * (1 / self.rates[0] + later.sum()), self.proceed)

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.rates)) == 0, np.ones(len(self.rates), bool)

    def check(self, checks: Checks) -> None:
        checks.positive(self.rates, lambda i: f"rates[{i}]")
        checks.refuse(
            ~((self.proceed >= 0) & (self.proceed <= 1)),
            lambda i: f"proceed[{i}] is {self.proceed[i]:g}. Give a probability from 0 to 1.",
        )


class Erlang(Shape):
    """Equal phases in series. With one, it is exponential."""

    phases: int = static()

    def __init__(self, phases: int) -> None:
        self._set(phases=_phase_count(phases, 1))

    def matrices(self) -> tuple[Values, Values]:
        return _in_series(np.full(self.phases, float(self.phases)), np.ones(self.phases - 1))

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.phases) == 0, np.arange(self.phases) == self.phases - 1


class Fitted(Shape):
    """The Coxian distribution that `fit_shape` describes."""

    scv: Values
    phases: int = static()

    def __init__(self, scv: ArrayLike, phases: int) -> None:
        self._store(scv=validate.floats("scv", scv, ()), phases=_phase_count(phases, 2))

    def matrices(self) -> tuple[Values, Values]:
        xp, c, k = namespace(self), self.scv, self.phases
        if k == 2:
            return _in_series(xp.where(np.arange(2) == 0, 2.0, 1 / c), 0.5 / c * np.ones(1))
        long = 1 - (k * c - xp.sqrt(k * (1 + c) - k * k * c)) / (1 + c)
        proceed = xp.where(np.arange(k - 1) == k - 2, long, 1.0)
        return _in_series((k - 1 + long) * np.ones(k), proceed)

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.phases) == 0, np.arange(self.phases) >= self.phases - 2

    def second_moment(self) -> Values:
        return 1 + self.scv

    def check(self, checks: Checks) -> None:
        k = self.phases
        low, high = 1 / k, math.inf if k == 2 else 1 / (k - 1)
        checks.refuse(
            ~((self.scv >= low * (1 - ROUNDING)) & (self.scv < high)),
            lambda: (
                f"scv is {self.scv:g}, but {k} phases fit one from {low:g} to below {high:g}. "
                "Leave phases out."
            ),
        )


def _phase_count(phases: Any, least: int) -> int:
    if (number := validate.count("phases", phases, least)) > MAX_PHASES:
        raise ModelError(f"phases is {number}. Give at most {MAX_PHASES}.")
    return number


def second_moments(shapes: tuple[Shape | None, ...]) -> Values:
    """E[T²]/E[T]² of each shape."""
    moments = [2.0 if shape is None else shape.second_moment() for shape in shapes]
    return namespace(moments).asarray(moments)


def coxian(rates: ArrayLike, proceed: ArrayLike) -> Shape:
    """k phases in series: after phase i the time goes on with probability `proceed[i]`, or ends.

    `rates` has shape (k,) and `proceed` (k − 1,).
    """
    return Coxian(rates, proceed)


def erlang(phases: int) -> Shape:
    """Equal phases in series, with a squared coefficient of variation of 1/phases."""
    return Erlang(phases)


def fit_shape(scv: ArrayLike, phases: int | None = None) -> Shape:
    """A shape with this squared coefficient of variation, and differentiable in it.

    From 1/2 up it is the Coxian with rates (2, 1/scv) that proceeds with probability 1/(2·scv),
    which is exponential at 1. Between 1/k and 1/(k − 1) it mixes Erlang times of k − 1 and k
    phases with one rate. Under `jit` and `vmap` the value cannot choose k, so `phases` does. It
    is 2 unless given, and an scv outside its range gives NaN.

    >>> from qjax import polling
    >>> start, generator = polling.fit_shape(2.0).matrices()
    >>> generator.tolist()
    [[-2.0, 0.5], [0.0, -0.5]]
    """
    scv = validate.floats("scv", scv, ())
    if phases is None:
        value = known(scv)
        usable = value is not None and 1 / MAX_PHASES <= value < math.inf
        if not usable and not is_traced(scv):
            raise ModelError(
                f"scv is {scv:g}. Give a finite number of {1 / MAX_PHASES:g} or more: a time needs "
                "1/scv phases. For a nearly constant one, 0.1 is cheap."
            )
        phases = max(2, math.ceil((1 - ROUNDING / 2) / float(np.asarray(value)))) if usable else 2
    return Fitted(scv, phases)
