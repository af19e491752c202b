"""The time until a chain is absorbed.

A phase-type distribution has start probabilities α and a generator T among its phases, whose rows
sum to minus the rates of absorption. Its k-th moment is k!·α(−T)⁻ᵏ·1.

References:
    Neuts (1981), Matrix-Geometric Solutions in Stochastic Models, chapter 2.
"""

import numpy as np

from qjax._core.arrays import Values, constant, namespace


def end_rates(generator: Values) -> Values:
    """The rate of ending in each phase, with any rounding below 0 removed."""
    rates = -generator.sum(1)
    return rates - constant(namespace(rates).minimum(rates, 0.0))


def moment(start: Values, generator: Values, order: int) -> Values:
    """The mean of the time raised to this power."""
    by_phase = np.ones(len(start))
    for k in range(1, order + 1):
        by_phase = -k * namespace(start, generator).linalg.solve(generator, by_phase)
    return start @ by_phase
