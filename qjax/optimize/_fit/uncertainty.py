"""How well the measurements determine each parameter."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from qjax.optimize._fit.least_squares import EXACT, LeastSquares, Residuals, Space, has_effect

LEVEL = 0.95
# A parameter with a smaller part in a flat direction is only there by rounding.
_INVOLVED = 1e-4
_MOST_TO_SWAP = 20


class Errors(NamedTuple):
    """Standard errors and half widths of the intervals, which are NaN if there is no estimate.

    `flat` lists the groups of parameters that can change together with no effect.
    """

    standard: np.ndarray
    margin: np.ndarray
    freedom: int
    flat: list[list[int]]


def _quantile(freedom: np.ndarray | int) -> np.ndarray:
    return stdtrit(freedom, (1 + LEVEL) / 2)


def estimate(end: Residuals, space: Space, columns: np.ndarray) -> Errors:
    """Linearize at the fit. `columns` holds the table's column of each residual.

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
    linked = np.abs(tangent_basis @ tangent_basis.T - directions @ directions.T) > _INVOLVED**2
    in_null = linked.diagonal()
    labels = connected_components(linked & in_null & in_null[:, None])[1]
    flat = [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels[in_null])]
    freedom = len(end.values) - len(singular)
    if freedom == 0:
        return Errors(size * np.nan, size * np.nan, 0, flat)

    member = columns[:, None] == np.unique(columns)
    # A residual has 1 minus its leverage as its share of the degrees of freedom.
    column_freedom = (1 - (left**2).sum(1)) @ member
    # A column that the fit all but interpolates says nothing of its own noise.
    own = column_freedom >= 1
    column_freedom = np.where(own, column_freedom, freedom)
    noise = np.where(own, end.values**2 @ member, end.squares) / column_freedom
    # (parameters, columns): the variance that the noise of each column adds to each parameter.
    parts = ((directions / singular) @ left.T) ** 2 @ member * np.maximum(noise, 1e-32)
    variance = parts.sum(1)
    shares = parts / np.where(variance > 0, variance, 1.0)[:, None]
    degrees = 1 / np.maximum((shares**2 / column_freedom).sum(1), 1 / freedom)
    standard = np.where(in_null, np.nan, size * np.sqrt(variance))
    return Errors(standard, standard * _quantile(degrees), freedom, flat)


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
        allowed += best.squares * float(_quantile(errors.freedom)) ** 2 / errors.freedom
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
