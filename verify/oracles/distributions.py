"""Phase-type times and Markovian arrivals as matrices, from the numbers that describe them.

A time is a pair (start, generator), and a stream of arrivals is a pair (D0, D1).
"""

import itertools
import math
from typing import Any

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]


def pair(first: Any, second: Any) -> Pair:
    """A time or a stream that is given by its matrices."""
    return np.array(first, float), np.array(second, float)


def coxian(rates: Any, proceed: Any) -> Pair:
    """Phases in series. After phase i the time goes on with probability `proceed[i]`."""
    generator = -np.diag(np.array(rates, float))
    for i, chance in enumerate(proceed):
        generator[i, i + 1] = rates[i] * chance
    return np.eye(len(rates))[0], generator


def erlang(phases: int) -> Pair:
    """Equal phases in series."""
    return coxian([1.0] * phases, [1.0] * (phases - 1))


def fitted(scv: float, phases: int | None = None) -> Pair:
    """The usual fit to a squared coefficient of variation.

    With two phases it is Marie's Coxian. With k it is an Erlang time that skips its first phase
    with probability p, so that E[T] = k − p and E[T²] = k(k + 1) − 2kp.
    """
    k = phases or next(k for k in itertools.count(2) if k * scv >= 1 - 1e-9)
    if k == 2:
        return coxian([2.0, 1 / scv], [1 / (2 * scv)])
    square = (1 + scv) * np.array([1, -2 * k, k * k]) - [0, -2 * k, k * (k + 1)]
    skip = np.clip(np.roots(square).real.min(), 0, 1)
    return np.array([1 - skip, skip, *[0] * (k - 2)]), erlang(k)[1]


def renewal(time: Pair) -> Pair:
    """Arrivals whose gaps are independent copies of this time."""
    start, generator = time
    return generator, np.outer(np.maximum(-generator.sum(1), 0), start)


def moments(time: Pair, count: int) -> np.ndarray:
    """E[T], E[T²] and so on. The first 2k − 1 determine a time of k phases."""
    start, generator = time
    powers = (np.linalg.matrix_power(-generator, -k) for k in range(1, count + 1))
    return np.array([math.factorial(k) * (start @ p).sum() for k, p in enumerate(powers, 1)])
