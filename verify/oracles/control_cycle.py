"""A cycle of two servers as a birth-death chain, with enough digits for any cancellation."""

from decimal import Decimal, localcontext

import numpy as np


def solve_cycle(rates: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The law, the customer potentials and the realization factors of a cycle of two servers.

    Row n of `rates` (N + 1, 2) and of `costs` is for n customers at the first server.

    >>> solve_cycle(np.array([[1.0, 3.0], [1.0, 3.0]]), np.ones(2))[0]
    array([0.25, 0.75])
    """
    exact = np.vectorize(Decimal, otypes=[object])
    with localcontext(prec=100):
        down, up, f = exact(rates[:, 0]), exact(rates[:, 1]), exact(costs)
        down[0] = up[-1] = Decimal(0)
        law = np.cumprod([Decimal(1), *(up[:-1] / down[1:])])
        law /= law.sum()
        average = law @ f / (law @ (down + up))
        # The Poisson equations of states 0 to n, weighted by the law, leave only g(n + 1) − g(n).
        steps = np.cumsum(law * (average * (down + up) - f))[:-1] / (law * up)[:-1]
        g = np.cumsum([0, *steps])
        factors = np.c_[down * (average + np.r_[0, steps]), up * (average - np.r_[steps, 0])]
        return law.astype(float), (g - law @ g).astype(float), factors.astype(float)
