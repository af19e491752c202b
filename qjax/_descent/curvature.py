"""Measured curvature, which frees the search and its residual from the problem's units."""

import dataclasses

import numpy as np

from qjax._descent.domain import EPSILON, Domain
from qjax._descent.face import Face
from qjax._descent.merit import Merit
from qjax._descent.problem import Point, Problem

# Relative widths of the differences. Narrow ones serve next to the edge of stability.
_WIDTHS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
# A difference is trusted if its two halves agree this well.
_AGREEMENT = 1e-2
# Curvature below this share of the diagonal is within the error of the differences.
_SINGULAR = 1e-8


@dataclasses.dataclass(frozen=True)
class Metric:
    """A preconditioner: coordinates on a face in which the merit function's Hessian is near I.

    Attributes:
        axes: (variables, directions), each of unit curvature.
        doubtful: (directions, variables) whose curvature is negative or too small to measure.
        flat: the free variables in which no curvature was found.
    """

    axes: np.ndarray
    nonconvex: np.ndarray
    flat: np.ndarray


class Curvature:
    """Differences of exact gradients, so that only first derivatives need compiling."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self._problem, self._domain = problem, domain
        self._columns: dict[bytes, np.ndarray] = {}

    def forget(self) -> None:
        """Measure again when next asked."""
        self._columns.clear()

    def _column(self, point: Point, weights: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The Lagrangian's Hessian times `move`, or 0 where a kink or rounding hides it."""
        domain, x = self._domain, point.x
        ahead, behind = domain.max_step(x, move), domain.max_step(x, -move)
        sign = 1.0 if ahead >= behind else -1.0
        size = domain.size(x)[move > 0][0]
        here = weights @ point.jacobian
        rounding = 16 * EPSILON * np.abs(weights) @ np.abs(point.jacobian) @ np.abs(move)
        for width in _WIDTHS:
            step = sign * min(width * size, max(ahead, behind) / 4)
            if step == 0:
                break
            other = -step if min(ahead, behind) > abs(step) else 2 * step
            first = self._problem.at(x + step * move)
            second = first and self._problem.at(x + other * move)
            if first is None or second is None:
                continue
            one = (weights @ first.jacobian - here) / step
            two = (weights @ second.jacobian - here) / other
            if abs((one - two) @ move) <= _AGREEMENT * abs(one @ move) + rounding / abs(step):
                return (one + two) / 2 if other == -step else 2 * one - two
        return np.zeros(len(x))

    def metric(self, point: Point, merit: Merit, face: Face, ignore_noise: bool) -> Metric:
        """The metric at a point: axes A with A·Aᵀ near the inverse of the reduced Hessian.

        The Lagrangian's part of that Hessian is measured, and the penalty's is known. It is scaled
        to a unit diagonal, and its negative eigenvalues are mirrored, so that the Newton step
        descends. With `ignore_noise`, axes along which the gradient is only rounding become 0.
        """
        basis, weights = face.basis(), merit.weights(point)
        products = np.zeros_like(basis)
        for number, move in enumerate(basis.T):
            if (key := move.tobytes()) not in self._columns:
                self._columns[key] = self._column(point, weights, move)
            products[:, number] = self._columns[key]
        measured = basis.T @ products
        # An entry is measured twice, unless one of its two columns could not be.
        known = products.any(0).astype(float)
        measured = (measured + measured.T) / np.maximum(known + known[:, None], 1.0)
        active = merit.active(point)
        normals = np.sqrt(merit.penalty[active, None]) * (point.jacobian[1:][active] @ basis)
        hessian = measured + normals.T @ normals

        gradient = merit.gradient(point) @ basis
        scale = self._domain.scale(point.x)[face.free]
        flat = np.diag(hessian) == 0
        # Damping bounds a step by the scale where there is no curvature, and fades at an optimum.
        damping = np.abs(gradient) / scale
        diagonal = np.abs(np.diag(hessian)) + damping
        coupling = np.abs(hessian) @ scale / scale
        diagonal = np.where(diagonal > 0, diagonal, np.where(coupling > 0, coupling, np.inf))
        unit = 1 / np.sqrt(diagonal)
        values, vectors = np.linalg.eigh(unit[:, None] * hessian * unit)
        nonconvex = (basis @ (unit[:, None] * vectors[:, values < _SINGULAR])).T
        convex = (vectors * np.abs(values)) @ vectors.T + np.diag(damping * unit * unit)
        values, vectors = np.linalg.eigh(convex)
        axes = unit[:, None] * vectors / np.sqrt(np.maximum(values, EPSILON))
        if ignore_noise:
            noise = np.abs(weights) @ np.abs(point.jacobian) @ np.abs(basis)
            noise = 16 * EPSILON * (noise + np.abs(point.x) @ np.abs(products))
            noise += flat * merit.rounding(point) / scale
            axes = axes * (np.abs(gradient @ axes) > noise @ np.abs(axes))
        return Metric(basis @ axes, nonconvex[nonconvex.any(1)], flat)
