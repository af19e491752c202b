"""How many coefficients the power-series algorithm computes, and how many it keeps."""

import math

from qjax._core import validate
from qjax._core.errors import TooLargeError
from qjax._core.size_limits import figure


def _per_state(phases: int, derivatives: int) -> int:
    return (validate.count("derivatives", derivatives) + 1) * validate.count("phases", phases, 1)


def coefficient_count(terms: int, queues: int, phases: int, derivatives: int = 0) -> int:
    """(R + 1)·C(M + s + 1, s + 1)·|Θ|: the coefficients b_r(k; n, φ) with k + |n| ≤ M.

    Blanc and van der Mei (1996), (24) and (25). The time taken is proportional to it.

    >>> coefficient_count(40, queues=3, phases=6)
    814506
    """
    terms, queues = validate.count("terms", terms), validate.count("queues", queues, 1)
    return _per_state(phases, derivatives) * math.comb(terms + queues + 1, queues + 1)


def storage(terms: int, queues: int, phases: int, derivatives: int = 0) -> int:
    """(R + 1)·C(M + s, s)·|Θ|: the coefficients held at once, with one order k for each state.

    Blanc and van der Mei (1996), (26).

    >>> storage(40, queues=3, phases=6)
    74046
    """
    terms, queues = validate.count("terms", terms), validate.count("queues", queues, 1)
    return _per_state(phases, derivatives) * math.comb(terms + queues, queues)


def max_terms(memory: int, queues: int, phases: int, derivatives: int = 0) -> int:
    """The largest M whose `storage` is at most `memory` coefficients, as in Tables I and II.

    >>> max_terms(10**7, queues=6, phases=12, derivatives=5)
    18
    """
    memory = validate.count("memory", memory)
    if (least := storage(0, queues, phases, derivatives)) > memory:
        raise TooLargeError(
            f"memory is {figure(memory)} coefficients, which is too few for any term. "
            f"Give at least {figure(least)}."
        )
    fitting, too_many = 0, memory
    while too_many - fitting > 1:
        middle = (fitting + too_many) // 2
        if storage(middle, queues, phases, derivatives) <= memory:
            fitting = middle
        else:
            too_many = middle
    return fitting
