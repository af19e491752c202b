"""One sparse LU of a chain, which serves its distribution and every Poisson equation."""

from typing import Any

import numpy as np

from qjax._arrays import ratio
from qjax._errors import ModelError
from qjax.control import _space
from qjax.control._dense import Dense
from qjax.control._ordering import ordering

# The LU loses about as many digits as there are in the mean number of jumps to reach a pin.
_FEW_JUMPS, _MOST_JUMPS = 1e6, 1e8
_ROUNDS, _NEW_PINS = 12, 16
_SCOUTING_STEPS = 200
_ROUNDING = 1e-14


class IllConditionedError(ModelError):
    """A valid network whose equations 64-bit floats cannot solve."""

    def __init__(self, symptom: str) -> None:
        super().__init__(
            f"This network cannot be solved accurately in 64-bit floats: {symptom}. Its rates trap "
            "the customers in separate groups of states, or span too wide a range. Bring the "
            "extreme rates closer together."
        )


class Sparse:
    """The factors of −B for a concrete network.

    A few states are pinned, one in each group where the chain lingers. The others soon reach a
    pin, so their equations are well conditioned. The chain watched only at the pins is small,
    and is eliminated without subtraction.
    """

    def __init__(self, space: _space.Space, moves: np.ndarray, rates: np.ndarray) -> None:
        from scipy import sparse

        self._space, self._moves = space, moves
        order, count = ordering(moves > 0, int(space.states[0].sum())), len(rates)
        rate, source, target = _space.transitions(space, moves, rates, moves > 0)
        self._chain = sparse.csr_array((rate, (source, target)), shape=(count, count))
        self._outflow = np.bincount(source, rate, count).astype(float)
        with np.errstate(all="ignore"):
            likely = rate > 1e-3 * self._outflow[source]
            self._likely = source[likely], target[likely]
            self._pin_down(order)
            self._join_pins()
        if not np.isfinite(self.distribution).all():
            raise IllConditionedError("its probabilities are beyond their range")

    def _scout(self) -> np.ndarray:
        """Where the jump chain gathers, roughly. A good first guess saves a second LU."""
        backward, visits = self._chain.T, np.ones(len(self._outflow))
        for _ in range(min(_SCOUTING_STEPS, len(visits) // 2)):
            visits = 0.25 * visits + 0.75 * (backward @ (visits / self._outflow))
        return visits

    def _peaks(self, visits: np.ndarray, share: float) -> np.ndarray:
        """The most visited states that have no likely move to one that is visited more."""
        order = np.argsort(-np.nan_to_num(visits, nan=np.inf), kind="stable")
        rank, (source, target) = np.argsort(order), self._likely
        peak = ~(visits < share * visits[order[0]])
        peak[source[rank[target] < rank[source]]] = False
        return order[peak[order]][:_NEW_PINS]

    def _pin_down(self, order: np.ndarray) -> None:
        visits = self._scout()
        self._pins = self._peaks(visits, 0.1)[: 1 if visits.max() < 4 else None]
        for attempt in range(1, _ROUNDS + 1):
            self._rest = rest = order[~np.isin(order, self._pins)]
            try:
                self._factor(leak=0.0)
                jumps = abs(self._within(self._outflow[rest])).max(initial=0.0)
            except RuntimeError:
                # A pivot cancelled to 0. With a leak the factors still show where that was.
                self._factor(leak=1e-12)
                jumps = np.inf
            if jumps <= (_FEW_JUMPS if attempt < _ROUNDS else _MOST_JUMPS):
                return
            visits = np.zeros(len(order))
            visits[rest] = abs(self._within(np.ones(len(rest)), "T")) * self._outflow[rest]
            self._pins = np.union1d(self._pins, self._peaks(visits, 1e-6))
        raise IllConditionedError("its states fall into too many groups that it seldom leaves")

    def _factor(self, leak: float) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        rest = self._rest
        # The old factors go first, so that two sets are never held at once.
        self._lu: Any = None
        if not np.all((self._outflow[rest] > 0) & (self._outflow[rest] < np.inf)):
            raise IllConditionedError("its rates are beyond their range")
        if len(rest):
            diagonal = sparse.diags_array(self._outflow[rest] * (1 + leak))
            # An M-matrix needs no pivoting, which would spoil both the order and the signs.
            self._lu = splu(
                (diagonal - self._chain[rest][:, rest]).tocsc(),
                permc_spec="NATURAL",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )

    def _within(self, b: np.ndarray, transposed: str = "N") -> np.ndarray:
        return b if self._lu is None else self._lu.solve(b, transposed)

    def _join_pins(self) -> None:
        pins, rest = self._pins, self._rest
        self._from_pins = self._chain[pins]
        # The probability that each pin is the first one reached.
        self._first = np.ones((len(self._outflow), len(pins)))
        if len(pins) > 1:
            self._first[pins] = np.eye(len(pins))
            self._first[rest] = self._within(self._chain[:, pins][rest].toarray())
        self._watched = Dense(self._from_pins @ self._first * (1 - np.eye(len(pins))))
        weights = self._spread(self._watched.distribution, np.zeros(len(self._outflow)))
        self.distribution = weights / weights.sum()

    def _spread(self, at_pins: np.ndarray, a: np.ndarray) -> np.ndarray:
        x = np.zeros(len(a))
        x[self._pins] = at_pins
        x[self._rest] = self._within((a + self._from_pins.T @ at_pins)[self._rest], "T")
        return x

    def _parts(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What r accumulates until a pin is reached, and the r of the chain watched at the pins."""
        local = np.zeros(len(r))
        local[self._rest] = self._within(r[self._rest])
        return local, r[self._pins] + self._from_pins @ local

    def solve(self, r: np.ndarray) -> np.ndarray:
        """g with −B·g = r, except at one probable state, where g is 0."""
        local, watched = self._parts(r)
        return local + self._first @ self._watched.solve(watched)

    def solve_with_differences(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`solve(r)` and its `differences`, which stay accurate where g is too large to subtract.

        g is a local part plus an average of its values at the pins. For each move, those values
        are measured from the pin nearest to its start, so they are small where their weight is not.
        """
        local, watched = self._parts(r)
        gaps, differences = self._watched.gaps(watched), _space.differences(self._space, local)
        if len(gaps) > 1:
            nearest = self._first.argmax(1)[self._space.up]
            for first, gap in zip(self._first.T, gaps, strict=True):
                differences += _space.differences(self._space, first) * gap[nearest, None]
        return local + self._first @ gaps[:, self._watched.root], differences

    def solve_transposed(self, a: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """The transpose of the linear map `solve_with_differences`."""
        up, pins = self._space.up.ravel(), len(self._pins)
        by_gap = np.zeros((pins, pins))
        if pins > 1:
            nearest = self._first.argmax(1)[up]
            for pin, first in enumerate(self._first.T):
                gain = (flows * _space.differences(self._space, first)).sum(2)
                by_gap[pin] = np.bincount(nearest, gain.ravel(), pins)
        by_gap[:, self._watched.root] += a @ self._first
        net_inflow = np.bincount(up, (flows.sum(1) - flows.sum(2)).ravel())
        return self._spread(self._watched.gaps_transposed(by_gap), a + net_inflow)

    def solve_with_drift(self, r: np.ndarray, size: np.ndarray) -> tuple[Any, ...]:
        """g with −B·g = r, its `drift`, and the relative error that rounding in r can cause.

        r has mean 0, and is a difference of terms of this `size`. The drift stays accurate where
        g is far too large to subtract.
        """
        local, watched = self._parts(r)
        drift = _space.drift(self._space, self._moves, local)
        if len(watched) == 1:
            return local, drift, 0.0
        local_size, watched_size = self._parts(size)
        gaps, doubt = self._watched.differences(watched, _ROUNDING * watched_size)
        nearest = self._first.argmax(1)
        for first, gap in zip(self._first.T, gaps, strict=True):
            drift += _space.drift(self._space, self._moves, first) * gap[nearest, None]
        g = local + self._first @ gaps[:, self._watched.distribution.argmax()]
        return g, drift, ratio(doubt, abs(gaps) + local_size.max()).max()
