"""Linear programs over the hull of a network's states, which find states as they need them."""

import math

import numpy as np

from qjax._core.arrays import host
from qjax._core.errors import ModelError, TooLargeError
from qjax.loss._methods.enumeration import states
from qjax.loss._model import Network, with_plain_counts

# HiGHS stops within 1e-6 of the best objective, whatever its size.
_GAIN = 1e6
_MOST_NODES = 200_000
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def arrival_factors(net: Network) -> list[np.ndarray | None]:
    """Each service's own factors, if it has any."""
    return list(host(net.arrival_factor) or [None] * len(net.arrival_rate))


def peak_factor(net: Network) -> np.ndarray:
    """The largest multiple of each `arrival_rate` at which requests arrive in any state."""
    sources = np.array(with_plain_counts(net, "peak_factor").sources or math.inf, float)
    peaks = [1.0 if factor is None else np.max(factor) for factor in arrival_factors(net)]
    return np.where(np.isinf(sources), 1.0, sources) * peaks


class Support:
    """The states that positive arrival rates can reach.

    Attributes:
        most: (N,) the most of each service that can be in progress, or inf.
        bounded: (N,) where that is positive and finite. The methods see only these services.
    """

    def __init__(self, net: Network) -> None:
        size = len(net.arrival_rate)
        self.most = np.full(size, net.sources or math.inf, float)
        for i, factor in enumerate(arrival_factors(net)):
            if factor is not None and not np.all(factor):
                self.most[i] = min(self.most[i], np.argmin(factor))
        capacity = np.array(net.capacity, float)
        uses = np.array(net.requirements, np.int64).reshape(len(capacity), size)
        for row, units in zip(
            uses[capacity < math.inf], capacity[capacity < math.inf], strict=True
        ):
            self.most[row > 0] = np.minimum(self.most[row > 0], units // row[row > 0])
        listed = None
        if net.states is not None:
            listed = states(net)
            listed = listed[(listed <= self.most).all(1)]
            self.most = listed.max(0).astype(float)
        self.bounded = (self.most > 0) & (self.most < math.inf)
        self._listed = None if listed is None else listed[:, self.bounded]
        self._top, uses = self.most[self.bounded], uses[:, self.bounded]
        binds = uses @ self._top > capacity
        # A row in lowest terms has a tighter relaxation, which spares the search most branches.
        factor = np.gcd.reduce(uses[binds], axis=1, initial=0)
        self._uses, self._capacity = uses[binds] // factor[:, None], capacity[binds] // factor

    def furthest(self, direction: np.ndarray) -> np.ndarray:
        """A state x with the largest direction·x."""
        from scipy import optimize

        if self._listed is not None:
            return self._listed[np.argmax(self._listed @ direction)].astype(np.int64)
        top = np.where(direction > 0, self._top, 0)
        if np.all(self._uses @ top <= self._capacity):
            return top.astype(np.int64)
        found = optimize.milp(
            -_GAIN * np.maximum(direction, 0) / direction.max(),
            constraints=optimize.LinearConstraint(self._uses, ub=self._capacity),
            integrality=1,
            bounds=optimize.Bounds(0, top),
            options={"mip_rel_gap": 0, "node_limit": _MOST_NODES},
        )
        if not found.success or np.any(self._uses @ np.rint(found.x) > self._capacity):
            raise TooLargeError(
                f"The model is too large: an integer program over {len(top)} services was not "
                "solved exactly. Merge services, or count the resources in larger units."
            )
        return np.rint(found.x).astype(np.int64)

    def best_mix(self, gain: np.ndarray, means: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The z in [0, high] with the largest gain·z for which means @ z lies in the hull.

        Column generation: the prices of each linear program point to the state that it lacks.
        """
        from scipy import optimize

        size, found = len(gain), list(np.eye(len(self._top)))
        while True:
            columns = np.array(found).T
            rows = [[means / self._top[:, None], -columns], [np.zeros(size), np.ones(len(found))]]
            best = optimize.linprog(
                np.r_[-gain / gain.max(), np.zeros(len(found))],
                np.block(rows),
                np.r_[np.zeros(len(columns)), 1.0],
                bounds=[(0, top) for top in (*high, *[math.inf] * len(found))],
                options=_TIGHT,
            )
            if not best.success:
                raise ModelError(
                    "The linear program over the states was not solved. Check the largest and "
                    "the smallest rates and revenues, or choose other units."
                )
            prices = -best.ineqlin.marginals[:-1]
            state = self.furthest(prices / self._top) / self._top
            if prices @ state <= (prices @ columns).max() * (1 + 1e-12):
                return np.clip(best.x[:size], 0, high)
            found.append(state)
