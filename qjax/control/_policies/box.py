"""Minimize the bracket within bounds, in all states at once.

Newton's method runs from the current rates, the best corner and the best of some inner points.
Scans along each server's whole range then look for a lower valley. The minimum is the global one
for a cost that is smooth and convex, concave (up to `_ALL_CORNERS` servers), or a sum over servers
of terms that the scans resolve.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from qjax.control._policies.bracket import Best, Bracket

_ALL_CORNERS = 6
_INNER_STARTS, _POINTS_EACH = 3, 16
_NEWTON_STEPS, _BACKTRACKS = 30, 10
_ROUNDS = 6
# Rates often span decades, so a scan has extra points near its lower end.
_GRID = np.union1d(np.linspace(0, 1, 25), [1e-4, 1e-3, 4e-3, 0.015])
_GOLDEN = (5**0.5 - 1) / 2
# Golden sections to find a valley that Newton's method will finish, and to close in on a kink.
_COARSE, _FINE = 14, 70


class Box:
    """Rates between `low` and `high`, each (S, M).

    A search that is not `thorough` tries only the corners, and descends from the best rates so far.
    That finds the same minimum under a convex or a concave cost, in a tenth of the time.
    """

    exhaustive = False

    def __init__(self, low: np.ndarray, high: np.ndarray, thorough: bool = True) -> None:
        self.low, self.high, self.width, self._thorough = low, high, high - low, thorough

    def nearest(self, rates: np.ndarray) -> np.ndarray:
        """The allowed rates closest to these."""
        return rates.clip(self.low, self.high)

    def _at(self, shares: np.ndarray) -> np.ndarray:
        return self.nearest(np.where(shares == 1, self.high, self.low + shares * self.width))

    def search(self, bracket: Bracket, current: np.ndarray) -> Best:
        """The least bracket found in each state."""
        if bracket.linear:
            return Best(bracket, self._at(bracket.marginal > 0))
        best = Best(bracket, current)
        if not self._thorough:
            for shares in next(_starts(current.shape[1])):
                best.offer(best.all, self._at(shares))
            self._newton(best, best.all)
            return best
        rough = self._newton(best, best.all)
        for points in _starts(current.shape[1]):
            rival = Best(bracket, self._at(points[0]))
            for shares in points[1:]:
                rival.offer(rival.all, self._at(shares))
            stuck = self._newton(rival, rival.all)
            won = best.offer(best.all, rival.rates)
            rough[won] = stuck[won]
        rows, axes = best.all, np.eye(current.shape[1])
        for _ in range(_ROUNDS):
            before = best.values.copy()
            for axis in axes:
                self._scan(best, rows[~rough[rows]], axis, _COARSE)
            # A kink that couples servers blocks every move of one alone.
            for direction in (*axes, *_diagonals(axes)) if rough[rows].any() else ():
                self._scan(best, rows[rough[rows]], direction, _FINE)
            rows = rows[best.values[rows] < before[rows]]
            if not len(rows):
                break
            rough[rows] = self._newton(best, rows)[rows]
        return best

    def _newton(self, best: Best, rows: np.ndarray) -> np.ndarray:
        """Descend in these rows. Says for each state whether that failed to settle."""
        bracket, rough = best.bracket, np.zeros(len(best.rates), bool)
        for _ in range(_NEWTON_STEPS if bracket.differentiable else 0):
            if not len(rows):
                break
            x, low, high = best.rates[rows], self.low[rows], self.high[rows]
            step = _newton_step(x, low, high, *bracket.derivatives(rows, x))
            length = (abs((x + step).clip(low, high) - x) / (x + 1e-6 * high + 1e-300)).max(1)
            rough[rows[np.isnan(length)]] = True
            waiting = np.flatnonzero(length > 0)
            for attempt in range(_BACKTRACKS):
                at = rows[waiting]
                trial = (x[waiting] + step[waiting] / 4**attempt).clip(low[waiting], high[waiting])
                values = bracket(at, trial)
                # The last steps gain less than rounding, so there the gradient is the judge.
                last = (length[waiting] < 1e-6) & (attempt == 0)
                taken = values < best.values[at] + last * bracket.rounding(at, trial, values)
                best.rates[at[taken]], best.values[at[taken]] = trial[taken], values[taken]
                if not len(waiting := waiting[~taken]):
                    break
            rough[rows[waiting]] = length[waiting] > 1e-9
            rows = rows[(length > 1e-9) & ~rough[rows]]
        rough[rows] = True
        return rough

    def _scan(self, best: Best, rows: np.ndarray, direction: np.ndarray, sections: int) -> None:
        """Search the whole line through each row's rates, and refine its two lowest valleys."""
        moving = direction != 0
        x, low, high = best.rates[rows], self.low[rows], self.high[rows]
        ends = (np.stack([low, high]) - x)[..., moving] / direction[moving]
        first, last = ends.min(0).max(1), ends.max(0).min(1)
        if not len(movable := np.flatnonzero(first < last)):
            return
        start, end = x + first[:, None] * direction, x + last[:, None] * direction
        if moving.sum() == 1:
            start, end = np.where(moving, low, x), np.where(moving, high, x)
        rows, low, high, start, end = (part[movable] for part in (rows, low, high, start, end))
        here = (first / (first - last))[movable]

        def point(at: np.ndarray | slice, share: np.ndarray) -> np.ndarray:
            inner = start[at] + share[:, None] * (end[at] - start[at])
            return np.where(share[:, None] == 1, end[at], inner).clip(low[at], high[at])

        every = slice(None)
        values = np.array([best.bracket(rows, point(every, share)) for share in _GRID[:, None]])
        best.offer(rows, point(every, _GRID[values.argmin(0)]))
        padded = np.pad(values, ((1, 1), (0, 0)), constant_values=np.inf)
        valleys = np.where((values < padded[:-2]) & (values <= padded[2:]), values, np.inf)
        for cell in np.argsort(valleys, 0)[:2]:
            a, b = _GRID[np.maximum(cell - 1, 0)], _GRID[np.minimum(cell + 1, len(_GRID) - 1)]
            settled = (a <= here) & (here <= b) & (sections == _COARSE)
            at = np.flatnonzero((valleys[cell, np.arange(len(rows))] < np.inf) & ~settled)
            if not len(at):
                continue
            a, b = a[at], b[at]
            inner = a + _GOLDEN * (b - a)
            least = best.bracket(rows[at], point(at, inner))
            for _ in range(sections):
                # `inner` is nearer to b, and a may lie on either side of b.
                probe = a + _GOLDEN * (inner - a)
                value = best.bracket(rows[at], point(at, probe))
                lower = value < least
                a, b = np.where(lower, a, b), np.where(lower, inner, probe)
                inner, least = np.where(lower, probe, inner), np.minimum(value, least)
            best.offer(rows[at], point(at, inner))


