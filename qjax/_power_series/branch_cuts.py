"""Whether the ε-algorithm has continued a series onto the wrong branch of its function.

Take arrivals that switch slowly between two rates, the higher of which overloads the server. In
light traffic the mean queue is close to a mixture of two separate queues, and so seems to have a
pole at the load where the higher rate saturates. The true mean has two branch points there, just
above and below the real axis, and passes between them. The ε-algorithm builds rational functions,
whose poles line up on a cut that joins the branch points. Beyond that cut they converge, quickly
and to many digits, to the other branch: the mixture, with a negative queue for the higher rate. The
mixture itself may well be positive. More terms do not help, and nor does the conformal map.

A singularity at θ* gives the terms at θ a component that goes as r^m, with r = θ/θ*. In the plane
of r the cut is about the straight line between the branch points, and the load asked for is at
r = 1. So the cut lies between light traffic and that load just if Re r > 1. Terms that grow with
alternating signs, as long switchovers make them, have Re r < 0 and are summed correctly.

The ratios r are found by Prony's method, which sees a growing component long before it is the
largest one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# How many components are fitted.
_ORDER = 6
# Terms below this share of the partial sums are not scaled up, since they may be only rounding.
_NEGLIGIBLE = 1e-7
# The ridge keeps the ratios that the terms do not determine inside the unit circle.
_RIDGE = 1e-13
_ROOT_STEPS = 60
# A component that starts below this share of the first terms is rounding.
_ROUNDING = 1e-11


def _recurrence(terms: jax.Array, last: Any, order: int) -> jax.Array:
    """The a of t[m] ≈ Σ a[k]·t[m − 1 − k], by least squares on the later half of t[0..last]."""
    m, lags = np.arange(len(terms)), np.arange(_ORDER + 1)
    used = (m >= jnp.maximum(order + 2, jnp.minimum(last - order - 1, last // 2))) & (m <= last)
    rows = jnp.where(used[:, None] & (lags <= order), terms[np.maximum(m[:, None] - lags, 0)], 0.0)
    floor = _NEGLIGIBLE * jnp.abs(jnp.cumsum(terms)).max() + np.finfo(float).tiny
    rows /= jnp.abs(rows).max(1, keepdims=True) + floor
    normal = (rows.T @ rows + _RIDGE * (1 + used.sum()) * np.eye(_ORDER + 1))[1:]

    def eliminate(k: Any, system: jax.Array) -> jax.Array:
        # Gauss-Jordan, with the right side in column 0. The matrix is positive definite.
        pivot = system[k] / system[k, k + 1]
        return jnp.where(lags[:-1, None] == k, pivot, system - system[:, k + 1, None] * pivot)

    return jax.lax.fori_loop(0, _ORDER, eliminate, normal)[:, 0]


def _ratios(recurrence: jax.Array) -> jax.Array:
    """The roots of the recurrence's characteristic polynomial, by the Durand-Kerner iteration."""
    polynomial, powers = jnp.append(1.0, -recurrence), np.arange(1, _ORDER + 1)

    def improve(_: Any, roots: jax.Array) -> jax.Array:
        gaps = roots[:, None] - roots
        value = jnp.polyval(polynomial, roots)
        return roots - value / jnp.where(gaps == 0, 1.0, gaps).prod(1)

    radius = 1 + (jnp.abs(recurrence) ** (1 / powers)).max()
    start = radius * np.exp(1j * (0.4 + 2 * np.pi * powers / _ORDER))
    return jax.lax.fori_loop(0, _ROOT_STEPS, improve, start)


def crosses_a_cut(terms: jax.Array, last: Any) -> tuple[jax.Array, jax.Array]:
    """Whether terms[0..last] have a component r^m with Re r > 1, and whether the fastest has.

    Later terms must be 0.

    A fit also has ratios that belong to no singularity. Those move when the fit changes, so a ratio
    counts only if a second fit, of one term and one component fewer, puts it nearly in one place.
    """
    fits = jax.vmap(lambda fewer: _ratios(_recurrence(terms, last - fewer, _ORDER - fewer)))
    ratios, others = fits(np.arange(2))
    uncertainty = jnp.abs(ratios[:, None] - others).min(1)
    # The recursion can amplify its own rounding geometrically. Traced back to the first terms,
    # such a component is no larger than a rounding of them.
    sizes, m = jnp.abs(terms), np.arange(len(terms))
    origin = jnp.where(m > last - _ORDER, sizes, 0.0).max() * jnp.abs(ratios) ** (-1.0 * last)
    crossing = (ratios.real - 1 > uncertainty + 1e-6) & (origin > _ROUNDING * sizes[:3].max())
    return crossing.any(), crossing[jnp.abs(ratios).argmax()]
