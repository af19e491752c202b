"""How well the measurements determine each parameter."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import fdtri, stdtrit

from qjax.optimize._fit.experiments import Experiments
from qjax.optimize._fit.least_squares import EXACT, LeastSquares, Residuals, Space, has_effect

LEVEL = 0.95
# A parameter with a smaller part in a flat direction is only there by rounding.
_INVOLVED = 1e-4
_MOST_TO_SWAP = 20


class Errors(NamedTuple):
    """Standard errors and half widths of the intervals, which are NaN if there is no estimate.

    Attributes:
        flat: the groups of parameters that can change together with no effect.
        influence: (parameters, residuals) how the fit follows each residual.
        unseen: (parameters, parameters) gives the part of a gradient that lies along `flat`.
        member: (residuals, columns) which column of the table each residual is in.
        noise, column_freedom: the variance of a residual in each column, and its freedom.
    """

    standard: np.ndarray
    margin: np.ndarray
    freedom: int
    flat: list[list[int]]
    influence: np.ndarray
    unseen: np.ndarray
    member: np.ndarray
    noise: np.ndarray
    column_freedom: np.ndarray

    def of(
        self, gradients: np.ndarray, scatter: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, ...]:
        """The standard errors and margins of quantities with these gradients, (K, parameters).

        `scatter` (K, columns) says how much of each column's noise is added to the quantity itself.
        """
        # (K, columns): the variance that the noise of each column adds to each quantity.
        parts = ((gradients @ self.influence) ** 2 @ self.member + scatter) * self.noise
        variance = parts.sum(1)
        shares = parts / np.where(variance > 0, variance, 1.0)[:, None]
        degrees = 1 / np.maximum((shares**2 / self.column_freedom).sum(1), 1 / max(self.freedom, 1))
        return np.sqrt(variance), np.sqrt(variance) * _quantile(degrees)


def _quantile(freedom: np.ndarray | int) -> np.ndarray:
    return stdtrit(freedom, (1 + LEVEL) / 2)


def estimate(end: Residuals, space: Space, data: Experiments) -> Errors:
    """Linearize at the fit.

    With J⁺ the pseudo-inverse of the Jacobian, the covariance is J⁺·diag(s²)·J⁺ᵀ. Throughput is
    often measured far better than response time, so each column has its own s², and the degrees
    of freedom of each parameter's mixture of them are those of Welch and Satterthwaite.
    A parameter at a bound stays free here: holding it would understate the others' errors.
    """
    size = space.size(end.x)
    tangent_basis = space.tangent_basis(end.x, np.zeros(len(size), bool))
    left, singular, right = np.linalg.svd(end.jacobian * size @ tangent_basis, full_matrices=False)
    seen = has_effect(singular)
    left, singular, directions = left[:, seen], singular[seen], tangent_basis @ right[seen].T
    # This projects onto the null space of J, and so links parameters that can offset each other.
    null = tangent_basis @ tangent_basis.T - directions @ directions.T
    linked = np.abs(null) > _INVOLVED**2
    in_null = linked.diagonal()
    labels = connected_components(linked & in_null & in_null[:, None])[1]
    flat = [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels[in_null])]
    member = np.nonzero(~np.isnan(data.measured))[1][:, None] == np.arange(len(data.paths))
    # A residual has 1 minus its leverage as its share of the degrees of freedom.
    noise, column_freedom = _noise(end.values**2 @ member, (1 - (left**2).sum(1)) @ member, data)
    freedom = int(data.table("rows").sum()) - len(singular)
    influence = size[:, None] * (directions / singular) @ left.T
    unseen = size[:, None] * null
    errors = Errors(size, size, freedom, flat, influence, unseen, member, noise, column_freedom)
    standard, margin = (np.where(in_null, np.nan, x) for x in errors.of(np.eye(len(size))))
    return errors._replace(standard=standard, margin=margin)


def _noise(
    squares: np.ndarray, freedom: np.ndarray, data: Experiments
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of a residual in each column, and its degrees of freedom. NaN if there are none.

    The misfit of the experiments shows it, and so does the spread of the rows within each. The two
    are pooled, unless an F test finds the misfit the larger. It is then the model's own error,
    which no number of requests averages away, and it alone counts.
    """
    rows = data.table("rows")
    repeats = np.maximum(rows - 1, 0).sum(0)
    spread = np.nansum(data.table("weight") ** 2 * data.table("variance"), 0)
    spread /= np.maximum((rows > 0).sum(0), 1)
    with np.errstate(all="ignore"):
        misfits = (freedom >= 1) & (squares / freedom > spread * fdtri(freedom, repeats, LEVEL))
        squares, freedom = squares + ~misfits * repeats * spread, freedom + ~misfits * repeats
        # A column that the fit all but interpolates says nothing of its own noise.
        own, total = freedom >= 1 - 1e-9, freedom.sum() if freedom.sum() > 0.5 else np.nan
        squares, freedom = np.where(own, squares, squares.sum()), np.where(own, freedom, total)
    return np.maximum(squares / freedom, 1e-32), freedom


def _swaps(end: Residuals, space: Space, squares: LeastSquares) -> Iterator[Residuals]:
    """Throughput alone cannot say which of two like stations is the slow one."""
    if len(end.x) > _MOST_TO_SWAP:
        return
    for i, j in itertools.combinations(range(len(end.x)), 2):
        x = end.x.copy()
        x[[i, j]] = x[[j, i]]
        if space.contains(x) and (found := squares.residuals(x)) is not None:
            yield found


def alternatives(
    best: Residuals, others: list[Residuals], errors: Errors, space: Space, squares: LeastSquares
) -> list[dict[int, float]]:
    """Points far outside the intervals that fit about as well, by the parameters that differ."""
    allowed = best.squares + len(best.values) * (10 * EXACT) ** 2
    if errors.freedom:
        least = errors.column_freedom.sum().clip(max=errors.freedom)
        allowed += (errors.member @ errors.noise).mean() * float(_quantile(least)) ** 2
    far = np.fmax(2 * errors.margin, 1e-4 * space.size(best.x))
    far[list(itertools.chain(*errors.flat))] = np.inf
    found: dict[tuple[int, ...], dict[int, float]] = {}
    for other in itertools.chain(_swaps(best, space, squares), others):
        differing = tuple(np.flatnonzero(np.abs(other.x - best.x) > far).tolist())
        if differing and other.squares <= allowed:
            found.setdefault(differing, {k: float(other.x[k]) for k in differing})
    return list(found.values())


def merged(groups: list[list[int]]) -> list[list[int]]:
    """The same groups, with those that share a member joined."""
    joined: list[set[int]] = []
    for group in map(set, groups):
        touching = [other for other in joined if other & group]
        joined = [other for other in joined if not other & group] + [group.union(*touching)]
    return sorted(map(sorted, joined))
