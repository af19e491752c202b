"""From the Laplace transform of a time to its distribution and its percentiles.

The trapezoidal rule turns the inversion integral at t into an alternating series in the transform
at s = (A + 2πik)/2t, with an error of e^−A times the function at 3t. Euler summation, a binomial
mean of its last partial sums, makes it converge within a few dozen terms.

References:
    Abate and Whitt (1995), Numerical inversion of Laplace transforms of probability distributions,
    ORSA Journal on Computing 7.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

# The error of a percentile, relative, or of a probability, up to which a result has converged.
TOLERANCE = 1e-6
# A: a larger one would lose more to rounding, which it magnifies by e^(A/2), than it gains.
_DAMPING = 23.0
_ROUNDING = 1e-11
_AVERAGED = 15
_NEAR_ZERO = 1e-2
_MOST_STEPS = 60
# Halley's method cubes the error, so a step this small, relative to the spread, is the last.
_LAST_STEP = 2e-4


class Law(Protocol):
    """A random time, as a pytree."""

    def transform(self, s: jax.Array) -> jax.Array:
        """E[exp(−s·T)] at each complex s."""

    def mean(self) -> jax.Array:
        """E[T]"""

    def at_zero(self) -> jax.Array:
        """P(T = 0)"""


class Point(NamedTuple):
    """A distribution at one time."""

    tail: jax.Array
    density: jax.Array
    # Of the density.
    slope: jax.Array
    # An estimate for `tail`.
    error: jax.Array


def _euler_weights(terms: int, dropped: int) -> np.ndarray:
    """The signed weight of each term, in a sum that leaves out the last `dropped`."""
    binomial = np.array([math.comb(_AVERAGED, k) for k in range(_AVERAGED + 1)]) / 2**_AVERAGED
    fading = np.cumsum(binomial[::-1])[::-1]
    weights = np.r_[0.5, np.ones(terms - dropped - len(fading) - 1), fading, np.zeros(dropped)]
    return weights * (-1.0) ** np.arange(terms) * math.exp(_DAMPING / 2)


def at(law: Law, t: jax.Array, terms: int) -> Point:
    """The distribution at a time above 0."""
    nodes = (_DAMPING + 2j * np.pi * np.arange(terms)) / 2
    value, weights = law.transform(jnp.asarray(nodes) / t), _euler_weights(terms, 0)
    # The tail has the transform (1 − value)/s. Euler summation takes a constant to 0, so neither an
    # atom at 0 nor the density there needs subtracting from the other two.
    tails = ((1 - value) / nodes).real
    error = abs((weights - _euler_weights(terms, 3)) @ tails) + _ROUNDING
    density, slope = weights @ value.real / t, weights @ (nodes * value).real / t**2
    return Point(weights @ tails, density, slope, error)


def near_zero(law: Law) -> jax.Array:
    """(1,) an imaginary s at which the transform gives the first two moments, to about 1e-4."""
    mean = law.mean()
    return 1j * _NEAR_ZERO / jnp.where(mean > 0, mean, 1.0)[None]


def scv(value: jax.Array) -> jax.Array:
    """The squared coefficient of variation, from the transform at `near_zero`."""
    return jnp.maximum(-jnp.log(value.real**2 + value.imag**2)[0] / _NEAR_ZERO**2, 1e-7)


class _Search(NamedTuple):
    t: jax.Array
    # A bracket of the percentile.
    low: jax.Array
    high: jax.Array
    # The relative error of t, once the search has settled.
    error: jax.Array
    steps: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def quantile(law: Any, tail: jax.Array, variation: jax.Array, terms: int) -> tuple[jax.Array, ...]:
    """The time that is exceeded with probability `tail`, and an estimate of its relative error.

    Halley's method solves for the log of the tail, which is nearly straight. It starts from the
    gamma law with the same mean and the squared coefficient of variation `variation`.
    """
    mean = law.mean()
    cube_root = 1 - variation / 9 - ndtri(tail) * jnp.sqrt(variation) / 3
    start = mean * jnp.maximum(cube_root, 0.2) ** 3

    def improve(search: _Search) -> _Search:
        t, point = search.t, at(law, search.t, terms)
        early = point.tail > tail
        low, high = jnp.where(early, t, search.low), jnp.where(early, search.high, t)
        hazard = point.density / point.tail
        newton = jnp.log(point.tail / tail) / hazard
        bend = newton * (point.slope / point.density + hazard) / 2
        step = newton / (1 + jnp.clip(bend, -0.5, 1.0))
        small = (abs(step) < _LAST_STEP * t) & (abs(bend) < _LAST_STEP) & (point.density > 0)
        inside = (t + step > low) & (t + step < high) & (point.tail > point.error)
        halved = jnp.where(low > 0, jnp.sqrt(low * high), high / 8)
        error = jnp.where(small, point.error / (point.density * t), jnp.inf)
        return _Search(
            jnp.where(small | inside, t + step, halved), low, high, error, search.steps + 1
        )

    def unfinished(search: _Search) -> jax.Array:
        return (search.error == jnp.inf) & (search.steps < _MOST_STEPS) & (search.t > 0)

    # Markov's inequality closes the bracket. A time that is 0 often enough needs no search.
    zero = law.at_zero() >= 1 - tail
    error = jnp.where(zero, 0.0, jnp.inf)
    first = _Search(jnp.where(zero, 0.0, start), 0 * mean, mean / tail, error, jnp.asarray(0))
    found = jax.lax.while_loop(unfinished, improve, first)
    return found.t, jnp.minimum(found.error, 1.0)


@quantile.defjvp
def _implicitly(terms: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The percentile moves by the change of the tail there, over the density."""
    t, error = quantile(*primals, terms)
    safe = jnp.where(t > 0, t, 1.0)
    point, change = jax.jvp(lambda law: at(law, safe, terms), primals[:1], tangents[:1])
    weight = jnp.where(t > 0, 1 / jnp.where(t > 0, point.density, 1.0), 0.0)
    return (t, error), (weight * (change.tail - tangents[1]), jnp.zeros(()))