def _starts(servers: int) -> Iterator[np.ndarray]:
    """Groups of points in the unit cube. The best of each group starts a descent."""
    random = np.random.default_rng(0)
    if servers <= _ALL_CORNERS:
        yield np.array(list(itertools.product([0, 1], repeat=servers)))
    else:
        count = 2**_ALL_CORNERS
        some = random.random((count, servers)) < np.linspace(0, 1, count)[:, None]
        yield np.vstack([some, np.eye(servers), 1 - np.eye(servers)])
    for _ in range(_INNER_STARTS):
        # A Latin hypercube.
        cells = random.random((_POINTS_EACH, servers)).argsort(0)
        yield (cells + random.random(cells.shape)) / _POINTS_EACH


def _diagonals(axes: np.ndarray) -> Iterator[np.ndarray]:
    for k, j in itertools.combinations(range(len(axes)), 2):
        if j - k < _ALL_CORNERS:
            yield from (axes[k] + axes[j], axes[k] - axes[j])
    if len(axes) > 2:
        yield axes.sum(0)


def _newton_step(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
) -> np.ndarray:
    """A downhill step, which is Newton's wherever the bracket is convex in the free rates."""
    servers = np.arange(x.shape[1])
    to_bound = np.where(gradient > 0, x - low, high - x)
    curvature = hessian[:, servers, servers]
    held = (low == high) | ((to_bound == 0) & (gradient != 0))
    gradient = np.where(held, 0.0, gradient)
    # A rate that is about to meet its bound moves alone, or the bound would bend the whole step.
    alone = held | (abs(gradient) > curvature * to_bound) & (gradient != 0)
    matrix = np.where(alone[:, None] | alone[..., None], 0.0, hessian)
    matrix[:, servers, servers] = np.where(held, 1.0, curvature)
    # Raising the pivots makes the matrix positive definite, and keeps a flat step near the box.
    floor = np.maximum(
        abs(gradient) / np.where(held, 1.0, 2 * (high - low)), 1e-12 * abs(curvature)
    )
    step = -gradient
    for k in servers:
        pivot = np.maximum(abs(matrix[:, k, k]), floor[:, k])
        pivot = np.where(pivot == 0, np.inf, pivot)
        column = matrix[:, k + 1 :, k] / pivot[:, None]
        matrix[:, k + 1 :, k + 1 :] -= column[..., None] * matrix[:, None, k, k + 1 :]
        step[:, k + 1 :] -= column * step[:, k, None]
        step[:, k] /= pivot
        matrix[:, k + 1 :, k] = column
    for k in servers[::-1]:
        step[:, k] -= (matrix[:, k + 1 :, k] * step[:, k + 1 :]).sum(1)
    return step
